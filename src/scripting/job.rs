//! One run of Lua code, and the server as that run sees it.

use std::ops::ControlFlow;

use super::json::JsonSettings;
use super::library::Registration;
use super::lua::{Lua, Raise};
use super::random::Random;
use crate::protocol::{Error, Protocol};

bitflags::bitflags! {
    /// Where the effects of a script's commands go, as `redis.set_repl` chose.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Propagation: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

/// How a script wants its commands run.
#[derive(Clone, Copy, Debug)]
pub struct CallMode {
    pub protocol: Protocol,
    pub propagation: Propagation,
}

/// The server, as a script sees it.
pub trait Host {
    /// Runs or refuses a command, and returns its encoded reply.
    fn call(&mut self, command: &[&[u8]], mode: CallMode) -> &[u8];

    /// Whether the caller's ACL allows a command, or `None` if there is no such command.
    fn allows(&mut self, command: &[&[u8]]) -> Option<bool>;

    /// Called every few thousand instructions. `Break` ends the script, whatever it catches.
    fn pause(&mut self) -> ControlFlow<()>;

    /// The reply holds an error that the script made, and not one from [`Self::call`].
    fn count_error(&mut self, error: &Error);
}

pub(super) enum Task<'a> {
    Call(&'a mut dyn Host),
    /// The body of a library, which can only register functions.
    Load(Registration<'a>),
}

/// Everything that Lua code can change outside Lua. It ends with the run, so no script affects the
/// next one.
pub(super) struct Job<'a> {
    pub task: Task<'a>,
    pub mode: CallMode,
    pub json: JsonSettings,
    pub random: Random,
    pub stopped: bool,
    pub touched_collector: bool,
    /// The chunk name and line at which an error that nothing caught was raised.
    pub failed_at: Option<(Vec<u8>, i32)>,
}

impl<'a> Job<'a> {
    pub fn new(task: Task<'a>) -> Self {
        Self {
            task,
            mode: CallMode {
                protocol: Protocol::Resp2,
                propagation: Propagation::all(),
            },
            json: JsonSettings::DEFAULT,
            random: Random::default(),
            stopped: false,
            touched_collector: false,
            failed_at: None,
        }
    }

    /// The server, unless the job was stopped: a killed script must not write.
    pub fn host(&mut self, lua: &Lua) -> Result<&mut dyn Host, Raise> {
        if self.stopped {
            return Err(raise(lua, self.reason_for_stop()));
        }
        match &mut self.task {
            Task::Call(host) => Ok(&mut **host),
            Task::Load(_) => Err(raise(lua, "A library cannot run commands while it loads")),
        }
    }

    pub fn reason_for_stop(&self) -> &'static str {
        match self.task {
            Task::Call(_) => "Script killed by user with SCRIPT KILL...",
            Task::Load(_) => "FUNCTION LOAD timeout",
        }
    }
}

/// Gives the server its turn, and fails if the job must stop.
pub(super) fn pause(lua: &Lua) -> Result<(), Raise> {
    lua.with_job(|job| {
        job.stopped = job.stopped
            || match &mut job.task {
                Task::Call(host) => host.pause().is_break(),
                Task::Load(registration) => (registration.is_late)(),
            };
        match job.stopped {
            true => Err(raise(lua, job.reason_for_stop())),
            false => Ok(()),
        }
    })
}

/// Pushes `{err = "ERR message"}`, the form that errors of the `redis` table take.
pub(super) fn push_error(lua: &Lua, message: &str) {
    lua.push_bytes(format!("ERR {message}"));
    lua.wrap_in_field("err");
}

pub(super) fn raise(lua: &Lua, message: &str) -> Raise {
    push_error(lua, message);
    Raise::Top
}
