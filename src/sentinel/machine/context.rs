//! What every part of the machine shares: the time, the epoch, and the effects to hand back.

use super::address::Names;
use super::link::{LinkId, Owner};
use super::scripts::{JobId, Scripts};
use super::settings::{Settings, Timing};
use log::Level;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

/// A length of time, or a reading of a clock that never goes back, in milliseconds.
pub type Millis = u64;

/// Numbers elections, and the configurations that they lead to.
pub type Epoch = u64;

/// Epochs travel as signed integers.
pub const MAX_EPOCH: Epoch = i64::MAX as Epoch;

/// The words of a config line, after `sentinel`.
pub type Line = Vec<Vec<u8>>;

/// Something for the driver to do. Effects are carried out in order.
#[derive(Debug, PartialEq)]
pub enum Effect {
    /// Answered by `connected` or `disconnected`.
    Connect(LinkId, SocketAddr),
    Send(LinkId, Vec<u8>),
    Close(LinkId),
    /// Answered by `resolved`.
    Resolve(String),
    /// To be logged, and published to clients.
    Event {
        level: Level,
        channel: &'static str,
        text: String,
    },
    /// A program and its arguments. Answered by `script_started` and `script_ended`.
    RunScript(JobId, Vec<Vec<u8>>),
    KillScript(JobId),
    /// SENTINEL SIMULATE-FAILURE asked for it.
    Crash,
}

/// What the machine cannot go on without an answer to. The caller lends it for one call.
pub trait Host {
    /// Replaces the `sentinel` lines of the config file. True once they would survive a power cut.
    fn save(&mut self, lines: Vec<Line>) -> bool;
    fn is_executable(&self, path: &[u8]) -> bool;
    fn resolve(&mut self, name: &str) -> Option<IpAddr>;
    fn log_level(&self) -> String;
    fn set_log_level(&mut self, level: &str);
}

#[derive(Clone, Copy, Default)]
pub struct Crashes {
    pub after_election: bool,
    pub after_promotion: bool,
}

#[derive(Default)]
pub struct Context {
    pub now: Millis,
    pub id: String,
    pub epoch: Epoch,
    /// The port that we listen on.
    pub port: u16,
    /// Our own `requirepass`, which other sentinels are taken to share.
    pub password: Option<Vec<u8>>,
    pub settings: Settings,
    pub timing: Timing,
    pub crashes: Crashes,
    /// Set while our timers are not to be trusted, because the process stood still.
    pub tilt_since: Option<Millis>,
    /// The config file is behind what we know.
    pub unsaved: bool,
    pub names: Names,
    pub scripts: Scripts,
    pub owners: HashMap<LinkId, Owner>,
    pub effects: Vec<Effect>,
    pub random: fastrand::Rng,
    pub last_serial: u64,
}

impl Context {
    pub fn since(&self, then: Millis) -> Millis {
        self.now.saturating_sub(then)
    }

    /// Whether something last done at `done`, or never, should be done again.
    pub fn is_due(&self, done: Option<Millis>, period: Millis) -> bool {
        done.is_none_or(|then| self.since(then) >= period)
    }

    /// A number that this process has not used before.
    pub fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    /// Publishes an event. A warning also goes to `script`, the master's notification script.
    pub fn event(
        &mut self,
        level: Level,
        channel: &'static str,
        text: &str,
        script: Option<&[u8]>,
    ) {
        let text = text.replace(char::is_control, " ");
        if let (Level::Warn, Some(script)) = (level, script) {
            self.scripts.enqueue(script, &[channel, &text]);
        }
        self.effects.push(Effect::Event {
            level,
            channel,
            text,
        });
    }
}
