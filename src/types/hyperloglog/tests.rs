use proptest::prelude::*;

use super::*;

fn ranks_of(value: &HyperLogLog<Vec<u8>>) -> Vec<u8> {
    let mut union = Union::new();
    union.include(value).unwrap();
    union.ranks().to_vec()
}

proptest! {
    #![proptest_config(crate::seeded(48))]

    /// The registers crowd at both ends, so that runs are often split and joined.
    #[test]
    fn registers_match_an_array(
        raises in prop::collection::vec((0..90usize, prop_oneof![200 => 1..4u8, 1 => 30..52u8]), 0..150),
        sparse_max_bytes in 0..150usize,
    ) {
        let (mut value, mut model) = (HyperLogLog::empty(), Union::new());
        for (place, rank) in raises {
            let index = (REGISTERS - 20 + place) % REGISTERS;
            let is_higher = rank > model.ranks[index];
            prop_assert_eq!(value.raise(index, rank, sparse_max_bytes), Ok(is_higher));
            model.ranks[index] = model.ranks[index].max(rank);
            prop_assert!(value.is_dense() || value.0.len() <= sparse_max_bytes.max(18));
        }
        prop_assert!(ranks_of(&value) == model.ranks);
        prop_assert_eq!(value.count(), Ok(model.count()));
        let mut copy = HyperLogLog::empty();
        copy.absorb(&model, sparse_max_bytes).unwrap();
        prop_assert!(ranks_of(&copy) == model.ranks);
    }

    #[test]
    fn a_damaged_value_is_refused_and_left_alone(
        body in prop::collection::vec(any::<u8>(), 0..12),
        items in prop::collection::vec(any::<[u8; 2]>(), 1..4),
        sparse_max_bytes in 0..40usize,
    ) {
        let bytes = [&HyperLogLog::empty().0[..HEADER_BYTES], &body].concat();
        let mut value = HyperLogLog::open(bytes.clone()).unwrap();
        prop_assume!(value.check().is_err());
        prop_assert_eq!(value.count(), Err(Corrupt));
        prop_assert_eq!(Union::new().include(&value), Err(Corrupt));
        prop_assert_eq!(value.make_dense(), Err(Corrupt));
        prop_assert_eq!(value.absorb(&Union::new(), sparse_max_bytes), Err(Corrupt));
        if value.add(&items, sparse_max_bytes).is_err() {
            prop_assert_eq!(value.0, bytes);
        }
    }
}

#[test]
fn passes_its_own_test() {
    assert_eq!(self_test(3000), Ok(()));
}

#[test]
fn a_bad_header_is_no_hyperloglog() {
    let good = HyperLogLog::empty().into_bytes();
    assert!(HyperLogLog::open(&good[..HEADER_BYTES - 1]).is_none());
    for (at, byte) in [(0, b'h'), (ENCODING_AT, DENSE), (ENCODING_AT, 2)] {
        let mut bad = good.clone();
        bad[at] = byte;
        assert!(HyperLogLog::open(bad).is_none());
    }
}

#[test]
fn forged_ranks_give_a_count() {
    let mut value = HyperLogLog::empty();
    value.make_dense().unwrap();
    value.0[HEADER_BYTES..].fill(0xff);
    assert_eq!(value.count(), Ok(i64::MAX));
}
