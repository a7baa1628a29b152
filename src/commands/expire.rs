//! The EXPIRE and TTL families.

use super::prelude::*;
use crate::keyspace::{Freeing, Millis};

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    let setter = |name, arity, handler| row(name, arity, handler).flags(WRITE | FAST).keys(key(1, RW | UPDATE));
    let getter = |name, handler| row(name, 2, handler).flags(READONLY | FAST).keys(key(1, RO | ACCESS));
    vec![
        setter("expire", -3, |db, args, out| expire(db, args, TimeForm::SECONDS, out)).doc("1.0.0", "Has a key expire after so many seconds."),
        setter("pexpire", -3, |db, args, out| expire(db, args, TimeForm::MILLIS, out)).doc("2.6.0", "Has a key expire after so many milliseconds."),
        setter("expireat", -3, |db, args, out| expire(db, args, TimeForm::UNIX_SECONDS, out)).doc("1.2.0", "Has a key expire at a Unix time in seconds."),
        setter("pexpireat", -3, |db, args, out| expire(db, args, TimeForm::UNIX_MILLIS, out)).doc("2.6.0", "Has a key expire at a Unix time in milliseconds."),
        setter("persist", 2, persist).doc("2.2.0", "Takes away the expiry of a key."),
        getter("ttl", |db, args, out| ttl(db, args, TimeForm::SECONDS, out)).tips("nondeterministic_output").doc("1.0.0", "Gives the seconds until a key expires."),
        getter("pttl", |db, args, out| ttl(db, args, TimeForm::MILLIS, out)).tips("nondeterministic_output").doc("2.6.0", "Gives the milliseconds until a key expires."),
        getter("expiretime", |db, args, out| ttl(db, args, TimeForm::UNIX_SECONDS, out)).doc("7.0.0", "Gives the Unix time in seconds at which a key expires."),
        getter("pexpiretime", |db, args, out| ttl(db, args, TimeForm::UNIX_MILLIS, out)).doc("7.0.0", "Gives the Unix time in milliseconds at which a key expires."),
    ]
}

/// One of the four ways in which commands state a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeForm {
    pub unit_millis: i64,
    pub from_now: bool,
}

impl TimeForm {
    pub const SECONDS: Self = Self::new(1000, true);
    pub const MILLIS: Self = Self::new(1, true);
    pub const UNIX_SECONDS: Self = Self::new(1000, false);
    pub const UNIX_MILLIS: Self = Self::new(1, false);

    const fn new(unit_millis: i64, from_now: bool) -> Self {
        Self {
            unit_millis,
            from_now,
        }
    }

    pub fn of_option(upper: &[u8]) -> Option<Self> {
        match upper {
            b"EX" => Some(Self::SECONDS),
            b"PX" => Some(Self::MILLIS),
            b"EXAT" => Some(Self::UNIX_SECONDS),
            b"PXAT" => Some(Self::UNIX_MILLIS),
            _ => None,
        }
    }

    /// What the form counts from, in Unix milliseconds.
    pub fn origin(self, now: Millis) -> i64 {
        if self.from_now { now as i64 } else { 0 }
    }

    /// In Unix milliseconds, or `None` if that overflows.
    pub fn deadline(self, amount: i64, now: Millis) -> Option<i64> {
        amount
            .checked_mul(self.unit_millis)?
            .checked_add(self.origin(now))
    }
}

#[derive(Default)]
struct Conditions {
    none_yet: bool,
    some_yet: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    fn read(args: &mut Args) -> Result<Self, Error> {
        let mut conditions = Self::default();
        while let Some(word) = args.word() {
            match word.upper() {
                b"NX" => conditions.none_yet = true,
                b"XX" => conditions.some_yet = true,
                b"GT" => conditions.later = true,
                b"LT" => conditions.sooner = true,
                _ => return Err(Error::quoting("ERR Unsupported option ", word.text, "")),
            }
        }
        if conditions.none_yet && (conditions.some_yet || conditions.later || conditions.sooner) {
            return Err(Error::fixed(
                "ERR NX and XX, GT or LT options at the same time are not compatible",
            ));
        }
        if conditions.later && conditions.sooner {
            return Err(Error::fixed(
                "ERR GT and LT options at the same time are not compatible",
            ));
        }
        Ok(conditions)
    }

    /// A key with no expiry counts as one that expires later than any other.
    fn allow(&self, old: Option<Millis>, new: i64) -> bool {
        match old.map(|old| old as i64) {
            None => !self.some_yet && !self.later,
            Some(old) => {
                !self.none_yet && (!self.later || new > old) && (!self.sooner || new < old)
            }
        }
    }
}

fn expire(db: &mut Db, args: &mut Args, form: TimeForm, out: &mut Reply) -> Outcome {
    let (key, amount) = (args.bytes()?, args.integer());
    let conditions = Conditions::read(args)?;
    let deadline = form
        .deadline(amount?, db.now())
        .ok_or_else(|| args.invalid_expire_time())?;
    let allowed = db
        .find(key)
        .is_some_and(|entry| conditions.allow(entry.expiry(), deadline));
    if allowed {
        expire_at(db, key, deadline);
    }
    out.flag(allowed);
    Ok(())
}

/// Gives an existing key a deadline, or deletes it if that has passed.
pub fn expire_at(db: &mut Db, key: &[u8], deadline: i64) {
    if db.has_passed(deadline) {
        db.delete_freeing(key, Freeing::lazily_if(db.config.lazyfree_lazy_expire));
        db.log_as(&[b"DEL", key]);
    } else {
        db.set_expiry(key, Some(deadline.max(0) as Millis), Event::EXPIRE);
        db.log_as(&[
            b"PEXPIREAT",
            key,
            itoa::Buffer::new().format(deadline).as_bytes(),
        ]);
    }
}

fn persist(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let expires = db.find(key).is_some_and(|entry| entry.expiry().is_some());
    if expires {
        db.set_expiry(key, None, Event::PERSIST);
    }
    out.flag(expires);
    Ok(())
}

fn ttl(db: &mut Db, args: &mut Args, form: TimeForm, out: &mut Reply) -> Outcome {
    let (origin, unit) = (form.origin(db.now()) as u64, form.unit_millis as u64);
    out.integer(
        match db.inspect(args.bytes()?).map(|entry| entry.expiry()) {
            None => -2,
            Some(None) => -1,
            Some(Some(expiry)) => ((expiry.saturating_sub(origin) + unit / 2) / unit) as i64,
        },
    );
    Ok(())
}
