//! Work that a core does at a later time.

use super::Core;
use std::collections::BTreeMap;
use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerId(Instant, u64);

pub(super) type Work = Box<dyn FnOnce(&mut Core)>;

#[derive(Default)]
pub struct Timers {
    due: BTreeMap<TimerId, Work>,
    started: u64,
}

impl Timers {
    pub fn start(&mut self, at: Instant, work: impl FnOnce(&mut Core) + 'static) -> TimerId {
        self.started += 1;
        let id = TimerId(at, self.started);
        self.due.insert(id, Box::new(work));
        id
    }

    pub fn cancel(&mut self, id: TimerId) {
        self.due.remove(&id);
    }

    #[inline]
    pub(super) fn next(&self) -> Option<Instant> {
        self.due.first_key_value().map(|(id, _)| id.0)
    }

    #[inline]
    pub(super) fn pop_due(&mut self, now: Instant) -> Option<Work> {
        let first = self
            .due
            .first_entry()
            .filter(|first| first.key().0 <= now)?;
        Some(first.remove())
    }
}
