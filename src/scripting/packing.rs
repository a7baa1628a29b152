//! The `struct` library: values to and from C-like binary records, by a format string.

use super::lua::{Lua, Native, Outcome, Raise, Return, truncate};
use super::{check_encoded_size, up_to_nul};

pub const NATIVES: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a given size. Size 0 is all of it, or on reading, the number read before it.
    Characters,
    /// A string that a NUL ends.
    Terminated,
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn of(lua: &'a Lua) -> Result<Self, Raise> {
        Ok(Self {
            rest: up_to_nul(lua.bytes_argument(1)?),
            big_endian: cfg!(target_endian = "big"),
            max_alignment: 1,
        })
    }

    /// The next field and its size, having moved `offset` up to the field's alignment.
    fn next(&mut self, offset: &mut usize) -> Result<Option<(Field, usize)>, Raise> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = match letter.is_ascii_lowercase() {
                true => Field::Signed,
                false => Field::Unsigned,
            };
            let (field, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Field::Float, 4),
                b'd' => (Field::Float, 8),
                b'x' => (Field::Padding, 1),
                b'c' => (Field::Characters, self.number(1)?),
                b's' => (Field::Terminated, 0),
                _ => {
                    self.set_option(letter)?;
                    continue;
                }
            };
            if size > 0 && field != Field::Characters {
                let mask = size.min(self.max_alignment) - 1;
                *offset = offset.saturating_add((mask + 1 - (*offset & mask)) & mask);
            }
            return Ok(Some((field, size)));
        }
        Ok(None)
    }

    fn set_option(&mut self, letter: u8) -> Result<(), Raise> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.big_endian = letter == b'>',
            b'!' => match self.number(align_of::<f64>())? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => {
                    let problem = format!("alignment {other} is not a power of 2");
                    return Err(Raise::message(problem));
                }
            },
            _ => {
                let reason = format!("invalid format option '{}'", char::from(letter));
                return Err(Raise::argument(1, reason));
            }
        }
        Ok(())
    }

    fn number(&mut self, default: usize) -> Result<usize, Raise> {
        let len = self.rest.iter().take_while(|b| b.is_ascii_digit()).count();
        let (digits, rest) = self.rest.split_at(len);
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        Ok(number.map_err(|_| Raise::message("integral size overflow"))? as usize)
    }

    fn integer_size(&mut self) -> Result<usize, Raise> {
        match self.number(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(Raise::message(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            ))),
        }
    }

    fn write_bits(&self, record: &mut Vec<u8>, bits: u64, size: usize) {
        let start = record.len();
        record.extend(bits.to_le_bytes());
        record.resize(start + size, 0);
        if self.big_endian {
            record[start..].reverse();
        }
    }

    fn read_number(&self, field: Field, bytes: &[u8]) -> f64 {
        let append = |bits: u64, &byte| bits << 8 | u64::from(byte);
        let bits = match self.big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rfold(0, append),
        };
        let unused = 64 - 8 * bytes.len().clamp(1, 8);
        match (field, bytes.len()) {
            (Field::Float, 4) => f32::from_bits(bits as u32).into(),
            (Field::Float, _) => f64::from_bits(bits),
            (Field::Signed, _) => ((bits << unused) as i64 >> unused) as f64,
            _ => bits as f64,
        }
    }
}

fn pack(lua: &Lua) -> Outcome {
    let mut format = Format::of(lua)?;
    let (mut record, mut offset, mut position) = (Vec::new(), 0, 2);
    while let Some((field, size)) = format.next(&mut offset)? {
        record.resize(offset, 0);
        match field {
            Field::Padding => record.push(0),
            Field::Characters | Field::Terminated => {
                let text = lua.bytes_argument(position)?;
                let kept = text.get(..if size == 0 { text.len() } else { size });
                record.extend(kept.ok_or(Raise::argument(position + 1, "string too short"))?);
                record.extend((field == Field::Terminated).then_some(0));
            }
            Field::Signed | Field::Unsigned | Field::Float => {
                let number = lua.number_argument(position)?;
                let bits = match (field, size) {
                    (Field::Float, 4) => u64::from((number as f32).to_bits()),
                    (Field::Float, _) => number.to_bits(),
                    _ if number < 0.0 => truncate(number) as u64,
                    _ => number as u64,
                };
                format.write_bits(&mut record, bits, size);
            }
        }
        check_encoded_size(&record)?;
        position += i32::from(field != Field::Padding);
        offset = record.len();
    }
    lua.push_bytes(record);
    Return::ONE
}

fn unpack(lua: &Lua) -> Outcome {
    let mut format = Format::of(lua)?;
    let data = lua.bytes_argument(2)?;
    let mut offset = (lua.optional_integer(3)?.unwrap_or(1) as usize)
        .checked_sub(1)
        .ok_or(Raise::argument(3, "offset must be 1 or greater"))?;
    let arguments = lua.top();
    let too_short = || Raise::argument(2, "data string too short");
    while let Some((field, mut size)) = format.next(&mut offset)? {
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if !lua.reserve(2) {
            return Err(Raise::message("stack overflow (too many results)"));
        }
        if field == Field::Terminated {
            size =
                1 + memchr::memchr(0, rest).ok_or(Raise::message("unfinished string in data"))?;
        } else if field == Field::Characters && size == 0 {
            let previous = lua.number(-1).filter(|_| lua.top() > arguments);
            let previous = previous.ok_or(Raise::message("format 'c0' needs a previous size"))?;
            size = truncate(previous) as usize;
            lua.pop(1);
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        match field {
            Field::Padding => {}
            Field::Characters => lua.push_bytes(bytes),
            Field::Terminated => lua.push_bytes(&bytes[..size - 1]),
            _ => lua.push_number(format.read_number(field, bytes)),
        }
        offset += size;
    }
    lua.push_number(offset as f64 + 1.0);
    Ok(Return::Values(lua.top() - arguments))
}

fn size(lua: &Lua) -> Outcome {
    let mut format = Format::of(lua)?;
    let mut total = 0;
    while let Some((field, size)) = format.next(&mut total)? {
        match (field, size) {
            (Field::Terminated, _) => {
                return Err(Raise::argument(1, "option 's' has no fixed size"));
            }
            (Field::Characters, 0) => {
                return Err(Raise::argument(1, "option 'c0' has no fixed size"));
            }
            _ => total += size,
        }
    }
    lua.push_number(total as f64);
    Return::ONE
}
