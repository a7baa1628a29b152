//! MEMORY, and the memory limits' part in start-up, CONFIG and INFO.

use super::info::sections;
use crate::config::Config;
use crate::engine::Core;
use crate::engine::prelude::*;
use crate::stats::info::{Info, human_bytes};
use crate::stats::memory;

const DEFAULT_SAMPLES: usize = 5;
/// A pointer and a control byte, in a table that is on average two thirds full.
const TABLE_BYTES_PER_KEY: usize = 14;
/// Below this much waste, a ratio says nothing.
const MIN_NOTABLE_BYTES: i64 = 32 << 20;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let whole = |name, handler| row(name, 2, handler).tips("nondeterministic_output request_policy:all_shards response_policy:special");
    vec![
        whole("memory|doctor", doctor).reach(Reach::AllShards).doc("4.0.0", "Says in words what is amiss with memory, if anything."),
        whole("memory|malloc-stats", malloc_stats).doc("4.0.0", "Gives the allocator's own report."),
        row("memory|purge", 2, purge).tips("request_policy:all_shards response_policy:all_succeeded").doc("4.0.0", "Has every core give its free memory back to the system."),
        whole("memory|stats", stats).reach(Reach::AllShards).doc("4.0.0", "Says what the memory is used for."),
        row("memory|usage", -3, usage).flags(READONLY).keys(key(2, RO)).usage("<key> [SAMPLES <count>]").doc("4.0.0", "Estimates the bytes of a key and its value, from 5 elements unless told otherwise. 0 means all."),
    ]
}

pub fn start(core: &mut Core) -> Result<(), String> {
    core.apply_memory_limit();
    warn_if_too_low(core);
    Ok(())
}

pub fn follow_config(core: &mut Core, old: &Config, new: &Config) {
    if (old.maxmemory, old.maxmemory_policy) != (new.maxmemory, new.maxmemory_policy) {
        core.apply_memory_limit();
        warn_if_too_low(core);
    }
}

fn warn_if_too_low(core: &Core) {
    let (limit, empty) = (core.policy.config.maxmemory, memory::startup_bytes());
    if (1..=empty).contains(&limit) {
        log::warn!("maxmemory is {limit}, and the server takes {empty} bytes with no keys at all");
    }
}

pub fn describe_memory(core: &mut Core, info: &mut Info) {
    info.field("mem_not_counted_for_evict", core.uncounted_bytes());
}

pub fn describe_evictions(core: &mut Core, info: &mut Info) {
    let shared = core.shared;
    let overrun = *shared.memory.overrun.lock();
    let current = overrun.since.map(|it| it.elapsed()).unwrap_or_default();
    let keys = shared.total(|it| it.counters.evicted_keys.get());
    let clients = shared.total(|it| it.counters.evicted_clients.get());
    info.field("evicted_keys", keys);
    info.field("evicted_clients", clients);
    let total = overrun.earlier + current;
    info.field("total_eviction_exceeded_time", total.as_millis());
    info.field("current_eviction_exceeded_time", current.as_millis());
}

pub fn reset_stats(core: &mut Core) {
    *core.shared.memory.overrun.lock() = Default::default();
}

fn usage(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, mut samples) = (args.bytes()?, DEFAULT_SAMPLES);
    while args.keyword("SAMPLES") {
        samples = match args.integer()? {
            ..0 => return Err(Error::SYNTAX),
            0 => usize::MAX,
            count => count as usize,
        };
    }
    args.finish()?;
    match call.db().peek(key) {
        Some(entry) => out.count(entry.memory_usage(samples) + TABLE_BYTES_PER_KEY),
        None => out.null(),
    }
    Ok(())
}

/// INFO's numbers about memory, by name. What no layer reports takes no memory.
fn memory_figures(core: &mut Core) -> impl Fn(&str) -> i64 + use<> {
    let sections = sections(core, |title, _| title == "Memory");
    move |name| {
        let mut fields = sections.iter().flat_map(|(_, info)| info.fields());
        let found = fields.find(|(other, _)| *other == name);
        found.and_then(|(_, value)| value.parse().ok()).unwrap_or(0)
    }
}

fn stats(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    const OVERHEADS: [(&str, &str); 8] = [
        ("startup.allocated", "used_memory_startup"),
        ("replication.backlog", "mem_replication_backlog"),
        ("clients.slaves", "mem_clients_slaves"),
        ("clients.normal", "mem_clients_normal"),
        ("cluster.links", "mem_cluster_links"),
        ("aof.buffer", "mem_aof_buffer"),
        ("lua.caches", "used_memory_scripts_eval"),
        ("functions.caches", "used_memory_functions"),
    ];
    let (figure, databases) = (memory_figures(call.core), filled_databases(call.core));
    let whole = |out: &mut Reply, name: &str, value| (out.bulk(name), out.integer(value)).1;
    let share = |out: &mut Reply, name: &str, part: i64, of: i64| {
        out.bulk(name);
        out.double(part as f64 / of.max(1) as f64);
    };
    let (used, peak) = (figure("used_memory"), figure("used_memory_peak"));
    out.map(27 + databases.len());
    whole(out, "peak.allocated", peak);
    whole(out, "total.allocated", used);
    let (mut overhead, mut all_keys) = (0, 0);
    for (name, field) in OVERHEADS {
        whole(out, name, figure(field));
        overhead += figure(field);
    }
    for (index, keys, tables) in databases {
        out.bulk(format!("db.{index}"));
        out.map(3);
        whole(out, "overhead.hashtable.main", tables);
        whole(out, "overhead.hashtable.expires", 0);
        whole(out, "overhead.hashtable.slot-to-keys", 0);
        (overhead, all_keys) = (overhead + tables, all_keys + keys);
    }
    let (dataset, net) = (
        (used - overhead).max(0),
        used - figure("used_memory_startup"),
    );
    whole(out, "overhead.total", overhead);
    whole(out, "keys.count", all_keys);
    whole(
        out,
        "keys.bytes-per-key",
        net.max(0).checked_div(all_keys).unwrap_or(0),
    );
    whole(out, "dataset.bytes", dataset);
    share(out, "dataset.percentage", dataset * 100, net);
    share(out, "peak.percentage", used * 100, peak);
    let resident = figure("used_memory_rss");
    whole(out, "allocator.allocated", used);
    whole(out, "allocator.active", resident);
    whole(out, "allocator.resident", resident);
    for (ratio, bytes, base) in [
        (
            "allocator-fragmentation.ratio",
            "allocator-fragmentation.bytes",
            used,
        ),
        ("allocator-rss.ratio", "allocator-rss.bytes", resident),
        ("rss-overhead.ratio", "rss-overhead.bytes", resident),
        ("fragmentation", "fragmentation.bytes", used),
    ] {
        share(out, ratio, resident, base);
        whole(out, bytes, resident - base);
    }
    Ok(())
}

/// The index, the keys and the tables' bytes of each database that has keys.
fn filled_databases(core: &Core) -> Vec<(usize, i64, i64)> {
    let measure = |index: usize| {
        let parts = || {
            core.workspace
                .shards()
                .map(move |it| &it.databases()[index])
        };
        let keys: usize = parts().map(|part| part.len()).sum();
        let tables = || parts().map(|part| part.table_bytes()).sum::<usize>();
        (keys > 0).then(|| (index, keys as i64, tables() as i64))
    };
    (0..core.policy.config.databases)
        .filter_map(measure)
        .collect()
}

fn doctor(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let figure = memory_figures(call.core);
    let used = figure("used_memory");
    let findings = [
        (
            figure("used_memory_peak") - used,
            "less is in use than at the peak. Leave the host room for another such peak.",
        ),
        (
            figure("used_memory_rss") - used,
            "more is resident than is in use. MEMORY PURGE returns free pages; those that are \
             partly filled stay until their values go.",
        ),
        (
            figure("mem_clients_normal"),
            "is in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients bounds it.",
        ),
        (
            figure("mem_clients_slaves"),
            "is waiting for replicas. INFO replication shows which of them lag.",
        ),
        (
            figure("used_memory_scripts_eval"),
            "is cached scripts. Pass values as arguments and not in a script's text.",
        ),
    ];
    let is_notable = |bytes| bytes > MIN_NOTABLE_BYTES && bytes > used / 2;
    let notable = findings.iter().filter(|(bytes, _)| is_notable(*bytes));
    let lines = notable.map(|(bytes, text)| format!("{} {text}\n", human_bytes(*bytes as u64)));
    match String::from_iter(lines) {
        report if report.is_empty() => out.text("Nothing is amiss with this server's memory.\n"),
        report => out.text(report),
    }
    Ok(())
}

fn malloc_stats(_: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.text(memory::allocator_report());
    Ok(())
}

fn purge(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    for core in call.core.shared.cores().without(call.core.id).iter() {
        call.core.send_task(core, |_| memory::release_free_memory());
    }
    memory::release_free_memory();
    out.ok();
    Ok(())
}
