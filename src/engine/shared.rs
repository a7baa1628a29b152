//! The little that all cores share. None of it is a key or a value.

use super::berth::Berth;
use super::blocking::WideWaits;
use super::busy::SlowScripts;
use super::channels::Doorbell;
use super::guard::Guards;
use super::halt::Halt;
use super::log_feed::ByReader;
use super::memory_limit::MemoryLedger;
use super::mesh::Task;
use super::monitor::Monitor;
use super::pause::Pauses;
use super::post::PostOffice;
use super::sequencer::Sequencer;
use super::{Access, Card, CommandTable, Core};
use crate::config::Config;
use crate::keyspace::{ShardId, ShardSet, SlotMap};
use crate::stats::counters::CoreStats;
use crate::stats::latency::LatencyEvents;
use crate::stats::slowlog::SlowLog;
use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};
use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

/// What cores decide by. Each has a copy, and only an exclusive unit changes it.
#[derive(Clone)]
pub struct Policy {
    pub config: Arc<Config>,
    pub slots: Arc<SlotMap>,
    pub guards: Guards,
    pub access: Arc<Access>,
    pub pauses: Pauses,
    pub(super) monitors: Vec<Arc<Monitor>>,
    /// DEBUG can turn off active expiry, and all chores.
    pub sweeps: bool,
    pub does_chores: bool,
    /// Units that may write get log numbers, because the log has a reader.
    pub logging: bool,
    pub(super) log_readers: ByReader<bool>,
    /// Somebody else decides when keys go, so expired ones are only hidden.
    pub hides_expired: bool,
}

impl Policy {
    pub fn new(config: Config, cores: usize) -> Self {
        Self {
            config: Arc::new(config),
            slots: Arc::new(SlotMap::even(cores)),
            guards: Guards::default(),
            access: Arc::default(),
            pauses: Pauses::default(),
            monitors: Vec::new(),
            sweeps: true,
            does_chores: true,
            logging: false,
            log_readers: Default::default(),
            hides_expired: false,
        }
    }
}

/// How the others reach one core.
pub struct Port {
    pub(super) doorbell: CachePadded<Doorbell>,
    pub(super) berth: CachePadded<Berth>,
    /// Tasks from threads that are not cores.
    inbox: Mutex<Vec<Task>>,
    inbox_has_tasks: AtomicBool,
    pub stats: Arc<CoreStats>,
    pub clients: AtomicUsize,
}

impl Port {
    #[inline]
    pub(super) fn take_inbox(&self) -> Vec<Task> {
        if self.inbox_has_tasks.load(SeqCst) && self.inbox_has_tasks.swap(false, SeqCst) {
            return std::mem::take(&mut self.inbox.lock());
        }
        Vec::new()
    }
}

pub struct Shared {
    pub commands: &'static CommandTable,
    pub started: Instant,
    /// Forty random hexadecimal digits that name this run of the process.
    pub run_id: String,
    pub ports: Box<[Port]>,
    pub(super) sequencer: Sequencer,
    pub(super) halt: Halt,
    pub(super) post: PostOffice,
    pub(super) wide_waits: WideWaits,
    pub(super) slow_scripts: CachePadded<SlowScripts>,
    pub(super) policy: Mutex<Policy>,
    pub(super) policy_version: CachePadded<AtomicU64>,
    next_client_id: AtomicU64,
    /// Every client of every core, by id.
    pub directory: Mutex<BTreeMap<u64, Arc<Card>>>,
    pub memory: MemoryLedger,
    pub slowlog: SlowLog,
    pub latency_events: Mutex<LatencyEvents>,
    singletons: RwLock<Vec<&'static (dyn Any + Send + Sync)>>,
}

impl Shared {
    /// There is one waker for each core. It must end that core's sleep, from any thread.
    pub fn new(
        commands: CommandTable,
        policy: Policy,
        wakers: Vec<Box<dyn Fn() + Send + Sync>>,
    ) -> &'static Self {
        let cores = wakers.len();
        let port = |wake| Port {
            doorbell: CachePadded::new(Doorbell::new(wake)),
            berth: CachePadded::default(),
            inbox: Mutex::default(),
            inbox_has_tasks: AtomicBool::new(false),
            stats: Arc::new(CoreStats::new(commands.all().len())),
            clients: AtomicUsize::new(0),
        };
        Box::leak(Box::new(Self {
            started: Instant::now(),
            run_id: random_id(),
            ports: wakers.into_iter().map(port).collect(),
            commands: Box::leak(Box::new(commands)),
            sequencer: Sequencer::new(cores),
            halt: Halt::new(cores),
            post: PostOffice::new(cores),
            wide_waits: WideWaits::new(),
            slow_scripts: CachePadded::default(),
            policy: Mutex::new(policy),
            policy_version: CachePadded::default(),
            next_client_id: AtomicU64::new(1),
            directory: Mutex::default(),
            memory: MemoryLedger::default(),
            slowlog: SlowLog::default(),
            latency_events: Mutex::default(),
            singletons: RwLock::default(),
        }))
    }

    #[inline]
    pub fn cores(&self) -> ShardSet {
        ShardSet::first(self.ports.len())
    }

    #[inline]
    pub fn port(&self, core: ShardId) -> &Port {
        &self.ports[core.index()]
    }

    /// The current settings, for a thread that is not a core.
    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.policy.lock().config)
    }

    /// The current users, for a thread that is not a core.
    pub fn access(&self) -> Arc<Access> {
        Arc::clone(&self.policy.lock().access)
    }

    /// Whether protected mode keeps other hosts out.
    pub fn is_protected(&self) -> bool {
        let policy = self.policy.lock();
        policy.config.protected_mode && policy.access.users.default_user().takes_any_password()
    }

    pub fn new_client_id(&self) -> u64 {
        self.next_client_id.fetch_add(1, SeqCst)
    }

    pub fn is_asleep(&self, core: ShardId) -> bool {
        self.port(core).doorbell.is_asleep()
    }

    /// Makes a core tick soon.
    pub fn wake(&self, core: ShardId) {
        self.port(core).doorbell.ring(core);
    }

    /// Has a core run a task, from a thread that is not a core.
    pub fn inject(&self, core: ShardId, task: impl FnOnce(&mut Core) + Send + 'static) {
        self.port(core).inbox.lock().push(Box::new(task));
        self.port(core).inbox_has_tasks.store(true, SeqCst);
        self.wake(core);
    }

    /// The sum of one counter over all cores.
    pub fn total(&self, counter: impl Fn(&CoreStats) -> u64) -> u64 {
        self.ports
            .iter()
            .map(|port| counter(&port.stats))
            .fold(0, u64::wrapping_add)
    }

    /// The process's one value of a type, such as the script cache. It takes a lock: a hot path
    /// keeps the reference.
    pub fn singleton<T: Any + Default + Send + Sync>(&self) -> &'static T {
        let find = |all: &[&'static (dyn Any + Send + Sync)]| {
            all.iter().find_map(|one| one.downcast_ref())
        };
        if let Some(found) = find(&self.singletons.read()) {
            return found;
        }
        let mut all = self.singletons.write();
        find(&all).unwrap_or_else(|| {
            let new: &'static T = Box::leak(Box::default());
            all.push(new);
            new
        })
    }
}

/// Forty hexadecimal digits, the form of run ids, replication ids and node names.
pub fn random_id() -> String {
    // `RandomState` is keyed by the system, so two processes started at once still differ.
    let keys = std::hash::RandomState::new();
    let words = [0, 1, 2].map(|word| std::hash::BuildHasher::hash_one(&keys, word).to_le_bytes());
    hex::encode(&words.as_flattened()[..20])
}
