//! The names of shards, and sets of them.

use std::ops::{BitOr, BitOrAssign};

/// A set of shards is one `u128`.
pub const MAX_SHARDS: usize = 128;

/// A shard, and also the core that owns it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(u8);

impl ShardId {
    pub fn new(index: usize) -> Self {
        assert!(index < MAX_SHARDS, "there is no shard {index}");
        Self(index as u8)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet(u128);

impl ShardSet {
    pub const EMPTY: Self = Self(0);

    /// Shards 0 to `count - 1`.
    pub fn first(count: usize) -> Self {
        Self(u128::MAX >> (MAX_SHARDS - count))
    }

    pub fn from_bits(bits: u128) -> Self {
        Self(bits)
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    #[inline]
    pub fn covers(self, other: impl Into<Self>) -> bool {
        other.into().0 & !self.0 == 0
    }

    #[inline]
    pub fn without(self, other: impl Into<Self>) -> Self {
        Self(self.0 & !other.into().0)
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = ShardId> {
        let mut bits = self.0;
        std::iter::from_fn(move || {
            let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
            bits &= bits - 1;
            Some(ShardId(lowest as u8))
        })
    }
}

impl From<ShardId> for ShardSet {
    #[inline]
    fn from(shard: ShardId) -> Self {
        // A shift of all 128 bits is compiled to go through memory, where the next load stalls.
        let (bit, is_high) = (1u64 << (shard.0 % 64), shard.0 >= 64);
        let [low, high] = [!is_high, is_high].map(|half| u128::from(bit * u64::from(half)));
        Self(high << 64 | low)
    }
}

impl<T: Into<Self>> BitOr<T> for ShardSet {
    type Output = Self;

    #[inline]
    fn bitor(self, other: T) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<T: Into<Self>> BitOrAssign<T> for ShardSet {
    #[inline]
    fn bitor_assign(&mut self, other: T) {
        *self = *self | other;
    }
}
