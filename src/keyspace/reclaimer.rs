//! Frees large values and databases a slice at a time, so that dropping one stalls nobody.
//!
//! One tick can drop far more than a slice. So while the reclaimer is behind, a command that makes
//! allocations also frees some in proportion, and the queue cannot grow without end.

use crate::types::Remains;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A value with no more allocations than this is freed on the spot.
pub(super) const MAX_PROMPT_FREES: usize = 64;
/// Each free can miss the cache, so a slice takes up to about 200 microseconds.
const SLICE_FREES: usize = 1024;

/// More than one, so that a reclaimer that is behind catches up.
const FREES_PER_ALLOCATION: usize = 2;

/// The length of all shards' queues together.
static QUEUED: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub struct Reclaimer {
    /// Each with the number of objects, as INFO counts them, that it stands for.
    queue: VecDeque<(Remains, usize)>,
    pending: usize,
    pub freed: usize,
}

impl Reclaimer {
    pub(super) fn push(&mut self, remains: Remains, objects: usize) {
        QUEUED.fetch_add(1, SeqCst);
        self.pending += objects;
        self.queue.push_back((remains, objects));
    }

    /// Whether any shard has something left to free.
    pub fn any_has_work() -> bool {
        QUEUED.load(SeqCst) > 0
    }

    pub fn pending(&self) -> usize {
        self.pending
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether more was dropped before an earlier value had been freed.
    #[inline]
    pub(super) fn is_behind(&self) -> bool {
        self.queue.len() > 1
    }

    /// Follows a command that has made this many allocations, while the reclaimer is behind.
    #[cold]
    pub(super) fn keep_pace(&mut self, allocations: usize) {
        self.free(allocations * FREES_PER_ALLOCATION);
    }

    pub fn free_slice(&mut self) {
        self.free(SLICE_FREES);
    }

    fn free(&mut self, mut budget: usize) {
        while let Some((remains, objects)) = self.queue.front_mut() {
            budget -= remains.take(budget).count();
            if budget == 0 {
                return;
            }
            self.pending -= *objects;
            self.freed += *objects;
            self.queue.pop_front();
            QUEUED.fetch_sub(1, SeqCst);
        }
    }
}
