use super::*;
use proptest::prelude::*;
use std::collections::HashSet;

impl Keyed for [u8; 4] {
    fn key(&self) -> &[u8] {
        self
    }
}

fn insert(table: &mut Table<[u8; 4]>, number: u32) {
    let key = number.to_le_bytes();
    if table.get(&key[..]).is_none() {
        table.insert_new(KeyHash::of(&key), key);
    }
}

fn remove(table: &mut Table<[u8; 4]>, number: u32) -> bool {
    table.remove(&number.to_le_bytes()[..]).is_some()
}

#[test]
fn churn_does_not_grow_a_leaf() {
    let mut table = Table::default();
    for number in 0..100_000 {
        insert(&mut table, number);
        remove(&mut table, number.wrapping_sub(800));
    }
    assert_eq!(table.leaf_at(0).items.buckets(), 1024);
}

#[test]
fn tables_that_fill_in_step_are_not_rebuilt_in_step() {
    const TABLES: u32 = 200;
    let mut tables = vec![Table::default(); TABLES as usize];
    let mut rebuilt_at_each_size = Vec::new();
    for size in 0..1000 {
        let grown = (tables.iter_mut().zip(size * TABLES..)).map(|(table, number)| {
            let before = table.allocated_bytes();
            insert(table, number);
            u32::from(table.allocated_bytes() != before)
        });
        rebuilt_at_each_size.push(grown.sum::<u32>());
    }
    let costly = &rebuilt_at_each_size[200..];
    assert_eq!(costly.iter().sum::<u32>(), 3 * TABLES);
    assert!(costly.iter().all(|&count| count < TABLES / 4), "{costly:?}");
}

#[test]
fn a_few_items_take_no_allocation_before_or_after_there_were_more() {
    let mut table = Table::default();
    (0..5).for_each(|number| insert(&mut table, number));
    assert_eq!(table.allocated_bytes(), 0);
    insert(&mut table, 5);
    assert!(table.allocated_bytes() > 0);
    assert!(remove(&mut table, 0) && remove(&mut table, 1));
    assert_eq!((table.len(), table.allocated_bytes()), (4, 0));
}

#[test]
fn every_item_can_be_drawn() {
    let mut table = Table::default();
    (0..2000).for_each(|number| insert(&mut table, number));
    let mut rng = fastrand::Rng::with_seed(1);
    let drawn: HashSet<_> = (0..80_000).map(|_| table.random(&mut rng)).collect();
    assert_eq!(drawn.len(), 2000);
}

proptest! {
    #![proptest_config(crate::seeded(16))]
    #[test]
    fn matches_a_set_through_splits_and_rejoins(seed: u64, most in prop_oneof![Just(9u32), Just(4000)]) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut table, mut model) = (Table::default(), HashSet::new());
        for inserts_in_100 in [90, 50, 0, 0, 0, 90] {
            for _ in 0..6000 {
                let number = rng.u32(..most);
                if rng.u32(..100) < inserts_in_100 {
                    insert(&mut table, number);
                    model.insert(number);
                } else {
                    prop_assert_eq!(remove(&mut table, number), model.remove(&number));
                }
                prop_assert_eq!(table.len(), model.len());
            }
            let items: HashSet<_> = table.iter().map(|key| u32::from_le_bytes(*key)).collect();
            prop_assert_eq!(&items, &model);
        }
        prop_assert_eq!(table.into_items().count(), model.len());
    }

    #[test]
    fn a_scan_finds_each_lasting_item_once_while_the_table_grows_and_shrinks(
        lasting in 1..1500u32,
        count in 1..120usize,
        growth in 0..400u32,
    ) {
        let mut table = Table::default();
        (0..lasting).for_each(|number| insert(&mut table, number));
        let (mut seen, mut cursor, mut next) = (Vec::new(), 0, lasting);
        for step in 0.. {
            cursor = table.scan(cursor, count, |key| seen.push(u32::from_le_bytes(*key)));
            if cursor == 0 {
                break;
            }
            if step % 16 == 15 {
                (lasting..next).for_each(|number| assert!(remove(&mut table, number)));
                next = lasting;
            }
            (next..next + growth).for_each(|number| insert(&mut table, number));
            next += growth;
        }
        seen.retain(|&number| number < lasting);
        seen.sort_unstable();
        prop_assert_eq!(seen, (0..lasting).collect::<Vec<_>>());
    }
}
