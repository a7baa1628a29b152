//! MULTI, EXEC and WATCH.
//!
//! The commands wait in the session, and EXEC is one command of a gathered unit that holds the
//! shards of all of them, and of the watched keys. A plain transaction that comes whole in one run
//! needs none of this, and is scattered.

use super::prelude::*;
use super::{Card, ClientFlags, Command, Core, Needs, Rank, Session, Stage};
use crate::commands::Flags;
use crate::keyspace::{Caller, Located, Watcher};
use hashbrown::HashSet;
use smallvec::SmallVec;
use std::sync::Arc;

/// A large transaction must not leave large buffers in its session.
const MAX_KEPT_BYTES: usize = 4096;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let anytime = NOSCRIPT | LOADING | STALE;
    let quick = anytime | FAST | ALLOW_BUSY;
    vec![
        row("multi", 1, multi).flags(quick).doc("1.2.0", "Starts queueing commands for EXEC."),
        row("exec", 1, exec).flags(anytime | SKIP_SLOWLOG).needs(needs_of_exec).doc("1.2.0", "Runs the queued commands as one step, unless a watched key has changed."),
        row("discard", 1, discard).flags(quick).doc("2.0.0", "Drops the queued commands, and stops watching."),
        row("watch", -2, watch).flags(quick).keys(keys_from(1, RO)).doc("2.2.0", "Makes the next EXEC fail if one of the keys changes first."),
        row("unwatch", 1, unwatch).flags(quick).doc("2.2.0", "Stops watching all keys."),
    ]
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Closed,
    Queueing,
    /// A command was refused, so EXEC will be.
    Doomed,
}

/// Commands, with their words copied end to end.
#[derive(Default)]
struct Queue {
    /// Each with its number of words.
    commands: Vec<(&'static Command, usize)>,
    word_lengths: Vec<usize>,
    bytes: Vec<u8>,
}

impl Queue {
    fn push(&mut self, command: &'static Command, words: &[&[u8]]) {
        self.commands.push((command, words.len()));
        for word in words {
            self.word_lengths.push(word.len());
            self.bytes.extend_from_slice(word);
        }
    }

    fn for_each(&self, mut visit: impl FnMut(&'static Command, &[&[u8]])) {
        let (mut lengths, mut bytes) = (self.word_lengths.iter(), &self.bytes[..]);
        let mut words = SmallVec::<[&[u8]; 16]>::new();
        for &(command, count) in &self.commands {
            words.clear();
            words.extend(
                lengths
                    .by_ref()
                    .take(count)
                    .filter_map(|&len| bytes.split_off(..len)),
            );
            visit(command, &words);
        }
    }

    fn size_bytes(&self) -> usize {
        size_of_val(&self.commands[..]) + size_of_val(&self.word_lengths[..]) + self.bytes.len()
    }

    fn clear(&mut self) {
        if self.size_bytes() > MAX_KEPT_BYTES {
            *self = Self::default();
        }
        self.commands.clear();
        self.word_lengths.clear();
        self.bytes.clear();
    }
}

#[derive(Default)]
struct Watch {
    watcher: Arc<Watcher>,
    /// Each with its database.
    keys: HashSet<(usize, Vec<u8>)>,
}

#[derive(Default)]
pub struct Transaction {
    phase: Phase,
    queue: Queue,
    watch: Option<Watch>,
}

impl Transaction {
    /// Whether the client is between MULTI and EXEC.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.phase != Phase::Closed
    }

    pub(super) fn is_watching(&self) -> bool {
        self.watch.is_some()
    }

    /// Brings what CLIENT LIST shows of it up to date.
    #[inline]
    pub(super) fn publish(&self, card: &Card) {
        if self.is_open()
            || self.watch.is_some()
            || card.has(ClientFlags::MULTI | ClientFlags::WATCH_TRIPPED)
        {
            let is_tripped = self
                .watch
                .as_ref()
                .is_some_and(|watch| watch.watcher.is_tripped());
            card.set(ClientFlags::MULTI, self.is_open());
            card.set(ClientFlags::WATCH_TRIPPED, is_tripped);
            card.status
                .queued_commands
                .set(self.queue.commands.len() as u64);
            card.status.queued_bytes.set(self.queue.size_bytes() as u64);
        }
    }

    pub(super) fn has_queued(&self, test: impl Fn(&Command, &[&[u8]]) -> bool) -> bool {
        let mut found = false;
        self.queue
            .for_each(|command, words| found |= test(command, words));
        found
    }

    pub fn for_each_queued(&self, mut visit: impl FnMut(&Command, &[&[u8]])) {
        self.queue.for_each(|command, words| visit(command, words));
    }

    pub fn discard(&mut self) {
        (self.phase, self.watch) = (Phase::Closed, None);
        self.queue.clear();
    }

    /// Notes that a command was refused, and returns the error to reply with.
    pub(super) fn refused(&mut self, command: Option<&Command>, error: &Error) -> Error {
        if command.is_some_and(|command| command.spec.name == "exec") {
            self.discard();
            // A cluster client must be able to read where to go.
            if let b"MOVED" | b"ASK" | b"TRYAGAIN" | b"CROSSSLOT" | b"CLUSTERDOWN" = error.code() {
                return error.clone();
            }
            let reason = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
            return Error::quoting("EXECABORT Transaction discarded because of: ", reason, "");
        }
        if self.is_open() {
            self.phase = Phase::Doomed;
        }
        error.clone()
    }
}

impl Command {
    /// Whether it runs at once in a transaction.
    pub(super) fn is_never_queued(&self) -> bool {
        matches!(
            self.spec.name,
            "exec" | "discard" | "multi" | "watch" | "quit" | "reset"
        )
    }
}

impl Call<'_> {
    /// Handles a request between MULTI and EXEC.
    pub(super) fn process_in_transaction(
        &mut self,
        command: &'static Command,
        words: &[&[u8]],
        out: &mut Reply,
    ) {
        match self.check_in_transaction(command, words) {
            Err(error) => self.refuse(Some(command), &error, out),
            Ok(()) if command.is_never_queued() => drop(self.execute(command, words, out)),
            Ok(()) => self.queue(command, words, out),
        }
    }

    fn check_in_transaction(&self, command: &'static Command, words: &[&[u8]]) -> Outcome {
        let mut attempt = self.attempt(command, words, Stage::Running);
        if self.core.policy.guards.is_empty() {
            attempt.check()?;
        } else if command.spec.name == "exec" {
            attempt.check()?;
            return self.check_queue_again();
        } else {
            attempt.flags = self.core.flags_of(command, words);
            // Queueing takes memory, whatever the command.
            attempt
                .flags
                .set(Flags::DENYOOM, !command.is_never_queued());
            attempt.check()?;
        }
        match command.has(Flags::NO_MULTI) {
            true => Err(Error::fixed("ERR Command not allowed inside a transaction")),
            false => Ok(()),
        }
    }

    /// The server may have run out of memory, or become a replica, since the commands were queued.
    fn check_queue_again(&self) -> Outcome {
        let mut outcome = Ok(());
        self.session.transaction.queue.for_each(|command, words| {
            let mut attempt = self.attempt(command, words, Stage::Nested);
            attempt.flags = self.core.flags_of(command, words);
            if outcome.is_ok() {
                outcome = attempt
                    .check_ranks(|rank| rank > Rank::Cluster)
                    .map_err(|(_, error)| error);
            }
        });
        outcome
    }

    pub(super) fn queue(&mut self, command: &'static Command, words: &[&[u8]], out: &mut Reply) {
        let transaction = &mut self.session.transaction;
        if transaction.phase == Phase::Queueing {
            transaction.queue.push(command, words);
        }
        let limit = self.core.policy.config.client_query_buffer_limit;
        if transaction.queue.size_bytes() as u64 > limit && !self.session.caller.replays {
            log::warn!("Closing a client whose transaction passed client-query-buffer-limit");
            self.core.stats.counters.query_buffer_disconnections.add(1);
            transaction.discard();
            return self.session.close_after_reply();
        }
        out.raw(b"+QUEUED\r\n");
    }

    /// Takes the watch off its keys' shards, and says whether it was tripped.
    fn end_watch(&mut self) -> bool {
        self.session.transaction.watch.take().is_some_and(|watch| {
            for &(db, ref key) in &watch.keys {
                let caller = Caller {
                    db,
                    ..self.session.caller
                };
                self.core
                    .workspace
                    .db(caller, &[])
                    .end_watch(key, &watch.watcher);
            }
            watch.watcher.is_tripped()
        })
    }

    fn run_queued(&mut self, command: &'static Command, words: &[&[u8]], out: &mut Reply) {
        let attempt = self.attempt(command, words, Stage::Nested);
        match attempt.check_ranks(|rank| rank == Rank::Access) {
            Ok(()) => drop(self.execute(command, words, out)),
            Err((_, error)) => self.core.reply_error(&permission_withdrawn(&error), out),
        }
    }
}

fn permission_withdrawn(refusal: &Error) -> Error {
    let reason = match refusal.text() {
        text if text.ends_with(b" key") => "touch the specified keys",
        text if text.ends_with(b" channel") => "access one of the channels used as arguments",
        _ => "execute the command or subcommand",
    };
    Error::new(format!(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
         EXEC call. This command is no longer allowed for the following reason: no permission to \
         {reason}"
    ))
}

/// What was queued or watched in EXEC's own run is among that run's needs already.
fn needs_of_exec(core: &Core, session: &Session, _: &[&[u8]]) -> Needs {
    let (transaction, slots) = (&session.transaction, &core.policy.slots);
    let mut needs = Needs::default();
    transaction.queue.for_each(|command, words| {
        let mut keys = SmallVec::<[Located; 4]>::new();
        let shards = command.locate_keys(words, slots, |at| keys.push(at));
        needs |= core.needs_of(session, command, words, shards);
        needs.shards |= core.shards_to_serve_waiters(&keys).unwrap_or_default();
    });
    for (_, key) in transaction.watch.iter().flat_map(|watch| &watch.keys) {
        needs.shards |= slots.locate(key).shard;
    }
    needs
}

fn multi(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    if call.session.transaction.is_open() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    call.session.transaction.phase = Phase::Queueing;
    out.ok();
    Ok(())
}

fn exec(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    match std::mem::take(&mut call.session.transaction.phase) {
        Phase::Closed => return Err(Error::fixed("ERR EXEC without MULTI")),
        Phase::Doomed => {
            call.session.transaction.discard();
            return Err(Error::fixed(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        Phase::Queueing => {}
    }
    let mut queue = std::mem::take(&mut call.session.transaction.queue);
    if call.end_watch() {
        out.null_array();
    } else {
        let may_block = std::mem::replace(&mut call.session.caller.may_block, false);
        out.array(queue.commands.len());
        queue.for_each(|command, words| call.run_queued(command, words, out));
        call.session.caller.may_block = may_block;
    }
    queue.clear();
    call.session.transaction.queue = queue;
    Ok(())
}

fn discard(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    if !call.session.transaction.is_open() {
        return Err(Error::fixed("ERR DISCARD without MULTI"));
    }
    call.session.transaction.discard();
    out.ok();
    Ok(())
}

fn watch(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let Session {
        transaction,
        caller,
        ..
    } = call.session;
    if transaction.is_open() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let watch = transaction.watch.get_or_insert_default();
    if call.core.busy_error().is_some() {
        // No shard is in hand, and the script may change any key. The client will try again.
        watch.watcher.trip();
    }
    for key in args.rest() {
        if !watch.watcher.is_tripped() && watch.keys.insert((caller.db, key.to_vec())) {
            call.core
                .workspace
                .db(*caller, call.hints)
                .watch(key, &watch.watcher);
        }
    }
    out.ok();
    Ok(())
}

fn unwatch(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    call.session.transaction.watch = None;
    out.ok();
    Ok(())
}
