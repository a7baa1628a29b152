//! The `redis` table.

use smallvec::SmallVec;

use super::convert::{push_error_text, push_reply};
use super::job::{Propagation, Task, push_error, raise};
use super::lua::{Kind, Lua, Native, Outcome, Raise, Return, truncate};
use super::script::Digest;
use super::up_to_nul;
use crate::protocol::{DoubleText, Protocol};

/// The version of Redis whose scripting this is.
const VERSION: [u8; 3] = [7, 2, 6];

const LOG_LEVELS: [(&str, log::Level); 4] = [
    ("LOG_DEBUG", log::Level::Trace),
    ("LOG_VERBOSE", log::Level::Debug),
    ("LOG_NOTICE", log::Level::Info),
    ("LOG_WARNING", log::Level::Warn),
];

/// What these do in Redis when no debugger is attached; effects are always what is replicated.
pub const FOR_SCRIPTS_ONLY: &[(&str, Native)] = &[
    ("replicate_commands", |lua| boolean(lua, true)),
    ("breakpoint", |lua| boolean(lua, false)),
    ("debug", |_| Return::NOTHING),
];

/// Adds to the table on top what a library may use while it loads.
pub fn add_for_loading(lua: &Lua) {
    lua.add_natives(&[("log", write_log)]);
    for (number, (name, _)) in (0..).zip(LOG_LEVELS) {
        lua.push_number(number);
        lua.set_field(-2, name);
    }
    let [major, minor, patch] = VERSION;
    lua.push_bytes(format!("{major}.{minor}.{patch}"));
    lua.set_field(-2, "REDIS_VERSION");
    lua.push_number(u32::from_be_bytes([0, major, minor, patch]));
    lua.set_field(-2, "REDIS_VERSION_NUM");
}

/// Adds to the table on top what scripts and functions may use.
pub fn add_for_running(lua: &Lua) {
    add_for_loading(lua);
    lua.add_natives(&[
        ("call", |lua| call(lua, Err(Raise::Top))),
        ("pcall", |lua| call(lua, Return::ONE)),
        ("acl_check_cmd", check_permission),
        ("error_reply", error_reply),
        ("status_reply", status_reply),
        ("sha1hex", sha1_hex),
        ("setresp", set_protocol),
        ("set_repl", set_propagation),
    ]);
    for (name, targets) in [
        ("REPL_NONE", Propagation::empty()),
        ("REPL_AOF", Propagation::AOF),
        ("REPL_SLAVE", Propagation::REPLICAS),
        ("REPL_REPLICA", Propagation::REPLICAS),
        ("REPL_ALL", Propagation::all()),
    ] {
        lua.push_number(targets.bits());
        lua.set_field(-2, name);
    }
}

fn boolean(lua: &Lua, value: bool) -> Outcome {
    lua.push_boolean(value);
    Return::ONE
}

type Words<'a> = SmallVec<[&'a [u8]; 16]>;

/// Reads the arguments as a command.
fn read_command<'a>(lua: &'a Lua, words: &mut Words<'a>) -> Result<(), &'static str> {
    for position in 1..=lua.top() {
        if lua.kind(position) == Kind::Number {
            // Lua's own conversion keeps only 14 digits. Adding zero turns -0 into 0.
            let number = lua.number(position).unwrap_or_default() + 0.0;
            lua.push_bytes(DoubleText::new(number).as_bytes());
            lua.replace(position);
        }
        let word = lua.bytes(position);
        words.push(word.ok_or("Lua redis lib command arguments must be strings or integers")?);
    }
    match words.is_empty() {
        true => Err("Please specify at least one argument for this redis lib call"),
        false => Ok(()),
    }
}

/// `on_error` says what becomes of the error table: `call` raises it, and `pcall` returns it.
fn call(lua: &Lua, on_error: Outcome) -> Outcome {
    let mut command = Words::new();
    if let Err(problem) = read_command(lua, &mut command) {
        push_error(lua, problem);
        return on_error;
    }
    lua.with_job(|job| {
        let mode = job.mode;
        let reply = job.host(lua)?.call(&command, mode);
        let failed = reply.starts_with(b"-");
        lua.set_top(0);
        push_reply(lua, reply)?;
        if failed { on_error } else { Return::ONE }
    })
}

fn check_permission(lua: &Lua) -> Outcome {
    let mut command = Words::new();
    read_command(lua, &mut command).map_err(|problem| raise(lua, problem))?;
    match lua.with_job(|job| Ok(job.host(lua)?.allows(&command)))? {
        Some(allowed) => boolean(lua, allowed),
        None => Err(raise(
            lua,
            "Invalid command passed to redis.acl_check_cmd()",
        )),
    }
}

/// The one string argument. Without it, pushes an error for the caller to return.
fn sole_string(lua: &Lua) -> Option<&[u8]> {
    if lua.top() == 1 && lua.kind(1) == Kind::String {
        return lua.bytes(1);
    }
    push_error(lua, "wrong number or type of arguments");
    None
}

fn error_reply(lua: &Lua) -> Outcome {
    if let Some(text) = sole_string(lua).map(up_to_nul) {
        push_error_text(lua, text.strip_prefix(b"-").unwrap_or(text));
    }
    Return::ONE
}

fn status_reply(lua: &Lua) -> Outcome {
    if sole_string(lua).is_some() {
        lua.wrap_in_field("ok");
    }
    Return::ONE
}

fn sha1_hex(lua: &Lua) -> Outcome {
    if lua.top() != 1 {
        return Err(raise(lua, "wrong number of arguments"));
    }
    lua.push_bytes(Digest::of(lua.bytes(1).unwrap_or_default()));
    Return::ONE
}

fn sole_integer(lua: &Lua, function: &str) -> Result<i64, Raise> {
    match lua.top() {
        1 => Ok(lua.number(1).map_or(0, truncate)),
        _ => Err(raise(
            lua,
            &format!("redis.{function}() requires one argument."),
        )),
    }
}

fn set_protocol(lua: &Lua) -> Outcome {
    let protocol = match sole_integer(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(raise(lua, "RESP version must be 2 or 3.")),
    };
    lua.with_job(|job| job.mode.protocol = protocol);
    Return::NOTHING
}

fn set_propagation(lua: &Lua) -> Outcome {
    const INVALID: &str =
        "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
    let bits = u8::try_from(sole_integer(lua, "set_repl")?).ok();
    let targets = bits.and_then(Propagation::from_bits);
    let targets = targets.ok_or_else(|| raise(lua, INVALID))?;
    lua.with_job(|job| job.mode.propagation = targets);
    Return::NOTHING
}

fn write_log(lua: &Lua) -> Outcome {
    if lua.top() < 2 {
        return Err(raise(lua, "redis.log() requires two arguments or more."));
    }
    let number = lua.number(1);
    let number =
        number.ok_or_else(|| raise(lua, "First argument must be a number (log level)."))?;
    let level = LOG_LEVELS.get(truncate(number) as usize);
    let &(_, level) = level.ok_or_else(|| raise(lua, "Invalid debug level."))?;
    let is_repeat = lua.with_job(|job| matches!(&job.task, Task::Load(load) if load.is_repeat));
    if log::log_enabled!(level) && !is_repeat {
        let words: Words = (2..=lua.top()).filter_map(|word| lua.bytes(word)).collect();
        let line = String::from_utf8_lossy(&words.join(&b' ')).replace(char::is_control, " ");
        log::log!(level, "{line}");
    }
    Return::NOTHING
}
