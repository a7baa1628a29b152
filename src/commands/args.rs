//! The one cursor through which a handler reads its arguments.

use crate::keyspace::Millis;
use crate::protocol::{Error, parse_double, parse_integer};
use std::ops::RangeInclusive;

#[derive(Clone, Debug)]
pub struct Args<'a> {
    name: &'static str,
    words: &'a [&'a [u8]],
    rest: &'a [&'a [u8]],
}

/// An argument in upper case, to match against option names.
pub struct Word<'a> {
    upper: [u8; 32],
    pub text: &'a [u8],
}

impl Word<'_> {
    /// Empty for an argument that is longer than any option.
    #[inline]
    pub fn upper(&self) -> &[u8] {
        self.upper.get(..self.text.len()).unwrap_or_default()
    }
}

impl<'a> Args<'a> {
    /// Starts after the command's name, which is `skip` words long.
    #[inline]
    pub fn new(name: &'static str, words: &'a [&'a [u8]], skip: usize) -> Self {
        let rest = &words[skip..];
        Self { name, words, rest }
    }

    /// The command's name in its row.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The whole command, as it was sent.
    pub fn words(&self) -> &'a [&'a [u8]] {
        self.words
    }

    /// How many arguments are left.
    #[inline]
    pub fn len(&self) -> usize {
        self.rest.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    #[inline]
    pub fn peek(&self) -> Option<&'a [u8]> {
        self.rest.first().copied()
    }

    #[inline]
    pub fn optional(&mut self) -> Option<&'a [u8]> {
        self.rest.split_off_first().copied()
    }

    /// The next argument. A missing one is a syntax error.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Error> {
        self.optional().ok_or(Error::SYNTAX)
    }

    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [&'a [u8]], Error> {
        self.rest.split_off(..count).ok_or(Error::SYNTAX)
    }

    #[inline]
    pub fn rest(&mut self) -> &'a [&'a [u8]] {
        std::mem::take(&mut self.rest)
    }

    /// The remaining arguments in twos. An odd one out is an arity error.
    #[inline]
    pub fn pairs(&mut self) -> Result<&'a [[&'a [u8]; 2]], Error> {
        match self.rest().as_chunks() {
            (pairs, []) => Ok(pairs),
            _ => Err(self.wrong_arity()),
        }
    }

    /// The next argument, for `match word.upper() { b"NX" => ... }`.
    #[inline]
    pub fn word(&mut self) -> Option<Word<'a>> {
        let text = self.optional()?;
        let mut upper = [0; 32];
        for (to, from) in upper.iter_mut().zip(text) {
            *to = from.to_ascii_uppercase();
        }
        Some(Word { upper, text })
    }

    /// Takes the next argument if it is this keyword, in any case.
    #[inline]
    pub fn keyword(&mut self, keyword: &str) -> bool {
        let is_keyword = |word: &[u8]| word.eq_ignore_ascii_case(keyword.as_bytes());
        self.peek().is_some_and(is_keyword) && self.optional().is_some()
    }

    #[inline]
    pub fn integer(&mut self) -> Result<i64, Error> {
        parse_integer(self.bytes()?).ok_or(Error::NOT_AN_INTEGER)
    }

    /// An integer in a range, with Redis's usual errors.
    pub fn integer_in(&mut self, range: RangeInclusive<i64>) -> Result<i64, Error> {
        let value = self.integer()?;
        if !range.contains(&value) {
            let (min, max) = range.into_inner();
            let text = format!("ERR value is out of range, value must between {min} and {max}");
            return Err(Error::new(text));
        }
        Ok(value)
    }

    /// An integer in a range, with one error for anything else.
    pub fn integer_or(
        &mut self,
        range: RangeInclusive<i64>,
        error: &'static str,
    ) -> Result<i64, Error> {
        let value = parse_integer(self.bytes()?).filter(|value| range.contains(value));
        value.ok_or(Error::fixed(error))
    }

    /// A count that may be zero.
    pub fn count(&mut self) -> Result<usize, Error> {
        let count = parse_integer(self.bytes()?).and_then(|count| usize::try_from(count).ok());
        count.ok_or(Error::NOT_POSITIVE)
    }

    #[inline]
    pub fn double(&mut self) -> Result<f64, Error> {
        parse_double(self.bytes()?).ok_or(Error::NOT_A_FLOAT)
    }

    /// The number of a database.
    pub fn database(&mut self, databases: usize) -> Result<usize, Error> {
        let index = self.integer_in(i32::MIN.into()..=i32::MAX.into())?;
        let index = usize::try_from(index)
            .ok()
            .filter(|&index| index < databases);
        index.ok_or(Error::NO_SUCH_DATABASE)
    }

    /// The deadline for a timeout in seconds. A timeout of zero has none.
    pub fn deadline_from_seconds(&mut self, now: Millis) -> Result<Option<Millis>, Error> {
        let seconds = parse_double(self.bytes()?);
        let seconds = seconds.ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
        deadline(now, (seconds * 1000.0).ceil() as i64)
    }

    /// The deadline for a timeout in milliseconds. A timeout of zero has none.
    pub fn deadline_from_millis(&mut self, now: Millis) -> Result<Option<Millis>, Error> {
        let error = "ERR timeout is not an integer or out of range";
        deadline(now, self.integer_or(i64::MIN..=i64::MAX, error)?)
    }

    /// Refuses leftovers.
    #[inline]
    pub fn finish(&self) -> Result<(), Error> {
        if self.is_empty() {
            Ok(())
        } else {
            Err(Error::SYNTAX)
        }
    }

    pub fn wrong_arity(&self) -> Error {
        Error::wrong_arity(self.name)
    }

    pub fn invalid_expire_time(&self) -> Error {
        Error::new(format!(
            "ERR invalid expire time in '{}' command",
            self.name
        ))
    }

    /// The error of a subcommand whose arguments fit none of its forms.
    pub fn subcommand_syntax(&self) -> Error {
        let container = self
            .name
            .split('|')
            .next()
            .unwrap_or_default()
            .to_uppercase();
        let subcommand = self.words.get(1).copied().unwrap_or_default();
        Error::quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            &subcommand[..subcommand.len().min(128)],
            &format!("'. Try {container} HELP."),
        )
    }
}

fn deadline(now: Millis, timeout: i64) -> Result<Option<Millis>, Error> {
    match (timeout, timeout.checked_add(now as i64)) {
        (..0, _) => Err(Error::fixed("ERR timeout is negative")),
        (0, _) => Ok(None),
        (_, Some(deadline)) => Ok(Some(deadline as Millis)),
        (_, None) => Err(Error::fixed("ERR timeout is out of range")),
    }
}
