//! Where the layers below take part in the server's own commands and in its life: a line each.

use super::commands::{acl, memory};
use super::{listeners, process};
use crate::config::{Config, DirectiveLines, ShutdownFlags};
use crate::engine::Core;
use crate::engine::prelude::*;
use crate::stats::info::Info;

/// A section's title, and a writer of more of its fields, which has every shard in hand.
pub type InfoHook = (&'static str, fn(&mut Core, &mut Info));

#[rustfmt::skip]
pub const INFO: &[InfoHook] = &[
    ("Memory", crate::engine::describe_script_memory),
    ("Stats", super::commands::pubsub::info),
    ("Stats", super::commands::tracking::info),
    ("Stats", acl::info),
    ("Stats", memory::describe_evictions),
    ("Memory", memory::describe_memory),
    ("Sentinel", crate::sentinel::info),
    ("Persistence", crate::persistence::info),
    ("Memory", crate::persistence::describe_memory),
    ("Replication", crate::replication::info),
    ("Stats", crate::replication::stats),
    ("Stats", crate::cluster::migrate::info),
    ("Clients", crate::cluster::describe_clients),
    ("Memory", crate::cluster::describe_memory),
];

/// More subcommands of DEBUG, each in an exclusive unit. A row's name is the subcommand's alone.
#[rustfmt::skip]
pub fn debug_rows() -> Vec<ServerRow> {
    vec![
        row("reload", -2, crate::persistence::reload).usage("[MERGE] [NOFLUSH] [NOSAVE]").doc("", "Saves a snapshot, and loads it in place of the data."),
        row("drop-cluster-packet-filter", 3, crate::cluster::drop_packets).usage("<type>").doc("", "Ignores one type of message on the cluster bus, or with -1 none."),
        row("clusterlink", 5, crate::cluster::kill_links).usage("KILL (TO|FROM|ALL) <node-id>").doc("", "Closes links of the cluster bus, which are then made again."),
        row("move-clients", 2, super::placement::move_all_clients).doc("", "Moves each connection that can move to the next core."),
        row("loadaof", 2, crate::replication::loadaof).doc("", "Loads the AOF in place of the data."),
        row("change-repl-id", 2, crate::replication::change_repl_id).doc("", "Takes a new replication id, so that no replica can continue."),
        row("replicate", -3, crate::replication::replicate).usage("<command> [<argument> ...]").doc("", "Sends replicas a command that does not run here."),
    ]
}

/// Runs in an exclusive unit before the first client is accepted. An error stops start-up.
pub type StartHook = fn(&mut Core) -> Result<(), String>;

#[rustfmt::skip]
pub const START: &[StartHook] = &[
    acl::start,
    memory::start,
    crate::cluster::prepare,
    crate::persistence::start,
    crate::replication::start,
    crate::cluster::start,
];

/// Brings the process from old settings to new ones, which are already in the policy. After an
/// error, each hook that has run is called again, from the new settings to the old.
pub type ApplyHook = fn(&mut Core, &Config, &Config) -> Outcome;

#[rustfmt::skip]
pub const APPLY_CONFIG: &[ApplyHook] = &[
    process::apply,
    listeners::apply,
    crate::persistence::apply_config,
    crate::replication::apply_config,
];

/// Follows a CONFIG SET that has succeeded, for what cannot fail and could not be undone.
#[rustfmt::skip]
pub const FOLLOW_CONFIG: &[fn(&mut Core, &Config, &Config)] = &[
    acl::follow_config,
    memory::follow_config,
    crate::cluster::follow_config,
    super::commands::tracking::follow_config,
];

/// The lines that CONFIG REWRITE writes for a directive that is not a setting.
#[rustfmt::skip]
pub const REWRITE_CONFIG: &[fn(&mut Core) -> Option<DirectiveLines>] = &[
    acl::config_lines,
];

/// CONFIG RESETSTAT, for numbers that are not in `Counters`.
#[rustfmt::skip]
pub const RESET_STATS: &[fn(&mut Core)] = &[
    acl::reset_stats,
    memory::reset_stats,
    crate::persistence::reset_stats,
    crate::replication::reset_stats,
];

/// Whether a shutdown should wait. It is asked again and again, with writes paused.
#[rustfmt::skip]
pub const DELAYS_SHUTDOWN: &[fn(&mut Core) -> bool] = &[
    crate::replication::delays_shutdown,
];

/// The last work of the process, in an exclusive unit. An error is logged, and without FORCE the
/// server then goes on.
pub type ShutdownHook = fn(&mut Core, ShutdownFlags) -> Result<(), String>;

#[rustfmt::skip]
pub const SHUTDOWN: &[ShutdownHook] = &[
    |core, flags| crate::persistence::before_shutdown(core, flags, crate::replication::lineage(core)),
];
