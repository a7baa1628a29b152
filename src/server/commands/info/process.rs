//! The sections about the process and its connections.

use crate::config::Supervisor;
use crate::engine::{ClientFlags, Core};
use crate::server::listeners::{Listeners, Place};
use crate::server::{REDIS_VERSION, VERSION, host, process, shutdown};
use crate::stats::info::Info;
use std::collections::HashSet;
use std::path::Path;
use std::time::SystemTime;

/// Redis's clock of key accesses: seconds, in 24 bits.
pub fn lru_clock(unix_millis: u64) -> u64 {
    (unix_millis / 1000) % (1 << 24)
}

pub fn server(core: &mut Core, info: &mut Info) {
    let (config, kernel) = (&core.policy.config, host::kernel());
    let uptime = core.shared.started.elapsed().as_secs();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    info.field("redis_version", REDIS_VERSION);
    info.field("slotwise_version", VERSION);
    // These are Redis's values for a build from outside a checkout.
    info.field("redis_git_sha1", "00000000");
    info.field("redis_git_dirty", 0);
    info.field(
        "redis_build_id",
        &sha1_smol::Sha1::from(VERSION).digest().to_string()[..16],
    );
    info.field("redis_mode", super::mode(config));
    info.field(
        "os",
        format_args!("{} {} {}", kernel.name, kernel.release, kernel.machine),
    );
    info.field("arch_bits", usize::BITS);
    info.field("monotonic_clock", "POSIX clock_gettime");
    info.field("multiplexing_api", "io_uring");
    info.field("atomicvar_api", "rust-core");
    info.field("gcc_version", "0.0.0");
    info.field("process_id", std::process::id());
    let supervisor = match process::supervisor(config) {
        Supervisor::Upstart => "upstart",
        Supervisor::Systemd => "systemd",
        Supervisor::Auto | Supervisor::No => "no",
    };
    info.field("process_supervised", supervisor);
    info.field("run_id", &core.shared.run_id);
    info.field(
        "tcp_port",
        if config.port == 0 {
            config.tls_port
        } else {
            config.port
        },
    );
    info.field("server_time_usec", now.as_micros());
    info.field("uptime_in_seconds", uptime);
    info.field("uptime_in_days", uptime / 86_400);
    info.field("hz", config.hz);
    info.field("configured_hz", config.hz);
    info.field("lru_clock", lru_clock(core.clock));
    info.field(
        "executable",
        std::env::current_exe().unwrap_or_default().display(),
    );
    info.field(
        "config_file",
        config.file.as_deref().unwrap_or(Path::new("")).display(),
    );
    info.field("io_threads_active", 0);
    info.field("threads", config.threads);
    if let Some(left) = shutdown::time_left(core) {
        info.field("shutdown_in_milliseconds", left.as_millis());
    }
    listeners(core, info);
}

fn listeners(core: &Core, info: &mut Info) {
    let mut all = core.shared.singleton::<Listeners>().all();
    all.sort_by_key(|listener| (listener.kind as u8, listener.name));
    for (index, group) in all.chunk_by(|one, next| one.name == next.name).enumerate() {
        let (mut binds, mut port) = (String::new(), String::new());
        for listener in group {
            match &listener.place {
                Place::Network(address) => {
                    binds += &format!(",bind={}", address.ip());
                    port = format!(",port={}", address.port());
                }
                Place::Unix(path) => binds += &format!(",bind={}", path.display()),
            }
        }
        info.field(
            format_args!("listener{index}"),
            format_args!("name={}{binds}{port}", group[0].name),
        );
    }
}

pub fn clients(core: &mut Core, info: &mut Info) {
    let cards = core.cards();
    let count = |flags| cards.iter().filter(|card| card.has(flags)).count();
    let statuses = || cards.iter().map(|card| &card.status);
    let input = statuses().map(|status| status.input_capacity.get()).max();
    let output = statuses().map(|status| status.unsent_bytes.get()).max();
    info.field(
        "connected_clients",
        cards.len() - count(ClientFlags::REPLICA),
    );
    info.field("maxclients", core.policy.config.maxclients);
    info.field("client_recent_max_input_buffer", input.unwrap_or(0));
    info.field("client_recent_max_output_buffer", output.unwrap_or(0));
    info.field("blocked_clients", count(ClientFlags::BLOCKED));
    info.field("tracking_clients", count(ClientFlags::TRACKING));

    let (mut with_deadline, mut keys, mut keys_on_nokey) = (HashSet::new(), 0, 0);
    for queue in core
        .workspace
        .shards()
        .flat_map(|shard| shard.waiters.queues())
    {
        let waiters = queue.waiters.iter().map(|(waiter, _)| waiter);
        let live = Vec::from_iter(waiters.filter(|waiter| waiter.claim().is_some()));
        keys += usize::from(!live.is_empty());
        keys_on_nokey += usize::from(live.iter().any(|it| it.wait.wakes_without_key));
        let timed = live.iter().filter(|waiter| waiter.wait.deadline.is_some());
        with_deadline.extend(timed.map(|waiter| (waiter.core.index(), waiter.client)));
    }
    info.field("clients_in_timeout_table", with_deadline.len());
    info.field("total_blocking_keys", keys);
    info.field("total_blocking_keys_on_nokey", keys_on_nokey);
}

pub fn cpu(_: &mut Core, info: &mut Info) {
    let users = [
        ("", libc::RUSAGE_SELF),
        ("_children", libc::RUSAGE_CHILDREN),
        ("_main_thread", libc::RUSAGE_THREAD),
    ];
    for (suffix, who) in users {
        let (system, user) = host::cpu_seconds(who);
        info.field(
            format_args!("used_cpu_sys{suffix}"),
            format_args!("{system:.6}"),
        );
        info.field(
            format_args!("used_cpu_user{suffix}"),
            format_args!("{user:.6}"),
        );
    }
}
