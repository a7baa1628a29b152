//! Strings as bitmaps.

mod field;

use super::prelude::*;
use super::string::reserve;
use crate::protocol::parse_integer;
use crate::types::Value;
use crate::types::bits::{self, Field};
use std::ops::RangeInclusive;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    vec![
        row("setbit", 4, setbit).flags(WRITE | DENYOOM).keys(key(1, RW | ACCESS | UPDATE)).doc("2.2.0", "Sets one bit of a string and gives the one before."),
        row("getbit", 3, getbit).flags(READONLY | FAST).keys(key(1, RO | ACCESS)).doc("2.2.0", "Gets one bit of a string."),
        row("bitcount", -2, bitcount).flags(READONLY).keys(key(1, RO | ACCESS)).doc("2.6.0", "Counts the ones in a string or in part of it."),
        row("bitpos", -3, bitpos).flags(READONLY).keys(key(1, RO | ACCESS)).doc("2.8.7", "Finds the first one or zero in a string or in part of it."),
        row("bitop", -4, bitop).flags(WRITE | DENYOOM).keys(key(2, OW | UPDATE)).keys(keys_from(3, RO | ACCESS)).doc("2.6.0", "Stores the AND, OR, XOR or NOT of strings."),
        row("bitfield", -2, field::bitfield).flags(WRITE | DENYOOM).keys(key(1, RW | UPDATE | ACCESS | VARIABLE_FLAGS)).find_keys_by(field::key).doc("3.2.0", "Gets, sets and adds to integers of any width inside a string."),
        row("bitfield_ro", -2, field::bitfield_ro).flags(READONLY | FAST).keys(key(1, RO | ACCESS)).doc("6.0.0", "Gets integers of any width from inside a string."),
    ]
}

const SETBIT: Event = Event::string("setbit");

/// The bit offset that `text` gives in units of `unit_bits`. It must lie within the longest string.
fn offset(db: &Db, text: &[u8], unit_bits: u32) -> Result<u64, Error> {
    let offset = parse_integer(text).and_then(|units| units.checked_mul(unit_bits.into()));
    offset
        .and_then(|offset| u64::try_from(offset).ok())
        .filter(|offset| offset / 8 < db.config.proto_max_bulk_len || db.replays())
        .ok_or(Error::fixed(
            "ERR bit offset is not an integer or out of range",
        ))
}

/// Pads a string with zeros to at least `len` bytes, and says whether it had to.
fn pad(string: &mut Vec<u8>, len: usize) -> bool {
    let grows = len > string.len();
    if grows {
        reserve(string, len);
        string.resize(len, 0);
    }
    grows
}

fn setbit(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, bit) = (args.bytes()?, Field::bit(offset(db, args.bytes()?, 1)?));
    let new = args.integer_or(0..=1, "ERR bit is not an integer or out of range")?;
    let mut edit = db.edit_or(key, Vec::new)?;
    let string = &mut *edit;
    let (grew, old) = (pad(string, bit.bytes_needed()), bit.get(string));
    if grew || old != new {
        bit.set(string, new);
        edit.changed(SETBIT);
    }
    out.integer(old);
    Ok(())
}

fn getbit(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, bit) = (args.bytes()?, Field::bit(offset(db, args.bytes()?, 1)?));
    out.integer(bit.get(db.read_string(key)?.unwrap_or_default()));
    Ok(())
}

/// How many bits an index counts: BYTE, which is the default, or BIT.
fn unit_bits(word: Option<&[u8]>) -> Result<u64, Error> {
    match word {
        Some(word) if word.eq_ignore_ascii_case(b"BIT") => Ok(1),
        Some(word) if !word.eq_ignore_ascii_case(b"BYTE") => Err(Error::SYNTAX),
        _ => Ok(8),
    }
}

/// The bits of a string from one index to another, unless there are none.
fn bits_between(
    string: &[u8],
    start: i64,
    end: i64,
    unit_bits: u64,
) -> Option<RangeInclusive<u64>> {
    let units = string.len() as u64 * 8 / unit_bits;
    let resolve = |index: i64| u64::try_from(index).unwrap_or(units.saturating_add_signed(index));
    let (first, last) = (resolve(start), resolve(end).min(units.checked_sub(1)?));
    (first <= last).then(|| first * unit_bits..=(last + 1) * unit_bits - 1)
}

fn bitcount(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let Some(string) = db.read_string(args.bytes()?)? else {
        out.count(0);
        return Ok(());
    };
    let (start, end) = match args.len() {
        0 => (0, -1),
        2 | 3 => (args.integer()?, args.integer()?),
        _ => return Err(Error::SYNTAX),
    };
    let range = match start < 0 && end < start {
        true => None,
        false => bits_between(string, start, end, unit_bits(args.optional())?),
    };
    out.count(range.map_or(0, |range| bits::count_ones(string, range)) as usize);
    Ok(())
}

fn bitpos(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let wanted = match args.integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let Some(string) = db.read_string(key)? else {
        out.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let index = |text| parse_integer(text).ok_or(Error::NOT_AN_INTEGER);
    let start = args.optional().map_or(Ok(0), index)?;
    let (end, unit_bits) = (args.optional(), unit_bits(args.optional())?);
    let range = bits_between(string, start, end.map_or(Ok(-1), index)?, unit_bits);
    // With no end given, the string counts as followed by zeros.
    let past_end = (!wanted && end.is_none()).then_some(string.len() as u64 * 8);
    let position = range.and_then(|range| bits::position(string, range, wanted).or(past_end));
    out.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

fn bitop(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let operation = args.word().ok_or(Error::SYNTAX)?;
    let (target, keys) = (args.bytes()?, args.rest());
    let compute: fn(&[&[u8]]) -> Vec<u8> = match operation.upper() {
        b"AND" => intersect,
        b"OR" => |sources| overlay(sources, |a, b| a | b),
        b"XOR" => |sources| overlay(sources, |a, b| a ^ b),
        b"NOT" if keys.len() == 1 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        b"NOT" => {
            return Err(Error::fixed(
                "ERR BITOP NOT must be called with a single source key.",
            ));
        }
        _ => return Err(Error::SYNTAX),
    };
    for key in keys {
        db.read_string(key)?;
    }
    let sources = keys
        .iter()
        .map(|key| Ok(db.peek_string(key)?.unwrap_or_default()));
    let result = compute(&sources.collect::<Result<Vec<_>, Error>>()?);
    out.count(result.len());
    if result.is_empty() {
        db.delete(target);
    } else {
        db.store(target, Value::String(result), Event::string("set"));
    }
    Ok(())
}

/// Zeros, as many as the longest source has bytes.
fn blank_for(sources: &[&[u8]]) -> Vec<u8> {
    vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)]
}

fn combine(result: &mut [u8], sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) {
    for source in sources {
        for (to, &from) in result.iter_mut().zip(*source) {
            *to = operation(*to, from);
        }
    }
}

/// For an operation that the zeros after a short source do not affect.
fn overlay(sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = blank_for(sources);
    combine(&mut result, sources, operation);
    result
}

fn intersect(sources: &[&[u8]]) -> Vec<u8> {
    let mut result = blank_for(sources);
    let shortest = sources.iter().map(|source| source.len()).min().unwrap_or(0);
    result[..shortest].copy_from_slice(&sources[0][..shortest]);
    combine(&mut result[..shortest], &sources[1..], |a, b| a & b);
    result
}
