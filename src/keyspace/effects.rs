//! What commands leave behind besides their replies, for the engine to carry out.

use super::log::encode_effect;
use super::{Db, Stale, Wait};
use crate::config::EventClasses;
use std::collections::VecDeque;

/// A keyspace notification's class and name.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub class: EventClasses,
    pub name: &'static str,
}

macro_rules! event_constructors {
    ($($constructor:ident => $class:ident,)*) => {$(
        pub const fn $constructor(name: &'static str) -> Self {
            Self { class: EventClasses::$class, name }
        }
    )*};
}

impl Event {
    event_constructors! {
        generic => GENERIC,
        string => STRING,
        list => LIST,
        set => SET,
        hash => HASH,
        sorted_set => SORTED_SET,
        stream => STREAM,
    }

    pub const DEL: Self = Self::generic("del");
    pub const EXPIRE: Self = Self::generic("expire");
    pub const PERSIST: Self = Self::generic("persist");
    /// For a change that Redis does not announce.
    pub const SILENT: Self = Self::of(EventClasses::empty(), "");
    pub const NEW: Self = Self::of(EventClasses::NEW, "new");
    pub(super) const EXPIRED: Self = Self::of(EventClasses::EXPIRED, "expired");
    pub(super) const KEY_MISS: Self = Self::of(EventClasses::KEY_MISS, "keymiss");

    pub(super) const fn of(class: EventClasses, name: &'static str) -> Self {
        Self { class, name }
    }
}

/// Something that other clients may have asked to hear of.
#[derive(Debug)]
pub enum Notice {
    Event {
        event: Event,
        db: usize,
        key: Vec<u8>,
    },
    Stale(Stale),
    /// Every cached key is stale.
    AllStale,
    /// The place of something that the engine has written itself, such as PUBLISH's message.
    Letter,
}

#[derive(Default)]
pub struct Effects {
    /// Whether the running unit has a log number.
    pub(super) logging: bool,
    /// The effects of the running unit, as the log encodes them.
    pub(super) recorded: Vec<u8>,
    /// The running command's place in its unit.
    pub place: u32,
    /// In a scattered unit, how many steps come before the running one. Otherwise it does not matter.
    pub step: u32,
    /// Whether the running command changed anything.
    pub(super) changed: bool,
    /// Whether it has put something else in the log in its own stead.
    pub(super) rewritten: bool,
    /// A script has asked that its commands stay out of the log.
    pub muted: bool,
    pub notices: Vec<Notice>,
    /// Some client tracks by prefix, so a change is a notice even if nobody has read the key.
    pub reports_all_changes: bool,
    /// Keys that changed while clients wait on them, each with its database.
    pub ready: VecDeque<(usize, Vec<u8>)>,
    /// Set by a command that found nothing, and wants to block.
    pub wait: Option<Wait>,
}

impl Effects {
    /// Appends to the running unit's part of the log, if it has one.
    #[inline]
    pub fn record(&mut self, db: usize, words: &[impl AsRef<[u8]>]) {
        if self.logging {
            encode_effect(&mut self.recorded, (self.place, self.step), db, words);
        }
    }

    /// Whether the running unit has put anything in the log yet.
    pub fn has_recorded(&self) -> bool {
        !self.recorded.is_empty()
    }

    /// Ends a command. One that changed something is logged as it came, unless it said otherwise.
    #[inline]
    pub fn end_command(&mut self, db: usize, words: &[&[u8]]) {
        if self.logging && self.changed && !self.rewritten && !self.muted {
            self.record(db, words);
        }
        (self.changed, self.rewritten) = (false, false);
    }
}

impl Db<'_> {
    /// Whether `log_as` has any use, for a command whose rewrite is costly to build.
    #[inline]
    pub fn is_logging(&self) -> bool {
        self.effects.logging
    }

    /// Logs this in place of the running command, whose own words would not replay the same: a
    /// relative time, a random pick, a blocking form. It may be called more than once.
    #[inline]
    pub fn log_as(&mut self, words: &[&[u8]]) {
        self.effects.rewritten = true;
        if !self.effects.muted {
            self.effects.record(self.index, words);
        }
    }

    /// Logs the running command as its result, which another server might work out differently:
    /// `key` is deleted, and made again by `command` with these words. Call it after the change.
    pub fn log_as_result(&mut self, command: &[u8], key: &[u8], words: &[Vec<u8>]) {
        /// Even, so that no pair is split.
        const WORDS_PER_COMMAND: usize = 1024;
        if self.effects.changed {
            self.log_as(&[b"DEL", key]);
            for some in words.chunks(WORDS_PER_COMMAND) {
                let some = some.iter().map(Vec::as_slice);
                self.log_as(&Vec::from_iter([command, key].into_iter().chain(some)));
            }
        }
    }

    /// Whether the command comes from a log or a master, which accepted it already.
    pub fn replays(&self) -> bool {
        self.caller.replays
    }

    /// Logs the running command even though it changed no key, or changed one unnoticeably.
    pub fn log_anyway(&mut self) {
        self.effects.changed = true;
    }

    #[inline]
    pub fn notify(&mut self, event: Event, key: &[u8]) {
        if self.config.notify_keyspace_events.intersects(event.class) {
            let (db, key) = (self.index, key.to_vec());
            self.effects.notices.push(Notice::Event { event, db, key });
        }
    }
}
