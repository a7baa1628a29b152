//! Drives one replica: tops up its connection's output as that drains, and ends it when it must go.

use super::replica::Step;
use crate::config::{Config, os_reason};
use crate::engine::{Card, Core, Ending, off_core, until, with_core};
use crate::replication::state::State;
use crate::replication::tape::Extent;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// How much output a replica's connection holds. It is copied with the state locked.
const MAX_OUTPUT_BYTES: usize = 512 * 1024;
const MIN_OUTPUT_BYTES: usize = 8 * 1024;

enum Stop {
    Fetch(Extent),
    End(Ending),
}

pub async fn feed(card: Arc<Card>) {
    let state = with_core(|core| State::of(core.shared));
    let ending = loop {
        match until(|core| top_up(core, &card, &mut state.lock())).await {
            Stop::End(ending) => break ending,
            Stop::Fetch(extent) => match off_core(|| extent.fetch()).await.flatten() {
                Ok(bytes) => with_core(|core| send_fetched(core, &card, state, &bytes)),
                Err(error) => {
                    log::warn!("Cannot read a replica's spool: {}", os_reason(&error));
                    break Ending::Now;
                }
            },
        }
    };
    with_core(|core| {
        let mut state = state.lock();
        for gone in state
            .replicas
            .extract_if(.., |replica| replica.id == card.id)
        {
            let (host, port) = (gone.host, gone.introduction.port);
            log::info!("Connection with replica {host}:{port} lost.");
        }
        state.replicas_changed(core);
        state.trim(&core.policy.config);
        drop(state);
        core.close(card.client, ending);
    });
}

/// Feeding alone must never take a replica to its output buffer limit.
fn output_bytes(config: &Config) -> usize {
    let limit = config.client_output_buffer_limit.replica;
    let limits = [limit.hard_bytes, limit.soft_bytes].into_iter();
    let lowest = limits.filter(|bytes| *bytes > 0).min().unwrap_or(u64::MAX);
    ((lowest / 2) as usize).clamp(MIN_OUTPUT_BYTES, MAX_OUTPUT_BYTES)
}

fn top_up(core: &mut Core, card: &Card, state: &mut State) -> Option<Stop> {
    let (config, end) = (&core.policy.config, state.history.offset);
    let client = core.clients.get_mut(card.client);
    let (Some(client), Some(replica), Some(stream)) = (
        client.filter(|client| client.ending.is_none()),
        state.replicas.iter_mut().find(|it| it.id == card.id),
        &state.history.backlog,
    ) else {
        return Some(Stop::End(Ending::Now));
    };
    let silence = Duration::from_millis(core.clock.saturating_sub(card.status.active_at.get()));
    if let Some(fault) = replica.fault(end, silence, core.now, config) {
        let (host, port) = (&replica.host, replica.introduction.port);
        log::warn!("Disconnecting replica {host}:{port}: {fault}");
        return Some(Stop::End(Ending::Now));
    }
    let (was_online, capacity) = (replica.is_online(), output_bytes(config));
    let (out, in_flight) = (client.output.buffer(), client.bytes_in_flight);
    let before = out.len();
    let stop = loop {
        // Waiting for half of it to be free keeps copies and reads of the spool large.
        let room = Some(capacity.saturating_sub(out.len() + in_flight));
        let room = room.filter(|room| *room >= capacity / 2).unwrap_or(0);
        match replica.feed(stream, room, core.now, out) {
            Step::Again => {}
            Step::Rest => break None,
            Step::Fetch(extent) => break Some(Stop::Fetch(extent)),
            Step::Finish => break Some(Stop::End(Ending::AfterReplies)),
        }
    };
    let fed = out.len() - before;
    replica.output_bytes = (out.capacity() + in_flight) as u64;
    client.is_fed = replica.transfer().is_some() || replica.owed_bytes(end) > 0;
    let charged = replica.charged_bytes(stream, end, config);
    if replica.is_online() && !was_online {
        let (host, port) = (&replica.host, replica.introduction.port);
        log::info!("Synchronization with replica {host}:{port} succeeded");
        state.replicas_changed(core);
    }
    if fed > 0 {
        state.counts.sent.bytes += fed as u64;
        state.trim(&core.policy.config);
        core.attend(card.client);
    }
    let is_cut_off = core.limit_output_with(card, charged as usize);
    stop.or(is_cut_off.then_some(Stop::End(Ending::Now)))
}

fn send_fetched(core: &mut Core, card: &Card, state: &Mutex<State>, bytes: &[u8]) {
    let mut state = state.lock();
    if let Some((replica, client)) = state
        .replica(card.id)
        .zip(core.clients.get_mut(card.client))
    {
        replica.advance(bytes.len());
        client.output.raw(bytes);
        state.counts.sent.bytes += bytes.len() as u64;
        state.trim(&core.policy.config);
        core.attend(card.client);
    }
}
