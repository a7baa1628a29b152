//! INFO.

use crate::config::Config;
use crate::engine::Core;
use crate::engine::prelude::*;
use crate::server::{REDIS_VERSION, VERSION, host};
use crate::stats::info::Info;
use crate::stats::memory;
use std::sync::atomic::Ordering::Relaxed;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    vec![
        row("info", -1, info).flags(LOADING | STALE | SENTINEL).acl(Categories::DANGEROUS).reach(Reach::AllShards).tips("nondeterministic_output request_policy:all_shards response_policy:special").doc("1.0.0", "Reports on the server."),
    ]
}

/// A title, whether plain INFO shows it, and its writer, which has every shard in hand.
type Section = (&'static str, bool, fn(&mut Core, &mut Info));

const SECTIONS: &[Section] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Stats", true, stats),
    ("Commandstats", false, commandstats),
    ("Keyspace", true, keyspace),
];

fn info(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let asked = args.rest();
    let names = |name: &str| {
        asked
            .iter()
            .any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let (all, default) = (
        names("all") || names("everything"),
        asked.is_empty() || names("default"),
    );
    let mut info = Info::default();
    for (title, is_default, write) in SECTIONS {
        if all || (default && *is_default) || names(title) {
            info.section(title);
            write(call.core, &mut info);
        }
    }
    out.text(info.text());
    Ok(())
}

pub fn mode(config: &Config) -> &'static str {
    match (config.sentinel_mode, config.cluster_enabled) {
        (true, _) => "sentinel",
        (false, true) => "cluster",
        (false, false) => "standalone",
    }
}

fn server(core: &mut Core, info: &mut Info) {
    let (config, kernel) = (&core.policy.config, host::kernel());
    info.field("redis_version", REDIS_VERSION);
    info.field("slotwise_version", VERSION);
    info.field("redis_mode", mode(config));
    info.field(
        "os",
        format_args!("{} {} {}", kernel.name, kernel.release, kernel.machine),
    );
    info.field("arch_bits", usize::BITS);
    info.field("multiplexing_api", "io_uring");
    info.field("process_id", std::process::id());
    info.field("run_id", &core.shared.run_id);
    info.field("tcp_port", config.port);
    info.field("uptime_in_seconds", core.shared.started.elapsed().as_secs());
    info.field("threads", config.threads);
}

fn clients(core: &mut Core, info: &mut Info) {
    let connected = core
        .shared
        .ports
        .iter()
        .map(|port| port.clients.load(Relaxed));
    info.field("connected_clients", connected.sum::<usize>());
    info.field("maxclients", core.policy.config.maxclients);
    info.field(
        "blocked_clients",
        core.shared.total(|stats| stats.blocked_clients.get()),
    );
}

fn memory(core: &mut Core, info: &mut Info) {
    let reclaimers = || core.workspace.shards().map(|shard| &shard.reclaimer);
    info.field("used_memory", memory::used_bytes());
    info.field("used_memory_rss", memory::resident_bytes());
    info.field("allocations", memory::allocations());
    info.field(
        "lazyfree_pending_objects",
        reclaimers().map(|r| r.pending()).sum::<usize>(),
    );
    info.field(
        "lazyfreed_objects",
        reclaimers().map(|r| r.freed).sum::<usize>(),
    );
}

fn stats(core: &mut Core, info: &mut Info) {
    let shared = core.shared;
    let calls = shared.total(|stats| {
        stats
            .commands
            .iter()
            .map(|command| command.calls.get())
            .sum()
    });
    let longest = shared
        .ports
        .iter()
        .map(|port| port.stats.counters.longest_tick_cpu_micros.get());
    info.field(
        "total_connections_received",
        shared.total(|stats| stats.counters.connections_received.get()),
    );
    info.field("total_commands_processed", calls);
    info.field(
        "expired_keys",
        shared.total(|stats| stats.counters.expired_keys.get()),
    );
    info.field(
        "expired_subkeys",
        shared.total(|stats| stats.counters.expired_fields.get()),
    );
    info.field(
        "keyspace_hits",
        shared.total(|stats| stats.counters.hits.get()),
    );
    info.field(
        "keyspace_misses",
        shared.total(|stats| stats.counters.misses.get()),
    );
    info.field(
        "total_error_replies",
        shared.total(|stats| stats.counters.error_replies.get()),
    );
    if core.policy.config.measure_ticks {
        info.field("longest_tick_cpu_usec", longest.max().unwrap_or(0));
    }
}

fn commandstats(core: &mut Core, info: &mut Info) {
    for command in core.shared.commands.all() {
        let total = |counter: fn(&crate::stats::counters::CommandCounters) -> u64| {
            core.shared
                .total(|stats| counter(&stats.commands[command.id]))
        };
        let (calls, nanos) = (total(|c| c.calls.get()), total(|c| c.nanos.get()));
        let (rejected, failed) = (total(|c| c.rejected.get()), total(|c| c.failed.get()));
        if calls + rejected + failed > 0 {
            let (micros, each) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
            info.field(
                format_args!("cmdstat_{}", command.spec.name),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn keyspace(core: &mut Core, info: &mut Info) {
    for index in 0..core.policy.config.databases {
        let parts = || {
            core.workspace
                .shards()
                .map(|shard| &shard.databases()[index])
        };
        let keys: usize = parts().map(|part| part.len()).sum();
        let expires: usize = parts().map(|part| part.expiring()).sum();
        let mean_expiry =
            parts().map(|part| part.expiry_sum()).sum::<u128>() / expires.max(1) as u128;
        let avg_ttl = mean_expiry.saturating_sub(core.workspace.now.into());
        if keys > 0 {
            info.field(
                format_args!("db{index}"),
                format_args!("keys={keys},expires={expires},avg_ttl={avg_ttl}"),
            );
        }
    }
}
