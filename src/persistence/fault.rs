//! Why a file cannot be loaded.

use crate::config::os_reason;
use std::fmt::{self, Display};
use std::io;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub file: PathBuf,
    /// Where the damage is. A file that cannot be read at all has none.
    pub offset: Option<u64>,
    pub reason: String,
}

impl Fault {
    pub fn at(file: &Path, offset: u64, reason: impl Display) -> Self {
        Self {
            offset: Some(offset),
            ..Self::of(file, reason)
        }
    }

    pub fn of(file: &Path, reason: impl Display) -> Self {
        Self {
            file: file.to_owned(),
            offset: None,
            reason: reason.to_string(),
        }
    }

    /// For `map_err`.
    pub fn unreadable(file: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::of(file, os_reason(&error))
    }
}

impl Display for Fault {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        let Self { file, reason, .. } = self;
        match self.offset {
            Some(offset) => write!(to, "{file:?}, at offset {offset}: {reason}"),
            None => write!(to, "{file:?}: {reason}"),
        }
    }
}
