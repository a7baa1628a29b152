//! DUMP and RESTORE: a value as bytes, and back.

use super::prelude::*;
use crate::keyspace::{Millis, Usage};
use crate::rdb::payload;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    let restoring = |name, flags| row(name, -4, restore).flags(flags).keys(key(1, OW | UPDATE)).acl(Categories::KEYSPACE | Categories::DANGEROUS);
    vec![
        row("dump", 2, dump).flags(READONLY).keys(key(1, RO | ACCESS)).tips("nondeterministic_output").doc("2.6.0", "Gives a key's value in the form that RESTORE takes."),
        restoring("restore", WRITE | DENYOOM).doc("2.6.0", "Makes a key from what DUMP gave."),
        restoring("restore-asking", WRITE | DENYOOM | super::Flags::ASKING).doc("3.0.0", "Does as RESTORE, also in a slot that is being imported."),
    ]
}

fn dump(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let config = db.config;
    match db.read(args.bytes()?) {
        Some(entry) => out.bulk(payload::dump(entry, config)),
        None => out.null(),
    }
    Ok(())
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
    usage: Usage,
}

impl Options {
    fn read(args: &mut Args) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(word) = args.word() {
            match (word.upper(), options.usage) {
                (b"REPLACE", _) => options.replaces = true,
                (b"ABSTTL", _) => options.is_absolute = true,
                (b"IDLETIME", Usage::Unknown | Usage::IdleSeconds(_)) => {
                    let seconds =
                        number(args.integer()?, "ERR Invalid IDLETIME value, must be >= 0")?;
                    options.usage = Usage::IdleSeconds(seconds);
                }
                (b"FREQ", Usage::Unknown | Usage::Frequency(_)) => {
                    let frequency = number(
                        args.integer()?,
                        "ERR Invalid FREQ value, must be >= 0 and <= 255",
                    )?;
                    options.usage = Usage::Frequency(frequency);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn number<T: TryFrom<i64>>(value: i64, out_of_range: &'static str) -> Result<T, Error> {
    T::try_from(value).map_err(|_| Error::fixed(out_of_range))
}

fn restore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    // Redis judges the time only after the options and the key.
    let (ttl, payload) = (args.integer(), args.bytes()?);
    let options = Options::read(args)?;
    if !options.replaces && db.find(key).is_some() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let ttl: Millis = number(ttl?, "ERR Invalid TTL value, must be >= 0")?;
    let origin = if options.is_absolute { 0 } else { db.now() };
    let expiry = (ttl > 0).then(|| (origin + ttl).min(i64::MAX as Millis));
    let entry = payload::restore(payload, key, expiry, db.config)?;
    out.ok();
    if expiry.is_some_and(|expiry| db.has_passed(expiry as i64)) {
        if db.delete(key) {
            let is_lazy = db.config.lazyfree_lazy_server_del;
            db.log_as(&[if is_lazy { b"UNLINK" } else { b"DEL" }, key]);
        }
        return Ok(());
    }
    db.restore(key, entry, options.usage);
    if let Some(expiry) = expiry.filter(|_| !options.is_absolute && db.is_logging()) {
        let mut digits = itoa::Buffer::new();
        let mut words = [args.words(), &[b"ABSTTL"]].concat();
        words[2] = digits.format(expiry).as_bytes();
        db.log_as(&words);
    }
    Ok(())
}
