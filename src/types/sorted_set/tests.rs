use super::*;
use proptest::prelude::*;
use std::collections::BTreeMap;

const LIMITS: SortedSetLimits = SortedSetLimits {
    entries: 24,
    value_bytes: 280,
};

type Model = BTreeMap<Vec<u8>, f64>;

#[derive(Clone, Debug)]
enum Edit {
    Insert(Vec<u8>, f64),
    Remove(Vec<u8>),
    RemoveRanks(usize, usize),
}

fn member() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        60 => (0..250u8, 0..3usize).prop_map(|(byte, len)| vec![byte; len * 5]),
        1 => (240..290usize).prop_map(|len| vec![b'x'; len]),
    ]
}

fn score() -> impl Strategy<Value = f64> {
    prop_oneof![
        6 => (-3..4i32).prop_map(f64::from),
        2 => any::<f64>(),
        1 => prop::sample::select(vec![f64::INFINITY, f64::NEG_INFINITY, -0.0]),
    ]
}

fn edit() -> impl Strategy<Value = Edit> {
    prop_oneof![
        30 => (member(), score()).prop_map(|(member, score)| Edit::Insert(member, score)),
        6 => member().prop_map(Edit::Remove),
        1 => (0..200usize, 0..20usize).prop_map(|(start, len)| Edit::RemoveRanks(start, len)),
    ]
}

fn in_order(model: &Model) -> Vec<Scored<'_>> {
    let mut entries: Vec<Scored> = model.iter().map(|(k, &score)| (&k[..], score)).collect();
    entries.sort_by(|a, b| a.1.partial_cmp(&b.1).unwrap());
    entries
}

fn apply(edit: Edit, set: &mut SortedSet, model: &mut Model) {
    match edit {
        Edit::Insert(member, score) => {
            let update = set.insert(&member, score, LIMITS);
            let expected = match model.insert(member, score) {
                None => Update::Added,
                Some(old) if old == score => Update::Unchanged,
                Some(_) => Update::Moved,
            };
            assert_eq!(update, expected);
        }
        Edit::Remove(member) => assert_eq!(set.remove(&member), model.remove(&member).is_some()),
        Edit::RemoveRanks(start, len) => {
            let start = start % (model.len() + 1);
            let ranks = start..model.len().min(start + len);
            for (member, _) in &in_order(&model.clone())[ranks.clone()] {
                model.remove(*member);
            }
            set.remove_ranks(ranks);
        }
    }
}

fn check(set: &SortedSet, entries: &[Scored]) {
    assert_eq!(set.iter().collect::<Vec<_>>(), entries);
    assert!(set.iter().rev().eq(entries.iter().rev().copied()));
    for (rank, &(member, score)) in entries.iter().enumerate() {
        assert_eq!(set.rank(member), Some((rank, score)));
        assert_eq!(set.score(member), Some(score));
    }
    for (low, high, inclusive) in [(-1.0, 2.0, true), (0.0, 3.0, false), (1.0, 0.0, true)] {
        let [min, max] = [low, high].map(|score| ScoreBound { score, inclusive });
        let within = |&(_, score): &Scored| {
            (low..=high).contains(&score) && (inclusive || (score != low && score != high))
        };
        let found = set.range(set.ranks_by_score(min, max));
        assert!(found.eq(entries.iter().copied().filter(within)));
    }
}

proptest! {
    #![proptest_config(crate::seeded(24))]

    #[test]
    fn behaves_as_a_sorted_map(edits in prop::collection::vec(edit(), 1..400)) {
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        let mut outgrown = false;
        for (step, edit) in edits.into_iter().enumerate() {
            apply(edit, &mut set, &mut model);
            outgrown |= model.len() > LIMITS.entries
                || model.keys().any(|member| member.len() > LIMITS.value_bytes);
            prop_assert_eq!((set.len(), set.is_packed()), (model.len(), !outgrown));
            if step % 16 == 0 {
                check(&set, &in_order(&model));
            }
        }
        let entries = in_order(&model);
        check(&SortedSet::from_sorted(&entries, LIMITS), &entries);

        let copy = set.clone();
        for (member, _) in &entries {
            set.insert(member, 42.0, LIMITS);
        }
        set.into_remains().for_each(drop);
        check(&copy, &entries);
    }

    #[test]
    fn ranges_of_members_match_a_filter(
        members in prop::collection::btree_set(member(), 0..200),
        (low, high) in (member(), member()),
        entries in prop::sample::select(vec![0, 1000]),
    ) {
        use MemberBound::{Exclusive, Highest, Inclusive, Lowest};
        let scored: Vec<Scored> = members.iter().map(|member| (&member[..], 0.0)).collect();
        let set = SortedSet::from_sorted(&scored, SortedSetLimits { entries, value_bytes: 1000 });
        let (low, high) = (&low[..], &high[..]);
        let agrees = |min, max, wanted: &dyn Fn(&[u8]) -> bool| {
            [false, true].into_iter().all(|from_top| {
                let found = set.range(set.ranks_by_member(min, max, from_top));
                found.eq(scored.iter().copied().filter(|(member, _)| wanted(member)))
            })
        };
        prop_assert!(agrees(Inclusive(low), Exclusive(high), &|m| low <= m && m < high));
        prop_assert!(agrees(Exclusive(low), Highest, &|m| low < m));
        prop_assert!(agrees(Lowest, Inclusive(high), &|m| m <= high));
        prop_assert!(agrees(Highest, Lowest, &|_| false));
    }
}

#[test]
fn a_range_read_from_both_ends_gives_each_entry_once() {
    let members: Vec<_> = (0..300u32).map(u32::to_be_bytes).collect();
    let entries: Vec<Scored> = members.iter().map(|member| (&member[..], 1.0)).collect();
    let set = SortedSet::from_sorted(&entries, LIMITS);
    let (mut ours, mut model) = (set.range(7..290), entries[7..290].iter().copied());
    for _ in 0..150 {
        assert_eq!(ours.next(), model.next());
        assert_eq!(ours.next_back(), model.next_back());
        assert_eq!(ours.len(), model.len());
    }
}
