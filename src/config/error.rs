//! A line of configuration with its place, and what can be wrong with one.

use super::table::Word;
use std::fmt::{self, Display};
use std::io;

/// Why the server cannot start: one line, with the place, the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError(String);

impl ConfigError {
    pub fn new(message: impl Display) -> Self {
        let mut line = String::new();
        for character in message.to_string().chars() {
            match character.is_control() {
                true => line.extend(character.escape_default()),
                false => line.push(character),
            }
        }
        Self(line)
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ConfigError {}

/// A line that another module interprets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directive {
    /// The words after the directive's own name.
    pub arguments: Vec<Word>,
    /// Such as `/etc/redis/redis.conf:12`.
    pub place: String,
    /// Whether it is in the file that a rewrite replaces.
    pub is_in_main_file: bool,
}

impl Directive {
    pub fn error(&self, reason: impl Display) -> ConfigError {
        ConfigError::new(format_args!("{}: {reason}", self.place))
    }
}

/// The system's words for an error, without the number that Rust adds.
pub fn os_reason(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or(&text).to_owned()
}
