//! Builds the globals that Lua code sees: one set for scripts, one for functions, and one for the
//! body of a library while it loads. Each holds only what is named here, and is read-only throughout.

use super::lua::{Lua, Outcome, Raise};
use super::vm::Slot;
use super::{api, bit, builtins, json, library, msgpack, packing, random, readonly};

/// Not `newproxy`: its finalizers would run Lua code during any allocation, out of the hook's reach.
const BUILTINS: &str = "_VERSION assert collectgarbage error gcinfo getfenv getmetatable ipairs \
    load loadstring next pairs pcall rawequal rawget rawset select setfenv setmetatable tonumber \
    tostring type unpack xpcall";

const LIBRARIES: &str = "bit cjson cmsgpack coroutine math string struct table";

/// Fills the registry's slots from the stock globals, which no Lua code sees afterwards.
pub fn build(lua: &Lua) {
    lua.push_table();
    Slot::Views.store(lua);
    lua.push_globals();
    let stock = lua.top();
    guard_builtins(lua, stock);
    add_libraries(lua, stock);
    for name in LIBRARIES.split(' ') {
        lua.get_field(stock, name);
        readonly::make_view(lua);
        lua.set_field(stock, name);
    }
    hide_string_metatable(lua, stock);

    lua.push_natives(api::FOR_SCRIPTS_ONLY);
    push_run_time_globals(lua, stock, Slot::ScriptGlobals);
    Slot::ScriptView.store(lua);
    lua.push_table();
    push_run_time_globals(lua, stock, Slot::FunctionGlobals);
    Slot::FunctionView.store(lua);

    lua.push_natives(&[("register_function", library::register_function)]);
    api::add_for_loading(lua);
    make_strict_view(lua);
    lua.wrap_in_field("redis");
    make_strict(lua);
    Slot::LoadingGlobals.store(lua);
    lua.pop(1);
}

fn guard_builtins(lua: &Lua, stock: i32) {
    for &(library, name, guard) in builtins::GUARDS {
        lua.get_field(stock, library);
        lua.get_field(-1, name);
        lua.push_closure(guard);
        lua.set_field(-2, name);
        lua.pop(1);
    }
    lua.get_field(stock, "next");
    lua.push_closure(builtins::pairs);
    lua.set_field(stock, "pairs");
}

fn add_libraries(lua: &Lua, stock: i32) {
    lua.get_field(stock, "math");
    lua.add_natives(random::NATIVES);
    lua.pop(1);
    lua.push_natives(bit::NATIVES);
    lua.set_field(stock, "bit");
    lua.push_natives(packing::NATIVES);
    lua.set_field(stock, "struct");
    json::push_library(lua);
    lua.set_field(stock, "cjson");
    msgpack::push_library(lua);
    lua.set_field(stock, "cmsgpack");
}

/// The metatable of strings leads to the real `string` table.
fn hide_string_metatable(lua: &Lua, stock: i32) {
    lua.push_bytes("");
    lua.get_metatable(-1);
    lua.get_field(stock, "string");
    lua.wrap_in_field("__index");
    readonly::make_view(lua);
    lua.set_field(-2, "__metatable");
    lua.pop(2);
}

/// Replaces the beginnings of a `redis` table by a view of complete globals, and keeps the real
/// ones in `slot`.
fn push_run_time_globals(lua: &Lua, stock: i32, slot: Slot) {
    api::add_for_running(lua);
    readonly::make_view(lua);
    lua.wrap_in_field("redis");
    for name in BUILTINS.split(' ').chain(LIBRARIES.split(' ')) {
        lua.get_field(stock, name);
        lua.set_field(-2, name);
    }
    lua.push_copy(-1);
    slot.store(lua);
    make_strict_view(lua);
    slot.push(lua);
    lua.push_copy(-2);
    lua.set_field(-2, "_G");
    lua.pop(1);
}

/// Makes it an error to read a missing field of the table on top.
fn make_strict(lua: &Lua) {
    lua.push_natives(&[("__index", missing_global)]);
    lua.set_metatable(-2);
}

fn make_strict_view(lua: &Lua) {
    make_strict(lua);
    lua.get_metatable(-1);
    readonly::make_view(lua);
    readonly::make_view_showing_metatable(lua);
}

fn missing_global(lua: &Lua) -> Outcome {
    let before = b"Script attempted to access nonexistent global variable '";
    Err(Raise::message(
        [before, lua.bytes_argument(2)?, b"'"].concat(),
    ))
}
