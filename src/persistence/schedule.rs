//! Decides when a job starts: because it was asked for, by the settings' rules, or to heal.

use super::snapshot::Progress;
use super::state::{History, JobKind, State, changes, state, unix_seconds};
use super::{aof, load, save};
use crate::config::Config;
use crate::engine::{Core, Service};
use crate::keyspace::ShardId;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// The wait after a failure doubles from a second up to these.
const MAX_SAVE_RETRY_DELAY: Duration = Duration::from_secs(5);
const MAX_REWRITE_RETRY_DELAY: Duration = Duration::from_secs(60);

pub struct Scheduler;

impl Service for Scheduler {
    fn chores(&self, core: &mut Core) {
        if core.id == ShardId::default() {
            load::log_progress(core);
            next(core);
        }
    }

    fn uncounted_bytes(&self, core: &Core) -> u64 {
        let unwritten = (state(core).aof.as_ref()).map_or(0, |it| it.journal.unwritten_bytes());
        (unwritten + Progress::of(core.shared).backlog_bytes.load(SeqCst)) as u64
    }
}

/// Looks for work at the next tick.
pub fn soon(core: &mut Core) {
    core.timers.start(core.now, next);
}

fn next(core: &mut Core) {
    // This core's copy may be older than the state.
    let config = core.shared.config();
    let mut state = state(core);
    if !state.has_started || load::Progress::of(core.shared).is_running() {
        return;
    }
    let is_busy = state.job.is_some();
    if let Some(open) = &mut state.aof {
        open.journal.disk_is_busy.store(is_busy, SeqCst);
        if !config.appendonly && !std::mem::replace(&mut open.is_stopping, true) {
            drop(state);
            aof::cancel_rewrite(core);
            return core.spawn(aof::stop());
        } else if open.is_stopping {
            return;
        }
    }
    let kind = match () {
        () if is_busy => return,
        () if wants_rewrite(&state, &config) => JobKind::Rewrite,
        () if wants_save(&state, &config, changes(core.shared)) => JobKind::BackgroundSave,
        () => return,
    };
    start(core, state, kind, false);
}

/// Starts a background job. There must be none. A command that `holds_all` shards saves its own instant.
pub fn start(
    core: &mut Core,
    mut state: parking_lot::MutexGuard<State>,
    kind: JobKind,
    holds_all: bool,
) {
    let job = state.begin_job(kind);
    if let Some(open) = &state.aof {
        open.journal.disk_is_busy.store(true, SeqCst);
    }
    drop(state);
    // Each logs and records its own outcome.
    if kind == JobKind::Rewrite {
        core.spawn(async { drop(aof::rewrite(job).await) });
    } else {
        let save = save::in_background(core, job, holds_all);
        core.spawn(async { _ = save.await });
    }
}

fn may_retry(history: &History, longest: Duration) -> bool {
    let Some(doublings) = history.failures_in_a_row.checked_sub(1) else {
        return true;
    };
    let delay = Duration::from_secs(1 << doublings.min(16)).min(longest);
    history.last_ended.is_none_or(|at| at.elapsed() >= delay)
}

fn wants_rewrite(state: &State, config: &Config) -> bool {
    let is_due = state.aof.as_ref().map_or(config.appendonly, |open| {
        let (bytes, base) = (open.bytes(), open.base_bytes.max(1));
        let percentage = config.auto_aof_rewrite_percentage;
        let growth = u128::from(bytes.saturating_sub(base)) * 100 / u128::from(base);
        open.journal.needs_rewrite()
            || percentage > 0
                && bytes > config.auto_aof_rewrite_min_size
                && growth >= percentage.into()
    });
    state.rewrites.is_scheduled || is_due && may_retry(&state.rewrites, MAX_REWRITE_RETRY_DELAY)
}

fn wants_save(state: &State, config: &Config, changes: u64) -> bool {
    let unsaved = changes.saturating_sub(state.changes_at_last_save);
    let age = unix_seconds().saturating_sub(state.last_save_time);
    // After a failure writes may be refused, and then no rule would ever come true.
    let mut rules = config.save.iter();
    let is_due =
        rules.any(|it| state.saves.has_failed() || unsaved >= it.changes && age > it.seconds);
    state.saves.is_scheduled || is_due && may_retry(&state.saves, MAX_SAVE_RETRY_DELAY)
}
