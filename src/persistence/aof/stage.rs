//! A log's stage: a small file in the page cache that has its latest frames.
//!
//! A frame on the stage outlives the process, which is all that a reply waits for unless it is to be
//! synced. Getting there takes microseconds, and a direct write tens of them. The log itself then
//! takes many frames in one write.
//!
//! ```text
//! | "slotwise-stage 1" | a ring, with each byte of the log at its offset modulo the ring's size |
//! ```
//!
//! A frame's checksum covers its offset, so one from an earlier lap cannot pass for a later one.

use crate::persistence::fault::Fault;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const HEADER: &[u8; 16] = b"slotwise-stage 1";
/// The most that can be staged and not yet be in the log.
pub const RING_BYTES: usize = 512 * 1024;

pub fn path_beside(log: &Path) -> PathBuf {
    log.with_extension("stage")
}

pub struct Stage(File);

impl Stage {
    /// It blocks.
    pub fn create(log: &Path) -> io::Result<Self> {
        let file = File::create(path_beside(log))?;
        file.write_all_at(HEADER, 0).map(|()| Self(file))
    }

    /// Takes the bytes that belong at this offset of the log.
    pub fn put(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let place = (offset % RING_BYTES as u64) as usize;
        let (first, wrapped) = bytes.split_at(bytes.len().min(RING_BYTES - place));
        self.0.write_all_at(first, (HEADER.len() + place) as u64)?;
        self.0.write_all_at(wrapped, HEADER.len() as u64)
    }
}

/// A stage's ring, turned so that it starts with this offset of the log. It is empty if there is no
/// stage, or if a power cut has taken its header.
pub fn read_from(log: &Path, offset: u64) -> Result<Vec<u8>, Fault> {
    let (path, mut ring) = (path_beside(log), Vec::new());
    let most = (HEADER.len() + RING_BYTES) as u64;
    match File::open(&path).and_then(|file| file.take(most).read_to_end(&mut ring)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        read => drop(read.map_err(Fault::unreadable(&path))?),
    }
    match ring.get(..HEADER.len()) {
        Some(header) if header == HEADER => {}
        Some([name @ .., b'2'..=b'9']) if HEADER.starts_with(name) => {
            return Err(Fault::at(&path, 0, "this is not a stage of version 1"));
        }
        _ => return Ok(Vec::new()),
    }
    ring.drain(..HEADER.len());
    ring.resize(RING_BYTES, 0);
    ring.rotate_left((offset % RING_BYTES as u64) as usize);
    Ok(ring)
}
