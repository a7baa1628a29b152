//! Replication's fields of INFO.

use super::failover::Failover;
use super::master::Replica;
use super::replica::Link;
use super::role::counts_healthy_replicas;
use super::state::{LinkHealth, State, state};
use crate::config::Config;
use crate::engine::Core;
use crate::stats::info::Info;
use std::time::Instant;

pub fn info(core: &mut Core, info: &mut Info) {
    let (state, config, now) = (state(core), &core.policy.config, core.now);
    if let Some(link) = &state.link {
        describe_link(link, &state, now, info);
        info.field("slave_priority", config.replica_priority);
        info.field("slave_read_only", u8::from(config.replica_read_only));
        info.field("replica_announced", u8::from(config.replica_announced));
    }
    info.field("connected_slaves", state.replicas.len());
    if counts_healthy_replicas(config) {
        let is_healthy = |replica: &&Replica| replica.healthy_until(config) > Some(now);
        let healthy = state.replicas.iter().filter(is_healthy).count();
        info.field("min_slaves_good_slaves", healthy);
    }
    for (index, replica) in state.replicas.iter().enumerate() {
        let line = format!(
            "ip={},port={},state={},offset={},lag={}",
            replica.host.replace([',', '='], "_"),
            replica.introduction.port,
            replica.phase_name(),
            replica.applied.unwrap_or(0),
            replica.lag(now).as_secs(),
        );
        info.field(format_args!("slave{index}"), line);
    }
    let failover = match state.failover {
        None => "no-failover",
        Some(Failover::Waiting(_)) => "waiting-for-sync",
        Some(Failover::HandingOver) => "failover-in-progress",
    };
    info.field("master_failover_state", failover);
    describe_history(&state, config, info);
}

fn describe_link(link: &Link, state: &State, now: Instant, info: &mut Info) {
    let (health, transfer) = (link.health(), link.transfer());
    let seconds_since = |then: Instant| (now - then).as_secs() as i64;
    let (quiet_for, down_for) = match health {
        LinkHealth::Up { last_heard } => (seconds_since(last_heard), None),
        LinkHealth::Down { since } => (-1, Some(seconds_since(since))),
        LinkHealth::NeverUp => (-1, Some(-1)),
    };
    // As in Redis, a replica that has nothing of any stream says 1.
    let applied = state.history.position().map_or(1, |it| it.offset);
    let status = if link.is_up() { "up" } else { "down" };
    info.field("master_host", &link.master.host);
    info.field("master_port", link.master.port);
    info.field("master_link_status", status);
    info.field("master_last_io_seconds_ago", quiet_for);
    info.field("master_sync_in_progress", u8::from(transfer.is_some()));
    let received = link.received_offset().unwrap_or(applied);
    info.field("slave_read_repl_offset", received);
    info.field("slave_repl_offset", applied);
    if let Some(transfer) = transfer {
        let (total, read) = (transfer.total_bytes.unwrap_or(0), transfer.read_bytes);
        let share = if total > 0 {
            read as f64 / total as f64
        } else {
            0.0
        };
        info.field("master_sync_total_bytes", total);
        info.field("master_sync_read_bytes", read);
        info.field("master_sync_left_bytes", total as i64 - read as i64);
        info.field("master_sync_perc", format_args!("{:.2}", share * 100.0));
        let quiet_for = seconds_since(transfer.last_heard);
        info.field("master_sync_last_io_seconds_ago", quiet_for);
    }
    if let Some(seconds) = down_for {
        info.field("master_link_down_since_seconds", seconds);
    }
}

fn describe_history(State { history, .. }: &State, config: &Config, info: &mut Info) {
    let (former, backlog) = (history.former.as_ref(), history.backlog.as_ref());
    let (former_id, former_end) = former.map_or(("0".repeat(history.id.len()), -1), |former| {
        (former.id.clone(), former.offset as i64 + 1)
    });
    let (first, len) = backlog.map_or((0, 0), |it| (it.start() + 1, it.end() - it.start()));
    info.field("master_replid", &history.id);
    info.field("master_replid2", former_id);
    info.field("master_repl_offset", history.offset);
    info.field("second_repl_offset", former_end);
    info.field("repl_backlog_active", u8::from(backlog.is_some()));
    info.field("repl_backlog_size", config.repl_backlog_size);
    info.field("repl_backlog_first_byte_offset", first);
    info.field("repl_backlog_histlen", len);
}

pub fn stats(core: &mut Core, info: &mut Info) {
    let counts = &state(core).counts;
    for (direction, traffic) in [("input", &counts.received), ("output", &counts.sent)] {
        let rate = format!("{:.2}", traffic.bytes_per_second / 1024.0);
        info.field(format!("total_net_repl_{direction}_bytes"), traffic.bytes);
        info.field(format!("instantaneous_{direction}_repl_kbps"), rate);
    }
    info.field("sync_full", counts.full_syncs);
    info.field("sync_partial_ok", counts.partial_syncs);
    info.field("sync_partial_err", counts.refused_partial_syncs);
    info.field("unexpected_error_replies", counts.failed_commands);
    let tracked = core.workspace.shards().map(|it| it.local_expiries.len());
    info.field("slave_expires_tracked_keys", tracked.sum::<usize>());
}

pub fn reset_stats(core: &mut Core) {
    state(core).counts = Default::default();
}

/// The stream's memory, split as in Redis.
pub struct StreamMemory {
    pub backlog: u64,
    /// What is kept beyond the backlog, for replicas that lag.
    pub for_replicas: u64,
}

pub fn stream_memory(core: &Core) -> StreamMemory {
    let bytes = state(core).stream_bytes();
    let backlog = bytes.min(core.policy.config.repl_backlog_size);
    StreamMemory {
        backlog,
        for_replicas: bytes - backlog,
    }
}
