//! Hashes.
//!
//! A command first has the keyspace expire the fields that it names. A write therefore never
//! meets a due field, and replays the same whenever it is replayed.

mod expiry;

use super::expire::TimeForm;
use super::prelude::*;
use super::sample::{Population, Sample};
use super::scan::{ScanOptions, finish_reply, read_cursor};
use crate::keyspace::{Edit, Millis};
use crate::protocol::{LongDouble, parse_integer};
use crate::types::hash::{Field, Hash, HashLimits};

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    use expiry::{expire, ttl};
    const ANY_ORDER: &str = "nondeterministic_output_order";
    const VARIES: &str = "nondeterministic_output";
    let writer = |name, arity, access: KeyFlags, handler| row(name, arity, handler).flags(WRITE | FAST).keys(key(1, RW | access));
    let reader = |name, arity, handler| row(name, arity, handler).flags(READONLY).keys(key(1, RO | ACCESS));
    let measurer = |name, arity, handler| row(name, arity, handler).flags(READONLY | FAST).keys(key(1, RO));
    vec![
        writer("hset", -4, UPDATE, hset).flags(DENYOOM).doc("2.0.0", "Sets fields of a hash."),
        writer("hmset", -4, UPDATE, hmset).flags(DENYOOM).doc("2.0.0", "The old form of HSET."),
        writer("hsetnx", 4, INSERT, hsetnx).flags(DENYOOM).doc("2.0.0", "Sets a field unless it exists."),
        writer("hincrby", 4, ACCESS | UPDATE, hincrby).flags(DENYOOM).doc("2.0.0", "Adds to an integer in a field."),
        writer("hincrbyfloat", 4, ACCESS | UPDATE, hincrbyfloat).flags(DENYOOM).doc("2.6.0", "Adds to a decimal number in a field."),
        writer("hdel", -3, DELETE, hdel).doc("2.0.0", "Removes fields from a hash."),
        reader("hget", 3, hget).flags(FAST).doc("2.0.0", "Gets the value of a field."),
        reader("hmget", -3, hmget).flags(FAST).doc("2.0.0", "Gets the values of several fields."),
        reader("hgetall", 2, hgetall).tips(ANY_ORDER).doc("2.0.0", "Gets a whole hash."),
        reader("hkeys", 2, |db, args, out| list(db, args, out, Reply::array, |out, field| out.bulk(field.name))).tips(ANY_ORDER).doc("2.0.0", "Gets the names of all fields."),
        reader("hvals", 2, |db, args, out| list(db, args, out, Reply::array, |out, field| out.bulk(field.value))).tips(ANY_ORDER).doc("2.0.0", "Gets the values of all fields."),
        reader("hrandfield", -2, hrandfield).tips(VARIES).doc("6.2.0", "Picks random fields of a hash."),
        reader("hscan", -3, hscan).tips(VARIES).doc("2.8.0", "Walks a hash a few fields at a time."),
        measurer("hlen", 2, hlen).doc("2.0.0", "Counts the fields of a hash."),
        measurer("hexists", 3, hexists).doc("2.0.0", "Says whether a hash has a field."),
        measurer("hstrlen", 3, hstrlen).doc("3.2.0", "Gives the length of a field's value."),
        writer("hexpire", -6, UPDATE, |db, args, out| expire(db, args, TimeForm::SECONDS, out)).doc("7.4.0", "Has fields expire after so many seconds."),
        writer("hpexpire", -6, UPDATE, |db, args, out| expire(db, args, TimeForm::MILLIS, out)).doc("7.4.0", "Has fields expire after so many milliseconds."),
        writer("hexpireat", -6, UPDATE, |db, args, out| expire(db, args, TimeForm::UNIX_SECONDS, out)).doc("7.4.0", "Has fields expire at a Unix time in seconds."),
        writer("hpexpireat", -6, UPDATE, |db, args, out| expire(db, args, TimeForm::UNIX_MILLIS, out)).doc("7.4.0", "Has fields expire at a Unix time in milliseconds."),
        writer("hpersist", -5, UPDATE, expiry::hpersist).doc("7.4.0", "Takes away the expiry of fields."),
        reader("httl", -5, |db, args, out| ttl(db, args, TimeForm::SECONDS, out)).flags(FAST).tips(VARIES).doc("7.4.0", "Gives the seconds until fields expire."),
        reader("hpttl", -5, |db, args, out| ttl(db, args, TimeForm::MILLIS, out)).flags(FAST).tips(VARIES).doc("7.4.0", "Gives the milliseconds until fields expire."),
        reader("hexpiretime", -5, |db, args, out| ttl(db, args, TimeForm::UNIX_SECONDS, out)).flags(FAST).doc("7.4.0", "Gives the Unix times in seconds at which fields expire."),
        reader("hpexpiretime", -5, |db, args, out| ttl(db, args, TimeForm::UNIX_MILLIS, out)).flags(FAST).doc("7.4.0", "Gives the Unix times in milliseconds at which fields expire."),
        writer("hgetex", -5, ACCESS | UPDATE, expiry::hgetex).doc("8.0.0", "Gets fields and changes their expiry."),
        writer("hsetex", -6, UPDATE, expiry::hsetex).flags(DENYOOM).doc("8.0.0", "Sets fields, optionally with an expiry or on a condition."),
        writer("hgetdel", -5, ACCESS | DELETE, expiry::hgetdel).doc("8.0.0", "Gets fields and removes them."),
    ]
}

const HSET: Event = Event::hash("hset");
const HDEL: Event = Event::hash("hdel");

#[inline]
fn limits(db: &Db) -> HashLimits {
    db.config.into()
}

/// Opens a hash in order to change the named fields. A missing one opens as empty.
#[inline]
fn open<'e, 'a, 'n>(
    db: &'e mut Db<'a>,
    key: &'e [u8],
    names: impl IntoIterator<Item = &'n &'n [u8]>,
) -> Result<Edit<'e, 'a, Hash>, Error> {
    db.clear_due_fields(key, names);
    db.edit_or(key, Hash::default)
}

/// Returns how many of the fields are new.
#[inline]
fn set_fields(db: &mut Db, args: &mut Args) -> Result<usize, Error> {
    let (key, pairs, limits) = (args.bytes()?, args.pairs()?, limits(db));
    let mut edit = open(db, key, pairs.iter().map(|[name, _]| name))?;
    let hash = &mut *edit;
    hash.expect(pairs.len(), limits);
    let is_new = |[name, value]: &&[&[u8]; 2]| hash.insert(Field::lasting(name, value), limits);
    let added = pairs.iter().filter(is_new).count();
    edit.changed(HSET);
    Ok(added)
}

fn hset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(set_fields(db, args)?);
    Ok(())
}

fn hmset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    set_fields(db, args)?;
    out.ok();
    Ok(())
}

fn hsetnx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name, value, limits) = (args.bytes()?, args.bytes()?, args.bytes()?, limits(db));
    let mut hash = open(db, key, [&name])?;
    let absent = hash.stored(name).is_none();
    if absent {
        hash.insert(Field::lasting(name, value), limits);
        hash.changed(HSET);
    }
    out.flag(absent);
    Ok(())
}

fn hincrby(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name, step, limits) = (args.bytes()?, args.bytes()?, args.integer()?, limits(db));
    let mut hash = open(db, key, [&name])?;
    let old = hash.stored(name).unwrap_or(Field::lasting(name, b"0"));
    let number =
        parse_integer(old.value).ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let sum = number.checked_add(step).ok_or(Error::OVERFLOW)?;
    let mut digits = itoa::Buffer::new();
    let new = Field::lasting(name, digits.format(sum).as_bytes()).expiring(old.expiry);
    hash.insert(new, limits);
    hash.changed(Event::hash("hincrby"));
    out.integer(sum);
    Ok(())
}

fn hincrbyfloat(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name, limits) = (args.bytes()?, args.bytes()?, limits(db));
    let step = LongDouble::parse(args.bytes()?).ok_or(Error::NOT_A_FLOAT)?;
    if !step.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let mut hash = open(db, key, [&name])?;
    let old = hash.stored(name).unwrap_or(Field::lasting(name, b"0"));
    let number =
        LongDouble::parse(old.value).ok_or(Error::fixed("ERR hash value is not a float"))?;
    let sum = number.sum_as_text(step).ok_or(Error::NAN_OR_INFINITY)?;
    let new = Field::lasting(name, sum.as_bytes()).expiring(old.expiry);
    hash.insert(new, limits);
    hash.changed(Event::hash("hincrbyfloat"));
    match new.expiry {
        None => hash.log_as(&[b"HSET", key, name, new.value]),
        Some(_) => hash.log_as(&[b"HSETEX", key, b"KEEPTTL", b"FIELDS", b"1", name, new.value]),
    }
    out.bulk(sum);
    Ok(())
}

fn hdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, names) = (args.bytes()?, args.rest());
    let mut removed = 0;
    db.clear_due_fields(key, names);
    if let Some(mut hash) = db.edit::<Hash>(key)? {
        removed = names.iter().filter(|name| hash.remove(name)).count();
        if removed > 0 {
            hash.changed(HDEL);
        }
    }
    out.count(removed);
    Ok(())
}

/// The value of the field that the next two arguments name.
#[inline]
fn read_value<'d>(db: &'d mut Db, args: &mut Args) -> Result<Option<&'d [u8]>, Error> {
    let (key, name, now) = (args.bytes()?, args.bytes()?, db.field_time());
    db.expire_fields(key, [&name]);
    let hash = db.read_as::<Hash>(key)?;
    Ok(hash.and_then(|hash| Some(hash.get(name, now)?.value)))
}

fn hget(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk_or_null(read_value(db, args)?);
    Ok(())
}

fn hexists(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.flag(read_value(db, args)?.is_some());
    Ok(())
}

fn hstrlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(read_value(db, args)?.map_or(0, <[u8]>::len));
    Ok(())
}

/// A name may repeat, so the hash does not bound this reply.
fn reply_values(hash: Option<&Hash>, names: &[&[u8]], now: Millis, out: &mut Reply) -> Outcome {
    let start = out.mark();
    out.array(names.len());
    for name in names {
        out.check_size_since(start)?;
        out.bulk_or_null(hash.and_then(|hash| Some(hash.get(name, now)?.value)));
    }
    Ok(())
}

fn hmget(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, names, now) = (args.bytes()?, args.rest(), db.field_time());
    db.expire_fields(key, names);
    reply_values(db.read_as(key)?, names, now, out)
}

/// As in Redis, a due field counts until it is removed: anything else would take a walk.
fn hlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.count(db.read_as(args.bytes()?)?.map_or(0, Hash::len));
    Ok(())
}

#[inline]
fn list(
    db: &mut Db,
    args: &mut Args,
    out: &mut Reply,
    header: impl Fn(&mut Reply, usize),
    reply: impl Fn(&mut Reply, Field),
) -> Outcome {
    let now = db.field_time();
    match db.read_as::<Hash>(args.bytes()?)? {
        None => header(out, 0),
        Some(hash) => {
            header(out, Live { hash, now }.len());
            hash.iter(now).for_each(|field| reply(out, field));
        }
    }
    Ok(())
}

#[inline]
fn reply_pair(out: &mut Reply, field: Field) {
    out.bulk(field.name);
    out.bulk(field.value);
}

fn hgetall(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    list(db, args, out, Reply::map, reply_pair)
}

/// The fields of a hash that are not due.
struct Live<'a> {
    hash: &'a Hash,
    now: Millis,
}

impl<'a> Population for Live<'a> {
    type Pick = Field<'a>;

    #[inline]
    fn len(&self) -> usize {
        self.hash.len() - self.hash.count_due(self.now)
    }

    fn list(&self) -> Vec<Field<'a>> {
        self.hash.iter(self.now).collect()
    }

    fn draw(&self, rng: &mut fastrand::Rng) -> Field<'a> {
        let mut draws = std::iter::from_fn(|| self.hash.random(rng));
        let live = draws.find(|field| !field.is_due(self.now));
        live.expect("a stored hash has a field")
    }

    fn name(field: &Self::Pick) -> &[u8] {
        field.name
    }
}

fn hrandfield(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, mut rng, now) = (args.bytes()?, db.rng(), db.field_time());
    let sample = args.peek().map(|_| Sample::read(args)).transpose()?;
    let with_values = args.keyword("WITHVALUES");
    args.finish()?;
    if with_values && sample.is_some_and(|sample| sample.size(usize::MAX) > i64::MAX as usize / 2) {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let live = db.read_as(key)?.map(|hash| Live { hash, now });
    match (live.filter(|live| live.len() > 0), sample) {
        (live, None) => out.bulk_or_null(live.map(|live| live.draw(&mut rng).name)),
        (None, Some(_)) => out.array(0),
        (Some(live), Some(sample)) => {
            let flat_pairs = with_values && !out.is_resp3();
            out.array(sample.size(live.len()) * if flat_pairs { 2 } else { 1 });
            sample.take(&live, &mut rng, out, |out, field| {
                if !with_values {
                    return out.bulk(field.name);
                }
                if !flat_pairs {
                    out.array(2);
                }
                reply_pair(out, field);
            })?;
        }
    }
    Ok(())
}

fn hscan(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, cursor, now) = (args.bytes()?, read_cursor(args)?, db.field_time());
    let (start, mut next, mut found) = (out.mark(), 0, 0);
    if let Some(hash) = db.read_as::<Hash>(key)? {
        let options = ScanOptions::read(args, |_, _| false)?;
        next = hash.scan(cursor, options.count, |field| {
            if !field.is_due(now) && options.matches(field.name) {
                reply_pair(out, field);
                found += 2;
            }
        });
    }
    finish_reply(out, start, next, found);
    Ok(())
}
