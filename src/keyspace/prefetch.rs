//! Warms the cache for a batch of keys, so that their misses overlap instead of queueing.
//!
//! A lookup follows four pointers: the slot's table, its control bytes, a bucket, the entry. Each
//! pass goes one step further for every key, and so finds the step before already loaded.

use super::database::SlotTable;
use super::{Located, Workspace};

impl Workspace {
    /// Passes over keys whose shards are not in hand.
    #[inline]
    pub fn prefetch(&self, db: usize, keys: &[Located]) {
        /// Few enough keys for all their cache lines to stay in the first-level cache.
        const WINDOW: usize = 64;
        for window in keys.chunks(WINDOW) {
            let mut tables: [Option<&SlotTable>; WINDOW] = [None; WINDOW];
            for (table, at) in tables.iter_mut().zip(window) {
                *table = self
                    .shard_if_held(at.shard)
                    .and_then(|shard| shard.databases[db].table(at));
                if let Some(table) = *table {
                    let start = std::ptr::from_ref(table).cast::<u8>();
                    prefetch(start);
                    prefetch(start.wrapping_add(size_of::<SlotTable>() - 1));
                }
            }
            for (table, at) in tables.iter().zip(window) {
                table.inspect(|table| table.warm(at.hash));
            }
            let mut buckets = [None; WINDOW];
            for ((bucket, table), at) in buckets.iter_mut().zip(tables).zip(window) {
                *bucket = table.and_then(|table| table.candidate(at.hash));
                bucket.inspect(|bucket| prefetch(std::ptr::from_ref(*bucket).cast()));
            }
            for entry in buckets[..window.len()].iter().flatten() {
                prefetch(entry.address());
                prefetch(entry.address().wrapping_add(56));
            }
        }
    }
}

/// Has the misses of a long copy overlap, for as many bytes as the nearest cache can take.
pub(super) fn prefetch_start(bytes: &[u8]) {
    const LINE_BYTES: usize = 64;
    const MAX_LINES: usize = 256;
    let lines = bytes.chunks(LINE_BYTES).take(MAX_LINES);
    lines.for_each(|line| prefetch(line.as_ptr()));
}

#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    // SAFETY: a prefetch is only a hint. It reads nothing, and no address makes it fault.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
}
