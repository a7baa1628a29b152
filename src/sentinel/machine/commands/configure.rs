//! The subcommands that change settings. Each checks all of its changes before it makes one.

use super::{Call, Outcome, find};
use crate::protocol::{Error, glob_matches_ignoring_case, parse_integer};
use crate::sentinel::machine::Machine;
use crate::sentinel::machine::address::Address;
use crate::sentinel::machine::context::Host;
use crate::sentinel::machine::group::Member;
use crate::sentinel::machine::settings::{Options, Refusal, parse_at_least};
use crate::sentinel::machine::state_file::{BAD_PORT, BAD_QUORUM};

const LOG_LEVELS: [&str; 5] = ["debug", "verbose", "notice", "warning", "nothing"];
const SCRIPTS_DENIED: Error = Error::fixed(
    "ERR Reconfiguration of scripts path is denied for security reasons. \
     Check the deny-scripts-reconfig configuration directive in your Sentinel configuration",
);

fn refused(reason: &str) -> Error {
    Error::new(format!("ERR {reason}"))
}

fn unknown_option(subcommand: &str, name: &[u8]) -> Error {
    let before = format!("ERR Unknown option or number of arguments for SENTINEL {subcommand} '");
    Error::quoting(&before, name, "'")
}

/// `name` is one that we know, so it is text.
fn invalid_argument(subcommand: &str, name: &[u8], value: &[u8]) -> Error {
    let after = format!("' for SENTINEL {subcommand} '{}'", name.escape_ascii());
    Error::quoting("ERR Invalid argument '", value, &after)
}

pub fn flush_config(call: &mut Call) -> Outcome {
    call.save_and_reply()
}

pub fn monitor(call: &mut Call) -> Outcome {
    let quorum = parse_integer(call.args[3]).ok_or(refused("Invalid quorum"))?;
    let port = parse_integer(call.args[2]).ok_or(refused("Invalid port"))?;
    let quorum = usize::try_from(quorum)
        .ok()
        .filter(|it| *it > 0)
        .ok_or(refused(BAD_QUORUM))?;
    let address =
        Address::new(call.args[1], 0).filter(|it| call.machine.cx.resolve_now(it, call.host));
    let mut address = address.ok_or(refused("Invalid IP address or hostname specified"))?;
    address.port = u16::try_from(port).map_err(|_| refused(BAD_PORT))?;
    call.machine
        .monitor(call.args[0], address, quorum)
        .map_err(refused)?;
    find(&mut call.machine.groups, call.args[0])?.announce_monitoring(&mut call.machine.cx);
    call.save_and_reply()
}

pub fn remove(call: &mut Call) -> Outcome {
    let Machine {
        cx, groups, peers, ..
    } = call.machine;
    let group = find(groups, call.args[0])?;
    group.warn(cx, "-monitor", Member::Master);
    group.close(cx);
    group.forget_voters(cx, peers);
    let name = group.name.clone();
    groups.remove(&name);
    call.save_and_reply()
}

pub fn set(call: &mut Call) -> Outcome {
    let Machine { cx, groups, .. } = call.machine;
    let group = find(groups, call.args[0])?;
    let mut options = group.options.clone();
    let mut changes = Vec::new();
    let mut rest = &call.args[1..];
    while !rest.is_empty() {
        let length = set_one(
            &mut options,
            rest,
            cx.settings.allow_scripts_reconfig,
            call.host,
        )?;
        let (change, later) = rest.split_at(length);
        changes.push(match change[0].eq_ignore_ascii_case(b"auth-pass") {
            true => [change[0], b" ******"].concat(),
            false => change.join(&b' '),
        });
        rest = later;
    }
    if options.login != group.options.login {
        group.close(cx);
    }
    group.options = options;
    for change in changes {
        group.warn_with(cx, "+set", &String::from_utf8_lossy(&change));
    }
    call.save_and_reply()
}

/// Takes the first option of `words`, and returns how many words it had.
fn set_one(
    options: &mut Options,
    words: &[&[u8]],
    allow_scripts: bool,
    host: &dyn Host,
) -> Result<usize, Error> {
    let name = words[0];
    match (&name.to_ascii_lowercase()[..], &words[1..]) {
        (b"rename-command", [b"", _, ..] | [_, b"", ..]) => Err(invalid_argument("SET", name, b"")),
        (b"rename-command", [old, new, ..]) => {
            options.renames.set(old, new);
            Ok(3)
        }
        (b"notification-script" | b"client-reconfig-script", [_, ..]) if !allow_scripts => {
            Err(SCRIPTS_DENIED)
        }
        (option, [value, ..]) => match options.set(option, value, host) {
            Ok(()) => Ok(2),
            Err(Refusal::Unknown) => Err(unknown_option("SET", name)),
            Err(Refusal::Invalid(_)) => Err(invalid_argument("SET", name, value)),
            Err(Refusal::NotExecutable(kind)) => Err(refused(&format!(
                "{kind} script seems non existing or non executable"
            ))),
        },
        (_, []) => Err(unknown_option("SET", name)),
    }
}

pub fn config(call: &mut Call) -> Outcome {
    match (&call.args[0].to_ascii_lowercase()[..], &call.args[1..]) {
        (b"get", patterns) => config_get(call, patterns),
        (b"set", pairs @ [_, _, ..]) => config_set(call, pairs),
        _ => Err(refused(
            "Only SENTINEL CONFIG GET <param> [<param> <param> ...]/ \
             SET <param> <value> [<param> <value> ...] are supported.",
        )),
    }
}

fn global_settings(call: &Call) -> Vec<(&'static str, Vec<u8>)> {
    let mut all = Vec::from(call.machine.cx.settings.by_name());
    all.push(("loglevel", call.host.log_level().into()));
    all
}

fn config_get(call: &mut Call, patterns: &[&[u8]]) -> Outcome {
    let mut rest = global_settings(call);
    let mut found = Vec::new();
    for pattern in patterns {
        found.extend(rest.extract_if(.., |(name, _)| {
            glob_matches_ignoring_case(pattern, name.as_bytes())
        }));
    }
    call.out.map(found.len());
    for (name, value) in found {
        call.out.bulk(name);
        call.out.bulk(value);
    }
    Ok(())
}

fn config_set(call: &mut Call, pairs: &[&[u8]]) -> Outcome {
    const COMMAND: &str = "' to SENTINEL CONFIG SET";
    let known = global_settings(call);
    let mut settings = call.machine.cx.settings.clone();
    let mut log_level = None;
    let mut seen = Vec::new();
    for pair in pairs.chunks(2) {
        let given = pair[0];
        let name = known
            .iter()
            .map(|it| it.0)
            .find(|it| it.as_bytes().eq_ignore_ascii_case(given));
        let name = name.ok_or_else(|| Error::quoting("ERR Invalid argument '", given, COMMAND))?;
        if seen.contains(&name) {
            return Err(Error::quoting("ERR Duplicate argument '", given, COMMAND));
        }
        seen.push(name);
        let value = *pair
            .get(1)
            .ok_or_else(|| Error::quoting("ERR Missing argument '", given, "' value"))?;
        let is_valid = if name == "loglevel" {
            log_level = LOG_LEVELS
                .iter()
                .find(|it| it.as_bytes().eq_ignore_ascii_case(value));
            log_level.is_some()
        } else {
            settings.set(name.as_bytes(), value).is_ok()
        };
        if !is_valid {
            let after = format!("{COMMAND} '{}'", given.escape_ascii());
            return Err(Error::quoting("ERR Invalid value '", value, &after));
        }
    }
    if let Some(level) = log_level {
        call.host.set_log_level(level);
    }
    let Machine { cx, peers, .. } = call.machine;
    if settings.login != cx.settings.login {
        peers.close_all(cx);
    }
    cx.settings = settings;
    call.save_and_reply()
}

pub fn debug(call: &mut Call) -> Outcome {
    let mut timing = call.machine.cx.timing.clone();
    let mut periods = timing.by_name();
    if call.args.is_empty() {
        call.out.map(periods.len());
        for (name, value) in periods {
            call.out.bulk(name);
            call.out.bulk_integer(*value);
        }
        return Ok(());
    }
    for pair in call.args.chunks(2) {
        let period = periods
            .iter_mut()
            .find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(pair[0]));
        let (Some((_, period)), [name, value]) = (period, pair) else {
            return Err(unknown_option("DEBUG", pair[0]));
        };
        **period =
            parse_at_least(1, value).ok_or_else(|| invalid_argument("DEBUG", name, value))?;
    }
    call.machine.cx.timing = timing;
    call.out.ok();
    Ok(())
}
