//! The commands about connections and the server, and the table of all commands.

pub(super) mod acl;
mod admin;
mod client;
mod command;
mod config;
mod connection;
mod debug;
pub(super) mod info;
mod latency;
pub(super) mod memory;
pub(super) mod pubsub;
mod slowlog;
pub(super) mod tracking;

use crate::commands::{self, Group};
use crate::config::{Config, ConfigError};
use crate::engine::CommandTable;

pub fn table(config: &Config) -> Result<CommandTable, ConfigError> {
    let mut table = under_own_names(config);
    for line in &config.renamed_commands {
        let renamed = table.rename(&line.arguments[0], &line.arguments[1]);
        renamed.map_err(|reason| line.error(reason))?;
    }
    Ok(table)
}

fn under_own_names(config: &Config) -> CommandTable {
    let families = [
        (Group::Connection, connection::rows()),
        (Group::Connection, client::rows()),
        (Group::Connection, tracking::rows()),
        (Group::PubSub, pubsub::rows()),
        (Group::Transactions, crate::engine::transaction_rows()),
        (Group::Scripting, crate::engine::scripting_rows()),
        (Group::Server, acl::rows()),
        (Group::Server, command::rows()),
        (Group::Server, config::rows()),
        (Group::Server, info::rows()),
        (Group::Server, admin::rows()),
        (Group::Server, crate::persistence::rows()),
        (Group::Server, crate::replication::rows()),
        (Group::Generic, crate::replication::wait_rows()),
        (Group::Cluster, crate::cluster::rows()),
        (Group::Cluster, crate::cluster::connection_rows()),
        (Group::Generic, crate::cluster::migrate::rows()),
        (Group::Server, debug::rows()),
        (Group::Server, latency::rows()),
        (Group::Server, memory::rows()),
        (Group::Server, slowlog::rows()),
    ];
    let rows = families
        .into_iter()
        .flat_map(|(group, rows)| group.of(rows));
    if config.sentinel_mode {
        return crate::sentinel::command_table(rows);
    }
    let mut data = commands::rows();
    let flushall = crate::persistence::saving_flushall(&mut data);
    CommandTable::new(data, rows.chain([flushall]).collect())
}
