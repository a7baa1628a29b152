//! What any core may know about a client, and the two things that it may do to one.
//!
//! A card's numbers have one writer, the client's own core, which brings them up to date before a
//! run's replies leave. So CLIENT LIST never has to ask another core.

use super::{Client, ClientRef, Command, Core, Ending, Session};
use crate::keyspace::{ShardId, Waiter};
use crate::protocol::{Error, Protocol, Reply};
use crate::stats::counters::Counter;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

/// The two ends of a connection, as CLIENT LIST shows them.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    /// Loopback, or a Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
    pub is_tls: bool,
}

#[derive(Debug, Default)]
pub struct Labels {
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    /// `None` for the default user.
    pub user: Option<Vec<u8>>,
    /// While it tracks keys, the id of the client that gets its invalidations, or 0 for itself.
    pub redirect: u64,
}

impl Labels {
    pub fn user(&self) -> &[u8] {
        self.user.as_deref().unwrap_or(b"default")
    }
}

bitflags::bitflags! {
    /// In the order of CLIENT LIST's letters.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ClientFlags: u32 {
        const MONITOR = 1;
        const REPLICA = 1 << 1;
        const MASTER = 1 << 2;
        const PUBSUB = 1 << 3;
        const MULTI = 1 << 4;
        const BLOCKED = 1 << 5;
        const TRACKING = 1 << 6;
        const BROKEN_REDIRECT = 1 << 7;
        const BROADCAST = 1 << 8;
        const WATCH_TRIPPED = 1 << 9;
        const CLOSING = 1 << 10;
        const KILLED = 1 << 11;
        const UNIX_SOCKET = 1 << 12;
        const READONLY = 1 << 13;
        const NO_EVICT = 1 << 14;
        const NO_TOUCH = 1 << 15;
    }
}

impl ClientFlags {
    pub fn letters(self) -> String {
        let letters = "OSMPxbtRBdcAUreT".chars().zip(Self::all().iter());
        let set = letters.filter(|(_, flag)| self.contains(*flag));
        let shown: String = set.map(|(letter, _)| letter).collect();
        if shown.is_empty() { "N".into() } else { shown }
    }
}

/// Forgets a suspended client's wait, and writes the reply of its timeout.
pub type GiveUp = fn(&mut Core, ClientRef, &mut Reply);

/// A wait that CLIENT UNBLOCK may end.
#[derive(Debug)]
pub(super) enum Interruptible {
    Keys(Arc<Waiter>),
    Suspension(GiveUp),
    /// A task that ends it is on its way, unless it ends by itself first.
    Interrupted,
}

#[derive(Debug, Default)]
pub struct Status {
    flags: AtomicU32,
    /// Unix time in milliseconds.
    pub active_at: Counter,
    /// The id of its last command plus one, or 0.
    pub last_command: Counter,
    pub db: Counter,
    pub protocol: Counter,
    pub input_bytes: Counter,
    pub input_capacity: Counter,
    /// Output that waits because the socket has not taken what came before.
    pub unsent_bytes: Counter,
    pub output_capacity: Counter,
    pub channels: Counter,
    pub patterns: Counter,
    pub shard_channels: Counter,
    pub queued_commands: Counter,
    pub queued_bytes: Counter,
}

#[derive(Debug)]
pub struct Card {
    pub id: u64,
    pub core: ShardId,
    pub client: ClientRef,
    pub peer: Peer,
    /// `None` for a client that the server made for itself.
    pub fd: Option<RawFd>,
    pub connected: Instant,
    pub labels: Mutex<Labels>,
    pub status: Status,
    pub(super) wait: Mutex<Option<Interruptible>>,
    /// By topic. They change only in a unit that holds every shard, or when it has gone.
    pub(super) subscriptions: Mutex<[BTreeSet<Arc<[u8]>>; 3]>,
}

impl Card {
    /// The first of the keys that its client is blocked on.
    pub fn awaited_key(&self) -> Option<Vec<u8>> {
        match &*self.wait.lock() {
            Some(Interruptible::Keys(waiter)) => Some(waiter.wait.keys.first()?.key.clone()),
            _ => None,
        }
    }

    #[inline]
    pub fn flags(&self) -> ClientFlags {
        ClientFlags::from_bits_retain(self.status.flags.load(Relaxed))
    }

    #[inline]
    pub fn has(&self, any_of: ClientFlags) -> bool {
        self.flags().intersects(any_of)
    }

    pub fn set(&self, flags: ClientFlags, on: bool) {
        match on {
            true => self.status.flags.fetch_or(flags.bits(), Relaxed),
            false => self.status.flags.fetch_and(!flags.bits(), Relaxed),
        };
    }

    /// Such as the one that replays a log. It is not listed, paused or monitored.
    pub fn is_internal(&self) -> bool {
        self.fd.is_none() && !self.has(ClientFlags::MASTER)
    }

    /// The memory that the client's buffers and records take.
    pub fn memory_bytes(&self) -> u64 {
        let records = size_of::<Self>() + size_of::<Client>() + size_of::<Session>();
        let status = &self.status;
        let output = status.output_capacity.get().max(status.unsent_bytes.get());
        records as u64 + status.input_capacity.get() + output + status.queued_bytes.get()
    }
}

impl Session {
    #[inline]
    pub fn publish(&self, protocol: Protocol) {
        let status = &self.card.status;
        let last_command = self.last_command.map_or(0, |command| command.id + 1);
        status.last_command.set(last_command as u64);
        status.db.set(self.caller.db as u64);
        let version = if protocol == Protocol::Resp3 { 3 } else { 2 };
        status.protocol.set(version);
        self.transaction.publish(&self.card);
    }
}

impl Client {
    /// Brings its card up to date, unless a run has its session.
    #[inline]
    pub fn publish(&mut self) {
        let Some(session) = &self.session else { return };
        session.publish(self.output.protocol);
        let (status, output) = (&session.card.status, &mut self.output);
        let unsent = match self.bytes_in_flight {
            0 => 0,
            in_flight => in_flight + output.len(),
        };
        status.unsent_bytes.set(unsent as u64);
        status
            .output_capacity
            .set(output.buffer().capacity() as u64);
        status.input_bytes.set(self.input.len() as u64);
        status.input_capacity.set(self.input.capacity() as u64);
    }
}

impl Core {
    /// The cards of all cores' clients, by id.
    pub fn cards(&self) -> Vec<Arc<Card>> {
        let directory = self.shared.directory.lock();
        let listed = directory.values().filter(|card| !card.is_internal());
        listed.cloned().collect()
    }

    /// Closes a client of any core. In an exclusive unit that is final: the client is no longer
    /// listed or served, and nothing more is read from it.
    pub fn kill(&mut self, card: &Card) {
        card.set(ClientFlags::KILLED, true);
        self.shared.directory.lock().remove(&card.id);
        let wait = card.wait.lock().take();
        if let Some(Interruptible::Keys(waiter)) = wait
            && let Some(claim) = waiter.claim()
        {
            claim.settle();
        }
        let client = card.client;
        self.send_task(card.core, move |core| core.close(client, Ending::Now));
    }

    /// Ends the wait of a client of any core, with an error or else as its timeout would.
    /// False if it was not waiting.
    pub fn interrupt(&mut self, card: &Card, error: Option<Error>) -> bool {
        let mut wait = card.wait.lock();
        let is_uncounted = matches!(*wait, Some(Interruptible::Keys(_)));
        let give_up: GiveUp = match &*wait {
            Some(Interruptible::Keys(waiter)) => match waiter.claim() {
                Some(claim) => {
                    claim.settle();
                    |_, _, out| out.null_array()
                }
                None => return false,
            },
            Some(Interruptible::Suspension(give_up)) => *give_up,
            Some(Interruptible::Interrupted) | None => return false,
        };
        *wait = Some(Interruptible::Interrupted);
        drop(wait);
        let which = card.client;
        self.send_task(card.core, move |core| {
            let is_same_wait = |session: &Session| {
                matches!(*session.card.wait.lock(), Some(Interruptible::Interrupted))
            };
            let client = core
                .clients
                .get(which)
                .filter(|client| client.session.as_deref().is_some_and(is_same_wait));
            let Some(mut reply) = client.map(|client| Reply::new(client.output.protocol)) else {
                return;
            };
            give_up(core, which, &mut reply);
            if is_uncounted {
                core.count_unserved_wait(which);
            }
            if let Some(error) = error {
                reply.buffer().clear();
                core.reply_error(&error, &mut reply);
                if let Some(command) = core.awaited_command(which) {
                    core.stats.commands[command.id].failed.add(1);
                }
            }
            core.resume(which, |out| out.raw(reply.bytes()));
        });
        true
    }

    fn awaited_command(&self, which: ClientRef) -> Option<&'static Command> {
        self.clients.get(which)?.session.as_ref()?.last_command
    }

    /// Counts the call of a client whose wait on keys has ended with nothing to run.
    pub(super) fn count_unserved_wait(&mut self, which: ClientRef) {
        if let Some(command) = self.awaited_command(which) {
            self.count_instant_call(command);
            self.record_samples();
        }
    }
}
