//! Client-side caching: who tracks keys and how, and where their invalidations go.
//!
//! Which client has read which key is known to the shards. They name a client by its id, which may
//! outlive it there.

use super::letter::Content;
use super::notices::Bundle;
use crate::commands::Flags;
use crate::engine::{Call, Card, ClientFlags, Command, Core, Needs, Session};
use crate::keyspace::{Caller, Stale};
use crate::protocol::Reply;
use hashbrown::HashMap;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// One job takes this many keys out of tables that are over their limit: a few hundred microseconds.
const MAX_TRIMMED_KEYS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    AllReads,
    OptIn,
    OptOut,
    Broadcast,
}

#[derive(Clone)]
pub struct Tracking {
    pub mode: Mode,
    /// It is not told of its own changes.
    pub no_loop: bool,
    pub redirect: Option<Arc<Card>>,
    pub prefixes: BTreeSet<Arc<[u8]>>,
}

struct Tracker {
    card: Arc<Card>,
    tracking: Tracking,
}

#[derive(Default)]
pub(super) struct Trackers {
    by_id: HashMap<u64, Tracker>,
    by_prefix: BTreeMap<Arc<[u8]>, BTreeSet<u64>>,
}

/// By prefix, the keys that a command has changed, each with who changed it last.
pub(super) type Broadcasts = BTreeMap<Arc<[u8]>, BTreeMap<Vec<u8>, Option<u64>>>;

impl Tracker {
    fn wants_changes_by(&self, author: Option<u64>) -> bool {
        !(self.tracking.no_loop && author == Some(self.card.id))
    }

    fn tell(&self, keys: Option<&[&[u8]]>, bundle: &mut Bundle) {
        let redirect = self.tracking.redirect.as_ref();
        if let Some(lost) = redirect.filter(|it| it.has(ClientFlags::CLOSING | ClientFlags::KILLED))
        {
            self.card.set(ClientFlags::BROKEN_REDIRECT, true);
            let (to, lost_id) = (self.card.client, lost.id);
            return bundle.add(self.card.core, Content::RedirectBroken { to, lost_id });
        }
        let encode = |keys| {
            let mut encoded = Reply::default();
            encoded.bulks(keys);
            std::mem::take(encoded.buffer())
        };
        let to = redirect.unwrap_or(&self.card);
        let invalidation = Content::Invalidation {
            to: Arc::clone(to),
            is_redirected: redirect.is_some(),
            keys: keys.map(encode),
        };
        bundle.add(to.core, invalidation);
    }
}

impl Trackers {
    pub fn invalidate(&self, stale: &Stale, bundle: &mut Bundle, broadcasts: &mut Broadcasts) {
        for tracker in stale.readers.iter().filter_map(|id| self.by_id.get(id)) {
            if tracker.tracking.mode != Mode::Broadcast && tracker.wants_changes_by(stale.author) {
                tracker.tell(Some(&[&stale.key]), bundle);
            }
        }
        if stale.has_changed {
            for prefix in self.by_prefix.keys().filter(|it| stale.key.starts_with(it)) {
                let keys = broadcasts.entry(Arc::clone(prefix)).or_default();
                keys.insert(stale.key.clone(), stale.author);
            }
        }
    }

    pub fn invalidate_all(&self, bundle: &mut Bundle) {
        let trackers = self.by_id.values();
        trackers.for_each(|tracker| tracker.tell(None, bundle));
    }

    pub fn broadcast(&self, broadcasts: Broadcasts, bundle: &mut Bundle) {
        for (prefix, changes) in broadcasts {
            for id in self.by_prefix.get(&prefix).into_iter().flatten() {
                let tracker = &self.by_id[id];
                let wanted = changes
                    .iter()
                    .filter(|(_, by)| tracker.wants_changes_by(**by));
                let keys = Vec::from_iter(wanted.map(|(key, _)| &key[..]));
                if !keys.is_empty() {
                    tracker.tell(Some(&keys), bundle);
                }
            }
        }
    }

    fn replace(&mut self, card: &Arc<Card>, tracking: Option<Tracking>) {
        let old = self.by_id.remove(&card.id);
        for prefix in old.iter().flat_map(|old| &old.tracking.prefixes) {
            let ids = self.by_prefix.get_mut(prefix).expect("a prefix is listed");
            ids.remove(&card.id);
            if ids.is_empty() {
                self.by_prefix.remove(prefix);
            }
        }
        if let Some(tracking) = tracking {
            for prefix in &tracking.prefixes {
                let ids = self.by_prefix.entry(Arc::clone(prefix)).or_default();
                ids.insert(card.id);
            }
            let card = Arc::clone(card);
            self.by_id.insert(card.id, Tracker { card, tracking });
        }
    }
}

impl Session {
    pub fn tracking(&self) -> Option<&Tracking> {
        self.listener.as_ref()?.tracking.as_ref()
    }

    pub fn makes_caching_exception(&self) -> bool {
        self.listener.as_ref().is_some_and(|it| it.makes_exception)
    }

    /// Has the next command's reads tracked under OPTIN, or left out under OPTOUT.
    pub fn make_caching_exception(&mut self, is_made: bool) {
        if let Some(listener) = &mut self.listener {
            listener.makes_exception = is_made;
        }
        self.caller.tracks_reads = match self.tracking().map(|tracking| tracking.mode) {
            Some(Mode::AllReads) => true,
            Some(Mode::OptIn) => is_made,
            Some(Mode::OptOut) => !is_made,
            Some(Mode::Broadcast) | None => false,
        };
    }
}

impl Call<'_> {
    /// Starts, changes or ends tracking. The unit must hold every shard.
    pub fn set_tracking(&mut self, tracking: Option<Tracking>) {
        self.core.settle_post();
        self.core.replace_tracking(self.session, tracking);
    }
}

impl Core {
    pub(super) fn end_tracking(&mut self, session: &mut Session) {
        if session.tracking().is_some() {
            self.replace_tracking(session, None);
        }
    }

    fn replace_tracking(&mut self, session: &mut Session, tracking: Option<Tracking>) {
        let (office, card) = (&self.shared.post, &session.card);
        let mut trackers = office.trackers.write();
        trackers.replace(card, tracking.clone());
        let has_prefixes = !trackers.by_prefix.is_empty();
        office.has_prefixes.store(has_prefixes, SeqCst);
        let has_trackers = !trackers.by_id.is_empty();
        office.has_trackers.store(has_trackers, SeqCst);
        drop(trackers);
        self.workspace.effects.reports_all_changes = has_prefixes;

        let mode = tracking.as_ref().map(|tracking| tracking.mode);
        let redirect = tracking.as_ref().and_then(|it| it.redirect.as_ref());
        card.labels.lock().redirect = redirect.map_or(0, |to| to.id);
        card.set(ClientFlags::TRACKING, mode.is_some());
        card.set(ClientFlags::BROADCAST, mode == Some(Mode::Broadcast));
        card.set(ClientFlags::BROKEN_REDIRECT, false);
        session.listener.get_or_insert_default().tracking = tracking;
        session.make_caching_exception(mode.is_some() && session.makes_caching_exception());
    }

    pub fn count_tracked_prefixes(&self) -> usize {
        self.shared.post.trackers.read().by_prefix.len()
    }

    /// Follows a command of a client that tracks its reads.
    #[inline(never)]
    pub(in crate::engine) fn track_reads(
        &mut self,
        command: &Command,
        words: &[&[u8]],
        caller: Caller,
    ) {
        if command.has(Flags::READONLY) {
            let mut db = self.workspace.db(caller, &[]);
            command.spec.find_keys(words, |at, _| db.track(words[at]));
        }
    }

    /// Starts to invalidate keys at random, if the shards together track too many.
    pub(in crate::engine) fn limit_tracked_keys(&mut self) {
        if self.excess_of_tracked_keys() == 0 || self.post.is_trimming_tracked_keys {
            return;
        }
        self.post.is_trimming_tracked_keys = true;
        self.submit(Needs::reading(self.shared.cores()), |core| {
            core.post.is_trimming_tracked_keys = false;
            core.trim_tracked_keys();
        });
    }

    /// Invalidates a slice of the excess now, and the rest in later units. It needs every shard.
    pub fn trim_tracked_keys(&mut self) {
        let excess = self.excess_of_tracked_keys().min(MAX_TRIMMED_KEYS);
        let mut db = self.workspace.db(Caller::default(), &[]);
        (0..excess).for_each(|_| db.untrack_any());
        self.limit_tracked_keys();
    }

    fn excess_of_tracked_keys(&self) -> usize {
        // One core may add what another takes away, so a sum read meanwhile can be below zero.
        let tracked = self.shared.total(|stats| stats.tracked_keys.get()) as i64;
        match self.policy.config.tracking_table_max_keys {
            0 => 0,
            limit => (tracked.max(0) as usize).saturating_sub(limit),
        }
    }
}
