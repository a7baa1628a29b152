//! A sequence of byte strings in one allocation, walked from either end at one byte an element.
//!
//! ```text
//! | link | element | link | element | ... | link | slack | count | end |
//! ```
//!
//! An element's *tag* is its length. The *link* between two elements is the XOR of their tags,
//! with 0 for the outside, so whoever knows the tag on one side learns the other. An element of
//! `LONG` bytes or more has the tag `LONG`, and its length as a `u32` before and after it.
//!
//! `end` is where the slack starts. It and `count` are `u16`, or `u32` in an allocation over 64 KB.
//! Integers stay text: every read is a plain slice, and a reply is a copy.

use super::thin_bytes::{ThinBytes, size_class};

/// Owners change encoding before this size, whatever their thresholds say.
pub const MAX_PACKED_BYTES: usize = 1 << 30;
/// The longest element that the totals can describe, when it is alone.
pub const MAX_ELEMENT_BYTES: usize = u32::MAX as usize - 32;
/// Up to here, growth takes the allocator's whole block. Above it, slack would be real waste.
const MAX_ROUNDED_BYTES: usize = 56 << 10;
const NARROW_TOTALS_BYTES: usize = 2 * size_of::<u16>();
const WIDE_TOTALS_BYTES: usize = 2 * size_of::<u32>();
const MAX_NARROW_BYTES: usize = u16::MAX as usize;
const LONG: u8 = u8::MAX;
const LONG_LENGTH_BYTES: usize = size_of::<u32>();
/// What a sequence without an allocation reads as.
const EMPTY: &[u8] = &[0, 0, 0, 1, 0];

#[derive(Clone, Default)]
pub struct Packed(ThinBytes);

/// A place between two elements. It stays valid until something before it changes.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    index: usize,
    /// Where the link is.
    offset: usize,
    tag_before: u8,
}

impl Position {
    pub const START: Self = Self {
        index: 0,
        offset: 0,
        tag_before: 0,
    };

    /// How many elements come before it.
    #[inline]
    pub fn index(self) -> usize {
        self.index
    }
}

#[inline]
fn read_length(bytes: &[u8], offset: usize) -> usize {
    let length = bytes[offset..].first_chunk().expect("a whole length");
    u32::from_le_bytes(*length) as usize
}

#[inline]
fn write_length(bytes: &mut [u8], offset: usize, length: usize) {
    let length = u32::try_from(length).expect("owners keep a packed sequence below 4 GB");
    bytes[offset..][..LONG_LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

/// Where an allocation of `capacity` bytes keeps its totals.
#[inline]
fn totals_offset(capacity: usize) -> usize {
    match capacity {
        ..=MAX_NARROW_BYTES => capacity.saturating_sub(NARROW_TOTALS_BYTES),
        _ => capacity - WIDE_TOTALS_BYTES,
    }
}

/// The count and the end.
#[inline]
fn read_totals(bytes: &[u8]) -> (usize, usize) {
    if bytes.len() > MAX_NARROW_BYTES {
        let at = totals_offset(bytes.len());
        return (
            read_length(bytes, at),
            read_length(bytes, at + size_of::<u32>()),
        );
    }
    let both = u32::from_le_bytes(*bytes.last_chunk().expect("the totals")) as usize;
    (both % (1 << u16::BITS), both >> u16::BITS)
}

#[inline]
fn write_totals(bytes: &mut [u8], count: usize, end: usize) {
    let at = totals_offset(bytes.len());
    if bytes.len() > MAX_NARROW_BYTES {
        write_length(bytes, at, count);
        write_length(bytes, at + size_of::<u32>(), end);
    } else {
        write_length(bytes, at, count | (end << u16::BITS));
    }
}

/// The allocation for elements that reach to `end`.
fn capacity_for(end: usize) -> usize {
    match end + NARROW_TOTALS_BYTES {
        small @ ..=MAX_ROUNDED_BYTES => size_class(small),
        narrow @ ..=MAX_NARROW_BYTES => narrow,
        _ => end + WIDE_TOTALS_BYTES,
    }
}

impl Packed {
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty sequence that will not reallocate while `byte_len` is at most `bytes`.
    pub fn with_capacity(bytes: usize) -> Self {
        let mut packed = Self::new();
        packed.reallocate(bytes.max(EMPTY.len()) - NARROW_TOTALS_BYTES);
        packed
    }

    /// What an element of this length adds to `byte_len`.
    #[inline]
    pub fn cost(element_len: usize) -> usize {
        1 + element_len + usize::from(element_len >= LONG.into()) * 2 * LONG_LENGTH_BYTES
    }

    #[inline]
    fn buffer(&self) -> &[u8] {
        if self.0.is_empty() { EMPTY } else { &self.0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        read_totals(self.buffer()).0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes in use, with about those of the totals.
    #[inline]
    pub fn byte_len(&self) -> usize {
        self.end_offset() + NARROW_TOTALS_BYTES
    }

    #[inline]
    fn end_offset(&self) -> usize {
        read_totals(self.buffer()).1
    }

    pub fn allocated_bytes(&self) -> usize {
        self.0.allocated_bytes()
    }

    /// The position after the last element.
    #[inline]
    pub fn end(&self) -> Position {
        let (index, end) = read_totals(self.buffer());
        Position {
            index,
            offset: end - 1,
            tag_before: self.buffer()[end - 1],
        }
    }

    /// The position before element `index`, or the end. Walks from the nearer end.
    pub fn position(&self, index: usize) -> Position {
        let (mut walk, len) = (self.iter(), self.len());
        if index <= len / 2 {
            walk.by_ref().take(index).for_each(drop);
            walk.front
        } else {
            let after = len.saturating_sub(index);
            walk.by_ref().rev().take(after).for_each(drop);
            walk.back
        }
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.iter_from(self.position(index)).next()
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        self.iter_from(Position::START)
    }

    #[inline]
    pub fn iter_from(&self, front: Position) -> Iter<'_> {
        self.between(front, self.end())
    }

    #[inline]
    pub fn between(&self, front: Position, back: Position) -> Iter<'_> {
        let bytes = self.buffer();
        Iter { bytes, front, back }
    }

    /// Where `wanted` starts one of the groups of `stride` elements.
    #[inline]
    pub fn find(&self, wanted: &[u8], stride: usize) -> Option<Position> {
        let mut walk = self.iter();
        loop {
            let at = walk.front;
            let element = walk.next()?;
            // Names in one collection tend to share a prefix, so the last byte rules most out.
            if element.last() == wanted.last() && element == wanted {
                return Some(at);
            }
            for _ in 1..stride {
                walk.next();
            }
        }
    }

    #[inline]
    pub fn push(&mut self, element: &[u8]) {
        self.insert(self.end(), &[element]);
    }

    #[inline]
    pub fn insert(&mut self, at: Position, elements: &[&[u8]]) {
        self.replace_between(at, at, elements);
    }

    #[inline]
    pub fn remove(&mut self, at: Position, count: usize) {
        self.splice(at, count, &[]);
    }

    /// Replaces up to `count` elements from `at` on.
    #[inline]
    pub fn splice(&mut self, at: Position, count: usize, elements: &[&[u8]]) {
        let mut walk = self.iter_from(at);
        walk.by_ref().take(count).for_each(drop);
        self.replace_between(at, walk.front, elements);
    }

    pub fn replace_between(&mut self, from: Position, to: Position, elements: &[&[u8]]) {
        let (len, old_end) = read_totals(self.buffer());
        let tag_after = self.buffer()[to.offset] ^ to.tag_before;
        let added: usize = elements.iter().map(|new| Self::cost(new.len())).sum();
        let (old_tail, new_tail) = (to.offset + 1, from.offset + added + 1);
        let end = new_tail + (old_end - old_tail);
        if end > totals_offset(self.0.len()) {
            self.reallocate(end);
        }
        let bytes = &mut *self.0;
        if old_tail != new_tail && old_tail != old_end {
            bytes.copy_within(old_tail..old_end, new_tail);
        }
        let mut at = from;
        for element in elements {
            at = write_element(bytes, at, element);
        }
        bytes[at.offset] = at.tag_before ^ tag_after;
        write_totals(bytes, at.index + (len - to.index), end);
        if end < old_end && end * 3 < bytes.len() {
            self.shrink_to_fit();
        }
    }

    /// Moves the elements from `at` on to a new sequence.
    pub fn split_off(&mut self, at: Position) -> Self {
        let tail = self.iter_from(at).collect();
        self.replace_between(at, self.end(), &[]);
        self.shrink_to_fit();
        tail
    }

    pub fn shrink_to_fit(&mut self) {
        if capacity_for(self.end_offset()) < self.0.len() {
            self.reallocate(self.end_offset());
        }
    }

    /// Moves to an allocation with room for elements up to `room`.
    #[inline(never)]
    fn reallocate(&mut self, room: usize) {
        let (count, end) = read_totals(self.buffer());
        self.0 = ThinBytes::padded(&self.buffer()[..end], capacity_for(room));
        write_totals(&mut self.0, count, end);
    }
}

/// Writes the link at `at` and the element after it. Returns the position that follows.
#[inline]
fn write_element(bytes: &mut [u8], at: Position, element: &[u8]) -> Position {
    let tag = u8::try_from(element.len()).unwrap_or(LONG);
    bytes[at.offset] = at.tag_before ^ tag;
    let mut start = at.offset + 1;
    if tag == LONG {
        write_length(bytes, start, element.len());
        start += LONG_LENGTH_BYTES;
        write_length(bytes, start + element.len(), element.len());
    }
    bytes[start..][..element.len()].copy_from_slice(element);
    Position {
        index: at.index + 1,
        offset: at.offset + Packed::cost(element.len()),
        tag_before: tag,
    }
}

impl<T: AsRef<[u8]>> Extend<T> for Packed {
    fn extend<I: IntoIterator<Item = T>>(&mut self, elements: I) {
        for element in elements {
            let needed = self.end_offset() + Self::cost(element.as_ref().len());
            if needed > totals_offset(self.0.len()) {
                self.reallocate(needed.max(2 * self.end_offset()));
            }
            self.push(element.as_ref());
        }
        self.shrink_to_fit();
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Packed {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        let mut packed = Self::new();
        packed.extend(elements);
        packed
    }
}

#[derive(Clone)]
pub struct Iter<'a> {
    bytes: &'a [u8],
    front: Position,
    back: Position,
}

impl Iter<'_> {
    /// The position before the element that `next` gives.
    #[inline]
    pub fn front(&self) -> Position {
        self.front
    }

    /// The position after the element that `next_back` gives.
    #[inline]
    pub fn back(&self) -> Position {
        self.back
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let at = self.front;
        if at.index >= self.back.index {
            return None;
        }
        let tag = self.bytes[at.offset] ^ at.tag_before;
        let (len, margin) = match tag {
            LONG => (read_length(self.bytes, at.offset + 1), LONG_LENGTH_BYTES),
            short => (short.into(), 0),
        };
        let start = at.offset + 1 + margin;
        self.front = Position {
            index: at.index + 1,
            offset: start + len + margin,
            tag_before: tag,
        };
        Some(&self.bytes[start..start + len])
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.back.index.saturating_sub(self.front.index);
        (len, Some(len))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let at = self.back;
        if self.front.index >= at.index {
            return None;
        }
        let (len, margin) = match at.tag_before {
            LONG => {
                let len = read_length(self.bytes, at.offset - LONG_LENGTH_BYTES);
                (len, LONG_LENGTH_BYTES)
            }
            short => (short.into(), 0),
        };
        let start = at.offset - margin - len;
        let offset = start - margin - 1;
        self.back = Position {
            index: at.index - 1,
            offset,
            tag_before: self.bytes[offset] ^ at.tag_before,
        };
        Some(&self.bytes[start..start + len])
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn element() -> impl Strategy<Value = Vec<u8>> {
        let len = prop_oneof![8 => 0..20usize, 2 => 253..258usize, 1 => Just(70_000)];
        (len, any::<u8>()).prop_map(|(len, byte)| vec![byte; len])
    }

    #[test]
    fn totals_read_back_on_both_sides_of_the_wide_form() {
        let mut packed = Packed::from_iter([vec![7; MAX_NARROW_BYTES - 30]]);
        for len in 2..40 {
            packed.push(b"");
            assert_eq!((packed.len(), packed.iter().rev().count()), (len, len));
        }
        assert_eq!(Packed::from_iter(vec![b""; 70_000]).iter().count(), 70_000);
    }

    proptest! {
        #![proptest_config(crate::seeded(48))]
        #[test]
        fn behaves_as_a_vector(
            edits in prop::collection::vec(
                (0..40usize, 0..4usize, prop::collection::vec(element(), 0..6)),
                1..30,
            ),
        ) {
            let (mut packed, mut model) = (Packed::new(), Vec::<Vec<u8>>::new());
            for (index, count, new) in edits {
                let slices: Vec<&[u8]> = new.iter().map(Vec::as_slice).collect();
                packed.splice(packed.position(index), count, &slices);
                model.splice(index.min(model.len())..(index + count).min(model.len()), new);
                prop_assert_eq!(packed.len(), model.len());
                prop_assert!(packed.iter().eq(&model));
                prop_assert!(packed.iter().rev().eq(model.iter().rev()));
                if let Some(wanted) = model.get(index) {
                    let first = model.iter().position(|element| element == wanted);
                    prop_assert_eq!(packed.find(wanted, 1).map(Position::index), first);
                }
            }
            let tail = packed.split_off(packed.position(model.len() / 2));
            prop_assert!(packed.iter().chain(tail.iter()).eq(&model));
        }
    }
}
