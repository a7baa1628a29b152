//! DEBUG: what test suites lean on. As in Redis, it is one command, and its subcommands are not
//! in the command table.

mod digest;
mod protocol;

use super::info::lru_clock;
use crate::engine::prelude::*;
use crate::keyspace::{Event, Ttl};
use crate::protocol::glob_matches;
use crate::rdb;
use crate::server::hooks;
use std::time::Duration;

const NOT_ALLOWED: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
     from a local connection, otherwise you need to set this option in the configuration file, and then \
     restart the server.",
);
/// What DUMP puts round a value: its type, the version and a checksum.
const PAYLOAD_FRAME_BYTES: usize = 1 + 2 + 8;
const FUZZED_PATTERNS: usize = 100_000;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    vec![
        row("debug", -2, debug).flags(ADMIN | NOSCRIPT | LOADING | STALE).reach(Reach::Exclusive).doc("1.0.0", "Serves tests. It is off unless `enable-debug-command` allows it."),
    ]
}

/// An arity counts the word DEBUG too.
#[rustfmt::skip]
fn subcommands() -> Vec<ServerRow> {
    let without_effect = |name, arity, usage| row(name, arity, no_effect).usage(usage).doc("", "Has no effect here.");
    let own = [
        row("help", 2, help).doc("", "Lists the subcommands."),
        row("sleep", 3, sleep).usage("<seconds>").doc("", "Stops every core for a while."),
        row("error", 3, error).usage("<text>").doc("", "Replies with this error."),
        row("log", 3, log).usage("<text>").doc("", "Writes to the server's log."),
        row("protocol", 3, protocol::sample).usage("<type>").doc("", "Replies with a value of this type."),
        row("object", 3, object).usage("<key>").doc("", "Says how a key is stored."),
        row("digest", 2, digest::dataset).doc("", "Hashes all the data."),
        row("digest-value", -2, digest::values).usage("[<key> ...]").doc("", "Hashes the value of each key."),
        row("populate", -3, populate).usage("<count> [<prefix>] [<size>]").doc("", "Makes string keys named <prefix>:0 and up, but for those that exist."),
        row("set-active-expire", 3, set_active_expire).usage("(0|1)").doc("", "With 0, leaves expired keys until they are looked up."),
        row("pause-cron", 3, pause_cron).usage("(0|1)").doc("", "With 1, stops all periodic work."),
        row("stringmatch-len", 2, fuzz_patterns).doc("", "Matches random patterns against random text."),
        row("panic", 2, crash).doc("", "Stops the server as a bug would."),
        row("segfault", 2, crash).doc("", "Does the same as PANIC."),
        without_effect("jmap", 2, ""),
        without_effect("quicklist-packed-threshold", 3, "<size>"),
        without_effect("dict-resizing", 3, "(0|1)"),
        without_effect("replybuffer", 4, "<setting> <value>"),
    ];
    own.into_iter().chain(hooks::debug_rows()).collect()
}

fn debug(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let permission = call.core.policy.config.enable_debug_command;
    if !permission.allows(call.session.card.peer.is_local) {
        return Err(NOT_ALLOWED);
    }
    let count = args.words().len();
    let mut rows = subcommands().into_iter();
    match rows.find(|row| row.spec.accepts(count) && args.keyword(row.spec.name)) {
        Some(row) => (row.handler.run)(call, args, out),
        None => Err(args.subcommand_syntax()),
    }
}

fn help(_: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let rows = subcommands()
        .into_iter()
        .filter(|row| row.spec.name != "help");
    out.help(
        "DEBUG",
        &Vec::from_iter(rows.flat_map(|row| row.spec.help_lines())),
    );
    Ok(())
}

fn no_effect(_: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let name = String::from_utf8_lossy(args.words()[1]).to_uppercase();
    log::info!("DEBUG {name} has no effect in Slotwise");
    out.ok();
    Ok(())
}

fn sleep(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let seconds = args.double().unwrap_or(0.0);
    std::thread::sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default());
    call.core.read_clocks();
    out.ok();
    Ok(())
}

fn error(_: &mut Call, args: &mut Args, _: &mut Reply) -> Outcome {
    Err(Error::new(args.bytes()?))
}

fn log(_: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    log::warn!("DEBUG LOG: {}", String::from_utf8_lossy(args.bytes()?));
    out.ok();
    Ok(())
}

fn crash(_: &mut Call, _: &mut Args, _: &mut Reply) -> Outcome {
    panic!("DEBUG asked for a crash")
}

fn object(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let db = digest::stored(call, call.session.caller.db);
    let entry = db.peek(args.bytes()?).ok_or(Error::NO_SUCH_KEY)?;
    let idle = entry.idle_millis(db.now());
    out.simple(format!(
        "Value at:{:p} refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        entry,
        entry.encoding(),
        rdb::payload::dump(entry, db.config).len() - PAYLOAD_FRAME_BYTES,
        lru_clock(entry.last_use(db.now())),
        idle / 1000,
    ));
    Ok(())
}

fn populate(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if args.len() > 3 {
        return Err(args.subcommand_syntax());
    }
    let (count, prefix) = (args.count()?, args.optional().unwrap_or(b"key"));
    let size = args
        .peek()
        .map(|_| args.count())
        .transpose()?
        .filter(|&size| size > 0);
    let mut db = call.db();
    if size.is_some_and(|size| size as u64 > db.config.proto_max_bulk_len) {
        return Err(Error::fixed(
            "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        ));
    }
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        if db.find(&key).is_none() {
            let mut value = format!("value:{number}").into_bytes();
            value.resize(size.unwrap_or(value.len()), 0);
            db.set_string(&key, &value, Ttl::Clear, Event::string("set"));
            db.log_as(&[b"SET", &key, &value]);
        }
    }
    out.ok();
    Ok(())
}

fn is_on(args: &mut Args) -> bool {
    args.integer().is_ok_and(|number| number != 0)
}

fn set_active_expire(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    call.core
        .change_policy(|policy| policy.sweeps = is_on(args));
    out.ok();
    Ok(())
}

fn pause_cron(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    call.core
        .change_policy(|policy| policy.does_chores = !is_on(args));
    out.ok();
    Ok(())
}

fn fuzz_patterns(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let mut rng = call.db().rng();
    let mut text = || Vec::from_iter((0..rng.usize(..32)).map(|_| b"ab*?[]^-\\"[rng.usize(..9)]));
    for _ in 0..FUZZED_PATTERNS {
        std::hint::black_box(glob_matches(&text(), &text()));
    }
    out.simple("Apparently Redis did not crash: test passed");
    Ok(())
}
