//! A core's Lua machine: compiles scripts and libraries on first use, and runs them.
//!
//! A host may look scripts up while one runs, from `pause`. It must not load or run another.

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;

use super::catalog::{Callable, Catalog};
use super::confinement::KeyLookup;
use super::convert::{Failure, write_result};
use super::job::{Host, Job, Task};
use super::library::{Function, Library, Registration};
use super::lua::{Kind, Lua, Outcome, REGISTRY, Return, State};
use super::script::{Digest, Script, ScriptFlags, code_of};
use super::{readonly, sandbox};
use crate::protocol::{Error, Reply};

/// A script that needs more than this gets an error, and the server lives.
const MAX_MEMORY_BYTES: usize = 4 << 30;

/// After a run that leaves this much more behind than it found, the garbage is collected at once.
const MAX_GARBAGE_BYTES: usize = 32 << 20;

/// What Rust code keeps in Lua's registry.
#[derive(Clone, Copy)]
pub(super) enum Slot {
    /// The set of all read-only views.
    Views = 1,
    ScriptGlobals,
    ScriptView,
    FunctionGlobals,
    /// Shows `LoadingGlobals` while a library loads, and `FunctionGlobals` otherwise.
    FunctionView,
    LoadingGlobals,
    /// Compiled scripts, by [`KnownScript::number`].
    Scripts,
    /// Each library's callbacks by name, under the address of the [`Library`].
    Libraries,
    /// The callbacks of the library that is loading.
    Callbacks,
}

impl Slot {
    pub fn push(self, lua: &Lua) {
        lua.get_item(REGISTRY, self as i32);
    }

    pub fn store(self, lua: &Lua) {
        lua.set_item(REGISTRY, self as i32);
    }
}

/// A script that this core has looked up. Cloning its `Rc` touches nothing that cores share.
pub struct KnownScript {
    pub script: Arc<Script>,
    number: i32,
}

#[derive(Default)]
struct KnownScripts {
    by_digest: HashMap<Digest, Rc<KnownScript>>,
    /// Spares EVAL the SHA-1 of its text.
    by_source: HashMap<Arc<[u8]>, Rc<KnownScript>>,
    flushes: u64,
}

/// What a script or function is called with.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
}

pub struct Vm {
    catalog: Arc<Catalog>,
    /// Made on first use: most servers run no scripts. A run has it borrowed.
    state: RefCell<Option<State>>,
    max_memory_bytes: usize,
    scripts: RefCell<KnownScripts>,
    last_script_number: Cell<i32>,
    /// Whether [`Slot::Scripts`] holds scripts that were flushed.
    has_flushed_scripts: Cell<bool>,
    /// Those in [`Slot::Libraries`]. A `Weak` keeps its address from being used again.
    libraries: RefCell<Vec<Weak<Library>>>,
}

impl Vm {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self::with_memory_limit(catalog, MAX_MEMORY_BYTES)
    }

    pub(super) fn with_memory_limit(catalog: Arc<Catalog>, max_memory_bytes: usize) -> Self {
        Self {
            catalog,
            state: RefCell::new(None),
            max_memory_bytes,
            scripts: RefCell::default(),
            last_script_number: Cell::new(0),
            has_flushed_scripts: Cell::new(false),
            libraries: RefCell::default(),
        }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn has_scripts(&self) -> bool {
        !self.known_scripts().by_digest.is_empty()
    }

    /// `None` during a run.
    pub fn memory_bytes(&self) -> Option<usize> {
        let state = self.state.try_borrow().ok()?;
        Some(state.as_ref().map_or(0, State::used_bytes))
    }

    /// The state, with the error handler alone on its stack.
    fn state(&self) -> RefMut<'_, State> {
        let state = RefMut::map(self.state.borrow_mut(), |state| {
            state.get_or_insert_with(|| new_state(self.max_memory_bytes))
        });
        let lua = state.lua();
        lua.set_top(ERROR_HANDLER);
        if self.has_flushed_scripts.take() {
            lua.push_table();
            Slot::Scripts.store(lua);
            lua.collect_garbage();
        }
        state
    }

    fn known_scripts(&self) -> RefMut<'_, KnownScripts> {
        let mut known = self.scripts.borrow_mut();
        let flushes = self.catalog.script_flushes();
        if known.flushes != flushes {
            *known = KnownScripts {
                flushes,
                ..KnownScripts::default()
            };
            self.has_flushed_scripts.set(true);
        }
        known
    }

    fn remember(&self, known: &mut KnownScripts, script: Arc<Script>) -> Rc<KnownScript> {
        let number = self.last_script_number.get().wrapping_add(1);
        self.last_script_number.set(number);
        let (digest, source) = (script.digest, script.source.clone());
        let script = Rc::new(KnownScript { script, number });
        known.by_digest.insert(digest, script.clone());
        known.by_source.insert(source, script.clone());
        script
    }

    pub fn script_by_digest(&self, digest: &Digest) -> Option<Rc<KnownScript>> {
        let mut known = self.known_scripts();
        match known.by_digest.get(digest) {
            Some(script) => Some(script.clone()),
            None => Some(self.remember(&mut known, self.catalog.script(digest)?)),
        }
    }

    pub fn script_by_source(&self, source: &[u8]) -> Option<Rc<KnownScript>> {
        let known = self.known_scripts().by_source.get(source).cloned();
        known.or_else(|| self.script_by_digest(&Digest::of(source)))
    }

    /// Compiles a script and adds it to the catalog, unless it is there.
    pub fn load_script(&self, source: &[u8], keys_of: KeyLookup) -> Result<Rc<KnownScript>, Error> {
        if let Some(known) = self.script_by_source(source) {
            return Ok(known);
        }
        let flags = ScriptFlags::declared_by(source)?;
        let state = self.state();
        let lua = state.lua();
        Slot::Scripts.push(lua);
        compile_script(lua, source)?;
        let mut known = self.known_scripts();
        let script = self.catalog.add_script(Script::new(source, flags, keys_of));
        let script = self.remember(&mut known, script);
        lua.set_item(-2, script.number);
        Ok(script)
    }

    pub fn run_script(
        &self,
        known: &KnownScript,
        inputs: Inputs,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) {
        let state = self.state();
        let lua = state.lua();
        Slot::ScriptGlobals.push(lua);
        for (name, words) in [("KEYS", inputs.keys), ("ARGV", inputs.arguments)] {
            lua.push_bytes(name);
            push_strings(lua, words);
            lua.set(-3);
        }
        Slot::Scripts.push(lua);
        if lua.get_item(-1, known.number) == Kind::Nil {
            lua.pop(1);
            if let Err(error) = compile_script(lua, &known.script.source) {
                return Failure::from(error).send(host, reply);
            }
            lua.push_copy(-1);
            lua.set_item(-3, known.number);
        }
        // The last run may have called `setfenv` on the script itself.
        Slot::ScriptView.push(lua);
        lua.set_environment(-2);
        Slot::ScriptView.push(lua);
        lua.set_globals();
        call(&state, known.script.digest.as_ref(), 0, host, reply);
    }

    /// Runs a library's body to learn its functions, until `is_late`. It installs nothing.
    pub fn load_library(
        &self,
        source: &[u8],
        is_late: &mut dyn FnMut() -> bool,
    ) -> Result<Arc<Library>, Error> {
        let name = Library::name_in(source)?;
        let state = self.state();
        let functions = run_library_body(&state, source, is_late, false)?;
        if functions.is_empty() {
            return Err(Error::fixed("ERR No functions registered"));
        }
        let library = Arc::new(Library {
            name,
            source: source.into(),
            functions,
        });
        self.keep_callbacks(state.lua(), &library);
        Ok(library)
    }

    /// Lets go of scripts and libraries that are gone, and of the whole state if they were all it
    /// had. During a run, that is left for later.
    pub fn tidy(&self) {
        let has_scripts = self.has_scripts();
        let Ok(mut state) = self.state.try_borrow_mut() else {
            return;
        };
        if let Some(state) = &*state {
            self.forget_deleted_libraries(state.lua());
        }
        if !has_scripts && self.libraries.borrow().is_empty() {
            *state = None;
        }
    }

    fn forget_deleted_libraries(&self, lua: &Lua) {
        let mut libraries = self.libraries.borrow_mut();
        Slot::Libraries.push(lua);
        for gone in libraries.extract_if(.., |library| library.strong_count() == 0) {
            push_library_key(lua, gone.as_ptr());
            lua.push_nil();
            lua.set(-3);
        }
        lua.pop(1);
    }

    /// Files [`Slot::Callbacks`] under `library`.
    fn keep_callbacks(&self, lua: &Lua, library: &Arc<Library>) {
        self.forget_deleted_libraries(lua);
        self.libraries.borrow_mut().push(Arc::downgrade(library));
        Slot::Libraries.push(lua);
        push_library_key(lua, Arc::as_ptr(library));
        Slot::Callbacks.push(lua);
        lua.set(-3);
    }

    pub fn run_function(
        &self,
        callable: &Callable,
        inputs: Inputs,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) {
        let (state, library) = (self.state(), &callable.library);
        let lua = state.lua();
        Slot::Libraries.push(lua);
        push_library_key(lua, Arc::as_ptr(library));
        if lua.get(-2) == Kind::Nil {
            // The body finished in time once, and it has no input that could make it differ.
            if let Err(error) = run_library_body(&state, &library.source, &mut || false, true) {
                return Failure::from(error).send(host, reply);
            }
            self.keep_callbacks(lua, library);
            Slot::Callbacks.push(lua);
        }
        let name = &callable.function().name;
        lua.get_field(-1, name);
        push_strings(lua, inputs.keys);
        push_strings(lua, inputs.arguments);
        Slot::FunctionView.push(lua);
        lua.set_globals();
        call(&state, name.as_bytes(), 2, host, reply);
    }
}

/// The bottom of the main thread's stack.
const ERROR_HANDLER: i32 = 1;

fn new_state(max_memory_bytes: usize) -> State {
    let state = State::new(max_memory_bytes);
    let lua = state.lua();
    sandbox::build(lua);
    for slot in [Slot::Scripts, Slot::Libraries] {
        lua.push_table();
        slot.store(lua);
    }
    lua.push_native(note_error_location);
    state
}

fn note_error_location(lua: &Lua) -> Outcome {
    lua.with_job(|job| job.failed_at = lua.error_location());
    Return::ONE
}

fn push_library_key(lua: &Lua, library: *const Library) {
    lua.push_bytes(library.addr().to_ne_bytes());
}

fn push_strings(lua: &Lua, words: &[&[u8]]) {
    lua.push_array(words.len());
    for (position, word) in (1..).zip(words) {
        lua.push_bytes(word);
        lua.set_item(-2, position);
    }
}

fn compile_script(lua: &Lua, source: &[u8]) -> Result<(), Error> {
    match lua.compile(code_of(source), c"@user_script") {
        true => Ok(()),
        false => Err(compile_error(lua, "script (new function)")),
    }
}

fn compile_error(lua: &Lua, what: &str) -> Error {
    let problem = lua.bytes(-1).unwrap_or_default();
    Error::quoting(&format!("ERR Error compiling {what}: "), problem, "")
}

/// Calls the function below the top `arguments` values, and replies with its result or its error.
fn call(state: &State, name: &[u8], arguments: i32, host: &mut dyn Host, reply: &mut Reply) {
    let lua = state.lua();
    let used_before = state.used_bytes();
    let mut job = Job::new(Task::Call(host));
    let succeeded = state.run(&mut job, arguments, ERROR_HANDLER);
    let (protocol, failed_at) = (job.mode.protocol, job.failed_at.take());
    if job.touched_collector {
        lua.reset_collector();
    }
    let stop = job.stopped.then(|| job.reason_for_stop());
    drop(job);
    if let (true, Some(reason)) = (succeeded, stop) {
        // Only a coroutine saw the error, and the script ended before the hook came round again.
        Failure::from(Error::new(format!("ERR {reason}"))).send(host, reply);
    } else if succeeded {
        write_result(lua, protocol, host, reply);
    } else {
        let mut failure = Failure::read(lua, lua.top());
        if let Some((chunk, line)) = failed_at {
            let line = format!(":{line}.");
            let place = [b" script: ", name, b", on ", &chunk, line.as_bytes()];
            failure.text.extend(place.concat());
        }
        failure.send(host, reply);
    }
    lua.set_top(ERROR_HANDLER);
    if state.used_bytes() > used_before + MAX_GARBAGE_BYTES {
        lua.collect_garbage();
    }
}

/// Leaves the library's callbacks in [`Slot::Callbacks`].
fn run_library_body(
    state: &State,
    source: &[u8],
    is_late: &mut dyn FnMut() -> bool,
    is_repeat: bool,
) -> Result<Vec<Function>, Error> {
    let lua = state.lua();
    lua.push_table();
    Slot::Callbacks.store(lua);
    Slot::FunctionView.push(lua);
    let view = lua.top();
    lua.push_copy(view);
    lua.set_globals();
    if !lua.compile(code_of(source), c"@user_function") {
        return Err(compile_error(lua, "function"));
    }
    let mut job = Job::new(Task::Load(Registration {
        functions: Vec::new(),
        is_late,
        is_repeat,
    }));
    Slot::LoadingGlobals.push(lua);
    readonly::retarget(lua, view);
    let succeeded = state.run(&mut job, 0, 0);
    Slot::FunctionGlobals.push(lua);
    readonly::retarget(lua, view);
    match job.task {
        Task::Load(registration) if succeeded => Ok(registration.functions),
        _ => {
            let problem = Failure::read(lua, lua.top()).text;
            Err(Error::quoting(
                "ERR Error registering functions: ",
                &problem,
                "",
            ))
        }
    }
}
