//! What LMPOP, ZMPOP and their blocking forms share: the arguments, and the search for a key.

use super::prelude::*;
use crate::keyspace::{Wait, WaitedKey};
use crate::types::Kind;

/// An end of some kind of collection.
pub trait PopEnd: Copy {
    const KIND: Kind;

    fn read(args: &mut Args) -> Result<Self, Error>;

    /// Replies with the key and up to `count` elements. False, with no reply, if there is no key.
    fn pop(self, db: &mut Db, key: &[u8], count: usize, out: &mut Reply) -> Result<bool, Error>;
}

struct MultiPop<'a, E> {
    keys: &'a [&'a [u8]],
    /// The words after the keys.
    options: &'a [&'a [u8]],
    end: E,
    count: usize,
}

impl<'a, E: PopEnd> MultiPop<'a, E> {
    fn read(args: &mut Args<'a>) -> Result<Self, Error> {
        let keys = args.integer_or(1..=i64::MAX, "ERR numkeys should be greater than 0")?;
        let (keys, options) = (args.take(keys as usize)?, args.clone().rest());
        let (end, mut count) = (E::read(args)?, 1);
        if args.keyword("COUNT") {
            count = args.integer_or(1..=i64::MAX, "ERR count should be greater than 0")? as usize;
        }
        args.finish()?;
        Ok(Self {
            keys,
            options,
            end,
            count,
        })
    }

    /// False if there is nothing to take from.
    fn run(&self, db: &mut Db, out: &mut Reply) -> Result<bool, Error> {
        for key in self.keys {
            if self.end.pop(db, key, self.count, out)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

pub fn mpop<E: PopEnd>(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    if !MultiPop::<E>::read(args)?.run(db, out)? {
        out.null_array();
    }
    Ok(())
}

pub fn blocking_mpop<E: PopEnd>(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    // The timeout comes first, but its error comes last.
    let deadline = args.deadline_from_seconds(db.now());
    let (pop, deadline) = (MultiPop::<E>::read(args)?, deadline?);
    if !pop.run(db, out)? {
        let retry = |key: &&[u8]| {
            let head = [args.words()[0], b"0", b"1", key];
            WaitedKey::new(key, &[&head, pop.options].concat())
        };
        let wait = Wait {
            keys: pop.keys.iter().map(retry).collect(),
            kind: E::KIND,
            wakes_without_key: false,
            deadline,
        };
        db.block(wait, out);
    }
    Ok(())
}
