//! The small commands about the server: TIME, SHUTDOWN, MONITOR, MODULE and LOLWUT.

use crate::config::ShutdownFlags;
use crate::engine::ClientFlags;
use crate::engine::prelude::*;
use crate::server::{REDIS_VERSION, VERSION, shutdown};
use std::sync::Arc;
use std::time::SystemTime;

/// The width of LOLWUT's picture, in characters.
const PICTURE_COLUMNS: usize = 64;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let admin = ADMIN | NOSCRIPT | LOADING | STALE;
    let loader = |name, arity| row(name, arity, refuse_module).flags(ADMIN | NOSCRIPT | NO_ASYNC_LOADING);
    vec![
        row("time", 1, time).flags(LOADING | STALE | FAST).tips("nondeterministic_output").doc("2.6.0", "Gives the server's time, in seconds and microseconds."),
        row("shutdown", -1, shut_down).flags(admin | NO_MULTI | ALLOW_BUSY | SENTINEL).reach(Reach::Exclusive).doc("1.0.0", "Waits for replicas, saves, and stops the server."),
        row("monitor", 1, monitor).flags(admin).reach(Reach::Exclusive).doc("1.0.0", "Shows every command as it runs."),
        row("lolwut", -1, lolwut).flags(READONLY | FAST).doc("5.0.0", "Draws the shards, and gives the version."),
        row("module|list", 2, list_modules).flags(ADMIN | NOSCRIPT).tips("nondeterministic_output_order").doc("4.0.0", "Lists the loaded modules, of which there are none."),
        loader("module|load", -3).usage("<path> [<arg> ...]").doc("4.0.0", "Is refused: modules cannot be loaded."),
        loader("module|loadex", -3).usage("<path> [<arg> ...]").doc("7.0.0", "Is refused: modules cannot be loaded."),
        loader("module|unload", 3).usage("<name>").doc("4.0.0", "Is refused: modules cannot be loaded."),
    ]
}

fn time(_: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    out.array(2);
    out.bulk_integer(now.as_secs());
    out.bulk_integer(now.subsec_micros());
    Ok(())
}

fn shut_down(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (mut flags, mut aborts) = (ShutdownFlags::empty(), false);
    while let Some(word) = args.word() {
        match word.upper() {
            b"SAVE" => flags |= ShutdownFlags::SAVE,
            b"NOSAVE" => flags |= ShutdownFlags::NOSAVE,
            b"NOW" => flags |= ShutdownFlags::NOW,
            b"FORCE" => flags |= ShutdownFlags::FORCE,
            b"ABORT" => aborts = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if (aborts && !flags.is_empty()) || flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE)
    {
        return Err(Error::SYNTAX);
    }
    if let Some(busy) = call.core.busy_error() {
        if !flags.contains(ShutdownFlags::NOSAVE) {
            return Err(busy);
        }
        // No unit can end, so this is as abrupt as a crash, which loses no write that was answered.
        shutdown::exit(call.core.shared);
    }
    if !aborts {
        call.session.suspend();
        shutdown::request(call.core, flags, Some(Arc::clone(&call.session.card)));
    } else if shutdown::abort(call.core) {
        log::info!("Shutdown manually aborted.");
        out.ok();
    } else {
        return Err(Error::fixed("ERR No shutdown in progress."));
    }
    Ok(())
}

fn monitor(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    if !call.session.caller.may_block {
        return Err(Error::fixed(
            "ERR MONITOR isn't allowed for DENY BLOCKING client",
        ));
    }
    // As in Redis, one that is fed already gets no reply.
    if !call
        .session
        .card
        .has(ClientFlags::MONITOR | ClientFlags::REPLICA)
    {
        call.core.start_monitoring(&call.session.card);
        out.ok();
    }
    Ok(())
}

fn lolwut(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if args.len() > 1 && args.keyword("VERSION") {
        args.integer()?;
    }
    let column = |slot: usize| slot * PICTURE_COLUMNS / crate::keyspace::SLOTS;
    let mut picture = String::new();
    for shard in call.core.shared.cores().iter() {
        let slots = call.core.policy.slots.range(shard);
        let owned = column(slots.start)..column(slots.end);
        picture.extend((0..PICTURE_COLUMNS).map(|at| if owned.contains(&at) { '#' } else { '.' }));
        picture.push('\n');
    }
    out.text(format!(
        "{picture}\nSlotwise {VERSION}. Redis ver. {REDIS_VERSION}\n"
    ));
    Ok(())
}

fn list_modules(_: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.array(0);
    Ok(())
}

fn refuse_module(_: &mut Call, _: &mut Args, _: &mut Reply) -> Outcome {
    Err(Error::fixed(
        "ERR MODULE command not allowed. Slotwise cannot load modules.",
    ))
}
