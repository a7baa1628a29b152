//! One shard's part of one numbered database: a table for each slot, and its totals.

use super::eviction::LeafPlace;
use super::{Entry, Located, Millis, Slot};
use crate::types::Remains;
use crate::types::table::{LeafNote, POSITIONS, Table};
use std::ops::Range;

/// Slots are counted in groups, so that a walk skips empty ones and a random key is found fast.
pub(super) const GROUP_SLOTS: usize = 128;

/// Nothing in a leaf expires before this. It lets active expiry do without an index of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Due(pub Millis);

impl Due {
    pub const NEVER: Self = Self(Millis::MAX);
}

impl Default for Due {
    fn default() -> Self {
        Self::NEVER
    }
}

impl LeafNote for Due {
    fn join(self, other: Self) -> Self {
        self.min(other)
    }
}

pub(super) type SlotTable = Table<Entry, Due>;

// A database has one for each slot, however few its keys.
const _: () = assert!(size_of::<SlotTable>() == 48);

#[derive(Default)]
pub struct Database {
    /// The slots of the shard.
    pub(super) slots: Range<usize>,
    /// One for each of those slots, or none until the first key arrives.
    pub(super) tables: Vec<SlotTable>,
    pub(super) group_sizes: Vec<usize>,
    /// The snapshot mark of the entries that no snapshot is owed.
    pub(super) mark: bool,
    /// Its index when the running snapshot began, until that has walked it.
    pub(super) owed_as: Option<usize>,
    len: usize,
    expiring: usize,
    expiry_sum: u128,
    expiring_hashes: usize,
    /// No later than the earliest `Due` of any leaf.
    pub(super) due: Due,
    /// The same, for the leaves that the current sweep has passed or that changed during it.
    pub(super) due_after_sweep: Due,
    /// Where eviction goes on looking for keys with a TTL.
    pub(super) eviction_cursor: LeafPlace,
}

impl Database {
    pub(super) fn new(slots: Range<usize>) -> Self {
        Self {
            slots,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// How many keys have an expiry.
    pub fn expiring(&self) -> usize {
        self.expiring
    }

    /// How many hashes have a field with an expiry.
    pub fn expiring_hashes(&self) -> usize {
        self.expiring_hashes
    }

    /// The sum of the keys' expiries.
    pub fn expiry_sum(&self) -> u128 {
        self.expiry_sum
    }

    #[inline]
    pub(super) fn table(&self, at: &Located) -> Option<&SlotTable> {
        self.tables.get(at.slot.index() - self.slots.start)
    }

    /// The table of a slot that holds a key, or has held one.
    #[inline]
    pub(super) fn table_mut(&mut self, at: &Located) -> &mut SlotTable {
        &mut self.tables[at.slot.index() - self.slots.start]
    }

    #[inline(always)]
    pub(super) fn entry_mut(&mut self, at: &Located, key: &[u8]) -> Option<&mut Entry> {
        let table = self.tables.get_mut(at.slot.index() - self.slots.start)?;
        table.get_mut(at.probe(key))
    }

    #[cold]
    pub(super) fn make_tables(&mut self) {
        self.tables.resize_with(self.slots.len(), Table::default);
        self.group_sizes = vec![0; self.slots.len().div_ceil(GROUP_SLOTS)];
    }

    /// Takes another range of slots, and returns the tables that fall outside it.
    pub(super) fn set_slots(&mut self, slots: Range<usize>) -> Vec<(Slot, SlotTable)> {
        let old = std::mem::replace(&mut self.slots, slots).zip(std::mem::take(&mut self.tables));
        (self.group_sizes, self.eviction_cursor) = Default::default();
        let mut outside = Vec::new();
        for (number, table) in old.filter(|(_, table)| !table.is_empty()) {
            let slot = Slot::new(number).expect("a table has a slot");
            if self.slots.contains(&number) {
                self.place_table(slot, table);
                continue;
            }
            self.len -= table.len();
            for entry in table.iter() {
                self.count_expiry(entry.expiry(), None);
                self.count_expiring_hash(entry.has_expiring_fields(), false);
            }
            outside.push((slot, table));
        }
        outside
    }

    /// Takes over another shard's table.
    pub(super) fn adopt_table(&mut self, slot: Slot, mut table: SlotTable) {
        self.len += table.len();
        let mut position = 0;
        while position < POSITIONS {
            let leaf = table.leaf_at_mut(position);
            self.due = self.due.join(leaf.note);
            for entry in leaf.iter_mut() {
                entry.set_snapshot_mark(self.mark);
                self.count_expiry(None, entry.expiry());
                self.count_expiring_hash(false, entry.has_expiring_fields());
            }
            position = table.leaf_range(position).end;
        }
        self.place_table(slot, table);
    }

    fn place_table(&mut self, slot: Slot, table: SlotTable) {
        if self.tables.is_empty() {
            self.make_tables();
        }
        let index = slot.index() - self.slots.start;
        self.group_sizes[index / GROUP_SLOTS] += table.len();
        self.tables[index] = table;
    }

    /// The memory of its tables, without the keys and values.
    pub fn table_bytes(&self) -> usize {
        let leaves: usize = self.tables.iter().map(Table::allocated_bytes).sum();
        size_of_val(&self.tables[..]) + leaves
    }

    #[inline]
    pub(super) fn insert(&mut self, at: &Located, mut entry: Entry) {
        entry.set_snapshot_mark(self.mark);
        if self.tables.is_empty() {
            self.make_tables();
        }
        self.len += 1;
        self.group_sizes[(at.slot.index() - self.slots.start) / GROUP_SLOTS] += 1;
        self.count_expiry(None, entry.expiry());
        self.count_expiring_hash(false, entry.has_expiring_fields());
        let due = entry.due();
        self.table_mut(at).insert_new(at.hash, entry);
        self.note_due(at, due);
    }

    #[inline]
    pub(super) fn remove(&mut self, at: &Located, key: &[u8]) -> Entry {
        let entry = self.table_mut(at).remove(at.probe(key));
        let entry = entry.expect("the key was just found");
        self.len -= 1;
        self.group_sizes[(at.slot.index() - self.slots.start) / GROUP_SLOTS] -= 1;
        self.count_expiry(entry.expiry(), None);
        self.count_expiring_hash(entry.has_expiring_fields(), false);
        entry
    }

    #[inline]
    pub(super) fn count_expiry(&mut self, old: Option<Millis>, new: Option<Millis>) {
        if let Some(old) = old {
            self.expiring -= 1;
            self.expiry_sum -= u128::from(old);
        }
        if let Some(new) = new {
            self.expiring += 1;
            self.expiry_sum += u128::from(new);
        }
    }

    #[inline]
    pub(super) fn count_expiring_hash(&mut self, was: bool, is: bool) {
        self.expiring_hashes = self.expiring_hashes + usize::from(is) - usize::from(was);
    }

    #[inline]
    pub(super) fn note_due(&mut self, at: &Located, due: Due) {
        if due != Due::NEVER {
            let leaf = self.table_mut(at).leaf_at_mut(at.hash.position());
            leaf.note = leaf.note.join(due);
            self.due = self.due.join(due);
            self.due_after_sweep = self.due_after_sweep.join(due);
        }
    }

    /// The tables that hold keys, each with its slot, from slot `from` on.
    pub(super) fn tables_from(&self, from: usize) -> impl Iterator<Item = (usize, &SlotTable)> {
        let skipped = from.saturating_sub(self.slots.start);
        let groups = self
            .group_sizes
            .iter()
            .enumerate()
            .skip(skipped / GROUP_SLOTS);
        groups
            .filter(|(_, size)| **size > 0)
            .flat_map(move |(group, _)| {
                (group * GROUP_SLOTS).max(skipped)..self.tables.len().min((group + 1) * GROUP_SLOTS)
            })
            .map(|index| (self.slots.start + index, &self.tables[index]))
            .filter(|(_, table)| !table.is_empty())
    }

    pub(super) fn random(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        let mut rank = (self.len > 0).then(|| rng.usize(..self.len))?;
        let mut holds_rank = |size: usize| match rank.checked_sub(size) {
            Some(rest) => {
                rank = rest;
                false
            }
            None => true,
        };
        let group = self.group_sizes.iter().position(|&size| holds_rank(size))?;
        let mut tables = self.tables[group * GROUP_SLOTS..].iter();
        tables.find(|table| holds_rank(table.len()))?.random(rng)
    }

    /// The memory of its keys and values: of all if they are few, or else from a random sample.
    pub fn estimate_bytes(&self, samples: usize) -> usize {
        /// As MEMORY USAGE takes from a collection.
        const ELEMENT_SAMPLES: usize = 5;
        let size = |entry: &Entry| entry.memory_usage(ELEMENT_SAMPLES);
        if self.len <= samples {
            let entries = self.tables_from(0).flat_map(|(_, table)| table.iter());
            return entries.map(size).sum();
        }
        let mut rng = fastrand::Rng::new();
        let sampled = (0..samples).filter_map(|_| self.random(&mut rng));
        sampled.map(size).sum::<usize>() * self.len / samples
    }

    pub(super) fn into_remains(self) -> Remains {
        let entries = self.tables.into_iter().flat_map(Table::into_items);
        Box::new(entries.flat_map(|entry| {
            let large = entry.into_value().filter(|value| value.allocations() > 1);
            let remains = large.map(|value| value.into_remains());
            std::iter::once(()).chain(remains.into_iter().flatten())
        }))
    }
}
