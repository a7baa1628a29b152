//! The post office: everything that reaches a client unasked, in one order.
//!
//! A command leaves *notices* in its effects. When it ends, with its shards still in hand, they
//! become *letters*, which go together into the *mailboxes* of the cores that have a recipient. Each
//! core then copies its letters to its own clients.
//!
//! Whatever posts holds at least one shard, and a command that changes who listens holds them all
//! and first empties its own core's mailbox. So the count that PUBLISH gives is exact, and no
//! message crosses a confirmation.

mod delivery;
mod letter;
mod listener;
mod notices;
mod subscriptions;
mod tracking;

pub(super) use listener::Listener;
pub use subscriptions::Topic;
pub use tracking::{Mode, Tracking};

use super::{ClientRef, Core, Needs, Shared};
use crate::config::EventClasses;
use crate::keyspace::ShardSet;
use crossbeam_utils::CachePadded;
use hashbrown::HashMap;
use letter::Letter;
use parking_lot::{Mutex, RwLock};
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use subscriptions::Census;
use tracking::Trackers;

/// Past this, whatever may post waits for the mailbox's core. It is well under the default limit
/// of a subscriber, which may be given all of it at once.
const MAX_MAILBOX_BYTES: usize = 4 << 20;
/// A burst must not leave long lists behind.
const MAX_KEPT_LETTERS: usize = 4096;

#[derive(Default)]
struct Mailbox {
    letters: Vec<Arc<Letter>>,
    bytes: usize,
}

pub(super) struct PostOffice {
    census: RwLock<Census>,
    trackers: RwLock<Trackers>,
    /// By core. Its one lock is what gives letters their order.
    mailboxes: CachePadded<Mutex<Box<[Mailbox]>>>,
    has_letters: Box<[CachePadded<AtomicBool>]>,
    full_mailboxes: AtomicUsize,
    has_trackers: AtomicBool,
    has_prefixes: AtomicBool,
}

/// A core's share.
#[derive(Default)]
pub(super) struct Branch {
    /// The policy under which killed subscribers were last looked for.
    policy_version: u64,
    /// By topic, then by name.
    subscribers: [HashMap<Arc<[u8]>, BTreeSet<ClientRef>>; 3],
    /// One for each `Notice::Letter` of the running command.
    written: VecDeque<Letter>,
    is_trimming_tracked_keys: bool,
    /// Kept so that a tick allocates less.
    outgoing: Vec<Arc<Letter>>,
    incoming: Vec<Arc<Letter>>,
    lagging: Vec<ClientRef>,
}

impl PostOffice {
    pub fn new(cores: usize) -> Self {
        let mailboxes = (0..cores).map(|_| Mailbox::default()).collect();
        Self {
            census: RwLock::default(),
            trackers: RwLock::default(),
            mailboxes: CachePadded::new(Mutex::new(mailboxes)),
            has_letters: (0..cores).map(|_| CachePadded::default()).collect(),
            full_mailboxes: AtomicUsize::new(0),
            has_trackers: AtomicBool::new(false),
            has_prefixes: AtomicBool::new(false),
        }
    }

    /// Whether some client wants to hear of keys that it has not read.
    #[inline]
    pub fn has_prefixes(&self) -> bool {
        self.has_prefixes.load(SeqCst)
    }

    /// Returns the cores whose mailboxes were empty.
    fn post(&self, letters: &[Arc<Letter>]) -> ShardSet {
        let mut first_letters = ShardSet::EMPTY;
        let mut mailboxes = self.mailboxes.lock();
        for letter in letters {
            for core in letter.cores.iter() {
                let mailbox = &mut mailboxes[core.index()];
                if mailbox.letters.is_empty() {
                    self.has_letters[core.index()].store(true, SeqCst);
                    first_letters |= core;
                }
                let had_room = mailbox.bytes <= MAX_MAILBOX_BYTES;
                mailbox.bytes += letter.size_bytes();
                mailbox.letters.push(Arc::clone(letter));
                if had_room && mailbox.bytes > MAX_MAILBOX_BYTES {
                    self.full_mailboxes.fetch_add(1, SeqCst);
                }
            }
        }
        first_letters
    }

    /// Swaps a core's letters for an empty list.
    fn collect(&self, core: usize, letters: &mut Vec<Arc<Letter>>) {
        let mailbox = &mut self.mailboxes.lock()[core];
        std::mem::swap(&mut mailbox.letters, letters);
        self.has_letters[core].store(false, SeqCst);
        if std::mem::take(&mut mailbox.bytes) > MAX_MAILBOX_BYTES {
            self.full_mailboxes.fetch_sub(1, SeqCst);
        }
    }
}

impl Shared {
    /// Publishes from any thread. The messages of one thread keep their order.
    pub fn publish(&self, topic: Topic, channel: Vec<u8>, payload: Vec<u8>) {
        self.inject(Default::default(), move |core| {
            core.submit(Needs::reading(core.id), move |core| {
                core.publish(topic, &channel, &payload);
            });
        });
    }
}

impl Core {
    /// Widens what a run needs for the sake of those who listen, and says whether it may still be
    /// scattered.
    #[inline]
    pub(super) fn fit_to_listeners(&self, needs: &mut Needs) -> bool {
        let (office, classes) = (&self.shared.post, self.policy.config.notify_keyspace_events);
        let has_trackers = office.has_trackers.load(SeqCst);
        if needs.writes && office.full_mailboxes.load(SeqCst) > 0 {
            // A core empties its mailbox before it lends its shard.
            needs.shards = self.shared.cores();
            return false;
        }
        if classes.is_empty() && !has_trackers {
            return true;
        }
        // The parts of a scattered run would post out of the pipeline's order.
        let routes = EventClasses::KEYSPACE | EventClasses::KEYEVENT;
        let ordered = match needs.writes {
            true => !(routes | EventClasses::EXPIRED | EventClasses::EVICTED),
            false => EventClasses::KEY_MISS,
        };
        let is_heard = classes.intersects(routes) && classes.intersects(ordered);
        needs.shards.len() == 1 || !(is_heard || (has_trackers && needs.writes))
    }
}
