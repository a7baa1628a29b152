//! Running totals. Each core writes only its own, and INFO adds them up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number with one writer, which therefore needs no atomic read-modify-write.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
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
        connections_received,
        connections_rejected,
        bytes_in,
        bytes_out,
        reads,
        writes,
        error_replies,
        ticks,
        longest_tick_cpu_micros,
        query_buffer_disconnections,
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

#[derive(Debug, Default)]
pub struct CoreStats {
    pub counters: Counters,
    /// Changes to keys since the process started.
    pub changes: Counter,
    pub blocked_clients: Counter,
    pub lua_bytes: Counter,
    /// By command id.
    pub commands: Box<[CommandCounters]>,
}

impl CoreStats {
    pub fn new(commands: usize) -> Self {
        Self {
            commands: (0..commands).map(|_| CommandCounters::default()).collect(),
            ..Self::default()
        }
    }
}
