//! The sequencer: a few counters that give all shards one order for any two units.
//!
//! A unit takes its turns on all its shards in one critical section, so if it is ahead of another
//! unit on one shard, it is ahead on all. The earliest unit never waits, so nothing deadlocks.

use crate::keyspace::{LogNumber, Millis, ShardId, ShardSet};
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// When a unit happens.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    pub time: Millis,
    pub log: Option<LogNumber>,
    /// The last log number whose effects the unit can see, its own included.
    pub horizon: LogNumber,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ordering {
    /// Each shard's share stands alone, and nothing is logged: no critical section is needed.
    PerShard,
    Joint,
    /// Joint, with the next log number.
    Logged,
}

pub struct Sequencer {
    /// Side by side on purpose: a unit on 64 shards then holds the lock for 8 cache misses, not 64.
    turns: Box<[AtomicU64]>,
    time: CachePadded<AtomicU64>,
    /// Its lock is the critical section.
    last_log_number: CachePadded<Mutex<LogNumber>>,
}

impl Sequencer {
    pub fn new(shards: usize) -> Self {
        Self {
            turns: (0..shards).map(|_| AtomicU64::new(0)).collect(),
            time: CachePadded::default(),
            last_log_number: CachePadded::default(),
        }
    }

    pub fn last_log_number(&self) -> LogNumber {
        *self.last_log_number.lock()
    }

    /// The time of units, which follows the clock but never goes back.
    #[inline]
    pub fn time(&self, clock: Millis) -> Millis {
        match self.time.load(SeqCst) {
            time if time >= clock => time,
            _ => self.time.fetch_max(clock, SeqCst).max(clock),
        }
    }

    /// Gives a unit its turn on each shard. Every turn must then be used, or its shard stops.
    #[inline]
    pub fn sequence(
        &self,
        shards: ShardSet,
        ordering: Ordering,
        clock: Millis,
        turns: &mut Vec<(ShardId, u64)>,
    ) -> Stamp {
        let take = |shard: ShardId| (shard, self.turns[shard.index()].fetch_add(1, SeqCst));
        if ordering == Ordering::PerShard {
            let time = self.time(clock);
            turns.extend(shards.iter().map(take));
            return Stamp {
                time,
                ..Stamp::default()
            };
        }
        let mut last = self.last_log_number.lock();
        turns.extend(shards.iter().map(take));
        let logged = ordering == Ordering::Logged;
        *last += u64::from(logged);
        Stamp {
            // Read after the turns, so that no unit ahead on any of these shards has a later time.
            time: self.time(clock),
            log: logged.then_some(*last),
            horizon: *last,
        }
    }
}
