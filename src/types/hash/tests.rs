use super::*;
use proptest::prelude::*;
use std::collections::BTreeMap;

const LIMITS: HashLimits = HashLimits {
    packed_fields: 12,
    packed_value_bytes: 300,
};

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    let len = prop_oneof![60 => 0..6usize, 10 => 62..65usize, 1 => Just(600)];
    (len, 0..3u8).prop_map(|(len, byte)| vec![byte; len])
}

fn contents(hash: &Hash, now: u64) -> Model {
    let entry = |field: Field<'_>| (field.name.to_vec(), (field.value.to_vec(), field.expiry));
    hash.iter(now).map(entry).collect()
}

proptest! {
    #![proptest_config(crate::seeded(48))]
    #[test]
    fn behaves_as_a_map(
        edits in prop::collection::vec(
            (0..8u8, bytes(), bytes(), prop::option::weighted(0.3, 1..9u64), 0..9u64),
            1..80,
        ),
    ) {
        let (mut hash, mut model) = (Hash::default(), Model::new());
        for (action, name, value, expiry, now) in edits {
            let is_due = |expiry: Option<u64>| expiry.is_some_and(|expiry| expiry < now);
            match action {
                0 => prop_assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                1 => {
                    hash.set_expiry(&name, expiry, LIMITS);
                    model.entry(name.clone()).and_modify(|old| old.1 = expiry);
                }
                2 => {
                    let due = model.values().filter(|old| is_due(old.1)).count();
                    let removed = hash.remove_due(now, 2);
                    prop_assert_eq!(removed.len(), due.min(2));
                    prop_assert!(removed.iter().all(|name| is_due(model.remove(name).unwrap().1)));
                }
                _ => {
                    let added = hash.insert(Field { name: &name, value: &value, expiry }, LIMITS);
                    prop_assert_eq!(added, model.insert(name.clone(), (value, expiry)).is_none());
                }
            }
            prop_assert_eq!(hash.len(), model.len());
            prop_assert_eq!(hash.earliest_expiry(), model.values().filter_map(|old| old.1).min());
            let mut live = model.clone();
            live.retain(|_, old| !is_due(old.1));
            prop_assert_eq!(hash.count_due(now), model.len() - live.len());
            let value = hash.get(&name, now).map(|field| field.value);
            prop_assert_eq!(value, live.get(&name).map(|old| &old.0[..]));
            prop_assert_eq!(contents(&hash, now), live);
        }
    }
}

#[test]
fn converts_at_the_limits() {
    let mut hash = Hash::default();
    for name in 0..12 {
        hash.insert(Field::lasting(&[name], &[0; 300]), LIMITS);
    }
    assert_eq!(hash.encoding(), "listpack");
    hash.set_expiry(&[3], Some(5), LIMITS);
    assert_eq!(hash.encoding(), "listpackex");
    for (name, value_len) in [(0, 301), (12, 1)] {
        let mut hash = hash.clone();
        hash.insert(Field::lasting(&[name], &vec![0; value_len]), LIMITS);
        assert_eq!(hash.encoding(), "hashtable");
        assert_eq!(hash.earliest_expiry(), Some(5));
    }
}
