//! A consumer group: how far it has read, and who owes an acknowledgement for what.
//!
//! Each pending ID is in the group's list and in that of exactly one consumer, its owner.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Included, Unbounded};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Entries, StreamId};
use crate::types::estimate_total;

/// The last time that an entry was handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// Unix time in milliseconds.
    pub time: i64,
    pub count: u64,
}

impl Delivery {
    pub fn first(time: i64) -> Self {
        Self { time, count: 1 }
    }

    /// The count stops at the most that a command or a reply can carry.
    pub fn repeated(self, time: i64) -> Self {
        let count = self.count.saturating_add(1).min(i64::MAX as u64);
        Self { time, count }
    }

    /// Zero if the clock has gone back.
    pub fn idle(self, now: i64) -> i64 {
        now.saturating_sub(self.time).max(0)
    }
}

#[derive(Clone)]
pub struct Pending {
    owner: Arc<[u8]>,
    pub delivery: Delivery,
}

impl Pending {
    pub fn owner(&self) -> &[u8] {
        &self.owner
    }
}

#[derive(Clone)]
pub struct Consumer {
    name: Arc<[u8]>,
    /// When it last tried to read or claim, in Unix milliseconds.
    pub seen_time: i64,
    /// When it last got something, if it ever has.
    pub active_time: Option<i64>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

#[derive(Clone)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries were ever added up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<StreamId, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self {
            last_delivered,
            entries_read,
            pending: BTreeMap::new(),
            consumers: BTreeMap::new(),
        }
    }

    /// Moves on to `id`, which is the first entry after the last one delivered.
    pub fn advance(&mut self, entries: &Entries, id: StreamId) {
        self.last_delivered = id;
        match self.entries_read {
            Some(read) if !entries.has_hole_from(id) => {
                self.entries_read = Some(read.wrapping_add(1));
            }
            _ if entries.history().added == 0 => {}
            _ => self.entries_read = entries.added_up_to(id),
        }
    }

    /// How many entries are still to be delivered, if that is known.
    pub fn lag(&self, entries: &Entries) -> Option<i64> {
        let added = entries.history().added;
        let read = self
            .entries_read
            .filter(|_| added > 0 && !entries.has_hole_from(self.last_delivered))
            .or_else(|| entries.added_up_to(self.last_delivered))?;
        Some(added.wrapping_sub(read) as i64)
    }

    /// In order of name.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// The first consumer whose name is not below this one.
    pub fn consumer_from(&self, name: &[u8]) -> Option<&Consumer> {
        let mut rest = self.consumers.range::<[u8], _>((Included(name), Unbounded));
        rest.next().map(|(_, consumer)| consumer)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// False if there is one of that name already.
    pub fn add_consumer(&mut self, name: &[u8], seen_time: i64, active_time: Option<i64>) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let consumer = Consumer {
            name: name.into(),
            seen_time,
            active_time,
            pending: BTreeSet::new(),
        };
        self.consumers.insert(consumer.name.clone(), consumer);
        true
    }

    /// Forgets a consumer and its pending entries, and says how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in &consumer.pending {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    pub fn pending(&self) -> &BTreeMap<StreamId, Pending> {
        &self.pending
    }

    pub fn pending_in(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = (StreamId, &Pending)> {
        let (first, last) = ids.into_inner();
        (self.pending.range(first..))
            .map(|(&id, pending)| (id, pending))
            .take_while(move |&(id, _)| id <= last)
    }

    /// The part of the pending list that one of this group's consumers owns.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = (StreamId, &'a Pending)> {
        let (first, last) = ids.into_inner();
        (consumer.pending.range(first..))
            .take_while(move |&&id| id <= last)
            .map(|id| (*id, &self.pending[id]))
    }

    /// Makes `id` pending for a consumer, which must exist, whoever had it before.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let consumer = (self.consumers.get_mut(consumer)).expect("the consumer was added first");
        let is_new_to_it = consumer.pending.insert(id);
        let owner = consumer.name.clone();
        let before = self.pending.insert(id, Pending { owner, delivery });
        if let Some(before) = before.filter(|_| is_new_to_it) {
            self.disown(id, &before);
        }
    }

    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let pending = self.pending.remove(&id);
        pending.map(|pending| self.disown(id, &pending)).is_some()
    }

    fn disown(&mut self, id: StreamId, pending: &Pending) {
        let owner = self.consumers.get_mut(pending.owner());
        owner
            .expect("a pending entry has an owner")
            .pending
            .remove(&id);
    }

    pub(super) fn allocations(&self) -> usize {
        // Two trees hold each pending ID, with about six to a tree node.
        1 + self.consumers.len() + self.pending.len() / 3
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        let names = self.consumers.keys().map(|name| name.len());
        self.pending.len() * size_of::<(StreamId, Pending, StreamId)>()
            + self.consumers.len() * size_of::<(Arc<[u8]>, Consumer)>()
            + estimate_total(names, samples, self.consumers.len())
    }

    pub(super) fn into_remains(self) -> impl Iterator<Item = ()> {
        let owned = self.consumers.into_values();
        let owned = owned.flat_map(|consumer| consumer.pending.into_iter().map(drop).chain([()]));
        self.pending.into_values().map(drop).chain(owned)
    }
}
