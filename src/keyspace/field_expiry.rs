//! The expiry of hash fields: of those that a command names, and of any in the sweep's slices.
//!
//! A lookup of the key leaves its fields alone, so a key does not vanish in mid-command. A removal
//! passes the gate and is logged as HDEL. A hash goes with its last field.

use super::view::Found;
use super::{Db, Entry, Event, Expired, Freeing, Millis};
use crate::types::Stored;
use crate::types::hash::Hash;

impl Entry {
    #[inline]
    pub(super) fn earliest_field_expiry(&self) -> Option<Millis> {
        Hash::inside(self.value()?)?.earliest_expiry()
    }

    #[inline]
    pub(super) fn has_expiring_fields(&self) -> bool {
        self.earliest_field_expiry().is_some()
    }
}

impl Db<'_> {
    /// The time by which to judge whether a field is due. While a log is applied, none is.
    #[inline]
    pub fn field_time(&self) -> Millis {
        match self.expired {
            Expired::Keep => 0,
            Expired::Hide | Expired::Delete => self.now,
        }
    }

    /// Before a read: removes those of the named fields that are due, if this unit may.
    #[inline]
    pub fn expire_fields<'n>(&mut self, key: &[u8], names: impl IntoIterator<Item = &'n &'n [u8]>) {
        if self.expired == Expired::Delete {
            self.clear_due_fields(key, names);
        }
    }

    /// Before a write: the same, but also on a writable replica, which otherwise only hides them.
    #[inline]
    pub fn clear_due_fields<'n>(
        &mut self,
        key: &[u8],
        names: impl IntoIterator<Item = &'n &'n [u8]>,
    ) {
        let (at, now) = (self.locate(key), self.field_time());
        if self.database(at.shard).due.0 >= now {
            return;
        }
        let Some(found) = self.lookup(at, key) else {
            return;
        };
        let hash = self.entry(found).value().and_then(Hash::inside);
        let Some(hash) = hash.filter(|hash| hash.has_due(now)) else {
            return;
        };
        let is_due = |name: &&[u8]| hash.stored(name).is_some_and(|field| field.is_due(now));
        let due: Vec<_> = names.into_iter().copied().filter(is_due).collect();
        if !due.is_empty() {
            self.expel_fields(found, key, |hash| {
                due.into_iter().filter(|name| hash.remove(name)).collect()
            });
        }
    }

    /// Removes up to `most` due fields of a live key, and counts them.
    pub(super) fn sweep_fields(&mut self, found: Found, key: &[u8], most: usize) -> usize {
        let now = self.now;
        let earliest = self.entry(found).earliest_field_expiry();
        if most > 0 && self.expired == Expired::Delete && earliest.is_some_and(|time| time < now) {
            return self.expel_fields(found, key, |hash| hash.remove_due(now, most));
        }
        self.recount(found, self.entry(found).expiry());
        0
    }

    /// Keeps the count of hashes with expiring fields right after an entry has changed in place.
    #[inline]
    pub(super) fn recount_expiring_hash(&mut self, found: Found, was: bool) {
        let is = self.entry(found).has_expiring_fields();
        self.database_mut(found.at.shard)
            .count_expiring_hash(was, is);
    }

    /// `remove` takes at least one field out of the hash, and returns their names.
    #[cold]
    fn expel_fields<N: AsRef<[u8]>>(
        &mut self,
        found: Found,
        key: &[u8],
        remove: impl FnOnce(&mut Hash) -> Vec<N>,
    ) -> usize {
        self.before_change(found);
        let hash = self.entry_mut(found).value_mut().and_then(Hash::inside_mut);
        let hash = hash.expect("only a hash has due fields");
        let names = remove(hash);
        let emptied = hash.len() == 0;
        self.recount_expiring_hash(found, true);
        let mut words = vec![b"HDEL", key];
        words.extend(names.iter().map(N::as_ref));
        self.effects.record(self.index, &words);
        self.stats.counters.expired_fields.add(names.len() as u64);
        self.after_change(&found.at, key, Event::hash("hexpired"));
        if emptied {
            self.discard(found, key, Freeing::AtOnce);
            self.notify(Event::DEL, key);
        } else {
            self.recount(found, self.entry(found).expiry());
        }
        names.len()
    }
}
