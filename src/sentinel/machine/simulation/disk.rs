//! What a machine borrows from its process: a config file in memory, and made-up names and programs.

use super::world::{PORT, host_of, node_of};
use crate::config::{ConfigError, Directive};
use crate::protocol::{Reply, quote, split_words};
use crate::sentinel::machine::commands::SUBCOMMANDS;
use crate::sentinel::machine::{Host, Identity, Line, Machine, Millis};
use std::net::IpAddr;

#[derive(Default)]
pub struct Disk {
    pub lines: Vec<String>,
    pub is_broken: bool,
    log_level: String,
}

impl Disk {
    pub fn holding(text: &str) -> Self {
        let lines = text.lines().map(|line| line.trim().to_owned());
        Self {
            lines: lines.filter(|line| !line.is_empty()).collect(),
            is_broken: false,
            log_level: "notice".to_owned(),
        }
    }

    pub fn leader_epoch(&self) -> u64 {
        let mut lines = self.lines.iter();
        let epoch = lines.find_map(|line| line.strip_prefix("sentinel leader-epoch m "));
        epoch.map_or(0, |it| it.parse().unwrap())
    }

    pub fn boot(&mut self, seed: u64, now: Millis) -> Result<Machine, ConfigError> {
        let directive = |(index, line): (usize, &String)| Directive {
            arguments: split_words(line.as_bytes()).unwrap().split_off(1),
            place: format!("line {}", index + 1),
            is_in_main_file: true,
        };
        let directives: Vec<Directive> = self.lines.iter().enumerate().map(directive).collect();
        let identity = Identity {
            port: PORT,
            password: None,
            seed,
        };
        Machine::load(&directives, identity, now, self)
    }

    /// Runs SENTINEL, with `words` after it, and returns the encoded reply.
    pub fn execute(&mut self, machine: &mut Machine, now: Millis, words: &[&[u8]]) -> Vec<u8> {
        let subcommand = SUBCOMMANDS
            .iter()
            .find(|it| it.name.as_bytes() == [b"sentinel|", words[0]].concat())
            .unwrap();
        let mut out = Reply::default();
        if let Err(error) = machine.execute(now, subcommand, &words[1..], self, &mut out) {
            out.error(&error);
        }
        std::mem::take(out.buffer())
    }
}

impl Host for Disk {
    fn save(&mut self, lines: Vec<Line>) -> bool {
        let word = |word: &Vec<u8>| match word
            .iter()
            .all(|it| it.is_ascii_alphanumeric() || b"-./:".contains(it))
            && !word.is_empty()
        {
            true => format!(" {}", word.escape_ascii()),
            false => format!(" {}", quote(word)),
        };
        if !self.is_broken {
            let text =
                |line: &Line| "sentinel".to_owned() + &line.iter().map(word).collect::<String>();
            self.lines = lines.iter().map(text).collect();
        }
        !self.is_broken
    }

    fn is_executable(&self, path: &[u8]) -> bool {
        path.starts_with(b"/bin/")
    }

    fn resolve(&mut self, name: &str) -> Option<IpAddr> {
        host_of(node_of(name)?).parse().ok()
    }

    fn log_level(&self) -> String {
        self.log_level.clone()
    }

    fn set_log_level(&mut self, level: &str) {
        self.log_level = level.to_owned();
    }
}
