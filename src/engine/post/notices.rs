//! Turns what a command has left in its effects into letters, and posts them together.

use super::letter::{Content, Letter};
use super::tracking::Broadcasts;
use super::{MAX_KEPT_LETTERS, Topic};
use crate::config::EventClasses;
use crate::engine::{ClientRef, Core};
use crate::keyspace::{Event, LogNumber, Notice, ShardId, ShardSet};
use smallvec::SmallVec;
use std::sync::Arc;

/// The letters of one command, script or transaction.
pub(super) struct Bundle {
    letters: Vec<Arc<Letter>>,
    horizon: LogNumber,
}

impl Bundle {
    pub fn add(&mut self, cores: impl Into<ShardSet>, content: Content) {
        self.letters.push(Arc::new(Letter {
            cores: cores.into(),
            horizon: self.horizon,
            content,
        }));
    }
}

impl Core {
    /// Gives a letter this place among the running command's notices, after any other letter.
    pub(super) fn write_letter(&mut self, place: usize, cores: ShardSet, content: Content) {
        self.workspace.effects.notices.insert(place, Notice::Letter);
        self.post.written.push_back(Letter {
            cores,
            horizon: self.stamp.horizon,
            content,
        });
    }

    /// Sends a blocked listener its reply, ahead of the notices from `place` on, which are its own.
    pub(in crate::engine) fn post_served(
        &mut self,
        place: usize,
        core: ShardId,
        to: ClientRef,
        reply: Vec<u8>,
    ) {
        self.write_letter(place, core.into(), Content::Served { to, reply });
    }

    /// Brings this core's clients up to date, before a change to who listens.
    pub(super) fn settle_post(&mut self) {
        if !self.workspace.effects.notices.is_empty() {
            self.post_notices();
        }
        self.deliver_letters();
    }

    #[inline(never)]
    pub(in crate::engine) fn post_notices(&mut self) {
        let office = &self.shared.post;
        let mut notices = std::mem::take(&mut self.workspace.effects.notices);
        let mut broadcasts = Broadcasts::default();
        let mut bundle = Bundle {
            letters: std::mem::take(&mut self.post.outgoing),
            horizon: self.stamp.horizon,
        };
        for notice in notices.drain(..) {
            match notice {
                Notice::Letter => {
                    let letter = self.post.written.pop_front();
                    bundle.letters.extend(letter.map(Arc::new));
                }
                Notice::Event { event, db, key } => self.announce(event, db, &key, &mut bundle),
                Notice::Stale(stale) => {
                    let trackers = office.trackers.read();
                    trackers.invalidate(&stale, &mut bundle, &mut broadcasts);
                }
                Notice::AllStale => office.trackers.read().invalidate_all(&mut bundle),
            }
        }
        if !broadcasts.is_empty() {
            office.trackers.read().broadcast(broadcasts, &mut bundle);
        }
        if !bundle.letters.is_empty() {
            let to_wake = office.post(&bundle.letters).without(self.id);
            to_wake.iter().for_each(|core| self.shared.wake(core));
        }
        bundle.letters.clear();
        bundle.letters.shrink_to(MAX_KEPT_LETTERS);
        notices.shrink_to(MAX_KEPT_LETTERS);
        self.post.written.shrink_to(MAX_KEPT_LETTERS);
        (self.workspace.effects.notices, self.post.outgoing) = (notices, bundle.letters);
    }

    /// A keyspace notification is a message on the key's channel, and one on the event's.
    fn announce(&self, event: Event, db: usize, key: &[u8], bundle: &mut Bundle) {
        let (census, name) = (self.shared.census(), event.name.as_bytes());
        let mut digits = itoa::Buffer::new();
        let db = digits.format(db).as_bytes();
        for (route, prefix, subject, payload) in [
            (EventClasses::KEYSPACE, b"__keyspace@", key, name),
            (EventClasses::KEYEVENT, b"__keyevent@", name, key),
        ] {
            if self.policy.config.notify_keyspace_events.contains(route) {
                let mut channel = SmallVec::<[u8; 128]>::new();
                for part in [prefix, db, b"__:", subject] {
                    channel.extend_from_slice(part);
                }
                if let Some((_, cores, content)) = census.address(Topic::Channel, &channel, payload)
                {
                    bundle.add(cores, content);
                }
            }
        }
    }
}
