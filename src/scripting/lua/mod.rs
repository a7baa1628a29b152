//! The only code that touches Lua's C interface. mlua's safe layer costs several allocations and a
//! protected call for each value, which is more than a whole lock script.
//!
//! Lua raises errors with `longjmp`, which must not cross a Rust frame that owns anything. So no
//! method of [`Lua`] raises: table access is raw, calls are protected, the allocator refuses nothing
//! while Rust code runs, and scripts cannot make finalizers. A [`Native`] returns its error, and the
//! trampoline raises it once the native's frames are gone.
//!
//! Callers keep Lua's stack discipline, which debug builds of Lua assert: indices are valid, more
//! than 20 slots are [reserved](Lua::reserve) first, and borrowed bytes stay on the stack.

mod arguments;
mod stack;
mod state;

pub use arguments::Raise;
pub use stack::{Kind, Lua, MAX_TABLE_ENTRIES, REGISTRY};
pub use state::{Native, Outcome, Return, State};

/// A number as a C cast gives it on x86-64, where everything out of range is the lowest integer.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 {
        number as i64
    } else {
        i64::MIN
    }
}
