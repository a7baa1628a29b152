//! Replies to Lua values, and Lua values to replies.

use super::job::Host;
use super::lua::{Kind, Lua, MAX_TABLE_ENTRIES, Raise, truncate};
use super::up_to_nul;
use crate::protocol::{Error, Frame, Mark, Protocol, Reply, parse_integer};

/// Tables nested deeper than this in a script's result become errors, which also ends a cycle.
const MAX_RESULT_DEPTH: usize = 1000;

/// Marks an error that a command gave, which the statistics have counted already.
const COUNTED: &str = "ignore_error_stats_update";

/// Pushes `{err = text}`, with the code `ERR` if the text is a single word.
pub fn push_error_text(lua: &Lua, text: &[u8]) {
    let (code, mut message) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    lua.push_bytes([code, message].join(&b' '));
    lua.wrap_in_field("err");
}

/// Pushes the value for a command's encoded reply.
pub fn push_reply(lua: &Lua, mut reply: &[u8]) -> Result<(), Raise> {
    push_next(lua, &mut reply)
}

/// Walks aggregates itself, so that a large reply is not built twice.
fn push_next(lua: &Lua, input: &mut &[u8]) -> Result<(), Raise> {
    const WELL_FORMED: &str = "commands write whole replies";
    let [kind @ (b'*' | b'>' | b'~' | b'%' | b'|'), b'0'..=b'9', ..] = **input else {
        let (frame, len) = Frame::parse(input).ok().flatten().expect(WELL_FORMED);
        push_scalar(lua, frame, input[0] == b'_');
        *input = &input[len..];
        return Ok(());
    };
    let end = memchr::memchr(b'\r', input).expect(WELL_FORMED);
    let count = parse_integer(&input[1..end]).expect(WELL_FORMED) as usize;
    *input = &input[end + 2..];
    if count > MAX_TABLE_ENTRIES || !lua.reserve(6) {
        return Err(Raise::message("table overflow"));
    }
    if let b'*' | b'>' = kind {
        lua.push_array(count);
        for position in 1..=count {
            push_next(lua, input)?;
            lua.set_item(-2, position as i32);
        }
        return Ok(());
    }
    lua.push_table();
    for _ in 0..count {
        push_next(lua, input)?;
        match kind {
            b'~' => lua.push_boolean(true),
            _ => push_next(lua, input)?,
        }
        match lua.kind(-2) {
            Kind::Nil => lua.pop(2),
            _ => lua.set(-3),
        }
    }
    match kind {
        b'~' => lua.wrap_in_field("set"),
        b'%' => lua.wrap_in_field("map"),
        // Scripts do not see attributes, only the reply that follows them.
        _ => {
            lua.pop(1);
            push_next(lua, input)?;
        }
    }
    Ok(())
}

fn push_scalar(lua: &Lua, frame: Frame, null_is_nil: bool) {
    match frame {
        Frame::Bulk(bytes) => lua.push_bytes(bytes),
        Frame::Integer(integer) => lua.push_number(integer as f64),
        Frame::Boolean(value) => lua.push_boolean(value),
        Frame::Null if null_is_nil => lua.push_nil(),
        Frame::Null => lua.push_boolean(false),
        Frame::Simple(text) => {
            lua.push_bytes(text);
            lua.wrap_in_field("ok");
        }
        Frame::Error(text) => {
            push_error_text(lua, text);
            lua.push_boolean(true);
            lua.set_field(-2, COUNTED);
        }
        Frame::Double(number) => {
            lua.push_number(number);
            lua.wrap_in_field("double");
        }
        Frame::BigNumber(digits) => {
            lua.push_bytes(digits);
            lua.wrap_in_field("big_number");
        }
        Frame::Verbatim { format, text } => {
            lua.push_bytes(text);
            lua.wrap_in_field("string");
            lua.push_bytes(format);
            lua.set_field(-2, "format");
            lua.wrap_in_field("verbatim_string");
        }
        Frame::Array(_) | Frame::Set(_) | Frame::Push(_) | Frame::Map(_) => {
            unreachable!("the caller walks aggregates")
        }
    }
}

/// A value that Lua code raised or returned as an error.
pub struct Failure {
    pub text: Vec<u8>,
    pub is_counted: bool,
}

impl Failure {
    pub fn read(lua: &Lua, index: i32) -> Self {
        let plain = |message: &[u8]| Self {
            text: [b"ERR ", up_to_nul(message)].concat(),
            is_counted: false,
        };
        let top = lua.top();
        let failure = match lua.kind(index) {
            Kind::String | Kind::Number => plain(lua.bytes(index).unwrap_or_default()),
            Kind::Boolean => plain(lua.is_true(index).to_string().as_bytes()),
            Kind::Nil => plain(b"nil"),
            Kind::Table => {
                lua.get_field(index, "err");
                Self {
                    text: up_to_nul(lua.bytes(-1).unwrap_or(b"ERR unknown error")).to_vec(),
                    is_counted: lua.get_field(index, COUNTED) == Kind::Boolean && lua.is_true(-1),
                }
            }
            other => plain(format!("{}: {:#x}", other.name(), lua.address(index)).as_bytes()),
        };
        lua.set_top(top);
        failure
    }

    pub fn send(mut self, host: &mut dyn Host, reply: &mut Reply) {
        while let [.., b'\r' | b'\n'] = self.text[..] {
            self.text.pop();
        }
        let error = Error::new(self.text);
        reply.error(&error);
        if !self.is_counted {
            host.count_error(&error);
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            text: error.text().to_vec(),
            is_counted: false,
        }
    }
}

/// Writes the value on top as the reply. `protocol` is the script's, which decides on booleans.
pub fn write_result(lua: &Lua, protocol: Protocol, host: &mut dyn Host, reply: &mut Reply) {
    let mut writer = ResultWriter {
        lua,
        protocol,
        start: reply.mark(),
        host,
        reply,
        too_deep: false,
    };
    if let Err(too_large) = writer.value(lua.top(), 0) {
        writer.reply.rewind(writer.start);
        Failure::from(too_large).send(host, reply);
    }
}

struct ResultWriter<'a> {
    lua: &'a Lua,
    protocol: Protocol,
    host: &'a mut dyn Host,
    reply: &'a mut Reply,
    start: Mark,
    /// Once the limit is met no further table is entered, or a cycle that forks would never end.
    too_deep: bool,
}

impl ResultWriter<'_> {
    fn value(&mut self, index: i32, depth: usize) -> Result<(), Error> {
        let lua = self.lua;
        self.reply.check_size_since(self.start)?;
        match lua.kind(index) {
            Kind::String => self.reply.bulk_or_null(lua.bytes(index)),
            Kind::Number => self.reply.integer(lua.number(index).map_or(0, truncate)),
            Kind::Boolean if self.protocol == Protocol::Resp3 => {
                self.reply.boolean(lua.is_true(index));
            }
            Kind::Boolean if lua.is_true(index) => self.reply.flag(true),
            Kind::Table => {
                let top = lua.top();
                self.table(index, depth + 1)?;
                lua.set_top(top);
            }
            _ => self.reply.null(),
        }
        Ok(())
    }

    /// Whether `table` has a field of this kind, which is then left on top.
    fn has(&self, table: i32, name: &str, kind: Kind) -> bool {
        let found = self.lua.get_field(table, name) == kind;
        if !found {
            self.lua.pop(1);
        }
        found
    }

    fn table(&mut self, table: i32, depth: usize) -> Result<(), Error> {
        let lua = self.lua;
        self.too_deep |= depth > MAX_RESULT_DEPTH || !lua.reserve(6);
        if self.too_deep {
            Failure::from(Error::fixed("ERR reached lua stack limit")).send(self.host, self.reply);
        } else if self.has(table, "err", Kind::String) {
            Failure::read(lua, table).send(self.host, self.reply);
        } else if self.has(table, "ok", Kind::String) {
            self.reply
                .simple(up_to_nul(lua.bytes(-1).unwrap_or_default()));
        } else if self.has(table, "double", Kind::Number) {
            self.reply.double(lua.number(-1).unwrap_or_default());
        } else if self.has(table, "big_number", Kind::String) {
            let digits = lua.bytes(-1).unwrap_or_default().iter();
            let one_line = digits.map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
            self.reply.big_number(&one_line.collect::<Vec<_>>());
        } else if self.has(table, "verbatim_string", Kind::Table)
            && self.has(-1, "format", Kind::String)
            && self.has(-2, "string", Kind::String)
        {
            let given = up_to_nul(lua.bytes(-2).unwrap_or_default());
            let format = std::array::from_fn(|at| given.get(at).copied().unwrap_or(b' '));
            self.reply
                .verbatim(format, lua.bytes(-1).unwrap_or_default());
        } else if self.has(table, "map", Kind::Table) {
            self.entries(2, Reply::map, depth)?;
        } else if self.has(table, "set", Kind::Table) {
            self.entries(1, Reply::set, depth)?;
        } else {
            self.array(table, depth)?;
        }
        Ok(())
    }

    /// Writes each key of the table on top, and if `width` is 2, its value.
    fn entries(
        &mut self,
        width: i32,
        header: fn(&mut Reply, usize),
        depth: usize,
    ) -> Result<(), Error> {
        let table = self.lua.top();
        header(self.reply, super::table_shape(self.lua, table).0);
        self.lua.push_nil();
        while self.lua.next(table) {
            (1..=width).try_for_each(|part| self.value(table + part, depth))?;
            self.lua.pop(1);
        }
        Ok(())
    }

    /// An array ends at its first nil.
    fn array(&mut self, table: i32, depth: usize) -> Result<(), Error> {
        let (mark, item) = (self.reply.mark(), self.lua.top() + 1);
        let mut len = 0;
        while self.lua.get_item(table, len + 1) != Kind::Nil {
            self.value(item, depth)?;
            self.lua.pop(1);
            len += 1;
        }
        self.reply
            .insert_header(mark, |out| out.array(len as usize));
        Ok(())
    }
}
