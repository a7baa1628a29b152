//! What the process knows about its persistence. Its lock is never held across an await.

use super::aof::OpenAof;
use super::store::{Lock, Store};
use crate::engine::{Core, Shared};
use parking_lot::{Mutex, MutexGuard};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    /// SAVE, for which a client waits.
    Save,
    BackgroundSave,
    Rewrite,
}

pub struct Job {
    pub kind: JobKind,
    pub started: Instant,
    is_cancelled: AtomicBool,
}

impl Job {
    pub fn cancel(&self) {
        self.is_cancelled.store(true, SeqCst);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(SeqCst)
    }

    pub fn check(&self) -> io::Result<()> {
        match self.is_cancelled() {
            true => Err(io::Error::from_raw_os_error(libc::ECANCELED)),
            false => Ok(()),
        }
    }
}

/// How saves, or rewrites, have gone.
#[derive(Default)]
pub struct History {
    pub is_scheduled: bool,
    pub started: u64,
    pub failures_in_a_row: u32,
    pub last_ended: Option<Instant>,
    pub last_took: Option<Duration>,
}

impl History {
    pub fn record(&mut self, job: &Job, has_succeeded: bool) {
        (self.last_ended, self.last_took) = (Some(Instant::now()), Some(job.started.elapsed()));
        self.failures_in_a_row = if has_succeeded {
            0
        } else {
            self.failures_in_a_row + 1
        };
    }

    pub fn has_failed(&self) -> bool {
        self.failures_in_a_row > 0
    }
}

#[derive(Default)]
pub struct State {
    /// No job may start before start-up has looked for data to load.
    pub has_started: bool,
    pub job: Option<Arc<Job>>,
    pub saves: History,
    pub rewrites: History,
    /// In Unix seconds.
    pub last_save_time: u64,
    /// The count of changes when the last good snapshot began.
    pub changes_at_last_save: u64,
    pub aof: Option<OpenAof>,
    locks: Vec<Lock>,
}

impl State {
    pub fn begin_job(&mut self, kind: JobKind) -> Arc<Job> {
        let history = match kind {
            JobKind::Rewrite => &mut self.rewrites,
            JobKind::Save | JobKind::BackgroundSave => &mut self.saves,
        };
        history.started += 1;
        history.is_scheduled &= kind == JobKind::Save;
        let job = Arc::new(Job {
            kind,
            started: Instant::now(),
            is_cancelled: false.into(),
        });
        Arc::clone(self.job.insert(job))
    }

    pub fn job_of(&self, kind: JobKind) -> Option<&Job> {
        self.job.as_deref().filter(|job| job.kind == kind)
    }

    /// Takes a store's lock, and gives up that of the earlier store of its kind.
    pub fn lock(&mut self, store: &Store) -> Result<(), String> {
        if !self.locks.iter().any(|lock| lock.store == *store) {
            let lock = store.lock()?;
            self.locks
                .retain(|old| old.store.is_aof() != store.is_aof());
            self.locks.push(lock);
        }
        Ok(())
    }
}

pub fn state(core: &Core) -> MutexGuard<'static, State> {
    core.shared.singleton::<Mutex<State>>().lock()
}

pub fn changes(shared: &Shared) -> u64 {
    shared.total(|stats| stats.changes.get())
}

pub fn unix_seconds() -> u64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).as_secs()
}
