//! The side that serves replicas, which a replica has too.
//!
//! Each replica is a state machine in the shared state, and a *feeder* task on its connection's
//! core drives it. Replicas that need a full sync at about the same time share one snapshot.

mod commands;
mod feeder;
mod replica;
mod snapshot;

pub use commands::{psync, replconf, sync};
pub use replica::{Introduction, Replica};

use super::state::{State, state};
use crate::engine::{Core, LogReader, Needs, Pauser};
use std::time::Duration;

/// Pings replicas, starts snapshots for them, and drops a backlog that none has used for long.
pub fn chores(core: &mut Core) {
    snapshot::start_if_due(core);
    let mut state = state(core);
    if state.replicas.is_empty() {
        state.last_ping = None;
        state.alone_since.get_or_insert(core.now);
        if backlog_has_expired(&state, core) {
            core.submit(Needs::EXCLUSIVE, drop_expired_backlog);
        }
        return;
    }
    let period = Duration::from_secs(core.policy.config.repl_ping_replica_period);
    let is_due = core.now - *state.last_ping.get_or_insert(core.now) >= period;
    // A successor has to reach the offset, which must stand still for that.
    if is_due && state.link.is_none() && !core.policy.pauses.has(Pauser::Failover) {
        state.last_ping = Some(core.now);
        state.history.say(&["PING"]);
        state.stream_grew(core);
    }
}

fn backlog_has_expired(state: &State, core: &Core) -> bool {
    let ttl = Duration::from_secs(core.policy.config.repl_backlog_ttl);
    let is_long = |since| !ttl.is_zero() && core.now - since > ttl;
    state.link.is_none() && state.history.is_made_here() && state.alone_since.is_some_and(is_long)
}

fn drop_expired_backlog(core: &mut Core) {
    let mut state = state(core);
    if backlog_has_expired(&state, core) {
        log::info!("Replication backlog freed after repl-backlog-ttl without replicas");
        state.history.drop_backlog();
        core.set_log_reader(LogReader::Backlog, false);
    }
}
