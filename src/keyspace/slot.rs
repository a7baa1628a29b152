//! Where a key lives: its slot, and the shard that owns the slot.

use crate::types::table::{KeyHash, Probe};
use std::ops::{BitOr, BitOrAssign, Range};

pub const SLOTS: usize = 16384;
/// A set of shards is one `u128`.
pub const MAX_SHARDS: usize = 128;

static CRC16: crc::Crc<u16, crc::Table<16>> =
    crc::Crc::<u16, crc::Table<16>>::new(&crc::CRC_16_XMODEM);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    /// The slot of the key's hash tag, if it has one, and else of the whole key.
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(CRC16.checksum(hash_tag(key).unwrap_or(key)) % SLOTS as u16)
    }

    pub fn new(number: usize) -> Option<Self> {
        (number < SLOTS).then_some(Self(number as u16))
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % SLOTS
    }
}

#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    let tag = &rest[..memchr::memchr(b'}', rest)?];
    (!tag.is_empty()).then_some(tag)
}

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
        Self(1 << shard.0)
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

/// Which shard owns each slot. A shard owns one contiguous range.
#[derive(Clone, Debug)]
pub struct SlotMap {
    owners: Box<[ShardId; SLOTS]>,
    ranges: Vec<Range<usize>>,
}

impl SlotMap {
    pub fn even(shards: usize) -> Self {
        let start = |shard: usize| (shard * SLOTS).div_ceil(shards);
        Self::from_ranges((0..shards).map(|at| start(at)..start(at + 1)).collect())
    }

    /// The ranges must cover every slot, in order.
    pub fn from_ranges(ranges: Vec<Range<usize>>) -> Self {
        let mut owners = Box::new([ShardId::default(); SLOTS]);
        for (shard, range) in ranges.iter().enumerate() {
            owners[range.clone()].fill(ShardId::new(shard));
        }
        Self { owners, ranges }
    }

    #[inline]
    pub fn owner(&self, slot: Slot) -> ShardId {
        self.owners[slot.index()]
    }

    pub fn range(&self, shard: ShardId) -> Range<usize> {
        self.ranges[shard.index()].clone()
    }

    #[inline]
    pub fn all(&self) -> ShardSet {
        ShardSet::first(self.ranges.len())
    }

    #[inline]
    pub fn locate(&self, key: &[u8]) -> Located {
        let slot = Slot::of(key);
        Located {
            address: key.as_ptr().addr(),
            len: key.len() as u32,
            hash: KeyHash::of(key),
            slot,
            shard: self.owner(slot),
        }
    }
}

/// The hashes of a key, computed once to route it, prefetch it and look it up.
#[derive(Clone, Copy, Debug)]
pub struct Located {
    address: usize,
    len: u32,
    pub(super) hash: KeyHash,
    pub slot: Slot,
    pub shard: ShardId,
}

impl Located {
    /// Whether this was computed from that very slice, which must not have changed since.
    #[inline]
    pub(super) fn is_of(&self, key: &[u8]) -> bool {
        self.address == key.as_ptr().addr() && self.len as usize == key.len()
    }

    #[inline]
    pub(super) fn probe<'k>(&self, key: &'k [u8]) -> Probe<'k> {
        let hash = self.hash;
        Probe { key, hash }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(Slot::of(b"123456789").index(), 0x31c3);
        assert_eq!(Slot::of(b"foo").index(), 12182);
        assert_eq!(Slot::of(b"a{foo}{b}"), Slot::of(b"foo"));
        assert_eq!(Slot::of(b"x{{foo}}"), Slot::of(b"{foo"));
        assert_ne!(Slot::of(b"{}{foo}"), Slot::of(b"foo"));
    }

    #[test]
    fn any_number_of_shards_shares_the_slots_evenly() {
        for shards in [1, 3, 7, MAX_SHARDS] {
            let map = SlotMap::even(shards);
            assert_eq!(map.all().iter().count(), shards);
            for slot in 0..SLOTS {
                let owner = map.owner(Slot::new(slot).unwrap());
                assert_eq!(owner.index(), slot * shards / SLOTS);
            }
        }
    }
}
