//! A sorted set: distinct members, in order of score and then of bytes. No score is NaN.
//!
//! It starts packed and changes for good to a table and a tree when it outgrows its limits.
//! Every kind of range is first turned into ranks, which are then read, counted or removed.

mod large;
mod member;
mod small;
mod tree;

use super::packed;
use super::table::KeyHash;
use super::{Collection, Remains, estimate_total};
use large::Large;
use small::Small;
use std::ops::Range;

/// A member and its score.
pub type Scored<'a> = (&'a [u8], f64);

/// How far a sorted set stays packed.
#[derive(Clone, Copy, Debug)]
pub struct SortedSetLimits {
    pub entries: usize,
    pub value_bytes: usize,
}

impl SortedSetLimits {
    #[inline]
    fn can_pack(self, small: &Small, member: &[u8]) -> bool {
        small.packed().len() < self.entries
            && member.len() <= self.value_bytes
            && Small::can_hold(1, small.packed().byte_len() + member.len())
    }
}

/// One end of a range of scores.
#[derive(Clone, Copy, Debug)]
pub struct ScoreBound {
    pub score: f64,
    pub inclusive: bool,
}

/// One end of a range of members.
#[derive(Clone, Copy, Debug)]
pub enum MemberBound<'a> {
    Lowest,
    Inclusive(&'a [u8]),
    Exclusive(&'a [u8]),
    Highest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    Added,
    Moved,
    Unchanged,
}

#[derive(Clone)]
pub struct SortedSet(Shape);

#[derive(Clone)]
enum Shape {
    Small(Small),
    Large(Box<Large>),
}

impl ScoreBound {
    #[inline]
    fn excludes_as_min(self, score: f64) -> bool {
        score < self.score || (score == self.score && !self.inclusive)
    }

    #[inline]
    fn excludes_as_max(self, score: f64) -> bool {
        score > self.score || (score == self.score && !self.inclusive)
    }
}

impl MemberBound<'_> {
    fn excludes_as_min(self, member: &[u8]) -> bool {
        match self {
            Self::Lowest => false,
            Self::Inclusive(bound) => member < bound,
            Self::Exclusive(bound) => member <= bound,
            Self::Highest => true,
        }
    }

    fn excludes_as_max(self, member: &[u8]) -> bool {
        match self {
            Self::Lowest => true,
            Self::Inclusive(bound) => member > bound,
            Self::Exclusive(bound) => member >= bound,
            Self::Highest => false,
        }
    }
}

/// Puts entries in a sorted set's order.
pub fn sort_scored(entries: &mut [Scored]) {
    entries.sort_unstable_by(|(a, a_score), (b, b_score)| {
        let by_score = a_score.partial_cmp(b_score).expect("no score is NaN");
        by_score.then_with(|| a.cmp(b))
    });
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Shape::Small(Small::default()))
    }
}

impl SortedSet {
    /// Builds a set from distinct members that are already in order.
    pub fn from_sorted(entries: &[Scored], limits: SortedSetLimits) -> Self {
        let lengths = || entries.iter().map(|(member, _)| member.len());
        let is_small = entries.len() <= limits.entries
            && lengths().all(|len| len <= limits.value_bytes)
            && Small::can_hold(entries.len(), lengths().sum());
        let entries = entries.iter().copied();
        Self(if is_small {
            Shape::Small(Small::from_sorted(entries))
        } else {
            Shape::Large(Box::new(Large::from_distinct(entries)))
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Shape::Small(small) => small.packed().len(),
            Shape::Large(large) => large.table.len(),
        }
    }

    pub fn is_packed(&self) -> bool {
        matches!(self.0, Shape::Small(_))
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Shape::Small(small) => small.find(member).map(|(_, score)| score),
            Shape::Large(large) => large.table.get(member).map(|found| found.score()),
        }
    }

    /// A member's rank from the bottom, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Shape::Small(small) => small.find(member).map(|(at, score)| (at.index(), score)),
            Shape::Large(large) => {
                let found = large.table.get(member)?;
                Some((large.tree.rank(found), found.score()))
            }
        }
    }

    /// Changes to the large form at once if `additions` alone would outgrow the packed one.
    #[inline]
    pub fn prepare_for(&mut self, additions: usize, limits: SortedSetLimits) {
        if additions > limits.entries && self.is_packed() {
            self.0 = Shape::Large(Box::new(Large::from_distinct(self.iter())));
        }
    }

    /// Shows `choose` the member's score, if it has one, and gives it the score chosen, if any.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        limits: SortedSetLimits,
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Update {
        let small = match &mut self.0 {
            Shape::Small(small) => small,
            Shape::Large(large) => return large.update(member, choose),
        };
        let found = small.find(member);
        match (found, choose(found.map(|(_, score)| score))) {
            (Some((at, old)), Some(score)) if score != old => {
                small.remove(at);
                small.insert(member, score);
                Update::Moved
            }
            (None, Some(score)) => {
                if limits.can_pack(small, member) {
                    small.insert(member, score);
                } else {
                    let mut large = Box::new(Large::from_distinct(self.iter()));
                    large.insert_new(KeyHash::of(member), member, score);
                    self.0 = Shape::Large(large);
                }
                Update::Added
            }
            _ => Update::Unchanged,
        }
    }

    pub fn insert(&mut self, member: &[u8], score: f64, limits: SortedSetLimits) -> Update {
        self.update(member, limits, |_| Some(score))
    }

    /// Adds a member that is not there, without looking for it among packed ones.
    #[inline]
    pub fn insert_new(&mut self, member: &[u8], score: f64, limits: SortedSetLimits) {
        match &mut self.0 {
            Shape::Small(small) if limits.can_pack(small, member) => small.insert(member, score),
            _ => _ = self.insert(member, score, limits),
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Shape::Small(small) => small.find(member).map(|(at, _)| small.remove(at)).is_some(),
            Shape::Large(large) => large.remove(member),
        }
    }

    /// The ranks must be in the set.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Shape::Small(small) => small.remove_ranks(ranks),
            Shape::Large(large) => large.remove_ranks(ranks),
        }
    }

    pub fn ranks_by_score(&self, min: ScoreBound, max: ScoreBound) -> Range<usize> {
        match &self.0 {
            Shape::Small(small) => small.ranks_between(
                |(_, score)| min.excludes_as_min(score),
                |(_, score)| max.excludes_as_max(score),
                false,
            ),
            Shape::Large(large) => {
                let start = large.tree.count_scores(|score| min.excludes_as_min(score));
                let end = large.tree.count_scores(|score| !max.excludes_as_max(score));
                start..end.max(start)
            }
        }
    }

    /// Meant for equal scores. With others, a packed set gives the run that Redis finds when it
    /// looks from the bottom or `from_top`, and a large set gives some valid ranks.
    pub fn ranks_by_member(
        &self,
        min: MemberBound,
        max: MemberBound,
        from_top: bool,
    ) -> Range<usize> {
        match &self.0 {
            Shape::Small(small) => small.ranks_between(
                |(member, _)| min.excludes_as_min(member),
                |(member, _)| max.excludes_as_max(member),
                from_top,
            ),
            Shape::Large(large) => {
                let start = large.tree.count_members(|bytes| min.excludes_as_min(bytes));
                let end = (large.tree).count_members(|bytes| !max.excludes_as_max(bytes));
                start..end.max(start)
            }
        }
    }

    /// The ranks must be in the set.
    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter(match &self.0 {
            Shape::Small(small) => {
                let packed = small.packed();
                let (front, back) = (packed.position(ranks.start), packed.position(ranks.end));
                Walk::Small(packed.between(front, back))
            }
            Shape::Large(large) => Walk::Large(large.range(ranks)),
        })
    }

    pub fn at_rank(&self, rank: usize) -> Scored<'_> {
        let entry = self.range(rank..rank + 1).next();
        entry.expect("the rank is in the set")
    }

    pub fn iter(&self) -> Iter<'_> {
        self.range(0..self.len())
    }

    /// One step of a scan, as [`super::table::Table::scan`]. A packed set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        let Shape::Large(large) = &self.0 else {
            self.iter().for_each(visit);
            return 0;
        };
        (large.table).scan(cursor, count, |found| visit((found.bytes(), found.score())))
    }
}

impl Collection for SortedSet {
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        if self.is_packed() {
            "listpack"
        } else {
            "skiplist"
        }
    }

    fn allocations(&self) -> usize {
        if self.is_packed() { 1 } else { self.len() }
    }

    fn memory_usage(&self, samples: usize) -> usize {
        let large = match &self.0 {
            Shape::Small(small) => return small.packed().allocated_bytes(),
            Shape::Large(large) => large,
        };
        let members = large.table.iter().map(|member| member.allocated_bytes());
        let indexes = large.table.allocated_bytes() + large.tree.allocated_bytes();
        size_of::<Large>() + indexes + estimate_total(members, samples, self.len())
    }

    fn into_remains(self) -> Remains {
        match self.0 {
            Shape::Small(small) => Box::new(std::iter::once(small).map(drop)),
            Shape::Large(large) => {
                let handles = large.table.into_items().map(drop);
                Box::new(handles.chain(large.tree.into_entries().map(drop)))
            }
        }
    }
}

#[derive(Clone)]
pub struct Iter<'a>(Walk<'a>);

#[derive(Clone)]
enum Walk<'a> {
    Small(packed::Iter<'a>),
    Large(large::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        match &mut self.0 {
            Walk::Small(elements) => elements.next().map(small::decode),
            Walk::Large(entries) => entries.next(),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Walk::Small(elements) => elements.size_hint(),
            Walk::Large(entries) => entries.size_hint(),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Walk::Small(elements) => elements.next_back().map(small::decode),
            Walk::Large(entries) => entries.next_back(),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests;
