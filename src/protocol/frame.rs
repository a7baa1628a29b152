//! Reads replies: from a peer that we act as a client of, or from a command that a script called.

use super::{parse_double, parse_integer};

/// No command nests its reply nearly this deep.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub enum Frame<'a> {
    Simple(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    /// RESP3's null, and RESP2's null string and null array.
    Null,
    Boolean(bool),
    Double(f64),
    BigNumber(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    Array(Vec<Frame<'a>>),
    Set(Vec<Frame<'a>>),
    Push(Vec<Frame<'a>>),
    /// Keys and values in turn.
    Map(Vec<Frame<'a>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MalformedFrame;

enum Stop {
    Incomplete,
    Malformed,
}

impl<'a> Frame<'a> {
    /// The first reply in `input` and its length, or `None` if more bytes are needed.
    pub fn parse(input: &'a [u8]) -> Result<Option<(Self, usize)>, MalformedFrame> {
        let mut rest = input;
        match Self::read(&mut rest, 0) {
            Ok(frame) => Ok(Some((frame, input.len() - rest.len()))),
            Err(Stop::Incomplete) => Ok(None),
            Err(Stop::Malformed) => Err(MalformedFrame),
        }
    }

    fn read(input: &mut &'a [u8], depth: usize) -> Result<Self, Stop> {
        let end = memchr::memchr(b'\n', input).ok_or(Stop::Incomplete)?;
        let [kind, line @ .., b'\r'] = &input[..end] else {
            return Err(Stop::Malformed);
        };
        *input = &input[end + 1..];
        let length = || parse_integer(line).and_then(|len| usize::try_from(len).ok());
        let length = || length().ok_or(Stop::Malformed);
        Ok(match (kind, line) {
            (b'+', _) => Self::Simple(line),
            (b'-', _) => Self::Error(line),
            (b':', _) => Self::Integer(parse_integer(line).ok_or(Stop::Malformed)?),
            (b'_', b"") | (b'$' | b'*', b"-1") => Self::Null,
            (b'#', b"t" | b"f") => Self::Boolean(line == b"t"),
            (b',', b"nan") => Self::Double(f64::NAN),
            (b',', _) => Self::Double(parse_double(line).ok_or(Stop::Malformed)?),
            (b'(', _) => Self::BigNumber(line),
            (b'$', _) => Self::Bulk(read_body(input, length()?)?),
            (b'=', _) => match read_body(input, length()?)?.split_at_checked(3) {
                Some((format, [b':', text @ ..])) => Self::Verbatim { format, text },
                _ => return Err(Stop::Malformed),
            },
            (b'*', _) => Self::Array(Self::read_many(input, length()?, depth)?),
            (b'~', _) => Self::Set(Self::read_many(input, length()?, depth)?),
            (b'>', _) => Self::Push(Self::read_many(input, length()?, depth)?),
            (b'%', _) => Self::Map(Self::read_many(input, length()? * 2, depth)?),
            _ => return Err(Stop::Malformed),
        })
    }

    fn read_many(input: &mut &'a [u8], count: usize, depth: usize) -> Result<Vec<Self>, Stop> {
        if depth == MAX_DEPTH {
            return Err(Stop::Malformed);
        }
        (0..count).map(|_| Self::read(input, depth + 1)).collect()
    }
}

fn read_body<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8], Stop> {
    let (body, rest) = input.split_at_checked(len + 2).ok_or(Stop::Incomplete)?;
    *input = rest;
    body.strip_suffix(b"\r\n").ok_or(Stop::Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_parses_only_when_whole() {
        let input = b"%1\r\n+k\r\n*3\r\n$2\r\nab\r\n:-1\r\n_\r\n";
        let values = vec![Frame::Bulk(b"ab"), Frame::Integer(-1), Frame::Null];
        let expected = Frame::Map(vec![Frame::Simple(b"k"), Frame::Array(values)]);
        assert_eq!(Frame::parse(input), Ok(Some((expected, input.len()))));
        for cut in 0..input.len() {
            assert_eq!(Frame::parse(&input[..cut]), Ok(None));
        }
    }

    #[test]
    fn nesting_is_bounded() {
        let deep = b"*1\r\n".repeat(100_000);
        assert_eq!(Frame::parse(&deep), Err(MalformedFrame));
    }
}
