//! How the simple kinds of value are written: switches, numbers, sizes and text.

use super::table::Word;
use crate::protocol::{parse_integer, quote};
use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Why a value was refused, in Redis's words where it has any.
pub type Refusal = Cow<'static, str>;

pub const WRONG_COUNT: &str = "wrong number of arguments";

/// The upper bounds of Redis's numbers, which its error text spells out.
pub const INT: i128 = i32::MAX as i128;
pub const UINT: i128 = u32::MAX as i128;
pub const LONG: i128 = i64::MAX as i128;
pub const ULONG: i128 = u64::MAX as i128;

pub trait Syntax<T> {
    fn takes_several_words(&self) -> bool {
        false
    }

    /// Replaces `value`, or leaves it alone and says why.
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Refusal>;

    fn show(&self, value: &T) -> Vec<u8>;

    /// What follows the name on each of the setting's lines in a file.
    fn file_values(&self, value: &T) -> Vec<String> {
        let shown = self.show(value);
        vec![match shown.is_empty() {
            true => quote(b""),
            false => String::from_utf8_lossy(&shown).into_owned(),
        }]
    }
}

pub fn only_word(words: &[Word]) -> Result<&[u8], Refusal> {
    match words {
        [word] => Ok(word),
        _ => Err(WRONG_COUNT.into()),
    }
}

pub struct YesNo;

impl Syntax<bool> for YesNo {
    fn read(&self, words: &[Word], value: &mut bool) -> Result<(), Refusal> {
        *value = match &only_word(words)?.to_ascii_lowercase()[..] {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

pub fn within<T: TryFrom<i128>>(number: i128, min: i128, max: i128) -> Result<T, Refusal> {
    let fitted = T::try_from(number).ok();
    fitted
        .filter(|_| (min..=max).contains(&number))
        .ok_or_else(|| format!("argument must be between {min} and {max} inclusive").into())
}

/// A whole number between two inclusive bounds.
pub struct Integer(pub i128, pub i128);

impl<T: TryFrom<i128> + Display> Syntax<T> for Integer {
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Refusal> {
        let number = parse_integer(only_word(words)?);
        let number = number.ok_or("argument couldn't be parsed into an integer")?;
        *value = within(number.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A number in another syntax that is then moved between two bounds, and not refused.
pub struct Clamped<S, T>(pub S, pub T, pub T);

impl<T: Ord + Copy, S: Syntax<T>> Syntax<T> for Clamped<S, T> {
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Refusal> {
        self.0.read(words, value)?;
        *value = (*value).clamp(self.1, self.2);
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        self.0.show(value)
    }

    fn file_values(&self, value: &T) -> Vec<String> {
        self.0.file_values(value)
    }
}

const BINARY_UNITS: [(&str, u64); 3] = [("gb", 1 << 30), ("mb", 1 << 20), ("kb", 1 << 10)];
const DECIMAL_UNITS: [(&str, u64); 5] = [
    ("g", 1_000_000_000),
    ("m", 1_000_000),
    ("k", 1000),
    ("b", 1),
    ("", 1),
];

pub fn parse_size(text: &[u8]) -> Option<u64> {
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (number, unit) = text.split_at(digits);
    let mut units = BINARY_UNITS.iter().chain(&DECIMAL_UNITS);
    let (_, bytes) = units.find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(unit))?;
    parse_as::<u64>(number)?.checked_mul(*bytes)
}

pub fn size_with_unit(size: u64) -> String {
    let fits = |(_, bytes): &&(&str, u64)| size > 0 && size.is_multiple_of(*bytes);
    match BINARY_UNITS.iter().find(fits) {
        Some((unit, bytes)) => format!("{}{unit}", size / bytes),
        None => size.to_string(),
    }
}

pub fn parse_as<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// A number of bytes between two inclusive bounds, with an optional unit.
pub struct Size(pub i128, pub i128);

impl<T: TryFrom<i128> + TryInto<u64> + Display + Copy> Syntax<T> for Size {
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Refusal> {
        let size = parse_size(only_word(words)?).ok_or("argument must be a memory value")?;
        *value = within(size.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn file_values(&self, value: &T) -> Vec<String> {
        vec![
            (*value)
                .try_into()
                .map_or(value.to_string(), size_with_unit),
        ]
    }
}

pub struct FileMode;

impl Syntax<u32> for FileMode {
    fn read(&self, words: &[Word], value: &mut u32) -> Result<(), Refusal> {
        let mode = i64::from_str_radix(&String::from_utf8_lossy(only_word(words)?), 8);
        let mode = mode.map_err(|_| "argument couldn't be parsed as an octal number")?;
        *value = within(mode.into(), 0, 0o777)
            .map_err(|_| "argument must be between 0 and 777 inclusive")?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

/// A type that holds one word. An `Option` is `None` for the empty word.
pub trait TextValue: Sized {
    fn from_word(word: &[u8]) -> Result<Self, Refusal>;
    fn as_word(&self) -> &[u8];
}

impl TextValue for Vec<u8> {
    fn from_word(word: &[u8]) -> Result<Self, Refusal> {
        Ok(word.to_vec())
    }

    fn as_word(&self) -> &[u8] {
        self
    }
}

/// Strings end up in INFO and in line-based files, so they never hold a line break.
impl TextValue for String {
    fn from_word(word: &[u8]) -> Result<Self, Refusal> {
        match str::from_utf8(word) {
            Ok(text) if !text.contains(char::is_control) => Ok(text.to_owned()),
            _ => Err("argument must be UTF-8 text without control characters".into()),
        }
    }

    fn as_word(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl TextValue for PathBuf {
    fn from_word(word: &[u8]) -> Result<Self, Refusal> {
        match word.contains(&0) {
            true => Err("a path can't contain a NUL byte".into()),
            false => Ok(OsStr::from_bytes(word).into()),
        }
    }

    fn as_word(&self) -> &[u8] {
        self.as_os_str().as_bytes()
    }
}

impl<T: TextValue> TextValue for Option<T> {
    fn from_word(word: &[u8]) -> Result<Self, Refusal> {
        (!word.is_empty()).then(|| T::from_word(word)).transpose()
    }

    fn as_word(&self) -> &[u8] {
        self.as_ref().map_or(b"", T::as_word)
    }
}

/// One word, and what it must look like.
pub enum Text {
    Any,
    /// A name inside `dir`: the setting's name, and `filename` or `dirname`, for the error.
    BaseName(&'static str, &'static str),
    Address,
    /// An address that other nodes of a cluster must accept.
    BusAddress,
    Hostname,
    NodeName,
}

const MAX_HOSTNAME_BYTES: usize = 255;

impl Text {
    fn check(&self, word: &[u8]) -> Result<(), Refusal> {
        let has_any_of = |bytes: &[u8]| word.iter().any(|byte| bytes.contains(byte));
        let suits_hostname = |byte: &u8| byte.is_ascii_alphanumeric() || b"-.".contains(byte);
        Err(match self {
            Self::BaseName(name, _) if word.is_empty() => format!("{name} can't be empty").into(),
            Self::BaseName(name, kind) if has_any_of(b"/\\") || matches!(word, b"." | b"..") => {
                format!("{name} can't be a path, just a {kind}").into()
            }
            Self::Address | Self::BusAddress if has_any_of(b" ,") => {
                "an address can't contain a space or a comma".into()
            }
            Self::BusAddress if has_any_of(b"=@") || !word.is_ascii() => {
                "an address must be ASCII, without '=' or '@'".into()
            }
            Self::Hostname if word.len() > MAX_HOSTNAME_BYTES => {
                "Hostnames must be less than 256 characters".into()
            }
            Self::Hostname if !word.iter().all(suits_hostname) => {
                "Hostnames may only contain alphanumeric characters, hyphens or dots".into()
            }
            // The first three would break a line of nodes.conf.
            Self::NodeName if has_any_of(b" ,=!#$%&()*+:;<>?@[]^{|}~") => {
                "Announced human node name contained invalid character".into()
            }
            _ => return Ok(()),
        })
    }
}

impl<T: TextValue> Syntax<T> for Text {
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Refusal> {
        let word = only_word(words)?;
        self.check(word)?;
        *value = T::from_word(word)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.as_word().to_vec()
    }

    fn file_values(&self, value: &T) -> Vec<String> {
        vec![quote(value.as_word())]
    }
}

/// A directory that exists, kept absolute. A relative one starts from the one it replaces.
pub struct Directory;

impl Syntax<PathBuf> for Directory {
    fn read(&self, words: &[Word], value: &mut PathBuf) -> Result<(), Refusal> {
        let path = PathBuf::from_word(only_word(words)?)?;
        if path.as_os_str().is_empty() {
            return Err("No such file or directory".into());
        }
        // Going through `.` fails for a file, and for a directory that we may not enter.
        let inside = value.join(path).join(".");
        let resolved = inside.metadata().and_then(|_| inside.canonicalize());
        *value = resolved.map_err(|error| super::error::os_reason(&error))?;
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Text::Any.show(value)
    }

    fn file_values(&self, value: &PathBuf) -> Vec<String> {
        Text::Any.file_values(value)
    }
}

/// Any bytes as one word of a config file.
pub fn quote_if_needed(word: &[u8]) -> String {
    match is_plain_word(word) {
        true => String::from_utf8_lossy(word).into_owned(),
        false => quote(word),
    }
}

pub fn is_plain_word(word: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'".contains(byte);
    !word.is_empty() && word.iter().all(is_plain)
}
