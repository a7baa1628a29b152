//! A core's writer of the AOF.
//!
//! It has one write under way at a time, and the next takes all that came meanwhile: that is the
//! group commit. Under `always` it syncs between writes, and otherwise beside them.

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
    SyncNow,
    SyncBeside,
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
    /// The tick in which it last finished a write or a sync that replies waited for.
    released_at: Option<Instant>,
    has_unsynced: bool,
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
            has_unsynced: false,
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
                    self.note_release("aof-write", began);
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
                Step::SyncNow => {
                    self.sync().await;
                    self.note_release("aof-fsync-always", self.last_sync);
                }
                Step::SyncBeside => {
                    let sync = self.sync();
                    with_core(|core| core.spawn(sync));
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
        let policy = self.journal.sync_policy(&core.policy.config);
        let is_syncing = Rc::strong_count(&self.file.handle) > 1;
        if self.has_unsynced && !is_syncing {
            match (policy, core.now.saturating_duration_since(self.last_sync)) {
                (Some(AppendFsync::Always), _) => return Some(Step::SyncNow),
                (Some(AppendFsync::EverySecond), age) if age >= EVERY_SECOND => {
                    return Some(Step::SyncBeside);
                }
                (Some(_), age) if age >= NOW_AND_THEN => return Some(Step::SyncBeside),
                _ => {}
            }
        }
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
        } else if may_top_up && self.file.lacks_reserve() {
            Some(Step::TopUp)
        } else if !self.batch.is_empty() {
            may_write.then_some(Step::Write)
        } else {
            (has_paused && self.file.has_unvouched_sync()).then_some(Step::Vouch)
        }
    }

    fn note_release(&mut self, event: &'static str, began: Instant) {
        with_core(|core| {
            core.note_latency(event, began.elapsed());
            self.released_at = Some(core.now);
        });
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
            (self.batch_written, self.has_unsynced) = (end, true);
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

    /// Starts a sync of what is written so far.
    fn sync(&mut self) -> impl Future<Output = ()> + use<> {
        (self.has_unsynced, self.last_sync) = (false, Instant::now());
        self.journal.began_sync(self.index);
        let (journal, handle) = (Arc::clone(&self.journal), Rc::clone(&self.file.handle));
        sync(journal, self.index, handle, self.file.len)
    }

    async fn finish_file(&mut self) {
        if self.has_unsynced {
            self.sync().await;
        }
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

async fn sync(journal: Arc<Journal>, lane: usize, handle: Rc<Handle>, len: u64) {
    let outcome = handle.file.sync().await;
    if outcome.is_ok() && !journal.has_lost_writes_of(handle.generation) {
        handle.note_synced(len);
    }
    journal.ended_sync(lane, handle.generation, &outcome);
    if outcome.is_err() {
        with_core(refusals::review_soon);
    }
}
