//! A queue of bytes that any number of readers address by offset, from any thread.
//!
//! The newest bytes are in memory. Older ones that somebody still needs can be *spooled*: a thread
//! moves them to nameless files in the working directory, which vanish with the process.
//!
//! ```text
//! start                      memory_start                 end
//!   | segment | segment ...       | block | block | blo|
//! ```

use crate::config::os_reason;
use crate::engine::random_id;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Arc;

/// What a tape keeps in memory for readers that lag, before it spools.
pub const WINDOW_BYTES: u64 = 16 << 20;
const BLOCK_BYTES: usize = 16 * 1024;
/// Spooling starts when it has this much to do, and does this much at a time.
const SPOOL_BYTES: u64 = 2 << 20;
/// Disk space is given back a file at a time.
const SEGMENT_BYTES: u64 = 128 << 20;

#[derive(Clone)]
pub struct Tape(Arc<Mutex<Reel>>);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Spooling {
    #[default]
    Idle,
    Running,
    /// It is not tried again until the readers have caught up.
    Failed,
}

#[derive(Default)]
struct Reel {
    start: u64,
    memory_start: u64,
    end: u64,
    /// All but the last are full. Only full ones are ever shared.
    blocks: VecDeque<Arc<Vec<u8>>>,
    spare: Option<Arc<Vec<u8>>>,
    segments: VecDeque<Segment>,
    spooling: Spooling,
}

#[derive(Clone)]
struct Segment {
    file: Arc<SpoolFile>,
    start: u64,
    end: u64,
}

struct SpoolFile(Option<File>);

/// Spooled bytes, to be fetched by a thread that may block.
pub struct Extent {
    file: Arc<SpoolFile>,
    position: u64,
    len: usize,
}

pub enum Read {
    Copied(usize),
    Spooled(Extent),
}

impl Tape {
    pub fn starting_at(offset: u64) -> Self {
        Self(Arc::new(Mutex::new(Reel {
            start: offset,
            memory_start: offset,
            end: offset,
            ..Reel::default()
        })))
    }

    pub fn start(&self) -> u64 {
        self.0.lock().start
    }

    pub fn end(&self) -> u64 {
        self.0.lock().end
    }

    /// How many of the bytes from `offset` on are in memory.
    pub fn memory_from(&self, offset: u64) -> u64 {
        let reel = self.0.lock();
        reel.end.saturating_sub(offset.max(reel.memory_start))
    }

    pub fn cannot_spool(&self) -> bool {
        self.0.lock().spooling == Spooling::Failed
    }

    pub fn append(&self, mut bytes: &[u8]) {
        let reel = &mut *self.0.lock();
        reel.end += bytes.len() as u64;
        while !bytes.is_empty() {
            if (reel.blocks.back()).is_none_or(|last| last.len() == BLOCK_BYTES) {
                let fresh = || Arc::new(Vec::with_capacity(BLOCK_BYTES));
                (reel.blocks).push_back(reel.spare.take().unwrap_or_else(fresh));
            }
            let last = reel.blocks.back_mut().and_then(Arc::get_mut);
            let last = last.expect("a block that is not full is not shared");
            let fitting;
            (fitting, bytes) = bytes.split_at(bytes.len().min(BLOCK_BYTES - last.len()));
            last.extend_from_slice(fitting);
        }
    }

    /// Appends up to `max` bytes from `offset`, which must not have been forgotten, to `out`.
    pub fn read(&self, offset: u64, max: usize, out: &mut Vec<u8>) -> Read {
        let reel = self.0.lock();
        assert!(offset >= reel.start, "a tape keeps what its readers need");
        if offset < reel.memory_start {
            let segment = reel.segments.iter().find(|segment| offset < segment.end);
            let segment = segment.expect("what is not in memory is on disk");
            return Read::Spooled(Extent {
                file: Arc::clone(&segment.file),
                position: offset - segment.start,
                len: (segment.end - offset).min(max as u64) as usize,
            });
        }
        let (skipped, mut copied) = ((offset - reel.memory_start) as usize, 0);
        let mut within = skipped % BLOCK_BYTES;
        for block in reel.blocks.iter().skip(skipped / BLOCK_BYTES) {
            let rest = &block[std::mem::take(&mut within)..];
            let taken = rest.len().min(max - copied);
            out.extend_from_slice(&rest[..taken]);
            copied += taken;
            if copied == max {
                break;
            }
        }
        Read::Copied(copied)
    }

    pub fn forget_before(&self, offset: u64) {
        let reel = &mut *self.0.lock();
        reel.start = offset.clamp(reel.start, reel.end);
        reel.drop_blocks_before(reel.start);
        while (reel.segments.front()).is_some_and(|first| first.end <= reel.start) {
            reel.segments.pop_front();
        }
    }

    /// Starts moving all but the last `kept` bytes to disk, if that is worth it.
    pub fn spool_beyond(&self, kept: u64) {
        let mut reel = self.0.lock();
        reel.spooling = match (reel.spooling, reel.has_to_spool(kept)) {
            (Spooling::Idle, true) => {
                let tape = self.clone();
                let thread = std::thread::Builder::new().name("spool".into());
                let started = thread.spawn(move || while tape.spool_some(kept) {});
                started.map_or(Spooling::Failed, |_| Spooling::Running)
            }
            (Spooling::Failed, false) => Spooling::Idle,
            (same, _) => same,
        };
    }

    /// Returns whether to go on.
    fn spool_some(&self, kept: u64) -> bool {
        let mut reel = self.0.lock();
        if !reel.has_to_spool(kept) || Arc::strong_count(&self.0) == 1 {
            reel.spooling = Spooling::Idle;
            return false;
        }
        let count = SPOOL_BYTES as usize / BLOCK_BYTES;
        let blocks = Vec::from_iter(reel.blocks.iter().take(count).cloned());
        let start = reel.memory_start;
        let has_room = |last: &&Segment| last.end == start && start - last.start < SEGMENT_BYTES;
        let last = reel.segments.back().filter(has_room).cloned();
        drop(reel);
        let written = write_blocks(last, start, &blocks);
        let mut reel = self.0.lock();
        match written {
            Ok(segment) => reel.take_spooled(segment),
            Err(error) => {
                let reason = os_reason(&error);
                log::warn!("Replication cannot use a temporary file in dir: {reason}");
                reel.spooling = Spooling::Failed;
            }
        }
        reel.spooling == Spooling::Running
    }
}

impl Reel {
    fn has_to_spool(&self, kept: u64) -> bool {
        self.end - self.memory_start >= kept.saturating_add(SPOOL_BYTES)
    }

    fn drop_blocks_before(&mut self, offset: u64) {
        while self.memory_start + BLOCK_BYTES as u64 <= offset
            && let Some(mut block) = self.blocks.pop_front()
        {
            self.memory_start += BLOCK_BYTES as u64;
            if let Some(unshared) = Arc::get_mut(&mut block) {
                unshared.clear();
                self.spare = Some(block);
            }
        }
    }

    fn take_spooled(&mut self, segment: Segment) {
        self.drop_blocks_before(segment.end);
        match self.segments.back_mut() {
            Some(last) if last.start == segment.start => last.end = segment.end,
            _ if segment.end > self.start => self.segments.push_back(segment),
            _ => {}
        }
    }
}

fn write_blocks(last: Option<Segment>, start: u64, blocks: &[Arc<Vec<u8>>]) -> io::Result<Segment> {
    let mut segment = match last {
        Some(last) => last,
        None => Segment {
            file: Arc::new(SpoolFile::create()?),
            start,
            end: start,
        },
    };
    for block in blocks {
        let file = segment.file.get();
        file.write_all_at(block, segment.end - segment.start)?;
        segment.end += block.len() as u64;
    }
    Ok(segment)
}

impl SpoolFile {
    fn create() -> io::Result<Self> {
        let name = format!("temp-{}.spool", random_id());
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o600);
        let file = options.open(&name)?;
        std::fs::remove_file(name)?;
        Ok(Self(Some(file)))
    }

    fn get(&self) -> &File {
        self.0.as_ref().expect("only dropping takes the file")
    }
}

impl Drop for SpoolFile {
    /// Closing it frees its pages, which takes too long for a core.
    fn drop(&mut self) {
        let file = self.0.take();
        drop(std::thread::Builder::new().spawn(move || drop(file)));
    }
}

impl Extent {
    pub fn fetch(self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.len];
        self.file.get().read_exact_at(&mut bytes, self.position)?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(tape: &Tape, mut offset: u64, step: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        while offset < tape.end() {
            let before = bytes.len();
            if let Read::Spooled(extent) = tape.read(offset, step, &mut bytes) {
                bytes.extend(extent.fetch().unwrap());
            }
            offset += (bytes.len() - before) as u64;
        }
        bytes
    }

    #[test]
    fn bytes_read_the_same_wherever_they_lie() {
        const FIRST: u64 = 77;
        let mut rng = fastrand::Rng::with_seed(1);
        let (tape, mut model) = (Tape::starting_at(FIRST), Vec::new());
        for round in 0..60 {
            let pattern = Vec::from_iter((0..251).map(|_| rng.u8(..)));
            let bytes = pattern.repeat(rng.usize(..2000));
            tape.append(&bytes);
            model.extend(bytes);
            tape.spool_beyond(100_000);
            tape.forget_before(tape.end() / if round == 40 { 1 } else { 4 });
            let from = rng.u64(tape.start()..=tape.end());
            let read = read_all(&tape, from, rng.usize(1000..100_000));
            assert!(read == model[(from - FIRST) as usize..]);
        }
        while tape.memory_from(0) >= 100_000 + SPOOL_BYTES {
            assert!(!tape.cannot_spool());
            tape.spool_beyond(100_000);
            std::thread::yield_now();
        }
        let rest = &model[(tape.start() - FIRST) as usize..];
        assert!(rest.len() as u64 > tape.memory_from(0));
        assert!(read_all(&tape, tape.start(), 1 << 20) == rest);
    }
}
