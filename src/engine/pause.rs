//! Pauses: while one lasts, the requests that it holds stay unparsed in their clients' input.
//!
//! A pause is part of the policy, so it starts and ends between any two units. Meanwhile a run is
//! one request long, and is judged by the session as it then is. Only an exclusive run can be
//! parsed before a pause and start in it, so that is judged again at its start.

use super::batch::{Batch, Run};
use super::client::State;
use super::{ClientFlags, ClientRef, Command, Core, Needs, Session};
use crate::commands::Flags;
use crate::protocol::{Parsed, RequestLimits, RequestParser};
use std::time::Instant;

/// Each has a pause of its own, which the others cannot end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pauser {
    Client,
    Shutdown,
    Failover,
    /// A snapshot whose disk has fallen behind the writers.
    Snapshot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PauseScope {
    /// Whatever may add to the log, expiry and eviction included.
    Writes,
    All,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Pauses {
    /// By pauser. No deadline means until `unpause`.
    each: [Option<(PauseScope, Option<Instant>)>; 4],
    widest: Option<PauseScope>,
}

impl Pauses {
    /// Whether the data must stay as it is.
    #[inline]
    pub fn any(&self) -> bool {
        self.widest.is_some()
    }

    pub fn has(&self, by: Pauser) -> bool {
        self.each[by as usize].is_some()
    }

    fn set(&mut self, by: Pauser, pause: Option<(PauseScope, Option<Instant>)>) {
        self.each[by as usize] = pause;
        self.widest = self.each.iter().flatten().map(|(scope, _)| *scope).max();
    }
}

impl Core {
    /// Starts a pause, or widens and extends the pauser's earlier one. It needs an exclusive unit.
    pub fn pause(&mut self, by: Pauser, scope: PauseScope, until: Option<Instant>) {
        let (scope, until) = match self.policy.pauses.each[by as usize] {
            Some((old_scope, old_until)) => {
                let later = until.zip(old_until).map(|(new, old)| new.max(old));
                (scope.max(old_scope), later)
            }
            None => (scope, until),
        };
        let pause = Some((scope, until));
        if self.policy.pauses.each[by as usize] == pause {
            return;
        }
        self.change_policy(|policy| policy.pauses.set(by, pause));
        let Some(deadline) = until else { return };
        let timer = self.timers.start(deadline, move |core| {
            core.submit(Needs::EXCLUSIVE, move |core| {
                if core.policy.pauses.each[by as usize] == pause {
                    core.unpause(by);
                }
            });
        });
        if let Some(replaced) = self.pause_timers[by as usize].replace(timer) {
            self.timers.cancel(replaced);
        }
    }

    /// It needs an exclusive unit. Clients that another pause still holds go back to waiting.
    pub fn unpause(&mut self, by: Pauser) {
        self.change_policy(|policy| policy.pauses.set(by, None));
        self.release_paused();
        for core in self.shared.cores().without(self.id).iter() {
            self.send_task(core, Self::release_paused);
        }
    }

    fn release_paused(&mut self) {
        self.exclusive.extend(self.paused_units.drain(..));
        for client in std::mem::take(&mut self.paused) {
            self.resume(client, |_| ());
        }
    }

    /// Makes a client wait if the pause holds its next request, and says whether it did.
    #[cold]
    pub(super) fn hold_if_paused(&mut self, which: ClientRef) -> bool {
        if self.is_held(which) != Some(true) {
            return false;
        }
        if self.paused.len() == self.paused.capacity() {
            let clients = &self.clients;
            self.paused.retain(|client| clients.get(*client).is_some());
        }
        self.paused.push(which);
        self.wait(which, State::Suspended);
        true
    }

    /// Whether a pause holds any part of a run that is parsed already.
    pub(super) fn pause_holds_run(&self, run: &Run, batch: &Batch) -> bool {
        let client = self.clients.get(run.client);
        let session = client.and_then(|client| client.session.as_deref());
        let Some(session) = session.filter(|it| self.policy.pauses.any() && !is_exempt(it)) else {
            return false;
        };
        batch.requests[run.requests.clone()].iter().any(|request| {
            let words = batch.words(&request.words);
            (request.command).is_some_and(|command| self.pause_holds(session, command, words))
        })
    }

    fn pause_holds(&self, session: &Session, command: &Command, words: &[&[u8]]) -> bool {
        let writes = |command: &Command, words: &[&[u8]]| {
            self.flags_of(command, words)
                .intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        };
        command.spec.accepts(words.len())
            && (self.policy.pauses.widest == Some(PauseScope::All)
                || writes(command, words)
                || (command.spec.name == "exec" && session.transaction.has_queued(writes)))
    }

    fn is_held(&self, which: ClientRef) -> Option<bool> {
        let client = self.clients.get(which).filter(|it| it.ending.is_none())?;
        let session = client.session.as_deref()?;
        if is_exempt(session) {
            return Some(false);
        }
        // A piece of a master's stream runs whole, whatever it starts with.
        if session.caller.replays {
            return Some(!client.input.is_empty());
        }
        let limits = RequestLimits {
            max_bulk_bytes: self.policy.config.proto_max_bulk_len,
            authenticated: true,
        };
        let holds = |words: &[&[u8]]| {
            let command = self.shared.commands.find(words)?;
            // Held, a stranger could send any amount behind a request that will be refused anyway.
            let is_refused =
                session.must_log_in(&self.policy.access) && !command.has(Flags::NO_AUTH);
            Some(!is_refused && self.pause_holds(session, command, words))
        };
        let (mut input, mut words) = (&client.input[..], Vec::new());
        loop {
            match RequestParser::default().parse(input, limits, &mut words) {
                Ok(Parsed::Whole { len }) if words.is_empty() => input = &input[len..],
                Ok(Parsed::Whole { .. }) => return holds(&words),
                Ok(Parsed::Quoted { words, .. }) => {
                    return holds(&Vec::from_iter(words.iter().map(Vec::as_slice)));
                }
                Ok(Parsed::Incomplete) | Err(_) => return None,
            }
        }
    }
}

fn is_exempt(session: &Session) -> bool {
    session.card.has(ClientFlags::REPLICA) || session.card.is_internal()
}
