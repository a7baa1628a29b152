//! A scalable Bloom filter: when its newest layer is full, it adds a larger and stricter one.
//!
//! Each layer has half the error rate of the one before, so that the rates sum to less than the
//! one asked for. Sizes, hashes and bit positions are RedisBloom's. The bits are stored, so the way
//! that an item picks them must never change.

use std::f64::consts::LN_2;
use std::num::NonZeroU16;

use super::murmur::{self, murmur64a};
use super::{Collection, Remains};

/// The most that one command can make a filter allocate: the default limit of a string.
const MAX_LAYER_BYTES: usize = 512 << 20;

/// What the smallest error rate that a double can hold needs.
const MAX_HASHES: u32 = 1075;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BloomError {
    /// The filter is at its capacity, and does not scale.
    Full,
    /// The layer would pass the limit on size.
    TooLarge,
    /// The error rate cannot be halved again.
    TooStrict,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Layer {
    pub capacity: u64,
    pub error_rate: f64,
    pub hashes: u32,
    /// How many items it has taken.
    pub len: u64,
    pub bits: Box<[u8]>,
}

impl Layer {
    fn new(capacity: u64, error_rate: f64) -> Result<Self, BloomError> {
        if error_rate <= 0.0 {
            return Err(BloomError::TooStrict);
        }
        if capacity > Self::max_capacity(error_rate) {
            return Err(BloomError::TooLarge);
        }
        let bits_per_item = Self::bits_per_item(error_rate);
        let words = ((capacity as f64 * bits_per_item) as usize).div_ceil(64);
        Ok(Self {
            capacity,
            error_rate,
            hashes: (LN_2 * bits_per_item).ceil() as u32,
            len: 0,
            bits: vec![0; words.max(1) * 8].into(),
        })
    }

    pub fn bits_per_item(error_rate: f64) -> f64 {
        // The square of ln 2, cut short where RedisBloom cuts it.
        -error_rate.ln() / 0.480_453_013_918_201
    }

    fn max_capacity(error_rate: f64) -> u64 {
        (MAX_LAYER_BYTES as f64 * 8.0 / Self::bits_per_item(error_rate)) as u64
    }

    fn is_sound(&self) -> bool {
        (1..=MAX_HASHES).contains(&self.hashes)
            && !self.bits.is_empty()
            && self.error_rate > 0.0
            && self.error_rate < 1.0
            && (1..=self.bits.len() as u64 * 8).contains(&self.capacity)
            && self.len <= self.capacity
    }

    /// The byte and mask of each bit that stands for an item.
    fn places(&self, item: ItemHash) -> impl Iterator<Item = (usize, u8)> + use<> {
        let bit_count = self.bits.len() as u64 * 8;
        (0..u64::from(self.hashes)).map(move |round| {
            let bit = item.start.wrapping_add(round.wrapping_mul(item.stride)) % bit_count;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }

    fn contains(&self, item: ItemHash) -> bool {
        (self.places(item)).all(|(byte, mask)| self.bits[byte] & mask != 0)
    }

    fn insert(&mut self, item: ItemHash) {
        (self.places(item)).for_each(|(byte, mask)| self.bits[byte] |= mask);
        self.len += 1;
    }
}

#[derive(Clone, Copy)]
struct ItemHash {
    start: u64,
    stride: u64,
}

impl ItemHash {
    fn of(item: &[u8]) -> Self {
        let start = murmur64a(item, murmur::MULTIPLIER);
        let stride = murmur64a(item, start);
        Self { start, stride }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bloom(Box<Parts>);

#[derive(Clone, Debug, PartialEq)]
struct Parts {
    /// Oldest first, and never empty.
    layers: Vec<Layer>,
    expansion: Option<NonZeroU16>,
}

impl Bloom {
    /// Each layer holds `expansion` times as much as the one before; with none, there is one layer.
    /// The capacity is at least 1, and the error rate is below a half.
    pub fn new(
        capacity: u64,
        error_rate: f64,
        expansion: Option<NonZeroU16>,
    ) -> Result<Self, BloomError> {
        let share = if expansion.is_some() { 0.5 } else { 1.0 };
        let layers = vec![Layer::new(capacity, error_rate * share)?];
        Ok(Self(Box::new(Parts { layers, expansion })))
    }

    /// Rebuilds a stored filter, unless its layers make no sense.
    pub fn from_layers(layers: Vec<Layer>, expansion: Option<NonZeroU16>) -> Option<Self> {
        (!layers.is_empty() && layers.iter().all(Layer::is_sound))
            .then(|| Self(Box::new(Parts { layers, expansion })))
    }

    pub fn layers(&self) -> &[Layer] {
        &self.0.layers
    }

    pub fn expansion(&self) -> Option<NonZeroU16> {
        self.0.expansion
    }

    /// How many items it took as new.
    pub fn len(&self) -> u64 {
        self.layers().iter().map(|layer| layer.len).sum()
    }

    pub fn capacity(&self) -> u64 {
        self.layers().iter().map(|layer| layer.capacity).sum()
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.contains_hash(ItemHash::of(item))
    }

    fn contains_hash(&self, item: ItemHash) -> bool {
        self.layers().iter().rev().any(|layer| layer.contains(item))
    }

    /// False if the item seems to be there already.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, BloomError> {
        let item = ItemHash::of(item);
        if self.contains_hash(item) {
            return Ok(false);
        }
        let Parts { layers, expansion } = &mut *self.0;
        let newest = layers.last_mut().expect("a filter has a layer");
        if newest.len < newest.capacity {
            newest.insert(item);
            return Ok(true);
        }
        let wanted = newest.capacity * u64::from(expansion.ok_or(BloomError::Full)?.get());
        let error_rate = newest.error_rate / 2.0;
        // At the size limit, layers stop getting larger but the filter goes on growing.
        let mut layer = Layer::new(wanted.min(Layer::max_capacity(error_rate)), error_rate)?;
        layer.insert(item);
        layers.push(layer);
        Ok(true)
    }
}

impl Collection for Bloom {
    fn is_spent(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn allocations(&self) -> usize {
        2 + self.layers().len()
    }

    fn memory_usage(&self, _samples: usize) -> usize {
        let layers = self.layers().iter();
        size_of::<Parts>()
            + layers
                .map(|l| size_of::<Layer>() + l.bits.len())
                .sum::<usize>()
    }

    fn into_remains(self) -> Remains {
        Box::new(self.0.layers.into_iter().map(drop))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(48))]
        #[test]
        fn never_forgets_what_a_set_holds(
            items in prop::collection::vec(0..400u16, 0..300),
            capacity in 1..60u64,
            expansion in 0..4u16,
        ) {
            let mut filter = Bloom::new(capacity, 0.01, NonZeroU16::new(expansion)).unwrap();
            let (mut model, mut taken) = (HashSet::new(), 0);
            for item in items.into_iter().map(u16::to_le_bytes) {
                let seemed_there = filter.contains(&item);
                prop_assert!(seemed_there || !model.contains(&item));
                if !seemed_there && expansion == 0 && taken == capacity {
                    prop_assert_eq!(filter.insert(&item), Err(BloomError::Full));
                    continue;
                }
                prop_assert_eq!(filter.insert(&item), Ok(!seemed_there));
                taken += u64::from(!seemed_there);
                model.insert(item);
            }
            prop_assert!(model.iter().all(|item| filter.contains(item)));
            prop_assert_eq!(filter.len(), taken);
            let copy = Bloom::from_layers(filter.layers().to_vec(), filter.expansion());
            prop_assert_eq!(copy, Some(filter));
        }
    }

    #[test]
    fn keeps_its_error_rate_as_it_grows() {
        let mut filter = Bloom::new(1000, 0.01, NonZeroU16::new(2)).unwrap();
        for item in 0..6000u32 {
            filter.insert(&item.to_le_bytes()).unwrap();
        }
        assert_eq!((filter.layers().len(), filter.capacity()), (3, 7000));
        let mistaken = (6000..26_000u32).filter(|item| filter.contains(&item.to_le_bytes()));
        assert!(mistaken.count() < 200);
    }

    #[test]
    fn an_item_always_picks_the_same_bits() {
        let mut filter = Bloom::new(10, 0.01, None).unwrap();
        filter.insert(b"a stored filter").unwrap();
        assert_eq!(
            hex::encode(&filter.layers()[0].bits),
            "0000080000200000800000800200000a"
        );
    }

    #[test]
    fn refuses_what_passes_its_limits() {
        assert_eq!(Bloom::new(1 << 30, 0.01, None), Err(BloomError::TooLarge));
        let mut filter = Bloom::new(1, 1e-323, NonZeroU16::new(1)).unwrap();
        assert!(filter.layers()[0].is_sound());
        assert_eq!(filter.insert(b"a"), Ok(true));
        assert_eq!(filter.insert(b"b"), Err(BloomError::TooStrict));
        assert_eq!(Bloom::from_layers(Vec::new(), None), None);
    }
}
