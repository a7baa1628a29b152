//! Redis Cluster, on Redis's own bus. `docs/cluster.md` is its manual.
//!
//! The [`machine`] is this node's view of the cluster. A control thread drives it, and CLUSTER
//! commands reach it through a lock. Commands on data never do: they are judged by [`routes`], an
//! immutable table in the policy, which an exclusive unit replaces whenever the view has changed.

mod commands;
mod driver;
mod machine;
pub mod migrate;
mod routes;

pub use commands::{connection_rows, drop_packets, kill_links, rows};
pub use driver::{
    count_held_slots, describe_clients, describe_memory, follow_config, prepare, publish, start,
};
