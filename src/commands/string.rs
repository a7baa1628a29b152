//! Strings.

mod lcs;
mod set;

use super::prelude::*;
use crate::keyspace::Ttl;
use crate::protocol::{LongDouble, parse_integer};

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    let counter = |name, arity, handler| row(name, arity, handler).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | ACCESS | UPDATE));
    vec![
        row("get", 2, get).flags(READONLY | FAST).keys(key(1, RO | ACCESS)).doc("1.0.0", "Gets a string."),
        row("set", -3, set::set).flags(WRITE | DENYOOM).keys(key(1, RW | ACCESS | UPDATE | VARIABLE_FLAGS)).find_keys_by(set::key_of_set).doc("1.0.0", "Sets a string, optionally with an expiry or on a condition."),
        row("setnx", 3, set::setnx).flags(WRITE | DENYOOM | FAST).keys(key(1, OW | INSERT)).doc("1.0.0", "Sets a string unless the key exists."),
        row("setex", 4, set::setex).flags(WRITE | DENYOOM).keys(key(1, OW | UPDATE)).doc("2.0.0", "Sets a string that expires after so many seconds."),
        row("psetex", 4, set::psetex).flags(WRITE | DENYOOM).keys(key(1, OW | UPDATE)).doc("2.6.0", "Sets a string that expires after so many milliseconds."),
        row("getset", 3, set::getset).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | ACCESS | UPDATE)).doc("1.0.0", "Sets a string and gives the one before."),
        row("getex", -2, set::getex).flags(WRITE | FAST).keys(key(1, RW | ACCESS | UPDATE)).doc("6.2.0", "Gets a string and changes its expiry."),
        row("getdel", 2, getdel).flags(WRITE | FAST).keys(key(1, RW | ACCESS | DELETE)).doc("6.2.0", "Gets a string and deletes it."),
        row("delifeq", 3, delifeq).flags(WRITE | FAST).keys(key(1, RW | ACCESS | DELETE)).doc("9.0.0", "Deletes a string if it has the given value."),
        row("mget", -2, mget).flags(READONLY | FAST).keys(keys_from(1, RO | ACCESS)).splits(Gather::Array).tips("request_policy:multi_shard").doc("1.0.0", "Gets several strings at one instant."),
        row("mset", -3, mset).flags(WRITE | DENYOOM).keys(keys_from(1, OW | UPDATE).every(2)).splits(Gather::Ok).tips("request_policy:multi_shard response_policy:all_succeeded").doc("1.0.1", "Sets several strings at one instant."),
        row("msetnx", -3, msetnx).flags(WRITE | DENYOOM).keys(keys_from(1, OW | INSERT).every(2)).doc("1.0.1", "Sets several strings unless any of the keys exists."),
        counter("incr", 2, |db, args, out| add(db, args.bytes()?, 1, out)).doc("1.0.0", "Adds one to an integer."),
        counter("decr", 2, |db, args, out| add(db, args.bytes()?, -1, out)).doc("1.0.0", "Subtracts one from an integer."),
        counter("incrby", 3, |db, args, out| add(db, args.bytes()?, args.integer()?, out)).doc("1.0.0", "Adds to an integer."),
        counter("decrby", 3, decrby).doc("1.0.0", "Subtracts from an integer."),
        counter("incrbyfloat", 3, incrbyfloat).doc("2.6.0", "Adds to a decimal number."),
        row("append", 3, append).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | INSERT)).doc("2.0.0", "Adds to the end of a string."),
        row("strlen", 2, strlen).flags(READONLY | FAST).keys(key(1, RO)).doc("2.2.0", "Gives the length of a string."),
        row("getrange", 4, getrange).flags(READONLY).keys(key(1, RO | ACCESS)).doc("2.4.0", "Gets part of a string."),
        row("substr", 4, getrange).flags(READONLY).keys(key(1, RO | ACCESS)).doc("1.0.0", "The old name of GETRANGE."),
        row("setrange", 4, setrange).flags(WRITE | DENYOOM).keys(key(1, RW | UPDATE)).doc("2.2.0", "Overwrites part of a string, padding it with zeros if need be."),
        row("lcs", -3, lcs::lcs).flags(READONLY).keys(key(1, RO | ACCESS).last(1)).doc("7.0.0", "Finds the longest common subsequence of two strings."),
    ]
}

const SET: Event = Event::string("set");

fn get(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    match db.read(args.bytes()?).map(|entry| entry.reply_string(out)) {
        Some(true) => {}
        Some(false) => return Err(Error::WRONG_TYPE),
        None => out.null(),
    }
    Ok(())
}

fn getdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    out.bulk_or_null(db.read_string(key)?);
    if db.delete(key) {
        db.log_as(&[b"DEL", key]);
    }
    Ok(())
}

fn delifeq(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, expected) = (args.bytes()?, args.bytes()?);
    let deleted = db.find_string(key)? == Some(expected) && db.delete(key);
    if deleted {
        db.log_as(&[b"DEL", key]);
    }
    out.flag(deleted);
    Ok(())
}

fn mget(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.array(args.len());
    for key in args.rest() {
        if !db.read(key).is_some_and(|entry| entry.reply_string(out)) {
            out.null();
        }
    }
    Ok(())
}

fn mset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    for [key, value] in args.pairs()? {
        db.set_string(key, value, Ttl::Clear, SET);
    }
    out.ok();
    Ok(())
}

fn msetnx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let pairs = args.pairs()?;
    let all_new = pairs.iter().all(|[key, _]| db.find(key).is_none());
    if all_new {
        for [key, value] in pairs {
            db.set_string(key, value, Ttl::Clear, SET);
        }
    }
    out.flag(all_new);
    Ok(())
}

fn decrby(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, step) = (args.bytes()?, args.integer()?.checked_neg());
    add(
        db,
        key,
        step.ok_or(Error::fixed("ERR decrement would overflow"))?,
        out,
    )
}

fn add(db: &mut Db, key: &[u8], step: i64, out: &mut Reply) -> Outcome {
    let old = db.peek_string(key)?.map_or(Some(0), parse_integer);
    let new = old
        .ok_or(Error::NOT_AN_INTEGER)?
        .checked_add(step)
        .ok_or(Error::OVERFLOW)?;
    let mut digits = itoa::Buffer::new();
    db.set_string(
        key,
        digits.format(new).as_bytes(),
        Ttl::Keep,
        Event::string("incrby"),
    );
    out.integer(new);
    Ok(())
}

fn incrbyfloat(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let old = db
        .peek_string(key)?
        .map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let (old, step) = old
        .zip(LongDouble::parse(args.bytes()?))
        .ok_or(Error::NOT_A_FLOAT)?;
    let new = old.sum_as_text(step).ok_or(Error::NAN_OR_INFINITY)?;
    db.set_string(key, new.as_bytes(), Ttl::Keep, Event::string("incrbyfloat"));
    db.log_as(&[b"SET", key, new.as_bytes(), b"KEEPTTL"]);
    out.bulk(new);
    Ok(())
}

/// Refuses to grow a string past `proto-max-bulk-len`, unless a log or a master says that it did.
pub(super) fn check_length(db: &Db, len: u64) -> Outcome {
    if len > db.config.proto_max_bulk_len && !db.replays() {
        return Err(Error::fixed(
            "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        ));
    }
    Ok(())
}

/// Makes room for `len` bytes, and as Redis does, for as many again but at most a megabyte more.
pub(super) fn reserve(string: &mut Vec<u8>, len: usize) {
    const MAX_SPARE_BYTES: usize = 1 << 20;
    if len > string.capacity() {
        let spare = if string.is_empty() {
            0
        } else {
            len.min(MAX_SPARE_BYTES)
        };
        string.reserve_exact(len + spare - string.len());
    }
}

fn append(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    const APPEND: Event = Event::string("append");
    let (key, tail) = (args.bytes()?, args.bytes()?);
    let Some(old_len) = db.peek_string(key)?.map(<[u8]>::len) else {
        db.set_string(key, tail, Ttl::Clear, APPEND);
        out.count(tail.len());
        return Ok(());
    };
    let len = old_len + tail.len();
    check_length(db, len as u64)?;
    let mut string = db.edit_or(key, Vec::new)?;
    reserve(&mut string, len);
    string.extend_from_slice(tail);
    string.changed(APPEND);
    out.count(len);
    Ok(())
}

fn strlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(db.read_string(args.bytes()?)?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, start, end) = (args.bytes()?, args.integer()?, args.integer()?);
    let string = db.read_string(key)?.unwrap_or_default();
    let resolve = |index: i64| match index {
        ..0 => (index + string.len() as i64).max(0) as usize,
        _ => index as usize,
    };
    let reversed = start < 0 && end < 0 && start > end;
    let part = string.get(resolve(start)..(resolve(end) + 1).min(string.len()));
    out.bulk(part.filter(|_| !reversed).unwrap_or_default());
    Ok(())
}

fn setrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, offset, patch) = (args.bytes()?, args.integer()?, args.bytes()?);
    let offset = usize::try_from(offset).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let old_len = db.peek_string(key)?.map_or(0, <[u8]>::len);
    if patch.is_empty() {
        out.count(old_len);
        return Ok(());
    }
    let end = offset + patch.len();
    check_length(db, end as u64)?;
    let len = old_len.max(end);
    let mut string = db.edit_or(key, Vec::new)?;
    reserve(&mut string, len);
    string.resize(len, 0);
    string[offset..end].copy_from_slice(patch);
    string.changed(Event::string("setrange"));
    out.count(len);
    Ok(())
}
