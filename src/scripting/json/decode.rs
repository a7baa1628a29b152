//! `cjson.decode`. Its errors name the token that was found and where, as scripts expect.

use std::borrow::Cow;

use super::{JsonSettings, ON, Setting, expect_one_argument};
use crate::protocol::{parse_double, parse_integer};
use crate::scripting::lua::{Lua, MAX_TABLE_ENTRIES, Outcome, Raise, Return};
use crate::scripting::up_to_nul;

pub fn decode(lua: &Lua) -> Outcome {
    expect_one_argument(lua)?;
    let json = lua.bytes_argument(1)?;
    if let [0, _, ..] | [_, 0, ..] = json {
        return Err(Raise::message(
            "JSON parser does not support UTF-16 or UTF-32",
        ));
    }
    let mut decoder = Decoder {
        lua,
        settings: JsonSettings::current(lua),
        json: up_to_nul(json),
        offset: 0,
        token_start: 0,
    };
    let first = decoder.token();
    decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Return::ONE,
        other => Err(decoder.expected("the end", &other)),
    }
}

enum Token<'a> {
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    lua: &'a Lua,
    settings: JsonSettings,
    json: &'a [u8],
    offset: usize,
    token_start: usize,
}

impl<'a> Decoder<'a> {
    fn expected(&self, wanted: &str, found: &Token) -> Raise {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        let at = self.token_start + 1;
        Raise::message(format!(
            "Expected {wanted} but found {found} at character {at}"
        ))
    }

    fn value(&mut self, token: Token, depth: usize) -> Result<(), Raise> {
        match token {
            Token::String(text) => self.lua.push_bytes(text),
            Token::Number(number) => self.lua.push_number(number),
            Token::Boolean(value) => self.lua.push_boolean(value),
            Token::Null => self.lua.push_null(),
            Token::Mark(b'[') => self.table(b']', depth + 1)?,
            Token::Mark(b'{') => self.table(b'}', depth + 1)?,
            other => return Err(self.expected("value", &other)),
        }
        Ok(())
    }

    fn table(&mut self, closer: u8, depth: usize) -> Result<(), Raise> {
        if !self.settings.allows_depth(Setting::DecodeDepth, depth) || !self.lua.reserve(3) {
            return Err(Raise::message(format!(
                "Found too many nested data structures ({depth}) at character {}",
                self.offset
            )));
        }
        self.lua.check_memory()?;
        self.lua.push_table();
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(());
        }
        for position in 1..=MAX_TABLE_ENTRIES as i32 {
            let wanted = if closer == b']' {
                self.value(token, depth)?;
                self.lua.set_item(-2, position);
                "comma or array end"
            } else {
                self.member(token, depth)?;
                "comma or object end"
            };
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == closer => return Ok(()),
                other => return Err(self.expected(wanted, &other)),
            };
        }
        Err(Raise::message("table overflow"))
    }

    fn member(&mut self, key: Token, depth: usize) -> Result<(), Raise> {
        match key {
            Token::String(key) => self.lua.push_bytes(key),
            other => return Err(self.expected("object key string", &other)),
        }
        let value = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.expected("colon", &other)),
        };
        self.value(value, depth)?;
        self.lua.set(-3);
        Ok(())
    }

    fn rest(&self) -> &'a [u8] {
        &self.json[self.offset..]
    }

    fn token(&mut self) -> Token<'a> {
        while let [b' ' | b'\t' | b'\n' | b'\r', ..] = self.rest() {
            self.offset += 1;
        }
        self.token_start = self.offset;
        let rest = self.rest();
        let (token, len) = match rest {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => {
                return self.string().unwrap_or_else(|problem| {
                    self.token_start = self.offset;
                    Token::Invalid(problem)
                });
            }
            _ if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            _ if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            _ if rest.starts_with(b"null") => (Token::Null, 4),
            [first, ..] => {
                let standard_start = matches!(first, b'-' | b'0'..=b'9');
                let allowed = match is_outside_json(rest) {
                    true => self.settings[Setting::DecodeInvalidNumbers] == ON,
                    false => standard_start,
                };
                match leading_number(rest).filter(|_| allowed) {
                    Some((number, len)) => (Token::Number(number), len),
                    None if standard_start || allowed => (Token::Invalid("invalid number"), 0),
                    None => (Token::Invalid("invalid token"), 0),
                }
            }
        };
        self.offset += len;
        token
    }

    fn string(&mut self) -> Result<Token<'a>, &'static str> {
        self.offset += 1;
        let mut unescaped = Vec::new();
        loop {
            let rest = self.rest();
            let plain = &rest[..memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len())];
            self.offset += plain.len();
            let (character, len) = match self.rest() {
                [] => return Err("unexpected end of string"),
                [b'"', ..] => {
                    self.offset += 1;
                    if unescaped.is_empty() {
                        return Ok(Token::String(plain.into()));
                    }
                    unescaped.extend_from_slice(plain);
                    return Ok(Token::String(unescaped.into()));
                }
                [_, b'u', ..] => {
                    unicode_escape(self.rest()).ok_or("invalid unicode escape code")?
                }
                [_, same @ (b'"' | b'\\' | b'/'), ..] => (char::from(*same), 2),
                [_, b'b', ..] => ('\x08', 2),
                [_, b't', ..] => ('\t', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'f', ..] => ('\x0c', 2),
                [_, b'r', ..] => ('\r', 2),
                _ => return Err("invalid escape code"),
            };
            unescaped.extend_from_slice(plain);
            unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.offset += len;
        }
    }
}

/// The character that one `\uXXXX` or a surrogate pair of them stands for, and their length.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut unit = [0; 2];
        hex::decode_to_slice(escape.strip_prefix(b"\\u")?, &mut unit).ok()?;
        Some(u16::from_be_bytes(unit))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

/// Whether a number starts in a way that C reads and JSON does not.
fn is_outside_json(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
        [a, b, c, ..] if matches!(&[*a, *b, *c].map(|byte| byte | 0x20), b"inf" | b"nan") => true,
        _ => text.starts_with(b"+"),
    }
}

/// The longest number that `text` starts with, as `strtod` finds it, and its length.
fn leading_number(text: &[u8]) -> Option<(f64, usize)> {
    /// Whatever follows a shorter match is an error, so the search only has to place the error.
    const MAX_PARTIAL_BYTES: usize = 64;
    let read = |digits: &[u8]| match parse_integer(digits) {
        Some(integer) => Some(integer as f64),
        None => (str::from_utf8(digits).ok()?.parse().ok()).or_else(|| parse_double(digits)),
    };
    let in_number = |byte: &&u8| byte.is_ascii_alphanumeric() || b".+-".contains(byte);
    let longest = text.iter().take_while(in_number).count();
    let mut lengths = std::iter::once(longest).chain((1..longest.min(MAX_PARTIAL_BYTES)).rev());
    lengths.find_map(|len| Some((read(&text[..len])?, len)))
}
