//! Redis Cluster, on Redis's own bus. `docs/cluster.md` is its manual.

pub mod migrate;
