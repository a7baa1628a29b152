//! The `cmsgpack` library: MessagePack without its binary and extension types.

use super::lua::{Kind, Lua, MAX_TABLE_ENTRIES, Native, Outcome, Raise, Return, truncate};
use super::{MAX_CODEC_DEPTH, check_encoded_size};

/// Tables deeper than this are packed as nil, which also ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;

pub fn push_library(lua: &Lua) {
    const NATIVES: &[(&str, Native)] = &[
        ("pack", pack),
        ("unpack", |lua| unpack(lua, 0, 0)),
        ("unpack_one", |lua| {
            unpack(lua, 1, lua.optional_integer(2)?.unwrap_or(0))
        }),
        ("unpack_limit", |lua| {
            let limit = lua.integer_argument(2)?;
            unpack(lua, limit, lua.optional_integer(3)?.unwrap_or(0))
        }),
    ];
    lua.push_natives(NATIVES);
    for (name, text) in [("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")] {
        lua.push_bytes(text);
        lua.set_field(-2, name);
    }
}

fn pack(lua: &Lua) -> Outcome {
    if lua.top() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    if !lua.reserve(3 * MAX_PACKED_DEPTH as i32 + 1) {
        return Err(Raise::argument(
            0,
            "Too many arguments for MessagePack pack.",
        ));
    }
    let mut packer = Packer {
        lua,
        packed: Vec::new(),
    };
    for position in 1..=lua.top() {
        packer.value(position, 0)?;
    }
    lua.push_bytes(packer.packed);
    Return::ONE
}

struct Packer<'a> {
    lua: &'a Lua,
    packed: Vec<u8>,
}

impl Packer<'_> {
    fn value(&mut self, index: i32, depth: usize) -> Result<(), Raise> {
        let lua = self.lua;
        match lua.kind(index) {
            Kind::String => self.string(lua.bytes_argument(index)?),
            Kind::Number => self.number(lua.number_argument(index)?),
            Kind::Boolean => self.packed.push(0xc2 + u8::from(lua.is_true(index))),
            Kind::Table if depth < MAX_PACKED_DEPTH => self.table(index, depth + 1)?,
            _ => self.packed.push(0xc0),
        }
        check_encoded_size(&self.packed)
    }

    fn tagged(&mut self, tag: u8, bits: u64, size: usize) {
        self.packed.push(tag);
        self.packed.extend(&bits.to_be_bytes()[8 - size..]);
    }

    fn string(&mut self, text: &[u8]) {
        match text.len() as u64 {
            len @ ..32 => self.packed.push(0xa0 | len as u8),
            len @ ..=0xff => self.tagged(0xd9, len, 1),
            len @ ..=0xffff => self.tagged(0xda, len, 2),
            len => self.tagged(0xdb, len, 4),
        }
        self.packed.extend(text);
    }

    fn number(&mut self, number: f64) {
        let integer = truncate(number);
        if integer as f64 != number {
            return match number as f32 {
                short if f64::from(short) == number => self.tagged(0xca, short.to_bits().into(), 4),
                _ => self.tagged(0xcb, number.to_bits(), 8),
            };
        }
        let (tag, size) = match integer {
            -32..=0x7f => (integer as u8, 0),
            0x80..=0xff => (0xcc, 1),
            0x100..=0xffff => (0xcd, 2),
            0x1_0000..=0xffff_ffff => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.tagged(tag, integer as u64, size);
    }

    fn header(&mut self, short_tag: u8, long_tag: u8, len: usize) {
        match len as u64 {
            len @ ..16 => self.packed.push(short_tag | len as u8),
            len @ ..=0xffff => self.tagged(long_tag, len, 2),
            len => self.tagged(long_tag + 1, len, 4),
        }
    }

    fn table(&mut self, table: i32, depth: usize) -> Result<(), Raise> {
        let lua = self.lua;
        let top = lua.top();
        let (entries, highest) = super::table_shape(lua, table);
        if highest == Some(entries) {
            self.header(0x90, 0xdc, entries);
            for position in 1..=entries {
                lua.get_item(table, position as i32);
                self.value(top + 1, depth)?;
                lua.pop(1);
            }
            return Ok(());
        }
        self.header(0x80, 0xde, entries);
        lua.push_nil();
        while lua.next(table) {
            self.value(top + 1, depth)?;
            self.value(top + 2, depth)?;
            lua.pop(1);
        }
        Ok(())
    }
}

/// With a limit or an offset, the first result is the offset to go on from, or -1 at the end.
fn unpack(lua: &Lua, limit: i64, offset: i64) -> Outcome {
    let input = lua.bytes_argument(1)?;
    let len = input.len();
    if offset < 0 || limit < 0 {
        return Err(Raise::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let rest = input.get(offset as usize..).ok_or_else(|| {
        Raise::message(format!(
            "Start offset {offset} greater than input length {len}."
        ))
    })?;
    let everything = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { lua, rest };
    lua.set_top(1);
    while !unpacker.rest.is_empty() && (everything || i64::from(lua.top()) <= limit) {
        unpacker.value(0)?;
    }
    if !everything {
        lua.push_number(match unpacker.rest.len() {
            0 => -1.0,
            left => (len - left) as f64,
        });
        lua.insert(2);
    }
    Ok(Return::Values(lua.top() - 1))
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, len: u64) -> Result<&'a [u8], Raise> {
        let taken = self.rest.split_off(..len as usize);
        taken.ok_or_else(|| Raise::message("Missing bytes in input."))
    }

    fn bits(&mut self, size: u64) -> Result<u64, Raise> {
        let bytes = self.take(size)?.iter();
        Ok(bytes.fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<(), Raise> {
        let lua = self.lua;
        if depth > MAX_CODEC_DEPTH || !lua.reserve(2) {
            return Err(Raise::message(
                "stack overflow (too many return values at once; \
                 use unpack_one or unpack_limit instead.)",
            ));
        }
        let tag = self.bits(1)? as u8;
        let len = match tag {
            0x80..=0x9f => u64::from(tag & 0xf),
            0xa0..=0xbf => u64::from(tag & 0x1f),
            0xd9..=0xdb => self.bits(1 << (tag - 0xd9))?,
            0xdc..=0xdf => self.bits(2 << (tag & 1))?,
            _ => 0,
        };
        match tag {
            ..=0x7f | 0xe0.. => lua.push_number(tag as i8),
            0x80..=0x8f | 0xde | 0xdf => self.table(len, true, depth + 1)?,
            0x90..=0x9f | 0xdc | 0xdd => self.table(len, false, depth + 1)?,
            0xa0..=0xbf | 0xd9..=0xdb => lua.push_bytes(self.take(len)?),
            0xc0 => lua.push_nil(),
            0xc2 | 0xc3 => lua.push_boolean(tag == 0xc3),
            0xca => lua.push_number(f32::from_bits(self.bits(4)? as u32)),
            0xcb => lua.push_number(f64::from_bits(self.bits(8)?)),
            0xcc..=0xcf => lua.push_number(self.bits(1 << (tag - 0xcc))? as i64 as f64),
            0xd0..=0xd3 => {
                let size = 1 << (tag - 0xd0);
                let unused = 64 - 8 * size;
                lua.push_number(((self.bits(size)? << unused) as i64 >> unused) as f64);
            }
            _ => return Err(Raise::message("Bad data format in input.")),
        }
        Ok(())
    }

    fn table(&mut self, len: u64, has_keys: bool, depth: usize) -> Result<(), Raise> {
        let lua = self.lua;
        lua.check_memory()?;
        lua.push_table();
        for position in 1..=len {
            if position > MAX_TABLE_ENTRIES as u64 {
                return Err(Raise::message("table overflow"));
            }
            match has_keys {
                true => self.value(depth)?,
                false => lua.push_number(position as f64),
            }
            self.value(depth)?;
            match lua.kind(-2) {
                Kind::Nil => return Err(Raise::message("table index is nil")),
                Kind::Number if lua.number(-2).is_some_and(f64::is_nan) => {
                    return Err(Raise::message("table index is NaN"));
                }
                _ => lua.set(-3),
            }
        }
        Ok(())
    }
}
