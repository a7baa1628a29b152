//! A core: its state, and its tick.

use super::batch::Batch;
use super::blocking::Retry;
use super::busy::Busy;
use super::chores::Chores;
use super::client::Clients;
use super::gathered::{Gathered, Job};
use super::log_feed::LogFeed;
use super::memory_limit::MemoryWatch;
use super::mesh::{Links, Message};
use super::post::Branch;
use super::scattered::{Part, Scattered};
use super::sequencer::Stamp;
use super::tasks::Tasks;
use super::timers::{TimerId, Timers};
use super::timing::Timing;
use super::turns::{Home, Turn};
use super::{ClientRef, Policy, Session, Shared};
use crate::keyspace::{LogNumber, Millis, Shard, ShardId, Workspace};
use crate::protocol::Reply;
use crate::scripting::{Catalog, Vm};
use crate::stats::counters::CoreStats;
use std::any::Any;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime};

/// How soon a core tries again to send what a peer's full ring could not take.
const OVERFLOW_RETRY: Duration = Duration::from_micros(200);

/// How long a core may wait for its sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rest {
    None,
    /// Or until its waker is called.
    Until(Instant),
}

/// Moves bytes between a core's clients and the outside.
pub trait Transport {
    /// Sends what clients have to send, waits as `rest` allows, and hands over what has arrived.
    fn exchange(&mut self, core: &mut Core, rest: Rest);
}

/// A core's share of a layer above the engine.
pub trait Service: Any {
    /// After each tick, before its replies leave.
    fn ticked(&self, _core: &mut Core) {}

    /// `hz` times a second.
    fn chores(&self, _core: &mut Core) {}

    /// `unread_log` has more for the backlog. The shard is not lent before this returns, so a unit
    /// that holds every shard knows that each earlier unit has been through here.
    fn log_grew(&self, _core: &mut Core) {}

    /// A replayer's run has ended, and no exclusive unit has run since.
    fn replayed(&self, _core: &mut Core, _client: ClientRef) {}

    fn client_gone(&self, _core: &mut Core, _session: &mut Session) {}

    /// Whether this core's share knows something of a client, which therefore cannot move.
    fn keeps_client(&self, _session: &Session) -> bool {
        false
    }

    /// The layer's buffers, in the whole process, that `maxmemory` leaves out.
    fn uncounted_bytes(&self, _core: &Core) -> u64 {
        0
    }
}

pub struct Core {
    pub id: ShardId,
    pub shared: &'static Shared,
    pub policy: Policy,
    pub stats: Arc<CoreStats>,
    pub workspace: Workspace,
    pub clients: Clients,
    pub timers: Timers,
    pub lua: Rc<Vm>,
    /// When this tick began, by the steady clock and by the wall clock.
    pub now: Instant,
    pub clock: Millis,
    /// How long the transport has waited with nothing to do.
    pub resting_nanos: u64,
    pub(super) services: Rc<[Rc<dyn Service>]>,
    transport: Option<Box<dyn Transport>>,
    pub(super) links: Links,
    pub(super) home: Home,
    pub(super) chores: Chores,
    pub(super) post: Branch,
    pub(super) busy: Busy,
    pub(super) memory: MemoryWatch,
    pub(super) policy_version: u64,

    /// Clients with input to parse, and clients that the transport should look at.
    pub(super) ready: VecDeque<ClientRef>,
    pub(super) attention: VecDeque<ClientRef>,
    /// Clients whose replies wait for the log to be safe.
    pub(super) held_back: Vec<ClientRef>,
    pub(super) safe_log_number: LogNumber,
    pub(super) log_feed: LogFeed,
    pub(super) tasks: Tasks,
    /// Clients whose next request a pause holds, and the timers of pauses started here.
    pub(super) paused: Vec<ClientRef>,
    /// Exclusive runs that a pause has overtaken.
    pub(super) paused_units: Vec<Gathered>,
    pub(super) pause_timers: [Option<TimerId>; 4],

    /// Work that has no turns yet.
    pub(super) jobs: Vec<Job>,
    pub(super) retries: Vec<Retry>,
    pub(super) exclusive: VecDeque<Gathered>,
    pub(super) narrow_units: Vec<Gathered>,
    pub(super) turned_away: bool,
    /// Units under way.
    pub(super) scattered: Vec<Scattered>,
    pub(super) gathered: Vec<Gathered>,
    last_unit_id: u64,

    /// The running unit, and the running command's place in it.
    pub stamp: Stamp,
    pub(super) is_exclusive: bool,
    pub(super) place: usize,
    pub(super) fine_clock: quanta::Clock,
    /// The raw time at which the running command began.
    pub(super) stopwatch: u64,
    pub(super) timing: Timing,

    /// Kept so that a tick allocates nothing.
    pub(super) spare_batches: Vec<Arc<Batch>>,
    pub(super) spare_scattered: Vec<Scattered>,
    pub(super) spare_gathered: Vec<Gathered>,
    pub(super) script_reply: Reply,
    pub(super) turn_numbers: Vec<(ShardId, u64)>,
    pub(super) borrowed: Vec<(Box<Shard>, Box<Part>)>,
}

impl Core {
    pub fn new(
        id: ShardId,
        shared: &'static Shared,
        links: Links,
        services: Vec<Rc<dyn Service>>,
    ) -> Self {
        // The version first: a newer policy under an older version is only read again.
        let policy_version = shared.policy_version.load(SeqCst);
        let policy = shared.policy.lock().clone();
        let stats = Arc::clone(&shared.port(id).stats);
        let mut core = Self {
            id,
            shared,
            workspace: Workspace::new(policy.slots.clone(), policy.config.clone(), stats.clone()),
            home: Home::new(Shard::new(id, &policy.slots, policy.config.databases)),
            policy,
            policy_version,
            stats,
            clients: Clients::default(),
            timers: Timers::default(),
            lua: Rc::new(Vm::new(Arc::clone(shared.singleton::<Arc<Catalog>>()))),
            now: Instant::now(),
            clock: 0,
            resting_nanos: 0,
            services: services.into(),
            transport: None,
            links,
            chores: Chores::default(),
            post: Branch::default(),
            busy: Busy::default(),
            memory: MemoryWatch::default(),
            ready: VecDeque::new(),
            attention: VecDeque::new(),
            held_back: Vec::new(),
            safe_log_number: LogNumber::MAX,
            log_feed: LogFeed::default(),
            tasks: Tasks::default(),
            paused: Vec::new(),
            paused_units: Vec::new(),
            pause_timers: [None; 4],
            jobs: Vec::new(),
            retries: Vec::new(),
            exclusive: VecDeque::new(),
            narrow_units: Vec::new(),
            turned_away: false,
            scattered: Vec::new(),
            gathered: Vec::new(),
            last_unit_id: 0,
            stamp: Stamp::default(),
            is_exclusive: false,
            place: 0,
            fine_clock: quanta::Clock::new(),
            stopwatch: 0,
            timing: Timing::default(),
            spare_batches: Vec::new(),
            spare_scattered: Vec::new(),
            spare_gathered: Vec::new(),
            script_reply: Reply::default(),
            turn_numbers: Vec::new(),
            borrowed: Vec::new(),
        };
        core.timing.follow(&core.policy);
        core.timers.start(core.now, Self::round_of_chores);
        core
    }

    pub fn attach(&mut self, transport: Box<dyn Transport>) {
        self.transport = Some(transport);
    }

    /// Lets the transport move bytes, and sleep if `rest` allows.
    #[inline]
    pub fn exchange(&mut self, rest: Rest) {
        if let Some(mut transport) = self.transport.take() {
            transport.exchange(self, rest);
            self.transport = Some(transport);
        }
    }

    /// Does all that can be done now, up to a bounded amount of new work.
    pub fn tick(&mut self) {
        self.read_clocks();
        self.stats.counters.ticks.add(1);
        let began = self.fine_clock.raw();
        self.read_mail();
        self.deliver_letters();
        while let Some(work) = self.timers.pop_due(self.now) {
            work(self);
        }
        // Other cores wait for these turns, so they come before this core's own new work.
        self.advance();
        if self.shared.slow_scripts.any() {
            self.refuse_waiting_clients();
        }
        self.admit();
        self.advance();
        if !self.has_units() && (self.shared.halt.is_asked() || !self.exclusive.is_empty()) {
            self.leave();
            self.start_exclusive();
            self.advance();
        }
        self.reclaim();
        self.collect_log();
        self.deliver_letters();
        self.each_service(|service, core| service.ticked(core));
        self.run_tasks();
        if self.memory.is_on {
            self.report_growth();
            self.limit_client_memory();
        }
        self.ring_peers();
        let nanos = self.fine_clock.delta_as_nanos(began, self.fine_clock.raw());
        self.stats.counters.tick_nanos.add(nanos);
    }

    /// Handles what other cores and threads have sent.
    #[inline]
    pub(super) fn read_mail(&mut self) {
        let port = self.shared.port(self.id);
        port.doorbell.wake_up();
        for peer in port.doorbell.answer().iter() {
            while let Some(message) = self.links.receive(peer) {
                self.handle(peer, message);
            }
        }
        port.take_inbox().into_iter().for_each(|task| task(self));
    }

    /// Says how long the core may sleep. If it may, its waker ends the sleep from now on.
    pub fn rest(&mut self) -> Rest {
        let has_clients = !self.ready.is_empty() && !self.memory.holds_clients();
        let may_admit = !self.turned_away && (has_clients || !self.jobs.is_empty());
        let must_ask = !self.exclusive.is_empty()
            && !self.has_units()
            && !self.shared.halt.is_asked_by(self.id);
        if may_admit
            || must_ask
            || self
                .home
                .shard()
                .is_some_and(|shard| !shard.reclaimer.is_idle())
        {
            return Rest::None;
        }
        if !self.has_units() {
            self.leave();
        }
        self.berth_shard();
        if !self.shared.port(self.id).doorbell.fall_asleep() {
            return Rest::None;
        }
        let retry = self.links.has_overflow().then(|| self.now + OVERFLOW_RETRY);
        retry
            .into_iter()
            .chain(self.timers.next())
            .chain(self.next_executor_turn())
            .min()
            .map_or(Rest::None, Rest::Until)
    }

    pub fn read_clocks(&mut self) {
        self.now = Instant::now();
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.clock = since_epoch.as_secs() * 1000 + u64::from(since_epoch.subsec_millis());
    }

    #[inline]
    pub(super) fn advance(&mut self) {
        while self.run_gathered().or_else(|| self.run_turn()).is_some() {}
    }

    fn leave(&mut self) {
        if let Some(asker) = self.shared.halt.leave(self.id) {
            self.shared.wake(asker);
        }
    }

    #[inline]
    pub(super) fn has_units(&self) -> bool {
        !self.scattered.is_empty() || !self.gathered.is_empty()
    }

    #[inline]
    pub(super) fn next_unit_id(&mut self) -> u64 {
        self.last_unit_id += 1;
        self.last_unit_id
    }

    /// Sends a message, which may be to this core. The peer learns of it at `ring_peers`.
    #[inline]
    pub(super) fn send(&mut self, to: ShardId, message: Message) {
        if to == self.id {
            self.handle(to, message);
        } else {
            self.links.send(to, message);
        }
    }

    /// Has a core, which may be this one, run a task between its units.
    pub fn send_task(&mut self, to: ShardId, task: impl FnOnce(&mut Self) + Send + 'static) {
        self.links.send(to, Message::Task(Box::new(task)));
    }

    #[inline]
    pub(super) fn ring_peers(&mut self) {
        self.links
            .flush(|peer| self.shared.port(peer).doorbell.ring(self.id));
    }

    #[inline]
    pub(super) fn handle(&mut self, from: ShardId, message: Message) {
        match message {
            Message::Part { turn, part } => self.home.enqueue(turn, Turn::Part(part)),
            Message::PartDone(part) => self.part_done(part),
            Message::Borrow { turn, unit } => {
                self.home.enqueue(turn, Turn::Loan { to: from, unit })
            }
            Message::Loan { unit, shard } => self.loan_arrived(unit, shard),
            Message::Return(shard) => self.home.take_back(shard),
            Message::Served {
                client,
                reply,
                horizon,
            } => self.served(client, &reply, horizon),
            Message::Task(task) => task(self),
        }
    }

    /// This core's instance of a service that it was started with.
    pub fn service<T: Service>(&self) -> Option<Rc<T>> {
        let found = self
            .services
            .iter()
            .find(|service| (&***service as &dyn Any).is::<T>())?;
        (Rc::clone(found) as Rc<dyn Any>).downcast().ok()
    }

    #[inline]
    pub(super) fn each_service(&mut self, mut visit: impl FnMut(&dyn Service, &mut Self)) {
        Rc::clone(&self.services)
            .iter()
            .for_each(|service| visit(&**service, self));
    }

    /// Whether the running unit may change the policy.
    pub fn is_exclusive(&self) -> bool {
        self.is_exclusive
    }

    /// Changes the policy on every core. Only an exclusive unit may. A change to `logging` takes
    /// effect from the next unit.
    pub fn change_policy(&mut self, change: impl FnOnce(&mut Policy)) {
        assert!(
            self.is_exclusive,
            "the policy changed outside an exclusive unit"
        );
        change(&mut self.shared.policy.lock());
        self.shared.policy_version.fetch_add(1, SeqCst);
        self.refresh_policy();
    }

    /// Takes up a change that another core has made. An idle core would do so at its next chores.
    #[inline]
    pub fn refresh_policy(&mut self) {
        let version = self.shared.policy_version.load(SeqCst);
        if version != self.policy_version {
            (self.policy, self.policy_version) = (self.shared.policy.lock().clone(), version);
            self.workspace.config = Arc::clone(&self.policy.config);
            self.workspace.slots = Arc::clone(&self.policy.slots);
            self.timing.follow(&self.policy);
            self.follow_memory_policy();
        }
    }
}
