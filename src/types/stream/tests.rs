use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

type Fields = Vec<Vec<u8>>;

const DEFAULT_LIMITS: NodeLimits = NodeLimits {
    entries: 100,
    bytes: 4096,
};

#[derive(Clone, Debug)]
enum Step {
    Append(u128, Fields),
    Remove(StreamId),
    Trim(Keep, Precision),
    SetLastId(StreamId),
    Range(StreamId, StreamId),
}

fn id() -> impl Strategy<Value = StreamId> {
    (0..8u64, 0..6u64).prop_map(|(ms, seq)| StreamId::new(ms, seq))
}

fn step() -> impl Strategy<Value = Step> {
    let pair = (0..2u8, prop_oneof![0..4usize, 120..140usize]);
    let fields = prop::collection::vec(pair, 1..3).prop_map(|pairs| {
        let words = |(name, len)| [vec![name], vec![len as u8; len]];
        pairs.into_iter().flat_map(words).collect()
    });
    let gap = prop_oneof![6 => 0..3u128, 1 => Just(1 << 64), 1 => Just((1 << 64) - 1)];
    let keep = prop_oneof![
        (0..30usize).prop_map(Keep::Newest),
        id().prop_map(Keep::From)
    ];
    let precision = prop_oneof![
        Just(Precision::Exact),
        (0..20usize).prop_map(|at_most| Precision::WholeNodes { at_most }),
    ];
    prop_oneof![
        8 => (gap, fields).prop_map(|(gap, fields)| Step::Append(gap, fields)),
        4 => id().prop_map(Step::Remove),
        1 => (keep, precision).prop_map(|(keep, precision)| Step::Trim(keep, precision)),
        1 => id().prop_map(Step::SetLastId),
        2 => (id(), id()).prop_map(|(first, last)| Step::Range(first, last)),
    ]
}

fn unpack(entry: Entry<'_>) -> (StreamId, Fields) {
    let words = entry.fields().flat_map(|(name, value)| [name, value]);
    (entry.id, words.map(<[u8]>::to_vec).collect())
}

fn apply(step: Step, entries: &mut Entries, model: &mut Vec<(StreamId, Fields)>, to: NodeLimits) {
    match step {
        Step::Append(gap, fields) => {
            let id = StreamId::from(u128::from(entries.history().last_id) + gap);
            assert_eq!(entries.append(id, &fields, to).is_ok(), gap > 0);
            model.extend((gap > 0).then_some((id, fields)));
        }
        Step::Remove(id) => {
            let index = model.iter().position(|entry| entry.0 == id);
            assert_eq!(entries.get(id).map(unpack), index.map(|i| model.remove(i)));
            assert_eq!(entries.remove(id), index.is_some());
        }
        Step::Trim(keep, precision) => {
            let unwanted = match keep {
                Keep::Newest(count) => model.len().saturating_sub(count),
                Keep::From(first) => model.partition_point(|entry| entry.0 < first),
            };
            let removed = entries.trim(keep, precision);
            match precision {
                Precision::Exact => assert_eq!(removed, unwanted),
                Precision::WholeNodes { at_most } => assert!(removed <= unwanted.min(at_most)),
            }
            model.drain(..removed);
        }
        Step::SetLastId(last_id) => {
            let mut history = entries.history();
            history.last_id = last_id;
            let fits = model.iter().all(|entry| entry.0 <= last_id);
            assert_eq!(entries.set_history(history).is_ok(), fits);
        }
        Step::Range(first, last) => {
            let wanted = model.iter().filter(|e| (first..=last).contains(&e.0));
            let found = || entries.range(first..=last).map(unpack);
            assert!(found().eq(wanted.clone().cloned()));
            assert!(found().rev().eq(wanted.rev().cloned()));
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn entries_match_a_vector(
        steps in prop::collection::vec(step(), 0..120),
        entries in 0..7usize,
        bytes in prop::sample::select(vec![0, 60, 400]),
    ) {
        let limits = NodeLimits { entries, bytes };
        let (mut entries, mut model) = (Entries::default(), Vec::new());
        for step in steps {
            apply(step, &mut entries, &mut model, limits);
            prop_assert_eq!(entries.len(), model.len());
            prop_assert_eq!(entries.first().map(unpack), model.first().cloned());
            prop_assert_eq!(entries.last().map(unpack), model.last().cloned());
        }
        prop_assert!(entries.iter().map(unpack).eq(model));
    }

    #[test]
    fn pending_lists_match_a_map(steps in prop::collection::vec((0..8u8, 0..3u8, id()), 0..150)) {
        let mut group = Group::new(StreamId::MIN, None);
        let mut model = BTreeMap::new();
        for (time, (action, name, id)) in (0..).zip(steps) {
            if action == 0 {
                let before = model.len();
                model.retain(|_, (owner, _)| *owner != name);
                prop_assert_eq!(group.remove_consumer(&[name]).unwrap_or(0), before - model.len());
            } else if action < 3 {
                prop_assert_eq!(group.acknowledge(id), model.remove(&id).is_some());
            } else {
                group.add_consumer(&[name], time, None);
                group.assign(id, &[name], Delivery { time, count: 1 });
                model.insert(id, (name, time));
            }
        }
        let all = || StreamId::MIN..=StreamId::MAX;
        let row = |(id, pending): (_, &Pending)| (id, (pending.owner()[0], pending.delivery.time));
        prop_assert!(group.pending_in(all()).map(row).eq(model.clone()));
        for consumer in group.consumers() {
            let owned = model.clone().into_iter().filter(|(_, (name, _))| consumer.name() == [*name]);
            prop_assert!(group.pending_of(consumer, all()).map(row).eq(owned));
        }
    }
}

fn numbered(count: u64, value: &str) -> Entries {
    let mut entries = Entries::default();
    for ms in 1..=count {
        let id = StreamId::new(ms, 0);
        entries.append(id, &["f", value], DEFAULT_LIMITS).unwrap();
    }
    entries
}

#[test]
fn an_approximate_trim_takes_whole_nodes_within_its_limit() {
    let mut entries = numbered(1000, "v");
    let mut trim = |at_most| entries.trim(Keep::Newest(555), Precision::WholeNodes { at_most });
    assert_eq!([trim(99), trim(250), trim(10_000)], [0, 200, 200]);
}

#[test]
fn lag_is_unknown_while_a_hole_lies_ahead() {
    let mut entries = numbered(4, "v");
    let mut group = Group::new(StreamId::MIN, None);
    assert_eq!(group.lag(&entries), Some(4));
    entries.remove(StreamId::new(2, 0));
    let lags = [1, 3, 4].map(|ms| {
        group.advance(&entries, StreamId::new(ms, 0));
        group.lag(&entries)
    });
    assert_eq!(lags, [None, None, Some(0)]);
}

#[test]
fn the_extreme_ids_survive_packing() {
    let ids = [
        StreamId::new(0, u64::MAX),
        StreamId::new(1, 0),
        StreamId::MAX,
    ];
    let mut entries = Entries::default();
    for id in ids {
        entries.append(id, &["", ""], DEFAULT_LIMITS).unwrap();
    }
    assert!(entries.iter().map(|entry| entry.id).eq(ids));
    assert_eq!(
        StreamId::MAX.text().as_ref(),
        format!("{0}-{0}", u64::MAX).as_bytes()
    );
}
