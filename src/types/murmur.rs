//! MurmurHash64A, Austin Appleby's public-domain hash.
//!
//! HyperLogLog registers and Bloom filter bits are stored, so its output must never change.

pub const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;

#[inline]
pub fn murmur64a(bytes: &[u8], seed: u64) -> u64 {
    let fold = |value: u64| value ^ (value >> 47);
    let (words, tail) = bytes.as_chunks();
    let mut hash = seed ^ (bytes.len() as u64).wrapping_mul(MULTIPLIER);
    for &word in words {
        let mixed = fold(u64::from_le_bytes(word).wrapping_mul(MULTIPLIER));
        hash = (hash ^ mixed.wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        let word = tail
            .iter()
            .rfold(0, |word, &byte| word << 8 | u64::from(byte));
        hash = (hash ^ word).wrapping_mul(MULTIPLIER);
    }
    fold(fold(hash).wrapping_mul(MULTIPLIER))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// SMHasher's check: hash the hashes of 256 keys, each with its own length and seed.
    #[test]
    fn gives_the_published_verification_value() {
        let key: Vec<u8> = (0..=255).collect();
        let hash_of = |len: usize| murmur64a(&key[..len], 256 - len as u64).to_le_bytes();
        let hashes: Vec<u8> = (0..256).flat_map(hash_of).collect();
        assert_eq!(murmur64a(&hashes, 0) as u32, 0x1f0d_3804);
    }
}
