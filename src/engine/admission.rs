//! Turns what clients have sent into runs, and decides which kind of unit each run goes into.

use super::batch::{Batch, Request, Run, Taken};
use super::client::State;
use super::gathered::Gathered;
use super::routing::Plan;
use super::{ClientFlags, ClientRef, Command, Core, Ending};
use crate::commands::{Flags, Reach};
use crate::protocol::RequestLimits;
use std::sync::Arc;

/// Caps a run, and a tick takes no new run past it. A tick then stays within a few milliseconds
/// even while many of its insertions resize a table.
const MAX_REQUESTS: usize = 256;
/// The same in bytes, which bounds what a tick adds to memory and to the log.
const MAX_BYTES: usize = 256 * 1024;
/// A client with this much input waiting for its turn is not read until it has caught up.
pub(super) const MAX_BACKLOG_BYTES: usize = 256 * 1024;
/// A stranger must not fill memory with refusals that it never reads.
const MAX_UNREAD_BYTES_BEFORE_AUTH: usize = 64 * 1024;

impl Core {
    /// Starts this tick's units: one scattered, one gathered for each narrow set of shards that
    /// some runs need, so that those run in parallel across cores, and one for all the rest.
    pub(super) fn admit(&mut self) {
        let has_work = !self.ready.is_empty() || !self.jobs.is_empty();
        if !has_work && !self.turned_away {
            return;
        }
        self.turned_away = !self.shared.halt.enter(self.id, self.turned_away);
        if self.turned_away {
            return;
        }
        self.refresh_policy();
        let mut max_requests = MAX_REQUESTS;
        if self.memory.is_on && self.judge_memory() {
            max_requests = 0;
        }
        let mut batch = self.spare_batches.pop().unwrap_or_default();
        let filling = Arc::get_mut(&mut batch).expect("a spare batch has no other holder");
        let mut scattered = self.spare_scattered.pop().unwrap_or_default();
        let mut gathered = self.spare_gathered.pop().unwrap_or_default();
        let mut immediate = self.spare_gathered.pop().unwrap_or_default();
        let exclusive_before = self.exclusive.len();
        self.take_jobs(&mut gathered);
        while filling.requests.len() < max_requests
            && filling.bytes < MAX_BYTES
            && let Some(client) = self.ready.pop_front()
        {
            let Some(Plan { needs, may_scatter }) = self.read_run(client, filling) else {
                continue;
            };
            let run = filling.runs.len() - 1;
            if needs.exclusive {
                self.exclusive.push_back(Gathered::of_run(run));
            } else if may_scatter {
                scattered.add(run, needs);
            } else if needs.shards.is_empty() && !needs.writes {
                immediate.add(run, needs);
            } else if self.is_narrow(needs.shards) {
                self.narrow_unit(needs).add(run, needs);
            } else {
                gathered.add(run, needs);
            }
        }
        self.memory.admitted = filling.requests.len();
        for unit in self.exclusive.iter_mut().skip(exclusive_before) {
            unit.batch = Some(Arc::clone(&batch));
        }
        self.start_scattered(scattered, &batch);
        self.start_gathered(gathered, Some(&batch));
        while let Some(unit) = self.narrow_units.pop() {
            self.start_gathered(unit, Some(&batch));
        }
        self.ring_peers();
        self.run_immediately(immediate, &batch);
        self.recycle(batch);
    }

    /// Keeps a batch for another tick, if nothing else has it.
    #[inline]
    pub(super) fn recycle(&mut self, mut batch: Arc<Batch>) {
        if let Some(unused) = Arc::get_mut(&mut batch) {
            unused.clear();
            self.spare_batches.push(batch);
        }
    }

    /// Parses a client's next run into the batch, if it has one.
    #[inline]
    pub(super) fn read_run(&mut self, which: ClientRef, batch: &mut Batch) -> Option<Plan> {
        if self.postpones(which) {
            return None;
        }
        let is_paused = self.policy.pauses.any();
        if is_paused && self.hold_if_paused(which) {
            return None;
        }
        let max_requests = if is_paused { 1 } else { MAX_REQUESTS };
        let limits = self.limits_of_next_run(which)?;
        let (table, slots) = (self.shared.commands, &*self.policy.slots);
        let client = self.clients.get_mut(which)?;
        let session = client.session.as_mut()?;
        let replays = session.caller.replays;
        let first = batch.requests.len();
        let (len, capacity) = (client.input.len(), client.input.capacity());
        let outcome = batch.parse(
            &mut client.input,
            &mut client.parser,
            limits,
            if replays { usize::MAX } else { MAX_BYTES },
            |words, range, keys, requests| {
                let command = match session.last_command {
                    Some(last) if last.is_called_by(words[0]) => Some(last),
                    _ if replays => table.find_by_any_name(words),
                    _ => table.find(words),
                };
                session.last_command = command;
                let first_key = keys.len();
                let shards = command
                    .filter(|command| command.spec.accepts(words.len()))
                    .map(|command| command.locate_keys(words, slots, |at| keys.push(at)));
                requests.push(Request {
                    command,
                    words: range,
                    keys: first_key..keys.len(),
                    shards: shards.unwrap_or_default(),
                });
                let ends_run = command.is_some_and(Command::ends_run);
                if (ends_run || requests.len() - first == max_requests) && !replays {
                    Taken::AsLast
                } else {
                    Taken::AndMore
                }
            },
        );
        let run = Run {
            client: which,
            requests: first..batch.requests.len(),
            error: outcome.err(),
            caller: session.caller,
            protocol: client.output.protocol,
        };
        client.last_active = self.now;
        if client.note_parsed(len - client.input.len(), capacity) {
            batch.offer_last_input();
        }
        let backlogged = outcome == Ok(false) && client.input.len() > MAX_BACKLOG_BYTES;
        let was_backlogged = std::mem::replace(&mut client.backlogged, backlogged);
        if run.requests.is_empty() && run.error.is_none() {
            self.end_empty_run(which, outcome == Ok(false), was_backlogged);
            return None;
        }
        client.state = State::Running;
        let plan = self.plan(&run, batch);
        batch.runs.push(run);
        plan
    }

    /// Leaves the client idle. `None` if it may run nothing more.
    #[inline]
    fn limits_of_next_run(&mut self, which: ClientRef) -> Option<RequestLimits> {
        let client = self.clients.get_mut(which)?;
        client.state = State::Idle;
        let session = client.session.as_ref()?;
        if client.ending.is_some() || session.card.has(ClientFlags::KILLED) {
            return None;
        }
        session.card.status.active_at.set(self.clock);
        // What a replayer has been given is one run, and was accepted once already.
        if session.caller.replays {
            return Some(RequestLimits::NONE);
        }
        let authenticated = !session.must_log_in(&self.policy.access);
        if !authenticated && client.output.bytes().len() > MAX_UNREAD_BYTES_BEFORE_AUTH {
            self.close(which, Ending::Now);
            return None;
        }
        Some(RequestLimits {
            max_bulk_bytes: self.policy.config.proto_max_bulk_len,
            authenticated,
        })
    }

    /// A whole run of empty requests may have real ones behind it.
    fn end_empty_run(&mut self, which: ClientRef, has_more: bool, was_backlogged: bool) {
        let client = self.clients.running(which);
        client.publish();
        if has_more {
            self.go_on(which);
        } else if client.input_ended {
            self.close(which, Ending::AfterReplies);
        } else if was_backlogged {
            self.attend(which);
        }
    }
}

impl Command {
    /// A quick test for the command that a client sent last time. It may miss, but never errs.
    #[inline]
    fn is_called_by(&self, name: &[u8]) -> bool {
        name.eq_ignore_ascii_case(self.spec.name.as_bytes()) && self.is_called_by_own_name
    }

    #[inline]
    fn ends_run(&self) -> bool {
        self.has(Flags::BLOCKING | Flags::ENDS_RUN) || self.spec.reach == Reach::Exclusive
    }
}
