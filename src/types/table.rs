//! A hash table made of small hashbrown tables, so that no resize or walk stalls a core.
//!
//! Thirty-two bits of a key's hash are its *position*. Each *leaf* holds one aligned range of
//! positions and splits in two when full. A scan cursor is a position, so it needs no state and
//! survives any resize. The keyspace and the large hashes, sets and sorted sets all use this table.

mod items;

use foldhash::quality::RandomState;
use items::Items;
use std::hash::{BuildHasher, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

/// What 1,024 buckets hold. Splitting this many items takes some tens of microseconds.
const MAX_LEAF_ITEMS: usize = 896;
/// Bounds the directory at 64 MB, which is 15 billion items. Past it, leaves grow instead.
const MAX_DEPTH: u32 = 24;
/// A split table that shrinks to this many items becomes one leaf again.
const REJOIN_ITEMS: usize = 128;
/// A scan step takes at least this fraction of a leaf, since it has to hash the whole leaf.
const MIN_SCAN_SHARE: usize = 16;
/// One past the last position.
pub const POSITIONS: u64 = 1 << 32;

static HASH_KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// A key's hash, randomly keyed for each process.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        let mut hasher = HASH_KEYS.build_hasher();
        hasher.write(key);
        Self(hasher.finish())
    }

    /// Clear of the bits that hashbrown uses: the top seven and the lowest ones.
    #[inline]
    pub fn position(self) -> u64 {
        (self.0 >> 25) % POSITIONS
    }
}

/// A key with its hash, for looking it up more than once.
#[derive(Clone, Copy, Debug)]
pub struct Probe<'a> {
    pub key: &'a [u8],
    pub hash: KeyHash,
}

impl<'a> From<&'a [u8]> for Probe<'a> {
    #[inline]
    fn from(key: &'a [u8]) -> Self {
        let hash = KeyHash::of(key);
        Self { key, hash }
    }
}

pub trait Keyed {
    fn key(&self) -> &[u8];
}

fn hash_of(item: &impl Keyed) -> u64 {
    KeyHash::of(item.key()).0
}

fn position_of(item: &impl Keyed) -> u64 {
    KeyHash::of(item.key()).position()
}

/// Whether a leaf with room for `full` items should grow or split now, as it takes one with this
/// hash. Each does so at a random point in its last sixteenth: numbered keys fill the slots in
/// step, and dozens of tables would else be rebuilt in one tick.
#[inline]
fn is_due(len: usize, full: usize, hash: u64) -> bool {
    let room = full.saturating_sub(len);
    // These bits choose neither the leaf nor the bucket.
    let lot = (hash >> 10) as usize % (1 << 15);
    room < full / 16 && lot.is_multiple_of(room + 1)
}

/// What a table's user notes about each leaf as a whole. Both halves of a split leaf inherit it.
pub trait LeafNote: Copy + Default {
    fn join(self, other: Self) -> Self;
}

impl LeafNote for () {
    fn join(self, (): Self) {}
}

#[derive(Clone)]
pub struct Leaf<T, N = ()> {
    items: Items<T>,
    pub note: N,
}

#[derive(Clone)]
struct Branch<T, N> {
    leaf: Leaf<T, N>,
    /// How many leading bits of position its items share.
    depth: u32,
}

#[derive(Clone)]
struct Directory<T, N> {
    /// The branch for each value of the leading `depth` bits of a position.
    index: Vec<u32>,
    depth: u32,
    branches: Vec<Branch<T, N>>,
    len: usize,
}

#[derive(Clone)]
enum Shape<T, N> {
    One(Leaf<T, N>),
    Split(Box<Directory<T, N>>),
}

#[derive(Clone)]
pub struct Table<T, N = ()>(Shape<T, N>);

impl<T, N: LeafNote> Default for Leaf<T, N> {
    fn default() -> Self {
        Self {
            items: Items::default(),
            note: N::default(),
        }
    }
}

impl<T, N: LeafNote> Default for Table<T, N> {
    fn default() -> Self {
        Self(Shape::One(Leaf::default()))
    }
}

impl<T: Keyed, N> Leaf<T, N> {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.items.iter()
    }

    /// The caller must not change an item's key.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.items.iter_mut()
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        if self.len() == 0 {
            return None;
        }
        // Removal keeps a leaf at least about an eighth full, so this takes a few tries.
        std::iter::repeat_with(|| rng.usize(..self.items.buckets()))
            .find_map(|bucket| self.items.in_bucket(bucket))
    }

    /// Visits about `count` items from position `from` on. Returns the next item's position.
    fn scan<'a>(&'a self, from: u64, count: usize, visit: &mut impl FnMut(&'a T)) -> Option<u64> {
        let placed = self.iter().map(|item| (position_of(item), item));
        let mut ahead: Vec<_> = placed.filter(|(position, _)| *position >= from).collect();
        let count = count.max(self.len() / MIN_SCAN_SHARE);
        let mut next = None;
        if count < ahead.len() {
            let stop = ahead.select_nth_unstable_by_key(count, |item| item.0).1.0;
            // Items that share a position leave together, or the cursor could not pass them.
            next = Some(stop.max(from + 1)).filter(|&next| next < POSITIONS);
        }
        let taken = |(position, _): &&(u64, _)| next.is_none_or(|next| *position < next);
        ahead.iter().filter(taken).for_each(|(_, item)| visit(item));
        next
    }
}

impl<T: Keyed, N: LeafNote> Directory<T, N> {
    #[inline]
    fn branch_at(&self, position: u64) -> usize {
        self.index[(position >> (32 - self.depth)) as usize] as usize
    }

    fn split(&mut self, position: u64) {
        let (old, new) = (self.branch_at(position), self.branches.len());
        let depth = self.branches[old].depth + 1;
        if depth > MAX_DEPTH {
            return;
        }
        if depth > self.depth {
            self.index = self.index.iter().flat_map(|&at| [at, at]).collect();
            self.depth = depth;
        }
        let upper = range_at(position | 1 << (32 - depth), depth);
        let shift = 32 - self.depth;
        self.index[(upper.start >> shift) as usize..(upper.end >> shift) as usize].fill(new as u32);

        let branch = &mut self.branches[old];
        let mut halves = [(); 2].map(|()| Items::with_capacity(MAX_LEAF_ITEMS));
        for item in std::mem::take(&mut branch.leaf.items).into_items() {
            let hash = KeyHash::of(item.key());
            let half = usize::from(upper.contains(&hash.position()));
            halves[half].insert_new(hash.0, item);
        }
        let [lower_items, items] = halves;
        (branch.leaf.items, branch.depth) = (lower_items, depth);
        let note = branch.leaf.note;
        let leaf = Leaf { items, note };
        self.branches.push(Branch { leaf, depth });
    }
}

/// The positions that share their leading `depth` bits with `position`.
fn range_at(position: u64, depth: u32) -> Range<u64> {
    let width = POSITIONS >> depth;
    let start = position - position % width;
    start..start + width
}

impl<T: Keyed, N: LeafNote> Table<T, N> {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Shape::One(leaf) => leaf.len(),
            Shape::Split(directory) => directory.len,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn leaf_at(&self, position: u64) -> &Leaf<T, N> {
        match &self.0 {
            Shape::One(leaf) => leaf,
            Shape::Split(directory) => &directory.branches[directory.branch_at(position)].leaf,
        }
    }

    #[inline]
    pub fn leaf_at_mut(&mut self, position: u64) -> &mut Leaf<T, N> {
        match &mut self.0 {
            Shape::One(leaf) => leaf,
            Shape::Split(directory) => {
                let branch = directory.branch_at(position);
                &mut directory.branches[branch].leaf
            }
        }
    }

    /// The positions of the leaf that holds `position`. Its end is where the next leaf starts.
    pub fn leaf_range(&self, position: u64) -> Range<u64> {
        match &self.0 {
            Shape::One(_) => 0..POSITIONS,
            Shape::Split(directory) => {
                let branch = &directory.branches[directory.branch_at(position)];
                range_at(position, branch.depth)
            }
        }
    }

    #[inline]
    pub fn get<'k>(&self, probe: impl Into<Probe<'k>>) -> Option<&T> {
        let Probe { key, hash } = probe.into();
        self.leaf_at(hash.position()).items.find(hash.0, key)
    }

    /// The caller must not change the item's key.
    #[inline(always)]
    pub fn get_mut<'k>(&mut self, probe: impl Into<Probe<'k>>) -> Option<&mut T> {
        let Probe { key, hash } = probe.into();
        self.leaf_at_mut(hash.position())
            .items
            .find_mut(hash.0, key)
    }

    /// Where an item is in its leaf. It stays there until the next insertion or removal.
    #[inline]
    pub fn bucket_of(&self, Probe { key, hash }: Probe) -> Option<usize> {
        self.leaf_at(hash.position()).items.bucket_of(hash.0, key)
    }

    #[inline]
    pub fn in_bucket(&self, hash: KeyHash, bucket: usize) -> Option<&T> {
        self.leaf_at(hash.position()).items.in_bucket(bucket)
    }

    /// The caller must not change the item's key.
    #[inline]
    pub fn in_bucket_mut(&mut self, hash: KeyHash, bucket: usize) -> Option<&mut T> {
        let leaf = self.leaf_at_mut(hash.position());
        leaf.items.in_bucket_mut(bucket)
    }

    /// Loads the control bytes for this hash, whose address hashbrown does not give out. Nothing
    /// branches on them, so many such loads can be under way at once.
    #[inline(always)]
    pub fn warm(&self, hash: KeyHash) {
        std::hint::black_box(self.leaf_at(hash.position()).items.is_home_taken(hash.0));
    }

    /// The first item that could have this hash, found without reading any item: for prefetching.
    #[inline]
    pub fn candidate(&self, hash: KeyHash) -> Option<&T> {
        self.leaf_at(hash.position()).items.candidate(hash.0)
    }

    /// Adds an item whose key has this hash and is not in the table.
    pub fn insert_new(&mut self, hash: KeyHash, item: T) -> &mut T {
        if is_due(self.leaf_at(hash.position()).len(), MAX_LEAF_ITEMS, hash.0) {
            self.split(hash.position());
        }
        if let Shape::Split(directory) = &mut self.0 {
            directory.len += 1;
        }
        let items = &mut self.leaf_at_mut(hash.position()).items;
        items.insert_new(hash.0, item)
    }

    #[cold]
    fn split(&mut self, position: u64) {
        if let Shape::One(leaf) = &mut self.0 {
            let leaf = std::mem::take(leaf);
            self.0 = Shape::Split(Box::new(Directory {
                index: vec![0],
                depth: 0,
                len: leaf.len(),
                branches: vec![Branch { leaf, depth: 0 }],
            }));
        }
        if let Shape::Split(directory) = &mut self.0 {
            directory.split(position);
        }
    }

    pub fn remove<'k>(&mut self, probe: impl Into<Probe<'k>>) -> Option<T> {
        let Probe { key, hash } = probe.into();
        let items = &mut self.leaf_at_mut(hash.position()).items;
        let item = items.remove(hash.0, key)?;
        if let Shape::Split(directory) = &mut self.0 {
            directory.len -= 1;
            if directory.len <= REJOIN_ITEMS {
                self.rejoin();
            }
        }
        Some(item)
    }

    #[cold]
    fn rejoin(&mut self) {
        let mut joined = Leaf::<T, N>::default();
        while let Some(leaf) = self.pop_leaf() {
            joined.note = joined.note.join(leaf.note);
            for item in leaf.items.into_items() {
                joined.items.insert_new(hash_of(&item), item);
            }
        }
        self.0 = Shape::One(joined);
    }

    /// Takes the table apart. After the first call, only further calls and dropping are valid.
    fn pop_leaf(&mut self) -> Option<Leaf<T, N>> {
        match &mut self.0 {
            Shape::One(leaf) => (leaf.len() > 0).then(|| std::mem::take(leaf)),
            Shape::Split(directory) => directory.branches.pop().map(|branch| branch.leaf),
        }
    }

    pub fn leaves(&self) -> impl Iterator<Item = &Leaf<T, N>> {
        let (one, branches) = match &self.0 {
            Shape::One(leaf) => (Some(leaf), &[][..]),
            Shape::Split(directory) => (None, &directory.branches[..]),
        };
        (one.into_iter()).chain(branches.iter().map(|branch| &branch.leaf))
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.leaves().flat_map(Leaf::iter)
    }

    /// Gives up the items one by one, freeing each leaf as it empties.
    pub fn into_items(mut self) -> impl Iterator<Item = T> {
        std::iter::from_fn(move || self.pop_leaf()).flat_map(|leaf| leaf.items.into_items())
    }

    /// An item, each about as likely as any other.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        let directory = match &self.0 {
            Shape::One(leaf) => return leaf.random(rng),
            Shape::Split(directory) => directory,
        };
        // A leaf is taken in proportion to its size. Hardly any is over twice the average.
        let large = (2 * directory.len / directory.branches.len() + 1).min(MAX_LEAF_ITEMS);
        loop {
            let leaf = &directory.branches[rng.usize(..directory.branches.len())].leaf;
            if rng.usize(..large) < leaf.len() {
                return leaf.random(rng);
            }
        }
    }

    /// Visits about `count` items from position `cursor` on, and returns the next cursor, which is
    /// 0 at the end. An item that stays in the table for a whole scan is visited exactly once.
    pub fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut(&'a T)) -> u64 {
        let mut visited = 0;
        while cursor < POSITIONS && visited < count {
            let (leaf, range) = (self.leaf_at(cursor), self.leaf_range(cursor));
            let wanted = count - visited;
            if cursor == range.start && leaf.len() <= wanted {
                visited += leaf.len();
                leaf.iter().for_each(&mut visit);
                cursor = range.end;
            } else {
                let mut counting = |item| {
                    visited += 1;
                    visit(item);
                };
                cursor = leaf
                    .scan(cursor, wanted, &mut counting)
                    .unwrap_or(range.end);
            }
        }
        if cursor < POSITIONS { cursor } else { 0 }
    }

    /// The bytes of the table itself, without what its items point to.
    pub fn allocated_bytes(&self) -> usize {
        let directory = match &self.0 {
            Shape::One(_) => 0,
            Shape::Split(directory) => {
                size_of_val(&directory.index[..]) + size_of_val(&directory.branches[..])
            }
        };
        let leaves = self.leaves().map(|leaf| leaf.items.allocated_bytes());
        directory + leaves.sum::<usize>()
    }
}

#[cfg(test)]
mod tests;
