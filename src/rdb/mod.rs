//! The RDB format, of files and of DUMP payloads. `docs/rdb-format.md` describes the bytes.
//!
//! Reading trusts nothing: memory is taken only for bytes that have arrived, and every value is
//! built through its type's own methods, so damage gives an error and never a broken value.

mod checksum;
mod codes;
mod digest;
mod error;
mod lzf;
pub mod payload;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use checksum::Checksum;
pub use codes::Version;
pub use digest::Digest;
pub use error::{Problem, ReadError};
pub use read::{Reader, Record};
pub use write::{
    Writer, write_aux, write_end, write_function, write_header, write_select, write_sizes,
};
