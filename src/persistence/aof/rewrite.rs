//! A rewrite: a new base, after which the old files can go. The first one turns the AOF on.
//!
//! The lanes move to new files before the snapshot starts, so the old files hold nothing that the
//! base will not. Each step is committed before the next, and a crash at any point recovers.

use super::journal::Journal;
use super::log_file::LogFile;
use super::{attach, commit, detach, open_span};
use crate::config::os_reason;
use crate::engine::{Core, Needs, in_unit, off_core, with_core};
use crate::persistence::manifest::{Generation, Manifest};
use crate::persistence::snapshot::{Options, Snapshot};
use crate::persistence::state::{Job, state};
use crate::persistence::store::{Store, total_bytes};
use crate::persistence::{refusals, save, schedule};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

struct Rewrite {
    job: Arc<Job>,
    store: Store,
    generation: Generation,
    lanes: usize,
    /// Absent while `appendonly` is off, when a rewrite leaves a base and no log.
    journal: Option<Arc<Journal>>,
    /// The AOF as it stands. Absent if this rewrite turns it on.
    current: Option<Manifest>,
}

pub async fn rewrite(job: Arc<Job>) -> io::Result<()> {
    log::info!("Background append only file rewriting started");
    let mut rewrite = with_core(|core| {
        let state = state(core);
        let journal = state.aof.as_ref().map(|aof| Arc::clone(&aof.journal));
        let open_store = journal.as_ref().map(|journal| journal.store.clone());
        Rewrite {
            job,
            store: open_store.unwrap_or_else(|| Store::of_aof(&core.policy.config)),
            generation: Generation::fresh(),
            lanes: core.shared.ports.len(),
            current: state.aof.as_ref().and_then(|aof| aof.manifest.clone()),
            journal,
        }
    });
    let outcome = rewrite.run().await;
    if outcome.is_err() {
        rewrite.clean_up().await;
    }
    in_unit(Needs::EXCLUSIVE, move |core| {
        rewrite.conclude(core, &outcome);
        outcome
    })
    .await
}

impl Rewrite {
    async fn run(&mut self) -> io::Result<()> {
        with_core(|core| state(core).lock(&self.store)).map_err(io::Error::other)?;
        self.prepare_log().await?;
        let starting = self.journal.clone().filter(|_| self.current.is_none());
        let job = Arc::clone(&self.job);
        let (snapshot, (after, bytes_before)) = Snapshot::begin_when_free(move |core| {
            let options = Options {
                is_aof_base: true,
                slows_writers: true,
                ..Options::default()
            };
            let after = match starting.filter(|_| !job.is_cancelled()) {
                Some(journal) => attach(core, &journal, None),
                None => core.last_log_number(),
            };
            let bytes = state(core).aof.as_ref().map_or(0, |aof| aof.bytes());
            (options, (after, bytes))
        })
        .await;
        let streams = snapshot.by_shard();
        let files = save::write_files(streams, &self.store, self.generation, &self.job).await?;
        self.job.check()?;

        let mut manifest = Manifest::of_base(self.generation, files);
        let (store, bases) = (self.store.clone(), self.store.base_paths(&manifest));
        let Some(journal) = &self.journal else {
            return off_core(move || store.commit(&mut manifest)).await?;
        };
        let base_bytes = off_core(move || total_bytes(&bases)).await?;
        manifest
            .spans
            .push(open_span(self.lanes, after, self.generation));
        commit(journal, manifest).await?;
        journal
            .bytes
            .fetch_add(base_bytes.wrapping_sub(bytes_before), SeqCst);
        journal.note_rewrite(self.generation);
        Ok(())
    }

    /// Gets every lane writing to a file of the new generation.
    async fn prepare_log(&mut self) -> io::Result<()> {
        let (store, generation, lanes) = (self.store.clone(), self.generation, self.lanes);
        if self.journal.is_none() && !with_core(|core| core.policy.config.appendonly) {
            return off_core(move || store.make_home()).await?;
        }
        off_core(move || LogFile::create_all(&store, generation, lanes)).await??;
        match self.journal.as_ref().zip(self.current.clone()) {
            Some((journal, mut manifest)) => {
                let open = manifest.spans.last_mut().expect("an open AOF has a span");
                open.generations.push(generation);
                commit(journal, manifest).await?;
                journal.switch_to(generation).await
            }
            None => {
                self.journal = Some(Journal::open(self.store.clone(), generation).await?);
                Ok(())
            }
        }
    }

    async fn clean_up(&self) {
        if let Some(journal) = self.journal.clone().filter(|_| self.current.is_none()) {
            in_unit(Needs::EXCLUSIVE, move |core| detach(core, &journal)).await;
        }
        let (store, generation) = (self.store.clone(), self.generation);
        let _ = off_core(move || store.discard(generation)).await;
    }

    fn conclude(&self, core: &mut Core, outcome: &io::Result<()>) {
        let mut state = state(core);
        state.job = None;
        match outcome {
            Ok(()) => log::info!("Background AOF rewrite finished successfully"),
            Err(_) if self.job.is_cancelled() => log::info!("Background AOF rewrite cancelled"),
            Err(error) => log::warn!("Background AOF rewrite failed: {}", os_reason(error)),
        }
        if outcome.is_ok() || !self.job.is_cancelled() {
            state.rewrites.record(&self.job, outcome.is_ok());
        }
        if let Some(aof) = state.aof.as_mut().filter(|_| outcome.is_ok()) {
            aof.base_bytes = aof.bytes();
        }
        drop(state);
        refusals::review(core);
        schedule::soon(core);
    }
}
