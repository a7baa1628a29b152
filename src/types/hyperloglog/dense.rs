//! The dense encoding: six bits to a register, least significant bit first, so four to three bytes.

use super::REGISTERS;

pub const BYTES: usize = REGISTERS / 4 * 3;
const MASK: u32 = 0x3f;

#[inline]
fn word([low, middle, high]: [u8; 3]) -> u32 {
    u32::from_le_bytes([low, middle, high, 0])
}

#[inline]
pub fn get(body: &[u8], index: usize) -> u8 {
    (word(body.as_chunks().0[index / 4]) >> (index % 4 * 6) & MASK) as u8
}

#[inline]
pub fn set(body: &mut [u8], index: usize, rank: u8) {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let shift = index % 4 * 6;
    let [bytes @ .., _] =
        (word(*group) & !(MASK << shift) | u32::from(rank) << shift).to_le_bytes();
    *group = bytes;
}

/// The registers in order, four at a time.
#[inline]
pub fn groups(body: &[u8]) -> impl Iterator<Item = [u8; 4]> {
    let words = body.as_chunks().0.iter().map(|&group| word(group));
    words.map(|word| [0, 6, 12, 18].map(|shift| (word >> shift & MASK) as u8))
}
