//! Becoming a replica or a master, what each role refuses, and their part in the process's life.

use super::replica::{self, Link};
use super::state::{Gauges, state};
use crate::commands::{Flags, Outcome};
use crate::config::{Config, MasterAddress};
use crate::engine::{Attempt, Core, Ending, LogReader, Rank, random_id};
use crate::protocol::Error;
use crate::stats::logging::{self, Role};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const TOO_FEW: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const STALE: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);
const UNBLOCKED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

/// Makes this server a replica of `master`, in an exclusive unit. The link is made afresh.
pub fn follow(core: &mut Core, master: MasterAddress) {
    let mut state = state(core);
    let earlier = state.link.replace(Link::new(master.clone()));
    state.epoch += 1;
    let epoch = state.epoch;
    drop(state);
    match earlier {
        Some(earlier) => earlier.cut(core),
        None => unblock_clients(core),
    }
    set_master(core, Some(master));
    let is_starting = core.policy.guards.has(Rank::Loading);
    core.spawn(replica::run(epoch, is_starting));
}

/// Makes this server a master, in an exclusive unit. Its replicas reconnect to learn its new id.
pub fn become_master(core: &mut Core) {
    let mut state = state(core);
    let Some(link) = state.link.take() else {
        return;
    };
    state.epoch += 1;
    state.alone_since = Some(core.now);
    state.drop_replicas(core.shared);
    let history = &mut state.history;
    history.rename(random_id());
    log::info!(
        "The replication ID is now {}. The former one is valid up to offset {}",
        history.id,
        history.offset
    );
    if history.backlog.is_some() && !history.is_made_here() {
        let after = core.set_log_reader(LogReader::Backlog, true);
        history.start_merging(core.shared.ports.len(), after);
    }
    history.reselect();
    drop(state);
    link.cut(core);
    set_master(core, None);
}

/// The data is about to be replaced by something other than the stream, in an exclusive unit. Nobody
/// may continue from here, neither this server's replicas nor itself.
pub(super) fn forget_history(core: &mut Core) {
    let mut state = state(core);
    state.drop_replicas(core.shared);
    state.history.drop_backlog();
    drop(state);
    core.set_log_reader(LogReader::Backlog, false);
    if let Some(master) = core.policy.config.replicaof.clone() {
        follow(core, master);
    }
}

fn set_master(core: &mut Core, master: Option<MasterAddress>) {
    logging::set_role(master.as_ref().map_or(Role::Master, |_| Role::Replica));
    core.change_policy(|policy| {
        policy.hides_expired = master.is_some();
        Arc::make_mut(&mut policy.config).replicaof = master;
    });
    review_guard(core);
}

/// A client that waits to pop must not take what the master pushes.
fn unblock_clients(core: &mut Core) {
    for card in core.cards() {
        if core.interrupt(&card, Some(UNBLOCKED)) {
            let client = card.client;
            core.send_task(card.core, move |core| {
                core.close(client, Ending::AfterReplies)
            });
        }
    }
}

fn review_guard(core: &mut Core) {
    let (config, gauges) = (&core.policy.config, core.shared.singleton::<Gauges>());
    let is_replica = config.replicaof.is_some();
    let is_read_only = is_replica && config.replica_read_only;
    let needs_link = is_replica && !config.replica_serve_stale_data;
    let needs_replicas = !is_replica && counts_healthy_replicas(config);
    let guard = move |attempt: &Attempt| {
        let age = || attempt.core.now - attempt.core.shared.started;
        let has_replicas = || (age().as_millis() as u64) < gauges.writable_until.load(SeqCst);
        let writes = attempt.has(Flags::WRITE);
        if writes && needs_replicas && !has_replicas() {
            Err(TOO_FEW)
        } else if writes && is_read_only {
            Err(READ_ONLY)
        } else if needs_link && !attempt.has(Flags::STALE) && !gauges.link_is_up.load(SeqCst) {
            Err(STALE)
        } else {
            Ok(())
        }
    };
    core.change_policy(
        |policy| match is_read_only || needs_link || needs_replicas {
            true => policy.guards.set(Rank::Replication, guard),
            false => policy.guards.clear(Rank::Replication),
        },
    );
}

pub(super) fn counts_healthy_replicas(config: &Config) -> bool {
    config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0
}

/// It must come after the start of loading.
pub fn start(core: &mut Core) -> Result<(), String> {
    let config = Arc::clone(&core.policy.config);
    match &config.replicaof {
        _ if config.sentinel_mode => {}
        Some(_) if config.cluster_enabled => {
            return Err("replicaof directive not allowed in cluster mode".into());
        }
        Some(master) => follow(core, master.clone()),
        None => review_guard(core),
    }
    Ok(())
}

pub fn apply_config(core: &mut Core, _: &Config, new: &Config) -> Outcome {
    review_guard(core);
    let state = state(core);
    state.replicas_changed(core);
    state.trim(new);
    Ok(())
}

pub fn delays_shutdown(core: &mut Core) -> bool {
    let state = state(core);
    let offset = state.history.offset;
    state.replicas.iter().any(|it| it.lags_behind(offset))
}

/// The AUX fields that let a snapshot of this instant be continued. The unit must be exclusive, and
/// must have changed nothing.
pub fn lineage(core: &Core) -> Vec<(&'static str, String)> {
    let history = &state(core).history;
    history.position().map_or(Vec::new(), |position| {
        vec![
            ("repl-stream-db", history.db.to_string()),
            ("repl-id", position.id),
            ("repl-offset", position.offset.to_string()),
        ]
    })
}
