//! The scenarios, by group. With the default options a group takes about a minute at most.
//!
//! A scenario is one row of its group:
//!
//! ```text
//! under_load("STRLEN", send("STRLEN key:<0>", ":32").among(0..KEYS))
//!     .on(data::keys())
//!     .target(CPU, Times(1.5)),
//! ```
//!
//! Keep rows with the same data together, and they share their servers. Such a row must leave
//! the data as its neighbours expect it. What is not a steady load is `scenario(name, probe)`.

mod coordination;
mod data;
mod engine;
mod eviction;
mod failover;
mod internals;
mod memory;
mod persistence;
mod replication;
mod tools;
mod types;

use crate::Result;
use crate::scenario::Scenario;

type Declare = fn() -> Vec<Scenario>;

const GROUPS: &[(&str, Declare)] = &[
    ("engine", engine::small_values),
    ("values", engine::large_values),
    ("overhead", engine::overhead),
    ("tools", tools::get_and_set),
    ("tools-all", tools::every_test),
    ("memory", memory::scenarios),
    ("eviction", eviction::scenarios),
    ("types", types::scenarios),
    ("coordination", coordination::scenarios),
    ("persistence", persistence::aof),
    ("snapshots", persistence::snapshots),
    ("replication", replication::scenarios),
    ("failover", failover::scenarios),
    ("allocations", internals::allocations),
    ("ticks", internals::ticks),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    GROUPS.iter().map(|&(name, _)| name)
}

/// An empty list of groups or of filters lets everything through.
pub fn select(groups: &[String], filters: &[String]) -> Result<Vec<(&'static str, Vec<Scenario>)>> {
    let mut selected = Vec::new();
    for &(name, declare) in GROUPS {
        let mut scenarios = declare();
        scenarios.retain(|scenario| {
            filters.is_empty() || filters.iter().any(|text| scenario.name.contains(text))
        });
        let wanted = groups.is_empty() || groups.iter().any(|group| group == name);
        if wanted && !scenarios.is_empty() {
            selected.push((name, scenarios));
        }
    }
    match selected.is_empty() {
        true => Err("no scenario matches: --list shows their names".into()),
        false => Ok(selected),
    }
}
