//! A list: one packed sequence while it is small, and a deque of short ones when it is large.
//!
//! No chunk is empty, and an edit at either end moves at most one chunk's bytes.

use super::packed::{Iter, Packed, Position};
use super::{Collection, Remains};
use std::collections::VecDeque;
use std::ops::Range;

/// Moving this much for a push or a pop at the head costs less than a cache miss.
const CHUNK_BYTES: usize = 2 << 10;
/// A chunk of a few long elements may be larger, so that rounding its allocation wastes little.
const FEW_ELEMENTS: usize = 16;
const CHUNK_OF_FEW_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Head,
    Tail,
}

/// How large a list may be and stay in one piece.
#[derive(Clone, Copy, Debug)]
pub struct ListLimits {
    elements: usize,
    bytes: usize,
}

impl ListLimits {
    /// From `list-max-listpack-size`: a number of elements, or -1 to -5 for 4 to 64 KB.
    #[inline]
    pub fn new(setting: i64) -> Self {
        let (elements, bytes) = match usize::try_from(setting) {
            Ok(elements) => (elements.max(1), 8 << 10),
            Err(_) => (usize::MAX, (2 << 10) << setting.unsigned_abs().min(5)),
        };
        Self { elements, bytes }
    }

    /// Counts a second byte for each element, as a listpack does, to convert where Redis would.
    #[inline]
    fn allow(self, elements: usize, packed_bytes: usize) -> bool {
        elements <= self.elements && packed_bytes + elements <= self.bytes
    }
}

#[derive(Clone)]
pub struct List(Shape);

#[derive(Clone)]
enum Shape {
    Packed(Packed),
    Chunked(Box<Chunks>),
}

#[derive(Clone, Default)]
struct Chunks {
    chunks: VecDeque<Packed>,
    len: usize,
    /// What the elements would add to one packed sequence.
    cost: usize,
}

#[inline]
fn has_room(chunk: &Packed, elements: usize, cost: usize) -> bool {
    let bytes = chunk.byte_len() + cost;
    bytes <= CHUNK_BYTES || (chunk.len() + elements <= FEW_ELEMENTS && bytes <= CHUNK_OF_FEW_BYTES)
}

#[inline]
fn cost_of(chunk: &Packed) -> usize {
    chunk.byte_len() - Packed::new().byte_len()
}

#[inline]
fn edge(chunk: &Packed, end: End) -> Position {
    match end {
        End::Head => Position::START,
        End::Tail => chunk.end(),
    }
}

/// Removes up to `count` elements from one end.
#[inline]
fn trim_chunk(chunk: &mut Packed, end: End, count: usize) {
    match end {
        End::Head => chunk.remove(Position::START, count),
        End::Tail => {
            let from = chunk.position(chunk.len().saturating_sub(count));
            chunk.replace_between(from, chunk.end(), &[]);
        }
    }
}

/// Removes up to `most` copies of `unwanted`, those nearest to `end`, and counts them.
fn remove_from_chunk(chunk: &mut Packed, unwanted: &[u8], end: End, most: usize) -> usize {
    let copies = chunk.iter().filter(|element| *element == unwanted).count();
    let doomed = match end {
        End::Head => 0..copies.min(most),
        End::Tail => copies.saturating_sub(most)..copies,
    };
    if !doomed.is_empty() {
        let mut seen = 0;
        let stays = |element: &&[u8]| {
            seen += usize::from(*element == unwanted);
            *element != unwanted || !doomed.contains(&(seen - 1))
        };
        *chunk = chunk.iter().filter(stays).collect();
    }
    doomed.len()
}

impl Chunks {
    /// The index of the chunk that is `steps` in from one end.
    #[inline]
    fn inward(&self, end: End, steps: usize) -> usize {
        match end {
            End::Head => steps,
            End::Tail => self.chunks.len().wrapping_sub(steps + 1),
        }
    }

    /// Changes one chunk and keeps the totals right.
    #[inline]
    fn edit<T>(&mut self, at: usize, change: impl FnOnce(&mut Packed) -> T) -> T {
        let chunk = &mut self.chunks[at];
        let (len, bytes) = (chunk.len(), chunk.byte_len());
        let result = change(chunk);
        self.len = self.len + chunk.len() - len;
        self.cost = self.cost + chunk.byte_len() - bytes;
        result
    }

    #[inline]
    fn push(&mut self, end: End, element: &[u8]) {
        let outer = self.chunks.get(self.inward(end, 0));
        if !outer.is_some_and(|chunk| has_room(chunk, 1, Packed::cost(element.len()))) {
            self.add_chunk(end);
        }
        self.edit(self.inward(end, 0), |chunk| {
            chunk.insert(edge(chunk, end), &[element]);
        });
    }

    #[cold]
    fn add_chunk(&mut self, end: End) {
        let outer = self.inward(end, 0);
        let fresh = self.chunks.get_mut(outer).map_or_else(Packed::new, |full| {
            full.shrink_to_fit();
            Packed::with_capacity(CHUNK_BYTES)
        });
        match end {
            End::Head => self.chunks.push_front(fresh),
            End::Tail => self.chunks.push_back(fresh),
        }
    }

    #[inline]
    fn trim(&mut self, end: End, mut count: usize) {
        while count > 0 && !self.chunks.is_empty() {
            let outer = self.inward(end, 0);
            if count < self.chunks[outer].len() {
                return self.edit(outer, |chunk| trim_chunk(chunk, end, count));
            }
            count -= self.edit(outer, std::mem::take).len();
            self.chunks.remove(outer);
            if self.chunks.len() * 4 < self.chunks.capacity() {
                self.chunks.shrink_to(self.chunks.len() * 2);
            }
        }
    }

    /// The chunk that holds element `index`, or the end of the list, and the index within it.
    fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let mut rest = index;
            for (at, chunk) in self.chunks.iter().enumerate() {
                match rest.checked_sub(chunk.len()) {
                    Some(beyond) => rest = beyond,
                    None => return (at, rest),
                }
            }
        }
        let mut start = self.len;
        for (at, chunk) in self.chunks.iter().enumerate().rev() {
            start -= chunk.len();
            if start <= index {
                return (at, index - start);
            }
        }
        unreachable!("a chunked list has a chunk that starts at 0")
    }

    /// Replaces `count` elements, 0 or 1, at `index`.
    fn splice(&mut self, index: usize, count: usize, element: &[u8]) {
        let (at, index) = self.locate(index);
        if count > 0 {
            self.edit(at, |chunk| chunk.remove(chunk.position(index), count));
        }
        let insert = |chunk: &mut Packed| chunk.insert(chunk.position(index), &[element]);
        if has_room(&self.chunks[at], 1, Packed::cost(element.len())) {
            return self.edit(at, insert);
        }
        let chunk = &mut self.chunks[at];
        let after = chunk.split_off(chunk.position(index));
        self.chunks.insert(at + 1, after);
        self.chunks.insert(at + 1, Packed::new());
        self.edit(at + 1, insert);
        self.join_small(at.saturating_sub(1)..at + 4);
    }

    fn remove_equal(&mut self, unwanted: &[u8], end: End, most: usize) -> usize {
        let (mut removed, mut steps) = (0, 0);
        while removed < most && steps < self.chunks.len() {
            removed += self.edit(self.inward(end, steps), |chunk| {
                remove_from_chunk(chunk, unwanted, end, most - removed)
            });
            steps += 1;
        }
        self.join_small(match end {
            End::Head => 0..steps + 1,
            End::Tail => self.chunks.len().saturating_sub(steps + 1)..self.chunks.len(),
        });
        removed
    }

    /// Drops the empty chunks in `range`, and joins neighbours that fit in one.
    fn join_small(&mut self, range: Range<usize>) {
        let (mut kept, stop) = (range.start, range.end.min(self.chunks.len()));
        for at in range.start..stop {
            let chunk = std::mem::take(&mut self.chunks[at]);
            if chunk.is_empty() {
                continue;
            }
            if kept > range.start && has_room(&self.chunks[kept - 1], chunk.len(), cost_of(&chunk))
            {
                self.chunks[kept - 1].extend(chunk.iter());
            } else {
                self.chunks[kept] = chunk;
                kept += 1;
            }
        }
        self.chunks.drain(kept..stop);
    }
}

impl Default for List {
    fn default() -> Self {
        Self(Shape::Packed(Packed::new()))
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Shape::Packed(packed) => packed.len(),
            Shape::Chunked(chunks) => chunks.len,
        }
    }

    /// How many pieces it is stored in.
    pub fn chunk_count(&self) -> usize {
        match &self.0 {
            Shape::Packed(_) => 1,
            Shape::Chunked(chunks) => chunks.chunks.len(),
        }
    }

    #[inline]
    pub fn chunk(&self, at: usize) -> &Packed {
        match &self.0 {
            Shape::Packed(packed) => packed,
            Shape::Chunked(chunks) => &chunks.chunks[at],
        }
    }

    fn locate(&self, index: usize) -> (usize, Position) {
        let (at, index) = match &self.0 {
            Shape::Packed(_) => (0, index),
            Shape::Chunked(chunks) => chunks.locate(index),
        };
        (at, self.chunk(at).position(index))
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        let (at, position) = self.locate(index.min(self.len()));
        self.chunk(at).iter_from(position).next()
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<&[u8]> {
        let outer = match &self.0 {
            Shape::Packed(packed) => packed,
            Shape::Chunked(chunks) => &chunks.chunks[chunks.inward(end, 0)],
        };
        match end {
            End::Head => outer.iter().next(),
            End::Tail => outer.iter().next_back(),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.range(0..self.len())
    }

    /// The elements at `indexes`, which must lie within the list.
    pub fn range(&self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = &[u8]> {
        let ((first, from), (last, to)) = (self.locate(indexes.start), self.locate(indexes.end));
        (first..last + 1).flat_map(move |at| -> Iter<'_> {
            let chunk = self.chunk(at);
            let from = if at == first { from } else { Position::START };
            chunk.between(from, if at == last { to } else { chunk.end() })
        })
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limits: ListLimits) {
        self.make_room(element, limits);
        match &mut self.0 {
            Shape::Packed(packed) => packed.insert(edge(packed, end), &[element]),
            Shape::Chunked(chunks) => chunks.push(end, element),
        }
    }

    /// Removes up to `count` elements from one end.
    #[inline]
    pub fn trim(&mut self, end: End, count: usize, limits: ListLimits) {
        match &mut self.0 {
            Shape::Packed(packed) => trim_chunk(packed, end, count),
            Shape::Chunked(chunks) => chunks.trim(end, count),
        }
        self.repack_if_small(limits);
    }

    /// Puts `element` before the one at `index`, which may be the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: ListLimits) {
        if index == self.len() {
            return self.push(End::Tail, element, limits);
        }
        self.splice(index, 0, element, limits);
    }

    /// Replaces the element at `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8], limits: ListLimits) {
        self.splice(index, 1, element, limits);
        self.repack_if_small(limits);
    }

    fn splice(&mut self, index: usize, count: usize, element: &[u8], limits: ListLimits) {
        self.make_room(element, limits);
        match &mut self.0 {
            Shape::Packed(packed) => packed.splice(packed.position(index), count, &[element]),
            Shape::Chunked(chunks) => chunks.splice(index, count, element),
        }
    }

    /// Removes up to `most` copies of `unwanted`, those nearest to `end`, and counts them.
    pub fn remove(&mut self, unwanted: &[u8], end: End, most: usize, limits: ListLimits) -> usize {
        let removed = match &mut self.0 {
            Shape::Packed(packed) => remove_from_chunk(packed, unwanted, end, most),
            Shape::Chunked(chunks) => chunks.remove_equal(unwanted, end, most),
        };
        self.repack_if_small(limits);
        removed
    }

    /// As in Redis, a replacement counts as one more element here.
    #[inline]
    fn make_room(&mut self, element: &[u8], limits: ListLimits) {
        if let Shape::Packed(packed) = &self.0
            && !limits.allow(packed.len() + 1, packed.byte_len() + element.len())
        {
            let mut chunks = Box::<Chunks>::default();
            packed.iter().for_each(|old| chunks.push(End::Tail, old));
            self.0 = Shape::Chunked(chunks);
        }
    }

    /// Waits for half the limit, so that a list near it does not convert back and forth.
    #[inline]
    fn repack_if_small(&mut self, limits: ListLimits) {
        if let Shape::Chunked(chunks) = &self.0
            && limits.allow(chunks.len * 2, chunks.cost * 2)
        {
            self.0 = Shape::Packed(chunks.chunks.iter().flat_map(Packed::iter).collect());
        }
    }
}

impl Collection for List {
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Shape::Packed(_) => "listpack",
            Shape::Chunked(_) => "quicklist",
        }
    }

    fn allocations(&self) -> usize {
        self.chunk_count()
    }

    fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Shape::Packed(packed) => packed.allocated_bytes(),
            Shape::Chunked(list) => {
                let slack = |chunk: &Packed| chunk.allocated_bytes() - cost_of(chunk);
                let slacks = list.chunks.iter().map(slack);
                size_of::<Chunks>()
                    + list.chunks.capacity() * size_of::<Packed>()
                    + list.cost
                    + super::estimate_total(slacks, samples, list.chunks.len())
            }
        }
    }

    fn into_remains(self) -> Remains {
        match self.0 {
            Shape::Packed(packed) => Box::new(std::iter::once(packed).map(drop)),
            Shape::Chunked(list) => Box::new(list.chunks.into_iter().map(drop)),
        }
    }
}

#[cfg(test)]
mod tests;
