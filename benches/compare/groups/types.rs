//! The commands of each data type, at depth 16, on collections that keep their size.

use super::data;
use crate::scenario::{CPU, LEVEL, Scenario, under_load};
use crate::workload::{Workload, fill, once, repeat, send};

const ELEMENTS: u64 = 100_000;
/// What LPOP finds at the start of a sample, which ends early if it takes them all.
const QUEUED: u64 = 500_000;

fn row(name: &str, workload: Workload) -> Scenario {
    under_load(name, workload).target(CPU, LEVEL)
}

fn anywhere(request: &str, reply: &str) -> Workload {
    send(request, reply).among(0..ELEMENTS)
}

pub fn scenarios() -> Vec<Scenario> {
    let hundred: String = (0..100).map(|n| format!(" $mem:{n:012}")).collect();
    let hundred = format!("*100{hundred}");
    let ten_fields = format!("*20 {}", repeat("$field:# $val:<0>", 10));
    let empty_queue = || once("DEL queue", ":<?>");
    let refill = format!("RPUSH queue {}", repeat("<x16>", 100));
    let add_and_remove = anywhere("SADD set new:<c><0:5> ; SREM set new:<c><0:5>", ":1 :1");
    let append = format!("XADD stream MAXLEN ~ {ELEMENTS} * field val:<0>");
    // These ranks all have five digits.
    let rank = send("ZRANK zset mem:<0>", ":<0:5>").among(10_000..ELEMENTS);
    vec![
        row("LPUSH", anywhere("LPUSH queue mem:<0>", ":<?>")).after(empty_queue()),
        row("LPOP", send("LPOP queue", "$<x16>").below(QUEUED))
            .after(fill(QUEUED / 100, refill, ":<?>"))
            .after(empty_queue()),
        row("LRANGE 100", send("LRANGE list 0 99", &hundred)).on(data::list(ELEMENTS)),
        row("SADD", anywhere("SADD set mem:<0>", ":0")).on(data::members(ELEMENTS)),
        row("SADD and SREM", add_and_remove).on(data::members(ELEMENTS)),
        row("HSET", anywhere("HSET hash mem:<0> val:<1>", ":0")).on(data::hash(ELEMENTS)),
        row("HGETALL", anywhere("HGETALL key:<0>", &ten_fields)).on(data::small_hashes(ELEMENTS)),
        row("ZRANGE 100", send("ZRANGE zset 0 99", &hundred)).on(data::sorted_set(ELEMENTS)),
        row("ZRANK", rank).on(data::sorted_set(ELEMENTS)),
        // Last on this data, because it moves members to random ranks.
        row("ZADD", anywhere("ZADD zset <1> mem:<0>", ":0")).on(data::sorted_set(ELEMENTS)),
        row("XADD", anywhere(&append, "$<?>-<?>")).on(fill(ELEMENTS, &append, "$<?>-<?>")),
    ]
}
