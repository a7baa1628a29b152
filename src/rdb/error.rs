//! Why bytes could not be read.

use std::{fmt, io};

#[derive(Debug)]
pub enum Problem {
    Io(io::Error),
    /// The bytes end too soon.
    Truncated,
    Damaged(&'static str),
    /// They may be sound, but hold what this server cannot load.
    Refused(String),
}

#[derive(Debug)]
pub struct ReadError {
    /// How many bytes had been read when the problem showed.
    pub offset: u64,
    pub problem: Problem,
}

pub(super) type Result<T> = std::result::Result<T, Problem>;

#[inline]
pub(super) fn ensure(is_sound: bool, otherwise: &'static str) -> Result<()> {
    match is_sound {
        true => Ok(()),
        false => Err(Problem::Damaged(otherwise)),
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::Truncated => f.write_str("the data ends too soon"),
            Self::Damaged(what) => f.write_str(what),
            Self::Refused(why) => f.write_str(why),
        }
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "at offset {}: {}", self.offset, self.problem)
    }
}
