//! Sorted sets.

pub(super) mod add;
mod combine;
mod pop;
mod range;
mod sample;

use super::multi_pop::{blocking_mpop, mpop};
use super::prelude::*;
use crate::types::sorted_set::{Scored, SortedSet, SortedSetLimits};
use combine::Operation::{Difference, Intersection, Union};
use range::By;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    use Direction::{Ascending, Descending};
    let reader = |name, arity, handler| row(name, arity, handler).flags(READONLY).keys(key(1, RO | ACCESS));
    let remover = |name, arity, handler| row(name, arity, handler).flags(WRITE).keys(key(1, RW | DELETE));
    let combiner = |name, handler| row(name, -3, handler).flags(READONLY).keys(keys_after_count(1, RO | ACCESS));
    let storer = |name, handler| row(name, -4, handler).flags(WRITE | DENYOOM).keys(key(1, OW | UPDATE)).keys(keys_after_count(2, RO | ACCESS));
    let popper = |name, handler| row(name, -2, handler).flags(WRITE | FAST).keys(key(1, RW | ACCESS | DELETE));
    let waiter = |name, handler| row(name, -3, handler).flags(WRITE | BLOCKING | FAST).keys(key(1, RW | ACCESS | DELETE).last(-2));
    vec![
        row("zadd", -4, add::zadd).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | UPDATE)).doc("1.2.0", "Adds members to a sorted set, or changes their scores."),
        row("zincrby", 4, add::zincrby).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | ACCESS | UPDATE)).doc("1.2.0", "Adds to a member's score."),
        row("zcard", 2, zcard).flags(READONLY | FAST).keys(key(1, RO)).doc("1.2.0", "Counts the members of a sorted set."),
        reader("zscore", 3, zscore).flags(FAST).doc("1.2.0", "Gives a member's score."),
        reader("zmscore", -3, zmscore).flags(FAST).doc("6.2.0", "Gives the scores of several members."),
        reader("zrank", -3, |db, args, out| rank(db, args, Ascending, out)).flags(FAST).doc("2.0.0", "Gives a member's place, counted from the lowest score."),
        reader("zrevrank", -3, |db, args, out| rank(db, args, Descending, out)).flags(FAST).doc("2.0.0", "Gives a member's place, counted from the highest score."),
        reader("zcount", 4, |db, args, out| range::count(db, args, By::Score, out)).flags(FAST).doc("2.0.0", "Counts the members between two scores."),
        reader("zlexcount", 4, |db, args, out| range::count(db, args, By::Member, out)).flags(FAST).doc("2.8.9", "Counts the members between two strings."),
        reader("zrange", -4, |db, args, out| range::list(db, args, None, out)).doc("1.2.0", "Lists members by rank, score or string, in either direction."),
        reader("zrevrange", -4, |db, args, out| range::list(db, args, Some((By::Rank, Descending)), out)).doc("1.2.0", "Lists the members between two ranks, highest first."),
        reader("zrangebyscore", -4, |db, args, out| range::list(db, args, Some((By::Score, Ascending)), out)).doc("1.0.5", "Lists the members between two scores."),
        reader("zrevrangebyscore", -4, |db, args, out| range::list(db, args, Some((By::Score, Descending)), out)).doc("2.2.0", "Lists the members between two scores, highest first."),
        reader("zrangebylex", -4, |db, args, out| range::list(db, args, Some((By::Member, Ascending)), out)).doc("2.8.9", "Lists the members between two strings."),
        reader("zrevrangebylex", -4, |db, args, out| range::list(db, args, Some((By::Member, Descending)), out)).doc("2.8.9", "Lists the members between two strings, last first."),
        row("zrangestore", -5, range::zrangestore).flags(WRITE | DENYOOM).keys(key(1, OW | UPDATE)).keys(key(2, RO | ACCESS)).doc("6.2.0", "Copies a range of a sorted set to a key."),
        remover("zrem", -3, zrem).flags(FAST).doc("1.2.0", "Removes members from a sorted set."),
        remover("zremrangebyrank", 4, |db, args, out| range::remove(db, args, By::Rank, out)).doc("2.0.0", "Removes the members between two ranks."),
        remover("zremrangebyscore", 4, |db, args, out| range::remove(db, args, By::Score, out)).doc("1.2.0", "Removes the members between two scores."),
        remover("zremrangebylex", 4, |db, args, out| range::remove(db, args, By::Member, out)).doc("2.8.9", "Removes the members between two strings."),
        popper("zpopmin", |db, args, out| pop::zpop(db, args, Ascending, out)).doc("5.0.0", "Takes the members with the lowest scores."),
        popper("zpopmax", |db, args, out| pop::zpop(db, args, Descending, out)).doc("5.0.0", "Takes the members with the highest scores."),
        waiter("bzpopmin", |db, args, out| pop::bzpop(db, args, Ascending, out)).doc("5.0.0", "Takes the lowest member of the first set that has one, or waits for one."),
        waiter("bzpopmax", |db, args, out| pop::bzpop(db, args, Descending, out)).doc("5.0.0", "Takes the highest member of the first set that has one, or waits for one."),
        row("zmpop", -4, mpop::<Direction>).flags(WRITE).keys(keys_after_count(1, RW | ACCESS | DELETE)).doc("7.0.0", "Takes members from one end of the first set that has any."),
        row("bzmpop", -5, blocking_mpop::<Direction>).flags(WRITE | BLOCKING).keys(keys_after_count(2, RW | ACCESS | DELETE)).doc("7.0.0", "Takes members from one end of the first set that has any, or waits for some."),
        combiner("zunion", |db, args, out| combine::list(db, args, Union, out)).doc("6.2.0", "Lists the members that are in any of several sets."),
        combiner("zinter", |db, args, out| combine::list(db, args, Intersection, out)).doc("6.2.0", "Lists the members that are in all of several sets."),
        combiner("zdiff", |db, args, out| combine::list(db, args, Difference, out)).doc("6.2.0", "Lists the members that are only in the first of several sets."),
        combiner("zintercard", combine::zintercard).doc("7.0.0", "Counts the members that are in all of several sets."),
        storer("zunionstore", |db, args, out| combine::store(db, args, Union, out)).doc("2.0.0", "Stores the members that are in any of several sets."),
        storer("zinterstore", |db, args, out| combine::store(db, args, Intersection, out)).doc("2.0.0", "Stores the members that are in all of several sets."),
        storer("zdiffstore", |db, args, out| combine::store(db, args, Difference, out)).doc("6.2.0", "Stores the members that are only in the first of several sets."),
        reader("zrandmember", -2, sample::zrandmember).tips("nondeterministic_output").doc("6.2.0", "Picks members of a sorted set at random."),
        reader("zscan", -3, sample::zscan).tips("nondeterministic_output").doc("2.8.0", "Lists some members and scores, and gives a cursor for the rest."),
    ]
}

/// The order in which a command takes members.
#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Ascending,
    Descending,
}

pub(super) fn limits(db: &Db) -> SortedSetLimits {
    db.config.into()
}

/// Ends a STORE form, where an empty result deletes the target.
pub(super) fn store_result(db: &mut Db, key: &[u8], set: SortedSet, event: Event, out: &mut Reply) {
    out.count(set.len());
    if set.len() == 0 {
        db.delete(key);
    } else {
        db.store(key, set, event);
    }
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq)]
enum Listing {
    Members,
    /// Each member and then its score, in one array.
    Flat,
    Pairs,
}

impl Listing {
    /// What the WITHSCORES option chooses.
    fn new(with_scores: bool, out: &Reply) -> Self {
        match (with_scores, out.is_resp3()) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    fn header(self, members: usize, out: &mut Reply) {
        out.array(members * if self == Self::Flat { 2 } else { 1 });
    }

    #[inline]
    fn entry(self, (member, score): Scored, out: &mut Reply) {
        if self == Self::Pairs {
            out.array(2);
        }
        out.bulk(member);
        if self != Self::Members {
            out.double(score);
        }
    }

    fn write<'a>(self, entries: impl ExactSizeIterator<Item = Scored<'a>>, out: &mut Reply) {
        self.header(entries.len(), out);
        entries.for_each(|entry| self.entry(entry, out));
    }

    fn write_in<'a, I>(self, direction: Direction, ascending: I, out: &mut Reply)
    where
        I: ExactSizeIterator<Item = Scored<'a>> + DoubleEndedIterator,
    {
        match direction {
            Direction::Ascending => self.write(ascending, out),
            Direction::Descending => self.write(ascending.rev(), out),
        }
    }
}

fn write_score(score: Option<f64>, out: &mut Reply) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zcard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(db.read_as(args.bytes()?)?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (set, member) = (db.read_as::<SortedSet>(args.bytes()?)?, args.bytes()?);
    write_score(set.and_then(|set| set.score(member)), out);
    Ok(())
}

fn zmscore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let set = db.read_as::<SortedSet>(args.bytes()?)?;
    out.array(args.len());
    for member in args.rest() {
        write_score(set.and_then(|set| set.score(member)), out);
    }
    Ok(())
}

fn rank(db: &mut Db, args: &mut Args, direction: Direction, out: &mut Reply) -> Outcome {
    let (key, member) = (args.bytes()?, args.bytes()?);
    if args.len() > 1 {
        return Err(args.wrong_arity());
    }
    let with_score = args.keyword("WITHSCORE");
    args.finish()?;
    let found = db.read_as::<SortedSet>(key)?.and_then(|set| {
        let (rank, score) = set.rank(member)?;
        Some(match direction {
            Direction::Ascending => (rank, score),
            Direction::Descending => (set.len() - 1 - rank, score),
        })
    });
    match (found, with_score) {
        (None, false) => out.null(),
        (None, true) => out.null_array(),
        (Some((rank, _)), false) => out.count(rank),
        (Some((rank, score)), true) => {
            out.array(2);
            out.count(rank);
            out.double(score);
        }
    }
    Ok(())
}

fn zrem(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = db.edit::<SortedSet>(args.bytes()?)? {
        let members = args.rest().iter();
        removed = members.filter(|member| set.remove(member)).count();
        if removed > 0 {
            set.changed(Event::sorted_set("zrem"));
        }
    }
    out.count(removed);
    Ok(())
}
