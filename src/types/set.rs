//! A set: sorted integers or a packed sequence while it is small, and a table when it is large.
//! It never converts back.

mod integers;

use super::packed::{MAX_PACKED_BYTES, Packed};
use super::table::{Probe, Table};
use super::thin_bytes::ThinBytes;
use super::{Collection, Remains};
use crate::protocol::parse_integer;
use integers::Integers;
use std::ops::Deref;

/// The length of `i64::MIN` in decimal.
const MAX_INTEGER_DIGITS: usize = 20;

/// The `set-max-intset-entries` and `set-max-listpack-*` settings.
#[derive(Clone, Copy, Debug)]
pub struct SetLimits {
    pub integers: usize,
    pub packed_members: usize,
    pub packed_member_bytes: usize,
}

impl SetLimits {
    /// Whether `member` may join `len` packed members of `bytes` in all.
    #[inline]
    fn can_pack(self, member: &[u8], len: usize, bytes: usize) -> bool {
        len < self.packed_members
            && member.len() <= self.packed_member_bytes
            && bytes + member.len() < MAX_PACKED_BYTES
    }
}

#[derive(Clone)]
pub struct Set(Shape);

#[derive(Clone)]
enum Shape {
    Integers(Integers),
    Packed(Packed),
    Table(Box<Table<ThinBytes>>),
}

/// A member's bytes: borrowed from the set, or printed from an integer.
#[derive(Clone, Copy)]
pub enum SetMember<'a> {
    Stored(&'a [u8]),
    Printed([u8; MAX_INTEGER_DIGITS], u8),
}

impl From<i64> for SetMember<'_> {
    fn from(value: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; MAX_INTEGER_DIGITS]);
        let text = buffer.format(value).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Self::Printed(digits, text.len() as u8)
    }
}

impl Deref for SetMember<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(bytes) => bytes,
            Self::Printed(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for SetMember<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Default for Set {
    fn default() -> Self {
        Self(Shape::Integers(Integers::default()))
    }
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Shape::Integers(integers) => integers.len(),
            Shape::Packed(packed) => packed.len(),
            Shape::Table(table) => table.len(),
        }
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Shape::Integers(integers) => {
                parse_integer(member).is_some_and(|value| integers.search(value).is_ok())
            }
            Shape::Packed(packed) => packed.find(member, 1).is_some(),
            Shape::Table(table) => table.get(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = SetMember<'_>> {
        let (mut integers, mut packed, mut table) = (None, None, None);
        match &self.0 {
            Shape::Integers(all) => integers = Some(all.iter().map(SetMember::from)),
            Shape::Packed(all) => packed = Some(all.iter().map(SetMember::Stored)),
            Shape::Table(all) => table = Some(all.iter().map(|member| SetMember::Stored(member))),
        }
        (integers.into_iter().flatten())
            .chain(packed.into_iter().flatten())
            .chain(table.into_iter().flatten())
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<SetMember<'_>> {
        match &self.0 {
            Shape::Integers(all) => rng.choice(0..all.len()).map(|at| all.get(at).into()),
            Shape::Packed(all) => all.get(rng.choice(0..all.len())?).map(SetMember::Stored),
            Shape::Table(all) => all.random(rng).map(|member| SetMember::Stored(member)),
        }
    }

    /// As [`Table::scan`]. A small set is visited whole, whatever the cursor.
    pub fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8])) -> u64 {
        if let Shape::Table(table) = &self.0 {
            return table.scan(cursor, count, |member| visit(member));
        }
        self.iter().for_each(|member| visit(&member));
        0
    }

    /// Chooses the encoding, as Redis does, before one command adds `count` members from `first` on.
    #[inline]
    pub fn expect(&mut self, first: &[u8], count: usize, limits: SetLimits) {
        match &self.0 {
            Shape::Integers(integers) if integers.len() == 0 => {
                if count > limits.packed_members
                    && (count > limits.integers || parse_integer(first).is_none())
                {
                    self.convert_to_table();
                } else if count > limits.integers {
                    self.0 = Shape::Packed(Packed::new());
                }
            }
            Shape::Integers(_) if count > limits.integers => self.convert_to_table(),
            Shape::Packed(_) if count > limits.packed_members => self.convert_to_table(),
            _ => {}
        }
    }

    /// True if the member is new.
    pub fn insert(&mut self, member: &[u8], limits: SetLimits) -> bool {
        let fits = |len, bytes| limits.can_pack(member, len, bytes);
        match &mut self.0 {
            Shape::Integers(integers) => {
                let len = integers.len();
                if let Some(value) = parse_integer(member) {
                    let added = integers.insert(value);
                    if added && len >= limits.integers {
                        self.convert_to_table();
                    }
                    return added;
                }
                let short = |old: SetMember<'_>| old.len() <= limits.packed_member_bytes;
                if fits(len, len * (MAX_INTEGER_DIGITS + 1)) && self.iter().all(short) {
                    let members = self.iter().chain([SetMember::Stored(member)]);
                    self.0 = Shape::Packed(members.collect());
                    return true;
                }
            }
            Shape::Packed(packed) => {
                if packed.find(member, 1).is_some() {
                    return false;
                }
                if fits(packed.len(), packed.byte_len()) {
                    packed.push(member);
                    return true;
                }
            }
            Shape::Table(table) => {
                let probe = Probe::from(member);
                let new = table.get(probe).is_none();
                if new {
                    table.insert_new(probe.hash, ThinBytes::new(member));
                }
                return new;
            }
        }
        self.convert_to_table();
        self.insert(member, limits)
    }

    /// Adds a member that is not there, without looking for it among packed ones.
    #[inline]
    pub fn insert_new(&mut self, member: &[u8], limits: SetLimits) {
        match &mut self.0 {
            Shape::Packed(all) if limits.can_pack(member, all.len(), all.byte_len()) => {
                all.push(member)
            }
            _ => _ = self.insert(member, limits),
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Shape::Integers(all) => parse_integer(member).is_some_and(|value| all.remove(value)),
            Shape::Packed(all) => all.find(member, 1).map(|at| all.remove(at, 1)).is_some(),
            Shape::Table(all) => all.remove(member).is_some(),
        }
    }

    #[cold]
    fn convert_to_table(&mut self) {
        let mut table = Box::<Table<_>>::default();
        for member in self.iter() {
            table.insert_new(Probe::from(&*member).hash, ThinBytes::new(&member));
        }
        self.0 = Shape::Table(table);
    }
}

impl Collection for Set {
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Shape::Integers(_) => "intset",
            Shape::Packed(_) => "listpack",
            Shape::Table(_) => "hashtable",
        }
    }

    fn allocations(&self) -> usize {
        match &self.0 {
            Shape::Table(table) => table.len(),
            _ => 1,
        }
    }

    fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Shape::Integers(integers) => integers.allocated_bytes(),
            Shape::Packed(packed) => packed.allocated_bytes(),
            Shape::Table(table) => {
                let sizes = table.iter().map(ThinBytes::allocated_bytes);
                size_of_val(&**table)
                    + table.allocated_bytes()
                    + super::estimate_total(sizes, samples, table.len())
            }
        }
    }

    fn into_remains(self) -> Remains {
        match self.0 {
            Shape::Table(table) => Box::new(table.into_items().map(drop)),
            small => Box::new(std::iter::once(small).map(drop)),
        }
    }
}

#[cfg(test)]
mod tests;
