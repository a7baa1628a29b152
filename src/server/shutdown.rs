//! Stopping the process: waits for replicas, lets each layer finish, and exits between units.

use super::{hooks, listeners, process};
use crate::config::ShutdownFlags;
use crate::engine::{Card, Core, Needs, PauseScope, Pauser, Rank, Shared};
use crate::keyspace::ShardId;
use crate::protocol::Error;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How often a shutdown that waits looks at the replicas again.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

struct Attempt {
    flags: ShutdownFlags,
    deadline: Instant,
    /// They get an error if it fails, and otherwise no reply.
    askers: Vec<Arc<Card>>,
}

#[derive(Default)]
struct Shutdown {
    waiting: Mutex<Option<Attempt>>,
    was_signalled: AtomicBool,
}

pub fn on_signal(shared: &Shared, signal: i32) {
    let config = shared.config();
    let (name, flags) = match signal {
        libc::SIGINT => ("SIGINT", config.shutdown_on_sigint),
        _ => ("SIGTERM", config.shutdown_on_sigterm),
    };
    let state = shared.singleton::<Shutdown>();
    if state.was_signalled.swap(true, Relaxed) && signal == libc::SIGINT {
        log::warn!("You insist... exiting now.");
        std::process::exit(1);
    }
    log::warn!("Received {name} scheduling shutdown...");
    shared.inject(ShardId::default(), move |core| request(core, flags, None));
}

/// The asker, if any, is suspended. The work is a unit of its own, so that what came before it in
/// a pipeline is in the log.
pub fn request(core: &mut Core, flags: ShutdownFlags, asker: Option<Arc<Card>>) {
    core.submit(Needs::EXCLUSIVE, move |core| {
        log::info!("User requested shutdown...");
        process::tell_supervisor(&core.policy.config, "STOPPING=1\n");
        let patience = Duration::from_secs(core.policy.config.shutdown_timeout);
        let mut waiting = core.shared.singleton::<Shutdown>().waiting.lock();
        let earlier = waiting.take();
        *waiting = Some(Attempt {
            flags,
            deadline: earlier
                .as_ref()
                .map_or(core.now + patience, |it| it.deadline),
            askers: (earlier.into_iter().flat_map(|it| it.askers).chain(asker)).collect(),
        });
        drop(waiting);
        proceed(core);
    });
}

fn proceed(core: &mut Core) {
    let state = core.shared.singleton::<Shutdown>();
    let Some((mut flags, deadline)) = state
        .waiting
        .lock()
        .as_ref()
        .map(|it| (it.flags, it.deadline))
    else {
        return;
    };
    let may_wait = !flags.contains(ShutdownFlags::NOW) && core.now < deadline;
    if may_wait && hooks::DELAYS_SHUTDOWN.iter().any(|delays| delays(core)) {
        core.pause(Pauser::Shutdown, PauseScope::Writes, None);
        let again = |core: &mut Core| core.submit(Needs::EXCLUSIVE, proceed);
        core.timers.start(core.now + POLL_INTERVAL, again);
        return;
    }
    if core.policy.guards.has(Rank::Loading) || core.policy.config.sentinel_mode {
        // Half of the data must not replace the whole of it.
        flags = flags.difference(ShutdownFlags::SAVE) | ShutdownFlags::NOSAVE;
    }
    for finish in hooks::SHUTDOWN {
        if let Err(reason) = finish(core, flags) {
            log::warn!("{reason}");
            if !flags.contains(ShutdownFlags::FORCE) {
                log::warn!(
                    "Errors trying to shut down the server. Check the logs for more information."
                );
                abort(core);
                return;
            }
        }
    }
    crate::persistence::close_then(core, crate::replication::lineage(core), exit);
}

/// Calls off a shutdown, in an exclusive unit. False if there is none.
pub fn abort(core: &mut Core) -> bool {
    let state = core.shared.singleton::<Shutdown>();
    let Some(attempt) = state.waiting.lock().take() else {
        return false;
    };
    state.was_signalled.store(false, Relaxed);
    core.unpause(Pauser::Shutdown);
    for asker in attempt.askers {
        core.send_task(asker.core, move |core| {
            let error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");
            core.stats.count_error(error.code());
            core.resume(asker.client, |out| out.error(&error));
        });
    }
    true
}

/// How much longer a shutdown may wait, if one does.
pub fn time_left(core: &Core) -> Option<Duration> {
    let waiting = core.shared.singleton::<Shutdown>().waiting.lock();
    waiting.as_ref().map(|attempt| attempt.deadline - core.now)
}

/// Ends the process now, from any thread, and saves nothing.
pub fn exit(shared: &Shared) -> ! {
    listeners::remove_unix_socket(shared);
    process::remove_pid_file();
    log::warn!("Slotwise is now ready to exit, bye bye...");
    std::process::exit(0)
}
