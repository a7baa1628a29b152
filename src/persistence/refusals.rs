//! MISCONF: refusing writes while the disk cannot take them.

use super::state::state;
use crate::commands::Flags;
use crate::engine::{Attempt, Core, Needs, Rank};
use crate::protocol::Error;
use std::sync::atomic::Ordering::SeqCst;

const SAVE_FAILED: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. \
     Commands that may modify the data set are disabled, because this instance is configured to report \
     errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check \
     the Redis logs for details about the RDB error.",
);

pub fn review_soon(core: &mut Core) {
    core.submit(Needs::EXCLUSIVE, review);
}

/// What a write would be refused with now.
pub fn current(core: &Core) -> Option<Error> {
    let (config, state) = (&core.policy.config, state(core));
    let stops_writes = config.stop_writes_on_bgsave_error && !config.save.is_empty();
    match stops_writes && state.saves.has_failed() {
        true => Some(SAVE_FAILED),
        false => state.aof.as_ref()?.journal.refusal(),
    }
}

/// Brings the guard into line with the state of the disk, in an exclusive unit.
pub fn review(core: &mut Core) {
    let refusal = current(core);
    if let Some(journal) = state(core).aof.as_ref().map(|aof| &aof.journal) {
        match (
            journal.refusal().filter(|_| refusal.is_some()),
            journal.refusing_since.load(SeqCst),
        ) {
            (Some(error), 0) => {
                log::warn!(
                    "{}; writes are refused",
                    String::from_utf8_lossy(error.text())
                );
                journal
                    .refusing_since
                    .store(core.last_log_number().max(1), SeqCst);
            }
            (None, 1..) => {
                log::warn!("The AOF can be written again");
                journal.refusing_since.store(0, SeqCst);
            }
            _ => {}
        }
        journal.wake_all();
    }
    match refusal {
        Some(error) => core.change_policy(|policy| {
            policy
                .guards
                .set(Rank::Disk, move |attempt| check(attempt, &error));
        }),
        None if core.policy.guards.has(Rank::Disk) => {
            core.change_policy(|policy| policy.guards.clear(Rank::Disk));
        }
        None => {}
    }
}

/// PING is refused too, as in Redis, so that a health check notices.
fn check(attempt: &Attempt, error: &Error) -> Result<(), Error> {
    match attempt.has(Flags::WRITE) || attempt.command.spec.name == "ping" {
        true => Err(error.clone()),
        false => Ok(()),
    }
}
