//! A large sorted set: a table and a tree that hold the same members, with the same scores.

use super::member::Member;
use super::tree::{Entry, Tree};
use super::{Scored, Update};
use crate::types::table::{KeyHash, Probe, Table};
use std::ops::Range;

#[derive(Default)]
pub struct Large {
    pub table: Table<Member>,
    pub tree: Tree,
}

impl Large {
    /// The members must differ. It is fastest when they come in order.
    pub fn from_distinct<'a>(entries: impl Iterator<Item = Scored<'a>>) -> Self {
        let mut large = Self::default();
        for (member, score) in entries {
            large.insert_new(KeyHash::of(member), member, score);
        }
        large
    }

    pub fn insert_new(&mut self, hash: KeyHash, member: &[u8], score: f64) {
        let (handle, member) = Member::pair(member, score);
        self.table.insert_new(hash, handle);
        self.tree.insert(Entry { score, member });
    }

    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Update {
        let probe = Probe::from(member);
        let found = self.table.get(probe);
        match (found, choose(found.map(Member::score))) {
            (None, Some(score)) => {
                self.insert_new(probe.hash, member, score);
                Update::Added
            }
            (Some(found), Some(score)) if score != found.score() => {
                let member = take(&mut self.tree, found);
                member.set_score(score);
                self.tree.insert(Entry { score, member });
                Update::Moved
            }
            _ => Update::Unchanged,
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let removed = self.table.remove(member);
        removed.map(|found| take(&mut self.tree, &found)).is_some()
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.tree.remove(ranks, |entry| {
            self.table.remove(entry.member.bytes());
        });
    }

    pub fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter {
            tree: &self.tree,
            front: [].iter(),
            unread: ranks,
            back: [].iter(),
        }
    }
}

/// Takes the tree's own handle to a member out of it.
fn take(tree: &mut Tree, member: &Member) -> Member {
    let (rank, mut taken) = (tree.rank(member), None);
    tree.remove(rank..rank + 1, |entry| taken = Some(entry.member));
    taken.expect("a rank in the tree has an entry")
}

/// A copy has members of its own, since handles to one member share its score.
impl Clone for Large {
    fn clone(&self) -> Self {
        Self::from_distinct(self.range(0..self.table.len()))
    }
}

/// Walks a range of ranks a leaf at a time.
#[derive(Clone)]
pub struct Iter<'a> {
    tree: &'a Tree,
    front: std::slice::Iter<'a, Entry>,
    /// The ranks between `front` and `back`.
    unread: Range<usize>,
    back: std::slice::Iter<'a, Entry>,
}

/// Reads every member in a tight loop, so that the cache misses overlap instead of queueing
/// behind the caller's work on each.
fn warmed(entries: &[Entry]) -> std::slice::Iter<'_, Entry> {
    let lengths = entries.iter().map(|entry| entry.member.bytes().len());
    std::hint::black_box(lengths.sum::<usize>());
    entries.iter()
}

#[inline]
fn scored(entry: &Entry) -> Scored<'_> {
    (entry.member.bytes(), entry.score)
}

impl Iter<'_> {
    fn read_front_leaf(&mut self) {
        let (leaf, at) = self.tree.leaf_at(self.unread.start);
        self.front = warmed(&leaf[at..leaf.len().min(at + self.unread.len())]);
        self.unread.start += self.front.len();
    }

    fn read_back_leaf(&mut self) {
        let (leaf, at) = self.tree.leaf_at(self.unread.end - 1);
        self.back = warmed(&leaf[(at + 1).saturating_sub(self.unread.len())..=at]);
        self.unread.end -= self.back.len();
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        if self.front.len() == 0 && !self.unread.is_empty() {
            self.read_front_leaf();
        }
        self.front.next().or_else(|| self.back.next()).map(scored)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.unread.len() + self.back.len();
        (len, Some(len))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.len() == 0 && !self.unread.is_empty() {
            self.read_back_leaf();
        }
        let entry = self.back.next_back().or_else(|| self.front.next_back());
        entry.map(scored)
    }
}
