//! A value, step by step. Collections take the plain forms, which every reader knows, and which
//! Redis packs as it loads them.

use super::sink::Sink;
use super::stream::{self, StreamPlace};
use crate::keyspace::Entry;
use crate::rdb::Version;
use crate::rdb::codes::{form, module};
use crate::types::Value;
use crate::types::bloom::{Bloom, Layer};
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use std::num::NonZeroU16;

/// A step that is paused is walked again, so it is kept this short.
pub const STEP_ELEMENTS: usize = 1024;

/// The next step of a value.
#[derive(Default)]
pub enum Place {
    /// What comes before the value itself.
    #[default]
    Head,
    /// A rank, a scan's cursor or the number of a piece. The first step, at 0, has the count too.
    At(u64),
    Stream(StreamPlace),
}

#[inline]
pub fn form_of(value: Option<&Value>, version: Version) -> u8 {
    match value {
        None | Some(Value::String(_) | Value::SharedString(_)) => form::STRING,
        Some(Value::List(_)) => form::LIST,
        Some(Value::Set(_)) => form::SET,
        Some(Value::SortedSet(_)) => form::SORTED_SET,
        Some(Value::Hash(hash)) if hash.earliest_expiry().is_none() => form::HASH,
        Some(Value::Hash(_)) => {
            assert_eq!(
                version,
                Version::V12,
                "a hash with expiring fields was not counted"
            );
            form::EXPIRING_HASH
        }
        Some(Value::Stream(_)) if version == Version::V10 => form::STREAM_WITH_HISTORY,
        Some(Value::Stream(_)) => form::STREAM_WITH_ACTIVE_TIMES,
        Some(Value::Bloom(_)) => form::MODULE,
    }
}

/// Goes on from `place` until the sink is full. True once the value is all written.
#[inline]
pub fn write(
    entry: &Entry,
    version: Version,
    head: impl Fn(&mut Sink),
    place: &mut Place,
    sink: &mut Sink,
) -> bool {
    loop {
        let next = match (&*place, entry.value()) {
            (Place::Head, value) => {
                head(sink);
                first_place(entry, value, sink)
            }
            (Place::Stream(place), Some(Value::Stream(value))) => {
                stream::step(value, version, place, sink).map(Place::Stream)
            }
            (&Place::At(at), Some(value)) => step(value, at, sink).map(Place::At),
            _ => unreachable!("a value changed while it was being written"),
        };
        match (sink.end_step(), next) {
            (false, _) => return false,
            (true, None) => return true,
            (true, Some(next)) => *place = next,
        }
        if sink.is_full() {
            return false;
        }
    }
}

/// A string is written with its head, and has no step of its own.
#[inline]
fn first_place(entry: &Entry, value: Option<&Value>, sink: &mut Sink) -> Option<Place> {
    match (entry.string(), value) {
        (Some(string), _) => {
            sink.string(string);
            None
        }
        (_, Some(Value::Stream(_))) => Some(Place::Stream(StreamPlace::default())),
        _ => Some(Place::At(0)),
    }
}

fn step(value: &Value, at: u64, sink: &mut Sink) -> Option<u64> {
    let count = if sink.is_unbounded() {
        usize::MAX
    } else {
        STEP_ELEMENTS
    };
    let next = match value {
        Value::List(list) => list_step(list, at as usize, sink) as u64,
        Value::Set(set) => set_step(set, at, count, sink),
        Value::SortedSet(set) => sorted_set_step(set, at as usize, count, sink) as u64,
        Value::Hash(hash) => hash_step(hash, at, count, sink),
        Value::Bloom(filter) => bloom_step(filter, sink),
        Value::String(_) | Value::SharedString(_) | Value::Stream(_) => {
            unreachable!("these have no numbered steps")
        }
    };
    // As with a scan, 0 is the end.
    (next != 0).then_some(next)
}

fn list_step(list: &List, piece: usize, sink: &mut Sink) -> usize {
    if piece == 0 {
        sink.count(list.len());
    }
    list.chunk(piece)
        .iter()
        .for_each(|element| sink.string(element));
    (piece + 1) % list.chunk_count()
}

fn set_step(set: &Set, cursor: u64, count: usize, sink: &mut Sink) -> u64 {
    if cursor == 0 {
        sink.count(set.len());
    }
    set.scan(cursor, count, |member| sink.string(member))
}

fn sorted_set_step(set: &SortedSet, rank: usize, count: usize, sink: &mut Sink) -> usize {
    if rank == 0 {
        sink.count(set.len());
    }
    let end = rank.saturating_add(count).min(set.len());
    for (member, score) in set.range(rank..end) {
        sink.string(member);
        sink.raw(score.to_le_bytes());
    }
    end % set.len()
}

fn hash_step(hash: &Hash, cursor: u64, count: usize, sink: &mut Sink) -> u64 {
    let earliest = hash.earliest_expiry();
    if cursor == 0 {
        earliest.inspect(|time| sink.raw(time.to_le_bytes()));
        sink.count(hash.len());
    }
    hash.scan(cursor, count, |field| {
        if let Some(earliest) = earliest {
            sink.length(field.expiry.map_or(0, |time| time - earliest + 1));
        }
        sink.string(field.name);
        sink.string(field.value);
    })
}

/// A filter has few layers, so it is one step.
fn bloom_step(filter: &Bloom, sink: &mut Sink) -> u64 {
    fn unsigned(numbers: &[u64], sink: &mut Sink) {
        for &number in numbers {
            sink.length(module::UNSIGNED);
            sink.length(number);
        }
    }
    fn double(number: f64, sink: &mut Sink) {
        sink.length(module::DOUBLE);
        sink.raw(number.to_le_bytes());
    }
    let scaling = filter.expansion().map_or(module::BLOOM_NONSCALING, |_| 0);
    let options = module::BLOOM_UNROUNDED | module::BLOOM_64_BIT_HASHES | scaling;
    let growth = filter.expansion().map_or(0, NonZeroU16::get).into();
    sink.length(module::BLOOM_ID);
    unsigned(
        &[filter.len(), filter.layers().len() as u64, options, growth],
        sink,
    );
    for layer in filter.layers() {
        unsigned(&[layer.capacity], sink);
        double(layer.error_rate, sink);
        unsigned(&[layer.hashes.into()], sink);
        double(Layer::bits_per_item(layer.error_rate), sink);
        // The 0 says that the number of bits need not be a power of two.
        unsigned(&[layer.bits.len() as u64 * 8, 0], sink);
        sink.length(module::STRING);
        sink.string(&layer.bits);
        unsigned(&[layer.len], sink);
    }
    sink.length(module::END);
    0
}
