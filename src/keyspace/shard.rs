//! A shard: everything that belongs to a range of slots, and moves with it when it is lent.

use super::database::Database;
use super::expiry::SweepCursor;
use super::local_expiry::LocalExpiries;
use super::log::Log;
use super::reclaimer::Reclaimer;
use super::snapshot::Snapshot;
use super::tracking::TrackedKeys;
use super::waiters::Waiters;
use super::watches::Watches;
use super::{Millis, ShardId, SlotMap};

pub struct Shard {
    pub id: ShardId,
    /// The number of the turn that must run next.
    pub next_turn: u64,
    /// The latest time of any unit that has run here.
    pub now: Millis,
    pub(super) databases: Vec<Database>,
    pub(super) sweep: SweepCursor,
    pub local_expiries: LocalExpiries,
    pub waiters: Waiters,
    pub(super) watches: Watches,
    pub tracked: TrackedKeys,
    pub reclaimer: Reclaimer,
    pub log: Log,
    pub(super) snapshot: Option<Box<Snapshot>>,
}

impl Shard {
    pub fn new(id: ShardId, slots: &SlotMap, databases: usize) -> Self {
        Self {
            id,
            next_turn: 0,
            now: 0,
            databases: (0..databases)
                .map(|_| Database::new(slots.range(id)))
                .collect(),
            sweep: SweepCursor::default(),
            local_expiries: LocalExpiries::default(),
            waiters: Waiters::default(),
            watches: Watches::default(),
            tracked: TrackedKeys::default(),
            reclaimer: Reclaimer::default(),
            log: Log::default(),
            snapshot: None,
        }
    }

    /// Whether its own core has something to do on it between ticks.
    #[inline]
    pub fn needs_owner(&self) -> bool {
        !self.reclaimer.is_idle() || self.log.has_unread()
    }

    pub fn databases(&self) -> &[Database] {
        &self.databases
    }
}
