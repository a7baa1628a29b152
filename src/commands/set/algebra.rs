//! Intersection, union and difference. A missing key counts as an empty set.

use super::{limits, reply_members};
use crate::commands::prelude::*;
use crate::types::set::{Set, SetLimits, SetMember};

type Operands<'a> = Vec<Option<&'a Set>>;
type Operation = fn(Operands, SetLimits) -> Set;

fn collect<'a>(members: impl Iterator<Item = SetMember<'a>>, limits: SetLimits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, limits));
    set
}

/// The sets that exist, smallest first, and each once however often it was named.
fn distinct<'a>(operands: &[Option<&'a Set>]) -> Vec<&'a Set> {
    let mut seen = hashbrown::HashSet::new();
    let mut sets: Vec<_> = operands.iter().flatten().copied().collect();
    sets.retain(|set| seen.insert(std::ptr::from_ref(*set)));
    sets.sort_by_key(|set| set.len());
    sets
}

fn common_members(operands: Operands<'_>) -> impl Iterator<Item = SetMember<'_>> {
    let mut sets = distinct(&operands);
    let smallest = operands.iter().all(Option::is_some).then(|| sets.remove(0));
    (smallest.into_iter().flat_map(Set::iter))
        .filter(move |member| sets.iter().all(|set| set.contains(member)))
}

pub fn intersection(operands: Operands, limits: SetLimits) -> Set {
    collect(common_members(operands), limits)
}

pub fn union(operands: Operands, limits: SetLimits) -> Set {
    collect(operands.into_iter().flatten().flat_map(Set::iter), limits)
}

pub fn difference(operands: Operands, limits: SetLimits) -> Set {
    let (Some(first), others) = (operands[0], distinct(&operands[1..])) else {
        return Set::default();
    };
    // Either ask every other set about each member, or strike out all that they hold.
    let questions = first.len().saturating_mul(others.len()) / 2;
    if questions <= first.len() + others.iter().map(|set| set.len()).sum::<usize>() {
        let alone = |member: &SetMember| !others.iter().rev().any(|set| set.contains(member));
        return collect(first.iter().filter(alone), limits);
    }
    let mut rest = collect(first.iter(), limits);
    (others.into_iter().flat_map(Set::iter)).for_each(|member| _ = rest.remove(&member));
    rest
}

pub fn reply(db: &mut Db, args: &mut Args, operation: Operation, out: &mut Reply) -> Outcome {
    let limits = limits(db);
    reply_members(&operation(db.read_all(args.rest())?, limits), out);
    Ok(())
}

pub fn store(db: &mut Db, args: &mut Args, operation: Operation, out: &mut Reply) -> Outcome {
    let (target, limits) = (args.bytes()?, limits(db));
    let result = operation(db.read_all(args.rest())?, limits);
    out.count(result.len());
    if result.len() == 0 {
        db.delete(target);
    } else {
        db.store(target, result, Event::set(args.name()));
    }
    Ok(())
}

pub fn sinter(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let start = out.mark();
    let members = common_members(db.read_all(args.rest())?);
    let count = members.inspect(|member| out.bulk(member)).count();
    out.insert_header(start, |out| out.set(count));
    Ok(())
}

pub fn sintercard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    const TOO_FEW: Error = Error::fixed("ERR Number of keys can't be greater than number of args");
    let count = args.integer_or(1..=i64::MAX, "ERR numkeys should be greater than 0")?;
    let keys = args.take(count as usize).or(Err(TOO_FEW))?;
    let mut limit = 0;
    while args.keyword("LIMIT") {
        limit = args.integer_or(0..=i64::MAX, "ERR LIMIT can't be negative")? as usize;
    }
    args.finish()?;
    let limit = if limit == 0 { usize::MAX } else { limit };
    out.count(common_members(db.read_all(keys)?).take(limit).count());
    Ok(())
}
