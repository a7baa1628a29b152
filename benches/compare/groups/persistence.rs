//! What the AOF costs a write, what a snapshot costs a busy server, and how fast one loads.

use super::data::{self, KEYS};
use crate::Result;
use crate::options::Options;
use crate::scenario::Target::{Times, Under};
use crate::scenario::{LEVEL, Metric, Sample, Scenario, THROUGHPUT};
use crate::scenario::{reading, scenario, under_load, warmed_up};
use crate::server::{Product, Server, Setup, Threads};
use crate::workload::{Workload, fill, send};
use std::fs::{self, File};
use std::time::{Duration, Instant};

pub const GROWTH: Metric = Metric::cost("memory added, %");
const LONGEST_TICK: Metric = Metric::cost("longest tick, CPU ms");
pub const SECONDS: Metric = Metric::cost("seconds");

pub const MANY_KEYS: u64 = 10 * KEYS;
const HUGE_HASH_FIELDS: u64 = 5 * KEYS;
/// How often memory is read while a snapshot runs.
const SAMPLING_PERIOD: Duration = Duration::from_millis(50);

const EVERYSEC: &str = "--appendonly yes --auto-aof-rewrite-percentage 0 --appendfsync everysec";
const ALWAYS: &str = "--appendonly yes --auto-aof-rewrite-percentage 0 --appendfsync always";

pub fn aof() -> Vec<Scenario> {
    let mut rows = Vec::new();
    for (policy, settings, target) in [
        ("everysec", EVERYSEC, LEVEL),
        ("always", ALWAYS, Times(1.5)),
    ] {
        let row = |name: &str, workload| {
            under_load(format!("{policy}: {name}"), workload).settings(settings)
        };
        let buffered = |name, workload| {
            let row = row(name, workload).against_baseline(|_| ());
            row.settings(format!("{settings} --direct-io no").leak())
        };
        let set = |depth| data::set(depth).among(0..KEYS / 100);
        rows.extend([
            row("SET, depth 1", set(1)).target(THROUGHPUT, target),
            row("SET, depth 16", set(16)).target(THROUGHPUT, target),
            row("SET, one connection", set(1).connections(1)),
            buffered("buffered against direct, depth 1", set(1)),
            buffered(
                "buffered against direct, one connection",
                set(1).connections(1),
            ),
        ]);
    }
    rows
}

pub fn many_keys() -> Workload {
    fill(MANY_KEYS, "SET key:<0> <0><x20>", "+OK")
}

pub fn snapshots() -> Vec<Scenario> {
    let with_hash = |name, to_hash| {
        let row = scenario(name, move |server, options| {
            save_under_load(server, options, to_hash)
        });
        let row = row.on(many_keys()).on(data::hash(HUGE_HASH_FIELDS));
        row.settings("--measure-ticks yes")
            .ours_alone()
            .single_use()
    };
    let saving = scenario("saving 10 million keys under SET", |server, options| {
        save_under_load(server, options, false)
    });
    let loading =
        scenario("loading 10 million keys on 2 threads", load).threads(Threads::Exactly(2));
    vec![
        saving
            .on(many_keys())
            .single_use()
            .target(GROWTH, Under(5.0)),
        with_hash("saving them and an idle hash of 5 million", false)
            .target(GROWTH, Under(5.0))
            .target(LONGEST_TICK, Under(5.0)),
        with_hash("saving them and writing to that hash", true),
        loading
            .on(many_keys())
            .single_use()
            .target(SECONDS, Times(2.0)),
    ]
}

fn save_under_load(server: &Server, options: &Options, writes_to_hash: bool) -> Result<Sample> {
    let writes = send("SET key:<0> <0><x20>", "+OK").among(0..MANY_KEYS);
    let (mut client, mut generator) = (server.client()?, warmed_up(server, &writes, options)?);
    let before = server.process.resident_bytes()?;
    let (start, mut peak, mut operations) = (Instant::now(), before, 0);
    client.call("CONFIG RESETSTAT")?;
    client.call("BGSAVE")?;
    if writes_to_hash {
        client.call("HSET hash field value")?;
    }
    while client.info("persistence", "rdb_bgsave_in_progress")? == 1.0 {
        peak = peak.max(server.process.resident_bytes()?);
        operations += generator.run(SAMPLING_PERIOD)?.operations;
    }
    let seconds = start.elapsed().as_secs_f64();
    if client.info("persistence", "rdb_changes_since_last_save")?
        >= MANY_KEYS as f64 + operations as f64
    {
        return Err("the snapshot failed".into());
    }
    // The pages that a stock server's child had to copy are not in its parent's figure.
    let added = peak - before + client.info("persistence", "rdb_last_cow_size")?;
    let mut sample = vec![
        reading(GROWTH, 100.0 * added / before),
        reading(SECONDS, seconds),
        reading(THROUGHPUT, operations as f64 / seconds),
    ];
    if server.product == Product::Slotwise
        && client.call("CONFIG GET measure-ticks")?.ends_with("yes")
    {
        sample.push(reading(
            LONGEST_TICK,
            client.info("stats", "longest_tick_cpu_usec")? / 1e3,
        ));
    }
    Ok(sample)
}

/// Times an empty server of the same product on the snapshot, which is in the page cache.
fn load(server: &Server, options: &Options) -> Result<Sample> {
    server.client()?.call("SAVE")?;
    let setup = Setup {
        threads: Threads::Exactly(2),
        settings: "--enable-debug-command yes",
        data: Vec::new(),
    };
    let empty = Server::start(server.product, &setup, options)?;
    for file in fs::read_dir(server.folder.path())? {
        let file = file?;
        if file.file_name() != "log" {
            std::io::copy(&mut File::open(file.path())?, &mut std::io::sink())?;
            fs::hard_link(file.path(), empty.folder.path().join(file.file_name()))?;
        }
    }
    let (mut client, start) = (empty.client()?, Instant::now());
    client.call("DEBUG RELOAD NOSAVE")?;
    let seconds = start.elapsed().as_secs_f64();
    match client.call("DBSIZE")? == MANY_KEYS.to_string() {
        true => Ok(vec![reading(SECONDS, seconds)]),
        false => Err("keys are missing after the load".into()),
    }
}
