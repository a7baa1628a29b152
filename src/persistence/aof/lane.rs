//! A core's writer of the AOF.
//!
//! It has one write under way at a time, and the next takes all that came meanwhile: that is the
//! group commit. Under `always` it syncs between writes. Otherwise it syncs beside them, and a tick's
//! parts go to the stage at once, so that their replies leave with that tick.

use super::frames::MAX_PAYLOAD_BYTES;
use super::journal::{Journal, Trouble};
use super::log_file::{Handle, LogFile};
use crate::config::{AppendFsync, os_reason};
use crate::engine::{Core, LogReader, until, with_core};
use crate::keyspace::{RecordedPart, ShardId};
use crate::persistence::manifest::Generation;
use crate::persistence::refusals;
use std::cell::Cell;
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
/// What is staged is written once there is this much of it, or else after a pause.
const ENOUGH_STAGED_BYTES: usize = 128 * 1024;
/// One large value should not leave a large buffer behind.
const MAX_KEPT_BYTES: usize = 1 << 20;

enum Step {
    Write,
    WriteStaged,
    /// The same with nothing staged meanwhile, ahead of a sync.
    EmptyStage,
    /// Stands in for the sync, once, while the log cannot take what is staged.
    SyncStage,
    TopUp {
        syncs_each_write: bool,
    },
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
    /// Since when the stage has not been empty.
    staged_since: Instant,
    /// The end of the frames when the stage was last synced.
    stage_synced_to: u64,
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
            staged_since: Instant::now(),
            stage_synced_to: 0,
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
                Step::WriteStaged => {
                    self.staged_since = Instant::now();
                    let outcome = self.staging_during(self.file.write_staged()).await;
                    self.note_staged_write(outcome);
                }
                Step::EmptyStage => self.note_staged_write(self.file.write_staged().await),
                Step::SyncStage => self.sync_stage().await,
                Step::TopUp { syncs_each_write } => {
                    let topping_up = self.file.top_up_reserve(syncs_each_write);
                    let outcome = self.staging_during(topping_up).await;
                    let outcome = outcome.map(|end| self.file.note_reserved(end));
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
        let has_paused = core.now >= self.last_attempt + PAUSE;
        let (may_write, may_top_up) = match self.trouble {
            None => (true, true),
            Some(Trouble::NoReserve(_)) => (true, has_paused),
            Some(Trouble::CannotWrite(_)) => (has_paused, false),
        };
        let generation = self.journal.generation();
        let is_failing = matches!(self.trouble, Some(Trouble::CannotWrite(_)));
        if is_failing && self.file.staged_bytes > 0 && self.stage_synced_to != self.file.len {
            return Some(Step::SyncStage);
        }
        // A switch syncs too, and on a slow disk the next sync is always due.
        let may_sync = !is_syncing && generation == self.ordered;
        match self.due_sync(policy, core.now).filter(|_| may_sync) {
            Some(sync) if self.file.staged_bytes == 0 => return Some(sync),
            Some(_) if may_write => return Some(Step::EmptyStage),
            _ => {}
        }
        self.take_parts(core);
        let staged = self.file.staged_bytes;
        if !is_syncing && self.journal.is_closing() {
            Some(Step::Close)
        } else if !is_syncing && generation != self.ordered {
            Some(Step::Switch(generation))
        } else if may_top_up && self.file.lacks_reserve() {
            let syncs_each_write = policy == Some(AppendFsync::Always);
            Some(Step::TopUp { syncs_each_write })
        } else if !self.batch.is_empty() {
            may_write.then_some(Step::Write)
        } else if staged > 0 {
            let is_due = staged >= ENOUGH_STAGED_BYTES || core.now >= self.staged_since + PAUSE;
            (may_write && is_due).then_some(Step::WriteStaged)
        } else {
            (has_paused && self.file.has_unvouched_sync()).then_some(Step::Vouch)
        }
    }

    fn due_sync(&self, policy: Option<AppendFsync>, now: Instant) -> Option<Step> {
        let age = now.saturating_duration_since(self.last_sync);
        match policy.filter(|_| self.has_unsynced)? {
            AppendFsync::Always => Some(Step::SyncNow),
            AppendFsync::EverySecond if age >= EVERY_SECOND => Some(Step::SyncBeside),
            _ => (age >= NOW_AND_THEN).then_some(Step::SyncBeside),
        }
    }

    /// Takes what the shard has logged, and stages it if replies need no more than that.
    fn take_parts(&mut self, core: &mut Core) {
        // The next journal's lane may be reading already.
        if self.batch.is_empty() && !self.journal.is_closing() && !self.lingers(core) {
            std::mem::swap(&mut self.batch, core.unread_log(LogReader::AppendOnlyFile));
        }
        let policy = self.journal.sync_policy(&core.policy.config);
        if self.batch.is_empty() || self.trouble.is_some() || policy == Some(AppendFsync::Always) {
            return;
        }
        let (start, was_empty, began) =
            (self.file.len, self.file.staged_bytes == 0, Instant::now());
        if self.file.try_to_stage(&self.batch) {
            core.note_latency("aof-write", began.elapsed());
            if was_empty {
                self.staged_since = core.now;
            }
            self.has_unsynced = true;
            self.finish_batch(start);
        }
    }

    /// The operation is a task of its own, since each poll of it costs the executor a turn.
    async fn staging_during<T: 'static>(
        &mut self,
        operation: impl Future<Output = T> + 'static,
    ) -> T {
        let result = Rc::new(Cell::new(None));
        let filled = Rc::clone(&result);
        with_core(|core| core.spawn(async move { filled.set(Some(operation.await)) }));
        until(|core| {
            self.take_parts(core);
            result.take()
        })
        .await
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
        self.finish_batch(start);
        self.note_good_write();
    }

    fn finish_batch(&mut self, start: u64) {
        let parts = RecordedPart::all_of(&self.batch).map(|part| part.header);
        self.journal.wrote(self.index, self.file.len - start, parts);
        self.batch.clear();
        self.batch.shrink_to(MAX_KEPT_BYTES);
        self.batch_written = 0;
    }

    fn note_staged_write(&mut self, outcome: io::Result<u64>) {
        match outcome {
            Ok(end) => {
                self.file.note_written(end);
                // A batch that waits may have failed for reasons of its own.
                if self.batch.is_empty() {
                    self.note_good_write();
                }
            }
            Err(error) => self.note(Err(Trouble::CannotWrite(os_reason(&error)))),
        }
    }

    fn note_good_write(&mut self) {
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

    async fn sync_stage(&mut self) {
        self.stage_synced_to = self.file.len;
        match self.file.sync_with_stage().await {
            Ok(()) => {
                log::warn!("The AOF cannot take its latest writes, which are synced on its stage")
            }
            Err(error) => log::warn!(
                "The AOF's latest writes may not outlive a power cut: {}",
                os_reason(&error)
            ),
        }
    }

    async fn finish_file(&mut self) {
        if self.file.staged_bytes > 0
            && let Err(error) = self.file.append(&[]).await
        {
            // Those frames stay on the stage, and the books know only of logs.
            self.sync_stage().await;
            self.journal.began_sync(self.index);
            let generation = self.file.handle.generation;
            self.journal.ended_sync(self.index, generation, &Err(error));
            return with_core(refusals::review_soon);
        }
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
                (self.batch_written, self.stage_synced_to) = (0, 0);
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
