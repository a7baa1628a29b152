//! Redis's digests of values and of all the data, by which two servers can be compared.
//!
//! They cover whether a key or a field has an expiry but not its time, and a stream's entries but
//! not its groups.

use crate::keyspace::Entry;
use crate::protocol::DoubleText;
use crate::types::table::Keyed;
use crate::types::{Kind, Value};
use sha1_smol::Sha1;

/// All zeroes stands for no data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Digest {
    pub fn of_value(entry: &Entry) -> Self {
        Self::default().then_value(entry)
    }

    /// Adds a database's entries. Databases must be added in order.
    pub fn then_database<'a>(self, index: usize, entries: impl Iterator<Item = &'a Entry>) -> Self {
        let mut entries = entries.peekable();
        if entries.peek().is_none() {
            return self;
        }
        let keys = entries.map(|entry| Self::default().then(entry.key()).then_value(entry));
        keys.fold(self.then((index as u32).to_be_bytes()), Self::with)
    }

    /// Adds a part whose order among its like does not matter.
    fn with(self, part: impl AsRef<[u8]>) -> Self {
        let hash = Sha1::from(part).digest().bytes();
        Self(std::array::from_fn(|at| self.0[at] ^ hash[at]))
    }

    /// Adds a part whose order matters.
    fn then(self, part: impl AsRef<[u8]>) -> Self {
        Self(Sha1::from(self.with(part)).digest().bytes())
    }

    fn with_if(self, is_there: bool, mark: &str) -> Self {
        if is_there { self.with(mark) } else { self }
    }

    fn then_value(self, entry: &Entry) -> Self {
        let start = self.then(type_number(entry.kind()).to_be_bytes());
        let pair = |first: &[u8], second: &[u8]| Self::default().then(first).then(second);
        let content = match entry.value() {
            None | Some(Value::String(_) | Value::SharedString(_)) => {
                entry.string().into_iter().fold(start, Self::then)
            }
            Some(Value::List(list)) => list.iter().fold(start, Self::then),
            Some(Value::Set(set)) => set.iter().fold(start, Self::with),
            Some(Value::SortedSet(set)) => set.iter().fold(start, |sum, (member, score)| {
                sum.with(pair(member, DoubleText::for_digest(score).as_bytes()))
            }),
            Some(Value::Hash(hash)) => hash.iter(0).fold(start, |sum, field| {
                sum.with(
                    pair(field.name, field.value).with_if(field.expiry.is_some(), "!!hexpire!!"),
                )
            }),
            Some(Value::Stream(stream)) => stream.entries().iter().fold(start, |sum, entry| {
                let sum = sum.then(format!("{}.{}", entry.id.ms, entry.id.seq));
                entry
                    .fields()
                    .fold(sum, |sum, (name, value)| sum.then(name).then(value))
            }),
            // RedisBloom leaves a filter's content out. Without it, replicas could differ unseen.
            Some(Value::Bloom(filter)) => filter
                .layers()
                .iter()
                .map(|layer| &layer.bits)
                .fold(start, Self::then),
        };
        content.with_if(entry.expiry().is_some(), "!!expire!!")
    }
}

fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::String => 0,
        Kind::List => 1,
        Kind::Set => 2,
        Kind::SortedSet => 3,
        Kind::Hash => 4,
        Kind::Bloom => 5,
        Kind::Stream => 6,
    }
}
