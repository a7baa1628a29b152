//! LZF, into buffers that the caller keeps. The `lzf` crate clears half a megabyte for each string.
//!
//! ```text
//! literals:    | 000nnnnn | n + 1 bytes |
//! short copy:  | nnnddddd | dddddddd |              n + 2 bytes from d + 1 back; n is 1 to 6
//! long copy:   | 111ddddd | nnnnnnnn | dddddddd |   n + 9 bytes from d + 1 back
//! ```

/// Input is compressed in blocks of this size, each by itself, whose outputs are simply joined.
pub const BLOCK_BYTES: usize = 32 << 10;
const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 8 << 10;
const MIN_COPY_BYTES: usize = 3;
const MAX_COPY_BYTES: usize = 264;
const LONG_COPY: usize = 7;
/// A long copy turns three bytes into 264.
pub const MAX_EXPANSION: usize = MAX_COPY_BYTES / 3;
/// The search takes longer strides after this many misses in a row, to pass quickly over noise.
const MISSES_PER_STRIDE: usize = 32;

#[derive(Default)]
pub struct Compressor {
    /// Where in the block each hash of three bytes was last seen.
    seen: Vec<u16>,
    output: Vec<u8>,
}

impl Compressor {
    /// The same input always gives the same output, which may be longer than it.
    pub fn compress(&mut self, input: &[u8]) -> &[u8] {
        self.output.clear();
        self.output.shrink_to(2 * BLOCK_BYTES);
        input
            .chunks(BLOCK_BYTES)
            .for_each(|block| self.add_block(block));
        &self.output
    }

    fn add_block(&mut self, block: &[u8]) {
        let slots = block.len().next_power_of_two().clamp(64, MAX_DISTANCE);
        self.seen.clear();
        self.seen.resize(slots, 0);
        let (mut at, mut literals_from, mut misses) = (1, 0, 0);
        while let Some(&[a, b, c]) = block.get(at..at + MIN_COPY_BYTES) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1);
            let slot = &mut self.seen[(hash >> (u32::BITS - slots.ilog2())) as usize];
            let earlier = usize::from(std::mem::replace(slot, at as u16));
            if at - earlier > MAX_DISTANCE || block[earlier..][..MIN_COPY_BYTES] != [a, b, c] {
                misses += 1;
                at += 1 + misses / MISSES_PER_STRIDE;
                continue;
            }
            let pairs = block[at..]
                .iter()
                .zip(&block[earlier..])
                .take(MAX_COPY_BYTES);
            let len = pairs.take_while(|(new, old)| new == old).count();
            self.add_literals(&block[literals_from..at]);
            self.add_copy(at - earlier, len);
            at += len;
            (literals_from, misses) = (at, 0);
        }
        self.add_literals(&block[literals_from..]);
    }

    fn add_literals(&mut self, literals: &[u8]) {
        for run in literals.chunks(MAX_LITERALS) {
            self.output.push(run.len() as u8 - 1);
            self.output.extend_from_slice(run);
        }
    }

    fn add_copy(&mut self, distance: usize, len: usize) {
        let ([high, low], len) = ((distance as u16 - 1).to_be_bytes(), len - 2);
        self.output.push((len.min(LONG_COPY) as u8) << 5 | high);
        self.output
            .extend(len.checked_sub(LONG_COPY).map(|more| more as u8));
        self.output.push(low);
    }
}

/// Fills an empty `out`. `None` unless the input is sound and gives exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    while let Some(&control) = input.split_off_first() {
        let (kind, low_bits) = (usize::from(control >> 5), usize::from(control % 32));
        if kind == 0 {
            let literals = input.split_off(..low_bits + 1)?;
            (out.len() + literals.len() <= len).then(|| out.extend_from_slice(literals))?;
            continue;
        }
        let more = if kind == LONG_COPY {
            *input.split_off_first()?
        } else {
            0
        };
        let distance = (low_bits << 8 | usize::from(*input.split_off_first()?)) + 1;
        let from = out.len().checked_sub(distance)?;
        let end = Some(out.len() + kind + usize::from(more) + 2).filter(|&end| end <= len)?;
        // A copy may overlap its own output, and then repeats it.
        while out.len() < end {
            out.extend_from_within(from..out.len().min(from + end - out.len()));
        }
    }
    (out.len() == len).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(64))]
        #[test]
        fn agrees_with_another_implementation(
            runs in prop::collection::vec((prop::collection::vec(any::<u8>(), 1..50), 1..200usize), 1..20),
        ) {
            let text: Vec<u8> = runs.iter().flat_map(|(run, times)| run.repeat(*times)).collect();
            let ours = Compressor::default().compress(&text).to_vec();
            prop_assert_eq!(&::lzf::decompress(&ours, text.len()).unwrap(), &text);
            prop_assert!(text.len() < 10_000 || ours.len() < text.len() / 4);
            for compressed in [Ok(ours), ::lzf::compress(&text)].into_iter().flatten() {
                let mut out = Vec::new();
                prop_assert_eq!(decompress(&compressed, text.len(), &mut out), Some(()));
                prop_assert_eq!(&out, &text);
                for wrong in [text.len() - 1, text.len() + 1] {
                    prop_assert_eq!(decompress(&compressed, wrong, &mut Vec::new()), None);
                }
            }
        }
    }
}
