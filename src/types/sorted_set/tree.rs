//! A counted B+ tree of members, in order of score and then of bytes.
//!
//! A branch knows each child's first entry and size, so a rank costs one descent. Every node but
//! the root has from [`MIN_WIDTH`] to under [`SPLIT_WIDTH`] entries or children, and all leaves
//! are equally deep. A leaf's capacity follows its length, so a half-full leaf wastes little.

use super::member::Member;
use std::ops::Range;

/// A node this wide splits. A leaf is then 1 KB.
const SPLIT_WIDTH: usize = 64;
/// A narrower node joins its neighbour.
const MIN_WIDTH: usize = 8;
/// Leaves grow by this many entries, which is the step between the allocator's size classes.
const LEAF_STEP: usize = 8;
/// A leaf with more spare entries than this gives them back.
const MAX_LEAF_SLACK: usize = 3 * LEAF_STEP;
/// A search of a node first reads every so many scores.
const STRIDE: usize = 8;

/// The score is repeated here so that a search reads members only to break ties.
#[derive(Clone)]
pub struct Entry {
    pub score: f64,
    pub member: Member,
}

enum Node {
    Leaf(Vec<Entry>),
    Branch(Box<Branch>),
}

/// Three columns, with a row for each child.
#[derive(Default)]
struct Branch {
    firsts: Vec<Entry>,
    sizes: Vec<usize>,
    children: Vec<Node>,
}

/// Where in a subtree an entry went.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    First,
    Inside,
    Last,
}

#[derive(Default)]
pub struct Tree {
    root: Node,
    len: usize,
}

/// How many entries have a score that `is_before`. Unlike a binary search's, its loads do not
/// depend on each other, so their cache misses overlap.
#[inline]
fn count_scores(entries: &[Entry], is_before: impl Fn(f64) -> bool) -> usize {
    let (groups, _) = entries.as_chunks::<STRIDE>();
    let passed = (groups.iter()).filter(|group| is_before(group[STRIDE - 1].score));
    let start = passed.count() * STRIDE;
    let rest = entries[start..].iter().take(STRIDE);
    start + rest.filter(|entry| is_before(entry.score)).count()
}

/// How many entries come before this member, or are this member.
#[inline]
fn count_up_to(entries: &[Entry], score: f64, member: &Member) -> usize {
    let end = count_scores(entries, |other| other <= score);
    if end == 0 || entries[end - 1].score < score {
        return end;
    }
    let start = count_scores(&entries[..end], |other| other < score);
    let bytes = member.bytes();
    start + entries[start..end].partition_point(|entry| entry.member.bytes() <= bytes)
}

fn fit(entries: &mut Vec<Entry>) {
    entries.shrink_to(entries.len().next_multiple_of(LEAF_STEP));
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Node {
    /// A leaf's entries, or the first entry under each of a branch's children.
    #[inline]
    fn entries(&self) -> &[Entry] {
        match self {
            Self::Leaf(entries) => entries,
            Self::Branch(branch) => &branch.firsts,
        }
    }

    fn width(&self) -> usize {
        self.entries().len()
    }

    fn size(&self) -> usize {
        match self {
            Self::Leaf(entries) => entries.len(),
            Self::Branch(branch) => branch.sizes.iter().sum(),
        }
    }

    /// Leaves it to the caller to split this node.
    fn insert(&mut self, entry: Entry) -> Place {
        let at = count_up_to(self.entries(), entry.score, &entry.member);
        let is_last = at == self.width();
        let below = match self {
            Self::Leaf(entries) => {
                if entries.len() == entries.capacity() {
                    entries.reserve_exact(LEAF_STEP);
                }
                entries.insert(at, entry);
                Place::Last
            }
            Self::Branch(branch) => branch.insert(at.saturating_sub(1), entry),
        };
        match at {
            0 => Place::First,
            _ if is_last => below,
            _ => Place::Inside,
        }
    }

    /// Removes those of `ranks` that share a leaf with the first, and says how many they were.
    /// Leaves it to the caller to widen this node.
    fn remove(&mut self, ranks: Range<usize>, removed: &mut impl FnMut(Entry)) -> usize {
        match self {
            Self::Leaf(entries) => {
                let ranks = ranks.start..ranks.end.min(entries.len());
                entries.drain(ranks.clone()).for_each(removed);
                if entries.capacity() - entries.len() > MAX_LEAF_SLACK {
                    fit(entries);
                }
                ranks.len()
            }
            Self::Branch(branch) => {
                let (at, start) = branch.child_at(ranks.start);
                let count = branch.children[at].remove(start..start + ranks.len(), removed);
                branch.sizes[at] -= count;
                if branch.children[at].width() < MIN_WIDTH {
                    branch.join(at.saturating_sub(1));
                } else if start == 0 {
                    branch.note_first(at);
                }
                count
            }
        }
    }

    fn split_off(&mut self, at: usize) -> Self {
        match self {
            Self::Leaf(entries) => {
                let upper = entries.split_off(at);
                fit(entries);
                Self::Leaf(upper)
            }
            Self::Branch(branch) => Self::Branch(Box::new(Branch {
                firsts: branch.firsts.split_off(at),
                sizes: branch.sizes.split_off(at),
                children: branch.children.split_off(at),
            })),
        }
    }

    fn append(&mut self, upper: Self) {
        match (self, upper) {
            (Self::Leaf(entries), Self::Leaf(upper)) => {
                entries.reserve_exact(upper.len());
                entries.extend(upper);
            }
            (Self::Branch(branch), Self::Branch(upper)) => {
                branch.firsts.extend(upper.firsts);
                branch.sizes.extend(upper.sizes);
                branch.children.extend(upper.children);
            }
            _ => unreachable!("all leaves are equally deep"),
        }
    }
}

impl Branch {
    /// The child that holds a rank, and the rank within it.
    #[inline]
    fn child_at(&self, mut rank: usize) -> (usize, usize) {
        let mut at = 0;
        while rank >= self.sizes[at] {
            rank -= self.sizes[at];
            at += 1;
        }
        (at, rank)
    }

    fn note_first(&mut self, at: usize) {
        self.firsts[at] = self.children[at].entries()[0].clone();
    }

    fn adopt(&mut self, at: usize, child: Node) {
        self.firsts.insert(at, child.entries()[0].clone());
        self.sizes.insert(at, child.size());
        self.children.insert(at, child);
    }

    fn insert(&mut self, at: usize, entry: Entry) -> Place {
        let place = self.children[at].insert(entry);
        self.sizes[at] += 1;
        if place == Place::First {
            self.note_first(at);
        }
        self.split_if_wide(at, place);
        place
    }

    /// A child that grew at one end splits near that end, so that ordered inserts fill nodes.
    #[inline]
    fn split_if_wide(&mut self, at: usize, grew: Place) {
        let child = &mut self.children[at];
        if child.width() < SPLIT_WIDTH {
            return;
        }
        let upper = child.split_off(match grew {
            Place::First => MIN_WIDTH,
            Place::Inside => child.width() / 2,
            Place::Last => child.width() - MIN_WIDTH,
        });
        self.adopt(at + 1, upper);
        self.sizes[at] -= self.sizes[at + 1];
    }

    /// Joins a child and the next, and halves the result if it is too wide.
    fn join(&mut self, at: usize) {
        self.firsts.remove(at + 1);
        self.sizes[at] += self.sizes.remove(at + 1);
        let upper = self.children.remove(at + 1);
        self.children[at].append(upper);
        self.note_first(at);
        self.split_if_wide(at, Place::Inside);
    }
}

impl Tree {
    /// Adds a member that is not in the tree.
    pub fn insert(&mut self, entry: Entry) {
        let place = self.root.insert(entry);
        self.len += 1;
        if self.root.width() >= SPLIT_WIDTH {
            let mut root = Box::<Branch>::default();
            root.adopt(0, std::mem::take(&mut self.root));
            root.split_if_wide(0, place);
            self.root = Node::Branch(root);
        }
    }

    /// Hands over the entries of these ranks, in order.
    pub fn remove(&mut self, mut ranks: Range<usize>, mut removed: impl FnMut(Entry)) {
        self.len -= ranks.len();
        while !ranks.is_empty() {
            ranks.end -= self.root.remove(ranks.clone(), &mut removed);
            if let Node::Branch(root) = &mut self.root
                && let [only] = &mut root.children[..]
            {
                self.root = std::mem::take(only);
            }
        }
    }

    /// The rank of a member that is in the tree.
    pub fn rank(&self, member: &Member) -> usize {
        let score = member.score();
        let (before, leaf) = self.descend(|firsts| count_up_to(firsts, score, member));
        let start = count_scores(leaf, |other| other < score);
        let among_ties = (leaf[start..].iter()).position(|entry| entry.member.is(member));
        before + start + among_ties.expect("the tree holds every member of the table")
    }

    /// How many entries have a score that `is_before`, which holds up to some rank and not after.
    pub fn count_scores(&self, is_before: impl Fn(f64) -> bool) -> usize {
        self.count(|entries| count_scores(entries, &is_before))
    }

    /// The same for the bytes of members. With unequal scores the answer is some valid rank.
    pub fn count_members(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.count(|entries| entries.partition_point(|entry| is_before(entry.member.bytes())))
    }

    fn count(&self, count_in: impl Fn(&[Entry]) -> usize) -> usize {
        let (before, leaf) = self.descend(&count_in);
        before + count_in(leaf)
    }

    /// Follows the last child that `count_in` counts, to a leaf and the rank of its first entry.
    #[inline]
    fn descend(&self, count_in: impl Fn(&[Entry]) -> usize) -> (usize, &[Entry]) {
        let (mut node, mut before) = (&self.root, 0);
        while let Node::Branch(branch) = node {
            let at = count_in(&branch.firsts).saturating_sub(1);
            before += branch.sizes[..at].iter().sum::<usize>();
            node = &branch.children[at];
        }
        (before, node.entries())
    }

    /// The leaf that holds a rank, and the rank within it.
    pub fn leaf_at(&self, mut rank: usize) -> (&[Entry], usize) {
        let mut node = &self.root;
        while let Node::Branch(branch) = node {
            let at;
            (at, rank) = branch.child_at(rank);
            node = &branch.children[at];
        }
        (node.entries(), rank)
    }

    /// Gives up the entries one by one, freeing each node as it empties.
    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        let mut pending = vec![self.root];
        let next_leaf = move || loop {
            match pending.pop()? {
                Node::Leaf(entries) => return Some(entries),
                Node::Branch(branch) => pending.extend(branch.children),
            }
        };
        std::iter::from_fn(next_leaf).flatten()
    }

    /// About the bytes of the nodes: each entry, and an eighth more for slack and branches.
    pub fn allocated_bytes(&self) -> usize {
        self.len * size_of::<Entry>() * 9 / 8
    }
}

#[cfg(test)]
mod tests;
