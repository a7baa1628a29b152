//! A set of slots, as ranges: a node's slots are a few runs as a rule.

use crate::keyspace::SLOTS;
use std::fmt;
use std::ops::{BitAnd, BitOr, Range, Sub};

pub const BITMAP_BYTES: usize = SLOTS / 8;

/// The slots at which membership changes, in order. Each range has two.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(Vec<usize>);

impl SlotSet {
    pub fn one(slot: usize) -> Self {
        Self::from(slot..slot + 1)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ranges().map(|range| range.len()).sum()
    }

    pub fn contains(&self, slot: usize) -> bool {
        self.0.partition_point(|&edge| edge <= slot) % 2 == 1
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<usize>> {
        self.0.chunks_exact(2).map(|edges| edges[0]..edges[1])
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.ranges().flatten()
    }

    /// As on the bus: slot 0 is the lowest bit of the first byte.
    pub fn from_bitmap(bitmap: &[u8; BITMAP_BYTES]) -> Self {
        let (mut edges, mut carry) = (Vec::new(), 0);
        for (index, bytes) in bitmap.as_chunks().0.iter().enumerate() {
            let word = u64::from_le_bytes(*bytes);
            let mut changes = word ^ (word << 1 | carry);
            while changes != 0 {
                edges.push(index * 64 + changes.trailing_zeros() as usize);
                changes &= changes - 1;
            }
            carry = word >> 63;
        }
        edges.extend((carry == 1).then_some(SLOTS));
        Self(edges)
    }

    pub fn to_bitmap(&self) -> [u8; BITMAP_BYTES] {
        let mut bitmap = [0; BITMAP_BYTES];
        for Range { start, end } in self.ranges() {
            let (first, last) = (start / 8, (end - 1) / 8);
            let (head, tail) = (0xff << (start % 8), 0xff >> (7 - (end - 1) % 8));
            if first == last {
                bitmap[first] |= head & tail;
            } else {
                bitmap[first] |= head;
                bitmap[first + 1..last].fill(0xff);
                bitmap[last] |= tail;
            }
        }
        bitmap
    }

    fn combine(&self, other: &Self, keeps: fn(bool, bool) -> bool) -> Self {
        let (mut left, mut right, mut edges) = (0, 0, Vec::new());
        while left < self.0.len() || right < other.0.len() {
            let next = |set: &Self, at: usize| set.0.get(at).copied().unwrap_or(usize::MAX);
            let (ours, theirs) = (next(self, left), next(other, right));
            left += usize::from(ours <= theirs);
            right += usize::from(theirs <= ours);
            if keeps(left % 2 == 1, right % 2 == 1) != (edges.len() % 2 == 1) {
                edges.push(ours.min(theirs));
            }
        }
        Self(edges)
    }
}

impl From<Range<usize>> for SlotSet {
    fn from(range: Range<usize>) -> Self {
        match range.is_empty() {
            true => Self::default(),
            false => Self(vec![range.start, range.end]),
        }
    }
}

impl FromIterator<usize> for SlotSet {
    fn from_iter<I: IntoIterator<Item = usize>>(slots: I) -> Self {
        let mut bitmap = [0; BITMAP_BYTES];
        for slot in slots {
            bitmap[slot / 8] |= 1 << (slot % 8);
        }
        Self::from_bitmap(&bitmap)
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        self.combine(other, |left, right| left || right)
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: Self) -> SlotSet {
        self.combine(other, |left, right| left && right)
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        self.combine(other, |left, right| left && !right)
    }
}

/// As in CLUSTER NODES, with a space before each range.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ranges().try_for_each(|range| match range.len() {
            1 => write!(f, " {}", range.start),
            _ => write!(f, " {}-{}", range.start, range.end - 1),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn it_agrees_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for base in [0, 5000, SLOTS - 150].repeat(30) {
            let [left, right] = [(); 2].map(|()| {
                let starts = [(); 6].map(|()| (base + rng.usize(..150), rng.usize(..30)));
                let runs = starts.map(|(start, length)| start..SLOTS.min(start + length));
                BTreeSet::from_iter(runs.into_iter().flatten())
            });
            let set = |plain: &BTreeSet<usize>| SlotSet::from_iter(plain.iter().copied());
            assert!(set(&left).iter().eq(left.iter().copied()));
            assert_eq!(SlotSet::from_bitmap(&set(&left).to_bitmap()), set(&left));
            assert_eq!(set(&left).contains(base + 70), left.contains(&(base + 70)));
            assert_eq!(&set(&left) | &set(&right), set(&(&left | &right)));
            assert_eq!(&set(&left) & &set(&right), set(&(&left & &right)));
            assert_eq!(&set(&left) - &set(&right), set(&(&left - &right)));
        }
    }
}
