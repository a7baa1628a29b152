//! Replaces the data with what a source holds, at start-up or for DEBUG LOADAOF.

use super::aof;
use super::fault::Fault;
use super::load::{self, Loader, Progress};
use super::manifest::Manifest;
use super::source::{Ending, Source};
use super::state::{JobKind, changes, state};
use super::store::Store;
use crate::config::os_reason;
use crate::engine::{Needs, Piece, Replayer, in_unit, off_core, until, with_core};
use crate::protocol::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

/// How many pieces the reading thread may be ahead of the cores.
const PIECES_AHEAD: usize = 4;

/// Loads the source, opens the AOF if that is on, and lets clients in. `load::begin` has been
/// called, and the AOF is closed. The process cannot go on after an error.
pub async fn recover(source: Option<Source>) -> Result<(), String> {
    let recovered = match source {
        Some(source) => {
            let source = Arc::new(source);
            let loaded = load(Arc::clone(&source)).await;
            let hint = |fault| format!("cannot load {fault}; `slotwise check` says more");
            let recovered = loaded.map_err(hint)?;
            keep_superseded(source).await?;
            recovered
        }
        None => None,
    };
    if with_core(|core| core.policy.config.appendonly) {
        let opened = match recovered {
            Some((store, manifest)) => aof::resume(store, manifest).await,
            None => {
                let is_free = |core: &mut _| {
                    let mut state = state(core);
                    (state.job.is_none()).then(|| state.begin_job(JobKind::Rewrite))
                };
                let outcome = aof::rewrite(until(is_free).await).await;
                // Making the first base is not a rewrite to anybody who counts them.
                with_core(|core| state(core).rewrites = Default::default());
                outcome
            }
        };
        opened.map_err(|error| format!("cannot open the AOF: {}", os_reason(&error)))?;
    }
    in_unit(Needs::EXCLUSIVE, |core| {
        state(core).changes_at_last_save = changes(core.shared);
        load::end(core);
    })
    .await;
    Ok(())
}

/// Redis's files may have won by mistake, and our next commit would delete what they won against.
async fn keep_superseded(source: Arc<Source>) -> Result<(), String> {
    if let Some(manifest) = source.superseded.clone() {
        let moved = off_core(move || source.store.set_aside(&manifest))
            .await
            .flatten();
        let attic = moved
            .map_err(|error| format!("cannot set our older files aside: {}", os_reason(&error)))?;
        log::warn!("Our older files are now in {attic:?}");
    }
    Ok(())
}

/// Returns the store and its manifest, closed where it was found to end, if that is an AOF of ours.
pub async fn load(source: Arc<Source>) -> Result<Option<(Store, Manifest)>, Fault> {
    let (started, name) = (Instant::now(), source.name());
    source
        .notice
        .iter()
        .for_each(|notice| log::warn!("{notice}"));
    log::info!("Loading {name:?}");
    let is_aof = source.store.is_aof();
    let (loader, bases) = (
        with_core(|core| Loader::new(core, is_aof)),
        source.bases.clone(),
    );
    let loaded = off_core(move || loader.files(&bases)).await;
    let loaded = loaded.map_err(Fault::unreadable(&name))??;
    let base_end = loaded.bytes;
    let base_aux = loaded.extras.aux.clone();
    let installed = in_unit(Needs::EXCLUSIVE, |core| loaded.install(core)).await;
    installed.map_err(|error| Fault::of(&name, String::from_utf8_lossy(error.text())))?;
    let ending = if is_aof {
        Some(replay(&source, base_end).await?)
    } else {
        None
    };
    let aux = match ending.as_ref().map(|it| it.manifest.clone()) {
        None => Some(base_aux),
        Some(manifest) => {
            let store = source.store.clone();
            let read = off_core(move || aof::lineage::read(&store, &manifest?));
            read.await.ok().flatten()
        }
    };
    *with_core(|core| Progress::of(core.shared))
        .recovered_aux
        .lock() = aux.unwrap_or_default();
    let from = if is_aof { "append only file" } else { "disk" };
    log::info!(
        "DB loaded from {from}: {:.3} seconds",
        started.elapsed().as_secs_f64()
    );
    Ok(ending.and_then(|it| Some((source.store.clone(), it.manifest?))))
}

async fn replay(source: &Arc<Source>, base_end: u64) -> Result<Ending, Fault> {
    let (shared, config) = with_core(|core| (core.shared, Arc::clone(&core.policy.config)));
    let (sender, pieces) = flume::bounded(PIECES_AHEAD);
    let (files, delay) = (Arc::clone(source), config.key_load_delay);
    let reading = off_core(move || {
        files.read_commands(base_end, &mut |Piece { commands, .. }, bytes| {
            Progress::of(shared)
                .loaded_bytes
                .store(base_end + bytes, SeqCst);
            if delay != 0 {
                let count = memchr::memmem::find_iter(&commands, b"\n*").count() + 1;
                std::thread::sleep(load::test_delay(delay, count));
            }
            sender.send(commands).is_ok()
        })
    });
    let name = source.name();
    apply_all(pieces)
        .await
        .map_err(|reason| Fault::of(&name, reason))?;
    let mut ending = reading.await.map_err(Fault::unreadable(&name))?;
    ending.damage.take().map_or(Ok(()), Err)?;
    match ending.torn.take() {
        Some(torn) if config.aof_load_truncated => log::warn!("{torn}, which is left out"),
        Some(mut torn) => {
            torn.reason += ", and aof-load-truncated is off";
            return Err(torn);
        }
        None => {}
    }
    if ending.unreached > 0 {
        let count = ending.unreached;
        log::warn!("{count} batches of writes lie past a gap in the AOF, and are left out");
    }
    Ok(ending)
}

async fn apply_all(pieces: flume::Receiver<Vec<u8>>) -> Result<(), String> {
    let mut replayer = with_core(|core| Replayer::new(core, None));
    let (mut outcome, mut failures) = (Ok(()), 0);
    while outcome.is_ok()
        && let Ok(commands) = pieces.recv_async().await
    {
        let Ok(errors) = replayer.apply(&commands).await else {
            outcome = Err("one of its commands closed the connection".to_owned());
            break;
        };
        for error in errors {
            let text = String::from_utf8_lossy(error.text());
            if is_fatal(&error) {
                outcome = outcome.and(Err(format!("a command cannot be run: {text}")));
            } else if failures == 0 {
                log::warn!("A command in the AOF failed, and others may have: {text}");
            }
            failures += 1;
        }
    }
    with_core(|core| replayer.close(core));
    outcome
}

/// Whether going on would lose a write, or put later ones in the wrong database.
fn is_fatal(error: &Error) -> bool {
    let starts = [
        "ERR unknown ",
        "ERR wrong number of arguments",
        "ERR DB index",
        "ERR SELECT",
    ];
    (starts.iter()).any(|start| error.text().starts_with(start.as_bytes()))
}
