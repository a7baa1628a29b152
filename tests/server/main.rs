//! Tests of the real binary over real sockets: one module per topic, in one executable so that
//! there is one link step. `support` explains how to write one.

pub mod support;

mod acl;
mod bitmaps;
mod blocking_lists;
mod bloom;
mod clients;
mod cluster;
mod debug;
mod differential;
mod geo;
mod harness;
mod hashes;
mod hyperloglog;
mod keys;
mod layout;
mod lists;
mod manual;
mod memory;
mod migrate;
mod monitoring;
mod notifications;
mod one_order;
mod output_limits;
mod patterns;
mod persistence;
mod process;
mod protocol;
mod pubsub;
mod rdb;
mod replication;
mod scripts;
mod sentinel;
mod sets;
mod soak;
mod sort;
mod sorted_set;
mod startup;
mod stream_groups;
mod streams;
mod strings;
mod tls;
mod tools;
mod tracking;
mod transactions;
mod tuning;
