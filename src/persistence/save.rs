//! Writing a snapshot to files: in the background, or on the spot with all shards in hand.

use super::disk::DataFile;
use super::format::Head;
use super::manifest::{Generation, Manifest};
use super::refusals;
use super::snapshot::{Options, RdbStream, Snapshot};
use super::state::{Job, JobKind, changes, state, unix_seconds};
use super::store::Store;
use crate::config::os_reason;
use crate::engine::{Core, Needs, Shared, in_unit, off_core, with_core};
use crate::keyspace::Shard;
use parking_lot::{Mutex, MutexGuard};
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The size of one write. Larger ones would be no faster, and take longer to copy in a tick.
const WRITE_BYTES: usize = 512 * 1024;

/// Held while a snapshot is committed, and all through a save on the spot, which deletes the files
/// of any other.
#[derive(Default)]
struct Committing(Mutex<()>);

fn committing(shared: &Shared) -> MutexGuard<'static, ()> {
    shared.singleton::<Committing>().0.lock()
}

struct Target {
    store: Store,
    generation: Generation,
    is_single_file: bool,
    /// The count of changes that the snapshot holds.
    changes: u64,
}

impl Target {
    fn now(core: &Core) -> Self {
        Self {
            store: Store::of_snapshot(&core.policy.config),
            generation: Generation::fresh(),
            is_single_file: core.policy.config.snapshot_single_file,
            changes: changes(core.shared),
        }
    }

    fn commit(&self, files: usize) -> io::Result<()> {
        match self.is_single_file {
            true => self.store.commit_single_file(self.generation),
            false => (self.store).commit(&mut Manifest::of_base(self.generation, files)),
        }
    }

    /// In an exclusive unit.
    fn note_outcome(&self, core: &mut Core, outcome: &io::Result<()>) {
        match outcome {
            Ok(()) => {
                log::info!("DB saved on disk");
                let mut state = state(core);
                (state.last_save_time, state.changes_at_last_save) = (unix_seconds(), self.changes);
                state.saves.failures_in_a_row = 0;
            }
            Err(error) => log::warn!(
                "Error saving DB in {:?}: {}",
                self.store.dir,
                os_reason(error)
            ),
        }
        refusals::review(core);
    }
}

fn options() -> Options {
    Options {
        slows_writers: true,
        ..Options::default()
    }
}

/// Runs a save job, and says whether the data is on disk. If the running unit `holds_all` shards
/// and no snapshot is running, the instant saved is this one.
pub fn in_background(
    core: &mut Core,
    job: Arc<Job>,
    holds_all: bool,
) -> impl Future<Output = bool> + use<> {
    let begun = holds_all.then(|| Snapshot::begin(core, &options()));
    let begun = begun.flatten().map(|it| (it, Target::now(core)));
    if job.kind == JobKind::BackgroundSave {
        log::info!("Background saving started");
    }
    async move {
        let (snapshot, target) = match begun {
            Some(begun) => begun,
            None => Snapshot::begin_when_free(|core| (options(), Target::now(core))).await,
        };
        let target = Arc::new(target);
        let outcome = write_and_commit(snapshot, &target, &job).await;
        if outcome.is_err() {
            let target = Arc::clone(&target);
            let _ = off_core(move || target.store.discard(target.generation)).await;
        }
        in_unit(Needs::EXCLUSIVE, move |core| {
            conclude(core, &job, &target, &outcome)
        })
        .await
    }
}

async fn write_and_commit(
    snapshot: Snapshot,
    target: &Arc<Target>,
    job: &Arc<Job>,
) -> io::Result<()> {
    with_core(|core| state(core).lock(&target.store)).map_err(io::Error::other)?;
    let shared = with_core(|core| core.shared);
    // A save that was cancelled too late may still be deleting all files but its own.
    off_core(move || drop(committing(shared))).await?;
    let streams = match target.is_single_file {
        true => vec![snapshot.joined()],
        false => snapshot.by_shard(),
    };
    let files = write_files(streams, &target.store, target.generation, job).await?;
    let (target, job) = (Arc::clone(target), Arc::clone(job));
    off_core(move || {
        let _alone = committing(shared);
        job.check().and_then(|()| target.commit(files))
    })
    .await?
}

fn conclude(core: &mut Core, job: &Job, target: &Target, outcome: &io::Result<()>) -> bool {
    let mut state = state(core);
    if job.is_cancelled() {
        // A later save took its place.
        return state.changes_at_last_save >= target.changes;
    }
    state.job = None;
    if job.kind == JobKind::BackgroundSave {
        state.saves.record(job, outcome.is_ok());
    }
    drop(state);
    target.note_outcome(core, outcome);
    match (job.kind, outcome) {
        (JobKind::BackgroundSave, Ok(())) => {
            log::info!("Background saving terminated with success")
        }
        (JobKind::BackgroundSave, Err(_)) => log::warn!("Background saving error"),
        _ => {}
    }
    super::schedule::soon(core);
    outcome.is_ok()
}

/// Has each core write and sync one of the streams. Returns how many there were.
pub async fn write_files(
    streams: Vec<RdbStream>,
    store: &Store,
    generation: Generation,
    job: &Arc<Job>,
) -> io::Result<usize> {
    let files = streams.len();
    let writers: Vec<_> = with_core(|core| {
        let each = core.shared.cores().iter().zip(streams).map(|(id, stream)| {
            let (path, job) = (store.base_path(generation, id.index()), Arc::clone(job));
            core.spawn_on(id, move || write_file(stream, path, job))
        });
        each.collect()
    });
    let mut outcome = Ok(files);
    for writer in writers {
        outcome = writer.await.and(outcome);
    }
    outcome
}

async fn write_file(stream: RdbStream, path: PathBuf, job: Arc<Job>) -> io::Result<()> {
    let direct = with_core(|core| core.policy.config.direct_io);
    let file = DataFile::open(&path, direct).await?;
    let outcome = copy(stream, &file, &job).await;
    file.close().await;
    outcome
}

async fn copy(mut stream: RdbStream, file: &DataFile, job: &Job) -> io::Result<()> {
    let (mut buffer, mut offset) = (Vec::new(), 0);
    while let Some(bytes) = stream.next_of(job).await? {
        let mut rest = &bytes[..];
        while let Some((filling, later)) = rest.split_at_checked(WRITE_BYTES - buffer.len()) {
            file.write_at(offset, &[&buffer, filling], WRITE_BYTES)
                .await?;
            buffer.clear();
            (rest, offset) = (later, offset + WRITE_BYTES as u64);
        }
        buffer.extend_from_slice(rest);
    }
    file.write_at(offset, &[&buffer], buffer.len()).await?;
    file.truncate(offset + buffer.len() as u64).await?;
    file.sync().await
}

/// Stops a running save of this kind, whose snapshot is not wanted any more.
pub fn cancel(core: &Core, kind: JobKind) {
    if let Some(job) = state(core).job.take_if(|job| job.kind == kind) {
        job.cancel();
        (core.shared.cores().iter()).for_each(|id| core.shared.wake(id));
    }
}

/// Saves before it returns, in an exclusive unit. The cores stand still, so plain threads write.
pub fn on_the_spot(core: &mut Core, options: &Options) -> io::Result<()> {
    cancel(core, JobKind::Save);
    cancel(core, JobKind::BackgroundSave);
    let target = Target::now(core);
    state(core).saves.started += 1;
    let locked = state(core).lock(&target.store).map_err(io::Error::other);
    let outcome = locked.and_then(|()| {
        let _alone = committing(core.shared);
        let count = if target.is_single_file {
            1
        } else {
            core.shared.cores().len()
        };
        let paths = (0..count).map(|index| target.store.base_path(target.generation, index));
        let outcome = write_blocking(core, &Vec::from_iter(paths), options)
            .and_then(|()| target.commit(count));
        outcome.inspect_err(|_| target.store.discard(target.generation))
    });
    target.note_outcome(core, &outcome);
    outcome
}

/// Writes the shards in hand, which must be all, to one file or to one each.
pub fn write_blocking(core: &mut Core, paths: &[PathBuf], options: &Options) -> io::Result<()> {
    let head = &Head::of(core, options);
    let ids = core.shared.cores().iter();
    let mut shards: Vec<_> = ids.map(|id| core.workspace.release(id)).collect();
    let shards_per_file = shards.len() / paths.len();
    let outcome = std::thread::scope(|scope| {
        let files = shards.chunks_mut(shards_per_file).zip(paths).enumerate();
        let writers = files.map(|(index, (shards, path))| {
            let index = (paths.len() > 1).then_some(index);
            let write = move || write_shards(head, index, shards.iter().map(|it| &**it), path);
            std::thread::Builder::new().spawn_scoped(scope, write)
        });
        let mut writers = Vec::from_iter(writers).into_iter();
        writers.try_for_each(|writer| writer?.join().expect("a panic ends the process"))
    });
    shards
        .into_iter()
        .for_each(|shard| core.workspace.hold(shard));
    outcome
}

fn write_shards<'a>(
    head: &Head,
    index: Option<usize>,
    shards: impl Iterator<Item = &'a Shard>,
    path: &Path,
) -> io::Result<()> {
    let (mut file, mut checksum) = (File::create(path)?, head.checksum());
    let (mut buffer, mut encoder, mut selected) = (head.bytes(index), head.encoder(), None);
    let entries = shards.flat_map(Shard::entries);
    for (db, entry) in entries.filter(|(_, entry)| !entry.is_expired(head.horizon)) {
        if selected.replace(db) != Some(db) {
            encoder.select(db, &mut buffer);
        }
        let mut is_written = false;
        while !is_written {
            is_written = encoder.piece(entry, WRITE_BYTES, &mut buffer);
            if buffer.len() >= WRITE_BYTES {
                checksum.update(&buffer);
                file.write_all(&buffer)?;
                buffer.clear();
            }
        }
    }
    checksum.update(&buffer);
    buffer.extend(checksum.end_of_file());
    file.write_all(&buffer)?;
    file.sync_data()
}
