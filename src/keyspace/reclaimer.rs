//! Frees large values and databases a slice at a time, so that dropping one stalls nobody.

use crate::types::Remains;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A value with no more allocations than this is freed on the spot.
pub(super) const MAX_PROMPT_FREES: usize = 64;
/// Each free can miss the cache, so a slice takes up to about 200 microseconds.
const SLICE_FREES: usize = 1024;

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

    pub fn free_slice(&mut self) {
        let mut budget = SLICE_FREES;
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
