//! Runs one command: its checks, its handler, its counters and its effects.

use super::sequencer::{Ordering, Stamp};
use super::table::Action;
use super::{Attempt, Command, Core, Needs, Session, Stage};
use crate::commands::{Args, Flags, Group, Handler, Outcome};
use crate::keyspace::{Caller, Db, Expired, Located};
use crate::protocol::{Error, Mark, Reply};
use std::ops::Range;

/// How many keys are prefetched ahead of the command that is about to run,
const PREFETCH_KEYS: usize = 64;
/// and at most, for a command that has many.
const MAX_PREFETCH_KEYS: usize = 512;

/// A server command's context. The shards that its unit holds are in `core.workspace`.
pub struct Call<'a> {
    pub core: &'a mut Core,
    pub session: &'a mut Session,
    pub(super) hints: &'a [Located],
}

pub(super) struct Execution<'a> {
    pub command: &'static Command,
    pub words: &'a [&'a [u8]],
    pub hints: &'a [Located],
}

impl Call<'_> {
    /// The client's view of the keyspace.
    pub fn db(&mut self) -> Db<'_> {
        self.core.workspace.db(self.session.caller, self.hints)
    }

    /// Handles a request as it came from the client.
    #[inline]
    pub(super) fn process(
        &mut self,
        command: Option<&'static Command>,
        words: &[&[u8]],
        out: &mut Reply,
    ) {
        let Some(command) = command else {
            return self.refuse_unknown(words, out);
        };
        if self.session.listener.is_some() && self.refuses_while_subscribed(command, words, out) {
            return;
        }
        if let Some(kind) = self.core.busy.refusal() {
            return self.process_while_busy(kind, command, words, out);
        }
        if self.session.transaction.is_open() {
            return self.process_in_transaction(command, words, out);
        }
        match self.check(command, words, Stage::Running) {
            Ok(()) => drop(self.execute(command, words, out)),
            Err(error) => self.refuse(Some(command), &error, out),
        }
    }

    #[inline]
    pub fn check(&self, command: &'static Command, words: &[&[u8]], stage: Stage) -> Outcome {
        self.attempt(command, words, stage).check()
    }

    #[inline]
    pub fn attempt<'a>(
        &'a self,
        command: &'static Command,
        words: &'a [&'a [u8]],
        stage: Stage,
    ) -> Attempt<'a> {
        let keys = if stage == Stage::Running {
            self.hints
        } else {
            &[]
        };
        Attempt::new(self.core, self.session, command, words, keys, stage)
    }

    /// Answers a command that did not pass its checks.
    #[cold]
    pub fn refuse(&mut self, command: Option<&Command>, error: &Error, out: &mut Reply) {
        if let Some(command) = command {
            self.core.stats.commands[command.id].rejected.add(1);
            if self.core.timing.streak > 0 {
                self.core.count_call(command, &Ok(()), false);
            }
        }
        let error = self.session.transaction.refused(command, error);
        self.core.reply_error(&error, out);
    }

    /// Runs a command that has passed its checks, and writes its reply, an error included.
    #[inline]
    pub fn execute(
        &mut self,
        command: &'static Command,
        words: &[&[u8]],
        out: &mut Reply,
    ) -> Outcome {
        let started = self.core.stopwatch;
        let outcome = match command.action {
            Action::Data(handler) => {
                let execution = Execution {
                    command,
                    words,
                    hints: self.hints,
                };
                let (mut caller, before) = (self.session.caller, out.bytes().len());
                if command.spec.reaches_all_if.is_some() {
                    caller.is_confined = self.is_confined(command, words);
                }
                let outcome = self.core.run_data(handler, &execution, caller, out);
                if self
                    .core
                    .extends_streak(&outcome, out.bytes().len() - before)
                {
                    self.core.timing.streak += 1;
                    return outcome;
                }
                outcome
            }
            Action::Server(handler) => {
                let mut args = Args::new(command.spec.name, words, command.name_words);
                let (start, db) = (out.mark(), self.session.caller.db);
                // A monitor sees a script before the commands that it calls.
                let is_script =
                    command.has(Flags::SKIP_MONITOR) && command.spec.group == Group::Scripting;
                if is_script {
                    self.core.feed_monitors(self.session, command, words);
                    self.session.caller.in_script = true;
                }
                let outcome = (handler.run)(self, &mut args, out);
                self.session.caller.in_script &= !is_script;
                self.core.conclude(outcome, db, words, start, out)
            }
        };
        // Commands that this one called have moved the stopwatch on.
        self.core.stopwatch = started;
        let nanos = match self.core.workspace.effects.wait {
            // As in Redis, it is counted when its wait ends, and not at all if it is then refused.
            Some(_) => self.core.lap(),
            None => self.core.count_call(command, &outcome, true),
        };
        if nanos >= self.core.timing.notable_nanos {
            self.report(command, words, nanos);
        }
        outcome
    }

    #[cold]
    fn report(&mut self, command: &Command, words: &[&[u8]], nanos: u64) {
        if !self.session.caller.in_script {
            self.core
                .note_slow(&self.session.card, command, words, nanos);
        }
        if !command.has(Flags::SKIP_MONITOR) {
            self.core.feed_monitors(self.session, command, words);
        }
        self.core.stopwatch = self.core.fine_clock.raw();
    }
}

impl Core {
    /// The ordering that a unit needs, which while nothing is logged is just `unlogged`.
    #[inline]
    pub(super) fn ordering(&self, needs: Needs, unlogged: Ordering) -> Ordering {
        match (self.policy.logging, needs.writes) {
            (true, true) => Ordering::Logged,
            (true, false) => Ordering::Joint,
            (false, _) => unlogged,
        }
    }

    #[inline]
    pub(super) fn begin_unit(&mut self, stamp: Stamp) {
        self.refresh_policy();
        let may_not_write = self.policy.logging && stamp.log.is_none();
        let expired = if may_not_write || self.policy.hides_expired || self.policy.pauses.any() {
            Expired::Hide
        } else {
            Expired::Delete
        };
        self.workspace
            .begin(stamp.time, stamp.log.is_some(), expired);
        self.workspace.effects.reports_all_changes = self.shared.post.has_prefixes();
        (self.stamp, self.place) = (stamp, 0);
        self.stopwatch = self.fine_clock.raw();
    }

    /// Each command has two places in its unit: its own, and then one for the clients it wakes.
    #[inline]
    pub(super) fn begin_command(&mut self, place: usize) {
        self.place = place;
        self.workspace.effects.place = 2 * place as u32;
    }

    /// Follows a whole command, script or transaction.
    #[inline]
    pub(super) fn end_command(&mut self) {
        if !self.workspace.effects.ready.is_empty() {
            self.workspace.effects.place += 1;
            self.serve_waiters();
        }
        if !self.workspace.effects.notices.is_empty() {
            self.post_notices();
        }
    }

    /// Prefetches a window of `keys` from `wanted` on, unless an earlier window has covered it.
    #[inline]
    pub(super) fn prefetch(
        &mut self,
        db: usize,
        keys: &[Located],
        wanted: &Range<usize>,
        done: &mut usize,
    ) {
        if wanted.end > *done && keys.len() > 1 {
            let start = wanted.start.max(*done);
            *done = keys
                .len()
                .min(start + wanted.len().clamp(PREFETCH_KEYS, MAX_PREFETCH_KEYS));
            self.workspace.prefetch(db, &keys[start..*done]);
            if self.timing.streak == 0 {
                self.stopwatch = self.fine_clock.raw();
            }
        }
    }

    #[inline]
    pub(super) fn run_data(
        &mut self,
        handler: Handler,
        execution: &Execution,
        caller: Caller,
        out: &mut Reply,
    ) -> Outcome {
        let Execution {
            command,
            words,
            hints,
        } = *execution;
        let mut args = Args::new(command.spec.name, words, command.name_words);
        let start = out.mark();
        let outcome = handler(&mut self.workspace.db(caller, hints), &mut args, out);
        if caller.tracks_reads {
            self.track_reads(command, words, caller);
        }
        self.conclude(outcome, caller.db, words, start, out)
    }

    #[inline]
    fn conclude(
        &mut self,
        outcome: Outcome,
        db: usize,
        words: &[&[u8]],
        start: Mark,
        out: &mut Reply,
    ) -> Outcome {
        self.workspace.effects.end_command(db, words);
        if let Err(error) = &outcome {
            out.rewind(start);
            self.reply_error(error, out);
        }
        outcome
    }

    /// Every error reply goes through here, to be counted.
    #[cold]
    pub fn reply_error(&mut self, error: &Error, out: &mut Reply) {
        self.stats.count_error(error.code());
        out.error(error);
    }
}
