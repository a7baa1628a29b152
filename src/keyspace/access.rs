//! Each key's access record, from which eviction picks: when it was last used, or how often.
//!
//! ```text
//! recency:    | the time in ticks of 16 ms: 29 bits, which wrap after 99 days |
//! frequency:  | the minute of the last use: 21 bits | logarithmic counter: 8 bits |
//! ```

use super::Millis;
use super::entry::{ACCESS_BITS, Entry};
use crate::config::Config;

const RECENCY_TICK_MILLIS: u64 = 16;
/// The longest idle time that is saved or restored: 90 days, short of where the record wraps.
const MAX_STORED_IDLE_MILLIS: u64 = 90 * 24 * 3600 * 1000;
/// A new key starts above zero, so that it is not the first to be evicted.
const NEW_KEY_FREQUENCY: u8 = 5;

fn recency(now: Millis) -> u32 {
    (now / RECENCY_TICK_MILLIS % (1 << ACCESS_BITS)) as u32
}

fn minute(now: Millis) -> u32 {
    (now / 60_000 % (1 << (ACCESS_BITS - 8))) as u32
}

/// An access record as a file or RESTORE gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    #[default]
    Unknown,
    IdleSeconds(u64),
    Frequency(u8),
}

impl Entry {
    /// What the eviction policy goes by.
    #[inline]
    pub fn usage(&self, now: Millis, config: &Config) -> Usage {
        if config.maxmemory_policy.is_lfu() {
            Usage::Frequency(self.frequency(now, config))
        } else if config.maxmemory_policy.is_lru() {
            // A use since `now` reads as one that is almost a whole wrap ago.
            let idle = Some(self.idle_millis(now)).filter(|&idle| idle <= MAX_STORED_IDLE_MILLIS);
            Usage::IdleSeconds(idle.unwrap_or(0) / 1000)
        } else {
            Usage::Unknown
        }
    }

    /// Starts the record of a new entry, from `usage` if that is of the kind that the policy keeps.
    #[inline]
    pub fn set_usage(&mut self, usage: Usage, now: Millis, config: &Config) {
        match (usage, config.maxmemory_policy.is_lfu()) {
            (Usage::Frequency(frequency), true) => self.set_frequency(now, frequency),
            (Usage::IdleSeconds(seconds), false) => {
                let idle = seconds.saturating_mul(1000).min(MAX_STORED_IDLE_MILLIS);
                self.set_last_use(now.saturating_sub(idle.next_multiple_of(RECENCY_TICK_MILLIS)));
            }
            _ => self.record_creation(now, config),
        }
    }

    pub fn idle_millis(&self, now: Millis) -> u64 {
        let ticks = recency(now).wrapping_sub(self.access()) % (1 << ACCESS_BITS);
        u64::from(ticks) * RECENCY_TICK_MILLIS
    }

    pub fn last_use(&self, now: Millis) -> Millis {
        (now - now % RECENCY_TICK_MILLIS).saturating_sub(self.idle_millis(now))
    }

    /// The counter, less its decay since the last use.
    pub fn frequency(&self, now: Millis, config: &Config) -> u8 {
        let minutes = minute(now).wrapping_sub(self.access() >> 8) % (1 << (ACCESS_BITS - 8));
        let decay = u64::from(minutes).checked_div(config.lfu_decay_time.into());
        (self.access() as u8).saturating_sub(decay.unwrap_or(0).min(255) as u8)
    }

    pub(super) fn set_last_use(&mut self, time: Millis) {
        self.set_access(recency(time));
    }

    pub(super) fn set_frequency(&mut self, now: Millis, frequency: u8) {
        self.set_access(minute(now) << 8 | u32::from(frequency));
    }

    #[inline]
    pub(super) fn record_creation(&mut self, now: Millis, config: &Config) {
        if config.maxmemory_policy.is_lfu() {
            self.set_frequency(now, NEW_KEY_FREQUENCY);
        } else {
            self.set_last_use(now);
        }
    }

    #[inline]
    pub(super) fn record_use(&mut self, now: Millis, config: &Config, rng: &mut fastrand::Rng) {
        if !config.maxmemory_policy.is_lfu() {
            return self.set_last_use(now);
        }
        let frequency = self.frequency(now, config);
        let odds = u64::from(frequency.saturating_sub(NEW_KEY_FREQUENCY))
            * u64::from(config.lfu_log_factor);
        self.set_frequency(
            now,
            frequency.saturating_add(u8::from(rng.u64(..=odds) == 0)),
        );
    }
}
