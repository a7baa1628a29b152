//! A core's writer of the AOF.
//!
//! It has one write under way at a time, and the next takes all that came meanwhile: that is the
//! group commit. Syncs run beside the writes, one at a time, and under `always` back to back.

use super::frames::MAX_PAYLOAD_BYTES;
use super::journal::{Journal, Trouble};
use super::log_file::{Handle, LogFile};
use crate::config::{AppendFsync, os_reason};
use crate::engine::{Core, LogReader, until, with_core};
use crate::keyspace::{RecordedPart, ShardId};
use crate::persistence::manifest::Generation;
use crate::persistence::refusals;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

const EVERY_SECOND: Duration = Duration::from_secs(1);
/// Under `appendfsync no`: about how long Linux leaves a buffered write unwritten.
const NOW_AND_THEN: Duration = Duration::from_secs(30);
/// How long a lane waits before it tries a failing disk again, or writes a frame just to vouch.
const PAUSE: Duration = Duration::from_millis(100);
/// A write costs about as much as ten requests, so one of less than this is worth a tick's wait.
const SMALL_BATCH_BYTES: usize = 16 * 1024;
/// One large value should not leave a large buffer behind.
const MAX_KEPT_BYTES: usize = 1 << 20;

enum Step {
    Write,
    TopUp,
    Vouch,
    Sync,
    Switch(Generation),
    Close,
}

pub struct Lane {
    journal: Arc<Journal>,
    index: usize,
    file: LogFile,
    /// The last generation that it was told to use, even if it could not.
    ordered: Generation,
    /// Whole parts that are being written, and how much of them is in the file.
    batch: Vec<u8>,
    batch_written: usize,
    /// The tick in which it last finished a write.
    released_at: Option<Instant>,
    last_sync: Instant,
    last_attempt: Instant,
    trouble: Option<Trouble>,
}

impl Lane {
    pub async fn start(journal: Arc<Journal>, core: ShardId) -> io::Result<()> {
        let (generation, index) = (journal.generation(), core.index());
        let file = open(&journal, generation, index).await;
        let lane = Self {
            file: file.inspect_err(|_| journal.report_closed(index))?,
            journal: Arc::clone(&journal),
            index,
            ordered: generation,
            batch: Vec::new(),
            batch_written: 0,
            released_at: None,
            last_sync: Instant::now(),
            last_attempt: Instant::now(),
            trouble: None,
        };
        with_core(|core| {
            core.spawn(lane.run());
            core.spawn(journal.pace_replies());
        });
        Ok(())
    }

    async fn run(mut self) {
        loop {
            match until(|core| self.next_step(core)).await {
                Step::Write => {
                    let began = Instant::now();
                    self.write().await;
                    with_core(|core| {
                        core.note_latency("aof-write", began.elapsed());
                        self.released_at = Some(core.now);
                    });
                }
                Step::TopUp => {
                    let outcome = self.file.top_up_reserve().await;
                    self.note(outcome.map_err(|error| Trouble::NoReserve(os_reason(&error))));
                }
                Step::Vouch => {
                    // Only the telling of damage from a torn write depends on it.
                    let _ = self.file.append(&[]).await;
                    self.last_attempt = Instant::now();
                }
                Step::Sync => {
                    self.last_sync = Instant::now();
                    let (journal, handle) =
                        (Arc::clone(&self.journal), Rc::clone(&self.file.handle));
                    let syncing = keep_syncing(journal, self.index, handle);
                    with_core(|core| core.spawn(syncing));
                }
                Step::Switch(generation) => self.switch(generation).await,
                Step::Close => break,
            }
        }
        self.write().await;
        self.finish_file().await;
        self.file.close().await;
        self.journal.report_closed(self.index);
    }

    fn next_step(&mut self, core: &mut Core) -> Option<Step> {
        let is_syncing = Rc::strong_count(&self.file.handle) > 1;
        let age = core.now.saturating_duration_since(self.last_sync);
        let wants_sync = self.file.handle.unsynced.get().is_some()
            && match self.journal.sync_policy(&core.policy.config) {
                Some(AppendFsync::Always) => true,
                Some(AppendFsync::EverySecond) => age >= EVERY_SECOND,
                Some(AppendFsync::No) => age >= NOW_AND_THEN,
                None => false,
            };
        // The next journal's lane may be reading already.
        if self.batch.is_empty() && !self.journal.is_closing() && !self.lingers(core) {
            std::mem::swap(&mut self.batch, core.unread_log(LogReader::AppendOnlyFile));
        }
        let has_paused = core.now >= self.last_attempt + PAUSE;
        let (may_write, may_top_up) = match self.trouble {
            None => (true, true),
            Some(Trouble::NoReserve(_)) => (true, has_paused),
            Some(Trouble::CannotWrite(_)) => (has_paused, false),
        };
        let generation = self.journal.generation();
        if !is_syncing && self.journal.is_closing() {
            Some(Step::Close)
        } else if !is_syncing && generation != self.ordered {
            Some(Step::Switch(generation))
        } else if !is_syncing && wants_sync {
            Some(Step::Sync)
        } else if may_top_up && self.file.lacks_reserve() {
            Some(Step::TopUp)
        } else if !self.batch.is_empty() {
            may_write.then_some(Step::Write)
        } else {
            (has_paused && self.file.has_unvouched_sync()).then_some(Step::Vouch)
        }
    }

    /// Lets the replies that have just been released leave first, so that the requests which
    /// arrive meanwhile share the next write.
    fn lingers(&self, core: &mut Core) -> bool {
        let waiting = core.unread_log(LogReader::AppendOnlyFile).len();
        let lingers =
            self.released_at == Some(core.now) && (1..SMALL_BATCH_BYTES).contains(&waiting);
        if lingers {
            core.shared.wake(core.id);
        }
        lingers
    }

    async fn write(&mut self) {
        let start = self.file.len;
        while self.batch_written < self.batch.len() {
            let end = self.batch.len().min(self.batch_written + MAX_PAYLOAD_BYTES);
            if let Err(error) = self.file.append(&self.batch[self.batch_written..end]).await {
                return self.note(Err(Trouble::CannotWrite(os_reason(&error))));
            }
            self.batch_written = end;
        }
        let parts = RecordedPart::all_of(&self.batch).map(|part| part.header);
        self.journal.wrote(self.index, self.file.len - start, parts);
        self.batch.clear();
        self.batch.shrink_to(MAX_KEPT_BYTES);
        self.batch_written = 0;
        match &self.trouble {
            // Writes stay refused until there is a reserve again.
            Some(Trouble::CannotWrite(reason)) if self.file.lacks_reserve() => {
                self.note(Err(Trouble::NoReserve(reason.clone())));
            }
            Some(Trouble::NoReserve(_)) => {}
            _ => self.note(Ok(())),
        }
    }

    async fn finish_file(&mut self) {
        sync(&self.journal, self.index, &self.file.handle).await;
        // The frames are synced, or their failure is on the books.
        let _ = self.file.seal().await;
    }

    async fn switch(&mut self, generation: Generation) {
        self.ordered = generation;
        let outcome = match open(&self.journal, generation, self.index).await {
            Ok(next) => {
                self.finish_file().await;
                std::mem::replace(&mut self.file, next).close().await;
                // A reader drops a part that a file ends in, and passes over one that comes twice.
                self.batch_written = 0;
                Ok(())
            }
            Err(error) => Err(error),
        };
        self.journal.report_switch(self.index, outcome);
    }

    fn note(&mut self, outcome: Result<(), Trouble>) {
        self.last_attempt = Instant::now();
        let trouble = outcome.err();
        if trouble != self.trouble {
            self.trouble.clone_from(&trouble);
            let unwritten = self.batch.len() - self.batch_written;
            self.journal.report_trouble(self.index, trouble, unwritten);
            with_core(refusals::review_soon);
        }
    }
}

async fn open(journal: &Journal, generation: Generation, lane: usize) -> io::Result<LogFile> {
    let direct = with_core(|core| core.policy.config.direct_io);
    LogFile::open(&journal.store, generation, lane, direct).await
}

/// Syncs once, and under `always` for as long as there is more, unless the lane is to leave the file.
async fn keep_syncing(journal: Arc<Journal>, lane: usize, handle: Rc<Handle>) {
    loop {
        let began = Instant::now();
        sync(&journal, lane, &handle).await;
        if with_core(|core| journal.sync_policy(&core.policy.config)) != Some(AppendFsync::Always) {
            return;
        }
        with_core(|core| core.note_latency("aof-fsync-always", began.elapsed()));
        let is_left = journal.is_closing() || journal.generation() != handle.generation;
        if is_left || handle.unsynced.get().is_none() {
            return;
        }
    }
}

/// Syncs what is written so far, if any of it needs that.
async fn sync(journal: &Journal, lane: usize, handle: &Handle) {
    let Some(len) = handle.unsynced.take() else {
        return;
    };
    journal.began_sync(lane);
    let outcome = handle.file.sync().await;
    if outcome.is_ok() && !journal.has_lost_writes_of(handle.generation) {
        handle.note_synced(len);
    }
    journal.ended_sync(lane, handle.generation, &outcome);
    if outcome.is_err() {
        with_core(refusals::review_soon);
    }
}
