//! SET and its variants, and GETEX, which takes the same expiry options.

use super::SET;
use crate::commands::expire::{TimeForm, expire_at};
use crate::commands::prelude::*;
use crate::keyspace::{Millis, Ttl};
use crate::protocol::parse_integer;

#[derive(Clone, Copy, Default)]
enum Condition<'a> {
    #[default]
    Always,
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy, Default)]
enum Expiry<'a> {
    #[default]
    Unstated,
    /// KEEPTTL for SET, and PERSIST for GETEX.
    Keyword,
    Time(TimeForm, &'a [u8]),
}

#[derive(Clone, Copy, Default)]
struct Options<'a> {
    condition: Condition<'a>,
    expiry: Expiry<'a>,
    get: bool,
}

impl<'a> Expiry<'a> {
    /// Takes an expiry option. The same one may be repeated, but not mixed with another.
    fn read(&mut self, option: &[u8], keyword: &[u8], args: &mut Args<'a>) -> Outcome {
        *self = match (*self, TimeForm::of_option(option)) {
            (Self::Unstated, Some(form)) => Self::Time(form, args.bytes()?),
            (Self::Time(old, _), Some(form)) if old == form => Self::Time(form, args.bytes()?),
            (Self::Unstated | Self::Keyword, None) if option == keyword => Self::Keyword,
            _ => return Err(Error::SYNTAX),
        };
        Ok(())
    }

    #[inline]
    fn deadline(self, db: &Db, args: &Args) -> Result<Option<Millis>, Error> {
        let Self::Time(form, text) = self else {
            return Ok(None);
        };
        let amount = parse_integer(text).ok_or(Error::NOT_AN_INTEGER)?;
        match form.deadline(amount, db.now()) {
            Some(deadline) if amount > 0 => Ok(Some(deadline as Millis)),
            _ => Err(args.invalid_expire_time()),
        }
    }
}

/// SET reads the old value only with GET or IFEQ, which matters to ACL key permissions.
pub fn key_of_set(words: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let reads =
        |word: &&[u8]| word.eq_ignore_ascii_case(b"GET") || word.eq_ignore_ascii_case(b"IFEQ");
    visit(
        1,
        if words[3..].iter().any(reads) {
            RW | ACCESS | UPDATE
        } else {
            OW | UPDATE
        },
    );
}

pub fn set(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, value) = (args.bytes()?, args.bytes()?);
    if args.is_empty() {
        db.set_string(key, value, Ttl::Clear, SET);
        out.ok();
        return Ok(());
    }
    let mut options = Options::default();
    while let Some(word) = args.word() {
        match (word.upper(), options.condition) {
            (b"NX", Condition::Always | Condition::Absent) => options.condition = Condition::Absent,
            (b"XX", Condition::Always | Condition::Present) => {
                options.condition = Condition::Present
            }
            (b"IFEQ", Condition::Always) => options.condition = Condition::Equal(args.bytes()?),
            (b"GET", _) => options.get = true,
            (option, _) => options.expiry.read(option, b"KEEPTTL", args)?,
        }
    }
    match (store(db, args, key, value, options, out)?, options.get) {
        (true, false) => out.ok(),
        (false, false) => out.null(),
        (_, true) => {}
    }
    Ok(())
}

/// Replies only with the old value, if that was asked for. Returns whether it set the key.
fn store(
    db: &mut Db,
    args: &Args,
    key: &[u8],
    value: &[u8],
    options: Options,
    out: &mut Reply,
) -> Result<bool, Error> {
    let deadline = options.expiry.deadline(db, args)?;
    if options.get {
        out.bulk_or_null(db.read_string(key)?);
    }
    let allowed = match options.condition {
        Condition::Always => true,
        Condition::Absent => db.find(key).is_none(),
        Condition::Present => db.peek(key).is_some(),
        Condition::Equal(expected) => db.peek_string(key)? == Some(expected),
    };
    if !allowed {
        return Ok(false);
    }
    if let Some(deadline) = deadline {
        db.set_string(key, value, Ttl::At(deadline), SET);
        db.notify(Event::EXPIRE, key);
        if db.is_logging() {
            let mut digits = itoa::Buffer::new();
            db.log_as(&[
                b"SET",
                key,
                value,
                b"PXAT",
                digits.format(deadline).as_bytes(),
            ]);
        }
    } else if matches!(options.expiry, Expiry::Keyword) {
        db.set_string(key, value, Ttl::Keep, SET);
        db.log_as(&[b"SET", key, value, b"KEEPTTL"]);
    } else {
        db.set_string(key, value, Ttl::Clear, SET);
        db.log_as(&[b"SET", key, value]);
    }
    Ok(true)
}

pub fn setnx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, value) = (args.bytes()?, args.bytes()?);
    let options = Options {
        condition: Condition::Absent,
        ..Options::default()
    };
    let stored = store(db, args, key, value, options, out)?;
    out.flag(stored);
    Ok(())
}

pub fn getset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, value) = (args.bytes()?, args.bytes()?);
    let options = Options {
        get: true,
        ..Options::default()
    };
    store(db, args, key, value, options, out).map(drop)
}

pub fn setex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    set_expiring(db, args, TimeForm::SECONDS, out)
}

pub fn psetex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    set_expiring(db, args, TimeForm::MILLIS, out)
}

fn set_expiring(db: &mut Db, args: &mut Args, form: TimeForm, out: &mut Reply) -> Outcome {
    let (key, amount, value) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let options = Options {
        expiry: Expiry::Time(form, amount),
        ..Options::default()
    };
    store(db, args, key, value, options, out)?;
    out.ok();
    Ok(())
}

pub fn getex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let mut expiry = Expiry::Unstated;
    while let Some(word) = args.word() {
        expiry.read(word.upper(), b"PERSIST", args)?;
    }
    let Some(entry) = db.read(key) else {
        out.null();
        return Ok(());
    };
    out.bulk(entry.string().ok_or(Error::WRONG_TYPE)?);
    let persists = matches!(expiry, Expiry::Keyword) && entry.expiry().is_some();
    if let Some(deadline) = expiry.deadline(db, args)? {
        expire_at(db, key, deadline as i64);
    } else if persists {
        db.set_expiry(key, None, Event::PERSIST);
        db.log_as(&[b"PERSIST", key]);
    }
    Ok(())
}
