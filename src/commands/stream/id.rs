//! The ways that an argument can name an entry.

use crate::protocol::{Error, is_c_space, parse_integer, up_to_nul};
use crate::types::stream::StreamId;
use smallvec::SmallVec;
use std::ops::RangeInclusive;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");

/// Redis reads no longer an ID, however many of its digits are leading zeros.
const MAX_ID_BYTES: usize = 127;

/// The ID that XADD is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    FromClock,
    /// `ms-*`
    NextIn(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(text: &[u8]) -> Result<Self, Error> {
        match split(text)? {
            (b"*", None) => Ok(Self::FromClock),
            (ms, Some(b"*")) => number(ms).map(Self::NextIn),
            _ => exact(text).map(Self::Exactly),
        }
    }

    /// It may still be too small. `next` is the lowest ID that the stream can take.
    #[inline]
    pub fn resolve(self, next: StreamId, now: u64) -> StreamId {
        match self {
            Self::FromClock => next.max(StreamId::new(now, 0)),
            Self::NextIn(ms) if ms == next.ms => next,
            Self::NextIn(ms) => StreamId::new(ms, 0),
            Self::Exactly(id) => id,
        }
    }
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn exact(text: &[u8]) -> Result<StreamId, Error> {
    numeric(text, 0)
}

pub fn all_exact(texts: &[&[u8]]) -> Result<SmallVec<[StreamId; 8]>, Error> {
    texts.iter().map(|text| exact(text)).collect()
}

/// Also `-` and `+`.
pub fn bound(text: &[u8], missing_seq: u64) -> Result<StreamId, Error> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => numeric(text, missing_seq),
    }
}

/// The first ID of an interval. A `(` before it leaves it out.
pub fn start(text: &[u8]) -> Result<StreamId, Error> {
    let Some(excluded) = text.strip_prefix(b"(") else {
        return bound(text, 0);
    };
    let first = numeric(excluded, 0)?.successor();
    first.ok_or(Error::fixed("ERR invalid start ID for the interval"))
}

fn end(text: &[u8]) -> Result<StreamId, Error> {
    let Some(excluded) = text.strip_prefix(b"(") else {
        return bound(text, u64::MAX);
    };
    let last = numeric(excluded, u64::MAX)?.predecessor();
    last.ok_or(Error::fixed("ERR invalid end ID for the interval"))
}

pub fn interval(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>, Error> {
    Ok(start(first)?..=end(last)?)
}

fn numeric(text: &[u8], missing_seq: u64) -> Result<StreamId, Error> {
    let (ms, seq) = split(text)?;
    Ok(StreamId::new(
        number(ms)?,
        seq.map_or(Ok(missing_seq), number)?,
    ))
}

fn split(text: &[u8]) -> Result<(&[u8], Option<&[u8]>), Error> {
    if text.len() > MAX_ID_BYTES {
        return Err(INVALID);
    }
    let mut parts = up_to_nul(text).splitn(2, |&byte| byte == b'-');
    Ok((parts.next().unwrap_or_default(), parts.next()))
}

/// Redis falls back on `strtoull`, so spaces, a sign and leading zeros pass.
fn number(text: &[u8]) -> Result<u64, Error> {
    let number = match parse_integer(text) {
        Some(integer) => u64::try_from(integer).ok(),
        None => {
            let digits = |text| std::str::from_utf8(text).ok()?.parse::<u64>().ok();
            match &text[text.iter().take_while(|&&byte| is_c_space(byte)).count()..] {
                [b'-', b'+', ..] => None,
                [b'-', negated @ ..] => digits(negated).map(u64::wrapping_neg),
                unsigned => digits(unsigned),
            }
        }
    };
    number.ok_or(INVALID)
}
