//! Counters, the allocator and the log.

pub mod counters;
pub mod info;
pub mod logging;
pub mod memory;
