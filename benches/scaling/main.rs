//! A model of the server on more cores than this host has: `cargo bench --bench scaling`.
//!
//! It measures the engine's own sequencer and channels between two cores, and then simulates 4 to
//! 64 cores with those costs. The costs of sockets and commands come from the results of
//! `cargo bench --bench compare -- engine coordination`, which must have run first.

#[path = "../compare/affinity.rs"]
mod affinity;
mod costs;
mod model;

// The engine's own source, since the crate does not export it. Not all of it is used here.
#[allow(dead_code)]
#[path = "../../src/engine/channels.rs"]
mod channels;
#[allow(dead_code)]
#[path = "../../src/engine/sequencer.rs"]
mod sequencer;
#[allow(dead_code)]
#[path = "../../src/keyspace/shard_set.rs"]
mod shard_set;
mod keyspace {
    pub use crate::shard_set::{ShardId, ShardSet};
    pub type LogNumber = u64;
    pub type Millis = u64;
}

use costs::Costs;
use model::{Work, Workload};
use std::process::ExitCode;

const CORES: [usize; 6] = [1, 4, 8, 16, 32, 64];
const CONNECTIONS_PER_CORE: usize = 32;

#[rustfmt::skip]
const WORKLOADS: [(&str, Workload); 6] = [
    ("GET, depth 1", Workload { work: Work::Pipeline(1), logged: false }),
    ("GET, depth 16", Workload { work: Work::Pipeline(16), logged: false }),
    ("SET, depth 1, logged", Workload { work: Work::Pipeline(1), logged: true }),
    ("EXEC across two shards", Workload { work: Work::PlainTransaction, logged: false }),
    ("script or watched EXEC, one shard", Workload { work: Work::Transaction { shards: 1 }, logged: false }),
    ("script or watched EXEC, two shards", Workload { work: Work::Transaction { shards: 2 }, logged: false }),
];

fn main() -> ExitCode {
    let costs = match Costs::measure() {
        Ok(costs) => costs,
        Err(why) => {
            eprintln!("scaling: {why}");
            return ExitCode::FAILURE;
        }
    };
    println!("{costs}");
    println!(
        "Simulated, with {CONNECTIONS_PER_CORE} connections a core: millions of operations a second.\n"
    );
    println!(
        "| workload | {} |",
        CORES.map(|cores| cores.to_string()).join(" | ")
    );
    println!("| --- |{}", " --- |".repeat(CORES.len()));
    for (name, workload) in WORKLOADS {
        let rate = |cores| model::simulate(&costs, workload, cores, CONNECTIONS_PER_CORE) / 1e6;
        println!(
            "| {name} | {} |",
            CORES.map(|cores| format!("{:.2}", rate(cores))).join(" | ")
        );
    }
    ExitCode::SUCCESS
}
