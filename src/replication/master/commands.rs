//! What a replica sends its master: REPLCONF, and PSYNC or SYNC.

use super::replica::{Introduction, Replica};
use super::{feeder, snapshot};
use crate::engine::prelude::*;
use crate::engine::{Card, ClientFlags, Core, LogReader, Replies};
use crate::protocol::{parse_integer, split_words};
use crate::replication::history::{Gap, Position};
use crate::replication::role::become_master;
use crate::replication::service::Replication;
use crate::replication::state::{State, state};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

/// The longest name that DNS allows.
const MAX_HOST_BYTES: usize = 255;

pub fn replconf(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    args.clone().pairs().map_err(|_| Error::SYNTAX)?;
    let (service, id) = (Replication::of(call.core), call.session.card.id);
    let mut introductions = service.introductions.borrow_mut();
    let mut said = introductions.get(&id).cloned().unwrap_or_default();
    while let Some(option) = args.word() {
        match option.upper() {
            // Neither is answered. A link's own GETACKs never come this way.
            b"ACK" => {
                acknowledge(call.core, id, args.rest());
                return Ok(());
            }
            b"GETACK" => return Ok(()),
            b"LISTENING-PORT" => said.port = args.integer()?,
            b"IP-ADDRESS" => said.host = Some(host(args.bytes()?)?),
            b"CAPA" => {
                let capability = args.bytes()?;
                said.takes_marks |= capability.eq_ignore_ascii_case(b"eof");
                said.takes_new_id |= capability.eq_ignore_ascii_case(b"psync2");
            }
            b"RDB-ONLY" => said.wants_snapshot_only = args.integer_in(0..=1)? == 1,
            b"RDB-FILTER-ONLY" => said.filter = Some(asks_for_functions(args.bytes()?)?),
            _ => {
                let before = "ERR Unrecognized REPLCONF option: ";
                return Err(Error::quoting(before, option.text, ""));
            }
        }
    }
    introductions.insert(id, said);
    out.ok();
    Ok(())
}

fn host(text: &[u8]) -> Result<String, Error> {
    match text.len() {
        0..=MAX_HOST_BYTES => Ok(String::from_utf8_lossy(text).into_owned()),
        len => Err(Error::new(format!(
            "ERR REPLCONF ip-address provided by replica instance is too long: {len} bytes"
        ))),
    }
}

fn asks_for_functions(filters: &[u8]) -> Result<bool, Error> {
    let filters = split_words(filters).ok_or(Error::fixed("ERR Missing rdb-filter-only values"))?;
    let before = "ERR Unsupported rdb-filter-only option: ";
    match (filters.iter()).find(|filter| !filter.eq_ignore_ascii_case(b"functions")) {
        Some(other) => Err(Error::quoting(before, other, "")),
        None => Ok(!filters.is_empty()),
    }
}

fn acknowledge(core: &Core, id: u64, words: &[&[u8]]) {
    let synced = match words {
        [_, name, offset, ..] if name.eq_ignore_ascii_case(b"fack") => parse_integer(offset),
        _ => None,
    };
    let mut state = state(core);
    if let Some((replica, applied)) = state.replica(id).zip(parse_integer(words[0])) {
        replica.acknowledge(applied, synced, core.now);
        state.replicas_changed(core);
    }
}

pub fn sync(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    if !call.session.card.has(ClientFlags::REPLICA) {
        let mut replica = admit(call, out)?;
        replica.introduction.is_old = true;
        attach(call, replica);
    }
    Ok(())
}

pub fn psync(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if call.session.card.has(ClientFlags::REPLICA) {
        return Ok(());
    }
    let (id, next) = (args.bytes()?, args.integer());
    if args.keyword("FAILOVER") {
        next.clone()?;
        take_over(call.core, id)?;
    }
    let (mut replica, next) = (admit(call, out)?, next?);
    let mut state = state(call.core);
    let (host, port) = (&replica.host, replica.introduction.port);
    match state.history.continuation(id, next) {
        Ok(offset) => {
            log::info!(
                "Partial resynchronization request from {host}:{port} accepted. Sending {} bytes \
                 of backlog starting from offset {next}.",
                state.history.offset - offset
            );
            let id = state.history.id.clone();
            replica.continue_from(Position { id, offset });
        }
        Err(_) if id.starts_with(b"?") => {
            log::info!("Full resync requested by replica {host}:{port}");
        }
        Err(gap) => {
            let reason = match gap {
                Gap::UnknownId => "Replication ID mismatch",
                Gap::Diverged => "it has writes of the former master that this server lacks",
                Gap::OutsideBacklog => "its offset is outside the backlog",
            };
            log::info!("Partial resynchronization not accepted from {host}:{port}: {reason}");
            state.counts.refused_partial_syncs += 1;
        }
    }
    drop(state);
    attach(call, replica);
    Ok(())
}

/// The asker was this server's master, and has chosen it as its successor.
fn take_over(core: &mut Core, id: &[u8]) -> Outcome {
    if core.policy.config.replicaof.is_none() {
        return Err(Error::fixed(
            "ERR PSYNC FAILOVER can't be sent to a master.",
        ));
    }
    if !id.eq_ignore_ascii_case(state(core).history.id.as_bytes()) {
        return Err(Error::fixed(
            "ERR PSYNC FAILOVER replid must match my replid.",
        ));
    }
    become_master(core);
    log::info!("MASTER MODE enabled (failover request from the former master)");
    Ok(())
}

/// Checks that the client may become a replica now, and changes nothing.
fn admit(call: &Call, out: &Reply) -> Result<Replica, Error> {
    let (core, card, state) = (&*call.core, &call.session.card, state(call.core));
    let said = (Replication::of(core).introductions.borrow().get(&card.id)).cloned();
    let said: Introduction = said.unwrap_or_default();
    let refusal = if state.failover.is_some() {
        "NOMASTERLINK Can't SYNC while failing over"
    } else if state.link.as_ref().is_some_and(|link| !link.is_up()) {
        "NOMASTERLINK Can't SYNC while not connected with my master"
    } else if !out.bytes().is_empty() || card.fd.is_none() {
        "ERR SYNC and PSYNC are invalid with pending output"
    } else if said.filter.is_some() && !said.takes_marks {
        "ERR Filtered replica requires EOF capability"
    } else {
        let address = card.peer.address.rsplit_once(':').unwrap_or_default().0;
        let host = address.trim_matches(['[', ']']).to_owned();
        return Ok(Replica::new(card.id, core.id, host, said, core.now));
    };
    Err(Error::fixed(refusal))
}

/// From here on, only the feeder writes to the connection.
fn attach(call: &mut Call, mut replica: Replica) {
    let (core, card) = (&mut *call.core, &call.session.card);
    card.set(ClientFlags::REPLICA, true);
    call.session.replies = Replies::Off;
    if core.policy.config.repl_disable_tcp_nodelay {
        gather_small_writes(card);
    }
    let mut state = state(core);
    if replica.is_online() {
        state.counts.partial_syncs += 1;
    } else {
        prepare_full_sync(core, &mut state, &mut replica);
    }
    state.alone_since = None;
    state.replicas.push(replica);
    state.replicas_changed(core);
    drop(state);
    core.spawn(feeder::feed(Arc::clone(card)));
    snapshot::start_if_due(core);
}

fn prepare_full_sync(core: &mut Core, state: &mut State, replica: &mut Replica) {
    state.counts.full_syncs += 1;
    let history = &mut state.history;
    if history.backlog.is_none() {
        history.disown();
        let after = core.set_log_reader(LogReader::Backlog, true);
        history.start_merging(core.shared.ports.len(), after);
    }
    if let Some(has_functions) = replica.introduction.filter {
        history.reselect();
        replica.receive(&snapshot::without_keys(core, history, has_functions), true);
    }
}

fn gather_small_writes(card: &Card) {
    if let Some(fd) = card.fd.filter(|_| !card.has(ClientFlags::CLOSING)) {
        // SAFETY: the socket of a client that is not closing is open, and this is its own core.
        let socket = unsafe { BorrowedFd::borrow_raw(fd) };
        // A Unix socket has no such option, and needs none.
        let _ = socket2::SockRef::from(&socket).set_tcp_nodelay(false);
    }
}
