//! A reply, its parser and its one-line notation. Nothing here is shared with the server, so a
//! mistake in the server's protocol code cannot cancel itself out.

use super::command::quote;
use std::fmt;
use std::io::{self, BufRead, Read};

/// A RESP2 or RESP3 reply. Each variant shows how it is displayed, and so how a test writes it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// `OK`
    Simple(String),
    /// `-ERR syntax error`
    Error(String),
    /// `42`
    Int(i64),
    /// `"text\r\n\xff"`
    Bulk(Vec<u8>),
    /// `nil`: RESP2's missing string.
    Nil,
    /// `nil-array`: RESP2's missing array.
    NilArray,
    /// `null`: RESP3's one form of both.
    Null,
    /// `[1, "a"]`
    Array(Vec<Value>),
    /// `~[1, "a"]`
    Set(Vec<Value>),
    /// `>["message", "channel", "text"]`
    Push(Vec<Value>),
    /// `{"a": 1, "b": 2}`
    Map(Vec<(Value, Value)>),
    /// `double(1.5)`, with the digits as they were sent.
    Double(String),
    /// `true`
    Bool(bool),
    /// `big(12345678901234567890)`
    Big(String),
    /// `txt"text"`
    Verbatim(String, Vec<u8>),
    /// `|{"a": 1} OK`: attributes, then the reply that they describe.
    Attributed(Vec<(Value, Value)>, Box<Value>),
}

impl Value {
    /// Reads one reply. Anything but strict RESP is an error.
    pub fn read(input: &mut impl BufRead) -> io::Result<Value> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let malformed = || io::Error::other(format!("malformed reply {}", quote(&line)));
        let [kind, body @ .., b'\r', b'\n'] = &line[..] else {
            return Err(malformed());
        };
        let text = String::from_utf8_lossy(body).into_owned();
        let length = || text.parse::<usize>().map_err(|_| malformed());
        Ok(match (kind, body) {
            (b'+', _) => Value::Simple(text),
            (b'-', _) => Value::Error(text),
            (b':', _) => Value::Int(text.parse().map_err(|_| malformed())?),
            (b',', _) => Value::Double(text),
            (b'(', _) => Value::Big(text),
            (b'#', b"t" | b"f") => Value::Bool(body == b"t"),
            (b'_', b"") => Value::Null,
            (b'$', b"-1") => Value::Nil,
            (b'*', b"-1") => Value::NilArray,
            (b'$', _) => Value::Bulk(read_blob(input, length()?)?),
            (b'=', _) => match read_blob(input, length()?)?.split_at_checked(3) {
                Some((format, [b':', text @ ..])) => {
                    Value::Verbatim(format.escape_ascii().to_string(), text.to_vec())
                }
                _ => return Err(malformed()),
            },
            (b'*', _) => Value::Array(read_items(input, length()?)?),
            (b'~', _) => Value::Set(read_items(input, length()?)?),
            (b'>', _) => Value::Push(read_items(input, length()?)?),
            (b'%', _) => Value::Map(read_pairs(input, length()?)?),
            (b'|', _) => {
                Value::Attributed(read_pairs(input, length()?)?, Value::read(input)?.into())
            }
            _ => return Err(malformed()),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Value::Nil | Value::NilArray | Value::Null)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Value::Error(_))
    }

    /// An integer, or a string that spells one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Value::Int(number) => *number,
            _ => match self.text().parse() {
                Ok(number) => number,
                Err(_) => panic!("expected an integer, got {self}"),
            },
        }
    }

    /// The content of any kind of string, but not of an error.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Value::Bulk(bytes) | Value::Verbatim(_, bytes) => bytes,
            Value::Simple(text) | Value::Double(text) | Value::Big(text) => text.as_bytes(),
            _ => panic!("expected a string, got {self}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// The elements of an array, a set or a push.
    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Value::Array(items) | Value::Set(items) | Value::Push(items) => items,
            _ => panic!("expected an array, got {self}"),
        }
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Value::text).collect()
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(&Value, &Value)> {
        match self {
            Value::Map(pairs) => pairs.iter().map(|(key, value)| (key, value)).collect(),
            Value::Array(items) if items.len() % 2 == 0 => {
                items.chunks(2).map(|pair| (&pair[0], &pair[1])).collect()
            }
            _ => panic!("expected a map, got {self}"),
        }
    }

    /// The value under `name` in a map of either protocol.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Value {
        let mut pairs = self.pairs().into_iter();
        match pairs.find(|(key, _)| key.bytes() == name.as_bytes()) {
            Some((_, value)) => value,
            None => panic!("no field {name:?} in {self}"),
        }
    }

    /// The same reply with its outermost elements in order, for when the order is unspecified.
    pub fn sorted(mut self) -> Value {
        match &mut self {
            Value::Array(items) | Value::Set(items) => items.sort(),
            Value::Map(pairs) => pairs.sort(),
            _ => {}
        }
        self
    }
}

fn read_blob(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut blob = Vec::new();
    input.take(length as u64).read_to_end(&mut blob)?;
    let mut end = [0; 2];
    input.read_exact(&mut end)?;
    match &end {
        b"\r\n" => Ok(blob),
        _ => Err(io::Error::other("a string runs past its stated length")),
    }
}

fn read_items(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

fn read_pairs(input: &mut impl BufRead, count: usize) -> io::Result<Vec<(Value, Value)>> {
    (0..count)
        .map(|_| Ok((Value::read(input)?, Value::read(input)?)))
        .collect()
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let map = |pairs: &[(Value, Value)]| {
            let entries = pairs.iter().map(|(key, value)| format!("{key}: {value}"));
            format!("{{{}}}", entries.collect::<Vec<_>>().join(", "))
        };
        let list = |items: &[Value]| {
            let items = items.iter().map(Value::to_string);
            format!("[{}]", items.collect::<Vec<_>>().join(", "))
        };
        match self {
            Value::Simple(text) => f.write_str(text),
            Value::Error(text) => write!(f, "-{text}"),
            Value::Int(number) => write!(f, "{number}"),
            Value::Bulk(bytes) => f.write_str(&quote(bytes)),
            Value::Nil => f.write_str("nil"),
            Value::NilArray => f.write_str("nil-array"),
            Value::Null => f.write_str("null"),
            Value::Array(items) => f.write_str(&list(items)),
            Value::Set(items) => write!(f, "~{}", list(items)),
            Value::Push(items) => write!(f, ">{}", list(items)),
            Value::Map(pairs) => f.write_str(&map(pairs)),
            Value::Double(digits) => write!(f, "double({digits})"),
            Value::Bool(truth) => write!(f, "{truth}"),
            Value::Big(digits) => write!(f, "big({digits})"),
            Value::Verbatim(format, bytes) => write!(f, "{format}{}", quote(bytes)),
            Value::Attributed(pairs, reply) => write!(f, "|{} {reply}", map(pairs)),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
