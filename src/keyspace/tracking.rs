//! Which clients may have cached which of a shard's keys. The gate reports every change here.
//!
//! A name is tracked across all databases, and only until its readers have been told once.

use super::{Db, Freeing, Located, Notice, ShardId};
use crate::types::table::{KeyHash, Keyed, Table};
use smallvec::SmallVec;

/// Client ids, in order.
type Readers = SmallVec<[u64; 2]>;

pub(super) struct TrackedKey {
    key: Box<[u8]>,
    readers: Readers,
}

impl Keyed for TrackedKey {
    fn key(&self) -> &[u8] {
        &self.key
    }
}

#[derive(Default)]
pub struct TrackedKeys {
    table: Table<TrackedKey>,
    readers: usize,
}

impl TrackedKeys {
    pub fn keys(&self) -> usize {
        self.table.len()
    }

    /// Counts a client once for each of its keys.
    pub fn readers(&self) -> usize {
        self.readers
    }

    /// Takes out some keys, for another shard to `put`.
    pub(super) fn take_if(&mut self, test: impl Fn(&[u8]) -> bool) -> Vec<TrackedKey> {
        let keys = self.table.iter().map(|it| &it.key).filter(|key| test(key));
        let keys = Vec::from_iter(keys.cloned());
        let taken = Vec::from_iter(keys.iter().filter_map(|key| self.table.remove(&key[..])));
        self.readers -= taken.iter().map(|it| it.readers.len()).sum::<usize>();
        taken
    }

    pub(super) fn put(&mut self, tracked: TrackedKey) {
        self.readers += tracked.readers.len();
        self.table.insert_new(KeyHash::of(&tracked.key), tracked);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.readers == 0
    }
}

/// A key that clients must drop from their caches.
#[derive(Debug)]
pub struct Stale {
    pub key: Vec<u8>,
    pub readers: Readers,
    /// False if it is only no longer tracked.
    pub has_changed: bool,
    /// The client that changed it, unless the server did.
    pub author: Option<u64>,
}

impl Db<'_> {
    /// Notes that the caller has read a key, or found it missing.
    pub fn track(&mut self, key: &[u8]) {
        let (at, reader, stats) = (self.locate(key), self.caller.id, self.stats);
        let tracked = &mut self.shard_mut(at.shard).tracked;
        let readers = match tracked.table.get_mut(at.probe(key)) {
            Some(known) => &mut known.readers,
            None => {
                stats.tracked_keys.add(1);
                let (key, readers) = (key.into(), Readers::new());
                let new = TrackedKey { key, readers };
                &mut tracked.table.insert_new(at.hash, new).readers
            }
        };
        if let Err(place) = readers.binary_search(&reader) {
            readers.insert(place, reader);
            tracked.readers += 1;
        }
    }

    fn take_readers(&mut self, at: &Located, key: &[u8]) -> Option<Readers> {
        let tracked = &mut self.shard_mut(at.shard).tracked;
        let readers = tracked.table.remove(at.probe(key))?.readers;
        tracked.readers -= readers.len();
        self.stats.tracked_keys.subtract(1);
        Some(readers)
    }

    /// Called after a change to a key, if anybody may have to be told.
    #[inline(never)]
    pub(super) fn invalidate(&mut self, at: &Located, key: &[u8], is_callers_doing: bool) {
        let readers = self.take_readers(at, key);
        if readers.is_some() || self.effects.reports_all_changes {
            self.effects.notices.push(Notice::Stale(Stale {
                key: key.to_vec(),
                readers: readers.unwrap_or_default(),
                has_changed: true,
                author: is_callers_doing.then_some(self.caller.id),
            }));
        }
    }

    /// Gives up a key of the shard that tracks the most. The unit must hold every shard.
    pub fn untrack_any(&mut self) {
        let keys_of = |shard: &ShardId| self.shard(*shard).tracked.keys();
        let (fullest, mut rng) = (self.held.iter().max_by_key(keys_of), self.rng());
        let victim = fullest.and_then(|shard| self.shard(shard).tracked.table.random(&mut rng));
        if let Some(key) = victim.map(|victim| victim.key.to_vec())
            && let Some(readers) = self.take_readers(&self.locate(&key), &key)
        {
            self.effects.notices.push(Notice::Stale(Stale {
                key,
                readers,
                has_changed: false,
                author: None,
            }));
        }
    }

    /// Has every client drop its whole cache. The unit must hold every shard.
    pub fn invalidate_all(&mut self, freeing: Freeing) {
        for shard in self.slots.all().iter() {
            let old = std::mem::take(&mut self.shard_mut(shard).tracked);
            self.stats.tracked_keys.subtract(old.keys() as u64);
            if freeing == Freeing::Lazily && !old.is_empty() {
                let remains = Box::new(old.table.into_items().map(drop));
                self.shard_mut(shard).reclaimer.push(remains, 0);
            }
        }
        // FLUSHALL comes here once for each database.
        if !matches!(self.effects.notices.last(), Some(Notice::AllStale)) {
            self.effects.notices.push(Notice::AllStale);
        }
    }
}
