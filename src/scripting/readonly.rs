//! Read-only tables on a stock Lua.
//!
//! Scripts get an empty *view* whose metatable reads from the real table and refuses writes. No
//! script can reach a real table, or a view's metatable; the builtins that bypass metatables are
//! guarded in `builtins`.

use super::lua::{Kind, Lua, Raise};
use super::vm::Slot;

const REFUSAL: &str = "Attempt to modify a readonly table";

/// Replaces the table on top by a view of it.
pub fn make_view(lua: &Lua) {
    lua.push_boolean(false);
    make_view_showing_metatable(lua);
}

/// Pops what `getmetatable` should give, and replaces the table below it by a view of it.
pub fn make_view_showing_metatable(lua: &Lua) {
    let real = lua.top() - 1;
    lua.wrap_in_field("__metatable");
    lua.push_copy(real);
    lua.set_field(-2, "__index");
    lua.push_native(|_| Err(Raise::message(REFUSAL)));
    lua.set_field(-2, "__newindex");
    lua.push_table();
    lua.insert(-2);
    lua.set_metatable(-2);

    Slot::Views.push(lua);
    lua.push_copy(-2);
    lua.push_boolean(true);
    lua.set(-3);
    lua.pop(1);
    lua.replace(real);
}

/// Points the view at `view` to the table on top, which it pops.
pub fn retarget(lua: &Lua, view: i32) {
    lua.get_metatable(view);
    lua.insert(-2);
    lua.set_field(-2, "__index");
    lua.pop(1);
}

pub fn is_view(lua: &Lua, index: i32) -> bool {
    if lua.kind(index) != Kind::Table || !lua.get_metatable(index) {
        return false;
    }
    Slot::Views.push(lua);
    lua.push_copy(index);
    let found = lua.get(-2) != Kind::Nil;
    lua.pop(3);
    found
}

/// Swaps a view in the first argument for its real table, for a builtin that only reads it.
pub fn look_through(lua: &Lua) {
    if is_view(lua, 1) {
        lua.get_metatable(1);
        lua.get_field(-1, "__index");
        lua.replace(1);
        lua.pop(1);
    }
}

pub fn refuse(lua: &Lua) -> Raise {
    lua.push_bytes(REFUSAL);
    Raise::Top
}
