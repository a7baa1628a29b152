//! Lengths, numbers and strings into a buffer, with a pause when that has had enough.
//!
//! A value is written in *steps*, and each call on the sink is a *part* of its step. After a pause
//! the sink ignores the step's other parts. The step is later run again, and the sink then ignores
//! those that it has written. So the code of a step need not know that it can be interrupted.

use crate::protocol::parse_integer;
use crate::rdb::codes::prefix;
use crate::rdb::lzf::{BLOCK_BYTES, Compressor};

/// A string up to this length has too little to gain.
const MAX_UNCOMPRESSED_BYTES: usize = 20;
/// The length of `i32::MIN` in decimal.
const MAX_INTEGER_DIGITS: usize = 11;

/// How much of the current step has been written.
#[derive(Default)]
pub struct Progress {
    parts: usize,
    long: Option<LongString>,
    /// A string that the step built, kept so that it is built only once.
    built: Vec<u8>,
}

/// A string that is written a block at a time. Its compressed length has to come first, so it is
/// compressed twice rather than held in memory.
#[derive(Clone, Copy)]
struct LongString {
    at: usize,
    pass: Pass,
}

#[derive(Clone, Copy)]
enum Pass {
    Measuring { compressed_len: usize },
    Compressing,
    Copying,
}

pub struct Sink<'a> {
    out: &'a mut Vec<u8>,
    compressor: Option<&'a mut Compressor>,
    progress: &'a mut Progress,
    budget: usize,
    /// The length of `out` at which it pauses. Work that gives no output brings it nearer.
    stop: usize,
    /// How many parts this run of the step has come to.
    parts: usize,
    is_paused: bool,
}

#[inline]
pub fn write_length(length: u64, out: &mut Vec<u8>) {
    if length < 1 << 6 {
        out.push(length as u8);
    } else if length < 1 << 14 {
        out.extend((length as u16 | 1 << 14).to_be_bytes());
    } else if let Ok(length) = u32::try_from(length) {
        out.push(prefix::LENGTH_32);
        out.extend(length.to_be_bytes());
    } else {
        out.push(prefix::LENGTH_64);
        out.extend(length.to_be_bytes());
    }
}

#[inline]
pub fn write_string(string: &[u8], compressor: Option<&mut Compressor>, out: &mut Vec<u8>) {
    if string.len() <= MAX_INTEGER_DIGITS
        && let Some(Ok(integer)) = parse_integer(string).map(i32::try_from)
    {
        let (prefix, width) = match integer {
            -0x80..0x80 => (prefix::INTEGER_8, 1),
            -0x8000..0x8000 => (prefix::INTEGER_16, 2),
            _ => (prefix::INTEGER_32, 4),
        };
        out.push(prefix);
        return out.extend_from_slice(&integer.to_le_bytes()[..width]);
    }
    let compressor = compressor.filter(|_| string.len() > MAX_UNCOMPRESSED_BYTES);
    let compressed = compressor.map(|compressor| compressor.compress(string));
    let is_compressed = write_string_head(string.len(), compressed.map(<[u8]>::len), out);
    out.extend_from_slice(compressed.filter(|_| is_compressed).unwrap_or(string));
}

/// True if the compressed form is the one to follow.
#[inline]
fn write_string_head(len: usize, compressed_len: Option<usize>, out: &mut Vec<u8>) -> bool {
    const LONGER_HEAD_BYTES: usize = 4;
    let compressed_len = compressed_len.filter(|compressed| compressed + LONGER_HEAD_BYTES < len);
    if let Some(compressed_len) = compressed_len {
        out.push(prefix::LZF);
        write_length(compressed_len as u64, out);
    }
    write_length(len as u64, out);
    compressed_len.is_some()
}

impl<'a> Sink<'a> {
    /// It is full after `budget` bytes, and pauses within a step after twice as many.
    #[inline]
    pub fn new(
        out: &'a mut Vec<u8>,
        compressor: Option<&'a mut Compressor>,
        progress: &'a mut Progress,
        budget: usize,
    ) -> Self {
        let budget = budget.max(1);
        Self {
            stop: out.len().saturating_add(budget.saturating_mul(2)),
            out,
            compressor,
            progress,
            budget,
            parts: 0,
            is_paused: false,
        }
    }

    #[inline]
    pub fn is_unbounded(&self) -> bool {
        self.budget == usize::MAX
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        !self.is_unbounded() && self.out.len().saturating_add(self.budget) >= self.stop
    }

    /// False if the step has to be run again.
    #[inline]
    pub fn end_step(&mut self) -> bool {
        if !self.is_paused {
            (self.parts, self.progress.parts) = (0, 0);
        }
        !self.is_paused
    }

    /// Whether the part that the step has come to is to be written now.
    #[inline]
    fn admits(&mut self) -> bool {
        self.parts += 1;
        self.is_paused |= self.parts > self.progress.parts && self.out.len() >= self.stop;
        self.parts > self.progress.parts && !self.is_paused
    }

    /// A few bytes as they are.
    #[inline]
    pub fn raw<const N: usize>(&mut self, bytes: [u8; N]) {
        if self.admits() {
            self.out.extend_from_slice(&bytes);
            self.progress.parts += 1;
        }
    }

    #[inline]
    pub fn length(&mut self, length: u64) {
        if self.admits() {
            write_length(length, self.out);
            self.progress.parts += 1;
        }
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    #[inline]
    pub fn string(&mut self, string: &[u8]) {
        if self.admits() {
            self.admitted_string(string);
        }
    }

    /// A string that `build` appends to an empty buffer.
    pub fn built_string(&mut self, build: impl FnOnce(&mut Vec<u8>)) {
        if self.admits() {
            let mut built = std::mem::take(&mut self.progress.built);
            if self.progress.long.is_none() {
                built.clear();
                build(&mut built);
            }
            self.admitted_string(&built);
            self.progress.built = built;
        }
    }

    #[inline]
    fn admitted_string(&mut self, string: &[u8]) {
        if string.len() <= BLOCK_BYTES || self.is_unbounded() {
            let start = self.out.len();
            write_string(string, self.compressor.as_deref_mut(), self.out);
            self.charge(string.len().saturating_sub(self.out.len() - start));
        } else {
            self.progress.long = self.continue_long_string(string);
            self.is_paused = self.progress.long.is_some();
        }
        self.progress.parts += usize::from(!self.is_paused);
    }

    #[inline]
    fn charge(&mut self, unseen_bytes: usize) {
        self.stop = self.stop.saturating_sub(unseen_bytes);
    }

    /// `None` once it is all written.
    fn continue_long_string(&mut self, string: &[u8]) -> Option<LongString> {
        let LongString { mut at, mut pass } = self.progress.long.unwrap_or_else(|| {
            let pass = match self.compressor {
                Some(_) => Pass::Measuring { compressed_len: 0 },
                None => self.start_long_string(string.len(), None),
            };
            LongString { at: 0, pass }
        });
        loop {
            let block = &string[at..string.len().min(at + BLOCK_BYTES)];
            let start = self.out.len();
            match (&mut pass, &mut self.compressor) {
                (Pass::Measuring { compressed_len }, Some(lzf)) => {
                    *compressed_len += lzf.compress(block).len()
                }
                (Pass::Compressing, Some(lzf)) => self.out.extend_from_slice(lzf.compress(block)),
                _ => self.out.extend_from_slice(block),
            }
            self.charge(block.len().saturating_sub(self.out.len() - start));
            at += block.len();
            if at == string.len() {
                let Pass::Measuring { compressed_len } = pass else {
                    return None;
                };
                (at, pass) = (
                    0,
                    self.start_long_string(string.len(), Some(compressed_len)),
                );
            }
            if self.is_full() {
                return Some(LongString { at, pass });
            }
        }
    }

    fn start_long_string(&mut self, len: usize, compressed_len: Option<usize>) -> Pass {
        match write_string_head(len, compressed_len, self.out) {
            true => Pass::Compressing,
            false => Pass::Copying,
        }
    }
}
