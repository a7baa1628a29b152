//! Shards, and the view through which a command reads and changes one or more of them.
//!
//! Every change passes the gate in `gate.rs`. Nothing here reads a clock: the time comes with the
//! unit that is running.

mod access;
mod by_slot;
mod database;
mod edit;
mod effects;
mod entry;
mod eviction;
mod expiry;
mod field_expiry;
mod gate;
mod local_expiry;
mod log;
mod prefetch;
mod reclaimer;
mod shard;
mod shard_set;
mod slot;
mod snapshot;
mod staging;
mod thresholds;
mod tracking;
mod view;
mod waiters;
mod walk;
mod watches;

pub use access::Usage;
pub use edit::Edit;
pub use effects::{Effects, Event, Notice};
pub use entry::Entry;
pub use expiry::Sweep;
pub use gate::{Freeing, Ttl};
pub use log::{LogNumber, LogPart, MergePosition, Merger, RecordedPart};
pub use reclaimer::Reclaimer;
pub use shard::Shard;
pub use shard_set::{MAX_SHARDS, ShardId, ShardSet};
pub use slot::{Located, SLOTS, Slot, SlotMap};
pub use snapshot::{Chunk, Encoder};
pub use staging::StagedShard;
pub use tracking::Stale;
pub use view::{Caller, Db, Expired, Workspace};
pub use waiters::{Wait, WaitedKey, Waiter};
pub use watches::Watcher;

/// Unix time in milliseconds.
pub type Millis = u64;
