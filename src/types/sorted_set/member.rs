//! A member of a large sorted set with its score: one allocation, shared by the table and the tree.
//!
//! ```text
//! | score: 8 | handles: 1 | length: 1 | bytes              under 255 bytes
//! | score: 8 | handles: 1 |    255    | length: 8 | bytes  otherwise
//! ```
//!
//! `Arc<[u8]>` would take twice the space for each handle, and 14 bytes more for each member.

use crate::types::table::Keyed;
use crate::types::thin_bytes::size_class;
use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};

const HANDLES_AT: usize = size_of::<f64>();
const LENGTH_AT: usize = HANDLES_AT + 1;
const SHORT_HEADER_BYTES: usize = LENGTH_AT + 1;
const LONG_HEADER_BYTES: usize = SHORT_HEADER_BYTES + size_of::<usize>();
const LONG: u8 = u8::MAX;

/// A counted handle. The table holds one, and the tree at most one for each of its levels.
pub struct Member(NonNull<u8>);

// SAFETY: the bytes never change, and the score and the count of handles are atomics.
unsafe impl Send for Member {}

fn header_bytes(len: usize) -> usize {
    if len < usize::from(LONG) {
        SHORT_HEADER_BYTES
    } else {
        LONG_HEADER_BYTES
    }
}

fn layout(len: usize) -> Layout {
    Layout::from_size_align(header_bytes(len) + len, align_of::<AtomicU64>())
        .expect("a member fits in memory")
}

impl Member {
    /// Two handles to a new member.
    pub fn pair(bytes: &[u8], score: f64) -> (Self, Self) {
        let (len, layout) = (bytes.len(), layout(bytes.len()));
        let short_len = u8::try_from(len).unwrap_or(LONG);
        // SAFETY: the layout is not empty, is aligned for the score, and has room for each write.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast::<u64>().write(score.to_bits());
            start.add(HANDLES_AT).write(2);
            start.add(LENGTH_AT).write(short_len);
            if short_len == LONG {
                let long_len = start.add(SHORT_HEADER_BYTES).cast::<usize>();
                long_len.write_unaligned(len);
            }
            let body = start.add(header_bytes(len)).as_ptr();
            body.copy_from_nonoverlapping(bytes.as_ptr(), len);
            (Self(start), Self(start))
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: `pair` wrote this layout, and this handle keeps the allocation alive.
        unsafe {
            let (header, len) = match self.0.add(LENGTH_AT).read() {
                LONG => {
                    let long_len = self.0.add(SHORT_HEADER_BYTES).cast::<usize>();
                    (LONG_HEADER_BYTES, long_len.read_unaligned())
                }
                short_len => (SHORT_HEADER_BYTES, usize::from(short_len)),
            };
            std::slice::from_raw_parts(self.0.add(header).as_ptr(), len)
        }
    }

    #[inline]
    pub fn score(&self) -> f64 {
        f64::from_bits(self.score_bits().load(Ordering::Relaxed))
    }

    /// Every handle sees the new score.
    pub fn set_score(&self, score: f64) {
        self.score_bits().store(score.to_bits(), Ordering::Relaxed);
    }

    /// Whether both are handles to one member, told without reading it.
    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    pub fn allocated_bytes(&self) -> usize {
        size_class(layout(self.bytes().len()).size())
    }

    #[inline]
    fn score_bits(&self) -> &AtomicU64 {
        // SAFETY: the allocation starts with an aligned, initialized score, only used atomically.
        unsafe { self.0.cast().as_ref() }
    }

    fn handles(&self) -> &AtomicU8 {
        // SAFETY: this byte is initialized, and only used atomically.
        unsafe { self.0.add(HANDLES_AT).cast().as_ref() }
    }
}

impl Clone for Member {
    fn clone(&self) -> Self {
        if self.handles().fetch_add(1, Ordering::Relaxed) >= u8::MAX / 2 {
            // Only a leak of handles gets here, and a count that wrapped would free a live member.
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if self.handles().fetch_sub(1, Ordering::AcqRel) == 1 {
            // SAFETY: this was the last handle, and the layout is the one that `pair` used.
            unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.bytes().len())) }
        }
    }
}

impl Keyed for Member {
    #[inline]
    fn key(&self) -> &[u8] {
        self.bytes()
    }
}
