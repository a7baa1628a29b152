//! The data sets that groups share. Keys and members have 16 bytes.
//!
//! A value holds its key's number, so a reply that belongs to another key is caught.

use crate::workload::{Workload, fill, repeat, send};

pub const KEYS: u64 = 1_000_000;
/// Elements that one command adds while a collection is filled.
const PER_COMMAND: usize = 10;

/// A million keys with 32-byte values.
pub fn keys() -> Workload {
    fill(KEYS, "SET key:<0> <0><x20>", "+OK")
}

pub fn get(depth: usize) -> Workload {
    send("GET key:<0>", "$<0><x20>").among(0..KEYS).depth(depth)
}

pub fn set(depth: usize) -> Workload {
    let workload = send("SET key:<0> <0><x20>", "+OK");
    workload.among(0..KEYS).depth(depth)
}

fn collection(count: u64, command: &str, element: &str) -> Workload {
    let request = format!("{command} {}", repeat(element, PER_COMMAND));
    fill(count, request, format!(":{PER_COMMAND}"))
}

pub fn list(count: u64) -> Workload {
    Workload {
        reply: ":<?>".to_owned(),
        ..collection(count, "RPUSH list", "mem:<#>")
    }
}

pub fn members(count: u64) -> Workload {
    collection(count, "SADD set", "mem:<#>")
}

pub fn hash(count: u64) -> Workload {
    collection(count, "HSET hash", "mem:<#> val:<#>")
}

/// A member's number is its score and its rank.
pub fn sorted_set(count: u64) -> Workload {
    collection(count, "ZADD zset", "<#> mem:<#>")
}

/// Hashes of ten fields with 16-byte values.
pub fn small_hashes(count: u64) -> Workload {
    let fields = repeat("field:# val:<0>", 10);
    fill(count, format!("HSET key:<0> {fields}"), ":10")
}
