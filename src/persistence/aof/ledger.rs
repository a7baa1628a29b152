//! Works out, from what each lane has done, how far the log as a whole is written and synced.

use crate::keyspace::{LogNumber, LogPart};
use std::collections::VecDeque;

/// Of one lane: the first number that it has written and not synced, in each of two states.
#[derive(Clone, Copy, Default)]
struct Unsynced {
    waiting: Option<LogNumber>,
    syncing: Option<LogNumber>,
}

pub struct Ledger {
    /// Every part of every number up to this one is written.
    written: LogNumber,
    /// For each later number, how many of its parts are written.
    counts: VecDeque<(u32, bool)>,
    lanes: Vec<Unsynced>,
    /// The first number that a failed sync may have lost. No later sync can make up for that.
    doubtful: Option<LogNumber>,
}

impl Ledger {
    pub fn new(lanes: usize, after: LogNumber) -> Self {
        Self {
            written: after,
            counts: VecDeque::new(),
            lanes: vec![Unsynced::default(); lanes],
            doubtful: None,
        }
    }

    pub fn written(&self) -> LogNumber {
        self.written
    }

    pub fn synced(&self) -> LogNumber {
        let unsynced = self.lanes.iter().flat_map(|it| [it.waiting, it.syncing]);
        let unsynced = unsynced.chain([self.doubtful]).flatten();
        unsynced.fold(self.written, |synced, first| synced.min(first - 1))
    }

    pub fn wrote(&mut self, lane: usize, parts: impl Iterator<Item = LogPart>) {
        let written = self.written;
        for part in parts.filter(|part| part.number > written) {
            self.lanes[lane].waiting.get_or_insert(part.number);
            let index = (part.number - written - 1) as usize;
            if self.counts.len() <= index {
                self.counts.resize(index + 1, (0, false));
            }
            let (count, is_whole) = &mut self.counts[index];
            *count += 1;
            *is_whole = *count == part.parts;
        }
        while self.counts.front().is_some_and(|(_, is_whole)| *is_whole) {
            self.counts.pop_front();
            self.written += 1;
        }
    }

    /// A lane has one sync under way at most.
    pub fn began_sync(&mut self, lane: usize) {
        self.lanes[lane].syncing = self.lanes[lane].waiting.take();
    }

    pub fn ended_sync(&mut self, lane: usize, has_succeeded: bool) {
        let first = self.lanes[lane].syncing.take().filter(|_| !has_succeeded);
        self.doubtful = self.doubtful.into_iter().chain(first).min();
    }

    /// A new base holds all that was in doubt.
    pub fn clear_doubt(&mut self) {
        self.doubtful = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(all: &[(LogNumber, u32)]) -> impl Iterator<Item = LogPart> {
        all.iter().map(|&(number, parts)| LogPart { number, parts })
    }

    #[test]
    fn a_number_counts_once_all_its_parts_and_all_before_it_do() {
        let mut ledger = Ledger::new(2, 10);
        ledger.wrote(0, parts(&[(9, 1), (11, 2), (12, 1)]));
        assert_eq!((ledger.written(), ledger.synced()), (10, 10));
        ledger.wrote(1, parts(&[(11, 2), (14, 1)]));
        assert_eq!((ledger.written(), ledger.synced()), (12, 10));
        ledger.began_sync(0);
        ledger.began_sync(1);
        ledger.wrote(0, parts(&[(13, 1)]));
        ledger.ended_sync(0, true);
        assert_eq!((ledger.written(), ledger.synced()), (14, 10));
        ledger.ended_sync(1, true);
        assert_eq!(ledger.synced(), 12);
    }

    #[test]
    fn a_later_sync_does_not_make_up_for_one_that_failed() {
        let mut ledger = Ledger::new(1, 0);
        for (number, has_succeeded) in [(1, true), (2, false), (3, true)] {
            ledger.wrote(0, parts(&[(number, 1)]));
            ledger.began_sync(0);
            ledger.ended_sync(0, has_succeeded);
        }
        assert_eq!(ledger.synced(), 1);
        ledger.clear_doubt();
        assert_eq!(ledger.synced(), 3);
    }
}
