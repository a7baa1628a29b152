//! Taking members from either end, with or without waiting. Every form is logged as a plain pop.

use super::{Direction, Listing};
use crate::commands::prelude::*;
use crate::keyspace::{Millis, Wait, WaitedKey};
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

fn wait(keys: impl Iterator<Item = WaitedKey>, deadline: Option<Millis>) -> Wait {
    Wait {
        keys: keys.collect(),
        kind: Kind::SortedSet,
        wakes_without_key: false,
        deadline,
    }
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
    let name = args.name().as_bytes();
    let waited = (keys.iter()).map(|key| WaitedKey::new(key, &[name, key, b"0"]));
    db.block(wait(waited, deadline), out);
    Ok(())
}

/// The arguments of ZMPOP.
struct MultiPop<'a> {
    keys: &'a [&'a [u8]],
    /// The words after the keys.
    options: &'a [&'a [u8]],
    direction: Direction,
    count: usize,
}

impl<'a> MultiPop<'a> {
    fn read(args: &mut Args<'a>) -> Result<Self, Error> {
        let keys = args.integer_or(1..=i64::MAX, "ERR numkeys should be greater than 0")?;
        let keys = args.take(keys as usize)?;
        let options = args.clone().rest();
        let direction = match args.word().ok_or(Error::SYNTAX)?.upper() {
            b"MIN" => Direction::Ascending,
            b"MAX" => Direction::Descending,
            _ => return Err(Error::SYNTAX),
        };
        let mut count = 1;
        if args.keyword("COUNT") {
            count = args.integer_or(1..=i64::MAX, "ERR count should be greater than 0")? as usize;
        }
        args.finish()?;
        Ok(Self {
            keys,
            options,
            direction,
            count,
        })
    }

    /// False, with no reply, if none of the keys exists.
    fn run(&self, db: &mut Db, out: &mut Reply) -> Result<bool, Error> {
        for key in self.keys {
            let reply = |entries: Iter| {
                out.array(2);
                out.bulk(key);
                Listing::Pairs.write_in(self.direction, entries, out);
            };
            if pop(db, key, self.direction, Some(self.count), reply)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

pub fn zmpop(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    if !MultiPop::read(args)?.run(db, out)? {
        out.null_array();
    }
    Ok(())
}

pub fn bzmpop(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    // The timeout comes first, but is checked last.
    let mut at_timeout = args.clone();
    args.bytes()?;
    let request = MultiPop::read(args)?;
    let deadline = at_timeout.deadline_from_seconds(db.now())?;
    if !request.run(db, out)? {
        let waited = request.keys.iter().map(|&key| {
            let head: [&[u8]; 4] = [b"bzmpop", b"0", b"1", key];
            WaitedKey::new(key, &[&head, request.options].concat())
        });
        db.block(wait(waited, deadline), out);
    }
    Ok(())
}
