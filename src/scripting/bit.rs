//! The `bit` library: operations on 32-bit integers, with signed results.

use super::lua::{Kind, Lua, Native, Outcome, Raise, Return};

pub const NATIVES: &[(&str, Native)] = &[
    ("tobit", |lua| result(lua, operand(lua, 1)?)),
    ("bnot", |lua| result(lua, !operand(lua, 1)?)),
    ("bswap", |lua| result(lua, operand(lua, 1)?.swap_bytes())),
    ("band", |lua| fold(lua, |a, b| a & b)),
    ("bor", |lua| fold(lua, |a, b| a | b)),
    ("bxor", |lua| fold(lua, |a, b| a ^ b)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, shift_keeping_sign)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", to_hex),
];

fn operand(lua: &Lua, position: i32) -> Result<u32, Raise> {
    /// Adding this rounds a number and leaves it, modulo 2^32, in the low bits of the mantissa.
    const ALIGNER: f64 = (3u64 << 51) as f64;
    Ok((lua.number_argument(position)? + ALIGNER).to_bits() as u32)
}

fn result(lua: &Lua, bits: u32) -> Outcome {
    lua.push_number(bits as i32);
    Return::ONE
}

fn fold(lua: &Lua, combine: fn(u32, u32) -> u32) -> Outcome {
    let mut bits = operand(lua, 1)?;
    for position in 2..=lua.top() {
        bits = combine(bits, operand(lua, position)?);
    }
    result(lua, bits)
}

fn shift(lua: &Lua, operation: fn(u32, u32) -> u32) -> Outcome {
    result(lua, operation(operand(lua, 1)?, operand(lua, 2)?))
}

fn shift_keeping_sign(bits: u32, distance: u32) -> u32 {
    (bits as i32).wrapping_shr(distance) as u32
}

/// A negative width asks for capitals.
fn to_hex(lua: &Lua) -> Outcome {
    let bits = operand(lua, 1)?;
    let width = match lua.kind(2) {
        Kind::Absent => 8,
        _ => operand(lua, 2)? as i32,
    };
    let digits = match width {
        0.. => format!("{bits:08x}"),
        _ => format!("{bits:08X}"),
    };
    lua.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Return::ONE
}
