//! Lua 5.1 as Redis 7.2 offers it: scripts, function libraries, and the sandbox they run in.
//!
//! The [`Catalog`] of scripts and libraries is process-wide, and each core has a [`Vm`]. A run
//! reaches the server, and the clock, only through its [`Host`].

mod api;
mod bit;
mod builtins;
mod catalog;
mod confinement;
mod convert;
mod job;
mod json;
mod library;
mod lua;
mod msgpack;
mod packing;
mod random;
mod readonly;
mod sandbox;
mod script;
#[cfg(test)]
mod tests;
mod vm;

pub use catalog::{Callable, Catalog, InstallPolicy};
pub use confinement::KeyPositions;
pub use job::{CallMode, Host, Propagation};
pub use library::Library;
pub use lua::MAX_TABLE_ENTRIES;
pub use script::{Digest, ScriptFlags};
pub use vm::{Inputs, KnownScript, Vm};

use crate::protocol::up_to_nul;
use lua::{Kind, Lua, Raise};

/// The stack that a core needs to run scripts. Lua allows 200 nested calls through C, of up to
/// 10 KB each, and a codec may recurse on top of them. Untouched pages cost nothing.
pub const STACK_BYTES: usize = 16 << 20;

/// The deepest nesting that the JSON and MessagePack codecs follow, whatever a script asks for.
const MAX_CODEC_DEPTH: usize = 2000;

/// Shared tables let a small value encode to any size, and no hook runs meanwhile.
const MAX_ENCODED_BYTES: usize = 512 << 20;

fn check_encoded_size(encoded: &[u8]) -> Result<(), Raise> {
    if encoded.len() > MAX_ENCODED_BYTES {
        return Err(Raise::message("result would exceed 512 MB"));
    }
    Ok(())
}

/// The number of entries in a table, and its highest key if every key is a positive integer.
fn table_shape(lua: &Lua, table: i32) -> (usize, Option<usize>) {
    let (mut entries, mut highest) = (0, Some(0));
    lua.push_nil();
    while lua.next(table) {
        lua.pop(1);
        entries += 1;
        let key = (lua.kind(-1) == Kind::Number).then(|| lua.number(-1));
        let position = key
            .flatten()
            .filter(|&key| key >= 1.0 && key == f64::from(key as i32));
        highest = highest
            .zip(position)
            .map(|(so_far, key)| so_far.max(key as usize));
    }
    (entries, highest)
}
