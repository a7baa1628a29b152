//! The sections about memory, keys and shards.

use crate::engine::{ClientFlags, Core};
use crate::server::host;
use crate::stats::counters::{Counter, ShardCounters};
use crate::stats::info::Info;
use crate::stats::memory;
use std::sync::atomic::Ordering::Relaxed;

/// Keys of each database from which a shard's memory is estimated.
const SAMPLED_KEYS: usize = 128;

fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}", part as f64 * 100.0 / whole.max(1) as f64)
}

pub fn memory(core: &mut Core, info: &mut Info) {
    let (used, resident, peak) = (
        memory::used_bytes(),
        memory::resident_bytes(),
        memory::peak_bytes(),
    );
    let stream = crate::replication::stream_memory(core);
    let (mut of_replicas, mut of_others) = (stream.for_replicas, 0);
    for card in core.cards() {
        match card.has(ClientFlags::REPLICA) {
            true => of_replicas += card.memory_bytes(),
            false => of_others += card.memory_bytes(),
        }
    }
    let startup = memory::startup_bytes();
    let overhead = used.min(startup + stream.backlog + of_replicas + of_others);
    let (dataset, config) = (used - overhead, &core.policy.config);
    info.bytes("used_memory", used);
    info.bytes("used_memory_rss", resident);
    info.bytes("used_memory_peak", peak);
    info.field("used_memory_peak_perc", percent(used, peak) + "%");
    info.field("used_memory_overhead", overhead);
    info.field("used_memory_startup", startup);
    info.field("used_memory_dataset", dataset);
    info.field(
        "used_memory_dataset_perc",
        percent(dataset, used.saturating_sub(startup)) + "%",
    );
    info.bytes("total_system_memory", host::memory_bytes());
    info.bytes("maxmemory", config.maxmemory);
    info.field("maxmemory_policy", config.maxmemory_policy.name());
    fragmentation(used, resident, info);
    info.field("mem_replication_backlog", stream.backlog);
    info.field(
        "mem_total_replication_buffers",
        stream.backlog + stream.for_replicas,
    );
    info.field("mem_clients_slaves", of_replicas);
    info.field("mem_clients_normal", of_others);
    info.field("mem_allocator", "mimalloc");
    info.field("active_defrag_running", 0);
    let reclaimers = || core.workspace.shards().map(|shard| &shard.reclaimer);
    info.field(
        "lazyfree_pending_objects",
        reclaimers().map(|it| it.pending()).sum::<usize>(),
    );
    info.field(
        "lazyfreed_objects",
        reclaimers().map(|it| it.freed).sum::<usize>(),
    );
    info.field("allocations", memory::allocations());
}

/// All that is resident counts as the allocator's, as in a Redis without jemalloc.
fn fragmentation(used: u64, resident: u64, info: &mut Info) {
    info.field("allocator_allocated", used);
    info.field("allocator_active", resident);
    info.field("allocator_resident", resident);
    let gaps = [
        ("allocator_frag", used),
        ("allocator_rss", resident),
        ("rss_overhead", resident),
        ("mem_fragmentation", used),
    ];
    for (name, base) in gaps {
        let ratio = resident as f64 / base.max(1) as f64;
        info.field(format_args!("{name}_ratio"), format_args!("{ratio:.2}"));
        info.field(format_args!("{name}_bytes"), resident as i64 - base as i64);
    }
}

pub fn shards(core: &mut Core, info: &mut Info) {
    let shared = core.shared;
    for shard in core.workspace.shards() {
        let (index, databases) = (shard.id.index(), shard.databases());
        let total = |counter: fn(&ShardCounters) -> &Counter| {
            shared.total(|stats| counter(&stats.shards[index]).get())
        };
        let operations = total(|it| &it.operations);
        let (crossing, gathered) = (total(|it| &it.crossing), total(|it| &it.gathered));
        let slots = core.policy.slots.range(shard.id);
        let keys: usize = databases.iter().map(|it| it.len()).sum();
        let bytes: usize = databases
            .iter()
            .map(|it| it.estimate_bytes(SAMPLED_KEYS))
            .sum();
        let fields = [
            format!(
                "first_slot={},slots={},keys={keys},memory={bytes}",
                slots.start,
                crate::cluster::count_held_slots(shared, slots.clone())
            ),
            format!("clients={}", shared.port(shard.id).clients.load(Relaxed)),
            format!("operations={operations},cross_core={crossing},gathered={gathered}"),
            format!("cross_core_perc={}", percent(crossing, operations)),
            format!("gathered_perc={}", percent(gathered, operations)),
            format!(
                "clients_moved={}",
                shared.port(shard.id).stats.counters.connections_moved.get()
            ),
        ];
        info.field(format_args!("shard{index}"), fields.join(","));
    }
}

pub fn keyspace(core: &mut Core, info: &mut Info) {
    for index in 0..core.policy.config.databases {
        let parts = || {
            core.workspace
                .shards()
                .map(|shard| &shard.databases()[index])
        };
        let keys: usize = parts().map(|part| part.len()).sum();
        let expires: usize = parts().map(|part| part.expiring()).sum();
        let hashes: usize = parts().map(|part| part.expiring_hashes()).sum();
        let mean_expiry =
            parts().map(|part| part.expiry_sum()).sum::<u128>() / expires.max(1) as u128;
        let avg_ttl = mean_expiry.saturating_sub(core.workspace.now.into());
        if keys > 0 {
            info.field(
                format_args!("db{index}"),
                format_args!("keys={keys},expires={expires},avg_ttl={avg_ttl},subexpiry={hashes}"),
            );
        }
    }
}
