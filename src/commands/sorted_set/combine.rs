//! Unions, intersections and differences, of sorted sets and of plain sets, whose scores are 1.
//!
//! Inputs are taken from the smallest up, as in Redis: the rounding of a sum depends on the order.

use super::{Listing, limits, store_result};
use crate::commands::prelude::*;
use crate::keyspace::Entry;
use crate::protocol::parse_double;
use crate::types::Value;
use crate::types::set::{Set, SetMember};
use crate::types::sorted_set::{Scored, SortedSet, sort_scored};
use crate::types::table::{Keyed, Probe, Table};

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What a command makes of the result. It decides which options there are.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    List,
    Store,
    Count,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

/// A member of the result, with its score so far.
struct Tally<'a> {
    member: SetMember<'a>,
    score: f64,
}

struct Combination<'a> {
    operation: Operation,
    /// Each with its weight. There is at least one.
    inputs: Vec<(Source<'a>, f64)>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl Keyed for Tally<'_> {
    fn key(&self) -> &[u8] {
        &self.member
    }
}

/// Zero times infinity, and a sum of opposite infinities, count as zero.
fn defined(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Aggregate {
    fn of(self, so_far: f64, score: f64) -> f64 {
        match self {
            Self::Sum => defined(so_far + score),
            Self::Min if score < so_far => score,
            Self::Max if score > so_far => score,
            _ => so_far,
        }
    }
}

impl<'a> Source<'a> {
    fn of(entry: Option<&'a Entry>) -> Result<Self, Error> {
        match entry.map(|entry| entry.value()) {
            None => Ok(Self::Missing),
            Some(Some(Value::Set(set))) => Ok(Self::Plain(set)),
            Some(Some(Value::SortedSet(set))) => Ok(Self::Sorted(set)),
            Some(_) => Err(Error::WRONG_TYPE),
        }
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Plain(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(member),
        }
    }

    fn tallies(self, weight: f64) -> impl Iterator<Item = Tally<'a>> {
        let entries: Box<dyn Iterator<Item = _>> = match self {
            Self::Missing => Box::new(std::iter::empty()),
            Self::Plain(set) => Box::new(set.iter().map(|member| (member, 1.0))),
            Self::Sorted(set) => {
                Box::new((set.iter()).map(|(member, score)| (SetMember::Stored(member), score)))
            }
        };
        entries.map(move |(member, score)| Tally {
            member,
            score: defined(score * weight),
        })
    }
}

impl<'a> Combination<'a> {
    fn read(
        db: &'a mut Db,
        args: &mut Args,
        operation: Operation,
        purpose: Purpose,
    ) -> Result<Self, Error> {
        let Ok(count @ 1..) = usize::try_from(args.integer()?) else {
            let name = args.name();
            let text = format!("ERR at least 1 input key is needed for '{name}' command");
            return Err(Error::new(text));
        };
        let keys = args.take(count)?;
        for key in keys {
            Source::of(db.read(key))?;
        }
        let inputs = keys.iter().map(|key| Ok((Source::of(db.peek(key))?, 1.0)));
        let mut combination = Self {
            operation,
            inputs: inputs.collect::<Result<_, Error>>()?,
            aggregate: Aggregate::Sum,
            with_scores: false,
            limit: usize::MAX,
        };
        combination.read_options(args, purpose)?;
        if operation != Operation::Difference {
            combination.inputs.sort_by_key(|(source, _)| source.len());
        }
        Ok(combination)
    }

    fn read_options(&mut self, args: &mut Args, purpose: Purpose) -> Outcome {
        let weighs = self.operation != Operation::Difference && purpose != Purpose::Count;
        while let Some(word) = args.word() {
            match word.upper() {
                b"WEIGHTS" if weighs => {
                    let texts = args.take(self.inputs.len())?;
                    for ((_, weight), text) in self.inputs.iter_mut().zip(texts) {
                        *weight = parse_double(text)
                            .ok_or(Error::fixed("ERR weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if weighs => {
                    self.aggregate = match args.word().ok_or(Error::SYNTAX)?.upper() {
                        b"SUM" => Aggregate::Sum,
                        b"MIN" => Aggregate::Min,
                        b"MAX" => Aggregate::Max,
                        _ => return Err(Error::SYNTAX),
                    }
                }
                b"WITHSCORES" if purpose == Purpose::List => self.with_scores = true,
                b"LIMIT" if purpose == Purpose::Count => {
                    self.limit =
                        match args.integer_or(0..=i64::MAX, "ERR LIMIT can't be negative")? {
                            0 => usize::MAX,
                            limit => limit as usize,
                        }
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }

    fn union(&self) -> Vec<Tally<'a>> {
        let mut tallies = Table::<Tally>::default();
        for tally in (self.inputs.iter()).flat_map(|&(source, weight)| source.tallies(weight)) {
            let probe = Probe::from(tally.key());
            match tallies.get_mut(probe) {
                Some(known) => known.score = self.aggregate.of(known.score, tally.score),
                None => _ = tallies.insert_new(probe.hash, tally),
            }
        }
        tallies.into_items().collect()
    }

    fn intersection(&self) -> impl Iterator<Item = Tally<'a>> {
        let (smallest, weight) = self.inputs[0];
        smallest.tallies(weight).filter_map(|mut tally| {
            for (source, weight) in &self.inputs[1..] {
                let score = source.score(&tally.member)? * weight;
                tally.score = self.aggregate.of(tally.score, score);
            }
            Some(tally)
        })
    }

    /// Looks for the first input's members in the others, or strikes theirs out if that is less work.
    fn difference(&self) -> Vec<Tally<'a>> {
        let mut sources = self.inputs.iter().map(|&(source, _)| source);
        let first = sources.next().expect("there is at least one input");
        let others: Vec<_> = sources.filter(|source| source.len() > 0).collect();
        let strikes: usize = others.iter().map(|source| source.len()).sum();
        if first.len().saturating_mul(others.len()) / 2 <= first.len() + strikes {
            let is_unique =
                |tally: &Tally| (others.iter()).all(|other| other.score(&tally.member).is_none());
            return first.tallies(1.0).filter(is_unique).collect();
        }
        let mut tallies = Table::<Tally>::default();
        for tally in first.tallies(1.0) {
            tallies.insert_new(Probe::from(tally.key()).hash, tally);
        }
        for struck in others.iter().flat_map(|other| other.tallies(1.0)) {
            tallies.remove(struck.key());
        }
        tallies.into_items().collect()
    }

    /// Shows the result to `consume`, in order.
    fn evaluate<R>(&self, consume: impl FnOnce(&[Scored]) -> R) -> R {
        let tallies = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        let mut entries: Vec<_> =
            (tallies.iter().map(|tally| (tally.key(), tally.score))).collect();
        sort_scored(&mut entries);
        consume(&entries)
    }
}

pub fn list(db: &mut Db, args: &mut Args, operation: Operation, out: &mut Reply) -> Outcome {
    let combination = Combination::read(db, args, operation, Purpose::List)?;
    let listing = Listing::new(combination.with_scores, out);
    combination.evaluate(|entries| listing.write(entries.iter().copied(), out));
    Ok(())
}

pub fn store(db: &mut Db, args: &mut Args, operation: Operation, out: &mut Reply) -> Outcome {
    let (target, limits) = (args.bytes()?, limits(db));
    let combination = Combination::read(db, args, operation, Purpose::Store)?;
    let result = combination.evaluate(|entries| SortedSet::from_sorted(entries, limits));
    store_result(db, target, result, Event::sorted_set(args.name()), out);
    Ok(())
}

pub fn zintercard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let combination = Combination::read(db, args, Operation::Intersection, Purpose::Count)?;
    out.count(combination.intersection().take(combination.limit).count());
    Ok(())
}
