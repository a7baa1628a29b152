//! Listing, counting, storing and removing ranges of ranks, scores and members.

use super::{Direction, Listing, limits, store_result};
use crate::commands::list::resolve_range;
use crate::commands::prelude::*;
use crate::protocol::{parse_double_loosely, parse_integer};
use crate::types::sorted_set::{MemberBound, ScoreBound, SortedSet};
use std::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Member,
}

#[derive(Clone, Copy)]
enum Bounds<'a> {
    Rank(i64, i64),
    Score(ScoreBound, ScoreBound),
    Member(MemberBound<'a>, MemberBound<'a>),
}

/// Which members a command means.
struct Selection<'a> {
    bounds: Bounds<'a>,
    direction: Direction,
    /// How many of those within the bounds to pass over, and the most to take after that.
    skip: usize,
    take: usize,
}

fn score_bound(text: &[u8]) -> Option<ScoreBound> {
    let exclusive = text.strip_prefix(b"(");
    Some(ScoreBound {
        score: parse_double_loosely(exclusive.unwrap_or(text))?,
        inclusive: exclusive.is_none(),
    })
}

fn member_bound(text: &[u8]) -> Option<MemberBound<'_>> {
    match text {
        b"-" | [b'-', 0, ..] => Some(MemberBound::Lowest),
        b"+" | [b'+', 0, ..] => Some(MemberBound::Highest),
        [b'[', member @ ..] => Some(MemberBound::Inclusive(member)),
        [b'(', member @ ..] => Some(MemberBound::Exclusive(member)),
        _ => None,
    }
}

impl<'a> Selection<'a> {
    fn new(by: By, direction: Direction, from: &'a [u8], to: &'a [u8]) -> Result<Self, Error> {
        let (min, max) = match direction {
            Direction::Ascending => (from, to),
            Direction::Descending => (to, from),
        };
        let bounds = match by {
            By::Rank => (parse_integer(from).zip(parse_integer(to)))
                .map(|(from, to)| Bounds::Rank(from, to))
                .ok_or(Error::NOT_AN_INTEGER),
            By::Score => (score_bound(min).zip(score_bound(max)))
                .map(|(min, max)| Bounds::Score(min, max))
                .ok_or(Error::fixed("ERR min or max is not a float")),
            By::Member => (member_bound(min).zip(member_bound(max)))
                .map(|(min, max)| Bounds::Member(min, max))
                .ok_or(Error::fixed("ERR min or max not valid string range item")),
        }?;
        Ok(Self {
            bounds,
            direction,
            skip: 0,
            take: usize::MAX,
        })
    }

    /// Reads two bounds and the options after them, and says whether WITHSCORES was one.
    /// `form` is what the command's name fixes.
    fn read(
        args: &mut Args<'a>,
        form: Option<(By, Direction)>,
        may_list_scores: bool,
    ) -> Result<(Self, bool), Error> {
        let (from, to) = (args.bytes()?, args.bytes()?);
        let (mut by, mut direction) = form.unzip();
        let (mut with_scores, mut offset, mut count) = (false, 0, -1);
        while let Some(word) = args.word() {
            match word.upper() {
                b"WITHSCORES" if may_list_scores => with_scores = true,
                b"LIMIT" if args.len() >= 2 => (offset, count) = (args.integer()?, args.integer()?),
                b"REV" if direction.is_none() => direction = Some(Direction::Descending),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let by = by.unwrap_or(By::Rank);
        if by == By::Rank && count != -1 {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Member && with_scores {
            return Err(Error::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let mut selection = Self::new(by, direction.unwrap_or(Direction::Ascending), from, to)?;
        if by != By::Rank {
            // A negative offset passes over everything, and a negative count takes everything.
            [selection.skip, selection.take] =
                [offset, count].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        }
        Ok((selection, with_scores))
    }

    /// Counted from the bottom, whatever the direction.
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let descending = self.direction == Direction::Descending;
        let (within, skip, take) = match self.bounds {
            Bounds::Rank(from, to) => {
                let places = resolve_range(from, to, set.len());
                (0..set.len(), places.start, places.len())
            }
            Bounds::Score(min, max) => (set.ranks_by_score(min, max), self.skip, self.take),
            Bounds::Member(min, max) => {
                let within = set.ranks_by_member(min, max, descending);
                (within, self.skip, self.take)
            }
        };
        let skip = skip.min(within.len());
        let take = take.min(within.len() - skip);
        if descending {
            within.end - skip - take..within.end - skip
        } else {
            within.start + skip..within.start + skip + take
        }
    }

    /// Among unequal scores, a range of members depends on how the set is laid out in memory.
    /// The log then gets these first and last ranks instead, so that a replay takes the same.
    fn ranks_for_log(&self, set: &SortedSet) -> Option<[String; 2]> {
        let is_level = || set.at_rank(0).1 == set.at_rank(set.len() - 1).1;
        if !matches!(self.bounds, Bounds::Member(..)) || is_level() {
            return None;
        }
        let ranks = self.ranks(set);
        let ends = if ranks.is_empty() {
            [1, 0]
        } else {
            [ranks.start, ranks.end - 1]
        };
        Some(ends.map(|rank| rank.to_string()))
    }
}

pub fn count(db: &mut Db, args: &mut Args, by: By, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let selection = Selection::new(by, Direction::Ascending, args.bytes()?, args.bytes()?)?;
    out.count(db.read_as(key)?.map_or(0, |set| selection.ranks(set).len()));
    Ok(())
}

pub fn list(
    db: &mut Db,
    args: &mut Args,
    form: Option<(By, Direction)>,
    out: &mut Reply,
) -> Outcome {
    let key = args.bytes()?;
    let (selection, with_scores) = Selection::read(args, form, true)?;
    match db.read_as::<SortedSet>(key)? {
        Some(set) => {
            let entries = set.range(selection.ranks(set));
            Listing::new(with_scores, out).write_in(selection.direction, entries, out);
        }
        None => out.array(0),
    }
    Ok(())
}

pub fn zrangestore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (target, source) = (args.bytes()?, args.bytes()?);
    let (selection, _) = Selection::read(args, None, false)?;
    let (limits, logging) = (limits(db), db.is_logging());
    let mut result = SortedSet::default();
    if let Some(set) = db.read_as::<SortedSet>(source)? {
        let entries: Vec<_> = set.range(selection.ranks(set)).collect();
        result = SortedSet::from_sorted(&entries, limits);
        if logging && let Some([first, last]) = selection.ranks_for_log(set) {
            db.log_as(&[
                b"ZRANGESTORE",
                target,
                source,
                first.as_bytes(),
                last.as_bytes(),
            ]);
        }
    }
    store_result(db, target, result, Event::sorted_set("zrangestore"), out);
    Ok(())
}

pub fn remove(db: &mut Db, args: &mut Args, by: By, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let selection = Selection::new(by, Direction::Ascending, args.bytes()?, args.bytes()?)?;
    let Some(mut set) = db.edit::<SortedSet>(key)? else {
        out.count(0);
        return Ok(());
    };
    let ranks = selection.ranks(&set);
    out.count(ranks.len());
    if !ranks.is_empty() {
        if set.is_logging()
            && let Some([first, last]) = selection.ranks_for_log(&set)
        {
            set.log_as(&[b"ZREMRANGEBYRANK", key, first.as_bytes(), last.as_bytes()]);
        }
        set.remove_ranks(ranks);
        set.changed(Event::sorted_set(args.name()));
    }
    Ok(())
}
