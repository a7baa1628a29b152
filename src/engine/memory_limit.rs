//! `maxmemory`: one limit for the process, looked at before a tick admits any client.
//!
//! Adding up every thread's memory is too dear for each tick. So whoever last did it leaves an
//! *allowance*, the room that was left, and each core takes its own growth off that. Only when the
//! allowance is spent is the sum taken again. A core that finds it over the limit holds its clients
//! back while a unit on all shards evicts. The verdict then serves the guard of rank `Memory`.

use super::{Attempt, ClientFlags, ClientRef, Core, Needs, Policy, Rank};
use crate::commands::{Flags, Outcome};
use crate::config::{ClientMemoryLimit, MaxmemoryPolicy};
use crate::keyspace::{Caller, Reclaimer};
use crate::protocol::Error;
use crate::stats::memory;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// Eviction goes on to this fraction under the limit, so that one unit serves many writes.
const HEADROOM_DIVISOR: u64 = 2048;
/// The cores together keep at most this fraction of the limit unreported.
const UNREPORTED_DIVISOR: u64 = 8192;
/// Under a limit, an empty buffer that is kept for reuse takes the place of keys or of clients.
const MAX_KEPT_BYTES: usize = 16 * 1024;
/// How soon a slice looks again whether the messages of the last one have been sent.
const SETTLING_INTERVAL: Duration = Duration::from_micros(100);
/// A lower `maxmemory-clients` would leave no room for the CONFIG SET that corrects it.
const MIN_CLIENT_LIMIT_BYTES: u64 = 128 * 1024;

/// Room under a limit. Only growth is taken off it, so it errs on the low side.
#[derive(Default)]
pub(super) struct Allowance(CachePadded<AtomicI64>);

impl Allowance {
    pub fn take(&self, bytes: i64) {
        self.0.fetch_sub(bytes, SeqCst);
    }

    pub fn cancel(&self) {
        self.0.store(0, SeqCst);
    }

    /// If it is spent, measures the room again and returns that.
    pub fn renew(&self, room: impl FnOnce() -> i64) -> Option<i64> {
        let left = Some(self.0.load(SeqCst)).filter(|&left| left <= 0)?;
        let room = room();
        // Growth that was reported meanwhile may have been missed, and then it stays spent.
        let _ = self.0.compare_exchange(left, room.max(0), SeqCst, SeqCst);
        Some(room)
    }
}

/// The time spent over the limit, for INFO.
#[derive(Clone, Copy, Default)]
pub struct Overrun {
    pub since: Option<Instant>,
    pub earlier: Duration,
}

#[derive(Default)]
pub struct MemoryLedger {
    all: Allowance,
    pub(super) clients: Allowance,
    /// The cores that have yet to send what the last slice had to tell their clients.
    unsettled: AtomicUsize,
    pub overrun: Mutex<Overrun>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Eviction {
    #[default]
    Idle,
    /// A slice is on its way, and clients wait for it.
    Holding,
    /// A slice is on its way, and clients do not.
    Background,
    /// It has ended, and the clients that waited go next, whatever has happened since.
    Ended { is_full: bool },
}

/// A core's share of the state.
#[derive(Default)]
pub(super) struct MemoryWatch {
    /// Whether either limit applies.
    pub is_on: bool,
    /// `maxmemory`, or 0 while it does not apply.
    limit: u64,
    pub client_limit: u64,
    /// The thread's balance when it last reported.
    balance: i64,
    eviction: Eviction,
    /// Nothing more can be freed, so commands that take memory are refused.
    is_full: bool,
    /// The requests that were last admitted.
    pub admitted: usize,
    /// As in Redis, each of those requests pays for at most one slice.
    slices_owed: usize,
    /// The excess when clients last went ahead of eviction. They do so again only if it is less.
    tolerated: Option<usize>,
}

impl MemoryWatch {
    #[inline]
    pub fn holds_clients(&self) -> bool {
        self.eviction == Eviction::Holding
    }
}

fn guard(attempt: &Attempt) -> Outcome {
    let Attempt { core, session, .. } = *attempt;
    if core.memory.is_full && attempt.has(Flags::DENYOOM) && !session.caller.replays {
        return Err(Error::fixed(
            "OOM command not allowed when used memory > 'maxmemory'.",
        ));
    }
    Ok(())
}

fn limit_in_force(policy: &Policy) -> u64 {
    let config = &policy.config;
    let is_replica = config.replicaof.is_some() || policy.hides_expired;
    let is_suspended = policy.pauses.any()
        || policy.guards.has(Rank::Loading)
        || (is_replica && config.replica_ignore_maxmemory);
    if is_suspended { 0 } else { config.maxmemory }
}

/// How long a slice may take: 500 microseconds by default, and without end at 100.
fn slice_time(tenacity: u32) -> Duration {
    match tenacity {
        0..=10 => Duration::from_micros(50) * tenacity,
        11..100 => Duration::from_micros(500).mul_f64(1.15_f64.powi(tenacity as i32 - 10)),
        _ => Duration::MAX,
    }
}

fn room_under(limit: u64, used: u64) -> i64 {
    i64::try_from(limit).unwrap_or(i64::MAX) - used as i64
}

impl Core {
    /// Starts or stops enforcing `maxmemory`, and evicts down to it. It needs an exclusive unit.
    pub fn apply_memory_limit(&mut self) {
        self.change_policy(|policy| match policy.config.maxmemory {
            0 => policy.guards.clear(Rank::Memory),
            _ => policy.guards.set(Rank::Memory, guard),
        });
        // A core that only delivers messages would not notice before its next chores.
        for id in self.shared.cores().without(self.id).iter() {
            self.send_task(id, Self::refresh_policy);
        }
        memory::release_promptly(self.policy.config.maxmemory > 0);
        if self.memory.limit == 0 {
            self.note_overrun(false);
        } else if !matches!(
            self.memory.eviction,
            Eviction::Holding | Eviction::Background
        ) {
            self.start_slice(Eviction::Background);
        }
    }

    /// The largest empty buffer to keep, given what is usual for its kind.
    #[inline]
    pub(super) fn max_kept_bytes(&self, usual: usize) -> usize {
        if self.memory.is_on {
            MAX_KEPT_BYTES
        } else {
            usual
        }
    }

    /// The same for a client's output. One that gets messages keeps none under a limit, or those
    /// about evictions would leave more memory in use than they found.
    #[inline]
    pub fn max_kept_output_bytes(&self, client: Option<ClientRef>, usual: usize) -> usize {
        let listens = |which| {
            let session = self.clients.get(which).and_then(|it| it.session.as_ref());
            session.is_some_and(|it| it.card.has(ClientFlags::PUBSUB | ClientFlags::TRACKING))
        };
        match self.memory.is_on && client.is_some_and(listens) {
            true => 0,
            false => self.max_kept_bytes(usual),
        }
    }

    /// Follows a change of the policy.
    pub(super) fn follow_memory_policy(&mut self) {
        let (config, watch) = (&self.policy.config, &mut self.memory);
        let client_limit = match config.maxmemory_clients {
            ClientMemoryLimit::Bytes(bytes) => bytes,
            ClientMemoryLimit::PercentOfMaxmemory(share) => {
                (u128::from(config.maxmemory) * u128::from(share) / 100) as u64
            }
        };
        watch.client_limit = match client_limit {
            0 => 0,
            bytes => bytes.clamp(MIN_CLIENT_LIMIT_BYTES, i64::MAX as u64),
        };
        watch.limit = limit_in_force(&self.policy);
        watch.is_on = watch.limit > 0 || watch.client_limit > 0;
        watch.is_full &= watch.limit > 0;
        (watch.balance, watch.tolerated) = (memory::thread_balance_bytes(), None);
        if matches!(watch.eviction, Eviction::Ended { .. }) || watch.limit == 0 {
            watch.eviction = Eviction::Idle;
        }
        self.cancel_allowances();
    }

    /// Threads that are not cores report nothing, so the sums are also taken now and then.
    pub(super) fn cancel_allowances(&self) {
        self.shared.memory.all.cancel();
        self.shared.memory.clients.cancel();
    }

    /// Takes this thread's growth off the allowance. It comes before any reply to what caused it.
    #[inline]
    pub(super) fn report_growth(&mut self) {
        if self.memory.limit > 0 {
            let balance = memory::thread_balance_bytes();
            let growth = balance - self.memory.balance;
            let cores = self.shared.ports.len() as u64;
            if growth < 0 {
                self.memory.balance = balance;
            } else if growth as u64 * cores > self.memory.limit / UNREPORTED_DIVISOR {
                self.memory.balance = balance;
                self.shared.memory.all.take(growth);
            }
        }
    }

    /// Comes before clients are admitted, and says whether they must wait.
    #[inline(never)]
    pub(super) fn judge_memory(&mut self) -> bool {
        if self.memory.admitted > 0 {
            self.memory.slices_owed = self.memory.admitted;
        }
        self.limit_client_memory();
        self.decide_if_full();
        self.memory.holds_clients()
    }

    fn decide_if_full(&mut self) {
        let verdict = match self.memory.eviction {
            _ if self.memory.limit == 0 => return,
            Eviction::Holding | Eviction::Background => return,
            Eviction::Ended { is_full } => Some(is_full),
            Eviction::Idle => None,
        };
        self.report_growth();
        let room = self.shared.memory.all.renew(|| self.measure_room());
        let is_over = room.is_some_and(|room| room < 0);
        let evicts = self.policy.config.maxmemory_policy != MaxmemoryPolicy::NoEviction;
        if is_over && verdict.is_none() && (evicts || Reclaimer::any_has_work()) {
            return self.start_slice(Eviction::Holding);
        }
        self.memory.eviction = Eviction::Idle;
        self.memory.is_full = is_over && verdict != Some(false);
    }

    /// Memory that the limit leaves out, because evicting keys would only add to it.
    pub fn uncounted_bytes(&self) -> u64 {
        let services = self.services.iter();
        services.map(|service| service.uncounted_bytes(self)).sum()
    }

    fn measure_room(&self) -> i64 {
        let used = memory::used_bytes().saturating_sub(self.uncounted_bytes());
        let room = room_under(self.memory.limit, used);
        self.note_overrun(room < 0);
        room
    }

    fn note_overrun(&self, is_over: bool) {
        let mut overrun = self.shared.memory.overrun.lock();
        if is_over {
            overrun.since.get_or_insert(self.now);
        } else if let Some(since) = overrun.since.take() {
            overrun.earlier += self.now.saturating_duration_since(since);
        }
    }

    fn start_slice(&mut self, eviction: Eviction) {
        self.memory.eviction = eviction;
        self.submit(Needs::writing(self.shared.cores()), Self::run_slice);
    }

    fn run_slice(&mut self) {
        if self.memory.limit == 0 {
            return;
        }
        if self.shared.memory.unsettled.load(SeqCst) > 0 {
            self.memory.eviction = Eviction::Holding;
            self.timers.start(self.now + SETTLING_INTERVAL, |core| {
                if core.memory.holds_clients() {
                    core.start_slice(Eviction::Holding);
                }
            });
            return;
        }
        let began = Instant::now();
        let time = slice_time(self.policy.config.maxmemory_eviction_tenacity);
        let outcome = self.free_memory(|| began.elapsed() < time);
        self.note_latency("eviction-cycle", began.elapsed());
        if !self.workspace.effects.notices.is_empty() {
            self.await_messages();
        }
        let watch = &mut self.memory;
        watch.is_full = outcome.is_none();
        watch.slices_owed = watch.slices_owed.saturating_sub(1);
        match outcome {
            None | Some(0) => {
                let is_full = watch.is_full;
                watch.tolerated = None;
                watch.eviction = match self.ready.is_empty() {
                    true => Eviction::Idle,
                    false => Eviction::Ended { is_full },
                };
                self.note_overrun(is_full);
            }
            Some(left) if watch.slices_owed == 0 && watch.tolerated.is_none_or(|it| left < it) => {
                watch.tolerated = Some(left);
                self.start_slice(Eviction::Background);
            }
            Some(_) => self.start_slice(Eviction::Holding),
        }
    }

    /// Events and invalidations can take more memory than their keys did. If the next slice counted
    /// them before they had left, eviction would feed on itself until no key was left.
    fn await_messages(&mut self) {
        let cores = self.shared.cores();
        self.shared.memory.unsettled.fetch_add(cores.len(), SeqCst);
        for id in cores.iter() {
            self.send_task(id, |core| {
                // Not due in this tick, so the core sends first.
                core.timers
                    .start(core.now + Duration::from_nanos(1), |core| {
                        core.shared.memory.unsettled.fetch_sub(1, SeqCst);
                    });
            });
        }
    }

    /// Returns the bytes that are still over the limit, or `None` if nothing more can be freed.
    fn free_memory(&mut self, has_time: impl Fn() -> bool) -> Option<usize> {
        let leaving = self
            .workspace
            .shards()
            .map(|it| it.bytes_kept_for_snapshot());
        let room = (self.measure_room()).saturating_add(leaving.sum::<usize>() as i64);
        let (excess, balance) = (-room.min(0) as usize, memory::thread_balance_bytes());
        // What has been deleted already goes before any key does.
        let mut freed = 0;
        for id in self.shared.cores().iter() {
            let reclaimer = &mut self.workspace.shard_mut(id).reclaimer;
            while freed < excess && !reclaimer.is_idle() {
                reclaimer.free_slice();
                freed = (balance - memory::thread_balance_bytes()).max(0) as usize;
                if !has_time() {
                    return Some(excess.saturating_sub(freed));
                }
            }
        }
        if freed >= excess {
            return Some(0);
        }
        let goal = excess + (self.memory.limit / HEADROOM_DIVISOR) as usize;
        let mut db = self.workspace.db(Caller::default(), &[]);
        loop {
            match db.evict(goal - freed) {
                Some(bytes) => freed += bytes,
                None => return (freed >= excess).then_some(0),
            }
            if freed >= goal || !has_time() {
                return Some(excess.saturating_sub(freed));
            }
        }
    }
}
