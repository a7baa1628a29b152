use super::*;

/// Checks the invariants under a node. Returns its height, and adds its leaves' capacities.
fn check(node: &Node, is_root: bool, capacities: &mut Vec<usize>) -> usize {
    assert!(node.width() < SPLIT_WIDTH && (is_root || node.width() >= MIN_WIDTH));
    let branch = match node {
        Node::Leaf(entries) => {
            capacities.push(entries.capacity());
            return 1;
        }
        Node::Branch(branch) => branch,
    };
    let mut heights = Vec::new();
    for (at, child) in branch.children.iter().enumerate() {
        let (noted, first) = (&branch.firsts[at], &child.entries()[0]);
        assert!(noted.member.is(&first.member) && noted.score == first.score);
        assert_eq!(branch.sizes[at], child.size());
        heights.push(check(child, false, capacities));
    }
    heights.dedup();
    assert_eq!(heights.len(), 1);
    heights[0] + 1
}

/// Scores repeat, so that ties span leaves.
fn entry(number: u32) -> Entry {
    let score = f64::from(number / 100);
    let (member, _) = Member::pair(&number.to_be_bytes(), score);
    Entry { score, member }
}

fn tree_of(numbers: &[u32]) -> Tree {
    let mut tree = Tree::default();
    for &number in numbers {
        tree.insert(entry(number));
    }
    tree
}

fn shuffled(count: u32, rng: &mut fastrand::Rng) -> Vec<u32> {
    let mut numbers: Vec<u32> = (0..count).collect();
    rng.shuffle(&mut numbers);
    numbers
}

#[test]
fn leaves_are_well_filled_in_any_order_of_insertion() {
    let count = 10_000;
    for (numbers, least_average_width) in [
        ((0..count).collect(), 55),
        ((0..count).rev().collect(), 55),
        (shuffled(count, &mut fastrand::Rng::with_seed(1)), 40),
    ] {
        let mut capacities = Vec::new();
        assert_eq!(check(&tree_of(&numbers).root, true, &mut capacities), 3);
        assert!(numbers.len() / capacities.len() >= least_average_width);
        assert!(capacities.iter().sum::<usize>() < numbers.len() * 9 / 8);
    }
}

#[test]
fn a_deep_tree_stays_ordered_and_balanced_as_ranges_come_and_go() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut model = shuffled(12_000, &mut rng);
    let mut tree = tree_of(&model);
    model.sort_unstable();
    while !model.is_empty() {
        let start = [0, rng.usize(..model.len()), model.len() - 1][rng.usize(..3)];
        let longest = [1, 40, 600][rng.usize(..3)];
        let ranks = start..model.len().min(start + rng.usize(1..=longest));
        let mut removed = Vec::new();
        tree.remove(ranks.clone(), |entry| {
            removed.push(u32::from_be_bytes(entry.member.bytes().try_into().unwrap()));
        });
        assert_eq!(removed, model.drain(ranks).collect::<Vec<_>>());
        for &number in removed.iter().skip(1).step_by(5) {
            tree.insert(entry(number));
            model.insert(model.binary_search(&number).unwrap_err(), number);
        }
        check(&tree.root, true, &mut Vec::new());
        if let Some(rank) = rng.choice(0..model.len()) {
            let (leaf, at) = tree.leaf_at(rank);
            let Entry { score, member } = &leaf[at];
            assert_eq!(member.bytes(), model[rank].to_be_bytes());
            assert_eq!(tree.rank(member), rank);
            assert_eq!(tree.count_members(|other| other < member.bytes()), rank);
            let lower = model.partition_point(|number| number / 100 < model[rank] / 100);
            assert_eq!(tree.count_scores(|other| other < *score), lower);
        }
    }
    assert_eq!((tree.len, tree.root.width()), (0, 0));
}
