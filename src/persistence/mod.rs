//! Snapshots and the append-only file. `docs/persistence.md` has the guarantees and the formats.
//!
//! Cores write files, each its own, in tasks beside their ticks. Whatever blocks, such as loading
//! or renaming, runs on a thread of its own. One *job*, a save or a rewrite, runs at a time.

mod aof;
mod commands;
mod disk;
mod fault;
mod format;
mod info;
mod lifecycle;
pub mod load;
mod manifest;
mod recovery;
mod redis_files;
mod refusals;
mod save;
mod schedule;
pub mod snapshot;
mod source;
mod state;
mod store;
pub mod tools;

pub use aof::{restart_aof, synced_log_number};
pub use commands::{loadaof, reload, rows, saving_flushall};
pub use info::{describe_memory, info, reset_stats};
pub use lifecycle::{apply_config, before_shutdown, close_then, start, wait_for_quick_load};
pub use schedule::Scheduler;
