//! What the lanes of an open AOF share: how far the log is safe, what has failed, and their orders.

use super::lane::Lane;
use super::ledger::Ledger;
use crate::config::{AppendFsync, Config, os_reason};
use crate::engine::{Core, Shared, until, with_core};
use crate::keyspace::{LogNumber, LogPart, ShardId};
use crate::persistence::manifest::Generation;
use crate::persistence::store::Store;
use crate::protocol::Error;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// There is no room for a reserve, but all that was accepted is being written.
    NoReserve(String),
    CannotWrite(String),
}

#[derive(Default)]
struct LaneReport {
    trouble: Option<Trouble>,
    unwritten_bytes: usize,
    /// Its answer to the last order to switch files.
    switched: Option<io::Result<()>>,
    is_closed: bool,
}

struct Books {
    /// Absent before the first number is known, and after the log is turned off.
    ledger: Option<Ledger>,
    lanes: Vec<LaneReport>,
    /// Only a rewrite heals this: the kernel may have dropped what it could not write.
    failed_sync: Option<(Generation, String)>,
}

pub struct Journal {
    pub store: Store,
    shared: &'static Shared,
    books: Mutex<Books>,
    written: AtomicU64,
    synced: AtomicU64,
    /// By core: it wants to be woken when those two move.
    listeners: Box<[CachePadded<AtomicBool>]>,
    /// The generation that lanes should write to.
    generation: AtomicU64,
    is_closing: AtomicBool,
    is_released: AtomicBool,
    /// Some accepted writes cannot be made safe for now.
    is_stuck: AtomicBool,
    /// The number from which clients' writes are refused, or 0 if they are not.
    pub refusing_since: AtomicU64,
    /// A snapshot or a rewrite is being written.
    pub disk_is_busy: AtomicBool,
    /// Of all the AOF's files, less their reserves.
    pub bytes: AtomicU64,
    pub syncs_under_way: AtomicU64,
}

impl Journal {
    /// Starts a lane on each core, on files that exist. They have nothing to write until `start`.
    pub async fn open(store: Store, generation: Generation) -> io::Result<Arc<Self>> {
        let shared = with_core(|core| core.shared);
        let cores = || shared.cores().iter();
        let journal = Arc::new(Self {
            store,
            shared,
            books: Mutex::new(Books {
                ledger: None,
                lanes: cores().map(|_| LaneReport::default()).collect(),
                failed_sync: None,
            }),
            written: LogNumber::MAX.into(),
            synced: LogNumber::MAX.into(),
            listeners: cores().map(|_| CachePadded::default()).collect(),
            generation: generation.0.into(),
            is_closing: false.into(),
            is_released: false.into(),
            is_stuck: false.into(),
            refusing_since: 0.into(),
            disk_is_busy: false.into(),
            bytes: 0.into(),
            syncs_under_way: 0.into(),
        });
        let mut outcome = Ok(());
        for id in cores() {
            let journal = Arc::clone(&journal);
            let started = with_core(|core| core.spawn_on(id, move || Lane::start(journal, id)));
            outcome = outcome.and(started.await);
        }
        if outcome.is_err() {
            journal.release();
            journal.close();
        }
        outcome.map(|()| journal)
    }

    /// From here on, replies wait for the log. Call it in the unit that turns the log on.
    pub fn start(&self, after: LogNumber) {
        self.update(|books| books.ledger = Some(Ledger::new(books.lanes.len(), after)));
    }

    /// From here on, no reply waits for this journal.
    pub fn release(&self) {
        self.is_released.store(true, SeqCst);
        self.update(|books| books.ledger = None);
        self.wake_all();
    }

    /// Has each lane go on in its file of a new generation.
    pub async fn switch_to(&self, generation: Generation) -> io::Result<()> {
        self.update(|books| books.lanes.iter_mut().for_each(|it| it.switched = None));
        self.generation.store(generation.0, SeqCst);
        self.wake_all();
        until(|_| {
            let lanes = &mut self.books.lock().lanes;
            let all_answered = lanes.iter().all(|it| it.switched.is_some() || it.is_closed);
            all_answered.then(|| {
                lanes
                    .iter_mut()
                    .filter_map(|it| it.switched.take())
                    .collect()
            })
        })
        .await
    }

    /// Waits until the log is written up to a number, or cannot be.
    pub async fn catch_up(&self, number: LogNumber) {
        until(|core| {
            self.listen(core.id);
            (self.written.load(SeqCst) >= number || self.is_stuck.load(SeqCst)).then_some(())
        })
        .await;
    }

    /// Has each lane sync what it has written, and stop.
    pub fn close(&self) {
        self.is_closing.store(true, SeqCst);
        self.wake_all();
    }

    pub async fn closed(&self) {
        until(|_| (self.books.lock().lanes.iter().all(|it| it.is_closed)).then_some(())).await;
    }

    /// A new base has been committed, with only this generation of the log after it.
    pub fn note_rewrite(&self, generation: Generation) {
        self.update(|books| {
            if (books.failed_sync.take_if(|(of, _)| *of != generation)).is_some() {
                books.ledger.as_mut().map(Ledger::clear_doubt);
            }
        });
    }

    pub fn needs_rewrite(&self) -> bool {
        self.books.lock().failed_sync.is_some()
    }

    pub(super) fn has_lost_writes_of(&self, generation: Generation) -> bool {
        (self.books.lock().failed_sync.as_ref()).is_some_and(|(of, _)| *of == generation)
    }

    /// What writes should be refused with, if anything is wrong.
    pub fn refusal(&self) -> Option<Error> {
        let books = self.books.lock();
        let mut troubles = books.lanes.iter().filter_map(|lane| lane.trouble.as_ref());
        let reason = match (troubles.next(), &books.failed_sync) {
            (Some(Trouble::NoReserve(reason) | Trouble::CannotWrite(reason)), _) => reason,
            (None, failed_sync) => &failed_sync.as_ref()?.1,
        };
        Some(Error::new(format!(
            "MISCONF Errors writing to the AOF file: {reason}"
        )))
    }

    /// The core is woken when this next moves.
    pub fn synced(&self, listener: ShardId) -> LogNumber {
        self.listen(listener);
        self.synced.load(SeqCst)
    }

    pub(super) fn generation(&self) -> Generation {
        Generation(self.generation.load(SeqCst))
    }

    pub(super) fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    /// The policy in force, or `None` while syncs are put off.
    pub(super) fn sync_policy(&self, config: &Config) -> Option<AppendFsync> {
        let is_put_off = config.no_appendfsync_on_rewrite && self.disk_is_busy.load(SeqCst);
        (!is_put_off).then_some(config.appendfsync)
    }

    /// The bytes that lanes have tried to write and could not.
    pub fn unwritten_bytes(&self) -> usize {
        let books = self.books.lock();
        books.lanes.iter().map(|lane| lane.unwritten_bytes).sum()
    }

    pub(super) fn wrote(&self, lane: usize, bytes: u64, parts: impl Iterator<Item = LogPart>) {
        self.bytes.fetch_add(bytes, SeqCst);
        self.update(|books| books.ledger.as_mut().map(|it| it.wrote(lane, parts)));
    }

    pub(super) fn began_sync(&self, lane: usize) {
        self.syncs_under_way.fetch_add(1, SeqCst);
        if let Some(ledger) = &mut self.books.lock().ledger {
            ledger.began_sync(lane);
        }
    }

    pub(super) fn ended_sync(&self, lane: usize, generation: Generation, outcome: &io::Result<()>) {
        self.syncs_under_way.fetch_sub(1, SeqCst);
        self.update(|books| {
            if let Some(ledger) = &mut books.ledger {
                ledger.ended_sync(lane, outcome.is_ok());
            }
            if let Err(error) = outcome {
                books.failed_sync = Some((generation, os_reason(error)));
            }
        });
    }

    pub(super) fn report_trouble(&self, lane: usize, trouble: Option<Trouble>, unwritten: usize) {
        self.update(|books| {
            let report = &mut books.lanes[lane];
            (report.trouble, report.unwritten_bytes) = (trouble, unwritten);
        });
        self.wake_all();
    }

    pub(super) fn report_switch(&self, lane: usize, outcome: io::Result<()>) {
        self.books.lock().lanes[lane].switched = Some(outcome);
        self.wake_all();
    }

    pub(super) fn report_closed(&self, lane: usize) {
        self.books.lock().lanes[lane].is_closed = true;
        self.wake_all();
    }

    /// Changes the books, publishes what follows from them, and wakes whoever listens.
    fn update<R>(&self, change: impl FnOnce(&mut Books) -> R) {
        let mut books = self.books.lock();
        change(&mut books);
        let ledger = books.ledger.as_ref();
        let written = ledger.map_or(LogNumber::MAX, Ledger::written);
        let synced = ledger.map_or(LogNumber::MAX, Ledger::synced);
        let cannot_write = |it: &LaneReport| matches!(it.trouble, Some(Trouble::CannotWrite(_)));
        let is_stuck = books.failed_sync.is_some() || books.lanes.iter().any(cannot_write);
        let has_moved = (self.written.swap(written, SeqCst) != written)
            | (self.synced.swap(synced, SeqCst) != synced)
            | (self.is_stuck.swap(is_stuck, SeqCst) != is_stuck);
        drop(books);
        for (core, listens) in self.shared.cores().iter().zip(&self.listeners) {
            if has_moved && listens.load(SeqCst) && listens.swap(false, SeqCst) {
                self.shared.wake(core);
            }
        }
    }

    /// Call it before reading what it is about.
    fn listen(&self, core: ShardId) {
        let listens = &self.listeners[core.index()];
        if !listens.load(SeqCst) {
            listens.store(true, SeqCst);
        }
    }

    pub fn wake_all(&self) {
        (self.shared.cores().iter()).for_each(|core| self.shared.wake(core));
    }

    /// A core's task that lets its replies out as the log becomes safe.
    pub(super) async fn pace_replies(self: Arc<Self>) {
        let mut failed_before = 0;
        until(|core| {
            let is_released = self.is_released.load(SeqCst);
            let mut safe = self.safe_number(core);
            core.set_safe_log_number(safe);
            if core.awaits_log() {
                self.listen(core.id);
                safe = self.safe_number(core);
            }
            let refusing_since = self.refusing_since.load(SeqCst);
            if refusing_since != 0 && self.is_stuck.load(SeqCst) {
                // No write is accepted now, so only the replies of earlier ones depend on the disk.
                if std::mem::replace(&mut failed_before, refusing_since) != refusing_since {
                    let error = self
                        .refusal()
                        .unwrap_or(Error::fixed("MISCONF The AOF failed"));
                    core.fail_held_replies(safe.saturating_add(1)..refusing_since, &error);
                }
                safe = LogNumber::MAX;
            }
            core.set_safe_log_number(safe);
            is_released.then(|| core.set_safe_log_number(LogNumber::MAX))
        })
        .await;
    }

    fn safe_number(&self, core: &Core) -> LogNumber {
        match self.sync_policy(&core.policy.config) {
            Some(AppendFsync::Always) => self.synced.load(SeqCst),
            _ => self.written.load(SeqCst),
        }
    }
}
