//! A hash: packed while it is small, and a table when it is large. It never converts back.
//!
//! A field may have an expiry, in Unix milliseconds, and is *due* once that time is past. Due
//! fields stay until someone removes them: reads hide them, while `len` and writes see them.
//! A hash that never had an expiry pays nothing for this.

mod large;

use super::packed::{self, MAX_PACKED_BYTES, Packed};
use super::{Collection, Remains};
use large::{Large, StoredField};

/// The `hash-max-listpack-*` settings.
#[derive(Clone, Copy, Debug)]
pub struct HashLimits {
    pub packed_fields: usize,
    pub packed_value_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub expiry: Option<u64>,
}

impl<'a> Field<'a> {
    /// A field that does not expire.
    #[inline]
    pub fn lasting(name: &'a [u8], value: &'a [u8]) -> Self {
        let expiry = None;
        Self {
            name,
            value,
            expiry,
        }
    }

    #[inline]
    pub fn expiring(self, expiry: Option<u64>) -> Self {
        Self { expiry, ..self }
    }

    #[inline]
    pub fn is_due(&self, now: u64) -> bool {
        self.expiry.is_some_and(|expiry| expiry < now)
    }
}

#[derive(Clone)]
pub struct Hash(Shape);

#[derive(Clone)]
enum Shape {
    /// Name and value, in order of arrival.
    Pairs(Packed),
    /// Name, value and expiry, soonest first. Fields that last come last, with an empty expiry.
    Triples(Packed),
    Table(Box<Large>),
}

/// Reads the next of a packed hash's groups of `stride` elements.
#[inline]
fn next_field<'a>(walk: &mut packed::Iter<'a>, stride: usize) -> Option<Field<'a>> {
    let mut field = Field::lasting(walk.next()?, walk.next()?);
    if stride == 3 {
        field.expiry = walk.next()?.try_into().ok().map(u64::from_le_bytes);
    }
    Some(field)
}

fn insert_triple(triples: &mut Packed, field: Field<'_>) -> bool {
    let expiry = field.expiry.map(u64::to_le_bytes);
    let triple = [field.name, field.value, expiry.as_slice().as_flattened()];
    let found = triples.find(field.name, 3);
    if let Some(at) = found {
        let old = next_field(&mut triples.iter_from(at), 3);
        if old.is_some_and(|old| old.expiry == field.expiry) {
            triples.splice(at, 3, &triple);
            return false;
        }
        triples.remove(at, 3);
    }
    let mut at = triples.end();
    if let Some(expiry) = field.expiry {
        let mut walk = triples.iter();
        at = walk.front();
        while next_field(&mut walk, 3).is_some_and(|other| other.is_due(expiry)) {
            at = walk.front();
        }
    }
    triples.insert(at, &triple);
    found.is_none()
}

#[inline]
fn insert_pair(pairs: &mut Packed, field: Field<'_>) -> bool {
    let found = pairs.find(field.name, 2);
    let at = found.unwrap_or_else(|| pairs.end());
    pairs.splice(at, 2, &[field.name, field.value]);
    found.is_none()
}

#[inline]
fn can_pack(packed: &Packed, field: Field<'_>, limits: HashLimits) -> bool {
    let (name, value) = (field.name.len(), field.value.len());
    name.max(value) <= limits.packed_value_bytes
        && packed.byte_len() + name + value < MAX_PACKED_BYTES
}

impl Default for Hash {
    fn default() -> Self {
        Self(Shape::Pairs(Packed::new()))
    }
}

impl Hash {
    /// The packed elements and how many make a field, or else the table.
    #[inline]
    fn packed(&self) -> Result<(&Packed, usize), &Large> {
        match &self.0 {
            Shape::Pairs(pairs) => Ok((pairs, 2)),
            Shape::Triples(triples) => Ok((triples, 3)),
            Shape::Table(large) => Err(large),
        }
    }

    /// How many fields it holds, with those that are due.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Shape::Pairs(pairs) => pairs.len() / 2,
            Shape::Triples(triples) => triples.len() / 3,
            Shape::Table(large) => large.fields().len(),
        }
    }

    /// A field, even if it is due.
    #[inline]
    pub fn stored(&self, name: &[u8]) -> Option<Field<'_>> {
        match self.packed() {
            Ok((all, stride)) => next_field(&mut all.iter_from(all.find(name, stride)?), stride),
            Err(large) => large.fields().get(name).map(StoredField::field),
        }
    }

    #[inline]
    pub fn get(&self, name: &[u8], now: u64) -> Option<Field<'_>> {
        self.stored(name).filter(|field| !field.is_due(now))
    }

    /// The fields that are not due. With a `now` of 0, that is all of them.
    pub fn iter(&self, now: u64) -> impl Iterator<Item = Field<'_>> {
        let packed = self.packed().ok().map(|(all, stride)| {
            let mut walk = all.iter();
            std::iter::from_fn(move || next_field(&mut walk, stride))
        });
        let large = self.packed().err().map(|large| large.fields().iter());
        (packed.into_iter().flatten())
            .chain(large.into_iter().flatten().map(StoredField::field))
            .filter(move |field| !field.is_due(now))
    }

    /// Any field, even one that is due.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Field<'_>> {
        match self.packed() {
            Ok((all, stride)) => {
                let at = all.position(rng.choice(0..self.len())? * stride);
                next_field(&mut all.iter_from(at), stride)
            }
            Err(large) => large.fields().random(rng).map(StoredField::field),
        }
    }

    /// Visits fields, due or not, as a table's `scan` does. A small hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Field<'a>)) -> u64 {
        if let Shape::Table(large) = &self.0 {
            return (large.fields()).scan(cursor, count, |stored| visit(stored.field()));
        }
        self.iter(0).for_each(visit);
        0
    }

    /// The name and expiry of the field that expires first.
    #[inline]
    fn soonest(&self) -> Option<(u64, &[u8])> {
        match &self.0 {
            Shape::Pairs(_) => None,
            Shape::Triples(triples) => {
                let first = next_field(&mut triples.iter(), 3)?;
                Some((first.expiry?, first.name))
            }
            Shape::Table(large) => large.expiring().next(),
        }
    }

    #[inline]
    pub fn earliest_expiry(&self) -> Option<u64> {
        self.soonest().map(|(expiry, _)| expiry)
    }

    #[inline]
    pub fn has_due(&self, now: u64) -> bool {
        self.earliest_expiry().is_some_and(|expiry| expiry < now)
    }

    /// Takes time in proportion to the answer.
    #[inline]
    pub fn count_due(&self, now: u64) -> usize {
        match &self.0 {
            Shape::Pairs(_) => 0,
            Shape::Triples(_) => self.iter(0).take_while(|field| field.is_due(now)).count(),
            Shape::Table(large) => large.expiring().take_while(|(time, _)| *time < now).count(),
        }
    }

    /// Removes up to `most` due fields, soonest first, and returns their names.
    pub fn remove_due(&mut self, now: u64, most: usize) -> Vec<Vec<u8>> {
        let mut names = Vec::new();
        while names.len() < most
            && let Some((_, name)) = self.soonest().filter(|(expiry, _)| *expiry < now)
        {
            let name = name.to_vec();
            self.remove(&name);
            names.push(name);
        }
        names
    }

    /// Chooses the encoding, as Redis does, before one command sets `count` fields.
    #[inline]
    pub fn expect(&mut self, count: usize, limits: HashLimits) {
        if count > limits.packed_fields && self.packed().is_ok() {
            self.convert_to_table();
        }
    }

    /// Sets a field's value and expiry. True if the field is new.
    pub fn insert(&mut self, field: Field<'_>, limits: HashLimits) -> bool {
        if let Ok((packed, stride)) = self.packed() {
            if !can_pack(packed, field, limits) {
                self.convert_to_table();
            } else if stride == 2 && field.expiry.is_some() {
                let triples = self.iter(0).flat_map(|old| [old.name, old.value, b""]);
                self.0 = Shape::Triples(triples.collect());
            }
        }
        let added = match &mut self.0 {
            Shape::Pairs(pairs) => insert_pair(pairs, field),
            Shape::Triples(triples) => insert_triple(triples, field),
            Shape::Table(large) => return large.insert(field),
        };
        self.expect(self.len(), limits);
        added
    }

    /// Adds a field that is not there, without looking for it among packed ones.
    #[inline]
    pub fn insert_new(&mut self, field: Field<'_>, limits: HashLimits) {
        match &mut self.0 {
            Shape::Pairs(pairs) if field.expiry.is_none() && can_pack(pairs, field, limits) => {
                pairs.insert(pairs.end(), &[field.name, field.value]);
                self.expect(self.len(), limits);
            }
            _ => _ = self.insert(field, limits),
        }
    }

    /// Changes the expiry of a field, if it exists.
    pub fn set_expiry(&mut self, name: &[u8], expiry: Option<u64>, limits: HashLimits) {
        if let Some(old) = self.stored(name) {
            let value = smallvec::SmallVec::<[u8; 128]>::from_slice(old.value);
            self.insert(Field::lasting(name, &value).expiring(expiry), limits);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let (packed, stride) = match &mut self.0 {
            Shape::Pairs(pairs) => (pairs, 2),
            Shape::Triples(triples) => (triples, 3),
            Shape::Table(large) => return large.remove(name),
        };
        let found = packed.find(name, stride);
        found.map(|at| packed.remove(at, stride)).is_some()
    }

    #[cold]
    fn convert_to_table(&mut self) {
        let mut large = Box::<Large>::default();
        for field in self.iter(0) {
            large.insert(field);
        }
        self.0 = Shape::Table(large);
    }
}

impl Collection for Hash {
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Shape::Pairs(_) => "listpack",
            Shape::Triples(_) => "listpackex",
            Shape::Table(_) => "hashtable",
        }
    }

    fn allocations(&self) -> usize {
        self.packed().map_or_else(Large::allocations, |_| 1)
    }

    fn memory_usage(&self, samples: usize) -> usize {
        match self.packed() {
            Ok((packed, _)) => packed.allocated_bytes(),
            Err(large) => large.memory_usage(samples),
        }
    }

    fn into_remains(self) -> Remains {
        match self.0 {
            Shape::Table(large) => large.into_remains(),
            small => Box::new(std::iter::once(small).map(drop)),
        }
    }
}

#[cfg(test)]
mod tests;
