//! Counters, the allocator and the log.

pub mod counters;
pub mod info;
pub mod latency;
pub mod logging;
pub mod memory;
pub mod prometheus;
pub mod slowlog;
