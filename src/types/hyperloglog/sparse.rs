//! The sparse encoding: runs of equal registers. Ranks and lengths are stored less one.
//!
//! ```text
//! 00llllll           up to 64 zeros
//! 01llllll llllllll  up to 16,384 zeros
//! 1rrrrrll           up to 4 registers with a rank of up to 32
//! ```
//! The same registers can be written in many ways. Runs are split and joined where Redis splits and
//! joins them, so that the same commands give the same bytes.

use smallvec::SmallVec;

use super::{Corrupt, HEADER_BYTES, REGISTERS};

const MAX_RANK: u8 = 32;
const MAX_RANKED_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;

/// How many steps the search for runs to join takes after a change.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
    /// The bytes that it takes.
    pub width: usize,
}

impl Run {
    #[inline]
    fn read(bytes: &[u8]) -> Option<Self> {
        let first = *bytes.first()?;
        let low_bits = usize::from(first & 0x3f);
        let (rank, len, width) = match first >> 6 {
            0 => (0, low_bits, 1),
            1 => (0, low_bits << 8 | usize::from(*bytes.get(1)?), 2),
            _ => ((first >> 2 & 0x1f) + 1, low_bits & 3, 1),
        };
        Some(Self {
            rank,
            len: len + 1,
            width,
        })
    }
}

pub fn encode_run(to: &mut impl Extend<u8>, rank: u8, len: usize) {
    match (rank, len) {
        (_, 0) => {}
        (0, ..=MAX_SHORT_ZERO_RUN) => to.extend([len as u8 - 1]),
        (0, _) => to.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
        _ => to.extend([ranked_run(rank, len)]),
    }
}

fn ranked_run(rank: u8, len: usize) -> u8 {
    0x80 | (rank - 1) << 2 | (len as u8 - 1)
}

/// Visits each run with the index of its first register. They must cover the registers exactly.
#[inline]
pub fn for_each_run(mut body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result<(), Corrupt> {
    let mut index = 0;
    while !body.is_empty() {
        let run = Run::read(body).filter(|run| index + run.len <= REGISTERS);
        let run = run.ok_or(Corrupt)?;
        visit(index, run);
        index += run.len;
        body = &body[run.width..];
    }
    if index == REGISTERS {
        Ok(())
    } else {
        Err(Corrupt)
    }
}

pub enum Raise {
    AlreadyThere,
    Done,
    NeedsDense,
}

/// Raises a register of a whole value, which may not grow past `max_bytes`.
pub fn raise(
    value: &mut Vec<u8>,
    index: usize,
    rank: u8,
    max_bytes: usize,
) -> Result<Raise, Corrupt> {
    let (mut at, mut previous, mut before) = (HEADER_BYTES, HEADER_BYTES, index);
    let run = loop {
        let run = Run::read(&value[at..]).ok_or(Corrupt)?;
        if before < run.len {
            break run;
        }
        before -= run.len;
        previous = at;
        at += run.width;
    };
    if run.rank >= rank {
        return Ok(Raise::AlreadyThere);
    }
    if rank > MAX_RANK {
        return Ok(Raise::NeedsDense);
    }
    let mut pieces = SmallVec::<[u8; 5]>::new();
    encode_run(&mut pieces, run.rank, before);
    encode_run(&mut pieces, rank, 1);
    encode_run(&mut pieces, run.rank, run.len - before - 1);
    if pieces.len() > run.width && value.len() + pieces.len() - run.width > max_bytes {
        return Ok(Raise::NeedsDense);
    }
    value.splice(at..at + run.width, pieces);
    join_runs(value, previous);
    Ok(Raise::Done)
}

fn join_runs(value: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = Run::read(&value[at..]) else {
            return;
        };
        let next = Run::read(&value[at + run.width..]);
        match next.filter(|next| run.rank > 0 && next.rank == run.rank) {
            Some(next) if run.len + next.len <= MAX_RANKED_RUN => {
                value.remove(at);
                value[at] = ranked_run(run.rank, run.len + next.len);
            }
            _ => at += run.width,
        }
    }
}
