//! What each step costs on this host, in nanoseconds.

use crate::affinity;
use crate::channels::{Doorbell, Links};
use crate::keyspace::{ShardId, ShardSet};
use crate::sequencer::{Ordering, Sequencer};
use crossbeam_utils::CachePadded;
use std::fmt;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

const ROUNDS: u64 = 200_000;
/// A part's own box, its steps, keys, replies and ends, and the words and bytes of its request.
const PART_CACHE_LINES: usize = 8;
/// A shard's own box, its database, and the table, bucket and entry of a key.
const LOAN_CACHE_LINES: usize = 6;

pub struct Costs {
    /// Taking one turn from a counter that is in the cache.
    pub turn: f64,
    /// Taking and releasing the sequencer's lock, when it is in the cache.
    pub lock: f64,
    /// Fetching a cache line that another core has written.
    pub transfer: f64,
    /// From one core's send of an empty message until the other has it.
    pub hop: f64,
    /// The same for a part, with the cache lines that its receiver then touches.
    pub part_hop: f64,
    /// Asking for a shard, touching it, and returning it.
    pub loan: f64,
    /// Receiving from one connection and sending to it.
    pub socket: f64,
    /// Parsing, running and answering one GET or SET.
    pub command: f64,
    /// The same for a transaction of five commands.
    pub transaction: f64,
}

impl Costs {
    pub fn measure() -> Result<Self, String> {
        let (socket, command) = socket_and_work("engine", "GET", 64)?;
        let (_, transaction) = socket_and_work("coordination", "EXEC of five commands", 16)?;
        let cpus = two_cpus().ok_or("it takes two cores to measure a hop")?;
        let turn = sequencing(64, Ordering::PerShard) / 64.0;
        let hop = ping_pong(cpus, 0) / 2.0;
        Ok(Self {
            turn,
            lock: sequencing(1, Ordering::Joint) - sequencing(1, Ordering::PerShard),
            transfer: transfer(cpus),
            hop,
            part_hop: ping_pong(cpus, PART_CACHE_LINES) / 2.0,
            loan: ping_pong(cpus, LOAN_CACHE_LINES) + hop,
            socket,
            command,
            transaction,
        })
    }
}

impl fmt::Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| measured | ns |\n| --- | --- |")?;
        let rows = [
            ("a turn from the sequencer", self.turn),
            ("the sequencer's lock", self.lock),
            ("a cache line from another core", self.transfer),
            ("a channel hop", self.hop),
            ("a channel hop with a part's cache lines", self.part_hop),
            ("a loan: ask, receive, return", self.loan),
            ("a connection's receive and send", self.socket),
            ("a GET", self.command),
            ("a transaction of five commands", self.transaction),
        ];
        rows.iter()
            .try_for_each(|(name, nanos)| writeln!(f, "| {name} | {nanos:.0} |"))
    }
}

/// Splits an operation's cost by its rows at two depths, which come from one run of one group.
fn socket_and_work(group: &str, operation: &str, depth: u32) -> Result<(f64, f64), String> {
    let at = |depth| cpu_per_operation(group, &format!("{operation}, depth {depth}"));
    let (shallow, deep, depth) = (at(1)?, at(depth)?, f64::from(depth));
    let socket = (shallow - deep) * depth / (depth - 1.0);
    Ok((socket, shallow - socket))
}

fn cpu_per_operation(group: &str, scenario: &str) -> Result<f64, String> {
    let path = format!("target/compare/{group}.tsv");
    let results = std::fs::read_to_string(&path).unwrap_or_default();
    let median = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        [name, _, "slotwise", "CPU ns/op", median, ..] if name == scenario => median.parse().ok(),
        _ => None,
    };
    let missing =
        || format!("{path} lacks \"{scenario}\"; run `cargo bench --bench compare -- {group}`");
    results.lines().find_map(median).ok_or_else(missing)
}

/// The median of five timings of `ROUNDS` rounds, for each round.
fn time(mut rounds: impl FnMut()) -> f64 {
    let mut timings = [(); 5].map(|()| {
        let start = Instant::now();
        rounds();
        start.elapsed()
    });
    timings.sort();
    timings[2].as_nanos() as f64 / ROUNDS as f64
}

fn sequencing(shards: usize, ordering: Ordering) -> f64 {
    let (sequencer, mut turns) = (Sequencer::new(64), Vec::new());
    time(|| {
        for _ in 0..ROUNDS {
            turns.clear();
            black_box(sequencer.sequence(ShardSet::first(shards), ordering, 1, &mut turns));
        }
    })
}

fn two_cpus() -> Option<[usize; 2]> {
    match affinity::allowed_cores().ok()?[..] {
        [first, .., last] => Some([first, last]),
        _ => None,
    }
}

/// Runs `work` on both CPUs at once, each with its own one of `sides`.
fn on_both<T: Send>(cpus: [usize; 2], sides: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for (cpu, side) in cpus.into_iter().zip(sides) {
            let work = &work;
            scope.spawn(move || {
                affinity::pin(&[cpu]).expect("the CPU is allowed");
                work(side);
            });
        }
    });
}

fn transfer(cpus: [usize; 2]) -> f64 {
    let round_trip = time(|| {
        let counter = CachePadded::new(AtomicU64::new(0));
        on_both(cpus, 0..2, |side| {
            for round in 0..ROUNDS {
                let mine = 2 * round + side;
                while counter
                    .compare_exchange(mine, mine + 1, SeqCst, SeqCst)
                    .is_err()
                {
                    std::hint::spin_loop();
                }
            }
        });
    });
    round_trip / 2.0
}

/// A round trip through the engine's channels, of a message whose lines each side writes to.
fn ping_pong(cpus: [usize; 2], cache_lines: usize) -> f64 {
    time(|| {
        let doorbells = [(); 2].map(|()| CachePadded::new(Doorbell::new(Box::new(|| ()))));
        on_both(
            cpus,
            Links::mesh(2).into_iter().enumerate(),
            |(side, mut links)| {
                let (me, peer) = (ShardId::new(side), ShardId::new(1 - side));
                let lines = || {
                    (0..cache_lines)
                        .map(|_| Box::new(CachePadded::new(0u64)))
                        .collect::<Vec<_>>()
                };
                let mut first = (side == 0).then(lines);
                for _ in 0..ROUNDS {
                    let mut message = loop {
                        let rung = !doorbells[side].answer().is_empty();
                        if let Some(message) =
                            first.take().or_else(|| rung.then(|| links.receive(peer))?)
                        {
                            break message;
                        }
                    };
                    message.iter_mut().for_each(|line| ***line += 1);
                    links.send(peer, message);
                    links.flush(|to| doorbells[to.index()].ring(me));
                }
            },
        );
    })
}
