//! A string seen as bits. Bit 0 is the most significant bit of the first byte.

use std::ops::RangeInclusive;

/// The bytes that a range of bits touches, as the first, those between and the last. Bits outside
/// the range are cleared, after `flip` has been applied to the two ends.
fn split<'a>(bytes: &'a [u8], bits: &RangeInclusive<u64>, flip: u8) -> (u8, &'a [u8], u8) {
    let (first, last) = (*bits.start(), *bits.end());
    let (head_mask, tail_mask) = (0xff >> (first % 8), 0xff << (7 - last % 8));
    match &bytes[(first / 8) as usize..=(last / 8) as usize] {
        [head, between @ .., tail] => (
            (head ^ flip) & head_mask,
            between,
            (tail ^ flip) & tail_mask,
        ),
        only => ((only[0] ^ flip) & head_mask & tail_mask, &[], 0),
    }
}

/// The ones in a range, which is not empty and lies within the string.
pub fn count_ones(bytes: &[u8], bits: RangeInclusive<u64>) -> u64 {
    let (head, between, tail) = split(bytes, &bits, 0);
    let (words, rest) = between.as_chunks();
    let in_words = words
        .iter()
        .map(|&word| u64::from(u64::from_ne_bytes(word).count_ones()));
    let loose = rest.iter().chain([&head, &tail]);
    in_words.sum::<u64>() + loose.map(|byte| u64::from(byte.count_ones())).sum::<u64>()
}

/// The first bit of a given value in a range, which is not empty and lies within the string.
pub fn position(bytes: &[u8], bits: RangeInclusive<u64>, wanted: bool) -> Option<u64> {
    const BLOCK: usize = 32;
    let flip = if wanted { 0 } else { 0xff };
    let (head, between, tail) = split(bytes, &bits, flip);
    let (index, byte) = if head != 0 {
        (0, head)
    } else {
        let blocks = between.as_chunks::<BLOCK>().0.iter();
        let skipped = BLOCK * blocks.take_while(|&&block| block == [flip; BLOCK]).count();
        let rest = between[skipped..]
            .iter()
            .map(|byte| byte ^ flip)
            .chain([tail]);
        (1 + skipped..).zip(rest).find(|&(_, byte)| byte != 0)?
    };
    Some((bits.start() / 8 + index as u64) * 8 + u64::from(byte.leading_zeros()))
}

/// What to do with a value that its field cannot hold.
#[derive(Clone, Copy, Debug)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// An integer at any bit offset: up to 64 bits wide if signed, and 63 if not.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub offset: u64,
    pub width: u32,
    pub signed: bool,
}

impl Field {
    pub fn bit(offset: u64) -> Self {
        Self {
            offset,
            width: 1,
            signed: false,
        }
    }

    /// The length of the shortest string that holds it.
    pub fn bytes_needed(self) -> usize {
        (self.offset + u64::from(self.width)).div_ceil(8) as usize
    }

    /// The bytes that it touches as one number, and how many bits of that lie below the field.
    #[inline]
    fn window(self, bytes: &[u8]) -> (u128, u32) {
        let touched = (self.offset / 8) as usize..self.bytes_needed();
        let below = touched.len() as u32 * 8 - (self.offset % 8) as u32 - self.width;
        let byte_at = |index| u128::from(bytes.get(index).copied().unwrap_or(0));
        (
            touched.fold(0, |window, index| window << 8 | byte_at(index)),
            below,
        )
    }

    /// Bits past the end of the string are zeros.
    #[inline]
    pub fn get(self, bytes: &[u8]) -> i64 {
        let (window, below) = self.window(bytes);
        self.wrap((window >> below) as i128)
    }

    /// The string must be long enough.
    #[inline]
    pub fn set(self, bytes: &mut [u8], value: i64) {
        let (window, below) = self.window(bytes);
        let mask = ((1 << self.width) - 1) << below;
        let window = window & !mask | (value as u128) << below & mask;
        let touched = &mut bytes[(self.offset / 8) as usize..self.bytes_needed()];
        touched.copy_from_slice(&window.to_be_bytes()[16 - touched.len()..]);
    }

    /// What the field holds when it is given `value`, unless that fails.
    pub fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let above = 1i128 << (self.width - u32::from(self.signed));
        let nearest = value.clamp(if self.signed { -above } else { 0 }, above - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(nearest as i64),
        }
    }

    #[inline]
    fn wrap(self, value: i128) -> i64 {
        let spare = u64::BITS - self.width;
        let at_top = (value as u64) << spare;
        if self.signed {
            at_top as i64 >> spare
        } else {
            (at_top >> spare) as i64
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn unpack(bytes: &[u8]) -> Vec<bool> {
        let bits_of = |&byte: &u8| (0..8).rev().map(move |shift| byte >> shift & 1 == 1);
        bytes.iter().flat_map(bits_of).collect()
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn ranges_match_a_vector_of_bits(
            filler in prop::sample::select(vec![0, 0xff]),
            marks in prop::collection::vec((0..100usize, any::<u8>()), 0..4),
            first in 0..400usize,
            len in prop_oneof![0..16usize, 0..400usize],
        ) {
            let mut bytes = [filler; 100];
            marks.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            let model = &unpack(&bytes)[first..=first + len];
            let bits = first as u64..=(first + len) as u64;
            let ones = model.iter().filter(|&&bit| bit).count();
            prop_assert_eq!(count_ones(&bytes, bits.clone()), ones as u64);
            for wanted in [false, true] {
                let found = model.iter().position(|&bit| bit == wanted).map(|i| (first + i) as u64);
                prop_assert_eq!(position(&bytes, bits.clone(), wanted), found);
            }
        }

        #[test]
        fn fields_match_a_vector_of_bits(
            mut bytes: [u8; 12], offset in 0..32usize, width in 1..=64usize, signed: bool, value: i64,
        ) {
            let field = Field { offset: offset as u64, width: width as u32, signed: signed || width == 64 };
            let mut model = unpack(&bytes);
            model[offset..][..width].copy_from_slice(&unpack(&value.to_be_bytes())[64 - width..]);
            field.set(&mut bytes, value);
            prop_assert_eq!(&unpack(&bytes), &model);
            let sign = -i64::from(field.signed && model[offset]);
            let stored = model[offset..][..width].iter().fold(sign, |n, &bit| n << 1 | i64::from(bit));
            prop_assert_eq!(field.get(&bytes), stored);
            prop_assert_eq!(field.fit(value.into(), Overflow::Wrap), Some(stored));
            prop_assert_eq!(field.fit(value.into(), Overflow::Fail).is_some(), stored == value);
        }
    }
}
