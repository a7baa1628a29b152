//! Adding members and changing scores: the one body of ZADD, ZINCRBY and GEOADD.

use super::{limits, write_score};
use crate::commands::prelude::*;
use crate::types::sorted_set::{Scored, SortedSet, Update};
use smallvec::SmallVec;

/// The entries of one command, all checked before any is added.
pub type Additions<'a> = SmallVec<[Scored<'a>; 8]>;

bitflags::bitflags! {
    /// By their names on the wire.
    #[derive(Clone, Copy)]
    pub struct Options: u8 {
        const NX = 1 << 0;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Options {
    /// Takes arguments for as long as they name `allowed` options.
    pub fn read(args: &mut Args, allowed: Self) -> Self {
        let mut options = Self::empty();
        // Most commands go straight on to a number.
        while args.peek().is_some_and(|word| word >= &b"A"[..])
            && let Some((_, option)) = allowed.iter_names().find(|(name, _)| args.keyword(name))
        {
            options |= option;
        }
        options
    }

    fn check(self, additions: usize) -> Outcome {
        let conflict = if self.contains(Self::NX | Self::XX) {
            "ERR XX and NX options at the same time are not compatible"
        } else if (self & (Self::NX | Self::GT | Self::LT))
            .bits()
            .count_ones()
            > 1
        {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.contains(Self::INCR) && additions > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        };
        Err(Error::fixed(conflict))
    }

    /// The score that a member should get, if any. It is NaN for a sum of opposite infinities.
    #[inline]
    fn choose(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else {
            return (!self.contains(Self::XX)).then_some(given);
        };
        let new = if self.contains(Self::INCR) {
            old + given
        } else {
            given
        };
        let refused = self.contains(Self::NX)
            || (self.contains(Self::GT) && new <= old)
            || (self.contains(Self::LT) && new >= old);
        (!refused).then_some(new)
    }
}

pub fn zadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    add_pairs(db, args, Options::empty(), out)
}

pub fn zincrby(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    add_pairs(db, args, Options::INCR, out)
}

fn add_pairs(db: &mut Db, args: &mut Args, implied: Options, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let options = implied | Options::read(args, Options::all());
    if args.is_empty() || !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    options.check(args.len() / 2)?;
    let mut additions = Additions::with_capacity(args.len() / 2);
    while !args.is_empty() {
        let score = args.double()?;
        additions.push((args.bytes()?, score));
    }
    add(db, key, options, &additions, out)
}

pub fn add(
    db: &mut Db,
    key: &[u8],
    options: Options,
    additions: &[Scored],
    out: &mut Reply,
) -> Outcome {
    let limits = limits(db);
    let mut edit = db.edit_or(key, SortedSet::default)?;
    let set = &mut *edit;
    set.prepare_for(additions.len(), limits);
    let (mut added, mut moved, mut chosen) = (0, 0, None);
    for &(member, given) in additions {
        let update = set.update(member, limits, |old| {
            chosen = options.choose(old, given);
            chosen.filter(|score| !score.is_nan())
        });
        added += usize::from(update == Update::Added);
        moved += usize::from(update == Update::Moved);
    }
    let event = if options.contains(Options::INCR) {
        if chosen.is_some_and(f64::is_nan) {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        write_score(chosen, out);
        "zincr"
    } else {
        out.count(
            added
                + if options.contains(Options::CH) {
                    moved
                } else {
                    0
                },
        );
        "zadd"
    };
    if added + moved > 0 {
        edit.changed(Event::sorted_set(event));
    }
    Ok(())
}
