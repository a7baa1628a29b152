//! FCALL and FUNCTION. Libraries are data: a change to them is logged as it was sent.

use super::run::{Program, run};
use super::{ON_ANY_SHARD, inputs, is_flush_mode, kill, subcommand, tidy_all_cores};
use crate::engine::busy::ScriptKind;
use crate::engine::prelude::*;
use crate::protocol::glob_matches_ignoring_case;
use crate::rdb::payload;
use crate::scripting::{InstallPolicy, Library};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a library's body may run, as in Redis. Nothing else runs meanwhile.
const MAX_LOAD_TIME: Duration = Duration::from_millis(500);

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let change = |name, arity, handler| subcommand(name, arity, handler).flags(WRITE).tips("request_policy:all_shards response_policy:all_succeeded");
    vec![
        change("function|load", -3, load).flags(DENYOOM).usage("[REPLACE] <code>").doc("7.0.0", "Adds a library of functions."),
        change("function|delete", 3, delete).usage("<library>").doc("7.0.0", "Deletes a library."),
        change("function|flush", -2, flush).usage("[ASYNC|SYNC]").doc("7.0.0", "Deletes all libraries."),
        change("function|restore", -3, restore).flags(DENYOOM).usage("<payload> [FLUSH|APPEND|REPLACE]").doc("7.0.0", "Adds the libraries that FUNCTION DUMP gave."),
        subcommand("function|dump", 2, dump).doc("7.0.0", "Gives all libraries in the form that FUNCTION RESTORE takes."),
        subcommand("function|list", -2, list).usage("[LIBRARYNAME <pattern>] [WITHCODE]").tips("nondeterministic_output_order").doc("7.0.0", "Describes the libraries and their functions."),
        subcommand("function|stats", 2, stats).flags(ALLOW_BUSY).tips("nondeterministic_output request_policy:all_shards response_policy:special").doc("7.0.0", "Shows the running function, and counts libraries and functions."),
        subcommand("function|kill", 2, |call, _, out| kill(call, ScriptKind::Function, out)).flags(ALLOW_BUSY).tips(ON_ANY_SHARD).doc("7.0.0", "Stops the running function, unless it has written."),
    ]
}

pub fn call(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let callable = call.core.lua.catalog().function(args.bytes()?);
    let callable = callable.ok_or(Error::fixed("ERR Function not found"))?;
    let key_count = args.integer_or(i64::MIN..=i64::MAX, "ERR Bad number of keys provided")?;
    let inputs = inputs(key_count, args)?;
    call.session.has_called_function = true;
    run(call, Program::Function(&callable), inputs, args, out)
}

impl Call<'_> {
    /// Checks a library's source, within the time limit unless it comes from a log.
    pub fn compile_library(&self, source: &[u8]) -> Result<Arc<Library>, Error> {
        let (started, is_limited) = (Instant::now(), !self.session.caller.replays);
        let mut is_late = || is_limited && started.elapsed() > MAX_LOAD_TIME;
        self.core.lua.load_library(source, &mut is_late)
    }

    /// Follows a change to the libraries.
    pub fn libraries_changed(&mut self) {
        self.core.stats.changes.add(1);
        self.db().log_anyway();
        tidy_all_cores(self.core);
    }
}

fn load(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut policy = InstallPolicy::Append;
    while args.len() > 1 {
        if !args.keyword("replace") {
            return Err(Error::quoting(
                "ERR Unknown option given: ",
                args.bytes()?,
                "",
            ));
        }
        policy = InstallPolicy::Replace;
    }
    let (source, catalog) = (args.bytes()?, call.core.lua.catalog());
    let name = Library::name_in(source)?;
    if policy == InstallPolicy::Append && catalog.has_library(&name) {
        return Err(name_taken(&name));
    }
    catalog.install(&[call.compile_library(source)?], policy)?;
    call.libraries_changed();
    out.bulk(name);
    Ok(())
}

fn delete(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if !call.core.lua.catalog().delete_library(args.bytes()?) {
        return Err(Error::fixed("ERR Library not found"));
    }
    call.libraries_changed();
    out.ok();
    Ok(())
}

fn flush(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if args.len() > 1 {
        return Err(args.subcommand_syntax());
    }
    if !is_flush_mode(args) {
        return Err(Error::fixed(
            "ERR FUNCTION FLUSH only supports SYNC|ASYNC option",
        ));
    }
    call.core.lua.catalog().flush_libraries();
    call.libraries_changed();
    out.ok();
    Ok(())
}

fn dump(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let libraries = call.core.lua.catalog().libraries();
    out.bulk(payload::dump_functions(
        libraries.iter().map(|library| &library.source),
    ));
    Ok(())
}

fn restore(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    const WRONG_POLICY: Error = Error::fixed(
        "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
    );
    if args.len() > 2 {
        return Err(args.subcommand_syntax());
    }
    let payload = args.bytes()?;
    let policy = match args.word().as_ref().map(|word| word.upper()) {
        None | Some(b"APPEND") => InstallPolicy::Append,
        Some(b"REPLACE") => InstallPolicy::Replace,
        Some(b"FLUSH") => InstallPolicy::Flush,
        Some(_) => return Err(WRONG_POLICY),
    };
    let (mut libraries, mut names) = (Vec::new(), BTreeSet::new());
    for source in payload::restore_functions(payload)? {
        let name = Library::name_in(&source)?;
        if !names.insert(name.clone()) {
            return Err(name_taken(&name));
        }
        libraries.push(call.compile_library(&source)?);
    }
    call.core.lua.catalog().install(&libraries, policy)?;
    call.libraries_changed();
    out.ok();
    Ok(())
}

fn name_taken(library: &str) -> Error {
    Error::new(format!("ERR Library '{library}' already exists"))
}

fn list(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(word) = args.word() {
        match word.upper() {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                let missing = Error::fixed("ERR library name argument was not given");
                pattern = Some(args.optional().ok_or(missing)?);
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", word.text, "")),
        }
    }
    let mut libraries = call.core.lua.catalog().libraries();
    if let Some(pattern) = pattern {
        libraries.retain(|library| glob_matches_ignoring_case(pattern, library.name.as_bytes()));
    }
    out.array(libraries.len());
    libraries
        .iter()
        .for_each(|library| describe(library, with_code, out));
    Ok(())
}

fn describe(library: &Library, with_code: bool, out: &mut Reply) {
    out.map(3 + usize::from(with_code));
    for word in ["library_name", &library.name, "engine", "LUA", "functions"] {
        out.bulk(word);
    }
    out.array(library.functions.len());
    for function in &library.functions {
        out.map(3);
        for word in ["name", &function.name, "description"] {
            out.bulk(word);
        }
        out.bulk_or_null(function.description.as_ref());
        out.bulk("flags");
        out.set(function.flags.words().count());
        function.flags.words().for_each(|flag| out.simple(flag));
    }
    if with_code {
        out.bulk("library_code");
        out.bulk(&library.source);
    }
}

fn stats(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.map(2);
    out.bulk("running_script");
    match call.core.shared.slow_scripts.all().first() {
        None => out.null(),
        Some(script) if script.kind == ScriptKind::Eval => return Err(script.kind.busy_error()),
        Some(script) => {
            out.map(3);
            out.bulk("name");
            out.bulk(&script.name);
            out.bulk("command");
            out.bulks(&script.command);
            out.bulk("duration_ms");
            out.count(script.started.elapsed().as_millis() as usize);
        }
    }
    let libraries = call.core.lua.catalog().libraries();
    out.bulk("engines");
    out.map(1);
    out.bulk("LUA");
    out.map(2);
    out.bulk("libraries_count");
    out.count(libraries.len());
    out.bulk("functions_count");
    out.count(
        libraries
            .iter()
            .map(|library| library.functions.len())
            .sum(),
    );
    Ok(())
}
