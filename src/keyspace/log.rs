//! A shard's log: its parts of the numbered units, as deterministic Redis commands.
//!
//! Merging the logs of all shards by number, and the effects of one number by place, gives one
//! ordinary replication stream. Integers are little-endian:
//!
//! ```text
//! part:    | number: u64 | parts in the unit: u32 | bytes of effects: u64 | effects |
//! effect:  | place: u32 | step: u32 | database: u32 | bytes of command: u64 | the command in RESP |
//! ```
//!
//! Effects that share a number and a place are atomic: one command, script or transaction. If
//! several shards have run it, the steps give their order.

mod merger;

pub use merger::{MergePosition, Merger};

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

/// A part as a log holds it.
#[derive(Clone, Copy, Debug)]
pub struct RecordedPart<'a> {
    pub header: LogPart,
    effects: &'a [u8],
}

impl<'a> RecordedPart<'a> {
    const HEADER_BYTES: usize = 20;

    /// The part that starts `bytes`, if all of it is there.
    #[inline]
    pub fn first_of(bytes: &'a [u8]) -> Option<Self> {
        let (number, rest) = bytes.split_first_chunk()?;
        let (parts, rest) = rest.split_first_chunk()?;
        let (number, parts) = (u64::from_le_bytes(*number), u32::from_le_bytes(*parts));
        Some(Self {
            header: LogPart { number, parts },
            effects: split_counted(rest)?.0,
        })
    }

    /// The whole parts that `bytes` starts with.
    #[inline]
    pub fn all_of(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let part = Self::first_of(bytes)?;
            bytes = &bytes[part.len()..];
            Some(part)
        })
    }

    /// Its bytes in the log.
    #[inline]
    pub fn len(&self) -> usize {
        Self::HEADER_BYTES + self.effects.len()
    }

    #[inline]
    pub fn has_effects(&self) -> bool {
        !self.effects.is_empty()
    }

    fn effects(&self) -> impl Iterator<Item = Effect<'a>> + use<'a> {
        let mut bytes = self.effects;
        std::iter::from_fn(move || {
            let (place, rest) = bytes.split_first_chunk()?;
            let (step, rest) = rest.split_first_chunk()?;
            let (db, rest) = rest.split_first_chunk()?;
            let [place, step, db] = [place, step, db].map(|it| u32::from_le_bytes(*it));
            let db = db as usize;
            let command;
            (command, bytes) = split_counted(rest)?;
            Some(Effect {
                place,
                step,
                db,
                command,
            })
        })
    }
}

struct Effect<'a> {
    place: u32,
    step: u32,
    db: usize,
    command: &'a [u8],
}

/// Splits off bytes that follow their count.
#[inline]
fn split_counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(usize::try_from(u64::from_le_bytes(*len)).ok()?)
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

    /// The parts that the shard's own core has not collected yet.
    pub fn unread(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

pub(super) fn encode_effect(
    to: &mut Vec<u8>,
    (place, step): (u32, u32),
    db: usize,
    words: &[impl AsRef<[u8]>],
) {
    to.extend(place.to_le_bytes());
    to.extend(step.to_le_bytes());
    to.extend((db as u32).to_le_bytes());
    to.extend([0; size_of::<u64>()]);
    let start = to.len();
    encode_command(to, words);
    let len = (to.len() - start) as u64;
    to[start - size_of::<u64>()..start].copy_from_slice(&len.to_le_bytes());
}
