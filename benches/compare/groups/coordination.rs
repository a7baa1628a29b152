//! Transactions, scripts and publishing.

use super::data::{self, KEYS};
use crate::scenario::{CPU, LEVEL, Scenario, under_load};
use crate::workload::{Audience, Workload, once, repeat, send};

const ACQUIRE: &str = r#"return redis.call("SET", KEYS[1], ARGV[1], "NX", "PX", 30000)"#;
const RELEASE: &str = r#"if redis.call("GET", KEYS[1]) == ARGV[1] then
    return redis.call("DEL", KEYS[1]) else return 0 end"#;

const SUBSCRIBERS: Audience = Audience {
    connections: 100,
    request: "SUBSCRIBE news",
    confirmation: "*3 $subscribe $news :1",
    message: "*3 $message $news $<x32>",
};

fn digest(script: &str) -> String {
    sha1_smol::Sha1::from(script).digest().to_string()
}

fn load_script(script: &str) -> Workload {
    let digest = digest(script);
    once(format!("SCRIPT LOAD '{script}'"), format!("${digest}"))
}

/// Three reads and two writes, of keys in any slots.
fn transaction(depth: usize) -> Scenario {
    let (reads, values) = (repeat("GET key:<#> ;", 3), repeat("$<#><x20>", 3));
    let request = format!("MULTI ; {reads} SET key:<3> <3><x20> ; SET key:<4> <4><x20> ; EXEC");
    let reply = format!("+OK {} *5 {values} +OK +OK", repeat("+QUEUED", 5));
    let workload = send(request, reply).among(0..KEYS).depth(depth);
    under_load(format!("EXEC of five commands, depth {depth}"), workload).on(data::keys())
}

/// An operation takes a lock and releases it. No two connections want the same one.
fn lock(depth: usize) -> Scenario {
    let call = |script| format!("EVALSHA {} 1 lock:<c>:<0> token:<1>", digest(script));
    let workload = send(format!("{} ; {}", call(ACQUIRE), call(RELEASE)), "+OK :1");
    let name = format!("lock and unlock by script, depth {depth}");
    under_load(name, workload.among(0..KEYS).depth(depth))
        .on(load_script(ACQUIRE))
        .on(load_script(RELEASE))
}

fn publish(depth: usize) -> Scenario {
    // The count may include the last sample's subscribers. Each delivery is checked instead.
    let workload = send("PUBLISH news <x32>", ":<?>").heard_by(SUBSCRIBERS);
    let name = format!("PUBLISH to 100 subscribers, depth {depth}");
    under_load(name, workload.depth(depth))
}

pub fn scenarios() -> Vec<Scenario> {
    let rows = [transaction, lock, publish].into_iter();
    let rows = rows.flat_map(|row| [row(1), row(16)]);
    rows.map(|row| row.target(CPU, LEVEL)).collect()
}
