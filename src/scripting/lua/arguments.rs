//! Reads a native's arguments, with the errors of Lua's own library.

use super::{Kind, Lua, truncate};

/// An error for a native to raise.
#[derive(Debug)]
pub enum Raise {
    /// A message, to follow the caller's chunk name and line.
    Located(Vec<u8>),
    /// "bad argument #n to 'name' (reason)".
    Argument(i32, String),
    /// The value on top of the stack.
    Top,
}

impl Raise {
    pub fn message(text: impl Into<Vec<u8>>) -> Self {
        Self::Located(text.into())
    }

    pub fn argument(position: i32, reason: impl Into<String>) -> Self {
        Self::Argument(position, reason.into())
    }
}

impl Lua {
    pub fn wrong_type(&self, position: i32, expected: &str) -> Raise {
        let found = self.kind(position).name();
        Raise::argument(position, format!("{expected} expected, got {found}"))
    }

    pub fn bytes_argument(&self, position: i32) -> Result<&[u8], Raise> {
        self.bytes(position)
            .ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub fn number_argument(&self, position: i32) -> Result<f64, Raise> {
        self.number(position)
            .ok_or_else(|| self.wrong_type(position, "number"))
    }

    pub fn integer_argument(&self, position: i32) -> Result<i64, Raise> {
        self.number_argument(position).map(truncate)
    }

    pub fn optional_integer(&self, position: i32) -> Result<Option<i64>, Raise> {
        if self.is_missing(position) {
            return Ok(None);
        }
        self.integer_argument(position).map(Some)
    }

    pub fn require_argument(&self, position: i32) -> Result<(), Raise> {
        match self.kind(position) {
            Kind::Absent => Err(Raise::argument(position, "value expected")),
            _ => Ok(()),
        }
    }
}
