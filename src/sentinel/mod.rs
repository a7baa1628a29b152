//! Sentinel: watches masters, agrees with other sentinels that one has failed, and replaces it.

mod driver;
mod machine;

pub use driver::{command_table, info, prepare, start};
