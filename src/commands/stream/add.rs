//! Adding and removing entries.
//!
//! Any trim is logged as the length that it left, since nodes may end elsewhere on a replica.

use super::id::{self, NewId};
use super::limit_or_all;
use crate::commands::prelude::*;
use crate::types::stream::{
    AppendError, History, HistoryError, Keep, NodeLimits, Precision, Stream, StreamId,
};
use smallvec::SmallVec;

const TRIMMED: Event = Event::stream("xtrim");

/// The options that XADD and XTRIM share.
#[derive(Default)]
struct Trim {
    keep: Option<Keep>,
    approximate: bool,
    limit: Option<i64>,
}

impl Trim {
    /// Reads one option, if one comes next.
    fn read_option(&mut self, args: &mut Args) -> Result<bool, Error> {
        if args.len() < 2 {
            return Ok(false);
        }
        if args.keyword("MAXLEN") {
            self.read_precision(args)?;
            let len = usize::try_from(args.integer()?);
            let len = len.or(Err(Error::fixed("ERR The MAXLEN argument must be >= 0.")))?;
            self.keep = Some(Keep::Newest(len));
        } else if args.keyword("MINID") {
            self.read_precision(args)?;
            self.keep = Some(Keep::From(id::exact(args.bytes()?)?));
        } else if args.keyword("LIMIT") {
            let limit = Some(args.integer()?).filter(|&limit| limit >= 0);
            self.limit = Some(limit.ok_or(Error::fixed("ERR The LIMIT argument must be >= 0."))?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn read_precision(&mut self, args: &mut Args) -> Outcome {
        if self.keep.is_some() {
            return Err(Error::fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        if args.len() >= 2 {
            self.approximate = args.keyword("~");
            if !self.approximate {
                args.keyword("=");
            }
        }
        Ok(())
    }

    fn check_limit_has_strategy(&self) -> Outcome {
        if self.keep.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ));
        }
        Ok(())
    }

    fn precision(&self, db: &Db) -> Result<Precision, Error> {
        let at_most = match (self.approximate, self.limit) {
            (false, None) => return Ok(Precision::Exact),
            // A stock master turns `~` into `=`, and leaves the LIMIT in.
            (false, Some(_)) if db.replays() => return Ok(Precision::Exact),
            (false, Some(_)) => {
                return Err(Error::fixed(
                    "ERR syntax error, LIMIT cannot be used without the special ~ option",
                ));
            }
            (true, Some(limit)) => limit_or_all(limit),
            (true, None) => default_limit(db.config.stream_node_max_entries),
        };
        Ok(Precision::WholeNodes { at_most })
    }
}

/// The most entries that `~` removes at once when it is given no LIMIT.
fn default_limit(node_max_entries: usize) -> usize {
    const NODES: usize = 100;
    match node_max_entries {
        0 => 10_000,
        entries => entries.saturating_mul(NODES).min(1_000_000),
    }
}

struct AddOptions {
    id: NewId,
    may_create: bool,
    keep: Option<Keep>,
    precision: Precision,
}

impl AddOptions {
    /// Leaves the fields in `args`.
    #[inline]
    fn read(db: &Db, args: &mut Args) -> Result<Self, Error> {
        let (mut trim, mut may_create) = (Trim::default(), true);
        let id = loop {
            if args.keyword("*") {
                break Some(NewId::FromClock);
            } else if args.keyword("NOMKSTREAM") {
                may_create = false;
            } else if !trim.read_option(args)? {
                break args.optional().map(NewId::parse).transpose()?;
            }
        };
        trim.check_limit_has_strategy()?;
        let precision = trim.precision(db)?;
        match id.filter(|_| !args.is_empty() && args.len().is_multiple_of(2)) {
            None => Err(args.wrong_arity()),
            Some(NewId::Exactly(StreamId::MIN)) => Err(Error::fixed(
                "ERR The ID specified in XADD must be greater than 0-0",
            )),
            Some(id) => Ok(Self {
                id,
                may_create,
                keep: trim.keep,
                precision,
            }),
        }
    }
}

pub fn xadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let options = AddOptions::read(db, args)?;
    let (fields, now) = (args.rest(), db.now());
    let limits = NodeLimits {
        entries: db.config.stream_node_max_entries,
        bytes: db.config.stream_node_max_bytes,
    };
    if !options.may_create && db.peek(key).is_none() {
        out.null();
        return Ok(());
    }
    let mut stream = db.edit_or(key, Stream::default)?;
    let entries = stream.entries_mut();
    let Some(next) = entries.history().last_id.successor() else {
        return Err(Error::fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ));
    };
    let id = options.id.resolve(next, now);
    entries.append(id, fields, limits).map_err(refusal)?;
    let trimmed = options
        .keep
        .is_some_and(|keep| entries.trim(keep, options.precision) > 0);
    let (id, len) = (id.text(), entries.len());
    stream.changed(Event::stream("xadd"));
    if trimmed {
        stream.changed_quietly(TRIMMED);
    }
    if stream.is_logging() {
        let mut digits = itoa::Buffer::new();
        let mut words = SmallVec::<[&[u8]; 32]>::from_slice(&[b"XADD", key]);
        if trimmed {
            words.extend([b"MAXLEN", digits.format(len).as_bytes()]);
        }
        words.push(id.as_ref());
        words.extend_from_slice(fields);
        stream.log_as(&words);
    }
    out.bulk(id);
    Ok(())
}

fn refusal(error: AppendError) -> Error {
    Error::fixed(match error {
        AppendError::IdTooSmall => {
            "ERR The ID specified in XADD is equal or smaller than the target stream top item"
        }
        AppendError::TooLarge => "ERR Elements are too large to be stored",
    })
}

pub fn xtrim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, mut trim) = (args.bytes()?, Trim::default());
    while trim.read_option(args)? {}
    args.finish()?;
    trim.check_limit_has_strategy()?;
    let keep = trim.keep.ok_or(Error::fixed(
        "ERR syntax error, XTRIM must be called with a trimming strategy",
    ))?;
    let precision = trim.precision(db)?;
    let Some(mut stream) = db.edit::<Stream>(key)? else {
        out.count(0);
        return Ok(());
    };
    let removed = stream.entries_mut().trim(keep, precision);
    if removed > 0 {
        let mut digits = itoa::Buffer::new();
        let len = digits.format(stream.entries().len());
        stream.changed(TRIMMED);
        stream.log_as(&[b"XTRIM", key, b"MAXLEN", len.as_bytes()]);
    }
    out.count(removed);
    Ok(())
}

pub fn xdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let Some(mut stream) = db.edit::<Stream>(args.bytes()?)? else {
        out.count(0);
        return Ok(());
    };
    let (ids, entries) = (id::all_exact(args.rest())?, stream.entries_mut());
    let removed = ids.into_iter().filter(|&id| entries.remove(id)).count();
    if removed > 0 {
        stream.changed(Event::stream("xdel"));
    }
    out.count(removed);
    Ok(())
}

pub fn xsetid(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let too_small = |what: &str, than: &str| {
        Err(Error::new(format!(
            "ERR The {what} specified in XSETID is smaller than {than}"
        )))
    };
    let (key, last_id) = (args.bytes()?, id::exact(args.bytes()?)?);
    let (mut added, mut max_deleted_id) = (None, None);
    while let Some(word) = args.word() {
        match word.upper() {
            b"ENTRIESADDED" => {
                let count = u64::try_from(args.integer()?);
                added = Some(count.or(Err(Error::fixed("ERR entries_added must be positive")))?);
            }
            b"MAXDELETEDID" => match id::exact(args.bytes()?)? {
                id if id > last_id => return too_small("ID", "the provided max_deleted_entry_id"),
                id => max_deleted_id = Some(id).filter(|&id| id != StreamId::MIN),
            },
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut stream = db.edit::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let entries = stream.entries_mut();
    let old = entries.history();
    if last_id < old.max_deleted_id {
        return too_small("ID", "current max_deleted_entry_id");
    }
    let history = History {
        last_id,
        max_deleted_id: max_deleted_id.unwrap_or(old.max_deleted_id),
        added: added.unwrap_or(old.added),
    };
    match entries.set_history(history) {
        Ok(()) => stream.changed_quietly(Event::stream("xsetid")),
        Err(HistoryError::EntryAboveLastId) => {
            return too_small("ID", "the target stream top item");
        }
        Err(HistoryError::FewerAddedThanHeld) => {
            return too_small("entries_added", "the target stream length");
        }
    }
    out.ok();
    Ok(())
}
