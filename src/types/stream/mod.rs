//! A stream: an append-only run of entries, and the consumer groups that read it.
//!
//! To rebuild one from a file, append its entries, set its history, and then add each group, its
//! consumers and their pending entries.

mod entries;
mod group;
mod id;
mod node;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

pub use entries::{AppendError, Entries, History, HistoryError, Keep, Precision};
pub use group::{Consumer, Delivery, Group, Pending};
pub use id::StreamId;
pub use node::{Entry, NodeLimits};

use super::{Collection, Remains, estimate_total};

#[derive(Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    entries: Entries,
    groups: BTreeMap<Box<[u8]>, Group>,
}

impl Stream {
    #[inline]
    pub fn entries(&self) -> &Entries {
        &self.0.entries
    }

    #[inline]
    pub fn entries_mut(&mut self) -> &mut Entries {
        &mut self.0.entries
    }

    /// In order of name.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.iter().map(|(name, group)| (&**name, group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name)
    }

    /// The first group whose name is not below this one.
    pub fn group_from(&self, name: &[u8]) -> Option<(&[u8], &Group)> {
        let mut rest = self.0.groups.range::<[u8], _>((Included(name), Unbounded));
        rest.next().map(|(name, group)| (&**name, group))
    }

    /// A group to change, with the entries that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&mut Group, &Entries)> {
        Some((self.0.groups.get_mut(name)?, &self.0.entries))
    }

    /// False if there is one of that name already.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        !self.0.groups.contains_key(name) && self.0.groups.insert(name.into(), group).is_none()
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.0.groups.remove(name).is_some()
    }
}

impl Collection for Stream {
    /// An empty stream still has its last ID and its groups.
    fn is_spent(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn allocations(&self) -> usize {
        const SAMPLED_GROUPS: usize = 8;
        let groups = self.0.groups.values().map(Group::allocations);
        1 + 2 * self.entries().node_count()
            + estimate_total(groups, SAMPLED_GROUPS, self.0.groups.len())
    }

    fn memory_usage(&self, samples: usize) -> usize {
        let groups = self.groups().map(|(name, group)| {
            size_of::<(Box<[u8]>, Group)>() + name.len() + group.memory_usage(samples)
        });
        size_of::<Parts>()
            + self.entries().memory_usage(samples)
            + estimate_total(groups, samples, self.0.groups.len())
    }

    fn into_remains(self) -> Remains {
        let Parts { entries, groups } = *self.0;
        let groups = groups.into_values().flat_map(Group::into_remains);
        Box::new(entries.into_remains().chain(groups))
    }
}
