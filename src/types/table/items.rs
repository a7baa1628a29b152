//! The items of one leaf: a hashbrown table, or so few that they lie in its place.
//!
//! A database of some thousands of keys has two or three in each slot. A table of their own would
//! take more memory than such keys often do, and cost each lookup another cache miss.

use super::{Keyed, MAX_LEAF_ITEMS, hash_of, is_due};
use hashbrown::HashTable;
use std::ops::RangeInclusive;

/// As many entries of the keyspace as fit beside a tag in the room of a `HashTable`.
const FEW: usize = 5;
/// A table that shrinks to this many goes back in place. The gap keeps a key that comes and goes
/// from making a table each time.
const FEW_AGAIN: usize = FEW - 1;

#[derive(Clone)]
pub(super) enum Items<T> {
    Few {
        places: [Option<T>; FEW],
        /// A byte of each one's hash, so that a lookup seldom reads another key.
        tags: [u8; FEW],
    },
    Many(HashTable<T>),
}

impl<T> Default for Items<T> {
    fn default() -> Self {
        Self::Few {
            places: [const { None }; FEW],
            tags: [0; FEW],
        }
    }
}

fn tag_of(hash: u64) -> u8 {
    hash as u8
}

impl<T: Keyed> Items<T> {
    pub fn with_capacity(items: usize) -> Self {
        Self::Many(HashTable::with_capacity(items))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Few { places, .. } => places.iter().flatten().count(),
            Self::Many(table) => table.len(),
        }
    }

    pub fn buckets(&self) -> usize {
        match self {
            Self::Few { .. } => FEW,
            Self::Many(table) => table.num_buckets(),
        }
    }

    pub fn allocated_bytes(&self) -> usize {
        match self {
            Self::Few { .. } => 0,
            Self::Many(table) => table.allocation_size(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let (places, table) = match self {
            Self::Few { places, .. } => (&places[..], Default::default()),
            Self::Many(table) => (&[][..], table.iter()),
        };
        table.chain(places.iter().flatten())
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let (places, table) = match self {
            Self::Few { places, .. } => (&mut places[..], Default::default()),
            Self::Many(table) => (&mut [][..], table.iter_mut()),
        };
        table.chain(places.iter_mut().flatten())
    }

    pub fn into_items(self) -> impl Iterator<Item = T> {
        let (places, table) = match self {
            Self::Few { places, .. } => (places, HashTable::new()),
            Self::Many(table) => ([const { None }; FEW], table),
        };
        table.into_iter().chain(places.into_iter().flatten())
    }

    #[inline(always)]
    pub fn bucket_of(&self, hash: u64, key: &[u8]) -> Option<usize> {
        match self {
            Self::Few { places, tags } => place_of(places, tags, hash, |item| item.key() == key),
            Self::Many(table) => table.find_bucket_index(hash, |item| item.key() == key),
        }
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<&T> {
        match self {
            Self::Few { .. } => self.in_bucket(self.bucket_of(hash, key)?),
            Self::Many(table) => table.find(hash, |item| item.key() == key),
        }
    }

    #[inline(always)]
    pub fn find_mut(&mut self, hash: u64, key: &[u8]) -> Option<&mut T> {
        match self {
            Self::Few { .. } => self.in_bucket_mut(self.bucket_of(hash, key)?),
            Self::Many(table) => table.find_mut(hash, |item| item.key() == key),
        }
    }

    /// Whether the bucket where a search for this hash likely starts is full.
    #[inline(always)]
    pub fn is_home_taken(&self, hash: u64) -> bool {
        match self {
            Self::Few { .. } => false,
            Self::Many(table) => {
                let home = hash as usize & (table.num_buckets() - 1);
                table.get_bucket(home).is_some()
            }
        }
    }

    /// The first item that could have this hash, found without reading any item.
    #[inline(always)]
    pub fn candidate(&self, hash: u64) -> Option<&T> {
        match self {
            Self::Few { places, tags } => self.in_bucket(place_of(places, tags, hash, |_| true)?),
            Self::Many(table) => table.iter_hash(hash).next(),
        }
    }

    #[inline(always)]
    pub fn in_bucket(&self, bucket: usize) -> Option<&T> {
        match self {
            Self::Few { places, .. } => places.get(bucket)?.as_ref(),
            Self::Many(table) => table.get_bucket(bucket),
        }
    }

    #[inline(always)]
    pub fn in_bucket_mut(&mut self, bucket: usize) -> Option<&mut T> {
        match self {
            Self::Few { places, .. } => places.get_mut(bucket)?.as_mut(),
            Self::Many(table) => table.get_bucket_mut(bucket),
        }
    }

    /// Adds an item whose key has this hash and is not here.
    #[inline]
    pub fn insert_new(&mut self, hash: u64, item: T) -> &mut T {
        /// Below this, a table that doubles for want of a rehash wastes little.
        const LARGE: usize = MAX_LEAF_ITEMS / 2;
        /// The tables that are slow to double, and that double rather than split.
        const STAGGERED: RangeInclusive<usize> = LARGE / 2..=LARGE;
        let (len, full) = (self.len(), self.buckets() / 8 * 7);
        let outgrown = match self {
            Self::Few { .. } => (len == FEW).then_some(len),
            Self::Many(_) if STAGGERED.contains(&full) => is_due(len, full, hash).then_some(full),
            // Tombstones have used up the room. Left alone, hashbrown would double the table.
            Self::Many(table) => (len >= LARGE && table.capacity() == len).then_some(len),
        };
        if let Some(outgrown) = outgrown {
            self.move_to(Self::with_capacity(outgrown + 1));
        }
        match self {
            Self::Few { places, tags } => {
                let free = places.iter().position(Option::is_none);
                let free = free.expect("there is room");
                tags[free] = tag_of(hash);
                places[free].insert(item)
            }
            Self::Many(table) => table.insert_unique(hash, item, hash_of).into_mut(),
        }
    }

    /// Keeps the buckets at least about an eighth full.
    #[inline]
    pub fn remove(&mut self, hash: u64, key: &[u8]) -> Option<T> {
        let table = match self {
            Self::Few { places, tags } => {
                return places[place_of(places, tags, hash, |item| item.key() == key)?].take();
            }
            Self::Many(table) => table,
        };
        let found = table.find_entry(hash, |item| item.key() == key).ok()?;
        let (item, _) = found.remove();
        if table.len() <= FEW_AGAIN {
            self.move_to(Self::default());
        } else if table.len() * 8 < table.num_buckets() {
            table.shrink_to(table.len() * 2, hash_of);
        }
        Some(item)
    }

    #[inline(never)]
    fn move_to(&mut self, empty: Self) {
        for item in std::mem::replace(self, empty).into_items() {
            self.insert_new(hash_of(&item), item);
        }
    }
}

#[inline(always)]
fn place_of<T>(
    places: &[Option<T>; FEW],
    tags: &[u8; FEW],
    hash: u64,
    is_it: impl Fn(&T) -> bool,
) -> Option<usize> {
    (0..FEW).find(|&at| tags[at] == tag_of(hash) && places[at].as_ref().is_some_and(&is_it))
}
