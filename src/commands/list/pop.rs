//! Taking elements from the ends of lists: from one list or the first of several, into another
//! list, and with or without waiting. A form that waits is logged as the plain one.

use super::{limits, push_event};
use crate::commands::multi_pop::PopEnd;
use crate::commands::prelude::*;
use crate::keyspace::{Edit, Millis, Wait, WaitedKey};
use crate::types::Kind;
use crate::types::list::{End, List, ListLimits};
use smallvec::SmallVec;

/// The name of the command that pops from an end, which is also the name of its event.
fn pop_name(end: End) -> &'static str {
    match end {
        End::Head => "lpop",
        End::Tail => "rpop",
    }
}

#[inline]
fn take_one(edit: &mut Edit<List>, end: End, limits: ListLimits, out: &mut Reply) {
    let list = &mut **edit;
    out.bulk_or_null(list.peek(end));
    list.trim(end, 1, limits);
    edit.changed(Event::list(pop_name(end)));
}

/// Replies with an array of up to `most` elements, and returns how many they were.
fn take_many(
    list: &mut Edit<List>,
    end: End,
    most: usize,
    limits: ListLimits,
    out: &mut Reply,
) -> usize {
    let (len, count) = (list.len(), most.min(list.len()));
    out.array(count);
    let reply = |element| out.bulk(element);
    match end {
        End::Head => list.range(0..count).for_each(reply),
        End::Tail => list.range(len - count..len).rev().for_each(reply),
    }
    if count > 0 {
        list.trim(end, count, limits);
        list.changed(Event::list(pop_name(end)));
    }
    count
}

fn wait_for(keys: impl IntoIterator<Item = WaitedKey>, deadline: Option<Millis>) -> Wait {
    Wait {
        keys: keys.into_iter().collect(),
        kind: Kind::List,
        wakes_without_key: false,
        deadline,
    }
}

#[inline]
pub fn pop(db: &mut Db, args: &mut Args, end: End, out: &mut Reply) -> Outcome {
    let (key, limits) = (args.bytes()?, limits(db));
    let count = match args.len() {
        0 => None,
        1 => Some(args.count()?),
        _ => return Err(args.wrong_arity()),
    };
    match (db.edit::<List>(key)?, count) {
        (None, None) => out.null(),
        (None, Some(_)) => out.null_array(),
        (Some(mut list), None) => take_one(&mut list, end, limits, out),
        (Some(mut list), Some(count)) => _ = take_many(&mut list, end, count, limits, out),
    }
    Ok(())
}

pub fn blocking_pop(db: &mut Db, args: &mut Args, end: End, out: &mut Reply) -> Outcome {
    let (keys, limits) = (args.take(args.len() - 1)?, limits(db));
    let deadline = args.deadline_from_seconds(db.now())?;
    for key in keys {
        if let Some(mut list) = db.edit::<List>(key)? {
            out.array(2);
            out.bulk(key);
            take_one(&mut list, end, limits, out);
            list.log_as(&[pop_name(end).as_bytes(), key]);
            return Ok(());
        }
    }
    let retry = |key: &&[u8]| WaitedKey::new(key, &[args.words()[0], key, b"0"]);
    db.block(wait_for(keys.iter().map(retry), deadline), out);
    Ok(())
}

impl PopEnd for End {
    const KIND: Kind = Kind::List;

    fn read(args: &mut Args) -> Result<Self, Error> {
        match args.word().ok_or(Error::SYNTAX)?.upper() {
            b"LEFT" => Ok(Self::Head),
            b"RIGHT" => Ok(Self::Tail),
            _ => Err(Error::SYNTAX),
        }
    }

    fn pop(self, db: &mut Db, key: &[u8], count: usize, out: &mut Reply) -> Result<bool, Error> {
        let limits = limits(db);
        let Some(mut list) = db.edit::<List>(key)? else {
            return Ok(false);
        };
        out.array(2);
        out.bulk(key);
        let taken = take_many(&mut list, self, count, limits, out);
        let mut digits = itoa::Buffer::new();
        let taken = digits.format(taken).as_bytes();
        list.log_as(&[pop_name(self).as_bytes(), key, taken]);
        Ok(true)
    }
}

/// The arguments of LMOVE, or of RPOPLPUSH, which names no ends.
struct Move<'a> {
    source: &'a [u8],
    target: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    fn read(args: &mut Args<'a>) -> Result<Self, Error> {
        let (source, target) = (args.bytes()?, args.bytes()?);
        let (from, to) = match args.len() {
            0 | 1 => (End::Tail, End::Head),
            _ => (End::read(args)?, End::read(args)?),
        };
        Ok(Self {
            source,
            target,
            from,
            to,
        })
    }

    /// False if there is no list to take from.
    fn run(&self, db: &mut Db, out: &mut Reply) -> Result<bool, Error> {
        let (limits, source) = (limits(db), db.find_as::<List>(self.source)?);
        let Some(element) = source.and_then(|list| list.peek(self.from)) else {
            return Ok(false);
        };
        let element = SmallVec::<[u8; 256]>::from_slice(element);
        let mut target = db.edit_or(self.target, List::default)?;
        if self.source == self.target {
            target.trim(self.from, 1, limits);
        }
        target.push(self.to, &element, limits);
        target.changed(push_event(self.to));
        drop(target);
        let mut source = db.edit_or(self.source, List::default)?;
        if self.source != self.target {
            source.trim(self.from, 1, limits);
        }
        source.changed(Event::list(pop_name(self.from)));
        out.bulk(element);
        Ok(true)
    }
}

pub fn lmove(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    if !Move::read(args)?.run(db, out)? {
        out.null();
    }
    Ok(())
}

pub fn blmove(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (request, deadline) = (Move::read(args)?, args.deadline_from_seconds(db.now())?);
    let mut words = SmallVec::<[&[u8]; 6]>::from_slice(args.words());
    words.pop();
    if request.run(db, out)? {
        // The client's own name for the command may come from `rename-command`.
        words[0] = match args.name() {
            "blmove" => b"LMOVE",
            _ => b"RPOPLPUSH",
        };
        db.log_as(&words);
    } else if db.may_block() {
        words.push(b"0");
        let key = WaitedKey::new(request.source, &words);
        db.block(wait_for([key], deadline), out);
    } else {
        out.null();
    }
    Ok(())
}
