//! The place in a replication stream that a cleanly closed AOF stands for.
//!
//! ```text
//! slotwise-lineage 1
//! <generation of the last log> <number of the last unit>
//! <name> <value>        for each AUX field that a snapshot would have
//! end
//! ```
//!
//! It is never deleted: the next start-up makes a new generation, which outdates it. All calls block.

use crate::config::write_atomically;
use crate::keyspace::LogNumber;
use crate::persistence::manifest::{Generation, Manifest};
use crate::persistence::store::{Store, read_if_present};
use std::io;
use std::path::PathBuf;

const FIRST_LINE: &str = "slotwise-lineage 1\n";
const LAST_LINE: &str = "end\n";

pub fn path(store: &Store) -> PathBuf {
    store.path(".slotwise.lineage")
}

pub fn write(
    store: &Store,
    generation: Generation,
    last: LogNumber,
    aux: &[(&str, String)],
) -> io::Result<()> {
    let fields = String::from_iter(aux.iter().map(|(name, value)| format!("{name} {value}\n")));
    let text = format!("{FIRST_LINE}{generation} {last}\n{fields}{LAST_LINE}");
    write_atomically(&path(store), text.as_bytes())
}

/// The fields, if they are about all that was recovered. Without them a replica only syncs in full,
/// so a file that makes no sense is passed over.
pub fn read(store: &Store, recovered: &Manifest) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let text = String::from_utf8(read_if_present(&path(store)).ok()??).ok()?;
    let mut lines = text
        .strip_prefix(FIRST_LINE)?
        .strip_suffix(LAST_LINE)?
        .lines();
    let ((generation, last), span) = (lines.next()?.split_once(' ')?, recovered.spans.last()?);
    // Units that came after the last were empty, as everything was paused.
    let is_current = span.generations.last() == Some(&Generation::parse(generation)?)
        && span.through? >= last.parse().ok()?;
    let field = |line: &str| {
        line.split_once(' ')
            .map(|(name, value)| (name.into(), value.into()))
    };
    is_current.then(|| lines.map(field).collect())?
}
