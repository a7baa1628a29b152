//! The settings that decide how long each kind of collection stays packed.

use crate::config::Config;
use crate::types::hash::HashLimits;
use crate::types::list::ListLimits;
use crate::types::set::SetLimits;
use crate::types::sorted_set::SortedSetLimits;

impl From<&Config> for ListLimits {
    #[inline]
    fn from(config: &Config) -> Self {
        Self::new(config.list_max_listpack_size)
    }
}

impl From<&Config> for SetLimits {
    #[inline]
    fn from(config: &Config) -> Self {
        Self {
            integers: config.set_max_intset_entries,
            packed_members: config.set_max_listpack_entries,
            packed_member_bytes: config.set_max_listpack_value,
        }
    }
}

impl From<&Config> for SortedSetLimits {
    #[inline]
    fn from(config: &Config) -> Self {
        Self {
            entries: config.zset_max_listpack_entries,
            value_bytes: config.zset_max_listpack_value,
        }
    }
}

impl From<&Config> for HashLimits {
    #[inline]
    fn from(config: &Config) -> Self {
        Self {
            packed_fields: config.hash_max_listpack_entries,
            packed_value_bytes: config.hash_max_listpack_value,
        }
    }
}
