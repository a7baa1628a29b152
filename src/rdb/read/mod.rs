//! Reads a file, record by record, from any source of bytes.

mod blob;
mod collections;
mod input;
mod module;
mod stream;

pub(super) use input::Input;

use super::codes::{ABSENT, ACTIVE_TIMES_AUX, Dialect, form, opcode};
use super::error::{Problem, Result, ensure};
use super::{Checksum, ReadError};
use crate::config::Config;
use crate::keyspace::{Entry, Millis, Usage};
use crate::types::{Stored, Value};
use blob::Packing::{Intset, Listpack, Ziplist, Zipmap};
use std::io::BufRead;

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

pub enum Record {
    /// A key, which may be past its time. Its database is one that the settings allow.
    Entry {
        db: usize,
        entry: Entry,
    },
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    /// The source code of a library.
    Function(Vec<u8>),
}

/// Yields records until the file ends or an error is found. The checksum is verified at the end,
/// and the source is then left right after it.
pub struct Reader<'a> {
    input: Input<'a>,
    config: &'a Config,
    now: Millis,
    version: u16,
    db: usize,
    key: Vec<u8>,
    /// What our aux field says of the next key.
    active_times: Vec<u8>,

    has_ended: bool,
}

impl<'a> Reader<'a> {
    /// Reads the header. The settings choose each value's encoding, and `now` dates its last use.
    pub fn new(
        source: &'a mut dyn BufRead,
        config: &'a Config,
        now: Millis,
    ) -> std::result::Result<Self, ReadError> {
        let checksum = config.rdbchecksum.then(Checksum::default);
        let mut input = Input::new(source, Dialect::Redis, checksum);
        let version =
            read_header(&mut input).map_err(|problem| ReadError { offset: 0, problem })?;
        Ok(Self {
            input,
            config,
            now,
            version,
            db: 0,
            key: Vec::new(),
            active_times: Vec::new(),

            has_ended: false,
        })
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    #[inline]
    fn read_record(&mut self) -> Result<Option<Record>> {
        let (mut expiry, mut usage) = (None, Usage::default());
        loop {
            let input = &mut self.input;
            match input.byte()? {
                opcode::EXPIRY_MILLIS => expiry = expiry_at(input.time()?),
                opcode::EXPIRY_SECONDS => {
                    expiry = expiry_at(i64::from(i32::from_le_bytes(input.array()?)) * 1000)
                }
                opcode::IDLE => usage = Usage::IdleSeconds(input.length()?),
                opcode::FREQUENCY => usage = Usage::Frequency(input.byte()?),
                opcode::END => return self.verify_checksum().map(|()| None),
                code @ opcode::VALKEY_SLOT_IMPORT.. => {
                    if let Some(record) = self.read_other(code)? {
                        return Ok(Some(record));
                    }
                }
                form => {
                    if let Some(mut entry) = self.read_key(form, expiry.take())? {
                        entry.set_usage(usage, self.now, self.config);
                        return Ok(Some(Record::Entry { db: self.db, entry }));
                    }
                    // Old versions of Redis could save an empty collection. It is left out.
                    usage = Usage::default();
                }
            }
        }
    }

    #[inline]
    fn read_key(&mut self, form: u8, expiry: Option<Millis>) -> Result<Option<Entry>> {
        self.input.string_into(&mut self.key)?;
        ensure(u32::try_from(self.key.len()).is_ok(), "a key is over 4 GB")?;
        let entry = read_entry(
            &mut self.input,
            form,
            &self.key,
            expiry,
            &self.active_times,
            self.config,
        );
        self.active_times.clear();
        entry
    }

    /// Reads a record that is no part of a key. Some concern only the reader.
    fn read_other(&mut self, code: u8) -> Result<Option<Record>> {
        let input = &mut self.input;
        let refuse = |why: &str| Err(Problem::Refused(why.into()));
        match code {
            opcode::SELECT => {
                self.db = input.count()?;
                if self.db >= self.config.databases {
                    let (db, databases) = (self.db, self.config.databases);
                    return refuse(&format!(
                        "it has database {db}, and `databases` is {databases}"
                    ));
                }
            }
            // Tables grow a leaf at a time, so they have no use for a size that may be false.
            opcode::SIZES => (0..2).try_for_each(|_| input.length().map(drop))?,
            opcode::SLOT_INFO => (0..3).try_for_each(|_| input.length().map(drop))?,
            opcode::AUX => match (input.owned_string()?, input.owned_string()?) {
                (name, times) if name == ACTIVE_TIMES_AUX => self.active_times = times,
                (name, value) => return Ok(Some(Record::Aux { name, value })),
            },
            opcode::FUNCTION => return Ok(Some(Record::Function(input.owned_string()?))),
            opcode::MODULE_AUX => return Err(module::refusal(input.length()?)),
            opcode::PRERELEASE_FUNCTION => {
                return refuse("it has a function from a release candidate of Redis 7.0");
            }
            _ if input.dialect == Dialect::Valkey => {
                return refuse("Valkey saved it in the middle of importing slots");
            }
            _ => return Err(UNKNOWN_TYPE),
        }
        Ok(None)
    }

    fn verify_checksum(&mut self) -> Result<()> {
        let computed = self.input.take_checksum();
        if self.version < FIRST_VERSION_WITH_CHECKSUM {
            return Ok(());
        }
        let stated = u64::from_le_bytes(self.input.array()?);
        self.input.settle();
        let agrees = stated == 0 || computed.is_none_or(|computed| computed == stated);
        ensure(agrees, "the checksum is wrong")
    }
}

impl Iterator for Reader<'_> {
    type Item = std::result::Result<Record, ReadError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        let record = self.read_record().transpose();
        self.has_ended = !matches!(record, Some(Ok(_)));
        let offset = self.offset();
        Some(record?.map_err(|problem| ReadError { offset, problem }))
    }
}

const UNKNOWN_TYPE: Problem = Problem::Damaged("a record is of an unknown type");

fn expiry_at(time: i64) -> Option<Millis> {
    (time != ABSENT).then_some(time.max(0) as Millis)
}

fn read_header(input: &mut Input) -> Result<u16> {
    const NO_RDB: Problem = Problem::Damaged("it does not start as an RDB file does");
    let header: [u8; 9] = input.array()?;
    let redis = header
        .strip_prefix(b"REDIS")
        .map(|digits| (Dialect::Redis, digits));
    let valkey = header
        .strip_prefix(b"VALKEY")
        .map(|digits| (Dialect::Valkey, digits));
    let (dialect, digits) = redis.or(valkey).ok_or(NO_RDB)?;
    let version = str::from_utf8(digits)
        .ok()
        .and_then(|digits| digits.parse().ok());
    let version = version.filter(|&version| version > 0).ok_or(NO_RDB)?;
    if Dialect::of(version) != Some(dialect) {
        return Err(Problem::Refused(format!(
            "it is in {dialect:?}'s RDB version {version}, and this server reads Redis's 1 to 12 and Valkey's 80"
        )));
    }
    input.dialect = dialect;
    Ok(version)
}

/// Reads a value into an entry. `None` for an empty collection.
#[inline]
pub(super) fn read_entry(
    input: &mut Input,
    form: u8,
    key: &[u8],
    expiry: Option<Millis>,
    active_times: &[u8],
    config: &Config,
) -> Result<Option<Entry>> {
    if form == form::STRING {
        let short = |value: &[u8]| Entry::with_string(key, value, expiry);
        let long = |value| Entry::new(key, Value::string(value), expiry);
        return input.string_with(short, long).map(Some);
    }
    let value = read_collection(input, form, active_times, config)?;
    Ok(value.map(|value| Entry::new(key, value, expiry)))
}

#[rustfmt::skip]
fn read_collection(input: &mut Input, form: u8, active_times: &[u8], config: &Config) -> Result<Option<Value>> {
    use collections::*;
    fn kept(collection: Result<impl Stored>) -> Result<Option<Value>> {
        collection.map(|collection| (!collection.is_spent()).then(|| collection.into()))
    }
    match form {
        form::LIST => kept(list(input, ListNodes::Elements, config)),
        form::ZIPLIST_LIST => kept(ziplist_list(input, config)),
        form::ZIPLIST_QUICKLIST => kept(list(input, ListNodes::Ziplists, config)),
        form::LISTPACK_QUICKLIST => kept(list(input, ListNodes::Tagged, config)),
        form::SET => kept(set(input, config)),
        form::INTSET => kept(packed_set(input, Intset, config)),
        form::LISTPACK_SET => kept(packed_set(input, Listpack, config)),
        form::TEXT_SORTED_SET => kept(sorted_set(input, text_score, config)),
        form::SORTED_SET => kept(sorted_set(input, binary_score, config)),
        form::ZIPLIST_SORTED_SET => kept(packed_sorted_set(input, Ziplist, config)),
        form::LISTPACK_SORTED_SET => kept(packed_sorted_set(input, Listpack, config)),
        form::HASH => kept(hash(input, Expiries::None, config)),
        form::ZIPMAP_HASH => kept(packed_hash(input, Zipmap, 2, config)),
        form::ZIPLIST_HASH => kept(packed_hash(input, Ziplist, 2, config)),
        form::LISTPACK_HASH => kept(packed_hash(input, Listpack, 2, config)),
        form::STREAM | form::STREAM_WITH_HISTORY | form::STREAM_WITH_ACTIVE_TIMES => kept(stream::stream(input, form, active_times)),
        form::MODULE => kept(module::bloom(input)),
        form::PRERELEASE_MODULE => Err(module::refusal(input.length()?)),
        form::VALKEY_EXPIRING_HASH if input.dialect == Dialect::Valkey => kept(hash(input, Expiries::Trailing, config)),
        _ if input.dialect == Dialect::Valkey => Err(UNKNOWN_TYPE),
        form::PRERELEASE_EXPIRING_HASH => kept(hash(input, Expiries::Since(1), config)),
        form::PRERELEASE_EXPIRING_LISTPACK_HASH => kept(packed_hash(input, Listpack, 3, config)),
        form::EXPIRING_HASH => kept(input.time().and_then(|earliest| hash(input, Expiries::Since(earliest as u64), config))),
        form::EXPIRING_LISTPACK_HASH => kept(input.time().and_then(|_earliest| packed_hash(input, Listpack, 3, config))),
        _ => Err(UNKNOWN_TYPE),
    }
}
