//! SORT and SORT_RO. Text sorts by its bytes, as in the C locale.

use super::list::{check_element, limits};
use super::prelude::*;
use crate::protocol::parse_double;
use crate::types::Value;
use crate::types::hash::Hash;
use crate::types::list::{End, List};
use crate::types::thin_bytes::ThinBytes;
use std::cmp::Ordering;
use std::ops::Range;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    let categories = Categories::SET | Categories::SORTEDSET | Categories::LIST | Categories::DANGEROUS;
    let sorter = |name, handler| row(name, -2, handler).acl(categories).keys(key(1, RO | ACCESS)).keys(KeySpec::unknown(RO | ACCESS)).reaches_all_if(may_name_other_keys);
    vec![
        sorter("sort", |db, args, out| sort(db, args, true, out)).flags(WRITE | DENYOOM).keys(KeySpec::unknown(OW | UPDATE)).find_keys_by(source_and_target).doc("1.0.0", "Sorts a list, set or sorted set, and gives or stores the result."),
        sorter("sort_ro", |db, args, out| sort(db, args, false, out)).flags(READONLY).doc("7.0.0", "Sorts a list, set or sorted set, and gives the result."),
    ]
}

fn may_name_other_keys(words: &[&[u8]]) -> bool {
    words[2..]
        .iter()
        .any(|word| word.contains(&b'*') || word.eq_ignore_ascii_case(b"GET"))
}

fn source_and_target(words: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, RO | ACCESS);
    let (mut args, mut target) = (Args::new("sort", words, 2), None);
    while let Some(word) = args.word() {
        match word.upper() {
            b"STORE" if args.optional().is_some() => target = Some(words.len() - args.len() - 1),
            b"BY" | b"GET" => _ = args.optional(),
            _ => {}
        }
    }
    if let Some(index) = target {
        visit(index, OW | UPDATE);
    }
}

/// What BY or GET makes of an element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    Itself,
    Nothing,
    /// The string at the key `before`, element, `after`; or a field of the hash there.
    Lookup {
        before: &'a [u8],
        after: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn of(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" {
                Self::Itself
            } else {
                Self::Nothing
            };
        };
        let (before, rest) = (&text[..star], &text[star + 1..]);
        let arrow = memchr::memmem::find(rest, b"->").filter(|at| at + 2 < rest.len());
        Self::Lookup {
            before,
            after: &rest[..arrow.unwrap_or(rest.len())],
            field: arrow.map(|at| &rest[at + 2..]),
        }
    }

    /// Counts as a read of what the pattern names, and expires it if it is due.
    fn touch(self, db: &mut Db, element: &[u8]) {
        if let Self::Lookup {
            before,
            after,
            field,
        } = self
        {
            let key = [before, element, after].concat();
            db.expire_fields(&key, field.as_ref());
            db.read(&key);
        }
    }

    fn value<'v>(self, db: &'v Db, element: &'v [u8]) -> Option<&'v [u8]> {
        let Self::Lookup {
            before,
            after,
            field,
        } = self
        else {
            return matches!(self, Self::Itself).then_some(element);
        };
        let key = [before, element, after].concat();
        let Some(field) = field else {
            return db.peek(&key)?.string();
        };
        let hash = db.peek_as::<Hash>(&key).ok()??;
        Some(hash.get(field, db.field_time())?.value)
    }
}

struct Request<'a> {
    by: Pattern<'a>,
    sorted: bool,
    as_text: bool,
    descending: bool,
    offset: i64,
    count: i64,
    gets: Vec<Pattern<'a>>,
    target: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    fn read(db: &Db, args: &mut Args<'a>, may_store: bool) -> Result<Self, Error> {
        let mut request = Self {
            by: Pattern::Itself,
            sorted: true,
            as_text: false,
            descending: false,
            offset: 0,
            count: -1,
            gets: Vec::new(),
            target: None,
        };
        while let Some(word) = args.word() {
            match word.upper() {
                b"ASC" => request.descending = false,
                b"DESC" => request.descending = true,
                b"ALPHA" => request.as_text = true,
                b"LIMIT" if args.len() >= 2 => {
                    (request.offset, request.count) = (args.integer()?, args.integer()?);
                }
                b"STORE" if may_store => request.target = Some(args.bytes()?),
                b"BY" => match Pattern::of(args.bytes()?) {
                    Pattern::Itself | Pattern::Nothing => request.sorted = false,
                    lookup => request.by = check_reach(db, "BY").map(|()| lookup)?,
                },
                b"GET" => {
                    request.gets.push(Pattern::of(args.bytes()?));
                    check_reach(db, "GET")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    /// The places in the order that LIMIT selects.
    fn window(&self, len: usize) -> Range<usize> {
        let start = (self.offset.max(0) as usize).min(len);
        start..usize::try_from(self.count).map_or(len, |count| len.min(start + count))
    }

    /// The selected part of an order that is already there.
    fn slice<'e, I>(&self, len: usize, range: impl FnOnce(Range<usize>) -> I) -> Vec<ThinBytes>
    where
        I: DoubleEndedIterator<Item = &'e [u8]>,
    {
        let window = if self.sorted {
            0..len
        } else {
            self.window(len)
        };
        if self.descending && !self.sorted {
            let mirrored = range(len - window.end..len - window.start);
            return mirrored.rev().map(ThinBytes::new).collect();
        }
        range(window).map(ThinBytes::new).collect()
    }

    /// The elements to sort, or if there is no sorting, those to give.
    fn elements(&mut self, db: &mut Db, key: &[u8]) -> Result<Vec<ThinBytes>, Error> {
        // A large set's order differs between servers, which must not reach the data or a script.
        let must_repeat = self.target.is_some() || db.is_in_script();
        Ok(match db.read(key).map(|entry| entry.value()) {
            None => Vec::new(),
            Some(Some(Value::List(list))) => self.slice(list.len(), |range| list.range(range)),
            Some(Some(Value::SortedSet(set))) => self.slice(set.len(), |ranks| {
                set.range(ranks).map(|(member, _)| member)
            }),
            Some(Some(Value::Set(set))) => {
                let mut members: Vec<_> =
                    set.iter().map(|member| ThinBytes::new(&member)).collect();
                if must_repeat && !self.sorted {
                    (self.sorted, self.as_text, self.by) = (true, true, Pattern::Itself);
                } else if must_repeat && self.as_text && !matches!(self.by, Pattern::Itself) {
                    members.sort_unstable_by(|left, right| left[..].cmp(right));
                } else if !self.sorted {
                    members = members.drain(self.window(set.len())).collect();
                }
                members
            }
            Some(_) => return Err(Error::WRONG_TYPE),
        })
    }

    /// The indexes of the selected elements, in order.
    fn order(&self, db: &mut Db, elements: &[ThinBytes]) -> Result<Vec<usize>, Error> {
        if !self.sorted {
            return Ok((0..elements.len()).collect());
        }
        elements
            .iter()
            .for_each(|element| self.by.touch(db, element));
        let weights = elements.iter().map(|element| self.by.value(db, element));
        if self.as_text {
            return Ok(self.select(weights.zip(0..).collect()));
        }
        let scored = weights
            .zip(elements)
            .enumerate()
            .map(|(index, (weight, element))| {
                Some((
                    (weight.map_or(Some(0.0), parse_score)?, &element[..]),
                    index,
                ))
            });
        let error = Error::fixed("ERR One or more scores can't be converted into double");
        Ok(self.select(scored.collect::<Option<_>>().ok_or(error)?))
    }

    /// Sorts only as far as the window needs. Equal weights keep their order.
    fn select<W: PartialOrd>(&self, mut weighed: Vec<(W, usize)>) -> Vec<usize> {
        let compare = |left: &(W, usize), right: &(W, usize)| {
            let order = left.0.partial_cmp(&right.0).unwrap_or(Ordering::Equal);
            let order = if self.descending {
                order.reverse()
            } else {
                order
            };
            order.then(left.1.cmp(&right.1))
        };
        let window = self.window(weighed.len());
        if window.end < weighed.len() {
            weighed.select_nth_unstable_by(window.end, compare);
        }
        weighed[..window.end].sort_unstable_by(compare);
        weighed[window].iter().map(|(_, index)| *index).collect()
    }
}

/// Refuses an option that could read keys outside the command's slot, or that are not the user's.
fn check_reach(db: &Db, option: &str) -> Outcome {
    if db.config.cluster_enabled {
        let text = format!("ERR {option} option of SORT denied in Cluster mode.");
        return Err(Error::new(text));
    }
    if db.is_confined() {
        let text =
            format!("ERR {option} option of SORT denied due to insufficient ACL permissions.");
        return Err(Error::new(text));
    }
    Ok(())
}

/// Reads a weight as a bare `strtod` does: up to a NUL, after spaces, and as 0 if it is empty.
fn parse_score(text: &[u8]) -> Option<f64> {
    match text.split(|&byte| byte == 0).next()? {
        b"" => Some(0.0),
        text => parse_double(text.trim_ascii_start()).filter(|score| !score.is_subnormal()),
    }
}

fn sort(db: &mut Db, args: &mut Args, may_store: bool, out: &mut Reply) -> Outcome {
    let (key, mut request) = (args.bytes()?, Request::read(db, args, may_store)?);
    let elements = request.elements(db, key)?;
    let order = request.order(db, &elements)?;
    let gets = match &request.gets[..] {
        [] => &[Pattern::Itself],
        gets => gets,
    };
    let (mut stored, limits) = (List::default(), limits(db));
    let (start, mut fetched_bytes) = (out.mark(), 0);
    for element in order.iter().map(|&index| &elements[index]) {
        for pattern in gets {
            pattern.touch(db, element);
            let value = pattern.value(db, element);
            if !request.gets.is_empty() {
                // Elements times patterns is not bounded by the data.
                Reply::check_size(fetched_bytes)?;
                fetched_bytes += value.map_or(0, <[u8]>::len) + b"$0\r\n\r\n".len();
            }
            match request.target {
                Some(_) => {
                    stored.push(End::Tail, check_element(value.unwrap_or_default())?, limits)
                }
                None => out.bulk_or_null(value),
            }
        }
    }
    let count = order.len() * gets.len();
    match request.target {
        None => out.insert_header(start, |out| out.array(count)),
        Some(target) => {
            let logged = stored.range(0..if db.is_logging() { count } else { 0 });
            let logged = Vec::from_iter(logged.map(<[u8]>::to_vec));
            if count == 0 {
                db.delete(target);
            } else {
                db.store(target, stored, Event::list("sortstore"));
            }
            // Redis leaves ties to chance, and sorts text by its locale.
            db.log_as_result(b"RPUSH", target, &logged);
            out.count(count);
        }
    }
    Ok(())
}
