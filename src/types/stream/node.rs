//! A run of neighbouring entries, packed into one buffer.
//!
//! ```text
//! buffer = pairs name*  entry*               the names are those of the first entry
//! entry  = flags ms seq value*               when it has the first entry's names
//!        | flags ms seq pairs (name value)*  otherwise
//! ```
//! Numbers are LEB128, and a string is its length and its bytes. `ms` counts from the node's base
//! ID, and so does `seq` within the base's millisecond. A deleted entry only gets a flag, and its
//! bytes go when the whole node does. IDs rise, those of deleted entries included.

use std::ops::Range;

use super::StreamId;
use crate::protocol::parse_integer;

const DELETED: u8 = 1;
const OWN_NAMES: u8 = 2;

/// No node is filled beyond this, whatever the settings say, and no entry may be larger.
pub const MAX_NODE_BYTES: usize = 1 << 30;

/// A new node expects to be like the one before it, up to this size.
const MAX_RESERVED_BYTES: usize = 4096;
const MAX_RESERVED_ENTRIES: usize = 128;

/// The settings `stream-node-max-entries` and `stream-node-max-bytes`. Zero is no limit.
#[derive(Clone, Copy, Debug)]
pub struct NodeLimits {
    pub entries: usize,
    pub bytes: usize,
}

#[derive(Clone)]
pub(super) struct Node {
    base: StreamId,
    buffer: Vec<u8>,
    /// Where each entry starts in the buffer.
    starts: Vec<u32>,
    live: usize,
    /// Every entry before this one is deleted, and this one is not.
    first_live: usize,
    /// The size of Redis's listpack for these entries, less its two counters. The byte limit
    /// applies to that size, so that nodes end, and `~` trims stop, where they do in Redis.
    listpack_bytes: usize,
}

impl Node {
    /// A node that holds one entry. `fields` alternates names and values.
    pub fn new(id: StreamId, fields: &[impl AsRef<[u8]>], previous: Option<&Self>) -> Self {
        const LISTPACK_FRAME_BYTES: usize = 7;
        let (bytes, entries) = previous.map_or((0, 0), |n| (n.buffer.len(), n.starts.len()));
        let mut node = Self {
            base: id,
            buffer: Vec::with_capacity(bytes.min(MAX_RESERVED_BYTES)),
            starts: Vec::with_capacity(entries.min(MAX_RESERVED_ENTRIES)),
            live: 0,
            first_live: 0,
            listpack_bytes: LISTPACK_FRAME_BYTES + listpack_integer_bytes(0),
        };
        node.push_pair_count(fields.len() / 2);
        for name in fields.iter().step_by(2) {
            node.push_string(name.as_ref());
        }
        node.push(id, fields);
        node
    }

    #[inline]
    pub fn accepts(&self, id: StreamId, payload_bytes: usize, limits: NodeLimits) -> bool {
        let max_bytes = match limits.bytes {
            0 => MAX_NODE_BYTES,
            bytes => bytes.min(MAX_NODE_BYTES),
        };
        let counters = listpack_integer_bytes(self.live as i64)
            + listpack_integer_bytes((self.starts.len() - self.live) as i64);
        self.listpack_bytes + counters + payload_bytes < max_bytes
            && (limits.entries == 0 || self.starts.len() < limits.entries)
            // XSETID can take the stream's last ID back below a deleted entry's.
            && id > self.last_id()
    }

    #[inline]
    pub fn push(&mut self, id: StreamId, fields: &[impl AsRef<[u8]>]) {
        let start = u32::try_from(self.buffer.len()).expect("a node ends at its byte limit");
        let shares_names = self.has_names_of(fields);
        self.starts.push(start);
        self.live += 1;
        self.buffer.push(if shares_names { 0 } else { OWN_NAMES });
        let ms = id.ms - self.base.ms;
        let stored_seq = id.seq - self.seq_origin(ms);
        push_number(&mut self.buffer, ms);
        push_number(&mut self.buffer, stored_seq);
        let stored = if shares_names {
            for pair in fields.chunks_exact(2) {
                self.push_string(pair[1].as_ref());
            }
            fields.len() / 2
        } else {
            self.push_pair_count(fields.len() / 2);
            for field in fields {
                self.push_string(field.as_ref());
            }
            fields.len() + 1
        };
        // Redis frames an entry with flags, two ID deltas and a count of its elements.
        let seq = id.seq.wrapping_sub(self.base.seq);
        let frame = [0, ms as i64, seq as i64, stored as i64 + 3];
        self.listpack_bytes += frame.map(listpack_integer_bytes).iter().sum::<usize>();
    }

    fn push_pair_count(&mut self, pairs: usize) {
        push_number(&mut self.buffer, pairs as u64);
        self.listpack_bytes += listpack_integer_bytes(pairs as i64);
    }

    #[inline]
    fn push_string(&mut self, string: &[u8]) {
        push_number(&mut self.buffer, string.len() as u64);
        self.buffer.extend_from_slice(string);
        self.listpack_bytes += listpack_string_bytes(string);
    }

    #[inline]
    fn has_names_of(&self, fields: &[impl AsRef<[u8]>]) -> bool {
        let mut names = Reader(&self.buffer);
        names.number() as usize == fields.len() / 2
            && (fields.chunks_exact(2)).all(|pair| pair[0].as_ref() == names.string())
    }

    #[inline]
    fn seq_origin(&self, ms_since_base: u64) -> u64 {
        if ms_since_base == 0 { self.base.seq } else { 0 }
    }

    /// Gives back spare room, once no more entries will come.
    pub fn seal(&mut self) {
        self.buffer.shrink_to_fit();
        self.starts.shrink_to_fit();
    }

    pub fn live(&self) -> usize {
        self.live
    }

    /// The ID of the last entry, deleted or not.
    #[inline]
    pub fn last_id(&self) -> StreamId {
        self.entry_at(self.starts[self.starts.len() - 1]).id
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        (self.starts.get(self.first_live)).map(|&start| self.entry_at(start))
    }

    pub fn range(
        &self,
        first: StreamId,
        last: StreamId,
    ) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.starts[self.indexes(first, last)]
            .iter()
            .map(|&start| self.entry_at(start))
            .filter(|entry| entry.flags & DELETED == 0)
    }

    fn indexes(&self, first: StreamId, last: StreamId) -> Range<usize> {
        let from = match first <= self.base {
            true => 0,
            false => (self.starts).partition_point(|&start| self.entry_at(start).id < first),
        };
        let to = match last >= self.last_id() {
            true => self.starts.len(),
            false => (self.starts).partition_point(|&start| self.entry_at(start).id <= last),
        };
        from.max(self.first_live).min(to)..to
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let found = self.indexes(id, id).find(|&index| self.is_live(index));
        found.map(|index| self.remove_at(index)).is_some()
    }

    pub fn remove_first(&mut self) {
        self.remove_at(self.first_live);
    }

    fn remove_at(&mut self, index: usize) {
        self.buffer[self.starts[index] as usize] |= DELETED;
        self.live -= 1;
        while self.first_live < self.starts.len() && !self.is_live(self.first_live) {
            self.first_live += 1;
        }
    }

    fn is_live(&self, index: usize) -> bool {
        self.buffer[self.starts[index] as usize] & DELETED == 0
    }

    #[inline]
    fn entry_at(&self, start: u32) -> Entry<'_> {
        let mut body = Reader(&self.buffer[start as usize..]);
        let flags = body.byte();
        let ms = body.number();
        let seq = body.number() + self.seq_origin(ms);
        Entry {
            id: StreamId::new(self.base.ms + ms, seq),
            flags,
            shared_names: Reader(&self.buffer),
            body,
        }
    }

    pub fn allocated_bytes(&self) -> usize {
        self.buffer.capacity() + self.starts.capacity() * size_of::<u32>()
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: StreamId,
    flags: u8,
    shared_names: Reader<'a>,
    body: Reader<'a>,
}

impl<'a> Entry<'a> {
    /// Its names and values.
    pub fn fields(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> {
        let mut body = self.body;
        let mut names = (self.flags & OWN_NAMES == 0).then_some(self.shared_names);
        let pairs = names.as_mut().unwrap_or(&mut body).number() as usize;
        (0..pairs).map(move |_| (names.as_mut().unwrap_or(&mut body).string(), body.string()))
    }
}

#[derive(Clone, Copy)]
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    fn byte(&mut self) -> u8 {
        let byte = self.0[0];
        self.0 = &self.0[1..];
        byte
    }

    #[inline]
    fn number(&mut self) -> u64 {
        let (mut number, mut shift) = (0, 0);
        loop {
            let byte = self.byte();
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number;
            }
            shift += 7;
        }
    }

    #[inline]
    fn string(&mut self) -> &'a [u8] {
        let len = self.number() as usize;
        let (string, rest) = self.0.split_at(len);
        self.0 = rest;
        string
    }
}

#[inline]
fn push_number(to: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        to.push(number as u8 | 0x80);
        number >>= 7;
    }
    to.push(number as u8);
}

#[inline]
fn listpack_integer_bytes(value: i64) -> usize {
    match value {
        0..128 => 2,
        -0x1000..0x1000 => 3,
        -0x8000..0x8000 => 4,
        -0x80_0000..0x80_0000 => 5,
        -0x8000_0000..0x8000_0000 => 6,
        _ => 10,
    }
}

#[inline]
fn listpack_string_bytes(string: &[u8]) -> usize {
    if let Some(integer) = parse_integer(string) {
        return listpack_integer_bytes(integer);
    }
    let encoded = match string.len() {
        len @ 0..64 => len + 1,
        len @ 64..4096 => len + 2,
        len => len + 5,
    };
    let back_length = (encoded.ilog2() / 7 + 1) as usize;
    encoded + back_length
}
