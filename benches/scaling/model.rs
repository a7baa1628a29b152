//! A discrete-event simulation of ticks, turns and loans, with clients that answer at once and keys
//! spread evenly. It charges the whole latency of a hop as CPU time, half to each end, and assumes
//! that the kernel, the network card and memory scale perfectly.

use crate::costs::Costs;
use std::collections::{BTreeMap, VecDeque};

const SIMULATED_NANOS: f64 = 20e6;
/// How long an idle core takes to notice a message.
const IDLE_STEP_NANOS: f64 = 500.0;
/// As in the engine.
const MAX_REQUESTS_PER_TICK: usize = 256;
const PAIRS_APART_FROM: usize = 20;
const COUNTERS_PER_LINE: usize = 8;
/// The share of a command's cost that is paid on its shard. The rest is parsing and the reply.
const SHARD_SHARE: f64 = 0.6;

#[derive(Clone, Copy)]
pub enum Work {
    /// So many commands of one key each, scattered.
    Pipeline(usize),
    /// One transaction with no WATCH, scattered over two shards.
    PlainTransaction,
    /// One script or watched transaction, gathered.
    Transaction { shards: usize },
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub work: Work,
    /// Every unit takes the sequencer's lock. The cost of the disk is left out.
    pub logged: bool,
}

enum Message {
    /// A part of so many commands, or with none a request for a loan.
    Turn {
        number: u64,
        unit: usize,
        commands: usize,
    },
    Answer {
        unit: usize,
    },
    Return,
}

struct Unit {
    origin: usize,
    connections: usize,
    shards: Vec<usize>,
    unanswered: usize,
}

#[derive(Default)]
struct Core {
    clock: f64,
    phase: Phase,
    /// Each with the time at which it arrives, and what taking it in costs.
    inbox: VecDeque<(f64, f64, Message)>,
    turns: BTreeMap<u64, (usize, usize)>,
    next_turn: u64,
    turns_given: u64,
    is_lent: bool,
    /// Connections whose replies are ready. Their next requests come with the same system call.
    answered: usize,
}

struct Simulation<'a> {
    costs: &'a Costs,
    workload: Workload,
    cores: Vec<Core>,
    units: Vec<Unit>,
    /// When the lock, and each cache line of counters, is next free.
    lock_free_at: f64,
    line_free_at: Vec<f64>,
    rng: fastrand::Rng,
    finished_runs: usize,
}

/// Operations a second.
pub fn simulate(
    costs: &Costs,
    workload: Workload,
    cores: usize,
    connections_per_core: usize,
) -> f64 {
    let core = |_| Core {
        answered: connections_per_core,
        ..Core::default()
    };
    let mut simulation = Simulation {
        costs,
        workload,
        cores: (0..cores).map(core).collect(),
        units: Vec::new(),
        lock_free_at: 0.0,
        line_free_at: vec![0.0; cores.div_ceil(COUNTERS_PER_LINE)],
        rng: fastrand::Rng::with_seed(1),
        finished_runs: 0,
    };
    loop {
        let clock = |core: &usize| simulation.cores[*core].clock;
        let earliest = (0..cores)
            .min_by(|a, b| clock(a).total_cmp(&clock(b)))
            .unwrap_or(0);
        if clock(&earliest) >= SIMULATED_NANOS {
            break;
        }
        simulation.step(earliest);
    }
    (simulation.finished_runs * workload.requests()) as f64 / SIMULATED_NANOS * 1e9
}

impl Workload {
    fn steps(self) -> usize {
        match self.work {
            Work::PlainTransaction => 2,
            Work::Pipeline(_) | Work::Transaction { .. } => self.requests(),
        }
    }

    fn requests(self) -> usize {
        match self.work {
            Work::Pipeline(depth) => depth,
            Work::PlainTransaction | Work::Transaction { .. } => 1,
        }
    }
}

/// What a core does next in its tick.
#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Exchange,
    Receive {
        arrived: usize,
    },
    Admit {
        arrived: usize,
    },
}

impl Simulation<'_> {
    /// Each step starts at the earliest clock, so that cores meet at the sequencer in true order.
    fn step(&mut self, me: usize) {
        let core = &mut self.cores[me];
        match core.phase {
            Phase::Exchange => {
                let arrived = core
                    .answered
                    .min(MAX_REQUESTS_PER_TICK / self.workload.requests());
                core.answered -= arrived;
                core.clock += (arrived as f64 * self.costs.socket).max(IDLE_STEP_NANOS);
                core.phase = Phase::Receive { arrived };
            }
            Phase::Receive { arrived } => {
                self.receive(me);
                let cost = (arrived * self.workload.steps()) as f64 * self.step_cost();
                let core = &mut self.cores[me];
                core.clock += cost * (1.0 - SHARD_SHARE);
                core.phase = Phase::Admit { arrived };
            }
            Phase::Admit { arrived } => {
                core.phase = Phase::Exchange;
                self.admit(me, arrived);
                self.receive(me);
            }
        }
    }

    fn send(&mut self, from: usize, to: usize, message: Message) {
        let each_end = match self.workload.work {
            _ if from == to => 0.0,
            Work::Pipeline(_) | Work::PlainTransaction => self.costs.part_hop / 2.0,
            Work::Transaction { .. } => self.costs.loan / 6.0,
        };
        self.cores[from].clock += each_end;
        let arrival = self.cores[from].clock;
        self.cores[to].inbox.push_back((arrival, each_end, message));
    }

    /// Of a command, or of a scattered transaction's share on one shard.
    fn step_cost(&self) -> f64 {
        match self.workload.work {
            Work::PlainTransaction => self.costs.transaction / self.workload.steps() as f64,
            Work::Pipeline(_) | Work::Transaction { .. } => self.costs.command,
        }
    }

    fn receive(&mut self, me: usize) {
        let step_cost = self.step_cost();
        loop {
            let core = &mut self.cores[me];
            let arrived = core
                .inbox
                .iter()
                .position(|(arrival, ..)| *arrival <= core.clock);
            if let Some((_, cost, message)) = arrived.and_then(|at| core.inbox.remove(at)) {
                core.clock += cost;
                match message {
                    Message::Turn {
                        number,
                        unit,
                        commands,
                    } => drop(core.turns.insert(number, (unit, commands))),
                    Message::Answer { unit } => self.answer(unit),
                    Message::Return => core.is_lent = false,
                }
            } else if !core.is_lent
                && let Some((unit, commands)) = core.turns.remove(&core.next_turn)
            {
                core.next_turn += 1;
                core.is_lent = commands == 0;
                core.clock += commands as f64 * step_cost * SHARD_SHARE;
                self.send(me, self.units[unit].origin, Message::Answer { unit });
            } else {
                return;
            }
        }
    }

    fn answer(&mut self, unit: usize) {
        let unit = &mut self.units[unit];
        unit.unanswered -= 1;
        if unit.unanswered > 0 {
            return;
        }
        let (origin, connections, shards) = (
            unit.origin,
            unit.connections,
            std::mem::take(&mut unit.shards),
        );
        self.cores[origin].answered += connections;
        self.finished_runs += connections;
        if matches!(self.workload.work, Work::Transaction { .. }) {
            self.cores[origin].clock += connections as f64 * self.costs.transaction;
            shards
                .into_iter()
                .for_each(|shard| self.send(origin, shard, Message::Return));
        }
    }

    fn admit(&mut self, me: usize, connections: usize) {
        if matches!(self.workload.work, Work::Transaction { shards: 2 })
            && self.cores.len() >= PAIRS_APART_FROM
        {
            return self.admit_pairs(me, connections);
        }

        let keys = match self.workload.work {
            Work::Pipeline(each) | Work::Transaction { shards: each } => each * connections,
            Work::PlainTransaction => self.workload.steps() * connections,
        };
        let mut keys_by_shard = BTreeMap::new();
        for _ in 0..keys {
            *keys_by_shard
                .entry(self.rng.usize(..self.cores.len()))
                .or_default() += 1;
        }
        match self.workload.work {
            _ if connections == 0 => {}
            Work::Pipeline(depth) => self.start(me, connections, keys_by_shard, depth > 1),
            Work::PlainTransaction => self.start(me, connections, keys_by_shard, true),
            Work::Transaction { shards: 1 } => {
                for (shard, connections) in keys_by_shard {
                    self.start(me, connections, [(shard, 0)].into(), false);
                }
            }
            Work::Transaction { .. } => {
                self.start(
                    me,
                    connections,
                    keys_by_shard.into_keys().map(|shard| (shard, 0)).collect(),
                    true,
                );
            }
        }
    }

    fn admit_pairs(&mut self, me: usize, connections: usize) {
        let mut runs_by_pair = BTreeMap::<BTreeMap<_, _>, usize>::new();
        for _ in 0..connections {
            let pair = [(); 2].map(|()| (self.rng.usize(..self.cores.len()), 0));
            *runs_by_pair.entry(pair.into()).or_default() += 1;
        }
        for (pair, runs) in runs_by_pair {
            let joint = pair.len() > 1;
            self.start(me, runs, pair, joint);
        }
    }

    fn start(
        &mut self,
        me: usize,
        connections: usize,
        commands_by_shard: BTreeMap<usize, usize>,
        joint: bool,
    ) {
        let shards: Vec<_> = commands_by_shard.keys().copied().collect();
        self.sequence(me, &shards, joint || self.workload.logged);
        let (unit, unanswered) = (self.units.len(), shards.len());
        self.units.push(Unit {
            origin: me,
            connections,
            shards,
            unanswered,
        });
        for (shard, commands) in commands_by_shard {
            let number = self.cores[shard].turns_given;
            self.cores[shard].turns_given += 1;
            self.send(
                me,
                shard,
                Message::Turn {
                    number,
                    unit,
                    commands,
                },
            );
        }
    }

    /// The lock and each line of counters serve one core at a time, and are never in its cache.
    fn sequence(&mut self, me: usize, shards: &[usize], locked: bool) {
        let transfer = if self.cores.len() > 1 {
            self.costs.transfer
        } else {
            0.0
        };
        let mut clock = self.cores[me].clock;
        if locked {
            clock = clock.max(self.lock_free_at) + transfer + self.costs.lock;
        }
        for line in shards.chunk_by(|a, b| a / COUNTERS_PER_LINE == b / COUNTERS_PER_LINE) {
            let free_at = &mut self.line_free_at[line[0] / COUNTERS_PER_LINE];
            clock = clock.max(*free_at) + transfer + line.len() as f64 * self.costs.turn;
            *free_at = clock;
        }
        if locked {
            self.lock_free_at = clock;
        }
        self.cores[me].clock = clock;
    }
}
