//! A shard's log: its parts of the numbered units, as deterministic Redis commands.
//!
//! Merging the logs of all shards by number, and the effects of one number by place, gives one
//! ordinary replication stream. Integers are little-endian:
//!
//! ```text
//! part:    | number: u64 | parts in the unit: u32 | bytes of effects: u64 | effects |
//! effect:  | place: u32 | database: u32 | bytes of command: u64 | the command in RESP |
//! ```
//!
//! Effects that share a number and a place are atomic: one command, script or transaction.

use crate::protocol::encode_command;

/// A unit's place in the one order of writes. The first is 1.
pub type LogNumber = u64;

/// What makes a shard's share of a unit part of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogPart {
    pub number: LogNumber,
    /// How many shards record this number.
    pub parts: u32,
}

#[derive(Default)]
pub struct Log {
    bytes: Vec<u8>,
}

impl Log {
    pub(super) fn append(&mut self, part: LogPart, effects: &[u8]) {
        self.bytes.extend(part.number.to_le_bytes());
        self.bytes.extend(part.parts.to_le_bytes());
        self.bytes.extend((effects.len() as u64).to_le_bytes());
        self.bytes.extend_from_slice(effects);
    }

    pub fn has_unread(&self) -> bool {
        !self.bytes.is_empty()
    }

    /// The parts that nobody has taken yet. Whoever turns the log on must empty this.
    pub fn unread(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

pub(super) fn encode_effect(to: &mut Vec<u8>, place: u32, db: usize, words: &[impl AsRef<[u8]>]) {
    to.extend(place.to_le_bytes());
    to.extend((db as u32).to_le_bytes());
    to.extend([0; size_of::<u64>()]);
    let start = to.len();
    encode_command(to, words);
    let len = (to.len() - start) as u64;
    to[start - size_of::<u64>()..start].copy_from_slice(&len.to_le_bytes());
}
