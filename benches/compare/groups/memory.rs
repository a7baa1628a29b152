//! What data and connections add to a fresh server's resident memory, and what idling costs.

use super::data::{self, KEYS};
use crate::Result;
use crate::host;
use crate::scenario::Target::{Share, Under};
use crate::scenario::{Metric, Scenario, Target, reading, scenario};
use crate::server::Server;
use crate::workload::{Workload, fill};
use std::thread::sleep;
use std::time::{Duration, Instant};

const RESIDENT: Metric = Metric::cost("resident bytes each");
const IDLE_CPU: Metric = Metric::cost("% of a core");

const SMALL_HASHES: u64 = 100_000;
const CONNECTIONS: usize = 10_000;
/// Longer than a stock server's housekeeping period of 100 ms.
const SETTLING_TIME: Duration = Duration::from_millis(120);
const IDLE_TIME: Duration = Duration::from_secs(1);

pub fn scenarios() -> Vec<Scenario> {
    let expiring = fill(KEYS, "SET key:<0> <0><x20> EX 86400", "+OK");
    let small_hashes = data::small_hashes(SMALL_HASHES);
    vec![
        footprint("a key", data::keys(), KEYS, Share(0.85)),
        footprint("a key with a TTL", expiring, KEYS, Share(0.85)),
        footprint("a set member", data::members(KEYS), KEYS, Share(1.0)),
        footprint("a hash field", data::hash(KEYS), KEYS, Share(1.0)),
        footprint(
            "a sorted set member",
            data::sorted_set(KEYS),
            KEYS,
            Share(1.0),
        ),
        footprint("a list element", data::list(KEYS), KEYS, Share(1.0)),
        footprint(
            "a hash of ten fields",
            small_hashes,
            SMALL_HASHES,
            Share(1.0),
        ),
        idle_connections().target(RESIDENT, Under(10_000.0)),
        idle_server().target(IDLE_CPU, Under(1.0)),
    ]
}

/// Resident memory, once it has stopped falling.
fn settled_resident_bytes(server: &Server) -> Result<f64> {
    let mut resident = server.process.resident_bytes()?;
    host::wait_until("memory to settle", || {
        sleep(SETTLING_TIME);
        let before = std::mem::replace(&mut resident, server.process.resident_bytes()?);
        Ok(resident >= before)
    })?;
    Ok(resident)
}

fn footprint(name: &str, data: Workload, count: u64, target: Target) -> Scenario {
    let row = scenario(name, move |server, _| {
        let before = server.process.resident_bytes()?;
        server.load(&data)?;
        let added = settled_resident_bytes(server)? - before;
        Ok(vec![reading(RESIDENT, added / count as f64)])
    });
    row.single_use().target(RESIDENT, target)
}

fn idle_connections() -> Scenario {
    let row = scenario("an idle connection, of 10,000", |server, _| {
        let before = settled_resident_bytes(server)?;
        let mut clients = Vec::new();
        for _ in 0..CONNECTIONS {
            let mut client = server.client()?;
            client.call("PING")?;
            clients.push(client);
        }
        let added = settled_resident_bytes(server)? - before;
        Ok(vec![reading(RESIDENT, added / CONNECTIONS as f64)])
    });
    row.single_use()
}

fn idle_server() -> Scenario {
    let row = scenario("an idle server", |server, _| {
        sleep(SETTLING_TIME);
        let (start, before) = (Instant::now(), server.process.cpu_time()?);
        sleep(IDLE_TIME);
        let share = (server.process.cpu_time()? - before).div_duration_f64(start.elapsed());
        // A dead server is idle too.
        server.client()?.call("PING")?;
        Ok(vec![reading(IDLE_CPU, 100.0 * share)])
    });
    row.single_use()
}
