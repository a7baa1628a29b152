//! WATCH, as the shards of the watched keys know it. The gate reports every change here.
//!
//! A client that stops watching only lets go of its [`Watcher`]. The shards drop what it left
//! behind when they next meet it, or at a sweep, so UNWATCH and a disconnect need no turn.

use super::{Db, ShardId};
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

/// Sweeps for abandoned watches are at least this many watches or changes apart.
const MIN_SWEEP_INTERVAL: usize = 1024;

/// One client's watch on any number of keys, from its first WATCH to EXEC or UNWATCH.
///
/// EXEC holds the shards of the keys, and so sees the flag as every earlier unit left it.
#[derive(Debug, Default)]
pub struct Watcher {
    tripped: AtomicBool,
}

impl Watcher {
    pub fn trip(&self) {
        self.tripped.store(true, Relaxed);
    }

    pub fn is_tripped(&self) -> bool {
        self.tripped.load(Relaxed)
    }
}

pub(super) struct Watch {
    watcher: Weak<Watcher>,
    db: usize,
    /// A key that was past its time counts as absent, so its deletion is no change.
    existed: bool,
}

impl Watch {
    fn is_of(&self, watcher: &Arc<Watcher>, db: usize) -> bool {
        self.db == db && self.watcher.as_ptr() == Arc::as_ptr(watcher)
    }
}

type OnKey = SmallVec<[Watch; 1]>;

#[derive(Default)]
pub struct Watches {
    by_key: HashMap<Vec<u8>, OnKey>,
    until_sweep: usize,
}

impl Watches {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// Takes out the watches on some keys, for another shard to `put`.
    pub(super) fn take_if(&mut self, test: impl Fn(&[u8]) -> bool) -> Vec<(Vec<u8>, OnKey)> {
        self.by_key.extract_if(|key, _| test(key)).collect()
    }

    pub(super) fn put(&mut self, key: Vec<u8>, watches: OnKey) {
        self.by_key.insert(key, watches);
    }

    /// Sweeps now and then, at a constant cost for each call.
    fn count_use(&mut self) {
        if self.until_sweep == 0 {
            self.until_sweep = MIN_SWEEP_INTERVAL;
            self.by_key.retain(|_, watches| {
                watches.retain(|watch| watch.watcher.strong_count() > 0);
                self.until_sweep += watches.len();
                !watches.is_empty()
            });
            self.by_key.shrink_to(self.until_sweep);
        }
        self.until_sweep -= 1;
    }

    fn retain_on(&mut self, key: &[u8], keep: impl FnMut(&mut Watch) -> bool) {
        if let Some(watches) = self.by_key.get_mut(key) {
            watches.retain(keep);
            if watches.is_empty() {
                self.by_key.remove(key);
            }
        }
    }
}

impl Db<'_> {
    /// A watcher adds each key once.
    pub fn watch(&mut self, key: &[u8], watcher: &Arc<Watcher>) {
        let watch = Watch {
            watcher: Arc::downgrade(watcher),
            db: self.index,
            existed: self.peek(key).is_some(),
        };
        let watches = &mut self.shard_mut(self.locate(key).shard).watches;
        watches.count_use();
        watches.by_key.entry_ref(key).or_default().push(watch);
    }

    /// Ends the watch on a key, and trips it if the key has passed its time meanwhile.
    pub fn end_watch(&mut self, key: &[u8], watcher: &Arc<Watcher>) {
        let (db, exists) = (self.index, self.peek(key).is_some());
        let watches = &mut self.shard_mut(self.locate(key).shard).watches;
        watches.retain_on(key, |watch| {
            let is_own = watch.is_of(watcher, db);
            if is_own && watch.existed && !exists {
                watcher.trip();
            }
            !is_own
        });
    }

    /// Called after a change to a key, on a shard that has watches.
    #[inline(never)]
    pub(super) fn trip_watches(&mut self, shard: ShardId, key: &[u8]) {
        self.shard_mut(shard).watches.count_use();
        if !self.shard(shard).watches.by_key.contains_key(key) {
            return;
        }
        let (db, exists) = (self.index, self.peek(key).is_some());
        self.shard_mut(shard).watches.retain_on(key, |watch| {
            let is_affected = watch.db == db && (watch.existed || exists);
            if is_affected && let Some(watcher) = watch.watcher.upgrade() {
                watcher.trip();
            }
            !is_affected
        });
    }

    /// Called after a shard's part of the database was flushed or swapped.
    pub(super) fn trip_all_watches(&mut self, shard: ShardId) {
        let keys: Vec<_> = self.shard(shard).watches.by_key.keys().cloned().collect();
        keys.iter().for_each(|key| self.trip_watches(shard, key));
    }
}
