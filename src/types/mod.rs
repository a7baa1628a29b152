//! The data structures behind keys. Nothing here knows about commands, settings or the clock.

pub mod bits;
pub mod bloom;
pub mod geohash;
pub mod hash;
pub mod hyperloglog;
pub mod list;
mod murmur;
pub mod packed;
pub mod set;
pub mod sorted_set;
pub mod stream;
pub mod table;
pub mod thin_bytes;
mod value;

use value::estimate_total;
pub use value::{Collection, Kind, Remains, Stored, Value};
