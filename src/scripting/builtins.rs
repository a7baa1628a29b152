//! Guards for the functions of Lua's own library that could change a read-only table, load bytecode,
//! outlast a kill or overflow the C stack. Most check their arguments and let the stock function run.

use std::ffi::CString;

use super::lua::{Kind, Lua, Native, Outcome, Raise, Return};
use super::{check_encoded_size, job, readonly, up_to_nul};

/// The matcher recurses once for each repetition or capture in a pattern, with no limit of its own.
const MAX_PATTERN_OPERATORS: usize = 5000;

const STOCK: Outcome = Ok(Return::Stock);

/// By library: `_G` holds the globals.
pub const GUARDS: &[(&str, &str, Native)] = &[
    ("_G", "rawset", write_table),
    ("_G", "setmetatable", write_table),
    ("table", "insert", write_table),
    ("_G", "rawget", read_table),
    ("_G", "next", read_table),
    ("_G", "setfenv", set_environment),
    ("_G", "collectgarbage", collect_garbage),
    ("_G", "unpack", unpack),
    ("_G", "pcall", protected_call),
    ("_G", "xpcall", call_with_handler),
    ("_G", "loadstring", load_string),
    ("_G", "load", load_pieces),
    ("coroutine", "create", switch_thread),
    ("coroutine", "wrap", switch_thread),
    ("coroutine", "resume", switch_thread),
    ("string", "find", find),
    ("string", "match", match_pattern),
    ("string", "gmatch", match_pattern),
    ("string", "gfind", match_pattern),
    ("string", "gsub", match_pattern),
];

fn write_table(lua: &Lua) -> Outcome {
    match readonly::is_view(lua, 1) {
        true => Err(readonly::refuse(lua)),
        false => STOCK,
    }
}

fn read_table(lua: &Lua) -> Outcome {
    readonly::look_through(lua);
    STOCK
}

/// Captures the guarded `next`, which sees through views.
pub fn pairs(lua: &Lua) -> Outcome {
    if lua.kind(1) != Kind::Table {
        return Err(lua.wrong_type(1, "table"));
    }
    lua.push_copy(Lua::CAPTURED);
    lua.push_copy(1);
    lua.push_nil();
    Ok(Return::Values(3))
}

/// Level 0 means the globals of the whole thread.
fn set_environment(lua: &Lua) -> Outcome {
    match lua.number(1) {
        Some(0.0) => Err(readonly::refuse(lua)),
        _ => STOCK,
    }
}

fn collect_garbage(lua: &Lua) -> Outcome {
    lua.with_job(|job| job.touched_collector = true);
    STOCK
}

/// The stock function counts its results in an `int`, which can overflow.
fn unpack(lua: &Lua) -> Outcome {
    if lua.kind(1) == Kind::Table {
        let first = lua.optional_integer(2)?.unwrap_or(1) as i32;
        let last = lua.optional_integer(3)?.unwrap_or(lua.length(1) as i64) as i32;
        if last == i32::MAX || i64::from(last) - i64::from(first) >= i64::from(i32::MAX) {
            return Err(Raise::message("too many results to unpack"));
        }
    }
    STOCK
}

/// As in Redis, an error table is caught as its message.
fn protected_call(lua: &Lua) -> Outcome {
    lua.require_argument(1)?;
    lua.push_boolean(true);
    lua.insert(1);
    if lua.protected_call(lua.top() - 2, Lua::ALL_RESULTS, 0) {
        return Ok(Return::Values(lua.top()));
    }
    lua.push_boolean(false);
    if lua.kind(2) != Kind::Table || lua.get_field(2, "err") != Kind::String {
        lua.set_top(3);
        lua.push_copy(2);
    }
    Ok(Return::Values(2))
}

/// A handler for the error that stops a script would run inside the hook, where nothing stops it.
fn call_with_handler(lua: &Lua) -> Outcome {
    fn handle(lua: &Lua) -> Outcome {
        if !lua.with_job(|job| job.stopped) {
            lua.push_copy(Lua::CAPTURED);
            lua.insert(1);
            if !lua.protected_call(1, 1, 0) {
                lua.push_bytes("error in error handling");
            }
        }
        Return::ONE
    }
    lua.require_argument(2)?;
    lua.set_top(2);
    lua.push_closure(handle);
    STOCK
}

/// Each coroutine counts its own instructions, so many short ones would never reach the hook.
fn switch_thread(lua: &Lua) -> Outcome {
    job::pause(lua)?;
    // A coroutine that fails for lack of memory must not be followed by the next.
    lua.check_memory()?;
    STOCK
}

fn load_string(lua: &Lua) -> Outcome {
    let source = lua.bytes_argument(1)?;
    compile(lua, source, source)
}

/// Reads every piece before it parses: the parser does not survive a collection by the reader.
fn load_pieces(lua: &Lua) -> Outcome {
    if lua.kind(1) != Kind::Function {
        return Err(lua.wrong_type(1, "function"));
    }
    lua.set_top(2);
    let mut source = Vec::new();
    loop {
        job::pause(lua)?;
        lua.push_copy(1);
        if !lua.protected_call(0, 1, 0) {
            return failed_to_load(lua);
        }
        match lua.bytes(-1) {
            Some([]) => break,
            Some(piece) => source.extend_from_slice(piece),
            None if lua.is_missing(-1) => break,
            None => {
                lua.push_bytes("reader function must return a string");
                return failed_to_load(lua);
            }
        }
        check_encoded_size(&source)?;
        lua.pop(1);
    }
    compile(lua, &source, b"=(load)")
}

fn compile(lua: &Lua, source: &[u8], default_name: &[u8]) -> Outcome {
    let name = match lua.is_missing(2) {
        true => default_name,
        false => lua.bytes_argument(2)?,
    };
    let name = CString::new(up_to_nul(name)).expect("the name was cut at its first NUL");
    match lua.compile(source, &name) {
        true => Return::ONE,
        false => failed_to_load(lua),
    }
}

/// Returns nil and the error on top.
fn failed_to_load(lua: &Lua) -> Outcome {
    lua.push_nil();
    lua.insert(-2);
    Ok(Return::Values(2))
}

fn find(lua: &Lua) -> Outcome {
    let is_plain = lua.is_true(4);
    if is_plain { STOCK } else { match_pattern(lua) }
}

fn match_pattern(lua: &Lua) -> Outcome {
    let pattern = lua.bytes(2).unwrap_or_default();
    let operators = pattern.iter().filter(|byte| b"?*+-()".contains(byte));
    if pattern.len() > MAX_PATTERN_OPERATORS && operators.count() > MAX_PATTERN_OPERATORS {
        return Err(Raise::message("pattern too complex"));
    }
    STOCK
}
