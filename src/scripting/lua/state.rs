//! Owns a Lua state, and carries control between Lua and Rust: the allocator, the count hook and
//! the trampoline that every native goes through.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::rc::Rc;

use libmimalloc_sys::{mi_free, mi_malloc, mi_realloc};
use mlua::ffi;

use super::stack::api;
use super::{Lua, Raise};
use crate::scripting::job::{self, Job};

/// About 50 µs of Lua between two calls of the host's `pause`.
const INSTRUCTIONS_PER_PAUSE: c_int = 10_000;

/// A function that Lua code can call.
pub type Native = fn(&Lua) -> Outcome;
pub type Outcome = Result<Return, Raise>;

#[derive(Clone, Copy)]
pub enum Return {
    /// This many values from the top of the stack.
    Values(i32),
    /// Whatever the stock function that the native captured makes of the arguments.
    Stock,
}

impl Return {
    pub const NOTHING: Outcome = Ok(Self::Values(0));
    pub const ONE: Outcome = Ok(Self::Values(1));
}

/// What every thread of a state can reach, as the allocator's user data.
struct Shared {
    used_bytes: Cell<usize>,
    max_bytes: usize,
    /// Whether a Rust frame is above the nearest protected call, so that nothing may be raised.
    in_rust: Cell<bool>,
    job: Cell<Option<NonNull<Job<'static>>>>,
}

pub struct State {
    main: Lua,
    shared: Rc<Shared>,
}

impl State {
    /// A state whose globals hold the base, table, string and math libraries.
    pub fn new(max_bytes: usize) -> Self {
        let shared = Rc::new(Shared {
            used_bytes: Cell::new(0),
            max_bytes,
            in_rust: Cell::new(true),
            job: Cell::new(None),
        });
        // SAFETY: `shared` outlives the state, and the allocator refuses nothing yet.
        let main = Lua(unsafe { ffi::lua_newstate(allocate, Rc::as_ptr(&shared) as *mut c_void) });
        let libraries: [ffi::lua_CFunction; 4] = [
            ffi::luaopen_base,
            ffi::luaopen_table,
            ffi::luaopen_string,
            ffi::luaopen_math,
        ];
        for open in libraries {
            api!(main.lua_pushcfunction(open));
            api!(main.lua_call(0, 0));
        }
        Self { main, shared }
    }

    pub fn lua(&self) -> &Lua {
        &self.main
    }

    pub fn used_bytes(&self) -> usize {
        self.shared.used_bytes.get()
    }

    /// Calls the function below the top `arguments` values, with `job` within reach of natives and
    /// the error handler at `handler`. Leaves its result, or else its error.
    #[must_use]
    pub fn run(&self, job: &mut Job<'_>, arguments: i32, handler: i32) -> bool {
        self.main.pause_every(INSTRUCTIONS_PER_PAUSE);
        self.shared.job.set(Some(NonNull::from(job).cast()));
        let succeeded = self.main.protected_call(arguments, 1, handler);
        self.shared.job.set(None);
        succeeded
    }
}

impl Drop for State {
    fn drop(&mut self) {
        let main = &self.main;
        api!(main.lua_close());
    }
}

impl Lua {
    pub const ALL_RESULTS: i32 = ffi::LUA_MULTRET;
    /// The index of the value that a closure captured.
    pub const CAPTURED: i32 = ffi::LUA_GLOBALSINDEX - 2;

    fn shared(&self) -> &Shared {
        let mut shared = ptr::null_mut();
        api!(self.lua_getallocf(&mut shared));
        // SAFETY: `State::new` gave this pointer, and the `State` keeps it alive.
        unsafe { &*shared.cast() }
    }

    /// The allocator refuses Rust code nothing, so natives have to ask.
    pub fn check_memory(&self) -> Result<(), Raise> {
        let shared = self.shared();
        match shared.used_bytes.get() > shared.max_bytes {
            true => Err(Raise::message("not enough memory")),
            false => Ok(()),
        }
    }

    /// Lends the running job to `body`, which must not call Lua code.
    pub fn with_job<T>(&self, body: impl FnOnce(&mut Job<'_>) -> T) -> T {
        let slot = &self.shared().job;
        let mut job = slot.take().expect("Lua code runs only within a job");
        // SAFETY: `State::run` holds the job exclusively for as long as it is in the slot, and
        // taking it out rules out a second borrow. `body` cannot name the erased lifetime.
        let result = body(unsafe { job.as_mut() });
        slot.set(Some(job));
        result
    }

    /// Calls the function below the top `arguments` values. Leaves its results, or else its error.
    #[must_use]
    pub fn protected_call(&self, arguments: i32, results: i32, handler: i32) -> bool {
        let shared = self.shared();
        shared.in_rust.set(false);
        let status = api!(self.lua_pcall(arguments, results, handler));
        shared.in_rust.set(true);
        status == 0
    }

    pub fn push_native(&self, native: Native) {
        self.push_nil();
        self.push_closure(native);
    }

    /// Replaces the top value by a function that finds it at [`Self::CAPTURED`].
    pub fn push_closure(&self, native: Native) {
        api!(self.lua_pushlightuserdata(native as *mut c_void));
        self.insert(-2);
        api!(self.lua_pushcclosure(trampoline, 2));
    }

    /// Pushes a table of functions.
    pub fn push_natives(&self, natives: &[(&str, Native)]) {
        self.push_table();
        self.add_natives(natives);
    }

    /// Adds functions to the table on top.
    pub fn add_natives(&self, natives: &[(&str, Native)]) {
        for &(name, native) in natives {
            self.push_native(native);
            self.set_field(-2, name);
        }
    }

    fn pause_every(&self, instructions: c_int) {
        api!(self.lua_sethook(Some(count_hook), ffi::LUA_MASKCOUNT, instructions));
    }

    /// Leaves on the stack the value to raise, or the reason for the argument that it returns.
    fn push_raised(&self, error: Raise) -> Option<i32> {
        if !matches!(error, Raise::Top) {
            self.set_top(0);
        }
        match error {
            Raise::Top => None,
            Raise::Located(text) => {
                api!(self.luaL_where(1));
                self.push_bytes(text);
                api!(self.lua_concat(2));
                None
            }
            Raise::Argument(position, reason) => {
                self.push_bytes(reason);
                Some(position)
            }
        }
    }
}

unsafe extern "C-unwind" fn trampoline(state: *mut ffi::lua_State) -> c_int {
    let lua = Lua(state);
    let native = api!(lua.lua_touserdata(ffi::lua_upvalueindex(1)));
    // SAFETY: `push_closure` stored a `Native` there, and scripts cannot reach upvalues.
    let native = unsafe { std::mem::transmute::<*mut c_void, Native>(native) };
    let shared = lua.shared();
    shared.in_rust.set(true);
    let used_before = shared.used_bytes.get();
    // An error handler adds nothing, and has to work past the limit.
    let within_limit = |returned| match shared.used_bytes.get() > used_before {
        true => lua.check_memory().map(|()| returned),
        false => Ok(returned),
    };
    let outcome = native(&lua).and_then(within_limit);
    let outcome = outcome.map_err(|error| lua.push_raised(error));
    shared.in_rust.set(false);
    // SAFETY: this frame owns nothing any more, so Lua may jump over it. The stock functions that
    // natives capture use no upvalues of their own.
    unsafe {
        match outcome {
            Ok(Return::Values(count)) => count,
            Ok(Return::Stock) => {
                ffi::lua_tocfunction(state, Lua::CAPTURED)
                    .expect("the native captured a stock function")(state)
            }
            Err(None) => ffi::lua_error(state),
            Err(Some(position)) => {
                ffi::luaL_argerror(state, position, ffi::lua_tostring(state, -1))
            }
        }
    }
}

unsafe extern "C-unwind" fn count_hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    let lua = Lua(state);
    lua.shared().in_rust.set(true);
    let stopped = job::pause(&lua).is_err();
    lua.shared().in_rust.set(false);
    // Once stopped, every instruction raises again, so that no `pcall` gets any further.
    lua.pause_every(if stopped { 1 } else { INSTRUCTIONS_PER_PAUSE });
    if stopped {
        api!(lua.lua_error());
    }
}

/// Lua's memory bypasses the global allocator: as in Redis, it does not count towards `maxmemory`.
unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    // SAFETY: this is the pointer that `State::new` gave.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let used = (shared.used_bytes.get() - old_size).saturating_add(new_size);
    if used > shared.max_bytes && new_size > old_size && !shared.in_rust.get() {
        return ptr::null_mut();
    }
    shared.used_bytes.set(used);
    // SAFETY: `block` is null or came from this function, and Lua no longer uses it.
    let moved = unsafe {
        match (block.is_null(), new_size) {
            (_, 0) => {
                mi_free(block);
                return ptr::null_mut();
            }
            (true, _) => mi_malloc(new_size),
            (false, _) => mi_realloc(block, new_size),
        }
    };
    assert!(!moved.is_null(), "out of memory in a script");
    moved
}
