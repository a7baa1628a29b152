//! Lists, sets, sorted sets and hashes, in each of their encodings. Any may come out empty.

use super::Input;
use super::blob::{Blob, Element, Packing};
use crate::config::Config;
use crate::protocol::parse_double_loosely;
use crate::rdb::codes::ABSENT;
use crate::rdb::error::{Problem, Result, ensure};
use crate::types::hash::{Field, Hash};
use crate::types::list::{End, List};
use crate::types::packed::MAX_ELEMENT_BYTES;
use crate::types::set::Set;
use crate::types::sorted_set::{SortedSet, Update};
use crate::types::table::KeyHash;
use smallvec::SmallVec;
use std::ops::RangeInclusive;

/// The latest expiry of a field that Redis loads, in the year 10889.
const MAX_FIELD_EXPIRY_MILLIS: u64 = (1 << 48) - 1;

/// A name or a member, kept while what goes with it is read.
type Held = SmallVec<[u8; 128]>;

/// Tells most new names from those seen before, which spares a packed collection a search for each.
struct Sieve(Vec<u64>);

impl Sieve {
    /// Fewer names are searched as fast as they are hashed, and more are kept in a table.
    const USEFUL_COUNTS: RangeInclusive<usize> = 12..=2048;

    /// It has 64 bits for each of the `count` names that are announced.
    fn new(count: usize) -> Self {
        let words = if Self::USEFUL_COUNTS.contains(&count) {
            count
        } else {
            0
        };
        Self(vec![0; words])
    }

    /// Every name must be shown to it.
    #[inline]
    fn is_surely_new(&mut self, name: &[u8]) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let place = KeyHash::of(name).position() as usize % (self.0.len() * 64);
        let (word, bit) = (&mut self.0[place / 64], 1 << (place % 64));
        let is_new = *word & bit == 0;
        *word |= bit;
        is_new
    }
}

/// How a list's elements are divided.
#[derive(Clone, Copy)]
pub enum ListNodes {
    Elements,
    Ziplists,
    /// Each node says whether it is a listpack or one long element.
    Tagged,
}

pub fn list(input: &mut Input, nodes: ListNodes, config: &Config) -> Result<List> {
    let mut list = List::default();
    for _ in 0..input.count()? {
        let packing = match nodes {
            ListNodes::Elements => None,
            ListNodes::Ziplists => Some(Packing::Ziplist),
            ListNodes::Tagged => match input.length()? {
                1 => None,
                2 => Some(Packing::Listpack),
                _ => return Err(Problem::Damaged("a list's node is of an unknown kind")),
            },
        };
        add_node(&mut list, input.string()?, packing, config)?;
    }
    Ok(list)
}

pub fn ziplist_list(input: &mut Input, config: &Config) -> Result<List> {
    let mut list = List::default();
    add_node(&mut list, input.string()?, Some(Packing::Ziplist), config)?;
    Ok(list)
}

fn add_node(list: &mut List, node: &[u8], packing: Option<Packing>, config: &Config) -> Result<()> {
    ensure(
        node.len() <= MAX_ELEMENT_BYTES,
        "a list's element is over 4 GB",
    )?;
    let Some(packing) = packing else {
        list.push(End::Tail, node, config.into());
        return Ok(());
    };
    let mut blob = Blob::open(packing, node)?;
    while let Some(element) = blob.next()? {
        list.push(End::Tail, &element.text(), config.into());
    }
    Ok(())
}

pub fn set(input: &mut Input, config: &Config) -> Result<Set> {
    let (mut set, count) = (Set::default(), input.count()?);
    let mut sieve = Sieve::new(count);
    for _ in 0..count {
        add_member(&mut set, &mut sieve, input.string()?, count, config)?;
    }
    Ok(set)
}

pub fn packed_set(input: &mut Input, packing: Packing, config: &Config) -> Result<Set> {
    let (mut set, mut blob) = (Set::default(), Blob::open(packing, input.string()?)?);
    let mut sieve = Sieve::new(blob.promised());
    while let Some(member) = blob.next()? {
        add_member(
            &mut set,
            &mut sieve,
            &member.text(),
            blob.promised(),
            config,
        )?;
    }
    Ok(set)
}

#[inline]
fn add_member(
    set: &mut Set,
    sieve: &mut Sieve,
    member: &[u8],
    count: usize,
    config: &Config,
) -> Result<()> {
    if set.len() == 0 {
        set.expect(member, count, config.into());
    }
    if sieve.is_surely_new(member) {
        set.insert_new(member, config.into());
        return Ok(());
    }
    ensure(
        set.insert(member, config.into()),
        "a set has a member twice",
    )
}

pub fn binary_score(input: &mut Input) -> Result<f64> {
    input.array().map(f64::from_le_bytes)
}

pub fn text_score(input: &mut Input) -> Result<f64> {
    Ok(match input.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => parse_score(input.bytes(len.into())?),
    })
}

/// NaN for a text that is no score.
fn parse_score(text: &[u8]) -> f64 {
    let short = Some(text).filter(|text| text.len() <= u8::MAX.into());
    short.and_then(parse_double_loosely).unwrap_or(f64::NAN)
}

pub fn sorted_set(
    input: &mut Input,
    score: fn(&mut Input) -> Result<f64>,
    config: &Config,
) -> Result<SortedSet> {
    let (mut set, count) = (SortedSet::default(), input.count()?);
    set.prepare_for(count, config.into());
    let mut sieve = Sieve::new(count);
    for _ in 0..count {
        let member = Held::from_slice(input.string()?);
        add_scored(&mut set, &mut sieve, &member, score(input)?, config)?;
    }
    Ok(set)
}

pub fn packed_sorted_set(
    input: &mut Input,
    packing: Packing,
    config: &Config,
) -> Result<SortedSet> {
    let (mut set, mut blob) = (SortedSet::default(), Blob::open(packing, input.string()?)?);
    set.prepare_for(blob.promised() / 2, config.into());
    let mut sieve = Sieve::new(blob.promised() / 2);
    while let Some(member) = blob.next()? {
        let score = match blob.element()? {
            Element::Integer(whole) => whole as f64,
            Element::Bytes(text) => parse_score(text),
        };
        add_scored(&mut set, &mut sieve, &member.text(), score, config)?;
    }
    Ok(set)
}

#[inline]
fn add_scored(
    set: &mut SortedSet,
    sieve: &mut Sieve,
    member: &[u8],
    score: f64,
    config: &Config,
) -> Result<()> {
    ensure(!score.is_nan(), "a score is not a number")?;
    if sieve.is_surely_new(member) {
        set.insert_new(member, score, config.into());
        return Ok(());
    }
    let update = set.insert(member, score, config.into());
    ensure(update == Update::Added, "a sorted set has a member twice")
}

/// How the fields of a hash that is not packed give their expiries.
#[derive(Clone, Copy)]
pub enum Expiries {
    None,
    /// A length before the name: 0 for none, or else one more than the time since this one.
    Since(u64),
    /// Valkey's: a time after the value.
    Trailing,
}

pub fn hash(input: &mut Input, expiries: Expiries, config: &Config) -> Result<Hash> {
    let (mut hash, count) = (Hash::default(), input.count()?);
    hash.expect(count, config.into());
    let mut sieve = Sieve::new(count);
    for _ in 0..count {
        let expiry = match expiries {
            Expiries::Since(base) => {
                (input.length()?.checked_sub(1)).map(|since| base.saturating_add(since))
            }
            Expiries::None | Expiries::Trailing => None,
        };
        let name = Held::from_slice(input.string()?);
        if let Expiries::Trailing = expiries {
            let value = Held::from_slice(input.string()?);
            let time = Some(input.time()?).filter(|&time| time != ABSENT);
            let expiry = time.map(|time| time.clamp(1, MAX_FIELD_EXPIRY_MILLIS as i64) as u64);
            add_field(
                &mut hash,
                &mut sieve,
                Field::lasting(&name, &value).expiring(expiry),
                config,
            )?;
        } else {
            add_field(
                &mut hash,
                &mut sieve,
                Field::lasting(&name, input.string()?).expiring(expiry),
                config,
            )?;
        }
    }
    Ok(hash)
}

/// `stride` is 2 for names and values, or 3 where each also has an expiry, which is 0 for none.
pub fn packed_hash(
    input: &mut Input,
    packing: Packing,
    stride: usize,
    config: &Config,
) -> Result<Hash> {
    let (mut hash, mut blob) = (Hash::default(), Blob::open(packing, input.string()?)?);
    hash.expect(blob.promised() / stride, config.into());
    let mut sieve = Sieve::new(blob.promised() / stride);
    while let Some(name) = blob.next()? {
        let (name, value) = (name.text(), blob.element()?.text());
        let time = if stride == 3 { blob.integer()? } else { 0 };
        let expiry = (time != 0).then_some(time as u64);
        add_field(
            &mut hash,
            &mut sieve,
            Field::lasting(&name, &value).expiring(expiry),
            config,
        )?;
    }
    Ok(hash)
}

#[inline]
fn add_field(hash: &mut Hash, sieve: &mut Sieve, field: Field, config: &Config) -> Result<()> {
    let is_in_range = |time| (1..=MAX_FIELD_EXPIRY_MILLIS).contains(&time);
    ensure(
        field.expiry.is_none_or(is_in_range),
        "a field's expiry is out of range",
    )?;
    if sieve.is_surely_new(field.name) {
        hash.insert_new(field, config.into());
        return Ok(());
    }
    ensure(
        hash.insert(field, config.into()),
        "a hash has a field twice",
    )
}
