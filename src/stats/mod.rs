//! Counters, the allocator and the log.

pub mod counters;
