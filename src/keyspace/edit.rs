//! The part of the gate through which a command changes a value in place.

use super::view::Found;
use super::{Db, Entry, Event, Freeing};
use crate::protocol::Error;
use crate::types::{Kind, Stored, Value};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

/// A collection, or a string as a `Vec<u8>`.
pub trait Editable {
    const KIND: Kind;
    fn inside(value: &Value) -> Option<&Self>;
    fn inside_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
    fn is_spent(&self) -> bool;
}

impl<T: Stored> Editable for T {
    const KIND: Kind = <T as Stored>::KIND;

    #[inline]
    fn inside(value: &Value) -> Option<&Self> {
        Stored::inside(value)
    }

    #[inline]
    fn inside_mut(value: &mut Value) -> Option<&mut Self> {
        Stored::inside_mut(value)
    }

    fn into_value(self) -> Value {
        self.into()
    }

    #[inline]
    fn is_spent(&self) -> bool {
        crate::types::Collection::is_spent(self)
    }
}

impl Editable for Vec<u8> {
    const KIND: Kind = Kind::String;

    fn inside(value: &Value) -> Option<&Self> {
        if let Value::String(bytes) = value {
            Some(bytes)
        } else {
            None
        }
    }

    fn inside_mut(value: &mut Value) -> Option<&mut Self> {
        if let Value::String(bytes) = value {
            Some(bytes)
        } else {
            None
        }
    }

    fn into_value(self) -> Value {
        Value::String(self)
    }

    fn is_spent(&self) -> bool {
        false
    }
}

/// A value open for change. A command that changes it must say so with [`Edit::changed`].
///
/// When the edit ends, a collection that has become empty is deleted, and a key that was created
/// for the edit but never changed goes without a trace.
pub struct Edit<'e, 'a, T: Editable> {
    db: &'e mut Db<'a>,
    key: &'e [u8],
    found: Found,
    /// Created for this edit, and not changed yet.
    provisional: bool,
    had_expiring_fields: bool,
    /// Its allocations at the start, if the reclaimer is behind and growth has to be paid for.
    paid_for: Option<usize>,
    value: PhantomData<T>,
}

impl<'a> Db<'a> {
    #[inline]
    pub fn edit<'e, T: Editable>(
        &'e mut self,
        key: &'e [u8],
    ) -> Result<Option<Edit<'e, 'a, T>>, Error> {
        let found = self.lookup(self.locate(key), key);
        found.map(|found| self.open(found, key, false)).transpose()
    }

    /// Opens a value for change, and starts from `empty()` if there is none.
    #[inline]
    pub fn edit_or<'e, T: Editable>(
        &'e mut self,
        key: &'e [u8],
        empty: impl FnOnce() -> T,
    ) -> Result<Edit<'e, 'a, T>, Error> {
        let at = self.locate(key);
        if let Some(found) = self.lookup(at, key) {
            return self.open(found, key, false);
        }
        let mut entry = Entry::new(key, empty().into_value(), None);
        entry.record_creation(self.now, self.config);
        self.add(&at, key, entry);
        let (found, _) = self.search(at, key).expect("the key was just added");
        self.open(found, key, true)
    }

    #[inline]
    fn open<'e, T: Editable>(
        &'e mut self,
        found: Found,
        key: &'e [u8],
        provisional: bool,
    ) -> Result<Edit<'e, 'a, T>, Error> {
        if !provisional {
            self.touch(found);
            if self.entry(found).kind() != T::KIND {
                return Err(Error::WRONG_TYPE);
            }
            self.before_change(found);
        }
        if T::KIND == Kind::String {
            self.entry_mut(found).detach_string();
        }
        let is_behind = self.shard(found.at.shard).reclaimer.is_behind();
        Ok(Edit {
            paid_for: is_behind.then(|| self.entry(found).allocations()),
            had_expiring_fields: T::KIND == Kind::Hash && self.entry(found).has_expiring_fields(),
            db: self,
            key,
            found,
            provisional,
            value: PhantomData,
        })
    }
}

impl<T: Editable> Edit<'_, '_, T> {
    /// Tells watchers, waiters, subscribers and the log. Call it once for each event.
    #[inline]
    pub fn changed(&mut self, event: Event) {
        self.confirm();
        self.db.after_write(&self.found.at, self.key, event);
    }

    /// For a change that is logged and announced but is no change to WATCH or to a client's
    /// cache, such as a consumer group's bookkeeping.
    pub fn changed_quietly(&mut self, event: Event) {
        self.confirm();
        self.db.stats.changes.add(1);
        self.db.log_anyway();
        self.db.notify(event, self.key);
    }

    #[inline]
    fn confirm(&mut self) {
        if std::mem::take(&mut self.provisional) {
            self.db.notify(Event::NEW, self.key);
        }
    }

    /// Whether the key did not exist before this edit, and `changed` has not been called yet.
    pub fn is_new(&self) -> bool {
        self.provisional
    }

    /// See [`Db::is_logging`].
    #[inline]
    pub fn is_logging(&self) -> bool {
        self.db.is_logging()
    }

    /// See [`Db::log_as`].
    #[inline]
    pub fn log_as(&mut self, words: &[&[u8]]) {
        self.db.log_as(words);
    }
}

impl<T: Editable> Deref for Edit<'_, '_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        let value = self.db.entry(self.found).value();
        value.and_then(T::inside).expect("the type was checked")
    }
}

impl<T: Editable> DerefMut for Edit<'_, '_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        let value = self.db.entry_mut(self.found).value_mut();
        value.and_then(T::inside_mut).expect("the type was checked")
    }
}

impl<T: Editable> Drop for Edit<'_, '_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(before) = self.paid_for {
            let grown = self
                .db
                .entry(self.found)
                .allocations()
                .saturating_sub(before);
            let reclaimer = &mut self.db.shard_mut(self.found.at.shard).reclaimer;
            // One more, for a key that is new.
            reclaimer.keep_pace(grown + 1);
        }
        if T::KIND == Kind::Hash {
            self.db
                .recount_expiring_hash(self.found, self.had_expiring_fields);
        }
        if self.provisional || T::is_spent(self) {
            self.db.discard(self.found, self.key, Freeing::Lazily);
            if !self.provisional {
                self.db.notify(Event::DEL, self.key);
            }
        } else if T::KIND != Kind::String {
            let due = self.db.entry(self.found).due();
            let at = &self.found.at;
            self.db.database_mut(at.shard).note_due(at, due);
        }
    }
}
