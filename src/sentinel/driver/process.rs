//! What the machine borrows from the process: its config file, its log level, and name look-ups.

use super::child;
use crate::config::{Config, DirectiveLines};
use crate::engine::Shared;
use crate::sentinel::machine::{Host, Line};
use crate::stats::logging;
use std::net::{IpAddr, ToSocketAddrs};

pub struct Process {
    shared: &'static Shared,
    /// A sentinel has no CONFIG SET, so this copy is the one that changes.
    config: Config,
}

impl Process {
    pub fn new(shared: &'static Shared, config: Config) -> Self {
        Self { shared, config }
    }
}

impl Host for Process {
    fn save(&mut self, lines: Vec<Line>) -> bool {
        let state = DirectiveLines {
            name: "sentinel",
            lines,
        };
        let users = self.shared.access().users.config_lines(&self.config);
        let written = self.config.rewrite_file(&[users, state]);
        let warn = |error: &_| {
            log::warn!(
                "The sentinel cannot save its state, and will not vote until it can: {error}"
            )
        };
        written.inspect_err(warn).is_ok()
    }

    fn is_executable(&self, path: &[u8]) -> bool {
        child::is_executable(path)
    }

    fn resolve(&mut self, name: &str) -> Option<IpAddr> {
        resolve(name)
    }

    fn log_level(&self) -> String {
        let (_, level) = &self.config.get(b"loglevel")[0];
        String::from_utf8_lossy(level).into_owned()
    }

    fn set_log_level(&mut self, level: &str) {
        let changed = self.config.with_changes(&[("loglevel", level)]);
        self.config = changed.expect("the machine checks the level");
        logging::set_level(self.config.loglevel.filter());
    }
}

/// Blocks for as long as the system's resolver takes.
pub fn resolve(name: &str) -> Option<IpAddr> {
    match (name, 0).to_socket_addrs() {
        Ok(mut addresses) => addresses.next().map(|address| address.ip()),
        Err(error) => {
            log::warn!("Failed to resolve hostname '{name}': {error}");
            None
        }
    }
}
