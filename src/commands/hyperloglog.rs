//! Strings as HyperLogLog counters.

use super::prelude::*;
use crate::types::hyperloglog::{self, Corrupt, HyperLogLog, Union};

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    vec![
        row("pfadd", -2, pfadd).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | INSERT)).doc("2.8.9", "Adds items to a HyperLogLog."),
        row("pfcount", -2, pfcount).flags(READONLY | MAY_REPLICATE).keys(keys_from(1, RW | ACCESS)).doc("2.8.9", "Estimates how many distinct items one or more HyperLogLogs have seen."),
        row("pfmerge", -2, pfmerge).flags(WRITE | DENYOOM).keys(key(1, RW | ACCESS | INSERT)).keys(keys_from(2, RO | ACCESS)).doc("2.8.9", "Adds what other HyperLogLogs have seen to one."),
        row("pfdebug", 3, pfdebug).flags(WRITE | DENYOOM | ADMIN).keys(key(2, RW | ACCESS)).doc("2.8.9", "Shows the inside of a HyperLogLog, or makes it dense."),
        row("pfselftest", 1, pfselftest).flags(ADMIN).doc("2.8.9", "Checks the HyperLogLog encodings and the estimate."),
    ]
}

const PFADD: Event = Event::string("pfadd");

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Self {
        Self::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn open<B: AsRef<[u8]>>(string: B) -> Result<HyperLogLog<B>, Error> {
    HyperLogLog::open(string).ok_or(Error::fixed(
        "WRONGTYPE Key is not a valid HyperLogLog string value.",
    ))
}

fn empty() -> Vec<u8> {
    HyperLogLog::empty().into_bytes()
}

fn pfadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, sparse_max_bytes) = (args.bytes()?, db.config.hll_sparse_max_bytes);
    // Opening an edit would change the encoding of a string that is then refused.
    db.peek_string(key)?.map(open).transpose()?;
    let mut string = db.edit_or(key, empty)?;
    let is_new = string.is_new();
    let mut counter = open(&mut *string)?;
    let changed = counter.add(args.rest(), sparse_max_bytes)? || is_new;
    if changed {
        counter.forget_count();
        string.changed(PFADD);
    }
    out.flag(changed);
    Ok(())
}

fn union_of(db: &mut Db, keys: &[&[u8]]) -> Result<Union, Error> {
    let mut union = Union::new();
    for key in keys {
        if let Some(string) = db.read_string(key)? {
            union.include(&open(string)?)?;
        }
    }
    Ok(union)
}

fn pfcount(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.integer(match args.rest() {
        [key] => count_and_cache(db, key)?,
        keys => union_of(db, keys)?.count(),
    });
    Ok(())
}

fn count_and_cache(db: &mut Db, key: &[u8]) -> Result<i64, Error> {
    let Some(counter) = db.read_string(key)?.map(open).transpose()? else {
        return Ok(0);
    };
    if let Some(count) = counter.cached_count() {
        return Ok(count);
    }
    let count = counter.count()?;
    if let Some(mut string) = db.edit::<Vec<u8>>(key)? {
        open(&mut *string)?.cache_count(count);
        string.changed(Event::SILENT);
    }
    Ok(count)
}

fn pfmerge(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (keys, sparse_max_bytes) = (args.rest(), db.config.hll_sparse_max_bytes);
    let union = union_of(db, keys)?;
    let mut target = db.edit_or(keys[0], empty)?;
    open(&mut *target)?.absorb(&union, sparse_max_bytes)?;
    target.changed(PFADD);
    out.ok();
    Ok(())
}

fn pfdebug(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (request, key) = (args.word().ok_or(Error::SYNTAX)?, args.bytes()?);
    let string = db.find_string(key)?;
    let counter = open(string.ok_or(Error::fixed("ERR The specified key does not exist"))?)?;
    match (request.upper(), counter.is_dense()) {
        (b"ENCODING", dense) => out.simple(if dense { "dense" } else { "sparse" }),
        (b"DECODE", true) => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        (b"DECODE", false) => out.bulk(counter.describe_runs()?),
        (b"TODENSE", _) => out.flag(make_dense(db, key)?),
        (b"GETREG", _) => {
            let mut registers = Union::new();
            registers.include(&counter)?;
            make_dense(db, key)?;
            out.array(registers.ranks().len());
            registers
                .ranks()
                .iter()
                .for_each(|&rank| out.count(rank.into()));
        }
        _ => {
            return Err(Error::quoting(
                "ERR Unknown PFDEBUG subcommand '",
                request.text,
                "'",
            ));
        }
    }
    Ok(())
}

/// False if it was dense already.
fn make_dense(db: &mut Db, key: &[u8]) -> Result<bool, Error> {
    let mut string = db.edit_or(key, empty)?;
    let mut counter = open(&mut *string)?;
    let was_sparse = !counter.is_dense();
    if was_sparse {
        counter.make_dense()?;
        string.changed_quietly(Event::SILENT);
    }
    Ok(was_sparse)
}

fn pfselftest(db: &mut Db, _: &mut Args, out: &mut Reply) -> Outcome {
    hyperloglog::self_test(db.config.hll_sparse_max_bytes)
        .map_err(|reason| Error::new(format!("ERR TESTFAILED {reason}")))?;
    out.ok();
    Ok(())
}
