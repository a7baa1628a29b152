//! Runs a script or a function: decides what it may do, and is the server that it calls.

use crate::commands::Flags;
use crate::engine::busy::{Fate, ScriptKind, SlowScript};
use crate::engine::prelude::*;
use crate::engine::{Command, Rank, Stage};
use crate::keyspace::Slot;
use crate::scripting::{CallMode, Callable, Host, Inputs, KnownScript, Propagation, ScriptFlags};
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

/// How often a slow script lets its core answer other clients.
const SERVING_INTERVAL: Duration = Duration::from_millis(1);
/// A large reply to one of its commands must not leave a large buffer behind a script.
const MAX_KEPT_REPLY_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy)]
pub enum Program<'a> {
    Script(&'a KnownScript),
    Function(&'a Callable),
}

impl Program<'_> {
    fn flags(self) -> Option<ScriptFlags> {
        match self {
            Self::Script(known) => known.script.flags,
            Self::Function(callable) => Some(callable.function().flags),
        }
    }
}

pub fn run(
    call: &mut Call,
    program: Program,
    inputs: Inputs,
    args: &Args,
    out: &mut Reply,
) -> Outcome {
    let is_read_only_form = args.name().ends_with("_ro");
    check_whole(call, program.flags(), is_read_only_form, args.words())?;
    let flags = program
        .flags()
        .unwrap_or(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
    let (caller, start, lua) = (call.session.caller, out.mark(), Rc::clone(&call.core.lua));
    call.session.caller.may_block = false;
    let mut host = ScriptHost {
        reply: std::mem::take(&mut call.core.script_reply),
        started: call.core.stopwatch,
        call,
        program,
        words: args.words(),
        flags,
        is_read_only: is_read_only_form || flags.contains(ScriptFlags::NO_WRITES),
        has_written: false,
        slot: None,
        first_key: inputs.keys.first().copied(),
        time: None,
        slow: None,
    };
    match program {
        Program::Script(known) => lua.run_script(known, inputs, &mut host, out),
        Program::Function(callable) => lua.run_function(callable, inputs, &mut host, out),
    }
    host.finish();
    call.session.caller = caller;
    call.core.publish_lua_memory();
    if out.since(start).starts_with(b"-")
        && let Some(command) = call.core.shared.commands.find(args.words())
    {
        // Returning the error would count it again, when it is one of the script's commands'.
        call.core.stats.commands[command.id].failed.add(1);
    }
    Ok(())
}

/// A script that declares flags is refused before it starts, by what it says it may do.
fn check_whole(
    call: &Call,
    flags: Option<ScriptFlags>,
    is_read_only_form: bool,
    words: &[&[u8]],
) -> Outcome {
    let core = &*call.core;
    if !core.policy.guards.is_empty()
        && let Some(command) = core.shared.commands.find(words)
    {
        let mut attempt = call.attempt(command, words, Stage::Nested);
        attempt.flags = match flags {
            Some(_) => core.flags_of(command, words),
            None => command.spec.flags - Flags::STALE,
        };
        let checked = attempt
            .check_ranks(|rank| matches!(rank, Rank::Memory | Rank::Disk | Rank::Replication));
        checked.map_err(|(_, error)| error)?;
    }
    match flags {
        Some(flags)
            if flags.contains(ScriptFlags::NO_CLUSTER) && core.policy.config.cluster_enabled =>
        {
            Err(Error::fixed(
                "ERR Can not run script on cluster, 'no-cluster' flag is set.",
            ))
        }
        Some(flags) if is_read_only_form && !flags.contains(ScriptFlags::NO_WRITES) => Err(
            Error::fixed("ERR Can not execute a script with write flag using *_ro command."),
        ),
        _ => Ok(()),
    }
}

struct ScriptHost<'a, 'c> {
    call: &'a mut Call<'c>,
    program: Program<'a>,
    /// The command that runs the script.
    words: &'a [&'a [u8]],
    flags: ScriptFlags,
    is_read_only: bool,
    has_written: bool,
    /// In cluster mode, the slot that it must keep to: that of the first key it declares or uses.
    slot: Option<Slot>,
    first_key: Option<&'a [u8]>,
    reply: Reply,
    /// The reply to its first TIME: as for expiry, the clock stands still for a script.
    time: Option<Vec<u8>>,
    /// By the core's fine clock.
    started: u64,
    /// Once it is past the threshold: its record, and its age when the core was last served.
    slow: Option<(Arc<SlowScript>, Duration)>,
}

impl ScriptHost<'_, '_> {
    fn check(&mut self, command: &'static Command, words: &[&[u8]]) -> Outcome {
        if !command.spec.accepts(words.len()) {
            return Err(Error::fixed(
                "ERR Wrong number of args calling Redis command from script",
            ));
        }
        if command.has(Flags::NOSCRIPT) || command.spec.reach == Reach::Exclusive {
            return Err(Error::fixed(
                "ERR This Redis command is not allowed from script",
            ));
        }
        if self.is_read_only && command.has(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::fixed(
                "ERR Write commands are not allowed from read-only scripts.",
            ));
        }
        // Refusing a script after its first write would leave half of it done.
        let applies = |rank| match rank {
            Rank::Access => true,
            Rank::Memory => !self.has_written && !self.flags.contains(ScriptFlags::ALLOW_OOM),
            Rank::Disk | Rank::Replication => !self.has_written,
            _ => false,
        };
        let attempt = self.call.attempt(command, words, Stage::Nested);
        // In a script, a replica refuses a write before the cluster redirects it.
        attempt
            .check_ranks(applies)
            .and_then(|()| attempt.check_ranks(|rank| rank == Rank::Cluster))
            .map_err(|(rank, error)| reworded(rank, error))?;
        if self.call.core.policy.config.cluster_enabled {
            self.check_slot(command, words)?;
        }
        if command.has(Flags::WRITE) && !self.has_written {
            if self
                .slow
                .as_ref()
                .is_some_and(|(script, _)| !script.settle(Fate::Wrote))
            {
                return Err(Error::fixed(
                    "ERR Script killed by user with SCRIPT KILL...",
                ));
            }
            self.has_written = true;
        }
        Ok(())
    }

    fn check_slot(&mut self, command: &Command, words: &[&[u8]]) -> Outcome {
        let mut strays = false;
        self.slot = self.slot.or(self.first_key.map(Slot::of));
        command.locate_keys(words, &self.call.core.policy.slots, |at| {
            strays |= *self.slot.get_or_insert(at.slot) != at.slot;
        });
        match strays && !self.flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS) {
            true => Err(Error::fixed(
                "ERR Script attempted to access keys that do not hash to the same slot",
            )),
            false => Ok(()),
        }
    }

    /// Makes every core answer BUSY.
    fn become_slow(&self, age: Duration) -> Arc<SlowScript> {
        let (kind, name, killer) = match self.program {
            Program::Script(known) => (ScriptKind::Eval, known.script.digest.as_ref(), "SCRIPT"),
            Program::Function(callable) => (
                ScriptKind::Function,
                callable.function().name.as_bytes(),
                "FUNCTION",
            ),
        };
        log::warn!(
            "Script {} has run for {} ms. Other clients get BUSY until it ends, or {killer} KILL ends it",
            name.escape_ascii(),
            age.as_millis(),
        );
        let is_unkillable = self.has_written || self.call.session.caller.replays;
        let script = Arc::new(SlowScript {
            kind,
            name: name.to_vec(),
            command: self.words.iter().map(|word| word.to_vec()).collect(),
            started: Instant::now() - age,
            fate: if is_unkillable {
                Fate::Wrote
            } else {
                Fate::Open
            }
            .into(),
        });
        let shared = self.call.core.shared;
        shared.slow_scripts.add(Arc::clone(&script));
        shared.cores().iter().for_each(|core| shared.wake(core));
        script
    }

    fn finish(mut self) {
        let core = &mut *self.call.core;
        if let Some((script, _)) = &self.slow {
            core.shared.slow_scripts.remove(script);
        }
        core.workspace.effects.muted = false;
        self.reply.buffer().clear();
        self.reply.buffer().shrink_to(MAX_KEPT_REPLY_BYTES);
        core.script_reply = self.reply;
    }
}

/// The AOF and the replicas share one log, so a write goes to both or to neither.
fn is_unlogged(propagation: Propagation) -> bool {
    static WARNING: Once = Once::new();
    if !propagation.is_empty() && !propagation.is_all() {
        WARNING.call_once(|| {
            log::warn!(
                "redis.set_repl with REPL_AOF or REPL_REPLICA acts as REPL_ALL on this server"
            )
        });
    }
    propagation.is_empty()
}

/// A guard's refusal, in the words that a script hears.
fn reworded(rank: Rank, error: Error) -> Error {
    match (rank, error.code()) {
        (Rank::Access, b"NOPERM") => Error::quoting(
            "ERR ACL failure in script:",
            &error.text()[error.code().len()..],
            "",
        ),
        (Rank::Cluster, b"CLUSTERDOWN") => {
            Error::fixed("ERR Script attempted to execute a command while the cluster is down")
        }
        (Rank::Cluster, _) => {
            Error::fixed("ERR Script attempted to access a non local key in a cluster node")
        }
        (_, b"MASTERDOWN") => Error::fixed("ERR Can not execute the command on a stale replica"),
        _ => error,
    }
}

impl Host for ScriptHost<'_, '_> {
    fn call(&mut self, words: &[&[u8]], mode: CallMode) -> &[u8] {
        self.reply.buffer().clear();
        self.reply.protocol = mode.protocol;
        let Some(command) = self.call.core.shared.commands.find(words) else {
            let unknown = Error::fixed("ERR Unknown Redis command called from script");
            self.call.core.reply_error(&unknown, &mut self.reply);
            return self.reply.bytes();
        };
        match self.check(command, words) {
            Ok(()) => {
                self.call.core.workspace.effects.muted = is_unlogged(mode.propagation);
                drop(self.call.execute(command, words, &mut self.reply));
                if command.spec.name == "time" {
                    return self.time.get_or_insert_with(|| self.reply.bytes().to_vec());
                }
            }
            Err(error) => {
                self.call.core.stats.commands[command.id].rejected.add(1);
                self.call.core.reply_error(&error, &mut self.reply);
            }
        }
        self.reply.bytes()
    }

    fn allows(&mut self, words: &[&[u8]]) -> Option<bool> {
        let command = self.call.core.shared.commands.find(words)?;
        // Keys can be found only among the right number of words. This stage records no denial.
        let mut padded = words.to_vec();
        padded.resize(
            words.len().max(command.spec.arity.unsigned_abs() as usize),
            b"",
        );
        let attempt = self.call.attempt(command, &padded, Stage::Routing);
        Some(attempt.check_ranks(|rank| rank == Rank::Access).is_ok())
    }

    fn pause(&mut self) -> ControlFlow<()> {
        let core = &*self.call.core;
        let age = core.fine_clock.delta(self.started, core.fine_clock.raw());
        let threshold = Duration::from_millis(core.policy.config.busy_reply_threshold);
        if threshold.is_zero() || age < threshold {
            return ControlFlow::Continue(());
        }
        let (script, mut served) = self
            .slow
            .take()
            .unwrap_or_else(|| (self.become_slow(age), Duration::ZERO));
        if age >= served + SERVING_INTERVAL {
            self.call.core.serve_during_script();
            served = age;
        }
        let is_killed = *script.fate.lock() == Fate::Killed;
        self.slow = Some((script, served));
        if is_killed {
            log::info!("A script was killed by a client");
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    fn count_error(&mut self, error: &Error) {
        self.call.core.reply_error(error, &mut self.reply);
    }
}
