//! A stream's entries in ID order, and what it remembers about those that are gone.
//!
//! Every node holds a live entry, and is filed under an ID above all live entries before it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::StreamId;
use super::node::{Entry, MAX_NODE_BYTES, Node, NodeLimits};
use crate::types::estimate_total;

/// What a stream knows beyond the entries that it holds now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// New entries must be above this.
    pub last_id: StreamId,
    /// The highest ID that was deleted by name. Trimming does not count.
    pub max_deleted_id: StreamId,
    /// How many entries were ever added.
    pub added: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AppendError {
    IdTooSmall,
    TooLarge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HistoryError {
    EntryAboveLastId,
    FewerAddedThanHeld,
}

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug)]
pub enum Keep {
    Newest(usize),
    From(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub enum Precision {
    Exact,
    /// Removes only whole nodes, and no more than so many entries.
    WholeNodes {
        at_most: usize,
    },
}

#[derive(Clone, Default)]
pub struct Entries {
    nodes: BTreeMap<StreamId, Node>,
    len: usize,
    history: History,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn history(&self) -> History {
        self.history
    }

    pub fn set_history(&mut self, history: History) -> Result<(), HistoryError> {
        if self.last().is_some_and(|last| last.id > history.last_id) {
            return Err(HistoryError::EntryAboveLastId);
        }
        if history.added < self.len as u64 {
            return Err(HistoryError::FewerAddedThanHeld);
        }
        self.history = history;
        Ok(())
    }

    /// Adds an entry. `fields` alternates names and values.
    #[inline]
    pub fn append(
        &mut self,
        id: StreamId,
        fields: &[impl AsRef<[u8]>],
        limits: NodeLimits,
    ) -> Result<(), AppendError> {
        assert!(fields.len().is_multiple_of(2), "a name lacks its value");
        if id <= self.history.last_id {
            return Err(AppendError::IdTooSmall);
        }
        let payload_bytes = fields.iter().map(|field| field.as_ref().len()).sum();
        if payload_bytes > MAX_NODE_BYTES {
            return Err(AppendError::TooLarge);
        }
        match self.nodes.last_entry().map(|tail| tail.into_mut()) {
            Some(tail) if tail.accepts(id, payload_bytes, limits) => tail.push(id, fields),
            tail => {
                let node = Node::new(id, fields, tail.as_deref());
                if let Some(full) = tail {
                    full.seal();
                }
                self.nodes.insert(id, node);
            }
        }
        self.len += 1;
        self.history.last_id = id;
        self.history.added = self.history.added.saturating_add(1);
        Ok(())
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.nodes.first_key_value()?.1.first()
    }

    /// The first entry's ID, or 0-0 when there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        let (_, tail) = self.nodes.last_key_value()?;
        tail.range(StreamId::MIN, StreamId::MAX).next_back()
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.nodes.range(..=id).next_back()?.1.range(id, id).next()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.range(StreamId::MIN..=StreamId::MAX)
    }

    pub fn range(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        let (first, last) = ids.into_inner();
        let first_node = self.nodes.range(..=first).next_back();
        let from = first_node.map_or(first, |(&base, _)| base);
        (self.nodes.range(from.min(last)..=last)).flat_map(move |(_, node)| node.range(first, last))
    }

    /// The first node that is filed under `id` or above: that ID, and its live entries.
    pub fn node_from(&self, id: StreamId) -> Option<(StreamId, impl Iterator<Item = Entry<'_>>)> {
        let (&base, node) = self.nodes.range(id..).next()?;
        Some((base, node.range(StreamId::MIN, StreamId::MAX)))
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some((&base, node)) = self.nodes.range_mut(..=id).next_back() else {
            return false;
        };
        if !node.remove(id) {
            return false;
        }
        if node.live() == 0 {
            self.nodes.remove(&base);
        }
        self.len -= 1;
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        true
    }

    /// Removes the oldest entries, and says how many.
    pub fn trim(&mut self, keep: Keep, precision: Precision) -> usize {
        let len_before = self.len;
        let unwanted = |id, left_after| match keep {
            Keep::Newest(count) => left_after >= count,
            Keep::From(first) => id < first,
        };
        while let Some(mut head) = self.nodes.first_entry() {
            let node = head.get_mut();
            let left_after = self.len - node.live();
            let whole = unwanted(node.last_id(), left_after);
            match precision {
                Precision::WholeNodes { at_most }
                    if !whole || len_before - left_after > at_most =>
                {
                    break;
                }
                Precision::Exact if !whole => {
                    while node.first().is_some_and(|e| unwanted(e.id, self.len - 1)) {
                        node.remove_first();
                        self.len -= 1;
                    }
                    if node.live() > 0 {
                        break;
                    }
                }
                _ => {}
            }
            head.remove();
            self.len = left_after;
        }
        len_before - self.len
    }

    /// Whether a deletion may have left a hole among the entries from `id` on.
    pub(super) fn has_hole_from(&self, id: StreamId) -> bool {
        let deleted = self.history.max_deleted_id;
        deleted != StreamId::MIN && deleted >= id && self.len > 0 && deleted >= self.first_id()
    }

    /// How many entries were ever added up to `id`, where that can be told without counting.
    pub fn added_up_to(&self, id: StreamId) -> Option<u64> {
        let History { last_id, added, .. } = self.history;
        if added == 0 || id == last_id || (self.len == 0 && id < last_id) {
            return Some(added);
        }
        let first_id = self.first_id();
        (id <= first_id && !self.has_hole_from(first_id))
            .then(|| added - (self.len as u64 - u64::from(id == first_id)))
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        let sizes = self.nodes.values().map(Node::allocated_bytes);
        self.nodes.len() * size_of::<(StreamId, Node)>()
            + estimate_total(sizes, samples, self.nodes.len())
    }

    pub(super) fn into_remains(self) -> impl Iterator<Item = ()> {
        self.nodes.into_values().map(drop)
    }
}
