//! Operations on a Lua thread's stack. None of them raises a Lua error.

use std::ffi::{CStr, c_int};
use std::ptr;

use mlua::ffi;

/// The index of the table that only Rust code can reach.
pub const REGISTRY: i32 = ffi::LUA_REGISTRYINDEX;

/// Lua 5.1 raises an error when a table outgrows this, so decoders stop first.
pub const MAX_TABLE_ENTRIES: usize = 1 << 26;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An argument that was not passed.
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, the only light userdata that scripts see.
    Null,
    Number,
    String,
    Table,
    Function,
    Userdata,
    Thread,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null | Self::Userdata => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

/// A running Lua thread.
pub struct Lua(pub(super) *mut ffi::lua_State);

/// Calls a function of the C interface on this thread.
macro_rules! api {
    ($lua:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: a `Lua` exists only while its state does, and the parent module's rules hold.
        unsafe { ffi::$function($lua.0, $($argument),*) }
    };
}
pub(super) use api;

impl Lua {
    pub fn top(&self) -> i32 {
        api!(self.lua_gettop())
    }

    pub fn set_top(&self, top: i32) {
        api!(self.lua_settop(top));
    }

    pub fn pop(&self, count: i32) {
        self.set_top(-count - 1);
    }

    #[must_use]
    pub fn reserve(&self, slots: i32) -> bool {
        api!(self.lua_checkstack(slots)) != 0
    }

    /// Moves the top value down to `index`.
    pub fn insert(&self, index: i32) {
        api!(self.lua_insert(index));
    }

    /// Pops the top value into `index`.
    pub fn replace(&self, index: i32) {
        api!(self.lua_replace(index));
    }

    pub fn kind(&self, index: i32) -> Kind {
        match api!(self.lua_type(index)) {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TLIGHTUSERDATA => Kind::Null,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TUSERDATA => Kind::Userdata,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Absent,
        }
    }

    pub fn is_missing(&self, index: i32) -> bool {
        matches!(self.kind(index), Kind::Absent | Kind::Nil)
    }

    pub fn is_true(&self, index: i32) -> bool {
        api!(self.lua_toboolean(index)) != 0
    }

    /// A number, or a string that reads as one.
    pub fn number(&self, index: i32) -> Option<f64> {
        let number = api!(self.lua_tonumber(index));
        (number != 0.0 || api!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    /// A string, or a number, which turns into a string where it stands.
    pub fn bytes(&self, index: i32) -> Option<&[u8]> {
        let mut len = 0;
        let start = api!(self.lua_tolstring(index, &mut len));
        // SAFETY: Lua never moves a string, nor frees one that is on the stack.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
    }

    /// What `#` gives.
    pub fn length(&self, index: i32) -> usize {
        api!(self.lua_objlen(index))
    }

    pub fn address(&self, index: i32) -> usize {
        api!(self.lua_topointer(index)).addr()
    }

    pub fn push_nil(&self) {
        api!(self.lua_pushnil());
    }

    pub fn push_null(&self) {
        api!(self.lua_pushlightuserdata(ptr::null_mut()));
    }

    pub fn push_boolean(&self, value: bool) {
        api!(self.lua_pushboolean(c_int::from(value)));
    }

    pub fn push_number(&self, value: impl Into<f64>) {
        let value = value.into();
        api!(self.lua_pushnumber(value));
    }

    pub fn push_bytes(&self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }

    pub fn push_copy(&self, index: i32) {
        api!(self.lua_pushvalue(index));
    }

    pub fn push_table(&self) {
        self.push_array(0);
    }

    pub fn push_array(&self, capacity: usize) {
        api!(self.lua_createtable(capacity.min(MAX_TABLE_ENTRIES) as c_int, 0));
    }

    /// Replaces the key on top by its value in `table`.
    pub fn get(&self, table: i32) -> Kind {
        api!(self.lua_rawget_(table));
        self.kind(-1)
    }

    pub fn get_field(&self, table: i32, name: &str) -> Kind {
        self.push_bytes(name);
        self.get(below_one_more(table))
    }

    pub fn get_item(&self, table: i32, position: i32) -> Kind {
        api!(self.lua_rawgeti_(table, position));
        self.kind(-1)
    }

    /// Pops a value and a key, which is neither nil nor NaN, into `table`.
    pub fn set(&self, table: i32) {
        api!(self.lua_rawset(table));
    }

    /// Pops a value into `table`.
    pub fn set_field(&self, table: i32, name: &str) {
        self.push_bytes(name);
        self.insert(-2);
        self.set(below_one_more(table));
    }

    /// Pops a value into `table`.
    pub fn set_item(&self, table: i32, position: i32) {
        api!(self.lua_rawseti_(table, position));
    }

    /// Replaces the top value by a table that holds it under `name`.
    pub fn wrap_in_field(&self, name: &str) {
        api!(self.lua_createtable(0, 1));
        self.insert(-2);
        self.set_field(-2, name);
    }

    /// Pops a key that is nil or in `table`, and pushes the next key and its value if there is one.
    pub fn next(&self, table: i32) -> bool {
        api!(self.lua_next(table)) != 0
    }

    /// Pushes the metatable if there is one.
    pub fn get_metatable(&self, index: i32) -> bool {
        api!(self.lua_getmetatable(index)) != 0
    }

    /// Pops a table to be the metatable of the value at `index`.
    pub fn set_metatable(&self, index: i32) {
        api!(self.lua_setmetatable(index));
    }

    /// Pops a table to be the globals of the function at `index`.
    pub fn set_environment(&self, index: i32) {
        api!(self.lua_setfenv(index));
    }

    pub fn push_globals(&self) {
        self.push_copy(ffi::LUA_GLOBALSINDEX);
    }

    /// Pops a table to be the globals of whatever this thread compiles.
    pub fn set_globals(&self) {
        self.replace(ffi::LUA_GLOBALSINDEX);
    }

    /// Pushes `source` as a function, or else an error message. Bytecode is a syntax error.
    #[must_use]
    pub fn compile(&self, source: &[u8], name: &CStr) -> bool {
        /// The lexer counts some lengths in an `int`.
        const MAX_SOURCE_BYTES: usize = 512 << 20;
        const BYTECODE_SIGNATURE: u8 = 0x1b;
        if source.len() > MAX_SOURCE_BYTES {
            self.push_bytes("source is longer than 512 MB");
            return false;
        }
        let source = match source {
            [BYTECODE_SIGNATURE, ..] => &[b' ', BYTECODE_SIGNATURE],
            text => text,
        };
        api!(self.luaL_loadbuffer(source.as_ptr().cast(), source.len(), name.as_ptr())) == 0
    }

    /// The chunk name and line of the Lua code that raised the error being handled.
    pub fn error_location(&self) -> Option<(Vec<u8>, i32)> {
        // SAFETY: all zeroes is a valid `lua_Debug`. `lua_getinfo` gets one that `lua_getstack`
        // filled, and sets `what` and `source` to strings that live as long as the call does.
        unsafe {
            let mut frame: ffi::lua_Debug = std::mem::zeroed();
            for level in [1, 2] {
                if ffi::lua_getstack(self.0, level, &mut frame) == 0 {
                    return None;
                }
                ffi::lua_getinfo(self.0, c"Sl".as_ptr(), &mut frame);
                if CStr::from_ptr(frame.what) != c"C" {
                    break;
                }
            }
            let source = CStr::from_ptr(frame.source).to_bytes().to_vec();
            Some((source, frame.currentline))
        }
    }

    pub fn collect_garbage(&self) {
        api!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }

    /// Undoes whatever a script asked of `collectgarbage`.
    pub fn reset_collector(&self) {
        const DEFAULT_PERCENT: c_int = 200;
        api!(self.lua_gc(ffi::LUA_GCSETPAUSE, DEFAULT_PERCENT));
        api!(self.lua_gc(ffi::LUA_GCSETSTEPMUL, DEFAULT_PERCENT));
        api!(self.lua_gc(ffi::LUA_GCRESTART, 0));
    }
}

/// What `index` becomes once another value is pushed.
fn below_one_more(index: i32) -> i32 {
    if (REGISTRY + 1..0).contains(&index) {
        index - 1
    } else {
        index
    }
}
