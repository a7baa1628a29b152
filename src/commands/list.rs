//! Lists.

mod pop;

use super::multi_pop::{blocking_mpop, mpop};
use super::prelude::*;
use crate::types::list::{End, List, ListLimits};
use crate::types::packed::MAX_ELEMENT_BYTES;
use std::ops::Range;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    use End::{Head, Tail};
    let taken = RW | ACCESS | DELETE;
    let pusher = |name, handler| row(name, -3, handler).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | INSERT));
    let popper = |name, handler| row(name, -2, handler).flags(WRITE | FAST).keys(key(1, taken));
    let waiter = |name, handler| row(name, -3, handler).flags(WRITE | BLOCKING).keys(key(1, taken).last(-2));
    let mover = |name, arity, handler| row(name, arity, handler).flags(WRITE | DENYOOM).keys(key(1, taken)).keys(key(2, RW | INSERT));
    let reader = |name, arity, handler| row(name, arity, handler).flags(READONLY).keys(key(1, RO | ACCESS));
    vec![
        pusher("lpush", |db, args, out| push(db, args, Head, out)).doc("1.0.0", "Adds elements at the head of a list."),
        pusher("rpush", |db, args, out| push(db, args, Tail, out)).doc("1.0.0", "Adds elements at the tail of a list."),
        pusher("lpushx", |db, args, out| push_if_exists(db, args, Head, out)).doc("2.2.0", "Adds elements at the head of a list that exists."),
        pusher("rpushx", |db, args, out| push_if_exists(db, args, Tail, out)).doc("2.2.0", "Adds elements at the tail of a list that exists."),
        popper("lpop", |db, args, out| pop::pop(db, args, Head, out)).doc("1.0.0", "Takes elements from the head of a list."),
        popper("rpop", |db, args, out| pop::pop(db, args, Tail, out)).doc("1.0.0", "Takes elements from the tail of a list."),
        waiter("blpop", |db, args, out| pop::blocking_pop(db, args, Head, out)).doc("2.0.0", "Takes the head of the first list that has one, or waits for one."),
        waiter("brpop", |db, args, out| pop::blocking_pop(db, args, Tail, out)).doc("2.0.0", "Takes the tail of the first list that has one, or waits for one."),
        row("lmpop", -4, mpop::<End>).flags(WRITE).keys(keys_after_count(1, taken)).doc("7.0.0", "Takes elements from the first list that has any."),
        row("blmpop", -5, blocking_mpop::<End>).flags(WRITE | BLOCKING).keys(keys_after_count(2, taken)).doc("7.0.0", "Takes elements from the first list that has any, or waits for some."),
        mover("lmove", 5, pop::lmove).doc("6.2.0", "Moves an element from an end of one list to an end of another."),
        mover("rpoplpush", 3, pop::lmove).doc("1.2.0", "Moves the tail of one list to the head of another."),
        mover("blmove", 6, pop::blmove).flags(BLOCKING).doc("6.2.0", "Moves an element between lists, or waits for one."),
        mover("brpoplpush", 4, pop::blmove).flags(BLOCKING).doc("2.2.0", "Moves the tail of one list to the head of another, or waits for one."),
        row("llen", 2, llen).flags(READONLY | FAST).keys(key(1, RO)).doc("1.0.0", "Counts the elements of a list."),
        reader("lindex", 3, lindex).doc("1.0.0", "Gets the element at an index."),
        reader("lrange", 4, lrange).doc("1.0.0", "Gets the elements between two indexes."),
        reader("lpos", -3, lpos).doc("6.0.6", "Finds the indexes at which a list holds an element."),
        row("lset", 4, lset).flags(WRITE | DENYOOM).keys(key(1, RW | UPDATE)).doc("1.0.0", "Replaces the element at an index."),
        row("linsert", 5, linsert).flags(WRITE | DENYOOM).keys(key(1, RW | INSERT)).doc("2.2.0", "Adds an element next to another."),
        row("lrem", 4, lrem).flags(WRITE).keys(key(1, RW | DELETE)).doc("1.0.0", "Removes copies of an element from a list."),
        row("ltrim", 4, ltrim).flags(WRITE).keys(key(1, RW | DELETE)).doc("1.0.0", "Keeps only the elements between two indexes."),
    ]
}

#[inline]
pub(super) fn limits(db: &Db) -> ListLimits {
    db.config.into()
}

/// Only a raised `proto-max-bulk-len` lets such an element arrive.
#[inline]
pub(super) fn check_element(element: &[u8]) -> Result<&[u8], Error> {
    if element.len() > MAX_ELEMENT_BYTES {
        return Err(Error::fixed("ERR Element too large"));
    }
    Ok(element)
}

fn push_event(end: End) -> Event {
    match end {
        End::Head => Event::list("lpush"),
        End::Tail => Event::list("rpush"),
    }
}

/// An index that counts from the tail if it is negative.
fn resolve_index(index: i64, len: usize) -> Option<usize> {
    let index = if index < 0 { index + len as i64 } else { index };
    usize::try_from(index).ok().filter(|&index| index < len)
}

/// The indexes from `first` to `last` that exist. Negative ones count from the end.
pub(super) fn resolve_range(first: i64, last: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let resolve = |index: i64| if index < 0 { index + len } else { index };
    let start = resolve(first).clamp(0, len);
    start as usize..resolve(last).saturating_add(1).clamp(start, len) as usize
}

#[inline]
fn push(db: &mut Db, args: &mut Args, end: End, out: &mut Reply) -> Outcome {
    let (key, elements, limits) = (args.bytes()?, args.rest(), limits(db));
    for element in elements {
        check_element(element)?;
    }
    let mut edit = db.edit_or(key, List::default)?;
    let list = &mut *edit;
    for element in elements {
        list.push(end, element, limits);
    }
    out.count(list.len());
    edit.changed(push_event(end));
    Ok(())
}

fn push_if_exists(db: &mut Db, args: &mut Args, end: End, out: &mut Reply) -> Outcome {
    if db.peek_as::<List>(args.words()[1])?.is_some() {
        return push(db, args, end, out);
    }
    out.count(0);
    Ok(())
}

fn llen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(db.read_as(args.bytes()?)?.map_or(0, List::len));
    Ok(())
}

fn lindex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let element = match db.read_as::<List>(args.bytes()?)? {
        Some(list) => resolve_index(args.integer()?, list.len()).and_then(|at| list.get(at)),
        None => None,
    };
    out.bulk_or_null(element);
    Ok(())
}

fn lrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let Some(list) = db.read_as::<List>(key)? else {
        out.array(0);
        return Ok(());
    };
    let indexes = resolve_range(first, last, list.len());
    out.array(indexes.len());
    list.range(indexes).for_each(|element| out.bulk(element));
    Ok(())
}

/// A count for which 0 means no limit.
fn limit_of(count: i64) -> usize {
    match count {
        0 => usize::MAX,
        _ => count.unsigned_abs() as usize,
    }
}

fn lpos(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let (key, wanted) = (args.bytes()?, args.bytes()?);
    let (mut rank, mut count, mut compared) = (1, None, 0);
    while let Some(word) = args.word() {
        match word.upper() {
            b"RANK" => match args.integer_in(-i64::MAX..=i64::MAX)? {
                0 => return Err(ZERO_RANK),
                other => rank = other,
            },
            b"COUNT" => count = Some(args.integer_or(0..=i64::MAX, "ERR COUNT can't be negative")?),
            b"MAXLEN" => {
                compared = args.integer_or(0..=i64::MAX, "ERR MAXLEN can't be negative")?
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let empty = List::default();
    let list = db.read_as(key)?.unwrap_or(&empty);
    let (mut forward, mut backward);
    let walk: &mut dyn Iterator<Item = (usize, &[u8])> = if rank > 0 {
        forward = list.iter().enumerate();
        &mut forward
    } else {
        backward = (0..list.len()).rev().zip(list.iter().rev());
        &mut backward
    };
    let mut indexes = (walk.take(limit_of(compared)))
        .filter_map(|(index, element)| (element == wanted).then_some(index))
        .skip(limit_of(rank) - 1);
    let Some(count) = count else {
        match indexes.next() {
            Some(index) => out.count(index),
            None => out.null(),
        }
        return Ok(());
    };
    let indexes: Vec<_> = indexes.take(limit_of(count)).collect();
    out.array(indexes.len());
    indexes.into_iter().for_each(|index| out.count(index));
    Ok(())
}

fn lset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let limits = limits(db);
    let mut list = db.edit::<List>(args.bytes()?)?.ok_or(Error::NO_SUCH_KEY)?;
    let index = resolve_index(args.integer()?, list.len());
    let index = index.ok_or(Error::fixed("ERR index out of range"))?;
    list.set(index, check_element(args.bytes()?)?, limits);
    list.changed(Event::list("lset"));
    out.ok();
    Ok(())
}

fn linsert(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, after, limits) = (args.bytes()?, args.keyword("AFTER"), limits(db));
    if !after && !args.keyword("BEFORE") {
        return Err(Error::SYNTAX);
    }
    let (pivot, element) = (args.bytes()?, check_element(args.bytes()?)?);
    let Some(mut list) = db.edit::<List>(key)? else {
        out.count(0);
        return Ok(());
    };
    let Some(index) = list.iter().position(|other| other == pivot) else {
        out.integer(-1);
        return Ok(());
    };
    list.insert(index + usize::from(after), element, limits);
    list.changed(Event::list("linsert"));
    out.count(list.len());
    Ok(())
}

fn lrem(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, count, unwanted) = (args.bytes()?, args.integer()?, args.bytes()?);
    let end = if count < 0 { End::Tail } else { End::Head };
    let (limits, mut removed) = (limits(db), 0);
    if let Some(mut list) = db.edit::<List>(key)? {
        removed = list.remove(unwanted, end, limit_of(count), limits);
        if removed > 0 {
            list.changed(Event::list("lrem"));
        }
    }
    out.count(removed);
    Ok(())
}

fn ltrim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let limits = limits(db);
    if let Some(mut list) = db.edit::<List>(key)? {
        let len = list.len();
        let kept = resolve_range(first, last, len);
        list.trim(End::Tail, len - kept.end, limits);
        list.trim(End::Head, kept.start, limits);
        list.changed(Event::list("ltrim"));
    }
    out.ok();
    Ok(())
}
