//! Lengths, numbers and strings from a source of bytes.
//!
//! The source's buffer is copied to a window, and consumed only once the window has been read. So
//! a read is a bounds check, the checksum runs over whole windows, and nothing is read ahead.

use crate::rdb::codes::{Dialect, prefix};
use crate::rdb::error::{Problem, Result, ensure};
use crate::rdb::{Checksum, lzf};
use std::io::{BufRead, ErrorKind};

/// Small enough to stay in a core's cache.
const WINDOW_BYTES: usize = 64 << 10;

pub struct Input<'a> {
    source: &'a mut dyn BufRead,
    pub dialect: Dialect,
    window: Vec<u8>,
    /// How much of the window has been read.
    at: usize,
    /// How much of the source came before the window.
    consumed: u64,
    checksum: Option<Checksum>,
    /// Holds a string that does not lie in the window as it is.
    spill: Vec<u8>,
    compressed: Vec<u8>,
}

/// Where a string that has just been read lies.
enum Whereabouts {
    Window(usize),
    Spill,
}

fn reserve(buffer: &mut Vec<u8>, more: usize) -> Result<()> {
    let refusal = |_| Problem::Refused("a string does not fit in memory".into());
    buffer.try_reserve_exact(more).map_err(refusal)
}

impl<'a> Input<'a> {
    pub fn new(source: &'a mut dyn BufRead, dialect: Dialect, checksum: Option<Checksum>) -> Self {
        Self {
            source,
            dialect,
            window: Vec::new(),
            at: 0,
            consumed: 0,
            checksum,
            spill: Vec::new(),
            compressed: Vec::new(),
        }
    }

    pub fn offset(&self) -> u64 {
        self.consumed + self.at as u64
    }

    /// Leaves the source right after what has been read.
    pub fn settle(&mut self) {
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&self.window[..self.at]);
        }
        self.source.consume(self.at);
        self.consumed = self.offset();
        self.window.clear();
        self.at = 0;
    }

    /// The checksum of all that has been read, if one is kept.
    pub fn take_checksum(&mut self) -> Option<u64> {
        self.settle();
        self.checksum.take().map(Checksum::finish)
    }

    #[cold]
    fn refill(&mut self) -> Result<()> {
        self.settle();
        while self.window.is_empty() {
            match self.source.fill_buf() {
                Ok([]) => return Err(Problem::Truncated),
                Ok(bytes) => self
                    .window
                    .extend_from_slice(&bytes[..bytes.len().min(WINDOW_BYTES)]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Problem::Io(error)),
            }
        }
        Ok(())
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        if self.at == self.window.len() {
            self.refill()?;
        }
        self.at += 1;
        Ok(self.window[self.at - 1])
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(*self
            .bytes(N)?
            .first_chunk()
            .expect("as many as were asked for"))
    }

    #[inline]
    pub fn bytes(&mut self, len: usize) -> Result<&[u8]> {
        let whereabouts = self.pass(len)?;
        Ok(self.passed(whereabouts))
    }

    /// Unix time in milliseconds.
    #[inline]
    pub fn time(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    /// A length that counts what follows. Nothing may be allocated on its word.
    #[inline]
    pub fn count(&mut self) -> Result<usize> {
        Ok(self.length()? as usize)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..0x40 => first.into(),
            0x40..0x80 => u16::from_be_bytes([first - 0x40, self.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Problem::Damaged("a length has an unknown form")),
        })
    }

    #[inline]
    pub fn string(&mut self) -> Result<&[u8]> {
        let whereabouts = self.pass_string()?;
        Ok(self.passed(whereabouts))
    }

    /// Reads a string into a buffer of the caller's, where it outlasts the next read.
    #[inline]
    pub fn string_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        let string = self.string()?;
        buffer.clear();
        buffer.extend_from_slice(string);
        Ok(())
    }

    pub fn owned_string(&mut self) -> Result<Vec<u8>> {
        self.string_with(<[u8]>::to_vec, |long| long)
    }

    /// Lends a short string, or gives a long one away so that it is not copied.
    #[inline]
    pub fn string_with<T>(
        &mut self,
        short: impl FnOnce(&[u8]) -> T,
        long: impl FnOnce(Vec<u8>) -> T,
    ) -> Result<T> {
        Ok(match self.pass_string()? {
            Whereabouts::Spill if self.spill.len() > WINDOW_BYTES => {
                self.spill.shrink_to_fit();
                long(std::mem::take(&mut self.spill))
            }
            whereabouts => short(self.passed(whereabouts)),
        })
    }

    #[inline]
    fn passed(&self, whereabouts: Whereabouts) -> &[u8] {
        match whereabouts {
            Whereabouts::Window(start) => &self.window[start..self.at],
            Whereabouts::Spill => &self.spill,
        }
    }

    #[inline]
    fn pass_string(&mut self) -> Result<Whereabouts> {
        let integer: i32 = match self.byte()? {
            prefix::INTEGER_8 => (self.byte()? as i8).into(),
            prefix::INTEGER_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.pass_compressed(),
            first => {
                let len = self.length_from(first)?;
                return self.pass(len as usize);
            }
        };
        self.spill.clear();
        self.spill
            .extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
        Ok(Whereabouts::Spill)
    }

    #[inline]
    fn pass(&mut self, len: usize) -> Result<Whereabouts> {
        if len > self.window.len() - self.at {
            return self.gather(len);
        }
        self.at += len;
        Ok(Whereabouts::Window(self.at - len))
    }

    /// Grows the spill as the bytes arrive, since the length may be false.
    #[cold]
    fn gather(&mut self, len: usize) -> Result<Whereabouts> {
        self.spill.clear();
        while let missing @ 1.. = len - self.spill.len() {
            if self.at == self.window.len() {
                self.refill()?;
            }
            let part = &self.window[self.at..];
            let part = &part[..part.len().min(missing)];
            if part.len() > self.spill.capacity() - self.spill.len() {
                let more = self.spill.len().clamp(part.len(), missing);
                reserve(&mut self.spill, more)?;
            }
            self.spill.extend_from_slice(part);
            self.at += part.len();
        }
        Ok(Whereabouts::Spill)
    }

    fn pass_compressed(&mut self) -> Result<Whereabouts> {
        const DAMAGE: &str = "a compressed string is damaged";
        let (compressed_len, len) = (self.count()?, self.count()?);
        ensure(
            len <= compressed_len.saturating_mul(lzf::MAX_EXPANSION),
            DAMAGE,
        )?;
        let compressed = match self.pass(compressed_len)? {
            Whereabouts::Window(start) => &self.window[start..self.at],
            Whereabouts::Spill => {
                std::mem::swap(&mut self.spill, &mut self.compressed);
                &self.compressed
            }
        };
        self.spill.clear();
        reserve(&mut self.spill, len)?;
        lzf::decompress(compressed, len, &mut self.spill).ok_or(Problem::Damaged(DAMAGE))?;
        Ok(Whereabouts::Spill)
    }
}
