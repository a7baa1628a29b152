//! Slotwise: a Redis-compatible server, thread-per-core and shared-nothing, on io_uring.
//!
//! The modules are listed from the top layer down, and imports point down only.
//! `docs/architecture.md` explains each layer.

mod server;

mod cluster;
mod persistence;
mod sentinel;

mod replication;

mod engine;

mod scripting;

mod commands;

mod rdb;

mod keyspace;

mod types;

mod acl;
mod config;
mod control;
mod protocol;
mod stats;
mod tls;

pub use server::run;

/// The version of Redis whose behaviour clients can expect.
const REDIS_VERSION: &str = "7.2.6";

/// Property tests run the same cases every time, so that a failure repeats.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(0x5107),
        failure_persistence: None,
        ..Default::default()
    }
}
