//! Where a key lives: its slot, and the shard that owns the slot.

use super::{ShardId, ShardSet};
use crate::types::table::{KeyHash, Probe};
use std::ops::Range;

pub const SLOTS: usize = 16384;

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
        for shards in [1, 3, 7, crate::config::MAX_THREADS] {
            let map = SlotMap::even(shards);
            assert_eq!(map.all().iter().count(), shards);
            for slot in 0..SLOTS {
                let owner = map.owner(Slot::new(slot).unwrap());
                assert_eq!(owner.index(), slot * shards / SLOTS);
            }
        }
    }
}
