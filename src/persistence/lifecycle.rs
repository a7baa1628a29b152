//! Persistence's part in starting, reconfiguring and stopping the process.

use super::load::{self, Progress};
use super::snapshot::Options;
use super::source::Source;
use super::state::{state, unix_seconds};
use super::store::Store;
use super::{aof, recovery, refusals, save, schedule};
use crate::commands::Outcome;
use crate::config::{Config, ShutdownFlags, change_refused};
use crate::engine::{Core, PauseScope, Pauser, Shared};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// Connections wait this long for a load to end, before they are accepted and told LOADING.
const QUICK_LOAD: Duration = Duration::from_millis(200);
/// How long the disk gets to make an empty AOF, or to close one.
const DISK_PATIENCE: Duration = Duration::from_secs(10);

/// Takes the locks, and starts loading.
pub fn start(core: &mut Core) -> Result<(), String> {
    // A file that outgrows its limit should fail to be written, and not end the process.
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    state(core).last_save_time = unix_seconds();
    let config = core.shared.config();
    if config.sentinel_mode {
        return Ok(());
    }
    let (snapshot, aof) = (Store::of_snapshot(&config), Store::of_aof(&config));
    for (store, is_written) in [
        (&snapshot, !config.save.is_empty()),
        (&aof, config.appendonly),
    ] {
        if is_written || !store.is_aof() && store.manifest_path().exists() {
            state(core).lock(store)?;
            // A crash leaves the files of the job that it cut short.
            if let Ok(Some(manifest)) = store.read_manifest() {
                store.delete_files(Some(&manifest), None);
            }
        }
    }
    let find = |store| Source::find(store).map_err(|fault| format!("cannot load {fault}"));
    let from_aof = config.appendonly.then(|| find(&aof)).transpose()?.flatten();
    let source = from_aof.map_or_else(|| find(&snapshot), |source| Ok(Some(source)))?;
    if source.is_some() || config.appendonly {
        load::begin(core, source.as_ref().map_or(0, Source::bytes));
        core.spawn(recover_or_exit(source));
    }
    state(core).has_started = true;
    Ok(())
}

pub async fn recover_or_exit(source: Option<Source>) {
    if let Err(reason) = recovery::recover(source).await {
        eprintln!("slotwise: {reason}");
        if crate::stats::logging::is_diverted() {
            log::error!("{reason}");
        }
        std::process::exit(1);
    }
}

/// Blocks for a moment, so that the first clients of a small data set are not told LOADING.
pub fn wait_for_quick_load(shared: &Shared) {
    let (progress, began) = (Progress::of(shared), Instant::now());
    let patience = match progress.total_bytes.load(SeqCst) {
        0 => DISK_PATIENCE,
        _ => QUICK_LOAD,
    };
    while progress.is_running() && began.elapsed() < patience {
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn apply_config(core: &mut Core, old: &Config, new: &Config) -> Outcome {
    if new.appendonly && !old.appendonly {
        let mut state = state(core);
        let locked = state.lock(&Store::of_aof(new));
        locked.map_err(|reason| change_refused(b"appendonly", &reason))?;
        state.rewrites.failures_in_a_row = 0;
    }
    if let Some(open) = &state(core).aof
        && new.dir != old.dir
        && new.dir != open.journal.store.dir
    {
        let home = open.journal.store.home();
        log::warn!("The AOF stays in {home:?} until BGREWRITEAOF moves it to the new dir");
    }
    refusals::review(core);
    schedule::soon(core);
    Ok(())
}

/// `aux` goes into the last snapshot, if there is one.
pub fn before_shutdown(
    core: &mut Core,
    flags: ShutdownFlags,
    aux: Vec<(&'static str, String)>,
) -> Result<(), String> {
    let is_loading = Progress::of(core.shared).is_running();
    let has_base = (state(core).aof.as_ref()).is_some_and(|open| open.manifest.is_some());
    if core.policy.config.appendonly
        && !has_base
        && !is_loading
        && !flags.contains(ShutdownFlags::FORCE)
    {
        return Err("Writing initial AOF, can't exit.".into());
    }
    let by_rule = !core.policy.config.save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
    if by_rule || flags.contains(ShutdownFlags::SAVE) {
        log::info!("Saving the final RDB snapshot before exiting.");
        let options = Options {
            aux,
            ..Options::default()
        };
        save::on_the_spot(core, &options)
            .map_err(|_| "Error trying to save the DB, can't exit.")?;
    }
    Ok(())
}

/// Stops all clients, in an exclusive unit, and calls `exit` once the AOF is synced and closed.
/// `aux` is kept beside it.
pub fn close_then(core: &mut Core, aux: Vec<(&'static str, String)>, exit: fn(&Shared) -> !) {
    let shared = core.shared;
    if state(core).aof.is_none() {
        exit(shared);
    }
    core.pause(Pauser::Shutdown, PauseScope::All, None);
    aof::cancel_rewrite(core);
    core.timers.start(core.now + DISK_PATIENCE, move |_| {
        log::warn!("The disk has not finished with the AOF, whose last writes may not be synced");
        exit(shared)
    });
    let last = core.last_log_number();
    core.spawn(async move {
        aof::close_for_exit(last, aux).await;
        exit(shared)
    });
}
