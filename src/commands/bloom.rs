//! Bloom filters, with RedisBloom's commands, defaults and error text.

use super::prelude::*;
use crate::keyspace::Edit;
use crate::protocol::parse_double;
use crate::types::Collection;
use crate::types::bloom::{Bloom, BloomError};
use std::num::NonZeroU16;
use std::ops::RangeInclusive;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    let writer = |name, arity, handler| row(name, arity, handler).flags(WRITE | DENYOOM).keys(key(1, RW | ACCESS | UPDATE));
    let reader = |name, arity, handler| row(name, arity, handler).flags(READONLY | FAST).keys(key(1, RO | ACCESS));
    vec![
        writer("bf.reserve", -4, reserve).doc("8.0.0", "Creates a Bloom filter with a given error rate and capacity."),
        writer("bf.add", 3, add).doc("8.0.0", "Adds an item to a Bloom filter."),
        writer("bf.madd", -3, |db, args, out| add_all(db, args.bytes()?, Shape::DEFAULT, args.rest(), out)).doc("8.0.0", "Adds several items to a Bloom filter."),
        writer("bf.insert", -4, insert).doc("8.0.0", "Adds several items to a Bloom filter, with options for creating it."),
        reader("bf.exists", 3, test_each).doc("8.0.0", "Tells whether a Bloom filter may have seen an item."),
        reader("bf.mexists", -3, mexists).doc("8.0.0", "Tells whether a Bloom filter may have seen each of several items."),
        reader("bf.card", 2, card).doc("8.0.0", "Counts the items that a Bloom filter took as new."),
        reader("bf.info", -2, info).doc("8.0.0", "Describes a Bloom filter."),
    ]
}

const CAPACITIES: RangeInclusive<i64> = 1..=1 << 30;
const EXPANSIONS: RangeInclusive<i64> = 0..=32_768;
/// A higher rate is accepted, and lowered to this.
const MAX_ERROR_RATE: f64 = 0.25;

const NOT_FOUND: Error = Error::fixed("ERR not found");

/// What a new filter is made from.
#[derive(Clone, Copy)]
struct Shape {
    capacity: u64,
    error_rate: f64,
    expansion: Option<NonZeroU16>,
}

impl Shape {
    const DEFAULT: Self = Self {
        capacity: 100,
        error_rate: 0.01,
        expansion: NonZeroU16::new(2),
    };

    fn create(self, db: &mut Db, key: &[u8]) -> Outcome {
        let filter = Bloom::new(
            self.capacity,
            self.error_rate.min(MAX_ERROR_RATE),
            self.expansion,
        );
        let filter = filter.map_err(|error| match error {
            BloomError::TooLarge => Error::fixed("ERR Insufficient memory to create filter"),
            _ => Error::fixed("ERR could not create filter"),
        })?;
        db.store(key, filter, Event::SILENT);
        Ok(())
    }
}

fn is_error_rate(rate: &f64) -> bool {
    *rate > 0.0 && *rate < 1.0
}

/// An integer of BF.RESERVE, which words its errors differently from BF.INSERT.
fn read_in_range(args: &mut Args, name: &str, range: RangeInclusive<i64>) -> Result<i64, Error> {
    match args.integer() {
        Ok(value) if range.contains(&value) => Ok(value),
        Ok(_) => {
            let (min, max) = range.into_inner();
            Err(Error::new(format!(
                "ERR {name} must be in the range [{min}, {max}]"
            )))
        }
        Err(_) => Err(Error::new(format!("ERR bad {name}"))),
    }
}

fn reserve(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    if args.len() > 6 {
        return Err(args.wrong_arity());
    }
    let (key, mut shape) = (args.bytes()?, Shape::DEFAULT);
    shape.error_rate = args.double().or(Err(Error::fixed("ERR bad error rate")))?;
    if !is_error_rate(&shape.error_rate) {
        return Err(Error::fixed(
            "ERR error rate must be in the range (0.000000, 1.000000)",
        ));
    }
    shape.capacity = read_in_range(args, "capacity", CAPACITIES)? as u64;
    let (mut scales, mut expansion) = (true, None);
    while let Some(word) = args.word() {
        match word.upper() {
            b"NONSCALING" => scales = false,
            b"EXPANSION" if args.is_empty() => return Err(Error::fixed("ERR no expansion")),
            b"EXPANSION" => expansion = Some(read_in_range(args, "expansion", EXPANSIONS)?),
            _ => return Err(Error::SYNTAX),
        }
    }
    match (scales, expansion) {
        (false, Some(1..)) => return Err(Error::fixed("Nonscaling filters cannot expand")),
        (false, _) => shape.expansion = None,
        (true, Some(expansion)) => shape.expansion = NonZeroU16::new(expansion as u16),
        (true, None) => {}
    }
    if db.find_as::<Bloom>(key)?.is_some() {
        return Err(Error::fixed("ERR item exists"));
    }
    shape.create(db, key)?;
    out.ok();
    Ok(())
}

fn insert(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, mut shape) = (args.bytes()?, Shape::DEFAULT);
    let (mut scales, mut may_create) = (true, true);
    loop {
        let word = args.word().ok_or_else(|| args.wrong_arity())?;
        match word.upper() {
            b"ITEMS" | b"ERROR" | b"CAPACITY" | b"EXPANSION" if args.is_empty() => {
                return Err(args.wrong_arity());
            }
            b"ITEMS" => break,
            b"ERROR" => {
                let rate = parse_double(args.bytes()?).filter(is_error_rate);
                shape.error_rate = rate.ok_or(Error::fixed("Bad error rate"))?;
            }
            b"CAPACITY" => shape.capacity = args.integer_or(CAPACITIES, "Bad capacity")? as u64,
            b"EXPANSION" => {
                shape.expansion =
                    NonZeroU16::new(args.integer_or(EXPANSIONS, "Bad expansion")? as u16);
            }
            b"NONSCALING" => scales = false,
            b"NOCREATE" => may_create = false,
            _ => return Err(Error::fixed("Unknown argument received")),
        }
    }
    if !may_create && db.peek(key).is_none() {
        return Err(NOT_FOUND);
    }
    shape.expansion = shape.expansion.filter(|_| scales);
    add_all(db, key, shape, args.rest(), out)
}

fn refusal(error: BloomError) -> Error {
    Error::fixed(match error {
        BloomError::Full => "ERR non scaling filter is full",
        _ => "ERR problem inserting into filter",
    })
}

/// Opens a filter for change, and creates it if there is none.
fn open<'e, 'a>(
    db: &'e mut Db<'a>,
    key: &'e [u8],
    shape: Shape,
) -> Result<Edit<'e, 'a, Bloom>, Error> {
    if db.peek(key).is_none() {
        shape.create(db, key)?;
    }
    db.edit(key)?.ok_or(NOT_FOUND)
}

fn add(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut filter = open(db, args.bytes()?, Shape::DEFAULT)?;
    let is_new = filter.insert(args.bytes()?).map_err(refusal)?;
    if is_new {
        filter.changed(Event::SILENT);
    }
    out.boolean(is_new);
    Ok(())
}

/// An item that is refused gets an error as its element of the reply. A full filter ends it there.
fn add_all(db: &mut Db, key: &[u8], shape: Shape, items: &[&[u8]], out: &mut Reply) -> Outcome {
    let mut filter = open(db, key, shape)?;
    let (start, mut answered, mut changed) = (out.mark(), 0, false);
    for item in items {
        let outcome = filter.insert(item);
        match outcome {
            Ok(is_new) => out.boolean(is_new),
            Err(error) => out.error(&refusal(error)),
        }
        answered += 1;
        changed |= outcome == Ok(true);
        if outcome == Err(BloomError::Full) {
            break;
        }
    }
    if changed {
        filter.changed(Event::SILENT);
    }
    out.insert_header(start, |out| out.array(answered));
    Ok(())
}

/// As in RedisBloom, a key of another type has seen nothing.
fn test_each(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let filter = db.read_as::<Bloom>(args.bytes()?).ok().flatten();
    for item in args.rest() {
        out.boolean(filter.is_some_and(|filter| filter.contains(item)));
    }
    Ok(())
}

fn mexists(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.array(args.len() - 1);
    test_each(db, args, out)
}

fn card(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(db.read_as::<Bloom>(args.bytes()?)?.map_or(0, Bloom::len) as usize);
    Ok(())
}

fn info(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    if args.len() > 2 {
        return Err(args.wrong_arity());
    }
    let filter = db.read_as::<Bloom>(args.bytes()?)?.ok_or(NOT_FOUND)?;
    let facts = [
        ("CAPACITY", "Capacity", Some(filter.capacity() as usize)),
        ("SIZE", "Size", Some(filter.memory_usage(usize::MAX))),
        ("FILTERS", "Number of filters", Some(filter.layers().len())),
        (
            "ITEMS",
            "Number of items inserted",
            Some(filter.len() as usize),
        ),
        (
            "EXPANSION",
            "Expansion rate",
            filter.expansion().map(|rate| rate.get().into()),
        ),
    ];
    let write_value = |out: &mut Reply, value| match value {
        Some(value) => out.count(value),
        None => out.null(),
    };
    if args.is_empty() {
        out.map(facts.len());
        for (_, title, value) in facts {
            out.simple(title);
            write_value(out, value);
        }
        return Ok(());
    }
    let fact = facts.into_iter().find(|(option, ..)| args.keyword(option));
    let (_, title, value) = fact.ok_or(Error::fixed("Invalid information value"))?;
    if out.is_resp3() {
        out.map(1);
        out.simple(title);
    } else {
        out.array(1);
    }
    write_value(out, value);
    Ok(())
}
