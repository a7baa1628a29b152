//! A large hash: a table of fields, and an index of those that expire, soonest first.
//!
//! ```text
//! field:  | expiry: u64, big-endian, if any | name | value | name's length: u64, if long |
//! ```
//!
//! The handle's note says whether there is an expiry, and holds a short name's length. A field's
//! expiry and name, as laid out here, are its key in the index.

use super::Field;
use crate::types::table::{Keyed, Probe, Table};
use crate::types::thin_bytes::{Thin, size_class};
use crate::types::{Remains, estimate_total};
use std::collections::BTreeSet;

const EXPIRES: usize = 1 << 6;
const LONG_NAME: usize = EXPIRES - 1;
const NUMBER_BYTES: usize = size_of::<u64>();
/// About what a B-tree's nodes spend on one key.
const INDEX_BYTES_PER_KEY: usize = 28;

#[derive(Clone)]
pub struct StoredField(Thin<7>);

impl StoredField {
    #[inline]
    fn new(field: Field<'_>) -> Self {
        let Field { name, value, .. } = field;
        let expiry = field.expiry.map(u64::to_be_bytes);
        let length = (name.len() >= LONG_NAME).then_some(name.len().to_le_bytes());
        let (expiry, length) = (expiry.as_slice(), length.as_slice());
        let parts = [expiry.as_flattened(), name, value, length.as_flattened()];
        let note = name.len().min(LONG_NAME) + expiry.len() * EXPIRES;
        Self(Thin::joined(&parts, note))
    }

    #[inline]
    pub fn field(&self) -> Field<'_> {
        let (mut bytes, mut expiry, mut name_len) = (&*self.0, None, self.0.note() % EXPIRES);
        if self.0.note() >= EXPIRES {
            let (time, rest) = split_index_key(bytes);
            (expiry, bytes) = (Some(time), rest);
        }
        if name_len == LONG_NAME {
            let (rest, length) = bytes.split_last_chunk().expect("a long name's length");
            (name_len, bytes) = (usize::from_le_bytes(*length), rest);
        }
        let (name, value) = bytes.split_at(name_len);
        Field {
            name,
            value,
            expiry,
        }
    }

    #[inline]
    fn index_key(&self) -> Option<&[u8]> {
        (self.0.note() >= EXPIRES).then(|| &self.0[..NUMBER_BYTES + self.key().len()])
    }
}

#[inline]
fn split_index_key(key: &[u8]) -> (u64, &[u8]) {
    let (time, name) = key.split_first_chunk().expect("an expiry");
    (u64::from_be_bytes(*time), name)
}

impl Keyed for StoredField {
    #[inline]
    fn key(&self) -> &[u8] {
        self.field().name
    }
}

#[derive(Clone, Default)]
pub struct Large {
    fields: Table<StoredField>,
    expiring: BTreeSet<Box<[u8]>>,
}

impl Large {
    #[inline]
    pub fn fields(&self) -> &Table<StoredField> {
        &self.fields
    }

    /// The expiry and name of each field that has an expiry, soonest first.
    #[inline]
    pub fn expiring(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.expiring.iter().map(|key| split_index_key(key))
    }

    /// True if the field is new.
    pub fn insert(&mut self, field: Field<'_>) -> bool {
        let probe = Probe::from(field.name);
        let Some(stored) = self.fields.get_mut(probe) else {
            let stored = self.fields.insert_new(probe.hash, StoredField::new(field));
            if let Some(key) = stored.index_key() {
                self.expiring.insert(key.into());
            }
            return true;
        };
        let old = stored.field();
        if old.expiry != field.expiry {
            stored.index_key().map(|key| self.expiring.remove(key));
            *stored = StoredField::new(field);
            self.expiring.extend(stored.index_key().map(Box::from));
        } else if old.value.len() == field.value.len() {
            let start = stored.index_key().unwrap_or(old.name).len();
            stored.0[start..][..field.value.len()].copy_from_slice(field.value);
        } else {
            *stored = StoredField::new(field);
        }
        false
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let removed = self.fields.remove(name);
        if let Some(key) = removed.as_ref().and_then(StoredField::index_key) {
            self.expiring.remove(key);
        }
        removed.is_some()
    }

    pub fn allocations(&self) -> usize {
        self.fields.len() + self.expiring.len()
    }

    pub fn memory_usage(&self, samples: usize) -> usize {
        let fields = self.fields.iter().map(|field| field.0.allocated_bytes());
        let keys = (self.expiring.iter()).map(|key| size_class(key.len()) + INDEX_BYTES_PER_KEY);
        size_of::<Self>()
            + self.fields.allocated_bytes()
            + estimate_total(fields, samples, self.fields.len())
            + estimate_total(keys, samples, self.expiring.len())
    }

    pub fn into_remains(self) -> Remains {
        let keys = self.expiring.into_iter().map(drop);
        Box::new(self.fields.into_items().map(drop).chain(keys))
    }
}
