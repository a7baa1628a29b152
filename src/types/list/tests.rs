use super::*;
use proptest::prelude::*;

fn element(rng: &mut fastrand::Rng) -> Vec<u8> {
    let len = match rng.u8(..40) {
        0 => 9000,
        1..10 => 300,
        _ => rng.usize(..3) * 40,
    };
    vec![rng.u8(..2); len]
}

/// Makes one random edit to both.
fn edit(list: &mut List, model: &mut Vec<Vec<u8>>, rng: &mut fastrand::Rng, limits: ListLimits) {
    let (new, index) = (element(rng), rng.usize(..=model.len()));
    let end = if rng.bool() { End::Head } else { End::Tail };
    let flip = |model: &mut Vec<_>| (end == End::Head).then(|| model.reverse());
    match rng.u8(..20) {
        0..4 => {
            list.insert(index, &new, limits);
            model.insert(index, new);
        }
        4..7 if index < model.len() => {
            list.set(index, &new, limits);
            model[index] = new;
        }
        7 => {
            let count = if rng.u8(..4) == 0 { index + 1 } else { 1 };
            list.trim(end, count, limits);
            flip(model);
            model.truncate(model.len().saturating_sub(count));
            flip(model);
        }
        8 => {
            let (most, before) = (rng.usize(1..12), model.len());
            flip(model);
            for _ in 0..most {
                let last = model.iter().rposition(|old| *old == new);
                last.map(|at| model.remove(at));
            }
            flip(model);
            assert_eq!(list.remove(&new, end, most, limits), before - model.len());
        }
        _ => {
            list.push(end, &new, limits);
            model.insert(if end == End::Head { 0 } else { model.len() }, new);
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(24))]
    #[test]
    fn behaves_as_a_vector(seed: u64, setting in prop::sample::select(&[-5i64, -2, 0, 6])) {
        let (mut rng, limits) = (fastrand::Rng::with_seed(seed), ListLimits::new(setting));
        let (mut list, mut model) = (List::default(), Vec::new());
        for _ in 0..400 {
            edit(&mut list, &mut model, &mut rng, limits);
            prop_assert_eq!(list.len(), model.len());
            prop_assert!(list.iter().eq(&model));
            let from = rng.usize(..=model.len());
            let to = rng.usize(from..=model.len());
            prop_assert!(list.range(from..to).rev().eq(model[from..to].iter().rev()));
            prop_assert_eq!(list.get(to), model.get(to).map(Vec::as_slice));
            prop_assert_eq!(list.peek(End::Head), model.first().map(Vec::as_slice));
            prop_assert_eq!(list.peek(End::Tail), model.last().map(Vec::as_slice));
            if let Shape::Chunked(large) = &list.0 {
                let sound = |chunk: &Packed| chunk.len() == 1 || has_room(chunk, 0, 0);
                prop_assert!(large.chunks.iter().all(|chunk| !chunk.is_empty() && sound(chunk)));
                prop_assert_eq!(large.cost, large.chunks.iter().map(cost_of).sum::<usize>());
            }
        }
    }
}

#[test]
fn converts_past_the_limit_and_back_at_half() {
    let (mut list, limits) = (List::default(), ListLimits::new(4));
    (0..4).for_each(|_| list.push(End::Tail, b"x", limits));
    assert_eq!(list.encoding(), "listpack");
    list.push(End::Tail, b"x", limits);
    list.trim(End::Head, 2, limits);
    assert_eq!(list.encoding(), "quicklist");
    list.trim(End::Head, 1, limits);
    assert_eq!(list.encoding(), "listpack");
}

#[test]
fn a_long_list_adds_under_a_byte_and_a_half_to_each_element() {
    let (mut list, limits) = (List::default(), ListLimits::new(-2));
    (0..20_000).for_each(|_| list.push(End::Head, &[7; 16], limits));
    assert!(list.memory_usage(usize::MAX) < 20_000 * 35 / 2);
}
