//! The commands about connections and the server, and the table of all commands.

mod client;
mod command;
mod config;
mod connection;
mod info;

use crate::commands::{self, Group};
use crate::engine::CommandTable;

pub fn table() -> CommandTable {
    let families = [
        (Group::Connection, connection::rows()),
        (Group::Connection, client::rows()),
        (Group::Server, command::rows()),
        (Group::Server, config::rows()),
        (Group::Server, info::rows()),
    ];
    let rows = families
        .into_iter()
        .flat_map(|(group, rows)| group.of(rows));
    CommandTable::new(commands::rows(), rows.collect())
}
