//! The numbers and names that the format fixes.

use crate::keyspace::Shard;
use crate::types::Value;
use crate::types::stream::Stream;

/// A version that we write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Redis 7.0's.
    V10 = 10,
    /// Redis 7.2's, which adds the time when a stream's consumer was last active.
    V11 = 11,
    /// Redis 7.4's, which adds the expiry of hash fields.
    V12 = 12,
}

impl Version {
    /// The lowest for a file of these shards as they are now. It looks at no key.
    pub fn for_shards<'a>(shards: impl IntoIterator<Item = &'a Shard>) -> Self {
        let mut databases = shards.into_iter().flat_map(Shard::databases);
        match databases.any(|database| database.expiring_hashes() > 0) {
            true => Self::V12,
            false => Self::V10,
        }
    }

    /// The lowest whose own types hold all of a value.
    pub(super) fn for_value(value: Option<&Value>) -> Self {
        match value {
            Some(Value::Hash(hash)) if hash.earliest_expiry().is_some() => Self::V12,
            Some(Value::Stream(stream)) if has_own_active_times(stream) => Self::V11,
            _ => Self::V10,
        }
    }
}

/// Where a file gives no active time, a consumer's is the time when it was last seen.
fn has_own_active_times(stream: &Stream) -> bool {
    let mut consumers = stream.groups().flat_map(|(_, group)| group.consumers());
    consumers.any(|consumer| consumer.active_time != Some(consumer.seen_time))
}

/// Redis and Valkey share the types up to 21, and give their own meanings to those after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Redis,
    Valkey,
}

impl Dialect {
    /// `None` for a version that we do not read.
    pub fn of(version: u16) -> Option<Self> {
        match version {
            ..=12 => Some(Self::Redis),
            80 => Some(Self::Valkey),
            _ => None,
        }
    }
}

/// Our aux field, before a stream in a file of version 10. The number is its own version.
pub const ACTIVE_TIMES_AUX: &[u8] = b"slotwise-active-times-1";

/// Stands for a time or a count that is not there.
pub const ABSENT: i64 = -1;

/// The first byte of a record that is not a key.
pub mod opcode {
    pub const VALKEY_SLOT_IMPORT: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const PRERELEASE_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZES: u8 = 251;
    pub const EXPIRY_MILLIS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The byte that gives a value's type and encoding.
pub mod form {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const TEXT_SORTED_SET: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const ZIPMAP_HASH: u8 = 9;
    pub const ZIPLIST_LIST: u8 = 10;
    pub const INTSET: u8 = 11;
    pub const ZIPLIST_SORTED_SET: u8 = 12;
    pub const ZIPLIST_HASH: u8 = 13;
    pub const ZIPLIST_QUICKLIST: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const LISTPACK_HASH: u8 = 16;
    pub const LISTPACK_SORTED_SET: u8 = 17;
    pub const LISTPACK_QUICKLIST: u8 = 18;
    pub const STREAM_WITH_HISTORY: u8 = 19;
    pub const LISTPACK_SET: u8 = 20;
    pub const STREAM_WITH_ACTIVE_TIMES: u8 = 21;
    pub const VALKEY_EXPIRING_HASH: u8 = 22;
    pub const PRERELEASE_EXPIRING_HASH: u8 = 22;
    pub const PRERELEASE_EXPIRING_LISTPACK_HASH: u8 = 23;
    pub const EXPIRING_HASH: u8 = 24;
    pub const EXPIRING_LISTPACK_HASH: u8 = 25;
}

/// The first byte of a length that is over 14 bits, or of a string that is not stored as it is.
pub mod prefix {
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// The flags of an entry in a stream's node.
pub mod entry_flag {
    pub const DELETED: i64 = 1;
    pub const SHARES_NAMES: i64 = 2;
}

/// The names that a node's entries share may come to this many times the node's size. Default
/// settings give under 100. It keeps the work of loading in proportion to the input.
pub const MAX_NAME_EXPANSION: usize = 1024;

pub mod listpack {
    pub const HEADER_BYTES: usize = 6;
    pub const END: u8 = 0xff;
    /// The header's count when there are too many elements for it.
    pub const UNCOUNTED: u16 = u16::MAX;

    /// The size of the length that follows an element of `len` bytes, as Redis has it. For three
    /// lengths, the largest that two, three and four bytes hold, it starts with a needless zero.
    pub fn back_length_bytes(len: usize) -> usize {
        match len {
            ..128 => 1,
            128..16_383 => 2,
            16_383..2_097_151 => 3,
            2_097_151..268_435_455 => 4,
            _ => 5,
        }
    }
}

/// A module's value is a run of tagged items, after the ID of its type.
pub mod module {
    pub const END: u64 = 0;
    pub const UNSIGNED: u64 = 2;
    pub const DOUBLE: u64 = 4;
    pub const STRING: u64 = 5;

    /// RedisBloom's `MBbloom--`, in its encoding 4.
    pub const BLOOM_ID: u64 = 0x3016_e5a2_89be_f804;
    pub const BLOOM_UNROUNDED: u64 = 1;
    pub const BLOOM_64_BIT_HASHES: u64 = 4;
    pub const BLOOM_NONSCALING: u64 = 8;

    /// An ID is nine letters of six bits, and then ten bits of version.
    pub fn name_and_version(id: u64) -> (String, u64) {
        const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let letter = |place: u32| char::from(LETTERS[(id >> (58 - 6 * place)) as usize % 64]);
        ((0..9).map(letter).collect(), id % 1024)
    }
}
