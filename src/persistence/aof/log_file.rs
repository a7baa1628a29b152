//! A log file that is being written.
//!
//! Space is held in reserve ahead of the frames, so that a full disk is noticed while the writes
//! under way still fit. For small frames the reserve is filled with zeros: writing over blocks
//! that exist changes no metadata, which makes both the write and its sync cheaper.

use super::frames::{FILE_HEADER, HEADER_BYTES, MAX_PAYLOAD_BYTES, Salt};
use super::stage::{self, Stage};
use crate::engine::off_core;
use crate::persistence::disk::DataFile;
use crate::persistence::manifest::Generation;
use crate::persistence::store::{Store, sync_path};
use std::cell::Cell;
use std::io::{self, Write};
use std::path::PathBuf;
use std::rc::Rc;

/// The reserve is twice the largest frame so far, within these bounds.
const MIN_RESERVE_BYTES: u64 = 64 * 1024;
const MAX_RESERVE_BYTES: u64 = 2 * MAX_PAYLOAD_BYTES as u64;
/// It is topped up by more than it lacks: with zeros by room for so many writes, within bounds.
const ZEROED_STEP_WRITES: u64 = 32;
const MIN_ZEROED_STEP_BYTES: u64 = 256 * 1024;
const MAX_ZEROED_STEP_BYTES: u64 = 2 << 20;
const ALLOCATED_STEP_BYTES: u64 = 8 << 20;
/// After a write of this size, writing each block twice would cost more than it saves. It saves
/// more where each write is synced.
const LARGE_WRITE_BYTES: usize = 16 * 1024;
const LARGE_SYNCED_WRITE_BYTES: usize = 256 * 1024;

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
    /// How much of that is only on the stage.
    pub staged_bytes: usize,
    /// What the next write starts with: the file's last block if that is not full, and what is staged.
    tail: Vec<u8>,
    /// Only a direct file has one.
    stage: Option<Stage>,
    /// What the last frame said was synced.
    vouched: u64,
    reserved_end: u64,
    wanted_reserve: u64,
    last_write_bytes: usize,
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
        let (is_direct, path) = (
            matches!(handle.file, DataFile::Direct(_)),
            handle.path.clone(),
        );
        let stage = match is_direct {
            // Without it, replies wait for the log itself.
            true => off_core(move || Stage::create(&path)).await.flatten().ok(),
            false => None,
        };
        Ok(Self {
            stage,
            staged_bytes: 0,
            tail: FILE_HEADER[..FILE_HEADER.len() % handle.file.alignment()].to_vec(),
            handle,
            salt: Salt::of(generation, lane),
            len,
            vouched: len,
            reserved_end: len,
            wanted_reserve: MIN_RESERVE_BYTES,
            last_write_bytes: 0,
        })
    }

    /// Puts one frame on the stage, if that can take it and the reserve has room for it.
    pub fn try_to_stage(&mut self, payload: &[u8]) -> bool {
        let frame_bytes = HEADER_BYTES + payload.len();
        let fits = self.staged_bytes + frame_bytes <= stage::RING_BYTES
            && self.len + frame_bytes as u64 <= self.reserved_end;
        let Some(stage) = self.stage.as_ref().filter(|_| fits) else {
            return false;
        };
        let (synced, start) = (self.handle.synced.get(), self.tail.len());
        self.tail
            .extend(self.salt.header(self.len, synced, payload));
        self.tail.extend_from_slice(payload);
        if stage.put(self.len, &self.tail[start..]).is_err() {
            self.tail.truncate(start);
            return false;
        }
        self.staged_bytes += frame_bytes;
        self.note_frame(frame_bytes, synced);
        true
    }

    /// Writes what is staged. More may be staged meanwhile. Its result is for `note_written`.
    pub fn write_staged(&self) -> impl Future<Output = io::Result<u64>> + use<> {
        let (handle, bytes, end) = (Rc::clone(&self.handle), self.tail.clone(), self.len);
        async move {
            let start = end - bytes.len() as u64;
            handle
                .file
                .write_at(start, &[&bytes], bytes.len())
                .await
                .map(|()| end)
        }
    }

    /// For a log that cannot take what is staged: has both outlive a power cut as they are.
    pub async fn sync_with_stage(&self) -> io::Result<()> {
        let path = self.handle.path.clone();
        // Through a descriptor of its own, so that the next sync of the log still hears of an error.
        let synced = off_core(move || {
            let paths = [
                &stage::path_beside(&path),
                &path,
                path.parent().unwrap_or(&path),
            ];
            paths.into_iter().try_for_each(sync_path)
        });
        synced.await.flatten()
    }

    pub fn note_written(&mut self, end: u64) {
        self.staged_bytes = (self.len - end) as usize;
        self.last_write_bytes = self.tail.len() - self.staged_bytes;
        let last_block = self.last_write_bytes % self.handle.file.alignment();
        self.tail.drain(..self.last_write_bytes - last_block);
    }

    /// Writes what is staged, and one more frame. After a failure the file is as it was, but for
    /// bytes past its end.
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
        (self.staged_bytes, self.last_write_bytes) = (0, len);
        self.note_frame(frame_bytes, synced);
        Ok(())
    }

    fn note_frame(&mut self, bytes: usize, synced: u64) {
        (self.len, self.vouched) = (self.len + bytes as u64, synced);
        self.wanted_reserve = (2 * bytes as u64).clamp(self.wanted_reserve, MAX_RESERVE_BYTES);
    }

    /// Whether an empty frame would tell a reader of a sync that no frame has yet.
    pub fn has_unvouched_sync(&self) -> bool {
        self.handle.synced.get() > self.vouched
    }

    pub fn lacks_reserve(&self) -> bool {
        self.reserved_end < self.len + self.wanted_reserve
    }

    /// Frames may be staged meanwhile. Its result is for `note_reserved`.
    pub fn top_up_reserve(
        &self,
        syncs_each_write: bool,
    ) -> impl Future<Output = io::Result<u64>> + use<> {
        let handle = Rc::clone(&self.handle);
        let aligned = |offset: u64| offset.next_multiple_of(handle.file.alignment() as u64);
        let (start, needed_end) = (
            aligned(self.reserved_end.max(self.len)),
            aligned(self.len + self.wanted_reserve),
        );
        let step = ZEROED_STEP_WRITES * self.last_write_bytes as u64;
        let zeroed_end =
            aligned(needed_end + step.clamp(MIN_ZEROED_STEP_BYTES, MAX_ZEROED_STEP_BYTES));
        let large = if syncs_each_write {
            LARGE_SYNCED_WRITE_BYTES
        } else {
            LARGE_WRITE_BYTES
        };
        let allocates = self.last_write_bytes >= large;
        async move {
            let allocated_end = needed_end + ALLOCATED_STEP_BYTES;
            if allocates && handle.file.allocate(allocated_end).await.is_ok() {
                return Ok(allocated_end);
            }
            let zeroed = handle
                .file
                .write_at(start, &[], (zeroed_end - start) as usize);
            zeroed.await.map(|()| zeroed_end)
        }
    }

    pub fn note_reserved(&mut self, end: u64) {
        self.reserved_end = end;
    }

    /// Ends a file that is synced: vouches for all of it, and gives back its reserve and its stage.
    pub async fn seal(&mut self) -> io::Result<()> {
        if self.has_unvouched_sync() {
            self.append(&[]).await?;
        }
        self.handle.file.truncate(self.len).await?;
        self.handle.file.sync().await?;
        let path = stage::path_beside(&self.handle.path);
        match self.stage.take() {
            Some(_) => off_core(|| std::fs::remove_file(path)).await?,
            None => Ok(()),
        }
    }

    pub async fn close(self) {
        if let Some(handle) = Rc::into_inner(self.handle) {
            handle.file.close().await;
        }
    }
}
