//! Loads RDB data beside the keyspace, on threads of its own, and then puts it in its place.
//!
//! There are as many threads as cores. Each file is parsed by one, and those left over insert what
//! the others have parsed. The cores stay free to answer INFO, or to serve the old data.

use super::fault::Fault;
use crate::commands::Flags;
use crate::config::Config;
use crate::engine::{Core, Rank, Shared};
use crate::keyspace::{Caller, Entry, Located, Millis, SlotMap, StagedShard};
use crate::protocol::{Error, quote};
use crate::rdb::{ReadError, Reader, Record};
use crate::scripting::InstallPolicy;
use crate::types::table::Keyed;
use parking_lot::Mutex;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

pub const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
/// The entries that go into a shard for one taking of its lock.
const BATCH_ENTRIES: usize = 512;
const READ_BYTES: usize = 256 * 1024;
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// Of the running load, or the last.
#[derive(Default)]
pub struct Progress {
    pub started: Mutex<Option<Instant>>,
    /// The old data is served meanwhile.
    pub is_beside: AtomicBool,
    /// The AUX fields that hold for what was recovered: a snapshot's, or those beside an AOF.
    pub recovered_aux: Mutex<Vec<(Vec<u8>, Vec<u8>)>>,
    /// What the data took in the server that saved it, or 0 if its file does not say.
    pub saved_memory_bytes: AtomicU64,
    pub total_bytes: AtomicU64,
    pub loaded_bytes: AtomicU64,
    pub keys_loaded: AtomicU64,
    pub keys_expired: AtomicU64,
    logged_intervals: AtomicU64,
}

impl Progress {
    pub fn of(shared: &Shared) -> &'static Self {
        shared.singleton()
    }

    pub fn is_running(&self) -> bool {
        self.started.lock().is_some()
    }
}

/// From this exclusive unit until `end`, clients are told LOADING.
pub fn begin(core: &mut Core, total_bytes: u64) {
    let progress = Progress::of(core.shared);
    *progress.started.lock() = Some(core.now);
    progress.total_bytes.store(total_bytes, SeqCst);
    progress.logged_intervals.store(0, SeqCst);
    progress.saved_memory_bytes.store(0, SeqCst);
    core.change_policy(|policy| {
        policy
            .guards
            .set(Rank::Loading, |attempt| match attempt.has(Flags::LOADING) {
                true => Ok(()),
                false => Err(LOADING),
            });
    });
}

pub fn end(core: &mut Core) {
    core.change_policy(|policy| policy.guards.clear(Rank::Loading));
    *Progress::of(core.shared).started.lock() = None;
}

pub(super) fn log_progress(core: &Core) {
    let progress = Progress::of(core.shared);
    let took = progress.started.lock().map(|at| at.elapsed());
    let intervals = took.unwrap_or_default().div_duration_f64(LOG_INTERVAL) as u64;
    if progress.logged_intervals.swap(intervals, SeqCst) < intervals {
        let (loaded, total) = (
            progress.loaded_bytes.load(SeqCst),
            progress.total_bytes.load(SeqCst),
        );
        match (100 * loaded).checked_div(total) {
            Some(percent) => log::info!("Loading: {}% of {total} bytes", percent.min(100)),
            None => log::info!("Loading: {loaded} bytes so far"),
        }
    }
}

/// What a delay setting comes to for some keys: microseconds each, or if negative, keys for each.
pub(super) fn test_delay(setting: i64, keys: usize) -> Duration {
    Duration::from_micros(match setting {
        0.. => (keys as u64).saturating_mul(setting as u64),
        _ => keys as u64 / setting.unsigned_abs(),
    })
}

/// Entries of one shard, with the file and offset up to which they were read.
struct Batch<'a> {
    entries: Vec<(usize, Located, Entry)>,
    origin: (&'a Path, u64),
}

/// It is made on a core, and may then block any thread.
pub struct Loader {
    config: Arc<Config>,
    slots: Arc<SlotMap>,
    now: Millis,
    keeps_expired: bool,
    progress: &'static Progress,
    shards: Vec<Mutex<StagedShard>>,
    extras: Mutex<Extras>,
    first_fault: Mutex<Option<Fault>>,
}

#[derive(Default)]
pub struct Extras {
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
    functions: Vec<Vec<u8>>,
}

pub struct Loaded {
    slots: Arc<SlotMap>,
    shards: Vec<StagedShard>,
    pub extras: Extras,
    /// How much was read, which for one file is where its RDB part ends.
    pub bytes: u64,
}

impl Loader {
    /// A replica always keeps keys that are past their time, and the base of a log must.
    pub fn new(core: &Core, keeps_expired: bool) -> Self {
        let (config, slots) = (
            Arc::clone(&core.policy.config),
            Arc::clone(&core.policy.slots),
        );
        let staged = |id| Mutex::new(StagedShard::new(id, &slots, config.databases));
        let progress = Progress::of(core.shared);
        for count in [
            &progress.loaded_bytes,
            &progress.keys_loaded,
            &progress.keys_expired,
        ] {
            count.store(0, SeqCst);
        }
        Self {
            shards: slots.all().iter().map(staged).collect(),
            keeps_expired: keeps_expired || config.replicaof.is_some(),
            config,
            slots,
            now: core.clock,
            progress,
            extras: Mutex::default(),
            first_fault: Mutex::default(),
        }
    }

    pub fn files(self, paths: &[PathBuf]) -> Result<Loaded, Fault> {
        let (next, parsers) = (AtomicUsize::new(0), paths.len().min(self.shards.len()));
        self.with_inserters(parsers, |inserters| {
            let parse_files = || {
                while let Some(path) = paths.get(next.fetch_add(1, SeqCst)) {
                    let file = File::open(path).map_err(Fault::unreadable(path));
                    let source = file.map(|file| BufReader::with_capacity(READ_BYTES, file));
                    self.note(
                        source.and_then(|mut source| self.parse(path, &mut source, inserters)),
                    );
                }
            };
            std::thread::scope(|scope| {
                // A thread that cannot be started leaves its share to the others.
                (1..parsers).for_each(|_| {
                    drop(std::thread::Builder::new().spawn_scoped(scope, parse_files))
                });
                parse_files();
            });
        });
        self.finish()
    }

    /// Reads one RDB file from a source, and no further. Faults name it by `name`.
    pub fn stream(self, name: &Path, mut source: impl BufRead) -> Result<Loaded, Fault> {
        self.with_inserters(1, |inserters| {
            self.note(self.parse(name, &mut source, inserters))
        });
        self.finish()
    }

    fn with_inserters<'a>(&self, parsers: usize, parse: impl FnOnce(&flume::Sender<Batch<'a>>)) {
        let (inserters, batches) = flume::bounded(4 * (self.shards.len() - parsers));
        std::thread::scope(|scope| {
            for batches in std::iter::repeat_n(batches, self.shards.len() - parsers) {
                let insert = move || {
                    batches
                        .iter()
                        .for_each(|mut batch| self.note(self.insert(&mut batch)))
                };
                drop(std::thread::Builder::new().spawn_scoped(scope, insert));
            }
            parse(&inserters);
            drop(inserters);
        });
    }

    fn parse<'a>(
        &self,
        path: &'a Path,
        source: &mut dyn BufRead,
        inserters: &flume::Sender<Batch<'a>>,
    ) -> Result<(), Fault> {
        let fault = |error| fault_in(path, error);
        let mut reader = Reader::new(source, &self.config, self.now).map_err(fault)?;
        let mut batches: Vec<_> = self.shards.iter().map(|_| Vec::new()).collect();
        let mut counted = 0;
        let mut hand_over = |entries: &mut Vec<_>, offset| {
            let read = offset - std::mem::replace(&mut counted, offset);
            self.progress.loaded_bytes.fetch_add(read, SeqCst);
            std::thread::sleep(test_delay(self.config.key_load_delay, entries.len()));
            let entries = std::mem::replace(entries, Vec::with_capacity(BATCH_ENTRIES));
            let origin = (path, offset);
            let refused = inserters.try_send(Batch { entries, origin }).err();
            refused.map_or(Ok(()), |refused| self.insert(&mut refused.into_inner()))?;
            self.first_fault.lock().clone().map_or(Ok(()), Err)
        };
        while let Some(record) = reader.next() {
            match record.map_err(fault)? {
                Record::Entry { entry, .. }
                    if !self.keeps_expired && entry.is_expired(self.now) =>
                {
                    self.progress.keys_expired.fetch_add(1, SeqCst);
                }
                Record::Entry { db, entry } => {
                    let at = self.slots.locate(entry.key());
                    let batch = &mut batches[at.shard.index()];
                    batch.push((db, at, entry));
                    if batch.len() == BATCH_ENTRIES {
                        hand_over(batch, reader.offset())?;
                    }
                }
                Record::Aux { name, value } => {
                    if name == b"used-mem"
                        && let Ok(bytes) = String::from_utf8_lossy(&value).parse()
                    {
                        self.progress.saved_memory_bytes.store(bytes, SeqCst);
                    }
                    self.extras.lock().aux.push((name, value));
                }
                Record::Function(source) => self.extras.lock().functions.push(source),
            }
        }
        (batches.iter_mut()).try_for_each(|batch| hand_over(batch, reader.offset()))
    }

    fn insert(&self, batch: &mut Batch) -> Result<(), Fault> {
        let (Some((_, first, _)), (path, offset)) = (batch.entries.first(), batch.origin) else {
            return Ok(());
        };
        let mut shard = self.shards[first.shard.index()].lock();
        self.progress
            .keys_loaded
            .fetch_add(batch.entries.len() as u64, SeqCst);
        batch.entries.drain(..).try_for_each(|(db, at, entry)| {
            let twice = |entry: Entry| format!("the key {:.100} comes twice", quote(entry.key()));
            (shard.insert(db, &at, entry)).map_err(|entry| Fault::at(path, offset, twice(entry)))
        })
    }

    fn note(&self, outcome: Result<(), Fault>) {
        if let Err(fault) = outcome {
            self.first_fault.lock().get_or_insert(fault);
        }
    }

    fn finish(self) -> Result<Loaded, Fault> {
        self.first_fault.into_inner().map_or(Ok(()), Err)?;
        Ok(Loaded {
            slots: self.slots,
            shards: self.shards.into_iter().map(Mutex::into_inner).collect(),
            extras: self.extras.into_inner(),
            bytes: self.progress.loaded_bytes.load(SeqCst),
        })
    }
}

pub(super) fn fault_in(path: &Path, error: ReadError) -> Fault {
    Fault::at(path, error.offset, error.problem)
}

impl Loaded {
    /// Replaces all keys and functions, in a unit that holds every shard. Nothing is logged, and an
    /// error changes nothing.
    pub fn install(self, core: &mut Core) -> Result<(), Error> {
        self.install_functions(core, InstallPolicy::Flush)?;
        let (slots, databases) = (Arc::clone(&core.policy.slots), core.policy.config.databases);
        let mut db = core.workspace.db(Caller::default(), &[]);
        if slots
            .all()
            .iter()
            .all(|id| slots.range(id) == self.slots.range(id))
        {
            db.replace_all(self.shards);
        } else {
            let empty = |id| StagedShard::new(id, &slots, databases);
            db.replace_all(slots.all().iter().map(empty).collect());
            db.merge_all(self.shards);
        }
        Ok(())
    }

    /// Adds them to what is there. A name that is taken is an error, unless it `overwrites`.
    pub(super) fn merge(self, core: &mut Core, overwrites: bool) -> Result<(), Error> {
        if !overwrites
            && core
                .workspace
                .db(Caller::default(), &[])
                .holds_any_of(&self.shards)
        {
            return Err(Error::fixed("ERR a key of the snapshot is there already"));
        }
        let policy = if overwrites {
            InstallPolicy::Replace
        } else {
            InstallPolicy::Append
        };
        self.install_functions(core, policy)?;
        core.workspace
            .db(Caller::default(), &[])
            .merge_all(self.shards);
        Ok(())
    }

    fn install_functions(&self, core: &Core, policy: InstallPolicy) -> Result<(), Error> {
        let sources = self.extras.functions.iter();
        let libraries = sources.map(|source| core.lua.load_library(source, &mut || false));
        let libraries = libraries.collect::<Result<Vec<_>, _>>()?;
        core.lua.catalog().install(&libraries, policy)
    }
}
