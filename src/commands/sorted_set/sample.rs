//! Reading some of a sorted set: members at random, or one step of a scan.

use super::Listing;
use crate::commands::prelude::*;
use crate::commands::sample::{Population, Sample};
use crate::commands::scan::{ScanOptions, finish_reply, read_cursor};
use crate::protocol::DoubleText;
use crate::types::sorted_set::{Scored, SortedSet};

impl<'a> Population for &'a SortedSet {
    type Pick = Scored<'a>;

    fn len(&self) -> usize {
        SortedSet::len(self)
    }

    /// Highest first, which is how Redis answers a count that takes the whole set.
    fn list(&self) -> Vec<Scored<'a>> {
        self.iter().rev().collect()
    }

    fn draw(&self, rng: &mut fastrand::Rng) -> Scored<'a> {
        self.at_rank(rng.usize(..self.len()))
    }

    fn name((member, _): &Self::Pick) -> &[u8] {
        member
    }
}

pub fn zrandmember(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, mut rng) = (args.bytes()?, db.rng());
    let sample = args.peek().map(|_| Sample::read(args)).transpose()?;
    let with_scores = args.keyword("WITHSCORES");
    args.finish()?;
    if with_scores && sample.is_some_and(|sample| sample.size(usize::MAX) > i64::MAX as usize / 2) {
        return Err(Error::fixed("ERR value is out of range"));
    }
    match (db.read_as::<SortedSet>(key)?, sample) {
        (set, None) => out.bulk_or_null(set.map(|set| set.draw(&mut rng).0)),
        (None, Some(_)) => out.array(0),
        (Some(set), Some(sample)) => {
            let listing = Listing::new(with_scores, out);
            listing.header(sample.size(set.len()), out);
            sample.take(&set, &mut rng, out, |out, entry| listing.entry(entry, out))?;
        }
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
