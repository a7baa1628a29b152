//! Replication by Redis's PSYNC protocol, at either end. `docs/replication.md` is its manual.
//!
//! A server has one [`history`]: a stream of commands, its name and its length. A master makes the
//! stream by merging its shards' logs, and a replica takes its master's bytes as they came. Either
//! serves replicas of its own from the same backlog.
//!
//! The role changes in exclusive units only, and there the offset says exactly what the data holds.

mod commands;
mod failover;
mod history;
mod info;
mod master;
mod replica;
mod role;
mod service;
mod state;
mod tape;
mod wait;

pub use commands::{change_repl_id, loadaof, replicate, rows};
pub use info::{info, reset_stats, stats, stream_memory};
pub use role::{apply_config, become_master, delays_shutdown, follow, lineage, start};
pub use service::Replication;
pub use state::{LinkHealth, link_health, offset};
pub use wait::rows as wait_rows;
