//! The format of a log file: a shard's log (`keyspace/log.rs`), cut into checksummed frames.
//!
//! ```text
//! file:   | "slotwise-log 1\n\0" | frames | zeros, where space is held in reserve |
//! frame:  | F7 5C | payload bytes: u32 | synced: u64 | payload CRC: u32 | header CRC: u32 | payload |
//! ```
//!
//! Integers are little-endian, and checksums are CRC-32C. The header's also covers the file's salt
//! and the frame's offset, so neither a stale block nor a client's value can pass for a frame.
//!
//! `synced` is how much of the file was known to be synced when the frame was written. That tells
//! the two kinds of bad frame apart: one that a later frame vouches for is *damage*, and any other
//! is a *torn* write, which nobody was promised would outlive a power cut.

use super::stage;
use crate::persistence::fault::Fault;
use crate::persistence::manifest::Generation;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

pub static CRC32C: crc::Crc<u32, crc::Table<16>> =
    crc::Crc::<u32, crc::Table<16>>::new(&crc::CRC_32_ISCSI);

pub const FILE_HEADER: &[u8; 16] = b"slotwise-log 1\n\0";
pub const HEADER_BYTES: usize = 22;
/// Bounds the buffers of writer and reader, and the time that one checksum takes.
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;
const MAGIC: [u8; 2] = [0xf7, 0x5c];

#[derive(Clone, Copy)]
pub struct Salt(u64);

impl Salt {
    pub fn of(generation: Generation, lane: usize) -> Self {
        Self(generation.0 ^ lane as u64)
    }

    fn seal(self, offset: u64, fields: &[u8]) -> [u8; 4] {
        let mut digest = CRC32C.digest();
        digest.update(&self.0.to_le_bytes());
        digest.update(&offset.to_le_bytes());
        digest.update(fields);
        digest.finalize().to_le_bytes()
    }

    pub fn header(self, offset: u64, synced: u64, payload: &[u8]) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..2].copy_from_slice(&MAGIC);
        header[2..6].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[6..14].copy_from_slice(&synced.to_le_bytes());
        header[14..18].copy_from_slice(&CRC32C.checksum(payload).to_le_bytes());
        let seal = self.seal(offset, &header[..18]);
        header[18..].copy_from_slice(&seal);
        header
    }

    fn parse(self, offset: u64, bytes: &[u8]) -> Option<Header> {
        let (fields, seal) = bytes.get(..HEADER_BYTES)?.split_at(18);
        let (len, rest) = fields.strip_prefix(&MAGIC)?.split_first_chunk()?;
        let (synced, checksum) = rest.split_first_chunk()?;
        let header = Header {
            len: u32::from_le_bytes(*len) as usize,
            synced: u64::from_le_bytes(*synced),
            checksum: u32::from_le_bytes(checksum.try_into().ok()?),
        };
        (header.len <= MAX_PAYLOAD_BYTES && seal == self.seal(offset, fields)).then_some(header)
    }
}

struct Header {
    len: usize,
    synced: u64,
    checksum: u32,
}

pub enum Next<'a> {
    Payload(&'a [u8]),
    End,
    /// The file ends in a torn write.
    Torn,
}

pub struct FrameReader {
    pub path: PathBuf,
    /// The end of the last good frame.
    pub offset: u64,
    file: File,
    salt: Salt,
    window: Vec<u8>,
    window_start: u64,
    /// The log has ended, and the window has all of its stage.
    is_on_stage: bool,
}

impl FrameReader {
    pub fn open(path: &Path, salt: Salt) -> Result<Self, Fault> {
        let mut reader = Self {
            path: path.to_owned(),
            offset: FILE_HEADER.len() as u64,
            file: File::open(path).map_err(Fault::unreadable(path))?,
            salt,
            window: Vec::new(),
            window_start: 0,
            is_on_stage: false,
        };
        if reader.read(0, FILE_HEADER.len())? != FILE_HEADER {
            return Err(Fault::at(path, 0, "this is not a log file of version 1"));
        }
        Ok(reader)
    }

    pub fn next(&mut self) -> Result<Next<'_>, Fault> {
        let mut frame = self.whole_frame()?;
        if frame.is_none() {
            if self.is_on_stage {
                return Ok(Next::End);
            }
            let ending = self.judge_rest()?;
            // A running server may have written the frame since it was read.
            self.window.clear();
            frame = self.whole_frame()?;
            if let (None, Some(ending)) = (frame, ending) {
                (self.window_start, self.is_on_stage) = (self.offset, true);
                self.window = stage::read_from(&self.path, self.offset)?;
                frame = self.whole_frame()?;
                if frame.is_none() {
                    return Ok(ending);
                }
            }
        }
        let damage = || Fault::at(&self.path, self.offset, "a synced frame fails its checksum");
        let len = frame.ok_or_else(damage)?;
        self.offset += (HEADER_BYTES + len) as u64;
        self.read(self.offset - len as u64, len).map(Next::Payload)
    }

    /// The length of the next frame's payload, if all of it is good.
    fn whole_frame(&mut self) -> Result<Option<usize>, Fault> {
        let (salt, offset) = (self.salt, self.offset);
        let Some(header) = salt.parse(offset, self.read(offset, HEADER_BYTES)?) else {
            return Ok(None);
        };
        let payload = self.read(offset + HEADER_BYTES as u64, header.len)?;
        let is_good = payload.len() == header.len && CRC32C.checksum(payload) == header.checksum;
        Ok(is_good.then_some(header.len))
    }

    /// How the file ends after its last good frame. `None` if something there vouches for more.
    fn judge_rest(&mut self) -> Result<Option<Next<'static>>, Fault> {
        let (salt, end, mut start, mut is_blank) = (self.salt, self.offset, self.offset, true);
        loop {
            let bytes = self.read(start, MAX_PAYLOAD_BYTES + HEADER_BYTES)?;
            is_blank &= bytes.iter().all(|&byte| byte == 0);
            let starts = memchr::memmem::find_iter(bytes, &MAGIC);
            let mut headers = starts.filter_map(|at| salt.parse(start + at as u64, &bytes[at..]));
            if headers.any(|header| header.synced > end) {
                return Ok(None);
            } else if bytes.len() <= MAX_PAYLOAD_BYTES {
                return Ok(Some(if is_blank { Next::End } else { Next::Torn }));
            }
            start += MAX_PAYLOAD_BYTES as u64;
        }
    }

    /// Fewer bytes than `len` only at the end of the file.
    fn read(&mut self, offset: u64, len: usize) -> Result<&[u8], Fault> {
        let window_end = self.window_start + self.window.len() as u64;
        if !self.is_on_stage && (offset < self.window_start || offset + len as u64 > window_end) {
            let filled = self.fill_window(offset, len.max(MAX_PAYLOAD_BYTES / 4));
            filled.map_err(|error| Fault::at(&self.path, offset, error))?;
        }
        let rest = &self.window[(offset - self.window_start) as usize..];
        Ok(&rest[..len.min(rest.len())])
    }

    fn fill_window(&mut self, offset: u64, len: usize) -> io::Result<()> {
        let left = self.file.metadata()?.len().saturating_sub(offset);
        self.window_start = offset;
        self.window.resize(left.min(len as u64) as usize, 0);
        self.file.read_exact_at(&mut self.window, offset)
    }
}
