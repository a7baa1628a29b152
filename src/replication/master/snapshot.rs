//! Makes the snapshot of a full sync, onto a tape that its replicas read each at its own pace.
//!
//! It goes as fast as the fastest replica, or faster if it must to keep up with the writers. What a
//! replica has not read is spooled, so that none holds up writers or fills memory.

use super::replica::{Replica, Transfer};
use crate::config::Config;
use crate::engine::{Core, random_id, sleep, with_core};
use crate::keyspace::ShardSet;
use crate::persistence::snapshot::{Options, Progress, RdbStream, Snapshot};
use crate::rdb::{self, Checksum, Version};
use crate::replication::history::{History, Position};
use crate::replication::role::lineage;
use crate::replication::state::{State, state, wake};
use crate::replication::tape::{Tape, WINDOW_BYTES};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// How far the snapshot runs ahead of its fastest replica.
const LEAD_BYTES: u64 = 4 << 20;
/// What the gate may have written before the snapshot goes on regardless. It is well under the
/// amount at which writers would wait.
const MAX_GATE_BYTES: usize = 4 << 20;
/// A lead of `LEAD_BYTES` outlasts this at any network's speed.
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// About a millisecond's work.
const CHUNKS_PER_TICK: usize = 16;

fn is_due(state: &State, config: &Config, now: Instant) -> bool {
    let waiting = || {
        state
            .replicas
            .iter()
            .filter(|it| it.waiting_since().is_some())
    };
    let delay = Duration::from_secs(config.repl_diskless_sync_delay);
    let will_not_wait = |replica: &Replica| {
        let has_waited = replica.waiting_since().is_some_and(|it| now - it >= delay);
        has_waited || !config.repl_diskless_sync || !replica.introduction.takes_marks
    };
    let enough = config.repl_diskless_sync_max_replicas;
    !state.is_snapshotting
        && (waiting().any(will_not_wait) || enough > 0 && waiting().count() >= enough)
}

pub fn start_if_due(core: &mut Core) {
    let mut state = state(core);
    if is_due(&state, &core.policy.config, core.now) {
        state.is_snapshotting = true;
        core.spawn(run());
    }
}

async fn run() {
    let (snapshot, transfer) = Snapshot::begin_when_free(begin).await;
    copy(snapshot.joined(), &transfer).await;
    with_core(|core| {
        state(core).is_snapshotting = false;
        start_if_due(core);
    });
}

fn new_transfer(history: &History) -> Arc<Transfer> {
    Arc::new(Transfer {
        tape: Tape::starting_at(0),
        is_complete: false.into(),
        position: Position {
            id: history.id.clone(),
            offset: history.offset,
        },
        mark: random_id(),
    })
}

fn begin(core: &mut Core) -> (Options, Arc<Transfer>) {
    let options = Options {
        aux: lineage(core),
        slows_writers: true,
        ..Options::default()
    };
    let (mut state, is_diskless) = (state(core), core.policy.config.repl_diskless_sync);
    let target = if is_diskless {
        "replicas sockets"
    } else {
        "disk"
    };
    log::info!("Starting BGSAVE for SYNC with target: {target}");
    state.history.reselect();
    let transfer = new_transfer(&state.history);
    for replica in &mut state.replicas {
        if replica.waiting_since().is_some() {
            replica.receive(&transfer, is_diskless);
        }
    }
    (options, transfer)
}

/// Wakes the snapshot's replicas, and says whether it should go on now. `None` if it has none.
fn tend(core: &mut Core, transfer: &Arc<Transfer>) -> Option<bool> {
    let (tape, mut cores) = (&transfer.tape, ShardSet::EMPTY);
    let (end, mut slowest, mut is_wanted) = (tape.end(), None::<u64>, false);
    let state = state(core);
    for replica in &state.replicas {
        if let Some((_, sent)) = replica.transfer().filter(|it| Arc::ptr_eq(it.0, transfer)) {
            slowest = Some(slowest.map_or(sent, |slowest| slowest.min(sent)));
            is_wanted |= replica.needs_length() || end - sent < LEAD_BYTES;
            cores |= replica.core;
        }
    }
    tape.forget_before(slowest?);
    tape.spool_beyond(WINDOW_BYTES);
    if is_wanted {
        wake(core.shared, cores.without(core.id));
    }
    // Large values that are replaced stay in memory until they are written, which is done first.
    let written_since = (state.history.offset).saturating_sub(transfer.position.offset);
    let is_pressed = end < 2 * written_since
        || Progress::of(core.shared).backlog_bytes.load(SeqCst) > MAX_GATE_BYTES;
    // With no disk, the replicas' output buffer limit is what bounds the tape.
    let has_room = tape.memory_from(0) < WINDOW_BYTES + LEAD_BYTES || tape.cannot_spool();
    Some((is_wanted || is_pressed) && has_room)
}

async fn copy(mut stream: RdbStream, transfer: &Arc<Transfer>) {
    let mut chunks = 0;
    while let Some(goes_on) = with_core(|core| tend(core, transfer)) {
        if transfer.is_complete.load(SeqCst) {
            log::info!("The snapshot for replicas is complete");
            return;
        } else if !goes_on {
            sleep(POLL_INTERVAL).await;
            continue;
        }
        match stream.next().await {
            Some(bytes) => transfer.tape.append(&bytes),
            None => transfer.is_complete.store(true, SeqCst),
        }
        chunks += 1;
        if chunks % CHUNKS_PER_TICK == 0 {
            futures_lite::future::yield_now().await;
        }
    }
    log::info!("The snapshot for replicas is abandoned: none of them is left");
}

/// A snapshot with no keys, which needs no walk.
pub fn without_keys(core: &Core, history: &History, has_functions: bool) -> Arc<Transfer> {
    let mut bytes = Vec::new();
    rdb::write_header(Version::for_shards([]), &mut bytes);
    for library in core
        .lua
        .catalog()
        .libraries()
        .iter()
        .filter(|_| has_functions)
    {
        rdb::write_function(&library.source, &mut bytes);
    }
    let mut checksum = Checksum::default();
    checksum.update(&bytes);
    rdb::write_end(Some(checksum), &mut bytes);
    let transfer = new_transfer(history);
    transfer.tape.append(&bytes);
    transfer.is_complete.store(true, SeqCst);
    transfer
}
