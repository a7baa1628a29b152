//! Function libraries: the `#!` line, and `redis.register_function`.

use std::sync::Arc;

use super::job::{Task, raise};
use super::lua::{Kind, Lua, Outcome, Return};
use super::script::{ScriptFlags, split_shebang};
use super::vm::Slot;
use crate::protocol::{Error, split_words};

const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) \
                        and must be at least one character long";

/// A library that is known to load. Its source is all that a file needs to hold.
#[derive(Debug)]
pub struct Library {
    pub name: String,
    pub source: Arc<[u8]>,
    pub functions: Vec<Function>,
}

#[derive(Debug)]
pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
}

fn valid_name(name: &[u8]) -> Option<String> {
    let is_allowed = |&byte: &u8| byte.is_ascii_alphanumeric() || byte == b'_';
    let is_valid = !name.is_empty() && name.iter().all(is_allowed);
    is_valid.then(|| String::from_utf8_lossy(name).into_owned())
}

impl Library {
    /// The name on a library's `#!` line.
    pub fn name_in(source: &[u8]) -> Result<String, Error> {
        if !source.starts_with(b"#!") {
            return Err(Error::fixed("ERR Missing library metadata"));
        }
        let words = split_shebang(source).and_then(|(line, _)| split_words(line));
        let words = words.ok_or(Error::fixed("ERR Invalid library metadata"))?;
        let mut name = None;
        for word in &words[1..] {
            let value = match word.split_at_checked(5) {
                Some((key, value)) if key.eq_ignore_ascii_case(b"name=") => value,
                _ => {
                    return Err(Error::quoting(
                        "ERR Invalid metadata value given: ",
                        word,
                        "",
                    ));
                }
            };
            if name.replace(value).is_some() {
                return Err(Error::fixed(
                    "ERR Invalid metadata value, name argument was given multiple times",
                ));
            }
        }
        let name = name.ok_or(Error::fixed("ERR Library name was not given"))?;
        let name = valid_name(name).ok_or_else(|| Error::new(format!("ERR {BAD_NAME}")))?;
        match &words[0][2..] {
            engine if engine.eq_ignore_ascii_case(b"lua") => Ok(name),
            engine => Err(Error::quoting("ERR Engine '", engine, "' not found")),
        }
    }
}

/// A library's body while it runs. The callbacks gather in [`Slot::Callbacks`], by name.
pub(super) struct Registration<'a> {
    pub functions: Vec<Function>,
    pub is_late: &'a mut dyn FnMut() -> bool,
    /// Another core has loaded this library, and has written its log lines.
    pub is_repeat: bool,
}

/// The arguments of `register_function`. The callback is left in the first slot of the stack.
#[derive(Default)]
struct Request {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

pub(super) fn register_function(lua: &Lua) -> Outcome {
    let registered = lua.with_job(|job| match &mut job.task {
        Task::Load(registration) => register(lua, &mut registration.functions),
        Task::Call(_) => Err("redis.register_function can only be called on FUNCTION LOAD command"),
    });
    registered.map_err(|problem| raise(lua, problem))?;
    Return::NOTHING
}

fn register(lua: &Lua, functions: &mut Vec<Function>) -> Result<(), &'static str> {
    let request = match lua.top() {
        1 => named_arguments(lua)?,
        2 => positional_arguments(lua)?,
        _ => return Err("wrong number of arguments to redis.register_function"),
    };
    let name = request.name;
    let name = name.ok_or("redis.register_function must get a function name argument")?;
    if lua.kind(1) != Kind::Function {
        return Err("redis.register_function must get a callback argument");
    }
    let name = valid_name(&name).ok_or(BAD_NAME)?;
    Slot::Callbacks.push(lua);
    if lua.get_field(-1, &name) != Kind::Nil {
        return Err("Function already exists in the library");
    }
    lua.push_copy(1);
    lua.set_field(-3, &name);
    functions.push(Function {
        name,
        description: request.description,
        flags: request.flags,
    });
    Ok(())
}

fn positional_arguments(lua: &Lua) -> Result<Request, &'static str> {
    let name = lua.bytes(1).map(<[u8]>::to_vec);
    if name.is_none() {
        return Err("first argument to redis.register_function must be a string");
    }
    if lua.kind(2) != Kind::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    lua.replace(1);
    Ok(Request {
        name,
        ..Request::default()
    })
}

fn named_arguments(lua: &Lua) -> Result<Request, &'static str> {
    const TABLE: i32 = 2;
    const KEY: i32 = 3;
    const VALUE: i32 = 4;
    if lua.kind(1) != Kind::Table {
        return Err("calling redis.register_function with a single argument \
                    is only applicable to Lua table (representing named arguments).");
    }
    let text = |problem| {
        lua.bytes(VALUE)
            .map(|text| Some(text.to_vec()))
            .ok_or(problem)
    };
    let mut request = Request::default();
    lua.push_copy(1);
    lua.push_nil();
    while lua.next(TABLE) {
        let key = lua.bytes(KEY);
        let key =
            key.ok_or("named argument key given to redis.register_function is not a string")?;
        match &key.to_ascii_lowercase()[..] {
            b"function_name" => {
                request.name = text(
                    "function_name argument given to redis.register_function must be a string",
                )?;
            }
            b"description" => {
                request.description =
                    text("description argument given to redis.register_function must be a string")?;
            }
            b"callback" if lua.kind(VALUE) == Kind::Function => lua.replace(1),
            b"callback" => {
                return Err(
                    "callback argument given to redis.register_function must be a function",
                );
            }
            b"flags" => request.flags = read_flags(lua, VALUE)?,
            _ => return Err("unknown argument given to redis.register_function"),
        }
        lua.set_top(KEY);
    }
    Ok(request)
}

fn read_flags(lua: &Lua, table: i32) -> Result<ScriptFlags, &'static str> {
    if lua.kind(table) != Kind::Table {
        return Err("flags argument to redis.register_function \
                    must be a table representing function flags");
    }
    let mut flags = ScriptFlags::empty();
    let mut position = 1;
    while lua.get_item(table, position) != Kind::Nil {
        let word = lua.bytes(-1).unwrap_or_default().to_ascii_lowercase();
        flags |= ScriptFlags::from_word(&word).ok_or("unknown flag given")?;
        lua.pop(1);
        position += 1;
    }
    Ok(flags)
}
