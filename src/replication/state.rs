//! What the process knows about its replication. Its lock is never held across an await.

use super::failover::Failover;
use super::history::History;
use super::master::Replica;
use super::replica::Link;
use crate::config::Config;
use crate::engine::{Core, Shared};
use crate::keyspace::ShardSet;
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct State {
    pub history: History,
    /// In the order in which they came.
    pub replicas: Vec<Replica>,
    /// Present while this server is a replica.
    pub link: Option<Link>,
    /// Counts changes of role or master. A link's task ends when it has moved on.
    pub epoch: u64,
    pub failover: Option<Failover>,
    /// A snapshot for replicas is being made, or is about to be.
    pub is_snapshotting: bool,
    /// The cores that have clients in WAIT or WAITAOF.
    pub waiting_cores: ShardSet,
    pub last_ping: Option<Instant>,
    pub alone_since: Option<Instant>,
    pub counts: Counts,
}

/// What CONFIG RESETSTAT clears.
#[derive(Default)]
pub struct Counts {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub failed_commands: u64,
    pub received: Traffic,
    pub sent: Traffic,
}

#[derive(Default)]
pub struct Traffic {
    pub bytes: u64,
    pub bytes_per_second: f64,
    sample: Option<(Instant, u64)>,
}

impl Traffic {
    pub fn sample(&mut self, now: Instant) {
        let (then, bytes) = *self.sample.get_or_insert((now, self.bytes));
        if now - then >= Duration::from_secs(1) {
            self.bytes_per_second = (self.bytes - bytes) as f64 / (now - then).as_secs_f64();
            self.sample = Some((now, self.bytes));
        }
    }
}

/// What the guard reads, with no lock.
#[derive(Default)]
pub struct Gauges {
    pub link_is_up: AtomicBool,
    /// Enough replicas are healthy until this many milliseconds after the process started.
    pub writable_until: AtomicU64,
}

impl State {
    pub fn of(shared: &Shared) -> &'static Mutex<Self> {
        shared.singleton()
    }

    pub fn replica(&mut self, id: u64) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.id == id)
    }

    /// Follows any addition to the stream: wakes those who wait for it, and bounds the backlog.
    pub fn stream_grew(&self, core: &Core) {
        let mut cores = self.waiting_cores;
        (self.replicas.iter()).for_each(|replica| cores |= replica.core);
        wake(core.shared, cores.without(core.id));
        self.trim(&core.policy.config);
    }

    pub fn trim(&self, config: &Config) {
        let slowest = self.replicas.iter().filter_map(Replica::next_offset).min();
        self.history.trim(config.repl_backlog_size, slowest);
    }

    /// The memory that the stream takes, in the backlog and beyond it.
    pub fn stream_bytes(&self) -> u64 {
        let backlog = self.history.backlog.as_ref();
        backlog.map_or(0, |backlog| backlog.memory_from(backlog.start()))
    }

    /// The rest of the memory that links take: snapshots, outputs, and what a master has sent.
    pub fn bytes_in_transit(&self) -> u64 {
        let mut transfers = Vec::from_iter(self.replicas.iter().filter_map(Replica::transfer));
        transfers.sort_by_key(|(transfer, sent)| (&transfer.mark, *sent));
        transfers.dedup_by_key(|(transfer, _)| Arc::as_ptr(transfer));
        let snapshots = transfers
            .iter()
            .map(|(it, sent)| it.tape.memory_from(*sent));
        let outputs = self.replicas.iter().map(|replica| replica.output_bytes);
        let received = self.link.as_ref().map(Link::unapplied_bytes);
        snapshots.chain(outputs).chain(received).sum()
    }

    /// Each one's feeder then closes its connection.
    pub fn drop_replicas(&mut self, shared: &Shared) {
        (self.replicas.drain(..)).for_each(|replica| shared.wake(replica.core));
        shared.singleton::<Gauges>().writable_until.store(0, SeqCst);
    }

    /// Follows any change in which replicas there are, or in what they have acknowledged.
    pub fn replicas_changed(&self, core: &Core) {
        wake(core.shared, self.waiting_cores.without(core.id));
        let config = &core.policy.config;
        if let Some(rank) = config.min_replicas_to_write.checked_sub(1) {
            let ends = self
                .replicas
                .iter()
                .filter_map(|it| it.healthy_until(config));
            let mut ends = Vec::from_iter(ends);
            ends.sort_unstable_by(|one, other| other.cmp(one));
            let until = ends.get(rank).map(|end| *end - core.shared.started);
            let gauge = &core.shared.singleton::<Gauges>().writable_until;
            gauge.store(until.unwrap_or_default().as_millis() as u64, SeqCst);
        }
    }
}

pub fn state(core: &Core) -> MutexGuard<'static, State> {
    State::of(core.shared).lock()
}

pub fn wake(shared: &Shared, cores: ShardSet) {
    cores.iter().for_each(|core| shared.wake(core));
}

/// How much of the stream the data holds. While writes are paused, it comes to rest.
pub fn offset(shared: &Shared) -> u64 {
    State::of(shared).lock().history.offset
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkHealth {
    Up { last_heard: Instant },
    Down { since: Instant },
    NeverUp,
}

/// Of the link to the present master. `None` for a master.
pub fn link_health(shared: &Shared) -> Option<LinkHealth> {
    State::of(shared).lock().link.as_ref().map(Link::health)
}
