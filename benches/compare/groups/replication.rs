//! What a replica costs its master and itself for each write, and how fast it gets a first copy.
//!
//! Each product replicates to its own kind, over loopback.

use super::data::{self, KEYS};
use super::persistence::{GROWTH, MANY_KEYS, SECONDS, many_keys};
use crate::options::Options;
use crate::scenario::Target::{Times, Under};
use crate::scenario::{CPU, LEVEL, Metric, Sample, Scenario, THROUGHPUT};
use crate::scenario::{reading, scenario, warmed_up};
use crate::server::{Client, Server, Setup};
use crate::{Result, host};
use std::time::{Duration, Instant};

const REPLICA_CPU: Metric = Metric::cost("replica's CPU ns/op");
const REPLICA_SHARE: Metric = Metric::cost("replica's CPU / master's");

/// The fastest way for every product. With no limit, a stock replica that lags is not dropped.
const SETTINGS: &str = "--repl-diskless-sync-delay 0 --repl-diskless-load swapdb \
                        --client-output-buffer-limit replica 0 0 0";
const SAMPLING_PERIOD: Duration = Duration::from_millis(20);

pub fn scenarios() -> Vec<Scenario> {
    let writes = |depth| {
        let probe = move |master: &Server, options: &Options| stream(master, depth, options);
        let row = scenario(format!("SET with a replica, depth {depth}"), probe);
        row.settings(SETTINGS).target(REPLICA_SHARE, Under(1.0))
    };
    let sync = scenario("full sync of 10 million keys", full_sync);
    vec![
        writes(16).target(CPU, Times(1.5)),
        writes(1),
        (sync.settings(SETTINGS).on(many_keys()).single_use())
            .target(SECONDS, LEVEL)
            .target(GROWTH, Under(10.0)),
    ]
}

/// An empty server of the master's kind, on the cores after the master's.
fn start_beside(master: &Server, options: &Options) -> Result<Server> {
    let mut options = options.clone();
    let taken = options.threads % options.cores.len();
    options.cores.rotate_left(taken);
    let setup = Setup {
        settings: SETTINGS,
        ..Setup::default()
    };
    Server::start(master.product, &setup, &options)
}

fn follow(replica: &mut Client, master: &Server) -> Result<()> {
    replica
        .call(&format!("REPLICAOF 127.0.0.1 {}", master.port.number()))
        .map(drop)
}

fn is_in_step(replica: &mut Client) -> Result<bool> {
    Ok(replica
        .call("INFO replication")?
        .contains("master_link_status:up"))
}

fn stream(master: &Server, depth: usize, options: &Options) -> Result<Sample> {
    let (replica, mut client) = (start_beside(master, options)?, master.client()?);
    let (workload, mut replica_client) = (data::set(depth).among(0..KEYS / 10), replica.client()?);
    master.load(&workload.clone().depth(16).below(KEYS / 10))?;
    follow(&mut replica_client, master)?;
    let mut cpu_once_caught_up = || -> Result<[Duration; 2]> {
        client.call("SET marker 1")?;
        let offset = client.info("replication", "master_repl_offset")?;
        host::wait_until("the replica to catch up", || {
            Ok(is_in_step(&mut replica_client)?
                && replica_client.info("replication", "slave_repl_offset")? >= offset
                && client.call("WAIT 1 1000")? == "1")
        })?;
        Ok([master.settled_cpu_time()?, replica.settled_cpu_time()?])
    };
    cpu_once_caught_up()?;
    let mut generator = warmed_up(master, &workload, options)?;
    let before = cpu_once_caught_up()?;
    let tally = generator.run(options.duration)?;
    let after = cpu_once_caught_up()?;
    let operations = tally.operations as f64;
    let [of_master, of_replica] = [0, 1].map(|it| (after[it] - before[it]).as_nanos() as f64);
    Ok(vec![
        reading(CPU, of_master / operations),
        reading(REPLICA_CPU, of_replica / operations),
        reading(REPLICA_SHARE, of_replica / of_master),
        reading(THROUGHPUT, operations / tally.elapsed.as_secs_f64()),
    ])
}

fn full_sync(master: &Server, options: &Options) -> Result<Sample> {
    let replica = start_beside(master, options)?;
    let (mut client, before) = (replica.client()?, master.process.resident_bytes()?);
    let (start, mut peak) = (Instant::now(), before);
    follow(&mut client, master)?;
    while !is_in_step(&mut client)? {
        peak = peak.max(master.process.resident_bytes()?);
        std::thread::sleep(SAMPLING_PERIOD);
    }
    let seconds = start.elapsed().as_secs_f64();
    if client.call("DBSIZE")? != MANY_KEYS.to_string() {
        return Err("keys are missing after the sync".into());
    }
    // The pages that a stock server's child had to copy are not in its parent's figure.
    let added = peak - before + master.client()?.info("persistence", "rdb_last_cow_size")?;
    Ok(vec![
        reading(SECONDS, seconds),
        reading(GROWTH, 100.0 * added / before),
    ])
}
