//! Taking members from either end, with or without waiting. Every form is logged as a plain pop.

use super::{Direction, Listing};
use crate::commands::multi_pop::PopEnd;
use crate::commands::prelude::*;
use crate::keyspace::{Wait, WaitedKey};
use crate::types::Kind;
use crate::types::sorted_set::{Iter, SortedSet};

/// Pops up to `count` members, after showing them to `reply`. False if there is no such key.
fn pop(
    db: &mut Db,
    key: &[u8],
    direction: Direction,
    count: Option<usize>,
    reply: impl FnOnce(Iter),
) -> Result<bool, Error> {
    let Some(mut edit) = db.edit::<SortedSet>(key)? else {
        return Ok(false);
    };
    let set = &mut *edit;
    let taken = count.unwrap_or(1).min(set.len());
    let (ranks, event, command) = match direction {
        Direction::Ascending => (0..taken, "zpopmin", b"ZPOPMIN"),
        Direction::Descending => (set.len() - taken..set.len(), "zpopmax", b"ZPOPMAX"),
    };
    reply(set.range(ranks.clone()));
    if taken > 0 {
        set.remove_ranks(ranks);
        edit.changed(Event::sorted_set(event));
        match count {
            None => edit.log_as(&[command, key]),
            Some(_) => edit.log_as(&[command, key, itoa::Buffer::new().format(taken).as_bytes()]),
        }
    }
    Ok(true)
}

pub fn zpop(db: &mut Db, args: &mut Args, direction: Direction, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let (count, listing) = match args.len() {
        0 => (None, Listing::Flat),
        1 => (Some(args.count()?), Listing::new(true, out)),
        _ => return Err(Error::SYNTAX),
    };
    let reply = |entries: Iter| listing.write_in(direction, entries, out);
    if !pop(db, key, direction, count, reply)? {
        out.array(0);
    }
    Ok(())
}

pub fn bzpop(db: &mut Db, args: &mut Args, direction: Direction, out: &mut Reply) -> Outcome {
    let keys = args.take(args.len() - 1)?;
    let deadline = args.deadline_from_seconds(db.now())?;
    for key in keys {
        let reply = |entries: Iter| {
            out.array(3);
            out.bulk(key);
            entries.for_each(|entry| Listing::Flat.entry(entry, out));
        };
        if pop(db, key, direction, None, reply)? {
            return Ok(());
        }
    }
    let retry = |key: &&[u8]| WaitedKey::new(key, &[args.words()[0], key, b"0"]);
    let wait = Wait {
        keys: keys.iter().map(retry).collect(),
        kind: Kind::SortedSet,
        wakes_without_key: false,
        deadline,
    };
    db.block(wait, out);
    Ok(())
}

impl PopEnd for Direction {
    const KIND: Kind = Kind::SortedSet;

    fn read(args: &mut Args) -> Result<Self, Error> {
        match args.word().ok_or(Error::SYNTAX)?.upper() {
            b"MIN" => Ok(Self::Ascending),
            b"MAX" => Ok(Self::Descending),
            _ => Err(Error::SYNTAX),
        }
    }

    fn pop(self, db: &mut Db, key: &[u8], count: usize, out: &mut Reply) -> Result<bool, Error> {
        pop(db, key, self, Some(count), |entries| {
            out.array(2);
            out.bulk(key);
            Listing::Pairs.write_in(self, entries, out);
        })
    }
}
