//! Running totals. Each core writes only its own, and INFO adds them up.

use super::latency::Histograms;
use crate::config::MAX_THREADS;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A script can make up error codes, so each core counts only so many, by so much of their text.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;

/// A number with one writer, which therefore needs no atomic read-modify-write.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn subtract(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

macro_rules! counters {
    ($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $field:ident,)* }) => {
        $(#[$about])*
        #[derive(Debug, Default)]
        pub struct $name {
            $($(#[$doc])* pub $field: Counter,)*
        }

        impl $name {
            pub fn reset(&self) {
                $(self.$field.set(0);)*
            }
        }
    };
}

counters! {
    /// What CONFIG RESETSTAT clears.
    #[repr(align(128))]
    Counters {
        hits,
        misses,
        expired_keys,
        expired_fields,
        evicted_keys,
        evicted_clients,
        connections_received,
        connections_rejected,
connections_moved,
        bytes_in,
        bytes_out,
        reads,
        writes,
        error_replies,
        ticks,
        tick_nanos,
        sweep_nanos,
        /// Sweeps of expired keys that ran out of time before they were done.
        sweeps_cut_short,
        buffer_shrinks,
        longest_tick_cpu_micros,
        query_buffer_disconnections,
        output_buffer_disconnections,
        /// Commands of this core's clients that went to their shards in scattered units,
        scattered_commands,
        /// those of them that had a key on another core's shard,
        crossing_commands,
        /// and those that ran here on borrowed shards.
        borrowing_commands,
    }
}

counters! {
    /// For one row of the command table.
    CommandCounters {
        calls,
        nanos,
        rejected,
        failed,
    }
}

counters! {
    /// The commands that a core ran on one shard,
    ShardCounters {
        operations,
        /// those of them that came from a client of another core than the shard's,
        crossing,
        /// and those for which a core borrowed shards.
        gathered,
    }
}

#[derive(Debug, Default)]
pub struct CoreStats {
    pub counters: Counters,
    /// Changes to keys since the process started.
    pub changes: Counter,
    /// What this core has added to the shards' tracked keys, less what it has taken out.
    pub tracked_keys: Counter,
    pub script_lua_bytes: Counter,
    pub function_lua_bytes: Counter,
    /// By command id.
    pub commands: Box<[CommandCounters]>,
    pub shards: Box<[ShardCounters]>,
    pub histograms: Mutex<Histograms>,
    /// Error replies, by their first word.
    pub errors: Mutex<BTreeMap<Vec<u8>, u64>>,
}

impl CoreStats {
    pub fn new(commands: usize) -> Self {
        Self {
            commands: (0..commands).map(|_| CommandCounters::default()).collect(),
            shards: (0..MAX_THREADS).map(|_| ShardCounters::default()).collect(),
            ..Self::default()
        }
    }

    pub fn calls(&self) -> u64 {
        self.commands.iter().map(|it| it.calls.get()).sum()
    }

    pub fn count_error(&self, code: &[u8]) {
        self.counters.error_replies.add(1);
        let code = if code.len() > MAX_ERROR_CODE_BYTES {
            b"ERR"
        } else {
            code
        };
        let mut errors = self.errors.lock();
        if let Some(count) = errors.get_mut(code) {
            *count += 1;
        } else if errors.len() < MAX_ERROR_CODES {
            errors.insert(code.to_vec(), 1);
        }
    }

    pub fn reset(&self) {
        self.counters.reset();
        self.commands.iter().for_each(CommandCounters::reset);
        self.shards.iter().for_each(ShardCounters::reset);
        self.histograms.lock().clear();
        self.errors.lock().clear();
    }
}
