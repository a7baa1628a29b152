//! The stream that this server's data stands for: its names, its length, and its recent bytes.
//!
//! An *offset* counts the bytes of the stream so far. PSYNC asks for the next byte, which is one more.

use super::tape::{Tape, WINDOW_BYTES};
use crate::engine::random_id;
use crate::keyspace::{LogNumber, MergePosition, Merger};
use crate::protocol::encode_command;
use std::collections::VecDeque;

/// How many recent units WAIT can find the exact offset of. For an older one it waits for more.
const INDEXED_UNITS: usize = 4096;
/// One large value should not leave a large buffer behind.
const MAX_KEPT_BYTES: usize = 1 << 20;

/// A place in a named stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
}

pub struct History {
    pub id: String,
    /// The name that it had before, and how far that name holds.
    pub former: Option<Position>,
    pub offset: u64,
    /// Without one, writes are not counted, and nobody can continue from here.
    pub backlog: Option<Tape>,
    /// The database that the stream has selected at `offset`.
    pub db: usize,
    /// Present while the stream is made here.
    source: Option<Source>,
}

struct Source {
    merger: Merger,
    merged: Vec<u8>,
    /// The offset after each unit that added to the stream, oldest first. Never empty.
    index: VecDeque<(LogNumber, u64)>,
    /// The offset of the latest GETACK.
    asked_at: Option<u64>,
}

/// Why a replica cannot continue.
#[derive(Debug, PartialEq, Eq)]
pub enum Gap {
    UnknownId,
    /// It has bytes of the former stream that this server never got.
    Diverged,
    OutsideBacklog,
}

impl Default for History {
    fn default() -> Self {
        Self {
            id: random_id(),
            former: None,
            offset: 0,
            backlog: None,
            db: 0,
            source: None,
        }
    }
}

impl History {
    /// That of data which was loaded at this position.
    pub fn at(Position { id, offset }: Position, db: usize) -> Self {
        Self {
            id,
            former: None,
            offset,
            backlog: Some(Tape::starting_at(offset)),
            db,
            source: None,
        }
    }

    /// Where a master could continue it, if anywhere.
    pub fn position(&self) -> Option<Position> {
        self.backlog.as_ref().map(|_| Position {
            id: self.id.clone(),
            offset: self.offset,
        })
    }

    /// From here on it goes by another name.
    pub fn rename(&mut self, id: String) {
        self.former = Some(Position {
            id: std::mem::replace(&mut self.id, id),
            offset: self.offset,
        });
    }

    /// Makes it a stream that nobody else has any of.
    pub fn disown(&mut self) {
        (self.id, self.former) = (random_id(), None);
    }

    /// Writes go uncounted from here on.
    pub fn drop_backlog(&mut self) {
        self.disown();
        (self.backlog, self.source) = (None, None);
    }

    pub fn is_made_here(&self) -> bool {
        self.source.is_some()
    }

    /// Starts making the stream from the units after `after`.
    pub fn start_merging(&mut self, lanes: usize, after: LogNumber) {
        let offset = self.offset;
        (self.backlog).get_or_insert_with(|| Tape::starting_at(offset));
        self.source = Some(Source {
            merger: Merger::new(lanes, MergePosition { after, db: None }),
            merged: Vec::new(),
            index: [(after, offset)].into(),
            asked_at: None,
        });
    }

    pub fn stop_merging(&mut self) {
        self.source = None;
    }

    /// Makes the next command select its database, for a replica that starts here.
    pub fn reselect(&mut self) {
        if let Some(source) = &mut self.source {
            source.merger.position.db = None;
        }
    }

    /// Takes parts of one shard's log, and adds the units that are whole now.
    pub fn merge(&mut self, lane: usize, parts: &[u8]) {
        let (Some(source), Some(backlog)) = (&mut self.source, &self.backlog) else {
            return;
        };
        source.merger.push(lane, parts);
        while source.merger.merge_next(&mut source.merged) {
            if source.merged.is_empty() {
                continue;
            }
            backlog.append(&source.merged);
            self.offset += source.merged.len() as u64;
            source.merged.clear();
            source.merged.shrink_to(MAX_KEPT_BYTES);
            if source.index.len() == INDEXED_UNITS {
                source.index.pop_front();
            }
            (source.index).push_back((source.merger.position.after, self.offset));
        }
        self.db = source.merger.position.db.unwrap_or(self.db);
    }

    /// Adds whole commands.
    pub fn append(&mut self, bytes: &[u8]) {
        if let Some(backlog) = &self.backlog {
            backlog.append(bytes);
            self.offset += bytes.len() as u64;
        }
    }

    /// Adds a command of the master's own, which changes no data.
    pub fn say(&mut self, words: &[impl AsRef<[u8]>]) {
        if self.is_made_here() {
            let mut bytes = Vec::new();
            encode_command(&mut bytes, words);
            self.append(&bytes);
        }
    }

    /// Asks replicas how far they are, unless they have been asked at `offset` or later.
    pub fn ask_about(&mut self, offset: u64) {
        if let Some(source) = self.source.as_mut().filter(|it| it.asked_at < Some(offset)) {
            source.asked_at = Some(self.offset);
            self.say(&["REPLCONF", "GETACK", "*"]);
        }
    }

    /// An offset that covers the units up to `number`. `None` until they are all in the stream.
    pub fn offset_after(&self, number: LogNumber) -> Option<u64> {
        let Some(source) = self.source.as_ref().filter(|_| number > 0) else {
            return Some(0);
        };
        let later = source.index.partition_point(|(it, _)| *it <= number);
        let (_, offset) = source.index[later.saturating_sub(1)];
        (number <= source.merger.position.after).then_some(offset)
    }

    /// The offset from which to serve a replica that has the stream `id` and wants byte `next`.
    pub fn continuation(&self, id: &[u8], next: i64) -> Result<u64, Gap> {
        let offset = u64::try_from(next.saturating_sub(1)).ok();
        let is_named = |name: &str| id.eq_ignore_ascii_case(name.as_bytes());
        if !is_named(&self.id) {
            let former = self.former.as_ref().filter(|former| is_named(&former.id));
            if offset > Some(former.ok_or(Gap::UnknownId)?.offset) {
                return Err(Gap::Diverged);
            }
        }
        let kept = self.backlog.as_ref().map(|it| it.start()..=self.offset);
        let is_kept = |offset: &u64| kept.is_some_and(|kept| kept.contains(offset));
        offset.filter(is_kept).ok_or(Gap::OutsideBacklog)
    }

    /// Keeps the last `size` bytes in memory, and what the slowest replica needs, on disk if much.
    pub fn trim(&self, size: u64, slowest: Option<u64>) {
        if let Some(backlog) = &self.backlog {
            let wanted = self.offset.saturating_sub(size);
            backlog.forget_before(slowest.map_or(wanted, |slowest| slowest.min(wanted)));
            if slowest.is_some_and(|slowest| slowest < wanted) {
                backlog.spool_beyond(size.max(WINDOW_BYTES));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_former_name_holds_up_to_the_promotion_and_within_the_backlog() {
        let id = "old".to_owned();
        let mut history = History::at(Position { id, offset: 100 }, 0);
        history.append(&[0; 50]);
        history.rename("new".into());
        history.append(&[0; 50]);
        history.trim(80, None);
        for (id, next, expected) in [
            ("new", 201, Ok(200)),
            ("NEW", 121, Ok(120)),
            ("old", 151, Ok(150)),
            ("old", 152, Err(Gap::Diverged)),
            ("old", 120, Err(Gap::OutsideBacklog)),
            ("new", 202, Err(Gap::OutsideBacklog)),
            ("new", i64::MIN, Err(Gap::OutsideBacklog)),
            ("?", -1, Err(Gap::UnknownId)),
        ] {
            let found = history.continuation(id.as_bytes(), next);
            assert_eq!(found, expected, "{id} {next}");
        }
    }

    #[test]
    fn replicas_are_asked_once_about_an_offset() {
        let mut history = History::default();
        history.start_merging(1, 0);
        history.say(&["PING"]);
        let pinged = history.offset;
        history.ask_about(pinged);
        let asked = history.offset;
        history.ask_about(pinged);
        assert!(pinged < asked && history.offset == asked);
    }
}
