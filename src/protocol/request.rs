//! Parses requests in place: RESP arrays of bulk strings, and inline commands.
//!
//! Arguments are slices of the input, so an announced length reserves nothing. A request that
//! arrives in pieces is checked once as it comes and sliced once when whole.

use super::number::is_c_space;
use super::{Error, parse_integer, split_words};

/// The longest inline command, and the longest line that may announce a length.
const MAX_LINE_BYTES: usize = 64 * 1024;
const MAX_ARGUMENTS: i64 = i32::MAX as i64;
/// Enough for AUTH and HELLO, and too little for a stranger to fill memory with.
const MAX_ARGUMENTS_BEFORE_AUTH: i64 = 10;
const MAX_BULK_BYTES_BEFORE_AUTH: i64 = 16 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct RequestLimits {
    pub max_bulk_bytes: u64,
    pub authenticated: bool,
}

impl RequestLimits {
    /// For what a server has accepted already. It only keeps lengths from overflowing.
    pub const NONE: Self = Self {
        max_bulk_bytes: isize::MAX as u64 / 2,
        authenticated: true,
    };
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// The first `len` bytes were a request. It has no arguments if it was an empty one.
    Whole {
        len: usize,
    },
    /// An inline command with quotes, whose words are not slices of the input.
    Quoted {
        len: usize,
        words: Vec<Vec<u8>>,
    },
    Incomplete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    Malformed(&'static str),
    ExpectedBulk(u8),
}

impl From<ProtocolError> for Error {
    fn from(error: ProtocolError) -> Self {
        match error {
            ProtocolError::Malformed(why) => Self::new(format!("ERR Protocol error: {why}")),
            ProtocolError::ExpectedBulk(byte) => Self::new(
                [
                    b"ERR Protocol error: expected '$', got '",
                    &[byte][..],
                    b"'",
                ]
                .concat(),
            ),
        }
    }
}

/// How far into an incomplete array the bytes have been checked.
#[derive(Clone, Copy, Debug)]
struct Progress {
    offset: usize,
    bulks_left: usize,
    /// Where the last bulk string that was announced ends.
    needed: usize,
}

#[derive(Debug, Default)]
pub struct RequestParser {
    progress: Option<Progress>,
}

impl RequestParser {
    /// The least length of the incomplete request, by what it has announced.
    pub fn needed(&self) -> usize {
        self.progress.map_or(0, |progress| progress.needed)
    }

    /// Parses the request that starts `input`, and appends its arguments to `args` if it is whole.
    /// After `Incomplete`, the next call must pass the same bytes and more.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        args: &mut Vec<&'a [u8]>,
    ) -> Result<Parsed, ProtocolError> {
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input, args),
        }
        if let Some(progress) = &mut self.progress {
            if !progress.advance(input, limits, |_| ())? {
                return Ok(Parsed::Incomplete);
            }
            self.progress = None;
        }
        let Some(mut progress) = Progress::start(input, limits)? else {
            return Ok(Parsed::Incomplete);
        };
        let args_before = args.len();
        let whole = progress.advance(input, limits, |arg| args.push(arg));
        if whole != Ok(true) {
            args.truncate(args_before);
            self.progress = Some(progress);
            return whole.map(|_| Parsed::Incomplete);
        }
        Ok(Parsed::Whole {
            len: progress.offset,
        })
    }
}

impl Progress {
    #[inline]
    fn start(input: &[u8], limits: RequestLimits) -> Result<Option<Self>, ProtocolError> {
        let Some((count, offset)) = read_length(input, "too big mbulk count string")? else {
            return Ok(None);
        };
        let count = count
            .filter(|&count| count <= MAX_ARGUMENTS)
            .ok_or(ProtocolError::Malformed("invalid multibulk length"))?;
        if count > MAX_ARGUMENTS_BEFORE_AUTH && !limits.authenticated {
            return Err(ProtocolError::Malformed("unauthenticated multibulk length"));
        }
        let bulks_left = count.max(0) as usize;
        Ok(Some(Self {
            offset,
            bulks_left,
            needed: 0,
        }))
    }

    /// Passes over whole bulk strings. True once the last one is behind.
    #[inline]
    fn advance<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        mut found: impl FnMut(&'a [u8]),
    ) -> Result<bool, ProtocolError> {
        while self.bulks_left > 0 {
            let rest = &input[self.offset..];
            let Some((len, start)) = read_length(rest, "too big bulk count string")? else {
                return Ok(false);
            };
            if rest[0] != b'$' {
                return Err(ProtocolError::ExpectedBulk(rest[0]));
            }
            let len = len
                .filter(|&len| len >= 0 && len as u64 <= limits.max_bulk_bytes)
                .ok_or(ProtocolError::Malformed("invalid bulk length"))?;
            if len > MAX_BULK_BYTES_BEFORE_AUTH && !limits.authenticated {
                return Err(ProtocolError::Malformed("unauthenticated bulk length"));
            }
            let end = start + len as usize;
            if rest.len() < end + 2 {
                self.needed = self.offset + end + 2;
                return Ok(false);
            }
            found(&rest[start..end]);
            self.offset += end + 2;
            self.bulks_left -= 1;
        }
        Ok(true)
    }
}

/// The number on a line such as `$12\r\n`, if it is one, and the line's length.
type LengthLine = (Option<i64>, usize);

#[inline(always)]
fn read_length(input: &[u8], too_long: &'static str) -> Result<Option<LengthLine>, ProtocolError> {
    let value = |digit: &u8| i64::from(digit - b'0');
    match input {
        [b'$' | b'*', ones @ b'0'..=b'9', b'\r', _, ..] => Ok(Some((Some(value(ones)), 4))),
        [
            b'$' | b'*',
            tens @ b'1'..=b'9',
            ones @ b'0'..=b'9',
            b'\r',
            _,
            ..,
        ] => Ok(Some((Some(value(tens) * 10 + value(ones)), 5))),
        _ => read_long_length(input, too_long),
    }
}

fn read_long_length(
    input: &[u8],
    too_long: &'static str,
) -> Result<Option<LengthLine>, ProtocolError> {
    match memchr::memchr(b'\r', &input[..input.len().min(MAX_LINE_BYTES + 1)]) {
        None if input.len() > MAX_LINE_BYTES => Err(ProtocolError::Malformed(too_long)),
        Some(end) if end + 2 <= input.len() => {
            Ok(Some((input.get(1..end).and_then(parse_integer), end + 2)))
        }
        _ => Ok(None),
    }
}

fn parse_inline<'a>(input: &'a [u8], args: &mut Vec<&'a [u8]>) -> Result<Parsed, ProtocolError> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 1)]) else {
        if input.len() > MAX_LINE_BYTES {
            return Err(ProtocolError::Malformed("too big inline request"));
        }
        return Ok(Parsed::Incomplete);
    };
    let (line, len) = (&input[..end], end + 1);
    let is_subtle = |byte: &u8| matches!(byte, b'"' | b'\'' | 0 | 0x0b | 0x0c);
    if line.iter().any(is_subtle) {
        let words =
            split_words(line).ok_or(ProtocolError::Malformed("unbalanced quotes in request"))?;
        return Ok(Parsed::Quoted { len, words });
    }
    let words = line.split(|&byte| is_c_space(byte));
    args.extend(words.filter(|word| !word.is_empty()));
    Ok(Parsed::Whole { len })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{encode_command, quote};
    use proptest::collection::vec;
    use proptest::prelude::*;

    const LIMITS: RequestLimits = RequestLimits {
        max_bulk_bytes: 512 << 20,
        authenticated: true,
    };

    type Requests = Vec<Vec<Vec<u8>>>;

    /// Feeds `stream` in pieces of `step` bytes.
    fn parse_all(stream: &[u8], step: usize) -> (Requests, Option<ProtocolError>) {
        let (mut parser, mut requests) = (RequestParser::default(), Vec::new());
        let (mut start, mut end) = (0, 0);
        loop {
            let mut args = Vec::new();
            match parser.parse(&stream[start..end], LIMITS, &mut args) {
                Ok(Parsed::Whole { len }) => {
                    requests.push(args.iter().map(|arg| arg.to_vec()).collect());
                    start += len;
                }
                Ok(Parsed::Quoted { len, words }) => {
                    requests.push(words);
                    start += len;
                }
                Ok(Parsed::Incomplete) if end == stream.len() => return (requests, None),
                Ok(Parsed::Incomplete) => end = stream.len().min(end + step),
                Err(error) => return (requests, Some(error)),
            }
        }
    }

    #[test]
    fn malformed_requests_are_named() {
        let long = "x".repeat(MAX_LINE_BYTES + 1);
        for (input, why) in [
            ("*x\r\n", "invalid multibulk length"),
            ("*3000000000\r\n", "invalid multibulk length"),
            ("*1\r\n$-1\r\n", "invalid bulk length"),
            ("*1\r\n$536870913\r\n", "invalid bulk length"),
            ("set \"a\r\n", "unbalanced quotes in request"),
            (&long, "too big inline request"),
            (&format!("*{long}"), "too big mbulk count string"),
            (&format!("*1\r\n${long}"), "too big bulk count string"),
        ] {
            let (_, error) = parse_all(input.as_bytes(), 4096);
            assert_eq!(error, Some(ProtocolError::Malformed(why)));
        }
        let (_, error) = parse_all(b"*1\r\n:1\r\n", 1);
        assert_eq!(error, Some(ProtocolError::ExpectedBulk(b':')));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn requests_survive_any_split(
            requests in vec((vec(vec(any::<u8>(), 0..130), 1..12), any::<bool>()), 0..6),
            step in 1..200usize,
        ) {
            let mut stream = Vec::new();
            for (words, inline) in &requests {
                if *inline {
                    let quoted: Vec<_> = words.iter().map(|word| quote(word)).collect();
                    stream.extend(quoted.join(" ").bytes().chain(*b"\r\n"));
                } else {
                    encode_command(&mut stream, words);
                }
            }
            let expected: Requests = requests.into_iter().map(|(words, _)| words).collect();
            prop_assert_eq!(parse_all(&stream, step), (expected, None));
        }

        #[test]
        fn noise_parses_the_same_however_it_is_split(
            noise in "([*$][-0-9]{0,2}\r\n|[a \"'\r\n*$0-3]){0,30}",
            step in 1..8usize,
        ) {
            prop_assert_eq!(parse_all(noise.as_bytes(), step), parse_all(noise.as_bytes(), 1000));
        }
    }
}
