//! Counters, the allocator and the log.

pub mod counters;
pub mod logging;
pub mod memory;
