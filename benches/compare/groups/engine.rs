//! GET, SET and MGET: the cost of the engine itself.

use super::data::{self, KEYS, get, set};
use crate::scenario::Target::{Share, Times};
use crate::scenario::{CPU, LEVEL, P50, Scenario, under_load};
use crate::server::Threads::Exactly;
use crate::workload::{Workload, fill, once, repeat, send};

fn on_keys(name: &str, workload: Workload) -> Scenario {
    under_load(name, workload).on(data::keys())
}

fn one_connection(name: &str) -> Scenario {
    on_keys(name, get(1).connections(1)).target(P50, Share(1.3))
}

pub fn small_values() -> Vec<Scenario> {
    let row = |name, workload, times| on_keys(name, workload).target(CPU, Times(times)).headline();
    let keys = format!("MGET {}", repeat("key:<#>", 10));
    let mget = send(keys, format!("*10 {}", repeat("$<#><x20>", 10))).among(0..KEYS);
    vec![
        row("GET, depth 1", get(1), 1.15),
        row("SET, depth 1", set(1), 1.15),
        row("GET, depth 16", get(16), 2.0),
        row("SET, depth 16", set(16), 2.0),
        row("GET, depth 64", get(64), 2.75),
        row("SET, depth 64", set(64), 2.75),
        row("MGET of 10, depth 1", mget.clone().depth(1), 1.5),
        row("MGET of 10, depth 16", mget, 1.5),
        one_connection("GET, one connection"),
    ]
}

pub fn large_values() -> Vec<Scenario> {
    let sizes = [
        ("1 KB", 1 << 10, 100_000),
        ("16 KB", 16 << 10, 10_000),
        ("1 MB", 1 << 20, 100),
    ];
    let rows = |(size, bytes, keys): (&str, usize, u64)| {
        // The key's number is at both ends, in 12 digits each.
        let value = format!("<0><x{}><0>", bytes - 24);
        let store = format!("SET key:<0> {value}");
        let get = send("GET key:<0>", format!("${value}"));
        [("GET", get), ("SET", send(&store, "+OK"))].map(|(command, workload)| {
            let name = format!("{command} of {size}, depth 1");
            under_load(name, workload.among(0..keys).depth(1))
                .on(fill(keys, &store, "+OK").depth(16))
                .target(CPU, LEVEL)
        })
    };
    sizes.into_iter().flat_map(rows).collect()
}

/// What cluster mode, a second thread and measuring latency each cost.
pub fn overhead() -> Vec<Scenario> {
    let on_two_threads = |name, workload| {
        on_keys(name, workload)
            .threads(Exactly(2))
            .against_baseline(|setup| setup.threads = Exactly(1))
            .target(CPU, Share(1.35))
    };
    let in_a_cluster = |name, workload| {
        under_load(name, workload)
            .settings("--cluster-enabled yes")
            .on(once("CLUSTER ADDSLOTSRANGE 0 16383", "+OK"))
            .on(data::keys())
            .against_baseline(|setup| (setup.settings, setup.data) = ("", vec![data::keys()]))
            .target(CPU, Share(1.05))
    };
    vec![
        in_a_cluster("GET, depth 1, cluster mode against none", get(1)),
        in_a_cluster("GET, depth 16, cluster mode against none", get(16)),
        on_two_threads("GET, depth 16, 2 threads against 1", get(16)),
        on_two_threads("SET, depth 16, 2 threads against 1", set(16)),
        one_connection("GET, one connection, 2 threads").threads(Exactly(2)),
        on_keys("GET, depth 16, latency tracking against none", get(16))
            .against_baseline(|setup| setup.settings = "--latency-tracking no")
            .target(CPU, Share(1.05)),
    ]
}
