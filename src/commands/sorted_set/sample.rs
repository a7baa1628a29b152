//! Reading some of a sorted set: members at random, or one step of a scan.

use super::{Direction, Listing};
use crate::commands::prelude::*;
use crate::commands::scan::{ScanOptions, finish_reply, read_cursor};
use crate::protocol::DoubleText;
use crate::types::sorted_set::{Scored, SortedSet};
use hashbrown::HashSet;

fn at_rank(set: &SortedSet, rank: usize) -> Scored<'_> {
    let entry = set.range(rank..rank + 1).next();
    entry.expect("the rank is in the set")
}

/// Finds entries by rank. A packed set is walked once, and not again for each.
fn indexed<'a>(set: &'a SortedSet) -> impl Fn(usize) -> Scored<'a> {
    let unpacked: Option<Vec<_>> = set.is_packed().then(|| set.iter().collect());
    move |rank| (unpacked.as_ref()).map_or_else(|| at_rank(set, rank), |entries| entries[rank])
}

/// So many different ranks below `len`, in order, by Floyd's method: one draw for each.
fn distinct_ranks(count: usize, len: usize, rng: &mut fastrand::Rng) -> Vec<usize> {
    let mut drawn = HashSet::with_capacity(count);
    for highest in len - count..len {
        if !drawn.insert(rng.usize(..=highest)) {
            drawn.insert(highest);
        }
    }
    let mut ranks = Vec::from_iter(drawn);
    ranks.sort_unstable();
    ranks
}

pub fn zrandmember(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, mut rng) = (args.bytes()?, db.rng());
    if args.is_empty() {
        let set = db.read_as::<SortedSet>(key)?;
        out.bulk_or_null(set.map(|set| at_rank(set, rng.usize(..set.len())).0));
        return Ok(());
    }
    let signed_count = args.integer_in(-i64::MAX..=i64::MAX)?;
    let with_scores = args.keyword("WITHSCORES");
    args.finish()?;
    if with_scores && signed_count.abs() > i64::MAX / 2 {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let Some(set) = db.read_as::<SortedSet>(key)? else {
        out.array(0);
        return Ok(());
    };
    let (count, listing) = (
        signed_count.unsigned_abs() as usize,
        Listing::new(with_scores, out),
    );
    if signed_count < 0 {
        let (start, entry_at) = (out.mark(), indexed(set));
        listing.header(count, out);
        for _ in 0..count {
            listing.entry(entry_at(rng.usize(..set.len())), out);
            out.check_size_since(start)?;
        }
    } else if count >= set.len() {
        listing.write_in(Direction::Descending, set.iter(), out);
    } else {
        let ranks = distinct_ranks(count, set.len(), &mut rng);
        listing.write(ranks.into_iter().map(indexed(set)), out);
    }
    Ok(())
}

pub fn zscan(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, cursor) = (args.bytes()?, read_cursor(args)?);
    let (start, mut next, mut elements) = (out.mark(), 0, 0);
    if let Some(set) = db.read_as::<SortedSet>(key)? {
        let options = ScanOptions::read(args, |_, _| false)?;
        next = set.scan(cursor, options.count, |(member, score)| {
            if options.matches(member) {
                out.bulk(member);
                if set.is_packed() {
                    out.bulk(DoubleText::new(score).as_bytes());
                } else {
                    out.bulk(with_17_digits(score));
                }
                elements += 2;
            }
        });
    }
    finish_reply(out, start, next, elements);
    Ok(())
}

/// C's `%.17g`, which is how Redis 7.2 prints scores in a scan of a large set, and nowhere else.
fn with_17_digits(score: f64) -> String {
    let scientific = format!("{score:.16e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return scientific;
    };
    let trimmed = |digits: &str| {
        digits
            .trim_end_matches('0')
            .trim_end_matches('.')
            .to_owned()
    };
    match exponent.parse::<i32>().expect("a decimal exponent") {
        16 => format!("{score:.0}"),
        exponent @ -4..16 => trimmed(&format!("{score:.*}", (16 - exponent) as usize)),
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}
