//! A small sorted set: one packed element for each member, in order.
//!
//! ```text
//! | n: 1 | the score's n leading bytes | member
//! ```
//!
//! The bytes left out of a score are zero, so a small whole number takes two or three.

use super::Scored;
use crate::types::packed::{MAX_PACKED_BYTES, Packed, Position};
use smallvec::SmallVec;
use std::ops::Range;

const MAX_PREFIX_BYTES: usize = 1 + size_of::<f64>();

#[derive(Clone, Default)]
pub struct Small(Packed);

fn encode((member, score): Scored) -> SmallVec<[u8; 80]> {
    // Adding zero turns -0 into 0, as a small set in Redis does.
    let bits = (score + 0.0).to_bits();
    let kept = 8 - bits.trailing_zeros() as usize / 8;
    let mut element = SmallVec::new();
    element.push(kept as u8);
    element.extend_from_slice(&bits.to_be_bytes()[..kept]);
    element.extend_from_slice(member);
    element
}

#[inline]
pub fn decode(element: &[u8]) -> Scored<'_> {
    let (kept, rest) = (usize::from(element[0]), &element[1..]);
    let bits = match rest.first_chunk() {
        Some(word) => u64::from_be_bytes(*word) & !u64::MAX.unbounded_shr(8 * kept as u32),
        None => (rest[..kept].iter().zip((0..8).rev())).fold(0, |bits, (&byte, place)| {
            bits | u64::from(byte) << (8 * place)
        }),
    };
    (&rest[kept..], f64::from_bits(bits))
}

impl Small {
    /// Whether so many members, of so many bytes in all, can be packed at any setting.
    pub fn can_hold(members: usize, bytes: usize) -> bool {
        bytes + members * 2 * MAX_PREFIX_BYTES <= MAX_PACKED_BYTES
    }

    pub fn from_sorted<'a>(entries: impl Iterator<Item = Scored<'a>>) -> Self {
        Self(entries.map(encode).collect())
    }

    #[inline]
    pub fn packed(&self) -> &Packed {
        &self.0
    }

    #[inline]
    pub fn find(&self, member: &[u8]) -> Option<(Position, f64)> {
        let mut walk = self.0.iter();
        loop {
            let at = walk.front();
            let element = walk.next()?;
            let other = &element[1 + usize::from(element[0])..];
            // Members tend to share a prefix, so the last byte rules most out.
            if other.last() == member.last() && other == member {
                return Some((at, decode(element).1));
            }
        }
    }

    /// Adds a member that is not in the set.
    pub fn insert(&mut self, member: &[u8], score: f64) {
        // From the top, since scores tend to grow: they are times and tallies.
        let mut walk = self.0.iter();
        let mut at = walk.back();
        while let Some((other, other_score)) = walk.next_back().map(decode)
            && (other_score, other) > (score, member)
        {
            at = walk.back();
        }
        self.0.insert(at, &[&encode((member, score))]);
    }

    pub fn remove(&mut self, at: Position) {
        self.0.remove(at, 1);
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.0.remove(self.0.position(ranks.start), ranks.len());
    }

    /// The first run of entries, from the bottom or from the top, that is neither `below` nor
    /// `above`. Where the two follow the set's order, both ends give the same run.
    pub fn ranks_between(
        &self,
        below: impl Fn(Scored) -> bool,
        above: impl Fn(Scored) -> bool,
        from_top: bool,
    ) -> Range<usize> {
        let entries = self.0.iter().map(decode);
        let (first, last) = (entries.clone().next(), entries.clone().next_back());
        if first.is_none_or(&above) || last.is_none_or(&below) {
            return 0..0;
        }
        if from_top {
            let run = first_run(entries.rev(), above, below);
            self.0.len() - run.end..self.0.len() - run.start
        } else {
            first_run(entries, below, above)
        }
    }
}

fn first_run<'a>(
    entries: impl Iterator<Item = Scored<'a>>,
    too_early: impl Fn(Scored) -> bool,
    too_late: impl Fn(Scored) -> bool,
) -> Range<usize> {
    let mut entries = entries.peekable();
    let start = std::iter::from_fn(|| entries.next_if(|&entry| too_early(entry))).count();
    start..start + entries.take_while(|&entry| !too_late(entry)).count()
}
