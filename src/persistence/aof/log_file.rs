//! A log file that is being written.
//!
//! Space is held in reserve ahead of the frames, so that a full disk is noticed while the writes
//! under way still fit. For small frames the reserve is filled with zeros: writing over blocks
//! that exist changes no metadata, which makes both the write and its sync cheaper.

use super::frames::{FILE_HEADER, HEADER_BYTES, MAX_PAYLOAD_BYTES, Salt};
use crate::persistence::disk::DataFile;
use crate::persistence::manifest::Generation;
use crate::persistence::store::Store;
use std::cell::Cell;
use std::io::{self, Write};
use std::path::PathBuf;
use std::rc::Rc;

/// The reserve is twice the largest frame so far, within these bounds.
const MIN_RESERVE_BYTES: u64 = 64 * 1024;
const MAX_RESERVE_BYTES: u64 = 2 * MAX_PAYLOAD_BYTES as u64;
/// It is topped up by this much more than it lacks.
const ZEROED_STEP_BYTES: u64 = 256 * 1024;
const ALLOCATED_STEP_BYTES: u64 = 8 << 20;
/// After a frame of this size, writing each block twice would cost more than it saves.
const LARGE_FRAME_BYTES: usize = 16 * 1024;

/// What a sync shares with the writer, which goes on meanwhile.
pub struct Handle {
    pub file: DataFile,
    pub generation: Generation,
    path: PathBuf,
    synced: Cell<u64>,
}

impl Handle {
    pub fn note_synced(&self, len: u64) {
        log::debug!("{:?} is synced up to {len} bytes", self.path);
        self.synced.set(len);
    }
}

pub struct LogFile {
    pub handle: Rc<Handle>,
    salt: Salt,
    /// The end of the last frame.
    pub len: u64,
    /// The bytes of the last block, if it is not full, which each direct write starts with.
    tail: Vec<u8>,
    /// What the last frame said was synced.
    vouched: u64,
    reserved_end: u64,
    wanted_reserve: u64,
    last_frame_bytes: usize,
}

impl LogFile {
    /// Makes the empty files of a generation. It blocks.
    pub fn create_all(store: &Store, generation: Generation, lanes: usize) -> io::Result<()> {
        store.make_home()?;
        (0..lanes).try_for_each(|lane| {
            let mut file = std::fs::File::create_new(store.log_path(generation, lane))?;
            file.write_all(FILE_HEADER)?;
            file.sync_data()
        })
    }

    /// Opens one of those.
    pub async fn open(
        store: &Store,
        generation: Generation,
        lane: usize,
        direct: bool,
    ) -> io::Result<Self> {
        let (path, len) = (store.log_path(generation, lane), FILE_HEADER.len() as u64);
        let handle = Rc::new(Handle {
            file: DataFile::open(&path, direct).await?,
            generation,
            path,
            synced: Cell::default(),
        });
        handle.note_synced(len);
        Ok(Self {
            tail: FILE_HEADER[..FILE_HEADER.len() % handle.file.alignment()].to_vec(),
            handle,
            salt: Salt::of(generation, lane),
            len,
            vouched: len,
            reserved_end: len,
            wanted_reserve: MIN_RESERVE_BYTES,
            last_frame_bytes: 0,
        })
    }

    /// Writes one frame. After a failure the file is as it was, but for bytes past its end.
    pub async fn append(&mut self, payload: &[u8]) -> io::Result<()> {
        let (file, synced) = (&self.handle.file, self.handle.synced.get());
        let header = self.salt.header(self.len, synced, payload);
        let frame_bytes = HEADER_BYTES + payload.len();
        let (start, len) = (
            self.len - self.tail.len() as u64,
            self.tail.len() + frame_bytes,
        );
        file.write_at(start, &[&self.tail, &header, payload], len)
            .await?;

        let kept = len % file.alignment();
        self.tail.extend_from_slice(&header);
        self.tail
            .extend_from_slice(&payload[payload.len().saturating_sub(kept)..]);
        self.tail.drain(..self.tail.len() - kept);
        self.len += frame_bytes as u64;
        (self.vouched, self.last_frame_bytes) = (synced, frame_bytes);
        self.wanted_reserve =
            (2 * frame_bytes as u64).clamp(self.wanted_reserve, MAX_RESERVE_BYTES);
        Ok(())
    }

    /// Whether an empty frame would tell a reader of a sync that no frame has yet.
    pub fn has_unvouched_sync(&self) -> bool {
        self.handle.synced.get() > self.vouched
    }

    pub fn lacks_reserve(&self) -> bool {
        self.reserved_end < self.len + self.wanted_reserve
    }

    pub async fn top_up_reserve(&mut self) -> io::Result<()> {
        let file = &self.handle.file;
        let aligned = |offset: u64| offset.next_multiple_of(file.alignment() as u64);
        let needed_end = aligned(self.len + self.wanted_reserve);
        let allocated_end = needed_end + ALLOCATED_STEP_BYTES;
        if self.last_frame_bytes >= LARGE_FRAME_BYTES && file.allocate(allocated_end).await.is_ok()
        {
            self.reserved_end = allocated_end;
            return Ok(());
        }
        let start = aligned(self.reserved_end.max(self.len));
        let end = needed_end + ZEROED_STEP_BYTES;
        file.write_at(start, &[], (end - start) as usize).await?;
        self.reserved_end = end;
        Ok(())
    }

    /// Ends a file that is synced: vouches for all of it, and gives back its reserve.
    pub async fn seal(&mut self) -> io::Result<()> {
        if self.has_unvouched_sync() {
            self.append(&[]).await?;
        }
        self.handle.file.truncate(self.len).await?;
        self.handle.file.sync().await
    }

    pub async fn close(self) {
        if let Some(handle) = Rc::into_inner(self.handle) {
            handle.file.close().await;
        }
    }
}
