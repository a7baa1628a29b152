//! How long writes are refused after a master dies, under each product's sentinels.
//!
//! The data servers are always Redis 7.0, so that only the sentinels differ.

use crate::options::Options;
use crate::scenario::{LEVEL, Metric, Sample, Scenario, reading, scenario};
use crate::server::{Client, Product, Server};
use crate::{Result, host};
use std::time::{Duration, Instant};

const OUTAGE: Metric = Metric::cost("ms without writes");
const SENTINEL_SETTINGS: &str =
    "sentinel down-after-milliseconds m 1000\nsentinel failover-timeout m 3000";

pub fn scenarios() -> Vec<Scenario> {
    let probe = |server: &Server, options: &Options| fail_over(server.product, options);
    vec![scenario("kill the master", probe).target(OUTAGE, LEVEL)]
}

fn fail_over(product: Product, options: &Options) -> Result<Sample> {
    let start =
        |product, config: &str, arguments| Server::from_config(product, config, arguments, options);
    let master = start(Product::Redis70, "repl-diskless-sync-delay 0", "")?;
    let address = format!("127.0.0.1 {}", master.port.number());
    let replica = || start(Product::Redis70, &format!("replicaof {address}"), "");
    let replicas = [replica()?, replica()?];
    for replica in &replicas {
        wait_for_info(&mut replica.client()?, "master_link_status:up")?;
    }
    let config = format!("sentinel monitor m {address} 2\n{SENTINEL_SETTINGS}");
    let sentinel = || start(product, &config, "--sentinel");
    let sentinels = [sentinel()?, sentinel()?, sentinel()?];
    let mut clients = Vec::new();
    for sentinel in &sentinels {
        clients.push(sentinel.client()?);
    }
    introduce(&mut clients)?;
    // The sentinels started together, so the kill would otherwise meet their timers in one phase.
    std::thread::sleep(Duration::from_millis(fastrand::u64(200..1200)));

    let killed_at = Instant::now();
    master.process.signal(libc::SIGKILL)?;
    host::wait_until("a write to be accepted", || {
        write_through(&mut clients, &replicas)
    })?;
    Ok(vec![reading(
        OUTAGE,
        killed_at.elapsed().as_secs_f64() * 1e3,
    )])
}

/// Waits for the sentinels to find each other, with hellos made quicker just for that.
fn introduce(sentinels: &mut [Client]) -> Result<()> {
    for sentinel in &mut *sentinels {
        sentinel.call("SENTINEL DEBUG publish-period 100")?;
    }
    for sentinel in &mut *sentinels {
        wait_for_info(sentinel, "slaves=2,sentinels=3")?;
    }
    for sentinel in sentinels {
        sentinel.call("SENTINEL DEBUG publish-period 2000")?;
    }
    Ok(())
}

fn wait_for_info(client: &mut Client, text: &str) -> Result<()> {
    host::wait_until(text, || Ok(client.call("INFO")?.contains(text)))
}

/// As a client does: asks each sentinel for the master, and writes to one that is new.
fn write_through(sentinels: &mut [Client], replicas: &[Server]) -> Result<bool> {
    for sentinel in sentinels {
        let address = sentinel.call("SENTINEL GET-MASTER-ADDR-BY-NAME m")?;
        let is_named = |it: &&Server| address == format!("127.0.0.1 {}", it.port.number());
        if let Some(master) = replicas.iter().find(is_named) {
            return Ok(master.client()?.call("SET key value").is_ok());
        }
    }
    Ok(false)
}
