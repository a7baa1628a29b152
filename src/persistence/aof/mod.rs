//! The append-only file: a base of RDB files, and a log file for each core after it.
//!
//! This file opens and closes it. A log file is in the manifest before any write is acknowledged
//! from it, except while the AOF is being turned on, when there is no base to go with it yet.

mod frames;
#[cfg(test)]
mod fuzz;
mod journal;
mod lane;
mod ledger;
pub mod lineage;
mod log_file;
mod reader;
mod rewrite;
mod stage;

pub use frames::CRC32C;
pub use reader::SpanReader;
pub use rewrite::rewrite;
pub use stage::path_beside as stage_beside;

use super::manifest::{Generation, Manifest, Span};
use super::refusals;
use super::state::{JobKind, state};
use super::store::{Store, sync_path, total_bytes};
use crate::config::os_reason;
use crate::engine::{Core, LogReader, Needs, in_unit, off_core, with_core};
use crate::keyspace::LogNumber;
use journal::Journal;
use log_file::LogFile;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub struct OpenAof {
    pub journal: Arc<Journal>,
    /// Absent until the first base is committed.
    pub manifest: Option<Manifest>,
    /// Its size after the last rewrite, or at start-up.
    pub base_bytes: u64,
    pub is_stopping: bool,
}

impl OpenAof {
    pub fn bytes(&self) -> u64 {
        self.journal.bytes.load(SeqCst)
    }
}

fn journal(core: &Core) -> Option<Arc<Journal>> {
    state(core).aof.as_ref().map(|aof| Arc::clone(&aof.journal))
}

/// Turns the log on, in an exclusive unit. Returns the last number that it will not hold.
fn attach(core: &mut Core, journal: &Arc<Journal>, manifest: Option<Manifest>) -> LogNumber {
    let after = core.set_log_reader(LogReader::AppendOnlyFile, true);
    journal.start(after);
    state(core).aof = Some(OpenAof {
        journal: Arc::clone(journal),
        manifest,
        base_bytes: journal.bytes.load(SeqCst),
        is_stopping: false,
    });
    refusals::review(core);
    after
}

/// Turns it off, in an exclusive unit. The files stay as they are.
fn detach(core: &mut Core, journal: &Arc<Journal>) {
    let detached = state(core)
        .aof
        .take_if(|aof| Arc::ptr_eq(&aof.journal, journal));
    if detached.is_some() {
        core.set_log_reader(LogReader::AppendOnlyFile, false);
        refusals::review(core);
    }
    journal.release();
    journal.close();
}

pub fn cancel_rewrite(core: &Core) {
    if let Some(job) = state(core).job_of(JobKind::Rewrite) {
        job.cancel();
        (core.shared.cores().iter()).for_each(|id| core.shared.wake(id));
    }
}

/// Call it in the exclusive unit that replaces the data behind the log's back. The old files stay
/// whole until a rewrite, which starts by itself, has replaced them.
pub fn restart_aof(core: &mut Core) {
    cancel_rewrite(core);
    if let Some(journal) = journal(core) {
        detach(core, &journal);
        super::schedule::soon(core);
    }
}

/// How far the AOF is synced, if it is on and has a base. The core ticks when that next moves.
pub fn synced_log_number(core: &Core) -> Option<LogNumber> {
    let state = state(core);
    let aof = state.aof.as_ref().filter(|aof| aof.manifest.is_some())?;
    Some(aof.journal.synced(core.id))
}

/// Closes the AOF once all that has been logged so far is in it.
pub async fn stop() {
    if let Some(journal) = drain().await {
        let detached = Arc::clone(&journal);
        in_unit(Needs::EXCLUSIVE, move |core| detach(core, &detached)).await;
        journal.closed().await;
    }
}

/// The same for a process that is about to end: no further reply leaves. `aux` says where in a
/// replication stream the data was after unit `last`.
pub async fn close_for_exit(last: LogNumber, aux: Vec<(&'static str, String)>) {
    let Some(journal) = drain().await else { return };
    journal.close();
    journal.closed().await;
    if !aux.is_empty() {
        let written =
            off_core(move || lineage::write(&journal.store, journal.generation(), last, &aux));
        if let Err(error) = written.await.flatten() {
            log::warn!("Cannot save the replication offset: {}", os_reason(&error));
        }
    }
}

async fn drain() -> Option<Arc<Journal>> {
    let journal = with_core(|core| journal(core))?;
    journal
        .catch_up(with_core(|core| core.last_log_number()))
        .await;
    Some(journal)
}

/// Goes on after a recovery, in new files. The manifest's spans must all be closed. Clients must be
/// kept from writing meanwhile.
pub async fn resume(store: Store, mut manifest: Manifest) -> io::Result<()> {
    let (generation, lanes) = (
        Generation::fresh(),
        with_core(|core| core.shared.ports.len()),
    );
    manifest
        .spans
        .retain(|span| span.through != Some(span.after));
    let files = store.clone();
    let (mut manifest, bytes) = off_core(move || {
        let logs = files.log_paths(&manifest);
        // What was recovered may never have been synced, and new writes will build on it.
        let stages = files.stage_paths(&manifest);
        logs.iter()
            .chain(&stages)
            .try_for_each(|path| sync_path(path))?;
        LogFile::create_all(&files, generation, lanes)?;
        let bytes = total_bytes(&files.base_paths(&manifest)) + total_bytes(&logs);
        io::Result::Ok((manifest, bytes))
    })
    .await??;
    let journal = Journal::open(store, generation).await?;
    journal.bytes.store(bytes, SeqCst);
    let attached = Arc::clone(&journal);
    let after = in_unit(Needs::EXCLUSIVE, move |core| attach(core, &attached, None)).await;
    manifest.spans.push(open_span(lanes, after, generation));
    commit(&journal, manifest).await
}

fn open_span(lanes: usize, after: LogNumber, generation: Generation) -> Span {
    Span {
        lanes,
        after,
        through: None,
        generations: vec![generation],
    }
}

/// Writes the manifest, and makes it the open AOF's.
async fn commit(journal: &Arc<Journal>, mut manifest: Manifest) -> io::Result<()> {
    let store = journal.store.clone();
    let manifest = off_core(move || store.commit(&mut manifest).map(|()| manifest)).await??;
    with_core(|core| {
        if let Some(aof) = (state(core).aof.as_mut()).filter(|it| Arc::ptr_eq(&it.journal, journal))
        {
            aof.manifest = Some(manifest);
        }
    });
    Ok(())
}
