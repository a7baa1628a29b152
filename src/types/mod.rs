//! The data structures behind keys. Nothing here knows about commands, settings or the clock.

pub mod table;
mod value;

pub use value::{Collection, Kind, Remains, Stored, Value};
