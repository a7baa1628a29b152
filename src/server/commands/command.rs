//! COMMAND: the table, as clients ask for it.

use crate::commands::{KeyFlags, KeySpec};
use crate::engine::prelude::*;
use crate::engine::{Command, CommandTable};
use crate::protocol::glob_matches_ignoring_case;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let command = |name, arity, handler| row(name, arity, handler).flags(LOADING | STALE | SENTINEL).acl(Categories::CONNECTION);
    let listing = |name, arity, handler| command(name, arity, handler).tips("nondeterministic_output_order");
    vec![
        listing("command", -1, info).doc("2.8.13", "Describes every command."),
        command("command|count", 2, count).doc("2.8.13", "Counts the commands."),
        listing("command|info", -2, info).usage("[<name> ...]").doc("2.8.13", "Gives the arity, flags and keys of commands."),
        listing("command|docs", -2, docs).usage("[<name> ...]").doc("7.0.0", "Says what commands do."),
        listing("command|list", -2, list).usage("[FILTERBY (MODULE <name>|ACLCAT <category>|PATTERN <pattern>)]").doc("7.0.0", "Lists the names of commands."),
        command("command|getkeys", -3, |call, args, out| get_keys(call, args, false, out)).usage("<command> [<arg> ...]").doc("2.8.13", "Picks out the keys of a command."),
        command("command|getkeysandflags", -3, |call, args, out| get_keys(call, args, true, out)).usage("<command> [<arg> ...]").doc("7.0.0", "Picks out the keys of a command, with what it does to each."),
    ]
}

fn count(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.count(call.core.shared.commands.top_level().count());
    Ok(())
}

fn named_or_all<'t>(table: &'t CommandTable, names: &[&[u8]]) -> Vec<Option<&'t Command>> {
    match names {
        [] => table.top_level().map(Some).collect(),
        names => names.iter().map(|name| table.named(name)).collect(),
    }
}

fn info(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let table = call.core.shared.commands;
    let commands = named_or_all(table, args.rest());
    out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(table, command, out),
            None => out.null(),
        }
    }
    Ok(())
}

fn describe(table: &CommandTable, command: &Command, out: &mut Reply) {
    let spec = &command.spec;
    out.array(10);
    out.bulk(spec.name);
    out.integer(spec.arity.into());
    out.set(spec.flags.shown().iter().count());
    spec.flags
        .shown()
        .iter_names()
        .for_each(|(name, _)| out.simple(name.to_lowercase()));
    let (first, last, step) = key_range(&spec.keys);
    [first as i64, last as i64, step as i64]
        .into_iter()
        .for_each(|number| out.integer(number));
    out.set(spec.categories().names().count());
    spec.categories()
        .names()
        .for_each(|name| out.simple(format!("@{name}")));
    out.set(spec.tips.split_whitespace().count());
    spec.tips.split_whitespace().for_each(|tip| out.bulk(tip));
    out.set(spec.keys.len());
    spec.keys.iter().for_each(|keys| keys.describe(out));
    match command.subcommands.len() {
        0 => out.set(0),
        count => out.array(count),
    }
    table
        .subcommands_of(command)
        .for_each(|sub| describe(table, sub, out));
}

/// The first key, the last and the step, as clients older than key specs read them.
fn key_range(specs: &[KeySpec]) -> (isize, isize, usize) {
    let fixed = specs.iter().filter_map(KeySpec::fixed_range);
    let joined = fixed.reduce(|so_far, next| {
        if next.0 == so_far.1 + 1 {
            (so_far.0, next.1, 1)
        } else {
            so_far
        }
    });
    joined.unwrap_or_default()
}

fn docs(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let table = call.core.shared.commands;
    let commands: Vec<_> = named_or_all(table, args.rest())
        .into_iter()
        .flatten()
        .collect();
    document(table, &commands, out);
    Ok(())
}

fn document(table: &CommandTable, commands: &[&Command], out: &mut Reply) {
    out.map(commands.len());
    for command in commands {
        let (spec, subcommands) = (&command.spec, Vec::from_iter(table.subcommands_of(command)));
        out.bulk(spec.name);
        out.map(3 + usize::from(!subcommands.is_empty()));
        let fields = [
            "summary",
            spec.summary,
            "since",
            spec.since,
            "group",
            spec.group.describe().0,
        ];
        fields.into_iter().for_each(|text| out.bulk(text));
        if !subcommands.is_empty() {
            out.bulk("subcommands");
            document(table, &subcommands, out);
        }
    }
}

fn list(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let table = call.core.shared.commands;
    let families = table
        .top_level()
        .flat_map(|it| table.subcommands_of(it).chain([it]));
    let mut commands = Vec::from_iter(families.map(|command| &command.spec));
    while args.keyword("FILTERBY") {
        let (filter, value) = (args.word().ok_or(Error::SYNTAX)?, args.bytes()?);
        let is_named = |name: String| name.as_bytes().eq_ignore_ascii_case(value);
        match filter.upper() {
            b"MODULE" => commands.clear(),
            b"ACLCAT" => commands.retain(|spec| spec.categories().names().any(is_named)),
            b"PATTERN" => {
                commands.retain(|spec| glob_matches_ignoring_case(value, spec.name.as_bytes()))
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    args.finish()?;
    out.bulks(commands.iter().map(|spec| spec.name));
    Ok(())
}

fn get_keys(call: &mut Call, args: &mut Args, with_flags: bool, out: &mut Reply) -> Outcome {
    let words = args.rest();
    let command = call.core.shared.commands.find(words);
    let spec = &command
        .ok_or(Error::fixed("ERR Invalid command specified"))?
        .spec;
    if spec
        .keys
        .iter()
        .all(|keys| keys.flags().contains(KeyFlags::NOT_KEY))
    {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !spec.accepts(words.len()) {
        return Err(Error::fixed(
            "ERR Invalid number of arguments specified for command",
        ));
    }
    let mut keys = Vec::new();
    if spec.keys.iter().all(|keys| keys.count_is_valid(words)) {
        spec.find_keys(words, |index, flags| keys.push((words[index], flags)));
    }
    if keys.is_empty() && !spec.flags.contains(NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    out.array(keys.len());
    for (key, flags) in keys {
        if with_flags {
            out.array(2);
        }
        out.bulk(key);
        if with_flags {
            flags.describe(out);
        }
    }
    Ok(())
}
