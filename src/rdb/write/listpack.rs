//! Builds a listpack, which is the only form that a stream's node has.

use crate::protocol::parse_integer;
use crate::rdb::codes::listpack::{END, HEADER_BYTES, UNCOUNTED, back_length_bytes};

pub struct Listpack<'a> {
    bytes: &'a mut Vec<u8>,
    count: usize,
}

impl<'a> Listpack<'a> {
    pub fn new(empty: &'a mut Vec<u8>) -> Self {
        empty.resize(HEADER_BYTES, 0);
        Self {
            bytes: empty,
            count: 0,
        }
    }

    pub fn integer(&mut self, value: i64) {
        let bytes = value.to_le_bytes();
        match value {
            0..0x80 => self.push(&bytes[..1], &[]),
            -0x1000..0x1000 => self.push(&[0xc0 | bytes[1] & 0x1f], &bytes[..1]),
            -0x8000..0x8000 => self.push(&[0xf1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.push(&[0xf2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.push(&[0xf3], &bytes[..4]),
            _ => self.push(&[0xf4], &bytes),
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match (parse_integer(string), string.len()) {
            (Some(value), _) => self.integer(value),
            (None, ..64) => self.push(&[0x80 | a], string),
            (None, ..4096) => self.push(&[0xe0 | b, a], string),
            (None, _) => self.push(&[0xf0, a, b, c, d], string),
        }
    }

    fn push(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        let len = head.len() + body.len();
        let first = back_length_bytes(len) - 1;
        // Seven bits to a byte. It is read from its end, and the high bit says to read on.
        let byte = |place: usize| (len >> (7 * place)) as u8 & 0x7f | u8::from(place != first) << 7;
        self.bytes.extend((0..=first).rev().map(byte));
        self.count += 1;
    }

    pub fn finish(self) {
        self.bytes.push(END);
        let size = u32::try_from(self.bytes.len()).expect("a stream's node is under 4 GB");
        let count = u16::try_from(self.count).unwrap_or(UNCOUNTED);
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
    }
}
