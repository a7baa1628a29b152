//! A client's unsent output: how much it may have, and how much of it may leave yet.

use super::{Card, Client, ClientFlags, ClientRef, Core, Ending};
use crate::config::{Config, OutputLimit};
use crate::keyspace::LogNumber;
use crate::protocol::Reply;
use std::sync::Arc;
use std::time::Duration;

/// As in Redis, this much output counts against no limit.
pub(super) const FREE_OUTPUT_BYTES: usize = 16 * 1024;

/// The start of a client's output, which may leave once the log is safe up to `horizon`.
///
/// A stream of messages keeps the client's own horizon ahead of the log, and would never leave whole.
#[derive(Clone, Copy)]
pub(super) struct Milestone {
    horizon: LogNumber,
    bytes: usize,
}

impl Client {
    #[inline]
    fn unsent_bytes(&self) -> usize {
        self.output.len() + self.bytes_in_flight
    }

    #[inline]
    pub(super) fn has_much_unsent(&self) -> bool {
        self.unsent_bytes() > FREE_OUTPUT_BYTES
    }

    /// All its output may leave when the log is safe up to here.
    #[inline]
    pub(super) fn output_horizon(&self) -> LogNumber {
        self.horizon.max(self.push_horizon)
    }

    fn mark_milestone(&mut self) {
        let (horizon, bytes) = (self.output_horizon(), self.output.bytes().len());
        self.milestone = (bytes > 0).then_some(Milestone { horizon, bytes });
    }

    /// For a client whose output is not all safe, whether the start of it is.
    pub(super) fn has_safe_output(&mut self, safe: LogNumber) -> bool {
        if self.milestone.is_none() {
            self.mark_milestone();
        }
        self.milestone.is_some_and(|it| it.horizon <= safe)
    }

    /// Has `take` empty the output that may leave.
    #[inline]
    pub fn take_output<T>(&mut self, take: impl FnOnce(&mut Reply) -> T) -> T {
        let Some(Milestone { bytes, .. }) = self.milestone else {
            return take(&mut self.output);
        };
        let unsafe_rest = self.output.split_off(bytes);
        let taken = take(&mut std::mem::replace(&mut self.output, unsafe_rest));
        self.mark_milestone();
        taken
    }
}

fn limit_for(card: &Card, config: &Config) -> OutputLimit {
    let limits = &config.client_output_buffer_limit;
    if card.is_internal() {
        OutputLimit {
            hard_bytes: 0,
            soft_bytes: 0,
            soft_seconds: 0,
        }
    } else if card.has(ClientFlags::REPLICA) {
        // Otherwise a partial resync could be granted, and then cut off for its size.
        let mut limit = limits.replica;
        if limit.hard_bytes > 0 {
            limit.hard_bytes = limit.hard_bytes.max(config.repl_backlog_size);
        }
        limit
    } else if card.has(ClientFlags::PUBSUB) {
        limits.pubsub
    } else {
        limits.normal
    }
}

impl Core {
    /// Judges a client that has `more_bytes` unsent besides its output, and times its soft limit.
    fn exceeds_limit(&mut self, card: &Card, more_bytes: usize) -> bool {
        let limit = limit_for(card, &self.policy.config);
        let client = self.clients.get_mut(card.client);
        let Some(client) = client.filter(|client| client.ending < Some(Ending::Now)) else {
            return false;
        };
        let unsent = client.unsent_bytes() + more_bytes;
        let reaches = |bytes| bytes > 0 && unsent > FREE_OUTPUT_BYTES && unsent as u64 >= bytes;
        let since = &mut client.over_soft_limit_since;
        *since = reaches(limit.soft_bytes).then(|| since.unwrap_or(self.now));
        let grace = Duration::from_secs(limit.soft_seconds);
        reaches(limit.hard_bytes) || since.is_some_and(|since| self.now - since > grace)
    }

    /// Closes a client that is past its limit, counting `more_bytes` that it is owed besides its
    /// output. Returns whether it did.
    pub fn limit_output_with(&mut self, card: &Card, more_bytes: usize) -> bool {
        let is_past = self.exceeds_limit(card, more_bytes);
        if is_past {
            log::warn!(
                "Client id={} addr={} closed for overcoming of output buffer limits.",
                card.id,
                card.peer.address
            );
            self.stats.counters.output_buffer_disconnections.add(1);
            self.close(card.client, Ending::Now);
        }
        is_past
    }

    /// A client whose gathered run is under way is judged after each of its commands instead.
    #[inline(never)]
    pub(super) fn limit_output(&mut self, which: ClientRef) {
        let session = self.clients.get(which).and_then(|it| it.session.as_ref());
        if let Some(card) = session.map(|session| Arc::clone(&session.card)) {
            self.limit_output_with(&card, 0);
        }
    }

    /// A soft limit can run out while nothing is added, and a limit can be lowered.
    pub(super) fn limit_all_outputs(&mut self) {
        let is_suspect = |it: &Client| it.has_much_unsent() || it.over_soft_limit_since.is_some();
        let clients = self.clients.iter_mut();
        let suspects = clients.filter_map(|(which, it)| is_suspect(it).then_some(which));
        for which in Vec::from_iter(suspects) {
            self.limit_output(which);
        }
    }
}
