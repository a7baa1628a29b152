//! Tests of the real binary over real sockets: one module per topic, in one executable so that
//! there is one link step. `support` explains how to write one.

pub mod support;

mod bitmaps;
mod blocking_lists;
mod bloom;
mod differential;
mod geo;
mod harness;
mod hashes;
mod hyperloglog;
mod lists;
mod sets;
mod sort;
mod sorted_set;
mod stream_groups;
mod streams;
