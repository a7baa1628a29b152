//! The data structures behind keys. Nothing here knows about commands, settings or the clock.

pub mod packed;
pub mod table;
pub mod thin_bytes;
mod value;

pub use value::{Collection, Kind, Remains, Stored, Value};
