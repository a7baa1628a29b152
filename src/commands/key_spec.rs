//! Where a command's keys are among its words, in the terms of Redis's key specifications.

use crate::protocol::{Reply, parse_integer};

bitflags::bitflags! {
    /// What a command does with a key.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1 << 0;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

impl KeyFlags {
    pub fn describe(self, out: &mut Reply) {
        out.set(self.iter().count());
        for (name, _) in self.iter_names() {
            out.simple(if name.len() == 2 {
                name.to_owned()
            } else {
                name.to_lowercase()
            });
        }
    }
}

/// Visits the index and flags of each key. It must not visit an index past the last word.
pub type KeyFinder = fn(&[&[u8]], &mut dyn FnMut(usize, KeyFlags));

#[derive(Clone, Copy, Debug)]
enum Start {
    Index(usize),
    /// After a keyword, sought from an index on, or backwards from a negative one.
    Keyword(&'static str, isize),
    Unknown,
}

#[derive(Clone, Copy, Debug)]
enum Extent {
    /// `last` counts from the start, or from the end if negative. A `limit` of 2 takes half.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// The first word is the number of keys that follow.
    Counted,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    start: Start,
    extent: Extent,
    flags: KeyFlags,
}

/// One key.
pub fn key(index: usize, flags: KeyFlags) -> KeySpec {
    KeySpec {
        start: Start::Index(index),
        extent: Extent::Range {
            last: 0,
            step: 1,
            limit: 0,
        },
        flags,
    }
}

/// Every word from `index` on.
pub fn keys_from(index: usize, flags: KeyFlags) -> KeySpec {
    key(index, flags).last(-1)
}

/// As many keys as the word at `index` says.
pub fn keys_after_count(index: usize, flags: KeyFlags) -> KeySpec {
    KeySpec {
        extent: Extent::Counted,
        ..key(index, flags)
    }
}

impl KeySpec {
    /// Keys that only the row's finder can find.
    pub fn unknown(flags: KeyFlags) -> Self {
        Self {
            start: Start::Unknown,
            extent: Extent::Unknown,
            flags,
        }
    }

    /// Starts after `keyword` instead, which is sought from index `from`.
    pub fn after_keyword(mut self, keyword: &'static str, from: isize) -> Self {
        self.start = Start::Keyword(keyword, from);
        self
    }

    /// The last key: so many words after the first, or if negative, counted from the end.
    pub fn last(mut self, index: isize) -> Self {
        if let Extent::Range { last, .. } = &mut self.extent {
            *last = index;
        }
        self
    }

    pub fn every(mut self, words: usize) -> Self {
        if let Extent::Range { step, .. } = &mut self.extent {
            *step = words;
        }
        self
    }

    /// Only the first half of the remaining words, as in XREAD.
    pub fn first_half(mut self) -> Self {
        if let Extent::Range { limit, .. } = &mut self.extent {
            *limit = 2;
        }
        self
    }

    pub fn flags(&self) -> KeyFlags {
        self.flags
    }

    /// The first index, the last one (negative from the end) and the step, if they are fixed.
    pub fn fixed_range(&self) -> Option<(isize, isize, usize)> {
        match (self.start, self.extent) {
            (
                Start::Index(first),
                Extent::Range {
                    last,
                    step,
                    limit: 0,
                },
            ) => {
                let first = first as isize;
                Some((first, if last < 0 { last } else { first + last }, step))
            }
            _ => None,
        }
    }

    pub(super) fn is_movable(&self) -> bool {
        self.fixed_range().is_none()
    }

    pub(super) fn sole_key(&self) -> Option<usize> {
        let (first, last, _) = self.fixed_range()?;
        (first == last && !self.flags.contains(KeyFlags::NOT_KEY)).then_some(first as usize)
    }

    #[inline]
    pub(super) fn find(&self, words: &[&[u8]], visit: &mut impl FnMut(usize, KeyFlags)) {
        let Some(start) = self.start.find(words).filter(|&start| start < words.len()) else {
            return;
        };
        let (first, end, step) = match self.extent {
            Extent::Range {
                last: last @ 0..,
                step,
                ..
            } => (start, start + last as usize + 1, step),
            Extent::Range { last, step, limit } => {
                let end = start + (words.len() - start) / limit.max(1);
                (start, end.saturating_add_signed(last + 1), step)
            }
            Extent::Counted => {
                let count = parse_integer(words[start]).map_or(0, |count| count.max(0) as usize);
                (start + 1, (start + 1).saturating_add(count), 1)
            }
            Extent::Unknown => return,
        };
        let indexes = (first..end.min(words.len())).step_by(step);
        indexes.for_each(|index| visit(index, self.flags));
    }

    /// Whether the count of keys, if there is one, is a number that the words bear out.
    pub fn count_is_valid(&self, words: &[&[u8]]) -> bool {
        let (Extent::Counted, Some(start)) = (self.extent, self.start.find(words)) else {
            return true;
        };
        let count = words.get(start).and_then(|word| parse_integer(word));
        count.is_some_and(|count| (0..(words.len() - start) as i64).contains(&count))
    }

    /// The spec as COMMAND shows it.
    pub fn describe(&self, out: &mut Reply) {
        let section = |out: &mut Reply, title, kind, fields| {
            out.bulk(title);
            out.map(2);
            out.bulk("type");
            out.bulk(kind);
            out.bulk("spec");
            out.map(fields);
        };
        let numbers = |out: &mut Reply, fields: &[(&str, i64)]| {
            for (name, value) in fields {
                out.bulk(name);
                out.integer(*value);
            }
        };
        out.map(3);
        out.bulk("flags");
        self.flags.describe(out);
        match self.start {
            Start::Index(index) => {
                section(out, "begin_search", "index", 1);
                numbers(out, &[("index", index as i64)]);
            }
            Start::Keyword(keyword, from) => {
                section(out, "begin_search", "keyword", 2);
                out.bulk("keyword");
                out.bulk(keyword);
                numbers(out, &[("startfrom", from as i64)]);
            }
            Start::Unknown => section(out, "begin_search", "unknown", 0),
        }
        match self.extent {
            Extent::Range { last, step, limit } => {
                section(out, "find_keys", "range", 3);
                let (last, step, limit) = (last as i64, step as i64, limit as i64);
                numbers(
                    out,
                    &[("lastkey", last), ("keystep", step), ("limit", limit)],
                );
            }
            Extent::Counted => {
                section(out, "find_keys", "keynum", 3);
                numbers(out, &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]);
            }
            Extent::Unknown => section(out, "find_keys", "unknown", 0),
        }
    }
}

impl Start {
    #[inline]
    fn find(self, words: &[&[u8]]) -> Option<usize> {
        let (keyword, from) = match self {
            Self::Index(index) => return Some(index),
            Self::Keyword(keyword, from) => (keyword, from),
            Self::Unknown => return None,
        };
        let is_keyword = |index: &usize| words[*index].eq_ignore_ascii_case(keyword.as_bytes());
        let found = match usize::try_from(from) {
            Ok(from) => (from..words.len()).find(is_keyword),
            Err(_) => (1..=words.len().checked_add_signed(from)?).rfind(is_keyword),
        };
        Some(found? + 1)
    }
}
