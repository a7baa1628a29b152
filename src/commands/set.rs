//! Sets.

mod algebra;

use super::prelude::*;
use super::sample::{Population, Sample};
use super::scan::{ScanOptions, finish_reply, read_cursor};
use crate::types::set::{Set, SetLimits, SetMember};
use algebra::{difference, intersection, union};
use smallvec::SmallVec;

/// SPOP is logged as SREMs of at most this many members, so that no one command is huge.
const MAX_LOGGED_MEMBERS: usize = 1024;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    const ANY_ORDER: &str = "nondeterministic_output_order";
    const RANDOM: &str = "nondeterministic_output";
    let reader = |name, arity, handler| row(name, arity, handler).flags(READONLY).keys(key(1, RO | ACCESS));
    let combiner = |name, handler| row(name, -2, handler).flags(READONLY).keys(keys_from(1, RO | ACCESS)).tips(ANY_ORDER);
    let storer = |name, target: KeyFlags, handler| row(name, -3, handler).flags(WRITE | DENYOOM).keys(key(1, target | UPDATE)).keys(keys_from(2, RO | ACCESS));
    vec![
        row("sadd", -3, sadd).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | INSERT)).doc("1.0.0", "Adds members to a set."),
        row("srem", -3, srem).flags(WRITE | FAST).keys(key(1, RW | DELETE)).doc("1.0.0", "Removes members from a set."),
        row("smove", 4, smove).flags(WRITE | FAST).keys(key(1, RW | ACCESS | DELETE)).keys(key(2, RW | INSERT)).doc("1.0.0", "Moves a member to another set."),
        row("spop", -2, spop).flags(WRITE | FAST).keys(key(1, RW | ACCESS | DELETE)).tips(RANDOM).doc("1.0.0", "Takes random members out of a set."),
        row("scard", 2, scard).flags(READONLY | FAST).keys(key(1, RO)).doc("1.0.0", "Counts the members of a set."),
        row("sismember", 3, sismember).flags(READONLY | FAST).keys(key(1, RO)).doc("1.0.0", "Says whether a set has a member."),
        reader("smismember", -3, smismember).flags(FAST).doc("6.2.0", "Says which of several members a set has."),
        reader("smembers", 2, smembers).tips(ANY_ORDER).doc("1.0.0", "Gets a whole set."),
        reader("srandmember", -2, srandmember).tips(RANDOM).doc("1.0.0", "Picks random members of a set."),
        reader("sscan", -3, sscan).tips(RANDOM).doc("2.8.0", "Walks a set a few members at a time."),
        combiner("sinter", algebra::sinter).doc("1.0.0", "Gets the members that all the sets have."),
        combiner("sunion", |db, args, out| algebra::reply(db, args, union, out)).doc("1.0.0", "Gets the members that any of the sets has."),
        combiner("sdiff", |db, args, out| algebra::reply(db, args, difference, out)).doc("1.0.0", "Gets the members that only the first set has."),
        storer("sinterstore", RW, |db, args, out| algebra::store(db, args, intersection, out)).doc("1.0.0", "Stores the members that all the sets have."),
        storer("sunionstore", OW, |db, args, out| algebra::store(db, args, union, out)).doc("1.0.0", "Stores the members that any of the sets has."),
        storer("sdiffstore", OW, |db, args, out| algebra::store(db, args, difference, out)).doc("1.0.0", "Stores the members that only the first set has."),
        row("sintercard", -3, algebra::sintercard).flags(READONLY).keys(keys_after_count(1, RO | ACCESS)).doc("7.0.0", "Counts the members that all the sets have."),
    ]
}

const SADD: Event = Event::set("sadd");
const SREM: Event = Event::set("srem");

#[inline]
fn limits(db: &Db) -> SetLimits {
    db.config.into()
}

#[inline]
fn add(db: &mut Db, key: &[u8], members: &[&[u8]]) -> Result<usize, Error> {
    let limits = limits(db);
    let mut edit = db.edit_or(key, Set::default)?;
    let set = &mut *edit;
    set.expect(members[0], members.len(), limits);
    let added = members.iter().filter(|new| set.insert(new, limits)).count();
    if added > 0 {
        edit.changed(SADD);
    }
    Ok(added)
}

fn remove(db: &mut Db, key: &[u8], members: &[&[u8]]) -> Result<usize, Error> {
    let Some(mut set) = db.edit::<Set>(key)? else {
        return Ok(0);
    };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    if removed > 0 {
        set.changed(SREM);
    }
    Ok(removed)
}

fn sadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(add(db, args.bytes()?, args.rest())?);
    Ok(())
}

fn srem(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(remove(db, args.bytes()?, args.rest())?);
    Ok(())
}

fn smove(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (source, target, member) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let Some(present) = db.find_as::<Set>(source)?.map(|set| set.contains(member)) else {
        out.flag(false);
        return Ok(());
    };
    db.find_as::<Set>(target)?;
    if present && source != target {
        remove(db, source, &[member])?;
        add(db, target, &[member])?;
    }
    out.flag(present);
    Ok(())
}

/// Takes a member out of a set that has one, and replies with it.
fn take_random(set: &mut Set, rng: &mut fastrand::Rng, out: &mut Reply) -> SmallVec<[u8; 64]> {
    let member = SmallVec::from_slice(&(&*set).draw(rng));
    set.remove(&member);
    out.bulk(&member);
    member
}

fn spop(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    const SPOP: Event = Event::set("spop");
    let (key, mut rng) = (args.bytes()?, db.rng());
    let count = match args.len() {
        0 => None,
        1 => Some(args.count()?),
        _ => return Err(Error::SYNTAX),
    };
    match (db.edit::<Set>(key)?, count) {
        (None, None) => out.null(),
        (None, Some(_)) | (_, Some(0)) => out.set(0),
        (Some(mut set), None) => {
            let member = take_random(&mut set, &mut rng, out);
            set.changed(SPOP);
            set.log_as(&[b"SREM", key, &member]);
        }
        (Some(mut set), Some(count)) if count >= set.len() => {
            reply_members(&std::mem::take(&mut *set), out);
            set.changed(SPOP);
            set.log_as(&[b"DEL", key]);
        }
        (Some(mut set), Some(count)) => {
            out.set(count);
            for done in (0..count).step_by(MAX_LOGGED_MEMBERS) {
                let batch = done..count.min(done + MAX_LOGGED_MEMBERS);
                let taken = batch.map(|_| take_random(&mut set, &mut rng, out));
                let taken: Vec<_> = taken.collect();
                let mut words = vec![b"SREM", key];
                words.extend(taken.iter().map(SmallVec::as_slice));
                set.log_as(&words);
            }
            set.changed(SPOP);
        }
    }
    Ok(())
}

fn scard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(db.read_as(args.bytes()?)?.map_or(0, Set::len));
    Ok(())
}

fn sismember(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let set = db.read_as::<Set>(args.bytes()?)?;
    for member in args.rest() {
        out.flag(set.is_some_and(|set| set.contains(member)));
    }
    Ok(())
}

fn smismember(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.array(args.len() - 1);
    sismember(db, args, out)
}

fn reply_members(set: &Set, out: &mut Reply) {
    out.set(set.len());
    set.iter().for_each(|member| out.bulk(member));
}

fn smembers(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    match db.read_as(args.bytes()?)? {
        Some(set) => reply_members(set, out),
        None => out.set(0),
    }
    Ok(())
}

impl<'a> Population for &'a Set {
    type Pick = SetMember<'a>;

    fn len(&self) -> usize {
        Set::len(self)
    }

    fn list(&self) -> Vec<SetMember<'a>> {
        self.iter().collect()
    }

    fn draw(&self, rng: &mut fastrand::Rng) -> SetMember<'a> {
        self.random(rng).expect("a stored set has a member")
    }

    fn name(member: &Self::Pick) -> &[u8] {
        member
    }
}

fn srandmember(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, mut rng) = (args.bytes()?, db.rng());
    let sample = match args.len() {
        0 => None,
        1 => Some(Sample::read(args)?),
        _ => return Err(Error::SYNTAX),
    };
    match (db.read_as::<Set>(key)?, sample) {
        (set, None) => out.bulk_or_null(set.map(|set| set.draw(&mut rng))),
        (None, Some(_)) => out.array(0),
        (Some(set), Some(sample)) => {
            out.array(sample.size(set.len()));
            sample.take(&set, &mut rng, out, Reply::bulk)?;
        }
    }
    Ok(())
}

fn sscan(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, cursor) = (args.bytes()?, read_cursor(args)?);
    let (start, mut next, mut found) = (out.mark(), 0, 0);
    if let Some(set) = db.read_as::<Set>(key)? {
        let options = ScanOptions::read(args, |_, _| false)?;
        next = set.scan(cursor, options.count, |member| {
            if options.matches(member) {
                out.bulk(member);
                found += 1;
            }
        });
    }
    finish_reply(out, start, next, found);
    Ok(())
}
