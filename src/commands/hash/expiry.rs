//! The commands that take a FIELDS list: the expiry of hash fields, as Redis 8.2 has it.
//!
//! They are logged with absolute times, and name only the fields that changed.

use super::{HDEL, HSET, limits, open, reply_values};
use crate::commands::expire::TimeForm;
use crate::commands::prelude::*;
use crate::keyspace::{Edit, Millis};
use crate::types::hash::{Field, Hash, HashLimits};

/// The latest expiry that Redis takes for a field, in the year 4199.
const MAX_EXPIRY_MILLIS: i64 = (1 << 46) - 1;
const HEXPIRE: Event = Event::hash("hexpire");
const BAD_COUNT: &str = "ERR Number of fields must be a positive integer";

// What the replies say of each field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// What a command does to the fields that it names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Persist,
    ExpireAt(Millis),
    Delete,
}

impl Fate {
    /// Reads a deadline. One that has passed deletes.
    fn read(db: &Db, args: &mut Args, form: TimeForm) -> Result<Self, Error> {
        let amount = args.integer()?;
        if amount < 0 {
            return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
        }
        match form.deadline(amount, db.now()) {
            Some(deadline) if db.has_passed(deadline) => Ok(Self::Delete),
            Some(deadline @ ..=MAX_EXPIRY_MILLIS) => Ok(Self::ExpireAt(deadline as Millis)),
            _ => Err(args.invalid_expire_time()),
        }
    }

    /// Orders deadlines. Every live field expires after one that has passed.
    fn time(self) -> Millis {
        match self {
            Self::Persist => Millis::MAX,
            Self::ExpireAt(time) => time,
            Self::Delete => 0,
        }
    }

    /// Visits each name, and gives this fate to the field if `visit` says so.
    fn apply(
        self,
        hash: &mut Edit<Hash>,
        key: &[u8],
        names: &[&[u8]],
        limits: HashLimits,
        mut visit: impl FnMut(Option<Field>) -> bool,
    ) {
        let mut changed = Vec::new();
        for &name in names {
            if visit(hash.stored(name)) {
                match self {
                    Self::Persist => hash.set_expiry(name, None, limits),
                    Self::ExpireAt(time) => hash.set_expiry(name, Some(time), limits),
                    Self::Delete => _ = hash.remove(name),
                }
                changed.push(name);
            }
        }
        if changed.is_empty() {
            return;
        }
        let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
        let time = time.format(self.time()).as_bytes();
        let count = count.format(changed.len()).as_bytes();
        let (event, head): (_, &[&[u8]]) = match self {
            Self::Persist => (
                Event::hash("hpersist"),
                &[b"HPERSIST", key, b"FIELDS", count],
            ),
            Self::ExpireAt(_) => (HEXPIRE, &[b"HPEXPIREAT", key, time, b"FIELDS", count]),
            Self::Delete => (HDEL, &[b"HDEL", key]),
        };
        hash.changed(event);
        if hash.is_logging() {
            hash.log_as(&[head, &changed].concat());
        }
    }
}

/// Reads the key. These commands refuse a wrong type before any other mistake.
fn read_key<'a>(db: &Db, args: &mut Args<'a>) -> Result<&'a [u8], Error> {
    let key = args.bytes()?;
    db.peek_as::<Hash>(key).map(|_| key)
}

/// Reads `FIELDS count name...`.
fn read_names<'a>(args: &mut Args<'a>, bad_count: &'static str) -> Result<&'a [&'a [u8]], Error> {
    if args.len() < 2 {
        return Err(args.wrong_arity());
    }
    if !args.keyword("FIELDS") {
        return Err(Error::fixed(
            "ERR Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    if args.integer_or(1..=i64::MAX, bad_count)? as usize != args.len() {
        return Err(Error::fixed(
            "ERR The `numfields` parameter must match the number of arguments",
        ));
    }
    Ok(args.rest())
}

pub fn expire(db: &mut Db, args: &mut Args, form: TimeForm, out: &mut Reply) -> Outcome {
    let (key, fate, limits) = (read_key(db, args)?, Fate::read(db, args, form)?, limits(db));
    let condition = ["NX", "XX", "GT", "LT"]
        .into_iter()
        .find(|word| args.keyword(word));
    let names = read_names(args, "ERR Parameter `numFields` should be greater than 0")?;
    let allows = |old: Option<Millis>| match condition {
        Some("NX") => old.is_none(),
        Some("XX") => old.is_some(),
        Some("GT") => old.is_some_and(|old| fate.time() > old),
        Some("LT") => old.is_none_or(|old| fate.time() < old),
        _ => true,
    };
    out.array(names.len());
    fate.apply(&mut open(db, key, names)?, key, names, limits, |field| {
        let answer = match field {
            None => NO_FIELD,
            Some(field) if !allows(field.expiry) => REFUSED,
            Some(_) if fate == Fate::Delete => DELETED,
            Some(_) => CHANGED,
        };
        out.integer(answer);
        answer >= CHANGED
    });
    Ok(())
}

pub fn hpersist(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, names, limits) = (
        read_key(db, args)?,
        read_names(args, BAD_COUNT)?,
        limits(db),
    );
    out.array(names.len());
    Fate::Persist.apply(&mut open(db, key, names)?, key, names, limits, |field| {
        let answer = field.map_or(NO_FIELD, |field| {
            field.expiry.map_or(NO_EXPIRY, |_| CHANGED)
        });
        out.integer(answer);
        answer == CHANGED
    });
    Ok(())
}

pub fn ttl(db: &mut Db, args: &mut Args, form: TimeForm, out: &mut Reply) -> Outcome {
    let (origin, unit) = (form.origin(db.now()) as u64, form.unit_millis as u64);
    let now = db.field_time();
    let (hash, names) = (
        db.read_as::<Hash>(args.bytes()?)?,
        read_names(args, BAD_COUNT)?,
    );
    out.array(names.len());
    for name in names {
        out.integer(
            match hash.and_then(|hash| Some(hash.get(name, now)?.expiry)) {
                None => NO_FIELD,
                Some(None) => NO_EXPIRY,
                Some(Some(expiry)) => expiry.saturating_sub(origin).div_ceil(unit) as i64,
            },
        );
    }
    Ok(())
}

/// Replies with the values of fields, and then gives them a fate.
fn get_and_change(
    db: &mut Db,
    key: &[u8],
    names: &[&[u8]],
    fate: Option<Fate>,
    out: &mut Reply,
) -> Outcome {
    let (limits, now) = (limits(db), db.field_time());
    let mut hash = open(db, key, names)?;
    if fate == Some(Fate::Delete) {
        // A field that is named twice is gone the second time.
        out.array(names.len());
    } else {
        reply_values(Some(&hash), names, now, out)?;
    }
    if let Some(fate) = fate {
        fate.apply(&mut hash, key, names, limits, |field| {
            if fate == Fate::Delete {
                out.bulk_or_null(field.map(|field| field.value));
            }
            field.is_some_and(|field| fate != Fate::Persist || field.expiry.is_some())
        });
    }
    Ok(())
}

pub fn hgetdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, names) = (read_key(db, args)?, read_names(args, BAD_COUNT)?);
    get_and_change(db, key, names, Some(Fate::Delete), out)
}

pub fn hgetex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = read_key(db, args)?;
    let option = args.clone().word();
    let fate = match option.and_then(|word| TimeForm::of_option(word.upper())) {
        Some(form) => {
            args.optional();
            Some(Fate::read(db, args, form)?)
        }
        None => args.keyword("PERSIST").then_some(Fate::Persist),
    };
    get_and_change(db, key, read_names(args, BAD_COUNT)?, fate, out)
}

/// The options of HSETEX.
#[derive(Default)]
struct SetOptions {
    /// Whether all the fields must exist, or none.
    must_exist: Option<bool>,
    keep_expiry: bool,
    fate: Option<Fate>,
}

impl SetOptions {
    /// Reads up to and including FIELDS.
    fn read(db: &Db, args: &mut Args) -> Result<Self, Error> {
        const TWO_CONDITIONS: &str = "ERR Only one of FXX or FNX arguments can be specified";
        const TWO_EXPIRIES: &str =
            "ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified";
        let mut options = Self::default();
        loop {
            let word = args.word().ok_or_else(|| args.wrong_arity())?;
            match (word.upper(), TimeForm::of_option(word.upper())) {
                (b"FIELDS", _) => return Ok(options),
                (b"FNX" | b"FXX", _) if options.must_exist.is_some() => {
                    return Err(Error::fixed(TWO_CONDITIONS));
                }
                (b"FNX" | b"FXX", _) => options.must_exist = Some(word.upper() == b"FXX"),
                (b"KEEPTTL", _) | (_, Some(_)) if options.keep_expiry || options.fate.is_some() => {
                    return Err(Error::fixed(TWO_EXPIRIES));
                }
                (b"KEEPTTL", _) => options.keep_expiry = true,
                (_, Some(form)) => options.fate = Some(Fate::read(db, args, form)?),
                _ => return Err(Error::quoting("ERR unknown argument: ", word.text, "")),
            }
        }
    }
}

pub fn hsetex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, options, limits) = (args.bytes()?, SetOptions::read(db, args)?, limits(db));
    let fields = args.clone().rest();
    if fields.len() < 3 {
        return Err(args.wrong_arity());
    }
    let count = args.integer_or(1..=i64::MAX, "ERR invalid number of fields")?;
    let pairs = args.pairs()?;
    if count as usize != pairs.len() {
        return Err(args.wrong_arity());
    }
    let names = || pairs.iter().map(|[name, _]| name);
    let mut hash = open(db, key, names())?;
    let meets = |must_exist| names().all(|name| hash.stored(name).is_some() == must_exist);
    let allowed = options.must_exist.is_none_or(meets);
    out.flag(allowed);
    if !allowed {
        return Ok(());
    }
    hash.expect(pairs.len(), limits);
    for [name, value] in pairs {
        let expiry = match options.fate {
            Some(Fate::ExpireAt(time)) => Some(time),
            _ if options.keep_expiry => hash.stored(name).and_then(|old| old.expiry),
            _ => None,
        };
        hash.insert(Field::lasting(name, value).expiring(expiry), limits);
    }
    hash.changed(HSET);
    match options.fate {
        Some(Fate::ExpireAt(time)) => {
            hash.changed(HEXPIRE);
            if hash.is_logging() {
                let time = time.to_string();
                let head: [&[u8]; _] = [b"HSETEX", key, b"PXAT", time.as_bytes(), b"FIELDS"];
                hash.log_as(&[&head, fields].concat());
            }
        }
        Some(fate) => {
            let names: Vec<_> = names().copied().collect();
            fate.apply(&mut hash, key, &names, limits, |field| field.is_some());
        }
        None => {}
    }
    Ok(())
}
