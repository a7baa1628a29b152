//! The one gate for every change: writes, deletes, expiry, eviction, renames, flushes and swaps.
//!
//! A key is added by `add`, removed by `remove`, or altered in place after `before_change`; whole
//! databases pass `before_database_change`. Every change then ends in `after_change`. Whatever must
//! see all changes hooks into these, and nothing outside this file and `edit.rs` alters an entry.

use super::database::Database;

use super::expiry::SweepCursor;
use super::reclaimer::MAX_PROMPT_FREES;
use super::view::Found;
use super::{Db, Entry, Event, Located, Millis, ShardId, Usage};
use crate::config::EventClasses;
use crate::types::Value;
use bytes::Bytes;

/// What becomes of a key's expiry when its value is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Keep,
    Clear,
    At(Millis),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freeing {
    AtOnce,
    /// In slices between ticks, if there is much to free.
    Lazily,
}

impl Freeing {
    pub fn lazily_if(setting: bool) -> Self {
        if setting { Self::Lazily } else { Self::AtOnce }
    }
}

impl Db<'_> {
    /// Called while an entry still has its old contents.
    #[inline]
    pub(super) fn before_change(&mut self, found: Found) {
        if self.shard(found.at.shard).has_snapshot() {
            self.write_if_owed(found);
        }
    }

    /// Called while a shard's part of a database, about to be flushed or swapped, is still whole.
    fn before_database_change(&mut self, shard: ShardId) {
        let waited: Vec<_> = self.shard(shard).waiters.keys_in(self.index).collect();
        let index = self.index;
        self.effects
            .ready
            .extend(waited.into_iter().map(|key| (index, key)));
        self.effects.changed = true;
        // A sweep that went on from the middle would take leaves that it never read for clean.
        self.shard_mut(shard).sweep = SweepCursor::default();
    }

    /// Called for a change of any cause.
    #[inline]
    pub(super) fn after_change(&mut self, at: &Located, key: &[u8], event: Event) {
        self.stats.changes.add(1);
        if self.shard(at.shard).waiters.any_on(self.index, key) {
            self.effects.ready.push_back((self.index, key.to_vec()));
        }
        if !self.shard(at.shard).watches.is_empty() {
            self.trip_watches(at.shard, key);
        }
        if !self.shard(at.shard).tracked.is_empty() || self.effects.reports_all_changes {
            let is_expulsion = event
                .class
                .intersects(EventClasses::EXPIRED | EventClasses::EVICTED);
            self.invalidate(at, key, !is_expulsion);
        }
        self.notify(event, key);
    }

    /// Called for a change that the running command made, and that is logged with it.
    #[inline]
    pub(super) fn after_write(&mut self, at: &Located, key: &[u8], event: Event) {
        self.effects.changed = true;
        if self.expired == super::Expired::Hide {
            self.note_local_write(at, key);
        }
        self.after_change(at, key, event);
    }

    /// Adds a key that a lookup has just missed.
    #[inline]
    pub(super) fn add(&mut self, at: &Located, key: &[u8], entry: Entry) {
        // A writable replica hides a key that is past its time, and may still write over it.
        if self.expired == super::Expired::Hide
            && let Some((hidden, _)) = self.search(*at, key)
        {
            self.discard(hidden, key, Freeing::Lazily);
        }
        self.database_mut(at.shard).insert(at, entry);
    }

    #[inline]
    pub(super) fn remove(&mut self, found: Found, key: &[u8]) -> Entry {
        self.before_change(found);
        self.database_mut(found.at.shard).remove(&found.at, key)
    }

    #[inline]
    pub(super) fn discard(&mut self, found: Found, key: &[u8], freeing: Freeing) {
        if self.shard(found.at.shard).has_snapshot() && self.leave_to_snapshot(found, key) {
            return;
        }
        let entry = self.remove(found, key);
        self.free(found.at.shard, entry, freeing);
    }

    #[inline]
    fn free(&mut self, shard: ShardId, entry: Entry, freeing: Freeing) {
        if let Some(value) = entry.into_value()
            && freeing == Freeing::Lazily
            && value.allocations() > MAX_PROMPT_FREES
        {
            let reclaimer = &mut self.shard_mut(shard).reclaimer;
            reclaimer.push(value.into_remains(), 1);
        }
    }

    /// Called for each entry that a command has made. See `reclaimer.rs`.
    #[inline]
    fn pay_for(&mut self, shard: ShardId, entry: &Entry) {
        let reclaimer = &mut self.shard_mut(shard).reclaimer;
        if reclaimer.is_behind() {
            reclaimer.keep_pace(entry.allocations());
        }
    }

    /// Deletes a key on the server's own account, as expiry and eviction do.
    pub(super) fn expel(&mut self, found: Found, key: &[u8], freeing: Freeing, event: Event) {
        self.discard(found, key, freeing);
        self.effects.record(self.index, &[b"DEL", key]);
        self.after_change(&found.at, key, event);
    }

    /// Keeps the totals and the sweep's notes right after an entry has changed in place.
    #[inline]
    pub(super) fn recount(&mut self, found: Found, old_expiry: Option<Millis>) {
        let entry = self.entry(found);
        let (expiry, due) = (entry.expiry(), entry.due());
        let database = self.database_mut(found.at.shard);
        database.count_expiry(old_expiry, expiry);
        database.note_due(&found.at, due);
    }

    fn replace(&mut self, found: Found, mut entry: Entry) {
        self.pay_for(found.at.shard, &entry);
        let current = self.entry_mut(found);
        entry.inherit(current);
        let old = std::mem::replace(current, entry);
        self.recount(found, old.expiry());
        self.recount_expiring_hash(found, old.has_expiring_fields());
        let freeing = Freeing::lazily_if(self.config.lazyfree_lazy_server_del);
        self.free(found.at.shard, old, freeing);
    }

    #[inline]
    fn create(&mut self, at: &Located, key: &[u8], mut entry: Entry) {
        self.pay_for(at.shard, &entry);
        entry.record_creation(self.now, self.config);
        self.add(at, key, entry);
        self.notify(Event::NEW, key);
    }

    /// The request's own buffer as a value, if `value` is nearly all of it.
    #[inline]
    fn adopt(&self, value: &[u8]) -> Option<Value> {
        if value.len() < Value::MIN_SHARED_BYTES {
            return None;
        }
        let holds_value = |buffer: &&Bytes| buffer.as_ptr_range().contains(&value.as_ptr());
        let buffer = self.adoptable.iter().find(holds_value)?;
        let is_tight = buffer.len() - value.len() <= value.len() / 16;
        is_tight.then(|| Value::SharedString(Box::new(buffer.slice_ref(value))))
    }

    /// Sets a key to a string, whatever it held.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], value: &[u8], ttl: Ttl, event: Event) {
        let at = self.locate(key);
        let adopted = self.adopt(value);
        let new_entry = |adopted: Option<Value>, expiry| match adopted {
            Some(value) => Entry::new(key, value, expiry),
            None => Entry::with_string(key, value, expiry),
        };
        let expiry_after = |old| match ttl {
            Ttl::Keep => old,
            Ttl::Clear => None,
            Ttl::At(time) => Some(time),
        };
        if let Some(found) = self.lookup(at, key) {
            self.touch(found);
            self.before_change(found);
            let entry = self.entry_mut(found);
            let old_expiry = entry.expiry();
            let expiry = expiry_after(old_expiry);
            if adopted.is_some() || !entry.overwrite_string(value, expiry) {
                self.replace(found, new_entry(adopted, expiry));
            } else if expiry != old_expiry {
                self.recount(found, old_expiry);
            }
        } else {
            self.create(&at, key, new_entry(adopted, expiry_after(None)));
        }
        self.after_write(&at, key, event);
    }

    /// Sets a key to any value, with no expiry, whatever it held. A collection must not be empty.
    pub fn store(&mut self, key: &[u8], value: impl Into<Value>, event: Event) {
        self.store_entry(key, Entry::new(key, value.into(), None), event);
    }

    /// The same for an entry, such as a copy, that was made for this key.
    pub fn store_entry(&mut self, key: &[u8], entry: Entry, event: Event) {
        let at = self.locate(key);
        match self.lookup(at, key) {
            Some(found) => {
                self.touch(found);
                self.before_change(found);
                self.replace(found, entry);
            }
            None => self.create(&at, key, entry),
        }
        self.after_write(&at, key, event);
    }

    /// Puts an entry that was made for this key in the place of any old one, as a new key.
    pub fn restore(&mut self, key: &[u8], mut entry: Entry, usage: Usage) {
        let at = self.locate(key);
        if let Some(old) = self.lookup(at, key) {
            let freeing = Freeing::lazily_if(self.config.lazyfree_lazy_server_del);
            self.discard(old, key, freeing);
        }
        self.pay_for(at.shard, &entry);
        entry.set_usage(usage, self.now, self.config);
        self.add(&at, key, entry);
        self.notify(Event::NEW, key);
        self.after_write(&at, key, Event::generic("restore"));
    }

    /// Deletes a key as a side effect, such as the target of a STORE with an empty result.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.delete_freeing(
            key,
            Freeing::lazily_if(self.config.lazyfree_lazy_server_del),
        )
    }

    #[inline]
    pub fn delete_freeing(&mut self, key: &[u8], freeing: Freeing) -> bool {
        let Some(found) = self.lookup(self.locate(key), key) else {
            return false;
        };
        self.discard(found, key, freeing);
        self.after_write(&found.at, key, Event::DEL);
        true
    }

    /// Sets or clears the expiry of a key, if there is such a key.
    pub fn set_expiry(&mut self, key: &[u8], expiry: Option<Millis>, event: Event) {
        if let Some(found) = self.lookup(self.locate(key), key) {
            self.before_change(found);
            let entry = self.entry_mut(found);
            let old_expiry = entry.expiry();
            entry.set_expiry(expiry);
            self.recount(found, old_expiry);
            self.after_write(&found.at, key, event);
        }
    }

    /// Moves a key, if there is one, to a name in database `to_db`, over whatever is there.
    /// The events are those of the source and of the target.
    pub fn relocate(&mut self, key: &[u8], to_db: usize, to_key: &[u8], events: [Event; 2]) {
        let Some(source) = self.lookup(self.locate(key), key) else {
            return;
        };
        let entry = self.remove(source, key).renamed(to_key);
        let target = self.locate(to_key);
        self.in_database(to_db, |db| {
            if let Some(old) = db.lookup(target, to_key) {
                let freeing = Freeing::lazily_if(db.config.lazyfree_lazy_server_del);
                db.discard(old, to_key, freeing);
            }
            db.add(&target, to_key, entry);
            db.notify(Event::NEW, to_key);
        });
        self.after_write(&source.at, key, events[0]);
        self.in_database(to_db, |db| db.after_write(&target, to_key, events[1]));
    }

    /// Empties the database. The unit must hold every shard.
    pub fn flush(&mut self, freeing: Freeing) {
        self.invalidate_all(freeing);
        // A database that has been used keeps its row of tables, so the next key costs no more
        // than any other. Under a tight `maxmemory`, that one would evict many.
        let was_used = (self.slots.all().iter()).any(|it| !self.database(it).tables.is_empty());
        for shard in self.slots.all().iter() {
            let mut empty = Database::new(self.slots.range(shard));
            if was_used {
                empty.make_tables();
            }
            self.replace_database(shard, empty, freeing);
        }
    }

    pub(super) fn replace_database(&mut self, shard: ShardId, new: Database, freeing: Freeing) {
        self.before_database_change(shard);
        let old = std::mem::replace(self.database_mut(shard), new);
        self.trip_all_watches(shard);
        let keys = old.len();
        self.stats.changes.add(keys as u64);
        let shard = self.shard_mut(shard);
        if let Some(old) = shard
            .retire(old)
            .filter(|_| freeing == Freeing::Lazily && keys > 0)
        {
            shard.reclaimer.push(old.into_remains(), keys);
        }
    }

    /// Swaps the contents of two databases. The unit must hold every shard.
    pub fn swap(&mut self, first: usize, second: usize) {
        self.stats.changes.add(1);
        if first != second {
            self.invalidate_all(Freeing::Lazily);
        }
        for shard in self.slots.all().iter() {
            for index in [first, second] {
                self.in_database(index, |db| db.before_database_change(shard));
            }
            self.shard_mut(shard).databases.swap(first, second);
            for index in [first, second].into_iter().filter(|_| first != second) {
                self.in_database(index, |db| db.trip_all_watches(shard));
            }
        }
    }
}
