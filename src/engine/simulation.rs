//! Real cores on one thread, stepped in a seeded random order, with each channel delivering at its
//! own pace. A core that has gone to sleep moves only when its waker is called, so a lost wake-up
//! or a deadlock shows as a run that cannot finish.

use super::gathered::PAIRS_APART_FROM;
use super::prelude::*;
use super::{ClientRef, CommandTable, Core, Links, Peer, Policy, Rest, Shared};
use crate::config::Config;
use crate::keyspace::{ShardId, Slot};
use crate::protocol::Frame;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const KEYS: usize = 6;
const PIPELINES_PER_CLIENT: usize = 12;

/// What a reply must look like, or what to learn from it.
enum Expect {
    Anything,
    /// The reply to the APPEND of this mark.
    Appended(usize),
    AllEqual,
    One,
    Popped,
}

struct SimulatedClient {
    core: usize,
    client: ClientRef,
    pipelines_left: usize,
    expected: VecDeque<Expect>,
    /// A worker only pops, and may be left blocked at the end.
    is_worker: bool,
}

struct Simulation {
    rng: Rng,
    cores: Vec<Core>,
    awake: Vec<Arc<AtomicBool>>,
    clients: Vec<SimulatedClient>,
    /// Pairs of marks of which the first must take effect before the second.
    before: BTreeSet<(usize, usize)>,
    marks: usize,
    last_acknowledged: Option<usize>,
    popped: Vec<usize>,
    pushed: Vec<usize>,
}

fn table() -> CommandTable {
    let nothing = |_: &mut Call, _: &mut Args, out: &mut Reply| {
        out.ok();
        Ok(())
    };
    let halt = |call: &mut Call, _: &mut Args, out: &mut Reply| {
        let others_are_still = call.core.workspace.held() == call.core.shared.cores();
        assert!(others_are_still && !call.core.has_units());
        call.core
            .change_policy(|policy| policy.logging = !policy.logging);
        out.ok();
        Ok(())
    };
    let rows = vec![
        row("gather", 1, nothing),
        row("halt", 1, halt).reach(Reach::Exclusive),
    ];
    CommandTable::new(crate::commands::rows(), rows)
}

impl Simulation {
    fn new(seed: u64, cores: RangeInclusive<usize>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let count = rng.usize(cores);
        let awake: Vec<_> = (0..count)
            .map(|_| Arc::new(AtomicBool::new(true)))
            .collect();
        let waker = |flag: &Arc<AtomicBool>| -> Box<dyn Fn() + Send + Sync> {
            let flag = Arc::clone(flag);
            Box::new(move || flag.store(true, SeqCst))
        };
        let config = Config {
            databases: 1,
            ..Config::default()
        };
        let shared = Shared::new(
            table(),
            Policy::new(config, count),
            awake.iter().map(waker).collect(),
        );
        let cores = shared.cores().iter().zip(Links::mesh(count));
        let mut cores: Vec<_> = cores
            .map(|(id, links)| Core::new(id, shared, links, Vec::new()))
            .collect();
        let clients = (0..8).map(|index| {
            let core = rng.usize(..count);
            SimulatedClient {
                core,
                client: cores[core].connect(Peer::default(), None),
                pipelines_left: PIPELINES_PER_CLIENT,
                expected: VecDeque::new(),
                is_worker: index >= 6,
            }
        });
        Self {
            clients: clients.collect(),
            rng,
            cores,
            awake,
            before: BTreeSet::new(),
            marks: 0,
            last_acknowledged: None,
            popped: Vec::new(),
            pushed: Vec::new(),
        }
    }

    fn send(&mut self, client: usize, line: &str, expect: Expect) {
        let SimulatedClient {
            core,
            client,
            expected,
            ..
        } = &mut self.clients[client];
        self.cores[*core].receive(*client, format!("{line}\r\n").as_bytes());
        self.awake[*core].store(true, SeqCst);
        expected.push_back(expect);
    }

    fn send_pipeline(&mut self, client: usize) {
        self.clients[client].pipelines_left -= 1;
        if self.clients[client].is_worker {
            return self.send(client, "BLPOP queue-a queue-b queue-c 0", Expect::Popped);
        }
        let mut previous = self.last_acknowledged;
        for _ in 0..self.rng.usize(1..=5) {
            self.marks += 1;
            let (mark, key, other) = (self.marks, self.rng.usize(..KEYS), self.rng.usize(..3));
            let (line, expect) = match self.rng.usize(..40) {
                0..3 => (format!("MSET a {mark} b {mark} c {mark}"), Expect::Anything),
                3..6 => ("MGET c a b".to_owned(), Expect::AllEqual),
                6..8 => (
                    format!("RENAME ball-{} ball-{other}", key % 3),
                    Expect::Anything,
                ),
                8..11 => ("EXISTS ball-0 ball-1 ball-2".to_owned(), Expect::One),
                11 => ("GATHER".to_owned(), Expect::Anything),
                12 => ("HALT".to_owned(), Expect::Anything),
                13..16 => {
                    self.pushed.push(mark);
                    (
                        format!("RPUSH queue-{} {mark}", ["a", "b", "c"][other]),
                        Expect::Anything,
                    )
                }
                _ => {
                    self.before
                        .extend(previous.replace(mark).map(|earlier| (earlier, mark)));
                    (
                        format!("APPEND order-{key} {mark},"),
                        Expect::Appended(mark),
                    )
                }
            };
            self.send(client, &line, expect);
        }
    }

    fn take_output(&mut self, client: usize) -> Vec<u8> {
        let SimulatedClient { core, client, .. } = self.clients[client];
        std::mem::take(self.cores[core].clients.running(client).output.buffer())
    }

    fn check_replies(&mut self, client: usize) {
        let output = self.take_output(client);
        let mut rest = &output[..];
        while let Some((reply, len)) = Frame::parse(rest).unwrap() {
            rest = &rest[len..];
            match (self.clients[client].expected.pop_front().unwrap(), &reply) {
                (Expect::Anything, _) | (Expect::One, Frame::Integer(1)) => {}
                (Expect::Appended(mark), Frame::Integer(_)) => self.last_acknowledged = Some(mark),
                (Expect::AllEqual, Frame::Array(all)) if all.iter().all(|one| *one == all[0]) => {}
                (Expect::Popped, Frame::Array(pair)) => self.popped.extend(numbers(&pair[1])),
                _ => panic!("wrong reply {reply:?}"),
            }
        }
    }

    /// Moves one core that is awake a little. False if all are asleep.
    fn step(&mut self) -> bool {
        let awake: Vec<_> = (0..self.cores.len())
            .filter(|&core| self.awake[core].load(SeqCst))
            .collect();
        let Some(index) = self.rng.choice(awake) else {
            return false;
        };
        let peer = ShardId::new(self.rng.usize(..self.cores.len()));
        let core = &mut self.cores[index];
        match self.rng.usize(..12) {
            0..6 => drop(
                core.links
                    .receive(peer)
                    .map(|message| core.handle(peer, message)),
            ),
            6..8 => core.admit(),
            8 => drop(core.run_turn()),
            9..11 => drop(core.run_gathered()),
            _ => {
                core.tick();
                let sleeps = core.rest() != Rest::None && !core.links.has_overflow();
                self.awake[index].store(!sleeps, SeqCst);
            }
        }
        true
    }

    fn call(&mut self, line: &str) -> Vec<usize> {
        self.send(0, line, Expect::Anything);
        while self.step() {}
        self.clients[0].expected.clear();
        let output = self.take_output(0);
        numbers(&Frame::parse(&output).unwrap().expect("no reply").0)
    }

    fn run(mut self) {
        self.call("SET ball-0 0");
        loop {
            let moved = self.step();
            (0..self.clients.len()).for_each(|client| self.check_replies(client));
            let may_send =
                |client: &SimulatedClient| client.expected.is_empty() && client.pipelines_left > 0;
            let senders: Vec<_> = (0..self.clients.len())
                .filter(|&at| may_send(&self.clients[at]))
                .collect();
            match self.rng.choice(senders) {
                Some(client) if !moved || self.rng.usize(..6) == 0 => self.send_pipeline(client),
                None if !moved => break,
                _ => {}
            }
        }
        let is_stuck = |client: &SimulatedClient| !client.is_worker && !client.expected.is_empty();
        assert!(
            !self.clients.iter().any(is_stuck),
            "all cores sleep, and a reply is missing"
        );
        self.check_queues();
        self.check_order();
    }

    fn check_queues(&mut self) {
        let left = ["a", "b", "c"]
            .map(|name| self.call(&format!("LRANGE queue-{name} 0 -1")))
            .concat();
        let a_worker_waits = self
            .clients
            .iter()
            .any(|client| !client.expected.is_empty());
        assert!(
            left.is_empty() || !a_worker_waits,
            "a worker waits beside {left:?}"
        );
        self.popped.extend(left);
        self.popped.sort_unstable();
        assert_eq!(self.popped, self.pushed);
    }

    /// One order must fit each key's order, each pipeline's, and that of replies and later requests.
    fn check_order(&mut self) {
        for key in 0..KEYS {
            let marks = self.call(&format!("GET order-{key}"));
            self.before
                .extend(marks.windows(2).map(|pair| (pair[0], pair[1])));
        }
        let mut waits_for = BTreeMap::<usize, usize>::new();
        self.before
            .iter()
            .for_each(|(_, later)| *waits_for.entry(*later).or_default() += 1);
        let mut free: Vec<_> = (0..=self.marks)
            .filter(|mark| !waits_for.contains_key(mark))
            .collect();
        while let Some(mark) = free.pop() {
            for (_, later) in self.before.range((mark, 0)..(mark + 1, 0)) {
                let count = waits_for.entry(*later).or_default();
                *count -= 1;
                free.extend((*count == 0).then_some(*later));
            }
        }
        waits_for.retain(|_, count| *count > 0);
        assert!(
            waits_for.is_empty(),
            "no one order fits {:?}",
            waits_for.keys()
        );
    }
}

fn numbers(reply: &Frame) -> Vec<usize> {
    match reply {
        Frame::Bulk(text) => String::from_utf8_lossy(text)
            .split_terminator(',')
            .map(|n| n.parse().unwrap())
            .collect(),
        Frame::Array(items) => items.iter().flat_map(numbers).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn turns_and_loans_keep_one_order_under_shuffled_delivery() {
    let seeds = std::env::var("SLOTWISE_SEEDS").map_or(150, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let cores = match seed % 10 {
            0 => PAIRS_APART_FROM..=32,
            _ => 2..=5,
        };
        let outcome = std::panic::catch_unwind(|| Simulation::new(seed, cores).run());
        assert!(outcome.is_ok(), "failed with seed {seed}");
    }
}

#[test]
fn with_many_shards_a_move_does_not_wait_for_the_shards_of_another() {
    let mut simulation = Simulation::new(0, PAIRS_APART_FROM..=PAIRS_APART_FROM);
    let slots = Arc::clone(&simulation.cores[0].policy.slots);
    let key_on = |shard| {
        let is_on_shard = |key: &String| slots.owner(Slot::of(key.as_bytes())).index() == shard;
        (0..).map(|n| format!("key-{n}")).find(is_on_shard).unwrap()
    };
    for (client, from, to) in [(0, 1, 2), (1, 3, 4)] {
        simulation.clients[client].core = 0;
        simulation.clients[client].client = simulation.cores[0].connect(Peer::default(), None);
        let line = format!("COPY {} {}", key_on(from), key_on(to));
        simulation.send(client, &line, Expect::Anything);
    }
    // Core 4 is stalled.
    for _ in 0..3 {
        simulation.cores[..4].iter_mut().for_each(Core::tick);
    }
    assert_eq!(simulation.take_output(0), b":0\r\n");
    assert_eq!(simulation.take_output(1), b"");
}
