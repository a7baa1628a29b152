//! The Persistence section of INFO.

use super::state::{History, JobKind, State, changes, state, unix_seconds};
use super::{load, snapshot};
use crate::engine::Core;
use crate::stats::info::Info;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub fn info(core: &mut Core, info: &mut Info) {
    let state = state(core);
    info.field(
        "async_loading",
        u8::from(load::Progress::of(core.shared).is_beside.load(SeqCst)),
    );
    running_snapshot(snapshot::Progress::of(core.shared), info);
    saves(core, &state, info);
    aof(core, &state, info);
    loading(load::Progress::of(core.shared), info);
}

pub fn describe_memory(core: &mut Core, info: &mut Info) {
    let unwritten = state(core)
        .aof
        .as_ref()
        .map(|open| open.journal.unwritten_bytes());
    info.field("mem_aof_buffer", unwritten.unwrap_or(0));
}

pub fn reset_stats(core: &mut Core) {
    let mut state = state(core);
    (state.saves.started, state.rewrites.started) = (0, 0);
}

fn seconds(time: Option<Duration>) -> i64 {
    time.map_or(-1, |time| time.as_secs() as i64)
}

fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

fn percent(part: u64, whole: u64) -> String {
    format!(
        "{:.2}",
        (part as f64 * 100.0 / whole.max(1) as f64).min(100.0)
    )
}

fn running_snapshot(progress: &snapshot::Progress, info: &mut Info) {
    let counts = [&progress.keys_written, &progress.keys];
    let [written, keys] =
        counts.map(|it| it.load(SeqCst) as u64 * u64::from(progress.is_running()));
    info.field("current_fork_perc", percent(written, keys));
    info.field("current_save_keys_processed", written);
    info.field("current_save_keys_total", keys);
    info.field(
        "current_save_backlog_bytes",
        progress.backlog_bytes.load(SeqCst),
    );
}

fn saves(core: &Core, state: &State, info: &mut Info) {
    let job = state.job_of(JobKind::BackgroundSave);
    let unsaved = changes(core.shared).saturating_sub(state.changes_at_last_save);
    let last_load = load::Progress::of(core.shared);
    info.field("rdb_changes_since_last_save", unsaved);
    info.field("rdb_bgsave_in_progress", u8::from(job.is_some()));
    info.field("rdb_last_save_time", state.last_save_time);
    info.field("rdb_last_bgsave_status", status(state.saves.has_failed()));
    info.field("rdb_last_bgsave_time_sec", seconds(state.saves.last_took));
    info.field(
        "rdb_current_bgsave_time_sec",
        seconds(job.map(|it| it.started.elapsed())),
    );
    info.field("rdb_saves", state.saves.started);
    info.field(
        "rdb_last_load_keys_expired",
        last_load.keys_expired.load(SeqCst),
    );
    info.field(
        "rdb_last_load_keys_loaded",
        last_load.keys_loaded.load(SeqCst),
    );
}

fn aof(core: &Core, state: &State, info: &mut Info) {
    let (job, rewrites): (_, &History) = (state.job_of(JobKind::Rewrite), &state.rewrites);
    let is_on = core.policy.config.appendonly;
    let is_scheduled = rewrites.is_scheduled || is_on && state.aof.is_none() && job.is_none();
    // One that nothing stands in the way of starts at the next tick.
    let is_starting = is_scheduled && state.job.is_none() && !rewrites.has_failed();
    let is_scheduled = u8::from(is_scheduled && !is_starting);
    let journal = state.aof.as_ref().map(|open| &open.journal);
    info.field("aof_enabled", u8::from(is_on));
    info.field(
        "aof_rewrite_in_progress",
        u8::from(job.is_some() || is_starting),
    );
    info.field("aof_rewrite_scheduled", is_scheduled);
    info.field("aof_last_rewrite_time_sec", seconds(rewrites.last_took));
    info.field(
        "aof_current_rewrite_time_sec",
        seconds(job.map(|it| it.started.elapsed())),
    );
    info.field("aof_last_bgrewrite_status", status(rewrites.has_failed()));
    info.field("aof_rewrites", rewrites.started);
    info.field(
        "aof_rewrites_consecutive_failures",
        rewrites.failures_in_a_row,
    );
    let is_refusing = journal.is_some_and(|it| it.refusing_since.load(SeqCst) != 0);
    info.field("aof_last_write_status", status(is_refusing));
    if is_on {
        info.field(
            "aof_current_size",
            state.aof.as_ref().map_or(0, |it| it.bytes()),
        );
        info.field(
            "aof_base_size",
            state.aof.as_ref().map_or(0, |it| it.base_bytes),
        );
        info.field("aof_pending_rewrite", is_scheduled);
        info.field(
            "aof_buffer_length",
            journal.map_or(0, |it| it.unwritten_bytes()),
        );
        info.field(
            "aof_pending_bio_fsync",
            journal.map_or(0, |it| it.syncs_under_way.load(SeqCst)),
        );
        // No write ever waits for a sync under `everysec`.
        info.field("aof_delayed_fsync", 0);
    }
}

fn loading(progress: &load::Progress, info: &mut Info) {
    let Some(took) = progress.started.lock().map(|at| at.elapsed()) else {
        return;
    };
    let (loaded, total) = (
        progress.loaded_bytes.load(SeqCst),
        progress.total_bytes.load(SeqCst),
    );
    let left = took.as_secs_f64() * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64;
    info.field("loading_start_time", unix_seconds() - took.as_secs());
    info.field("loading_total_bytes", total);
    info.field(
        "loading_rdb_used_mem",
        progress.saved_memory_bytes.load(SeqCst),
    );
    info.field("loading_loaded_bytes", loaded);
    info.field("loading_loaded_perc", percent(loaded, total));
    info.field(
        "loading_eta_seconds",
        if loaded == 0 { 1 } else { left as u64 },
    );
}
