//! An error reply.

use std::borrow::Cow;
use std::fmt;

/// The text of an error reply, starting with its code, such as `ERR` or `WRONGTYPE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const NO_SUCH_DATABASE: Self = Self::fixed("ERR DB index is out of range");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const NAN_OR_INFINITY: Self = Self::fixed("ERR increment would produce NaN or Infinity");

    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    /// An error that repeats a client's argument, which need not be UTF-8.
    /// As in Redis, line breaks at its end are dropped.
    pub fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        let mut text = [before.as_bytes(), up_to_nul(argument), after.as_bytes()].concat();
        while text.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        Self::new(text)
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::new(format!(
            "ERR wrong number of arguments for '{command}' command"
        ))
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }

    /// The first word, by which INFO counts errors.
    pub fn code(&self) -> &[u8] {
        &self.0[..memchr::memchr(b' ', &self.0).unwrap_or(self.0.len())]
    }
}

/// Redis formats arguments as C strings, so a NUL ends them.
pub fn up_to_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_argument_loses_the_line_breaks_that_would_end_the_error() {
        let text = |after| Error::quoting("ERR bad ", b"x\r\n", after).to_string();
        assert_eq!(text(""), "ERR bad x");
        assert_eq!(text("."), "ERR bad x\r\n.");
    }
}
