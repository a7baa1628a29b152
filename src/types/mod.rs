//! The data structures behind keys. Nothing here knows about commands, settings or the clock.

pub mod geohash;
pub mod packed;
pub mod sorted_set;
pub mod table;
pub mod thin_bytes;
mod value;

pub use value::{Collection, Kind, Remains, Stored, Value};
