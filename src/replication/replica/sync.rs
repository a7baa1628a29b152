//! The link's task: attempt after attempt to get in step with the master, until the role changes.
//!
//! Only an exclusive unit that finds the link's epoch still current changes the data or the history.

use super::apply::{self, Stop};
use super::handshake::{Answer, Failure, Framing, ID_BYTES, Request, is_id};
use super::wire::Wire;
use super::{Stage, receiver};
use crate::config::os_reason;
use crate::engine::{Core, LogReader, Needs, Rank, in_unit, off_core, sleep, until, with_core};
use crate::persistence::load::{self, Loaded, Loader};
use crate::persistence::restart_aof;
use crate::protocol::parse_integer;
use crate::replication::failover;
use crate::replication::history::{History, Position};
use crate::replication::state::{Gauges, State, state};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// The least time between the starts of two attempts, after one that failed and one that did not.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);

type Aux = [(Vec<u8>, Vec<u8>)];

/// `is_starting` says that the data is about to be loaded from disk, and nobody has changed it.
pub async fn run(epoch: u64, is_starting: bool) {
    until(|core| (!core.policy.guards.has(Rank::Loading)).then_some(())).await;
    // The unit that made this a replica may have had writes, which are in the stream by now.
    let _ = if_current(epoch, move |core| settle(core, is_starting)).await;
    let mut trusts_history = true;
    while with_core(|core| state(core).epoch) == epoch {
        let began = Instant::now();
        let interval = match attempt(epoch, trusts_history).await {
            Ok(stop) => {
                log::warn!("Connection with master lost: {stop}");
                // Continuing would bring the same bytes again.
                trusts_history = !matches!(stop, Stop::BadStream);
                RECONNECT_INTERVAL
            }
            Err(failure) => {
                report(epoch, failure).await;
                RETRY_INTERVAL
            }
        };
        with_core(|core| end_attempt(core, epoch));
        sleep(interval.saturating_sub(began.elapsed())).await;
    }
}

fn superseded() -> Failure {
    Failure::Other("the server no longer follows it".into())
}

async fn if_current<T: 'static>(
    epoch: u64,
    work: impl FnOnce(&mut Core) -> T + 'static,
) -> Result<T, Failure> {
    let checked = move |core: &mut Core| {
        let is_current = state(core).epoch == epoch;
        is_current.then(|| work(core))
    };
    let outcome = in_unit(Needs::EXCLUSIVE, checked).await;
    outcome.ok_or_else(superseded)
}

fn settle(core: &mut Core, is_starting: bool) {
    let history = &mut state(core).history;
    history.stop_merging();
    core.set_log_reader(LogReader::Backlog, false);
    let aux = std::mem::take(&mut *load::Progress::of(core.shared).recovered_aux.lock());
    if is_starting && let Some((position, db)) = saved_position(&aux).zip(selected_db(core, &aux)) {
        *history = History::at(position, db);
    }
}

fn aux_field<'a>(aux: &'a Aux, name: &str) -> Option<&'a [u8]> {
    let found = aux.iter().find(|(other, _)| other == name.as_bytes());
    found.map(|(_, value)| &value[..])
}

fn aux_number(aux: &Aux, name: &str) -> Option<u64> {
    parse_integer(aux_field(aux, name)?)?.try_into().ok()
}

fn saved_position(aux: &Aux) -> Option<Position> {
    aux_number(aux, "repl-stream-db")?;
    // A repair adds an empty id to the file that has lost keys.
    if aux
        .iter()
        .any(|(name, id)| name == b"repl-id" && id.is_empty())
    {
        return None;
    }
    let id = aux_field(aux, "repl-id").filter(|id| is_id(id))?;
    Some(Position {
        id: String::from_utf8_lossy(id).into_owned(),
        offset: aux_number(aux, "repl-offset")?,
    })
}

/// `None` if this server has no such database.
fn selected_db(core: &Core, aux: &Aux) -> Option<usize> {
    let db = aux_number(aux, "repl-stream-db").unwrap_or(0) as usize;
    (db < core.policy.config.databases).then_some(db)
}

fn set_stage(state: &mut State, epoch: u64, stage: Stage) {
    if let Some(link) = state.link.as_mut().filter(|_| state.epoch == epoch) {
        link.stage = stage;
    }
}

fn end_attempt(core: &mut Core, epoch: u64) {
    let state = &mut *state(core);
    let Some(link) = state.link.as_mut().filter(|_| state.epoch == epoch) else {
        return;
    };
    if link.is_up() {
        link.down_since = Some(core.now);
        let gauges = core.shared.singleton::<Gauges>();
        gauges.link_is_up.store(false, SeqCst);
    }
    state.counts.received.bytes += link.take_received_bytes();
    link.stage.wire().inspect(|wire| wire.cut());
    link.stage = Stage::Idle;
}

async fn report(epoch: u64, failure: Failure) {
    let (Failure::Refused(reason) | Failure::Other(reason)) = &failure;
    log::warn!("Cannot sync with the master: {reason}");
    if matches!(failure, Failure::Refused(_)) && with_core(|core| state(core).failover.is_some()) {
        let abort =
            |core: &mut Core| failover::abort(core, "Failover target rejected psync request");
        let _ = if_current(epoch, abort).await;
    }
}

/// Ends well if the link was up.
async fn attempt(epoch: u64, trusts_history: bool) -> Result<Stop, Failure> {
    let (wire, request) = with_core(|core| connect(core, epoch, trusts_history))?;
    let answer = next_answer(&wire).await?;
    if request.hands_over {
        if_current(epoch, |core| drop(failover::end(core))).await?;
    }
    let stream_start = match answer {
        Answer::Continue(id) if request.position.is_some() => {
            wire.news.lock().may_spool = false;
            if_current(epoch, |core| continue_as(core, id)).await?;
            0
        }
        Answer::Full(position) => sync_fully(epoch, &wire, position).await?,
        _ => return Err(Failure::Other("it offered to continue from nowhere".into())),
    };
    let applier = with_core(|core| {
        let mut state = state(core);
        let is_current = state.epoch == epoch;
        let applier = is_current.then(|| apply::Applier::new(core, &state, &wire, stream_start))?;
        let (wire, card) = (Arc::clone(&wire), applier.card());
        let shift = state.history.offset.wrapping_sub(stream_start);
        set_stage(&mut state, epoch, Stage::Up { wire, card, shift });
        let gauges = core.shared.singleton::<Gauges>();
        gauges.link_is_up.store(true, SeqCst);
        Some(applier)
    });
    Ok(applier.ok_or_else(superseded)?.run().await)
}

fn connect(
    core: &mut Core,
    epoch: u64,
    trusts_history: bool,
) -> Result<(Arc<Wire>, Request), Failure> {
    let mut state = state(core);
    let link = state.link.as_ref().filter(|_| state.epoch == epoch);
    let master = link.ok_or_else(superseded)?.master.clone();
    log::info!("Connecting to MASTER {}:{}", master.host, master.port);
    let request = Request {
        position: state.history.position().filter(|_| trusts_history),
        hands_over: state.failover.is_some(),
    };
    let wire = receiver::start(core, master, request.clone());
    let wire = wire.map_err(|error| Failure::Other(os_reason(&error).to_string()))?;
    set_stage(&mut state, epoch, Stage::Greeting(Arc::clone(&wire)));
    Ok((wire, request))
}

async fn next_answer(wire: &Wire) -> Result<Answer, Failure> {
    until(|_| {
        let mut news = wire.news.lock();
        let answer = news.answers.pop_front().map(Ok);
        answer.or_else(|| news.ending.clone().map(Err))
    })
    .await
}

fn continue_as(core: &mut Core, id: Option<String>) {
    log::info!("Successful partial resynchronization with master.");
    let mut state = state(core);
    if let Some(id) = id.filter(|id| *id != state.history.id) {
        log::info!("Master replication ID changed to {id}");
        state.history.rename(id);
        state.drop_replicas(core.shared);
    }
}

/// Returns where on the wire's tape the stream starts.
async fn sync_fully(epoch: u64, wire: &Arc<Wire>, position: Position) -> Result<u64, Failure> {
    log::info!(
        "Full resync from master: {}:{}",
        position.id,
        position.offset
    );
    with_core(|core| set_stage(&mut state(core), epoch, Stage::Syncing(Arc::clone(wire))));
    let Answer::Snapshot(framing) = next_answer(wire).await? else {
        unreachable!("a header follows the promise of a snapshot");
    };
    log::info!("MASTER <-> REPLICA sync: Loading DB in memory");
    let (loader, progress) =
        with_core(|core| (Loader::new(core, true), load::Progress::of(core.shared)));
    let source = Arc::clone(wire);
    progress.is_beside.store(true, SeqCst);
    let loading = off_core(move || load_snapshot(loader, &source, &framing)).await;
    progress.is_beside.store(false, SeqCst);
    let loading = loading.map_err(|error| Failure::Other(os_reason(&error).to_string()))?;
    let (loaded, stream_start) = loading.map_err(|fault| match &wire.news.lock().ending {
        Some(Failure::Other(ending)) => Failure::Other(format!("{fault}, and {ending}")),
        _ => Failure::Other(fault),
    })?;
    let installing = move |core: &mut Core| {
        if state(core).epoch == epoch {
            return install(core, loaded, position);
        }
        // Freeing it takes too long for a core.
        drop(off_core(move || drop(loaded)));
        Err(superseded())
    };
    in_unit(Needs::EXCLUSIVE, installing).await?;
    log::info!("MASTER <-> REPLICA sync: Finished with success");
    Ok(stream_start)
}

fn load_snapshot(loader: Loader, wire: &Wire, framing: &Framing) -> Result<(Loaded, u64), String> {
    let (name, mut reader) = (Path::new("its snapshot"), wire.reader());
    let loaded = loader.stream(name, &mut reader);
    let loaded = loaded.map_err(|fault| fault.to_string())?;
    let ends_there = match framing {
        Framing::Length(len) => reader.offset() == *len,
        Framing::Mark(mark) => {
            let mut found = [0; ID_BYTES];
            reader.read_exact(&mut found).is_ok() && found[..] == mark[..]
        }
    };
    match ends_there {
        true => Ok((loaded, reader.offset())),
        false => Err("its snapshot does not end where it said".into()),
    }
}

fn install(core: &mut Core, loaded: Loaded, position: Position) -> Result<(), Failure> {
    let db = selected_db(core, &loaded.extras.aux);
    let db = db.ok_or_else(|| Failure::Other("it has more databases than this server".into()))?;
    let refused = |error| Failure::Other(format!("its functions cannot be loaded: {error}"));
    loaded.install(core).map_err(refused)?;
    restart_aof(core);
    // The snapshot on disk has none of this, and only changes make a `save` rule come true.
    let keys = load::Progress::of(core.shared).keys_loaded.load(SeqCst);
    core.stats.changes.add(keys.max(1));
    let mut state = state(core);
    state.drop_replicas(core.shared);
    state.history = History::at(position, db);
    Ok(())
}
