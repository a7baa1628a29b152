//! A command's view of the keyspace: one numbered database, over the shards that its unit holds.
//!
//! This file has the lookups. A command that reaches for a shard outside its unit has a wrong row
//! in the command table, and stops the process.

use super::database::Database;
use super::{Effects, Entry, Event, Located, LogPart, Millis, Shard, ShardId, ShardSet, SlotMap};
use crate::config::Config;
use crate::protocol::Error;
use crate::stats::counters::CoreStats;
use crate::types::Stored;
use bytes::Bytes;
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::Arc;

/// What a lookup does with a key that is past its time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expired {
    #[default]
    Delete,
    /// Treats it as absent: on a replica, and in a unit that may not add to the log.
    Hide,
    /// Treats it as present: while applying a log, which has its own deletions.
    Keep,
}

/// What the keyspace needs to know of the client behind a command.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// The client's id, or 0 for the server itself.
    pub id: u64,
    pub db: usize,
    pub may_block: bool,
    pub in_script: bool,
    /// CLIENT NO-TOUCH: its lookups leave access records alone.
    pub no_touch: bool,
    /// It applies a log, so time has no say.
    pub replays: bool,
    /// It caches what it reads, and must be told of changes.
    pub tracks_reads: bool,
    /// Its user may not read every key, so the command must keep to those that it names.
    pub is_confined: bool,
}

/// Where a core runs units: the shards in hand, and what commands leave behind.
pub struct Workspace {
    shards: Box<[Option<Box<Shard>>]>,
    held: ShardSet,
    pub slots: Arc<SlotMap>,
    pub config: Arc<Config>,
    pub now: Millis,
    pub expired: Expired,
    pub effects: Effects,
    /// Buffers that each hold one large request of the running unit, for a key to keep.
    pub adoptable: Vec<Bytes>,
    pub stats: Arc<CoreStats>,
    rng: fastrand::Rng,
}

impl Workspace {
    pub fn new(slots: Arc<SlotMap>, config: Arc<Config>, stats: Arc<CoreStats>) -> Self {
        Self {
            shards: slots.all().iter().map(|_| None).collect(),
            held: ShardSet::EMPTY,
            slots,
            config,
            now: 0,
            expired: Expired::Delete,
            effects: Effects::default(),
            adoptable: Vec::new(),
            stats,
            rng: fastrand::Rng::new(),
        }
    }

    #[inline]
    pub fn held(&self) -> ShardSet {
        self.held
    }

    #[inline]
    pub fn hold(&mut self, shard: Box<Shard>) {
        let id = shard.id;
        self.held |= id;
        self.shards[id.index()] = Some(shard);
    }

    #[inline]
    pub fn release(&mut self, id: ShardId) -> Box<Shard> {
        self.held = self.held.without(id);
        self.shards[id.index()]
            .take()
            .unwrap_or_else(|| not_held(id))
    }

    #[inline]
    pub fn shard(&self, id: ShardId) -> &Shard {
        self.shards[id.index()]
            .as_deref()
            .unwrap_or_else(|| not_held(id))
    }

    #[inline]
    pub fn shard_mut(&mut self, id: ShardId) -> &mut Shard {
        let shard = self.shards[id.index()].as_deref_mut();
        shard.unwrap_or_else(|| not_held(id))
    }

    #[inline]
    pub fn shard_if_held(&self, id: ShardId) -> Option<&Shard> {
        self.shards[id.index()].as_deref()
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.held.iter().map(|id| self.shard(id))
    }

    /// Starts a unit, or this core's part of one, on the shards in hand.
    pub fn begin(&mut self, time: Millis, logging: bool, expired: Expired) {
        let now = self.shards().fold(time, |now, shard| now.max(shard.now));
        self.held.iter().for_each(|id| self.shard_mut(id).now = now);
        (self.now, self.expired) = (now, expired);
        self.effects.logging = logging;
    }

    /// Ends it, and records its effects in the log of one shard in hand.
    pub fn end(&mut self, log: Option<(ShardId, LogPart)>) {
        /// One large value should not leave a large buffer behind.
        const MAX_KEPT_BYTES: usize = 1 << 20;
        self.effects.logging = false;
        self.adoptable.clear();
        if let Some((recorder, part)) = log {
            let mut recorded = std::mem::take(&mut self.effects.recorded);
            self.shard_mut(recorder).log.append(part, &recorded);
            recorded.clear();
            recorded.shrink_to(MAX_KEPT_BYTES);
            self.effects.recorded = recorded;
        }
    }

    /// `hints` are the command's keys as routing located them, to save hashing them again.
    #[inline]
    pub fn db<'a>(&'a mut self, caller: Caller, hints: &'a [Located]) -> Db<'a> {
        Db {
            shards: &mut self.shards,
            held: self.held,
            slots: &self.slots,
            config: &self.config,
            effects: &mut self.effects,
            adoptable: &self.adoptable,
            stats: &self.stats,
            rng: &mut self.rng,
            hints: Cell::new(hints),
            index: caller.db,
            now: self.now,
            expired: if caller.replays {
                Expired::Keep
            } else {
                self.expired
            },
            caller,
        }
    }
}

#[cold]
fn not_held(shard: ShardId) -> ! {
    panic!(
        "a unit reached for shard {}, which it does not hold",
        shard.index()
    )
}

pub struct Db<'a> {
    shards: &'a mut [Option<Box<Shard>>],
    pub(super) held: ShardSet,
    pub(super) slots: &'a SlotMap,
    pub config: &'a Config,
    pub(super) effects: &'a mut Effects,
    pub(super) adoptable: &'a [Bytes],
    pub(super) stats: &'a CoreStats,
    pub(super) rng: &'a mut fastrand::Rng,
    hints: Cell<&'a [Located]>,
    pub(super) index: usize,
    pub(super) now: Millis,
    pub(super) expired: Expired,
    pub(super) caller: Caller,
}

/// A key that a lookup has just found. Any insertion or removal makes it stale.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub at: Located,
    pub bucket: usize,
}

impl<'a> Db<'a> {
    /// The time of the unit. It does not move while a command, script or transaction runs.
    #[inline]
    pub fn now(&self) -> Millis {
        self.now
    }

    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    pub fn is_confined(&self) -> bool {
        self.caller.is_confined
    }

    pub fn is_in_script(&self) -> bool {
        self.caller.in_script
    }

    /// Whether a deadline that a command sets has passed already, so that it deletes instead.
    pub fn has_passed(&self, deadline: i64) -> bool {
        self.expired != Expired::Keep && deadline <= self.now as i64
    }

    /// A generator of the command's own, which does not borrow the view.
    pub fn rng(&mut self) -> fastrand::Rng {
        self.rng.fork()
    }

    /// Runs `work` on another database, which must exist.
    pub fn in_database<R>(&mut self, index: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        let own = std::mem::replace(&mut self.index, index);
        let result = work(self);
        self.index = own;
        result
    }

    #[inline]
    pub(super) fn locate(&self, key: &[u8]) -> Located {
        match self.hints.get() {
            [first, ..] if first.is_of(key) => *first,
            [_, rest @ ..] if rest.first().is_some_and(|next| next.is_of(key)) => {
                self.hints.set(rest);
                rest[0]
            }
            _ => self.locate_unhinted(key),
        }
    }

    #[inline(never)]
    fn locate_unhinted(&self, key: &[u8]) -> Located {
        self.slots.locate(key)
    }

    #[inline]
    pub(super) fn shard(&self, id: ShardId) -> &Shard {
        self.shards[id.index()]
            .as_deref()
            .unwrap_or_else(|| not_held(id))
    }

    #[inline]
    pub(super) fn shard_mut(&mut self, id: ShardId) -> &mut Shard {
        let shard = self.shards[id.index()].as_deref_mut();
        shard.unwrap_or_else(|| not_held(id))
    }

    #[inline]
    pub(super) fn database(&self, shard: ShardId) -> &Database {
        &self.shard(shard).databases[self.index]
    }

    #[inline]
    pub(super) fn database_mut(&mut self, shard: ShardId) -> &mut Database {
        let index = self.index;
        &mut self.shard_mut(shard).databases[index]
    }

    #[inline]
    pub(super) fn entry(&self, found: Found) -> &Entry {
        let table = self.database(found.at.shard).table(&found.at);
        let entry = table.and_then(|table| table.in_bucket(found.at.hash, found.bucket));
        entry.expect("the key was just found")
    }

    #[inline]
    pub(super) fn entry_mut(&mut self, found: Found) -> &mut Entry {
        let table = self.database_mut(found.at.shard).table_mut(&found.at);
        let entry = table.in_bucket_mut(found.at.hash, found.bucket);
        entry.expect("the key was just found")
    }

    /// Finds a key whether or not it is past its time.
    #[inline]
    pub(super) fn search(&self, at: Located, key: &[u8]) -> Option<(Found, &Entry)> {
        let table = self.database(at.shard).table(&at)?;
        let bucket = table.bucket_of(at.probe(key))?;
        Some((Found { at, bucket }, table.in_bucket(at.hash, bucket)?))
    }

    #[inline]
    pub(super) fn is_live(&self, entry: &Entry) -> bool {
        !entry.is_expired(self.now) || self.expired == Expired::Keep
    }

    /// Finds a live key, and expires one that is past its time.
    #[inline]
    pub(super) fn lookup(&mut self, at: Located, key: &[u8]) -> Option<Found> {
        let (found, entry) = self.search(at, key)?;
        if entry.is_expired(self.now) {
            return self.expire_lazily(found, key);
        }
        Some(found)
    }

    #[inline]
    pub(super) fn touch(&mut self, found: Found) {
        if !self.caller.no_touch {
            let shard = self.shards[found.at.shard.index()].as_deref_mut();
            let table = shard.map(|shard| shard.databases[self.index].table_mut(&found.at));
            if let Some(entry) = table.and_then(|t| t.in_bucket_mut(found.at.hash, found.bucket)) {
                entry.record_use(self.now, self.config, self.rng);
            }
        }
    }

    #[inline]
    fn lookup_counted(&mut self, key: &[u8], miss: Event) -> Option<Found> {
        let found = self.lookup(self.locate(key), key);
        if found.is_some() {
            self.stats.counters.hits.add(1);
        } else {
            self.stats.counters.misses.add(1);
            self.notify(miss, key);
        }
        found
    }

    /// Looks a key up to read it: a hit or a miss, and a use of the key.
    #[inline]
    pub fn read(&mut self, key: &[u8]) -> Option<&Entry> {
        let Some(entry) = self.use_entry(key) else {
            self.stats.counters.misses.add(1);
            self.notify(Event::KEY_MISS, key);
            return None;
        };
        self.stats.counters.hits.add(1);
        // SAFETY: no table has changed since, nor can while the result borrows the view.
        Some(unsafe { entry.as_ref() })
    }

    /// `lookup` and `touch` in one walk. A reference would keep the view borrowed after a miss too.
    #[inline(always)]
    fn use_entry(&mut self, key: &[u8]) -> Option<NonNull<Entry>> {
        let at = self.locate(key);
        let shard = self.shards[at.shard.index()].as_deref_mut();
        let database = &mut shard.unwrap_or_else(|| not_held(at.shard)).databases[self.index];
        let entry = database.entry_mut(&at, key)?;
        if entry.is_expired(self.now) {
            return self.use_expired_entry(at, key);
        }
        if !self.caller.no_touch {
            entry.record_use(self.now, self.config, self.rng);
        }
        Some(NonNull::from(entry))
    }

    #[cold]
    fn use_expired_entry(&mut self, at: Located, key: &[u8]) -> Option<NonNull<Entry>> {
        let found = self.lookup(at, key)?;
        self.touch(found);
        Some(NonNull::from(self.entry(found)))
    }

    /// Looks a key up to describe it, as TYPE and TTL do: a hit or a miss, but not a use.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.lookup_counted(key, Event::KEY_MISS)
            .map(|found| self.entry(found))
    }

    /// The same with no `keymiss` event, for OBJECT.
    pub fn inspect_quietly(&mut self, key: &[u8]) -> Option<&Entry> {
        self.lookup_counted(key, Event::SILENT)
            .map(|found| self.entry(found))
    }

    /// Looks a key up ahead of a change: a use, but neither a hit nor a miss.
    #[inline]
    pub fn find(&mut self, key: &[u8]) -> Option<&Entry> {
        // SAFETY: as in `read`.
        self.use_entry(key).map(|entry| unsafe { entry.as_ref() })
    }

    /// Looks a key up without a trace, so that several can be borrowed at once.
    #[inline]
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        let (_, entry) = self.search(self.locate(key), key)?;
        self.is_live(entry).then_some(entry)
    }

    #[inline]
    pub fn read_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>, Error> {
        typed(self.read(key), Entry::string)
    }

    #[inline]
    pub fn find_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>, Error> {
        typed(self.find(key), Entry::string)
    }

    pub fn peek_string(&self, key: &[u8]) -> Result<Option<&[u8]>, Error> {
        typed(self.peek(key), Entry::string)
    }

    #[inline]
    pub fn read_as<T: Stored>(&mut self, key: &[u8]) -> Result<Option<&T>, Error> {
        typed(self.read(key), |entry| T::inside(entry.value()?))
    }

    #[inline]
    pub fn find_as<T: Stored>(&mut self, key: &[u8]) -> Result<Option<&T>, Error> {
        typed(self.find(key), |entry| T::inside(entry.value()?))
    }

    #[inline]
    pub fn peek_as<T: Stored>(&self, key: &[u8]) -> Result<Option<&T>, Error> {
        typed(self.peek(key), |entry| T::inside(entry.value()?))
    }

    /// Reads several keys of one type.
    pub fn read_all<T: Stored>(&mut self, keys: &[&[u8]]) -> Result<Vec<Option<&T>>, Error> {
        for key in keys {
            self.read_as::<T>(key)?;
        }
        keys.iter().map(|key| self.peek_as(key)).collect()
    }
}

#[inline]
fn typed<'e, T: ?Sized>(
    entry: Option<&'e Entry>,
    inside: impl FnOnce(&'e Entry) -> Option<&'e T>,
) -> Result<Option<&'e T>, Error> {
    match entry.map(inside) {
        Some(None) => Err(Error::WRONG_TYPE),
        value => Ok(value.flatten()),
    }
}
