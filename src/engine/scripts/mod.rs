//! EVAL, FCALL and the commands that manage scripts and functions.
//!
//! A script is one command of a gathered unit. It holds every shard, unless its text proves that
//! those of its declared keys will do. Whatever changes or reads the catalog holds every shard too,
//! so that it has a place in the order of all scripts.

mod functions;
mod run;
#[cfg(test)]
mod tests;

use super::busy::{Fate, ScriptKind};
use super::prelude::*;
use super::table::Action;
use super::{Command, CommandTable, Core, Needs, Session};
use crate::commands::{Flags, Group, KeyFlags};
use crate::keyspace::ShardSet;
use crate::scripting::{Digest, Inputs, KeyPositions, KnownScript, MAX_TABLE_ENTRIES, ScriptFlags};
use crate::stats::info::Info;
use run::Program;
use std::rc::Rc;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let runner = |name, handler| row(name, -3, handler).flags(NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS);
    let writer = |name, handler| runner(name, handler).flags(MAY_REPLICATE).keys(keys_after_count(2, RW | ACCESS | UPDATE));
    let reader = |name, handler| runner(name, handler).flags(READONLY).keys(keys_after_count(2, RO | ACCESS));
    let mut rows = vec![
        writer("eval", eval).needs(needs_of_eval).doc("2.6.0", "Runs a Lua script as one step."),
        reader("eval_ro", eval).needs(needs_of_eval).doc("7.0.0", "Runs a Lua script that may not write."),
        writer("evalsha", evalsha).needs(needs_of_evalsha).doc("2.6.0", "Runs the cached script that has this SHA-1."),
        reader("evalsha_ro", evalsha).needs(needs_of_evalsha).doc("7.0.0", "Runs a cached script that may not write."),
        writer("fcall", functions::call).reach(Reach::AllShards).doc("7.0.0", "Runs a function of a library as one step."),
        reader("fcall_ro", functions::call).reach(Reach::AllShards).doc("7.0.0", "Runs a function that has the no-writes flag."),
        subcommand("script|load", 3, load).flags(STALE).usage("<script>").tips(ON_ALL_NODES).doc("2.6.0", "Caches a script without running it, and returns its SHA-1."),
        subcommand("script|exists", -3, exists).usage("<sha1> [<sha1> ...]").tips("request_policy:all_shards response_policy:agg_logical_and").doc("2.6.0", "Tells which of these scripts are cached."),
        subcommand("script|flush", -2, flush).usage("[ASYNC|SYNC]").tips(ON_ALL_NODES).doc("2.6.0", "Forgets all cached scripts."),
        subcommand("script|kill", 2, |call, _, out| kill(call, ScriptKind::Eval, out)).flags(ALLOW_BUSY).tips(ON_ANY_SHARD).doc("2.6.0", "Stops the running script, unless it has written."),
        subcommand("script|debug", 3, debug).usage("NO").doc("3.2.0", "Leaves the debugger off. This server has none."),
    ];
    rows.extend(functions::rows());
    rows
}

const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
const ON_ANY_SHARD: &str = "request_policy:all_shards response_policy:one_succeeded";

fn subcommand(
    name: &'static str,
    arity: i32,
    handler: fn(&mut Call, &mut Args, &mut Reply) -> Outcome,
) -> ServerRow {
    row(name, arity, handler)
        .flags(NOSCRIPT)
        .reach(Reach::AllShards)
}

/// Fields of INFO memory.
pub fn describe_memory(core: &mut Core, info: &mut Info) {
    let lua = core.shared.total(|stats| stats.script_lua_bytes.get());
    let functions_lua = core.shared.total(|stats| stats.function_lua_bytes.get());
    let (scripts, script_bytes) = core.lua.catalog().script_usage();
    let libraries = core.lua.catalog().libraries();
    let functions: usize = libraries
        .iter()
        .map(|library| library.functions.len())
        .sum();
    let library_bytes: usize = libraries.iter().map(|library| library.source.len()).sum();
    info.bytes("used_memory_lua", lua);
    info.field("used_memory_vm_eval", lua);
    info.field("used_memory_scripts_eval", script_bytes);
    info.field("number_of_cached_scripts", scripts);
    info.field("number_of_functions", functions);
    info.field("number_of_libraries", libraries.len());
    info.field("used_memory_vm_functions", functions_lua);
    info.bytes("used_memory_vm_total", lua + functions_lua);
    info.field("used_memory_functions", library_bytes);
    info.bytes("used_memory_scripts", (script_bytes + library_bytes) as u64);
}

/// Where a command has its keys, if the shards of those keys are all that it can ever need.
fn key_positions(table: &CommandTable, name: &[u8]) -> Option<KeyPositions> {
    let command = table
        .find(&[name])
        .filter(|command| command.subcommands.is_empty())?;
    let spec = &command.spec;
    if let Action::Server(_) = command.action {
        return matches!(spec.name, "ping" | "echo" | "time").then_some(KeyPositions::None);
    }
    if spec.reach != Reach::Keys || spec.reaches_all_if.is_some() {
        return None;
    }
    let mut ranges = spec.keys.iter().map(|keys| {
        keys.fixed_range()
            .filter(|_| !keys.flags().contains(KeyFlags::INCOMPLETE))
    });
    let (first, mut last, step) = ranges.next()??;
    for range in ranges {
        // As in RENAME and SINTERSTORE, each further range must go on where the last one ended.
        let (next_first, next_last, next_step) = range?;
        if (next_first, next_step, step) != (last + 1, 1, 1) {
            return None;
        }
        last = next_last;
    }
    let (first, last) = (first as usize, usize::try_from(last).ok());
    Some(KeyPositions::Range { first, last, step })
}

/// A script that is not known yet may be by its turn, and is given every shard.
fn needs_of_script(core: &Core, words: &[&[u8]], known: Option<Rc<KnownScript>>) -> Needs {
    Needs::reading(match known {
        // It has to take a turn somewhere, to have a place before or after SCRIPT FLUSH.
        Some(known) if known.script.is_confined && words[2] == b"0" => core.id.into(),
        Some(known) if known.script.is_confined => ShardSet::EMPTY,
        _ => core.shared.cores(),
    })
}

fn needs_of_eval(core: &Core, _: &Session, words: &[&[u8]]) -> Needs {
    if core.shared.ports.len() == 1 {
        return Needs::reading(core.id);
    }
    needs_of_script(core, words, core.lua.script_by_source(words[1]))
}

fn needs_of_evalsha(core: &Core, _: &Session, words: &[&[u8]]) -> Needs {
    if core.shared.ports.len() == 1 {
        return Needs::reading(core.id);
    }
    needs_of_script(core, words, core.script_named(words[1]))
}

impl Core {
    fn script_named(&self, digest: &[u8]) -> Option<Rc<KnownScript>> {
        self.lua.script_by_digest(&Digest::parse(digest)?)
    }

    /// A core's Lua counts as the scripts' if it has any, and otherwise as the functions'.
    fn publish_lua_memory(&self) {
        if let Some(bytes) = self.lua.memory_bytes() {
            let for_scripts = if self.lua.has_scripts() { bytes } else { 0 };
            self.stats.script_lua_bytes.set(for_scripts as u64);
            self.stats
                .function_lua_bytes
                .set((bytes - for_scripts) as u64);
        }
    }

    fn load_script(&self, source: &[u8]) -> Result<Rc<KnownScript>, Error> {
        let table = self.shared.commands;
        self.lua
            .load_script(source, &|name| key_positions(table, name))
    }

    /// The flags by which guards judge a command. A script's own flags stand in for its row's.
    pub fn flags_of(&self, command: &Command, words: &[&[u8]]) -> Flags {
        let flags = command.spec.flags;
        if command.spec.group != Group::Scripting || words.len() < 3 {
            return flags;
        }
        let declared = match command.spec.name {
            "eval" | "eval_ro" => ScriptFlags::declared_by(words[1]).ok().flatten(),
            "evalsha" | "evalsha_ro" => self
                .script_named(words[1])
                .and_then(|known| known.script.flags),
            "fcall" | "fcall_ro" => {
                let callable = self.lua.catalog().function(words[1]);
                callable.map(|callable| callable.function().flags)
            }
            _ => None,
        };
        declared.map_or(flags, |declared| {
            let mut flags = flags - Flags::MAY_REPLICATE;
            let exempt = ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM;
            flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
            flags.set(Flags::DENYOOM, !declared.intersects(exempt));
            flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
            flags
        })
    }
}

/// Splits what follows the number of keys.
fn inputs<'a>(key_count: i64, args: &mut Args<'a>) -> Result<Inputs<'a>, Error> {
    let count = usize::try_from(key_count);
    let count = count.map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    let words = args.rest();
    if words.len() > MAX_TABLE_ENTRIES {
        // Lua would raise an error outside any protected call, which ends the process.
        return Err(Error::fixed("ERR Too many arguments for a script"));
    }
    let split = words.split_at_checked(count);
    let too_many = Error::fixed("ERR Number of keys can't be greater than number of args");
    split
        .map(|(keys, arguments)| Inputs { keys, arguments })
        .ok_or(too_many)
}

fn eval(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let source = args.bytes()?;
    let inputs = inputs(args.integer()?, args)?;
    let known = call.core.load_script(source)?;
    run::run(call, Program::Script(&known), inputs, args, out)
}

fn evalsha(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");
    let digest = Digest::parse(args.bytes()?).ok_or(NO_SCRIPT)?;
    let inputs = inputs(args.integer()?, args)?;
    let known = call.core.lua.script_by_digest(&digest).ok_or(NO_SCRIPT)?;
    run::run(call, Program::Script(&known), inputs, args, out)
}

fn load(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk(call.core.load_script(args.bytes()?)?.script.digest);
    call.core.publish_lua_memory();
    Ok(())
}

fn exists(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    out.array(args.len());
    for digest in args.rest() {
        out.flag(call.core.script_named(digest).is_some());
    }
    Ok(())
}

/// Whether the arguments are none, SYNC or ASYNC, which here all do the same.
fn is_flush_mode(args: &mut Args) -> bool {
    let _ = args.keyword("sync") || args.keyword("async");
    args.is_empty()
}

/// Has every core let go of what it compiled for scripts and libraries that are gone.
fn tidy_all_cores(core: &mut Core) {
    for id in core.shared.cores().iter() {
        core.send_task(id, |core| {
            core.lua.tidy();
            core.publish_lua_memory();
        });
    }
}

fn flush(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if !is_flush_mode(args) {
        return Err(Error::fixed(
            "ERR SCRIPT FLUSH only support SYNC|ASYNC option",
        ));
    }
    call.core.lua.catalog().flush_scripts();
    tidy_all_cores(call.core);
    out.ok();
    Ok(())
}

/// It waits for its turn behind a script, as any command does, until that script counts as slow.
fn kill(call: &mut Call, kind: ScriptKind, out: &mut Reply) -> Outcome {
    let mut outcome = Err(Error::fixed("NOTBUSY No scripts in execution right now."));
    for script in call.core.shared.slow_scripts.all().iter() {
        let has_written = || *script.fate.lock() == Fate::Wrote;
        outcome = if script.kind == kind && script.settle(Fate::Killed) || outcome.is_ok() {
            Ok(())
        } else if has_written() {
            Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. \
                 You can either wait the script termination or kill the server in a hard way using \
                 the SHUTDOWN NOSAVE command.",
            ))
        } else {
            Err(script.kind.busy_error())
        };
    }
    outcome.map(|()| out.ok())
}

fn debug(_: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if args.keyword("yes") || args.keyword("sync") {
        return Err(Error::fixed("ERR This server has no Lua debugger"));
    }
    if !args.keyword("no") {
        return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    out.ok();
    Ok(())
}
