//! What only our server can report: its allocations, and its longest tick.

use super::data::{self, KEYS};
use crate::Result;
use crate::host::wait_until;
use crate::scenario::Target::{Under, Zero};
use crate::scenario::{Metric, Scenario, reading, scenario, warmed_up};
use crate::server::{Client, Server};
use crate::workload::{Workload, fill, once};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

const ALLOCATIONS: Metric = Metric::cost("allocations/op");
const LONGEST_TICK: Metric = Metric::cost("longest tick, CPU ms");

pub fn allocations() -> Vec<Scenario> {
    vec![
        allocations_of("allocations of GET, depth 1", data::get(1)),
        allocations_of("allocations of GET, depth 16", data::get(16)),
        allocations_of("allocations of SET, depth 1", data::set(1)),
        allocations_of("allocations of SET, depth 16", data::set(16)),
    ]
}

fn allocations_of(name: &str, workload: Workload) -> Scenario {
    let row = scenario(name, move |server, options| {
        let mut client = server.client()?;
        let mut count = || client.info("memory", "allocations");
        let mut generator = warmed_up(server, &workload, options)?;
        // The first INFO also sizes this connection's buffers.
        count()?;
        let (earlier, before) = (count()?, count()?);
        let operations = generator.run(options.duration)?.operations;
        let allocations = count()? - before - (before - earlier);
        Ok(vec![reading(ALLOCATIONS, allocations / operations as f64)])
    });
    row.on(data::keys()).ours_alone().target(ALLOCATIONS, Zero)
}

pub fn ticks() -> Vec<Scenario> {
    let grow = |request| {
        let keys = fill(10 * KEYS, request, "+OK").connections(50).depth(16);
        move |server: &Server, _: &mut Client| server.load(&keys)
    };
    vec![
        longest_tick("growing to 10 million keys", grow("SET key:<0> <x32>")),
        longest_tick("growing under one hash tag", grow("SET {k}:<0> <x32>")),
        longest_tick("expiring 1 million at once", expire_all).on(data::keys()),
        longest_tick("unlinking a set of 5 million", unlink).on(data::members(5 * KEYS)),
    ]
}

fn longest_tick(
    name: &str,
    work: impl Fn(&Server, &mut Client) -> Result<()> + 'static,
) -> Scenario {
    let row = scenario(name, move |server, _| {
        let mut client = server.client()?;
        client.call("CONFIG RESETSTAT")?;
        work(server, &mut client)?;
        wait_until("memory to be reclaimed", || {
            Ok(client.info("memory", "lazyfree_pending_objects")? == 0.0)
        })?;
        match client.info("stats", "longest_tick_cpu_usec")? {
            0.0 => Err("the server did not measure its ticks".into()),
            microseconds => Ok(vec![reading(LONGEST_TICK, microseconds / 1e3)]),
        }
    });
    let row = row.settings("--measure-ticks yes").ours_alone();
    row.single_use().target(LONGEST_TICK, Under(5.0))
}

fn expire_all(server: &Server, client: &mut Client) -> Result<()> {
    // A rehearsal tells how far away the deadline must be for every key to get it in time.
    let start = Instant::now();
    server.load(&fill(KEYS, "EXPIRE key:<0> 86400", ":1"))?;
    let deadline = SystemTime::now() + 2 * start.elapsed() + Duration::from_millis(500);
    let milliseconds = deadline.duration_since(UNIX_EPOCH)?.as_millis();
    let expire = format!("PEXPIREAT key:<0> {milliseconds}");
    server.load(&fill(KEYS, expire, ":1"))?;
    client.call("CONFIG RESETSTAT")?;
    if SystemTime::now() >= deadline {
        return Err("the deadline passed before every key had it".into());
    }
    wait_until("the keys to expire", || Ok(client.call("DBSIZE")? == "0"))
}

fn unlink(server: &Server, _: &mut Client) -> Result<()> {
    server.load(&once("UNLINK set", ":1"))
}
