//! Blocked clients: how they start to wait, how a shard serves them, and how they give up.

use super::call::Execution;
use super::client::State;
use super::mesh::Message;
use super::table::Action;
use super::{ClientFlags, ClientRef, Command, Core, Needs};
use crate::keyspace::{Caller, Located, LogNumber, SLOTS, ShardSet, Slot, Wait, Waiter};
use crate::protocol::{Protocol, Reply};
use smallvec::SmallVec;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// Counts the waiters whose keys span shards. A run that feeds one is gathered, so that the waiter
/// is served right after the very command that fed it, as in Redis.
///
/// The counts are hints. A run that was routed just before a waiter arrived is concurrent with it,
/// and is put right by the waiter's claim or by a `Retry`.
pub(super) struct WideWaits {
    total: AtomicI32,
    /// By slot: the keys that they wait on.
    sources: LazyLock<Box<[AtomicI32]>>,
    /// By slot: the keys that they will write to, such as BLMOVE's destination.
    targets: parking_lot::Mutex<hashbrown::HashMap<Slot, i32>>,
    has_targets: AtomicI32,
}

impl WideWaits {
    pub fn new() -> Self {
        Self {
            total: AtomicI32::new(0),
            sources: LazyLock::new(|| (0..SLOTS).map(|_| AtomicI32::new(0)).collect()),
            targets: Default::default(),
            has_targets: AtomicI32::new(0),
        }
    }
}

/// A key whose first waiter needs shards that the unit which fed it did not hold.
pub(super) struct Retry {
    db: usize,
    key: Vec<u8>,
    shards: ShardSet,
}

/// What happened to the first waiter that was offered a key.
enum Offer {
    /// It is served, or was settled before.
    Gone,
    StillWaiting,
    NeedsShards(ShardSet),
}

fn slices(words: &[Arc<[u8]>]) -> SmallVec<[&[u8]; 8]> {
    words.iter().map(AsRef::as_ref).collect()
}

impl Core {
    /// If a run that writes `keys` may feed a wide waiter, the shards that serving it may take.
    #[inline]
    pub(super) fn shards_to_serve_waiters(&self, keys: &[Located]) -> Option<ShardSet> {
        let waits = &self.shared.wide_waits;
        let is_source = |key: &Located| waits.sources[key.slot.index()].load(Relaxed) > 0;
        if waits.total.load(Relaxed) == 0 || !keys.iter().any(is_source) {
            return None;
        }
        let mut shards = ShardSet::EMPTY;
        if waits.has_targets.load(Relaxed) > 0 {
            waits
                .targets
                .lock()
                .keys()
                .for_each(|&slot| shards |= self.policy.slots.owner(slot));
        }
        Some(shards)
    }

    /// Adds a waiter to the wide ones, or with a `step` of -1 takes it out. Slots decide and not
    /// shards, so that both calls agree even if slots move in between.
    fn count_if_wide(&self, waiter: &Waiter, step: i32) {
        if self.shared.ports.len() == 1 {
            return;
        }
        let sources: SmallVec<[Slot; 4]> = waiter
            .wait
            .keys
            .iter()
            .map(|key| Slot::of(&key.key))
            .collect();
        let mut targets = SmallVec::<[Slot; 1]>::new();
        for (key, source) in waiter.wait.keys.iter().zip(&sources) {
            let words = slices(&key.retry);
            self.retry_command(&words)
                .locate_keys(&words, &self.policy.slots, |at| {
                    targets.extend((at.slot != *source).then_some(at.slot));
                });
        }
        if targets.is_empty() && sources.iter().all(|slot| *slot == sources[0]) {
            return;
        }
        let waits = &self.shared.wide_waits;
        waits.total.fetch_add(step, Relaxed);
        for slot in sources {
            waits.sources[slot.index()].fetch_add(step, Relaxed);
        }
        for slot in targets {
            waits.has_targets.fetch_add(step, Relaxed);
            let mut counts = waits.targets.lock();
            *counts.entry(slot).or_default() += step;
            if counts[&slot] == 0 {
                counts.remove(&slot);
            }
        }
    }

    pub(super) fn retry_command(&self, words: &[&[u8]]) -> &'static Command {
        self.shared
            .commands
            .find_by_any_name(words)
            .expect("a waiter's retry is a command")
    }

    /// Ends a run whose last command has to wait. The shards of its keys are in hand.
    pub(super) fn block(
        &mut self,
        client: ClientRef,
        wait: Wait,
        db: usize,
        protocol: Protocol,
        listener: Option<Caller>,
    ) {
        let mut waiter = Waiter::new(wait, db, protocol, self.id, client.0);
        waiter.listener = listener;
        let waiter = Arc::new(waiter);
        for (index, key) in waiter.wait.keys.iter().enumerate() {
            let shard = self.policy.slots.owner(Slot::of(&key.key));
            self.workspace.shard_mut(shard).waiters.add(&waiter, index);
        }
        self.count_if_wide(&waiter, 1);
        // The unit's time is rounded down, and a timeout must not come early.
        let timeout = waiter
            .wait
            .deadline
            .map(|deadline| deadline.saturating_sub(self.workspace.now) + 1);
        let deadline =
            timeout.and_then(|millis| self.now.checked_add(Duration::from_millis(millis)));
        let timer = deadline.map(|at| {
            self.timers.start(at, move |core| {
                core.unblock(client, Reply::null_array);
            })
        });
        let running = self.clients.running(client);
        running.horizon = running.horizon.max(self.stamp.horizon);
        self.wait(client, State::Blocked { waiter, timer });
    }

    /// Ends a client's wait on keys with this reply. False if it does not wait, or has been served.
    pub fn unblock(&mut self, client: ClientRef, reply: impl FnOnce(&mut Reply)) -> bool {
        let claimed = match self.clients.get(client).map(|client| &client.state) {
            Some(State::Blocked { waiter, .. }) => waiter.claim().map(|claim| claim.settle()),
            _ => None,
        };
        if claimed.is_some() {
            self.count_unserved_wait(client);
            self.resume(client, reply);
        }
        claimed.is_some()
    }

    /// Takes a client out of any wait, and leaves it idle.
    pub(super) fn stop_waiting(&mut self, which: ClientRef) {
        let Some(client) = self
            .clients
            .get_mut(which)
            .filter(|client| client.is_waiting())
        else {
            return;
        };
        if let Some(session) = &client.session {
            session.card.set(ClientFlags::BLOCKED, false);
            *session.card.wait.lock() = None;
        }
        let max_len = self.policy.config.slowlog_max_len;
        self.shared
            .slowlog
            .release((self.id.index(), which.0), max_len);
        if let State::Blocked { waiter, timer } = std::mem::replace(&mut client.state, State::Idle)
        {
            if let Some(claim) = waiter.claim() {
                claim.settle();
            }
            timer.inspect(|timer| self.timers.cancel(*timer));
            self.count_if_wide(&waiter, -1);
        }
    }

    pub(super) fn served(&mut self, which: ClientRef, reply: &[u8], horizon: LogNumber) {
        if let Some(client) = self.clients.get_mut(which) {
            client.horizon = client.horizon.max(horizon);
            // It may have shut down its side since, and still be reading.
            if !client.is_waiting() {
                client.output.raw(reply);
            }
            self.resume(which, |out| out.raw(reply));
            self.attend(which);
        }
    }

    /// Serves the waiters on the keys that have changed, first come, first served.
    #[cold]
    pub(super) fn serve_waiters(&mut self) {
        // The command that has just run may be about to wait itself.
        let own_wait = self.workspace.effects.wait.take();
        while let Some((db, key)) = self.workspace.effects.ready.pop_front() {
            self.serve_key(db, key);
        }
        self.workspace.effects.wait = own_wait;
    }

    fn serve_key(&mut self, db: usize, key: Vec<u8>) {
        let shard = self.policy.slots.owner(Slot::of(&key));
        let caller = Caller {
            db,
            may_block: true,
            ..Caller::default()
        };
        let mut position = 0;
        loop {
            let kind = self
                .workspace
                .db(caller, &[])
                .peek(&key)
                .map(|entry| entry.kind());
            let queue = self.workspace.shard_mut(shard).waiters.queue(db, &key);
            let queue = queue.filter(|queue| kind.is_some() || queue.wakes_without_key);
            let Some((waiter, index)) =
                queue.and_then(|queue| queue.waiters.get(position).cloned())
            else {
                return;
            };
            let concerned = kind == Some(waiter.wait.kind) || waiter.wait.wakes_without_key;
            match concerned.then(|| self.offer(&waiter, index, caller)) {
                None | Some(Offer::StillWaiting) => position += 1,
                Some(Offer::Gone) => {
                    let queue = self.workspace.shard_mut(shard).waiters.queue(db, &key);
                    queue.map(|queue| queue.waiters.remove(position));
                }
                Some(Offer::NeedsShards(shards)) => {
                    return self.retries.push(Retry { db, key, shards });
                }
            }
        }
    }

    fn offer(&mut self, waiter: &Waiter, key_index: usize, caller: Caller) -> Offer {
        let Some(claim) = waiter.claim() else {
            return Offer::Gone;
        };
        if let Some(refusal) = self.refusal_of_waiter(waiter) {
            claim.settle();
            self.send(waiter.core, refusal);
            return Offer::Gone;
        }
        let words = slices(&waiter.wait.keys[key_index].retry);
        let command = self.retry_command(&words);
        let shards = command.locate_keys(&words, &self.policy.slots, drop);
        if !self.workspace.held().covers(shards) {
            return Offer::NeedsShards(shards);
        }
        let Action::Data(handler) = command.action else {
            unreachable!("a waiter's retry is a data command");
        };
        let mut out = Reply::new(waiter.protocol);
        let earlier_notices = self.workspace.effects.notices.len();
        let outcome = self.run_data(
            handler,
            &Execution {
                command,
                words: &words,
                hints: &[],
            },
            waiter.listener.unwrap_or(caller),
            &mut out,
        );
        let waits_on = self.workspace.effects.wait.take().is_some();
        self.count_call(command, &outcome, !waits_on);
        if waits_on {
            return Offer::StillWaiting;
        }
        claim.settle();
        let max_len = self.policy.config.slowlog_max_len;
        self.shared
            .slowlog
            .release((waiter.core.index(), waiter.client), max_len);
        let (client, reply) = (ClientRef(waiter.client), std::mem::take(out.buffer()));
        if waiter.listener.is_some() {
            self.post_served(earlier_notices, waiter.core, client, reply);
            return Offer::Gone;
        }
        self.send(
            waiter.core,
            Message::Served {
                client,
                reply,
                horizon: self.stamp.horizon,
            },
        );
        Offer::Gone
    }

    #[inline]
    pub(super) fn submit_retries(&mut self) {
        while let Some(Retry { db, key, shards }) = self.retries.pop() {
            self.submit(Needs::writing(shards), move |core| {
                core.workspace.effects.ready.push_back((db, key))
            });
        }
    }
}
