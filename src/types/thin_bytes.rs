//! An owned byte string whose handle is one word.
//!
//! Addresses fit in 48 bits, so the other 16 hold the length, and a 16-byte string takes a
//! 16-byte allocation. The owner may keep a note of `NOTE_BITS` there too. A length that does not
//! fit is stored before the bytes.
//!
//! ```text
//! handle:      | length or LONG | note | address: 48 bits |
//! allocation:  | length: usize, only if LONG | bytes |
//! ```

use super::table::Keyed;
use std::alloc::{self, Layout};
use std::num::NonZero;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

const ADDRESS_BITS: u32 = 48;
const ADDRESS_MASK: usize = (1 << ADDRESS_BITS) - 1;
const LONG_HEADER_BYTES: usize = size_of::<usize>();

pub type ThinBytes = Thin<0>;

pub struct Thin<const NOTE_BITS: u32>(NonNull<u8>);

// SAFETY: it owns its allocation alone, as a `Box<[u8]>` does.
unsafe impl<const NOTE_BITS: u32> Send for Thin<NOTE_BITS> {}
// SAFETY: a shared reference gives only reads.
unsafe impl<const NOTE_BITS: u32> Sync for Thin<NOTE_BITS> {}

/// The block that the allocator hands out for a request of `bytes`: four sizes to each doubling.
pub fn size_class(bytes: usize) -> usize {
    match bytes {
        0..=8 => bytes.next_multiple_of(8),
        9..=128 => bytes.next_multiple_of(16),
        _ => bytes.next_multiple_of(bytes.next_power_of_two() / 8),
    }
}

impl<const NOTE_BITS: u32> Thin<NOTE_BITS> {
    const LENGTH_SHIFT: u32 = ADDRESS_BITS + NOTE_BITS;
    const LONG: usize = usize::MAX >> Self::LENGTH_SHIFT;

    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        Self::joined(&[bytes], 0)
    }

    /// The parts one after another, with a note that fits in `NOTE_BITS`.
    #[inline]
    pub fn joined(parts: &[&[u8]], note: usize) -> Self {
        assert!(note < 1 << NOTE_BITS);
        let add = |sum: usize, part: &&[u8]| sum.strict_add(part.len());
        let joined = Self::uninitialized(parts.iter().fold(0, add), note);
        let mut to = joined.start_and_len().0;
        for part in parts {
            // SAFETY: the new allocation has room for all the parts, and overlaps none.
            unsafe {
                to.copy_from_nonoverlapping(part.as_ptr(), part.len());
                to = to.add(part.len());
            }
        }
        joined
    }

    /// `len` bytes that start with `prefix`. The rest are zero.
    pub fn padded(prefix: &[u8], len: usize) -> Self {
        assert!(prefix.len() <= len);
        let padded = Self::uninitialized(len, 0);
        let to = padded.start_and_len().0;
        // SAFETY: the new allocation has room for `len` bytes, and does not overlap `prefix`.
        unsafe {
            to.copy_from_nonoverlapping(prefix.as_ptr(), prefix.len());
            to.add(prefix.len()).write_bytes(0, len - prefix.len());
        }
        padded
    }

    /// The caller writes all `len` bytes before anything reads them.
    #[inline]
    fn uninitialized(len: usize, note: usize) -> Self {
        let layout = Self::layout(len);
        let mut block = NonNull::dangling();
        if len > 0 {
            // SAFETY: the layout's size is not zero.
            let allocated = NonNull::new(unsafe { alloc::alloc(layout) });
            block = allocated.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        }
        assert!(block.addr().get() <= ADDRESS_MASK, "address over 48 bits");
        if len >= Self::LONG {
            // SAFETY: the layout of a long string starts with room for its length.
            unsafe { block.cast::<usize>().write_unaligned(len) };
        }
        let tag = len.min(Self::LONG) << Self::LENGTH_SHIFT | note << ADDRESS_BITS;
        Self(block.map_addr(|address: NonZero<usize>| address | tag))
    }

    #[inline]
    fn layout(len: usize) -> Layout {
        let header = usize::from(len >= Self::LONG) * LONG_HEADER_BYTES;
        Layout::array::<u8>(len.strict_add(header)).expect("a length below isize::MAX")
    }

    #[inline]
    fn block(&self) -> *mut u8 {
        self.0.as_ptr().map_addr(|address| address & ADDRESS_MASK)
    }

    #[inline]
    fn start_and_len(&self) -> (*mut u8, usize) {
        let (block, len) = (self.block(), self.0.addr().get() >> Self::LENGTH_SHIFT);
        if len < Self::LONG {
            return (block, len);
        }
        // SAFETY: a long string's allocation starts with its length, and the bytes follow.
        unsafe {
            let len = block.cast::<usize>().read_unaligned();
            (block.add(LONG_HEADER_BYTES), len)
        }
    }

    #[inline]
    pub fn note(&self) -> usize {
        (self.0.addr().get() >> ADDRESS_BITS) % (1 << NOTE_BITS)
    }

    pub fn allocated_bytes(&self) -> usize {
        size_class(Self::layout(self.len()).size())
    }
}

impl<const NOTE_BITS: u32> Deref for Thin<NOTE_BITS> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let (start, len) = self.start_and_len();
        // SAFETY: `start` is not null, and we own `len` initialized bytes there.
        unsafe { std::slice::from_raw_parts(start, len) }
    }
}

impl<const NOTE_BITS: u32> DerefMut for Thin<NOTE_BITS> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let (start, len) = self.start_and_len();
        // SAFETY: as in `deref`, and the only handle is borrowed mutably.
        unsafe { std::slice::from_raw_parts_mut(start, len) }
    }
}

impl<const NOTE_BITS: u32> Drop for Thin<NOTE_BITS> {
    #[inline]
    fn drop(&mut self) {
        let len = self.start_and_len().1;
        if len > 0 {
            // SAFETY: `uninitialized` allocated this block with this layout.
            unsafe { alloc::dealloc(self.block(), Self::layout(len)) };
        }
    }
}

impl<const NOTE_BITS: u32> Clone for Thin<NOTE_BITS> {
    fn clone(&self) -> Self {
        Self::joined(&[self], self.note())
    }
}

impl<const NOTE_BITS: u32> Default for Thin<NOTE_BITS> {
    fn default() -> Self {
        Self::new(b"")
    }
}

impl<const NOTE_BITS: u32> AsRef<[u8]> for Thin<NOTE_BITS> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Keyed for ThinBytes {
    #[inline]
    fn key(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_and_notes_read_back_on_both_sides_of_the_long_form() {
        for len in [0, 1, 16, 510, 511, 512, 65_534, 65_535, 65_536] {
            let bytes: Vec<u8> = (0..len).map(|at| at as u8).collect();
            assert_eq!(*ThinBytes::new(&bytes).clone(), *bytes);
            let (front, back) = bytes.split_at(len / 2);
            let noted = Thin::<7>::joined(&[front, back], 127).clone();
            assert_eq!((&*noted, noted.note()), (&*bytes, 127));
            let zeros = vec![0; back.len()];
            assert_eq!(*ThinBytes::padded(front, len), [front, &zeros].concat());
        }
    }

    #[test]
    fn size_classes_are_the_allocators() {
        let classes = [0, 1, 16, 17, 129, 256, 257, 2000].map(size_class);
        assert_eq!(classes, [0, 8, 16, 32, 160, 256, 320, 2048]);
    }
}
