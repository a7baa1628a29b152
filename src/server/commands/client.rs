//! CLIENT.

mod list;

use crate::engine::prelude::*;
use crate::engine::{ClientFlags, PauseScope, Pauser, Replies};
use std::time::Duration;

pub use list::describe;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let client = |name, arity, handler| row(name, arity, handler).flags(NOSCRIPT | LOADING | STALE | SENTINEL);
    let admin = |name, arity, handler| client(name, arity, handler).flags(ADMIN);
    let exclusive = |name, arity, handler| admin(name, arity, handler).reach(Reach::Exclusive);
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    vec![
        client("client|id", 2, id).doc("5.0.0", "Gives the connection's id."),
        client("client|getname", 2, getname).doc("2.6.9", "Gives the connection's name."),
        client("client|setname", 3, setname).tips(everywhere).usage("<name>").doc("2.6.9", "Names the connection."),
        client("client|setinfo", 4, setinfo).tips(everywhere).usage("(LIB-NAME|LIB-VER) <value>").doc("7.2.0", "Says which library the connection comes from."),
        client("client|info", 2, list::info).tips("nondeterministic_output").doc("6.2.0", "Describes the connection."),
        admin("client|list", -2, list::list).tips("nondeterministic_output").usage("[TYPE (NORMAL|MASTER|REPLICA|PUBSUB)] [ID <id> ...]").doc("2.4.0", "Describes the connections of every core."),
        exclusive("client|kill", -3, list::kill).usage("<address> | [ID <id>] [TYPE <type>] [USER <name>] [ADDR <address>] [LADDR <address>] [SKIPME (YES|NO)]").doc("2.4.0", "Closes the connections that match."),
        admin("client|unblock", -3, unblock).usage("<id> [TIMEOUT|ERROR]").doc("5.0.0", "Ends another client's wait."),
        exclusive("client|pause", -3, pause).usage("<milliseconds> [WRITE|ALL]").doc("3.0.0", "Holds back all commands, or all writes, for a while."),
        exclusive("client|unpause", 2, unpause).doc("6.2.0", "Ends a pause."),
        client("client|reply", 3, reply).usage("(ON|OFF|SKIP)").doc("3.2.0", "Turns the connection's replies on or off, or skips the next."),
        admin("client|no-evict", 3, no_evict).usage("(ON|OFF)").doc("7.0.0", "Exempts the connection from `maxmemory-clients`."),
        row("client|no-touch", 3, no_touch).flags(NOSCRIPT | LOADING | STALE).usage("(ON|OFF)").doc("7.2.0", "Keeps the connection's commands from counting as uses of keys."),
    ]
}

fn id(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.integer(call.session.card.id as i64);
    Ok(())
}

/// Labels appear in CLIENT LIST, whose fields are split at spaces and line breaks.
fn is_label(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_graphic)
}

pub fn check_name(name: &[u8]) -> Result<&[u8], Error> {
    let error =
        Error::fixed("ERR Client names cannot contain spaces, newlines or special characters.");
    is_label(name).then_some(name).ok_or(error)
}

pub fn set_name(call: &mut Call, name: &[u8]) {
    call.session.card.labels.lock().name = name.to_vec();
}

fn getname(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk_or_null(Some(&call.session.card.labels.lock().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    set_name(call, check_name(args.bytes()?)?);
    out.ok();
    Ok(())
}

fn setinfo(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (attribute, value) = (args.word().ok_or(Error::SYNTAX)?, args.bytes()?);
    let mut labels = call.session.card.labels.lock();
    let label = match attribute.upper() {
        b"LIB-NAME" => &mut labels.library_name,
        b"LIB-VER" => &mut labels.library_version,
        _ => {
            return Err(Error::quoting(
                "ERR Unrecognized option '",
                attribute.text,
                "'",
            ));
        }
    };
    if !is_label(value) {
        return Err(Error::quoting(
            "ERR ",
            attribute.text,
            " cannot contain spaces, newlines or special characters.",
        ));
    }
    *label = value.to_vec();
    out.ok();
    Ok(())
}

fn unblock(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut id = args.clone();
    let error = match args.rest() {
        [_] => None,
        [_, reason] if reason.eq_ignore_ascii_case(b"TIMEOUT") => None,
        [_, reason] if reason.eq_ignore_ascii_case(b"ERROR") => Some(Error::fixed(
            "UNBLOCKED client unblocked via CLIENT UNBLOCK",
        )),
        [_, _] => {
            return Err(Error::fixed(
                "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR",
            ));
        }
        _ => return Err(args.subcommand_syntax()),
    };
    let id = id.integer()? as u64;
    let card = call.core.shared.directory.lock().get(&id).cloned();
    out.flag(card.is_some_and(|card| call.core.interrupt(&card, error)));
    Ok(())
}

fn pause(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut timeout = args.clone();
    let scope = match args.rest() {
        [_] => PauseScope::All,
        [_, mode] if mode.eq_ignore_ascii_case(b"ALL") => PauseScope::All,
        [_, mode] if mode.eq_ignore_ascii_case(b"WRITE") => PauseScope::Writes,
        [_, _] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(args.subcommand_syntax()),
    };
    let core = &mut *call.core;
    if let Some(deadline) = timeout.deadline_from_millis(core.clock)? {
        let until = core
            .now
            .checked_add(Duration::from_millis(deadline - core.clock));
        core.pause(Pauser::Client, scope, until);
    }
    out.ok();
    Ok(())
}

fn unpause(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    call.core.unpause(Pauser::Client);
    out.ok();
    Ok(())
}

fn reply(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    call.session.replies = match args.word().ok_or(Error::SYNTAX)?.upper() {
        b"ON" => Replies::On,
        b"OFF" => Replies::Off,
        b"SKIP" if call.session.replies == Replies::Off => Replies::Off,
        b"SKIP" => Replies::SkipNext,
        _ => return Err(Error::SYNTAX),
    };
    out.ok();
    Ok(())
}

fn switch(call: &Call, args: &mut Args, flag: ClientFlags) -> Result<bool, Error> {
    let is_on = args.keyword("ON");
    if !is_on && !args.keyword("OFF") {
        return Err(Error::SYNTAX);
    }
    call.session.card.set(flag, is_on);
    Ok(is_on)
}

fn no_evict(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    switch(call, args, ClientFlags::NO_EVICT)?;
    out.ok();
    Ok(())
}

fn no_touch(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    call.session.caller.no_touch = switch(call, args, ClientFlags::NO_TOUCH)?;
    out.ok();
    Ok(())
}
