//! A key with its value, in one allocation behind one thin pointer.
//!
//! ```text
//! short string:   | meta: u32 | key len: u16, value len: u16   | expiry: u64? | key | value |
//! string apart:   | meta: u32 | the same, with the top bit set | expiry: u64? | key | pointer |
//! anything else:  | meta: u32 | key len: u32                   | expiry: u64? | Value | key |
//!
//! meta:           | access: 29 bits | snapshot mark | holds a Value | has an expiry |
//! ```

use super::Millis;
use super::prefetch::prefetch_start;
use crate::protocol::{Reply, parse_integer};
use crate::stats::memory::size_class;
use crate::types::table::Keyed;
use crate::types::{Kind, Value};

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::num::NonZeroU32;
use std::ptr::NonNull;

/// A longer string gets its own allocation, so that EXPIRE and RENAME need not copy it.
const MAX_INLINE_VALUE_BYTES: usize = 4096;

/// A shorter one lies apart, behind a bare pointer, if that saves this much.
const MIN_SAVED_BYTES: usize = 64;
/// Redis calls strings up to this length `embstr`.
const MAX_EMBSTR_BYTES: usize = 44;

const HAS_EXPIRY: u32 = 1;
const HOLDS_VALUE: u32 = 1 << 1;
const SNAPSHOT_MARK: u32 = 1 << 2;
const ACCESS_SHIFT: u32 = 3;
/// In `lengths`, of an entry that holds no `Value`.
const IS_APART: u32 = 1 << 31;
pub(super) const ACCESS_BITS: u32 = u32::BITS - ACCESS_SHIFT;

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Header {
    meta: u32,
    lengths: u32,
}

/// The key can push a string of a round size, such as 1,024 bytes, into the allocator's next class.
fn is_smaller_apart(key_len: usize, value_len: usize) -> bool {
    let head = size_of::<Header>() + key_len;
    let apart = size_class(head + size_of::<*mut u8>()) + size_class(value_len);
    apart + MIN_SAVED_BYTES <= size_class(head + value_len)
}

impl Header {
    #[inline]
    fn body_offset(self) -> usize {
        size_of::<Self>() + (self.meta & HAS_EXPIRY) as usize * size_of::<Millis>()
    }

    #[inline]
    fn holds_value(self) -> bool {
        self.meta & HOLDS_VALUE != 0
    }

    /// The key's offset and length.
    #[inline]
    fn key_span(self) -> (usize, usize) {
        if self.holds_value() {
            let offset = self.body_offset() + size_of::<Value>();
            (offset, self.lengths as usize)
        } else {
            (self.body_offset(), usize::from(self.lengths as u16))
        }
    }

    #[inline]
    fn is_apart(self) -> bool {
        !self.holds_value() && self.lengths & IS_APART != 0
    }

    /// Of an entry that holds no `Value`.
    #[inline]
    fn string_len(self) -> usize {
        ((self.lengths & !IS_APART) >> 16) as usize
    }

    /// The offset and length of what follows the key: a string, a pointer to one, or nothing.
    #[inline]
    fn tail_span(self) -> (usize, usize) {
        let (offset, key_len) = self.key_span();
        let len = match (self.holds_value(), self.is_apart()) {
            (true, _) => 0,
            (_, true) => size_of::<*mut u8>(),
            _ => self.string_len(),
        };
        (offset + key_len, len)
    }

    #[inline]
    fn layout(self) -> Layout {
        let (offset, len) = self.tail_span();
        let layout = Layout::from_size_align(offset + len, align_of::<Self>());
        layout.expect("a key is under 4 GB").pad_to_align()
    }

    /// The header of a string that needs no `Value`, if key and value are short enough.
    #[inline]
    fn of_string(key_len: usize, value_len: usize, expiry: Option<Millis>) -> Option<Self> {
        let is_apart = value_len > 4 * MIN_SAVED_BYTES && is_smaller_apart(key_len, value_len);
        let fits = key_len <= usize::from(u16::MAX) && value_len <= MAX_INLINE_VALUE_BYTES;
        fits.then(|| Self {
            meta: u32::from(expiry.is_some()),
            lengths: key_len as u32 | (value_len as u32) << 16 | (u32::from(is_apart) * IS_APART),
        })
    }
}

/// Invariant: the pointer owns an allocation of `header.layout()`, filled as the header says.
/// A string that lies apart is a boxed slice of the header's length, which it also owns.
///
/// The pointer takes six bytes, as Linux gives a process only addresses of 48 bits unless it asks
/// for more. That makes the tables a fifth smaller.
#[repr(C, packed(2))]
pub struct Entry {
    /// With its lowest bit set, so that an absent entry takes no more room.
    low: NonZeroU32,
    high: u16,
    /// It owns a `Value`, which may be sent to another thread but not shared with one.
    owns: PhantomData<Cell<()>>,
}

const _: () = {
    const fn is_send<T: Send>() {}
    is_send::<Value>();
    assert!(align_of::<Value>() <= align_of::<Header>());
};

impl Entry {
    pub fn new(key: &[u8], value: Value, expiry: Option<Millis>) -> Self {
        let header = Header {
            meta: HOLDS_VALUE | u32::from(expiry.is_some()),
            lengths: u32::try_from(key.len()).expect("a key is under 4 GB"),
        };
        // SAFETY: the value is written before the entry is used, where the header puts it.
        unsafe {
            let entry = Self::allocate(header, key, expiry);
            entry.at::<Value>(header.body_offset()).write(value);
            entry
        }
    }

    #[inline]
    pub fn with_string(key: &[u8], value: &[u8], expiry: Option<Millis>) -> Self {
        let Some(header) = Header::of_string(key.len(), value.len(), expiry) else {
            return Self::new(key, Value::string(value.to_vec()), expiry);
        };
        // SAFETY: the string is written before the entry is used, where the header puts it.
        unsafe {
            let mut entry = Self::allocate(header, key, expiry);
            let tail = header.tail_span().0;
            if header.is_apart() {
                let apart = Box::into_raw(Box::<[u8]>::from(value));
                entry.at(tail).write_unaligned(apart.cast::<u8>());
            } else {
                entry.write(tail, value);
            }
            entry
        }
    }

    /// # Safety
    /// `header` must describe `key` and `expiry`, and the caller must then write the value.
    #[inline]
    unsafe fn allocate(header: Header, key: &[u8], expiry: Option<Millis>) -> Self {
        let layout = header.layout();
        // SAFETY: the layout is not empty, and has room for all that the header describes.
        unsafe {
            let memory = NonNull::new(alloc::alloc(layout));
            let memory = memory.unwrap_or_else(|| alloc::handle_alloc_error(layout));
            memory.cast().write(header);
            let address = memory.as_ptr().expose_provenance() as u64;
            let high = u16::try_from(address >> 32).expect("an address fits in 48 bits");
            let mut entry = Self {
                low: NonZeroU32::MIN | address as u32,
                high,
                owns: PhantomData,
            };
            if let Some(expiry) = expiry {
                entry.at(size_of::<Header>()).write(expiry);
            }
            entry.write(header.key_span().0, key);
            entry
        }
    }

    #[inline]
    fn pointer(&self) -> NonNull<Header> {
        let address = u64::from(self.high) << 32 | u64::from(self.low.get() - 1);
        // SAFETY: this is the address of an allocation, whose provenance `allocate` exposed.
        unsafe { NonNull::new_unchecked(std::ptr::with_exposed_provenance_mut(address as usize)) }
    }

    /// # Safety
    /// `offset` must be inside the allocation, or at its end.
    #[inline]
    unsafe fn at<T>(&self, offset: usize) -> NonNull<T> {
        // SAFETY: the caller's promise.
        unsafe { self.pointer().byte_add(offset).cast() }
    }

    /// # Safety
    /// The allocation must have room for `bytes` at `offset`.
    #[inline]
    unsafe fn write(&mut self, offset: usize, bytes: &[u8]) {
        let source = NonNull::from(bytes).cast::<u8>();
        // SAFETY: the caller's promise; `&mut self` keeps `bytes` from overlapping the entry.
        unsafe { source.copy_to_nonoverlapping(self.at(offset), bytes.len()) }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the invariant.
        unsafe { self.pointer().read() }
    }

    #[inline]
    fn set_meta(&mut self, meta: u32) {
        debug_assert_eq!((meta ^ self.header().meta) & (HAS_EXPIRY | HOLDS_VALUE), 0);
        // SAFETY: the invariant, which holds on as the bits that shape the layout stay the same.
        unsafe { self.pointer().as_mut().meta = meta }
    }

    /// Where the string of an entry that holds no `Value` is.
    #[inline]
    fn short_string_place(&self) -> NonNull<[u8]> {
        let header = self.header();
        debug_assert!(!header.holds_value());
        // SAFETY: the header says what follows the key.
        let start = unsafe {
            let tail = self.at::<u8>(header.tail_span().0);
            match header.is_apart() {
                true => tail.cast::<NonNull<u8>>().read_unaligned(),
                false => tail,
            }
        };
        NonNull::slice_from_raw_parts(start, header.string_len())
    }

    /// `Err` has the value of an entry that holds one.
    #[inline]
    fn short_string(&self) -> Result<&[u8], &Value> {
        match self.value() {
            Some(value) => Err(value),
            // SAFETY: it holds no `Value`, so those bytes are written and are its own.
            None => Ok(unsafe { self.short_string_place().as_ref() }),
        }
    }

    #[inline]
    pub fn expiry(&self) -> Option<Millis> {
        let has_expiry = self.header().meta & HAS_EXPIRY != 0;
        // SAFETY: the flag says that an expiry follows the header.
        has_expiry.then(|| unsafe { self.at(size_of::<Header>()).read() })
    }

    #[inline]
    pub fn is_expired(&self, now: Millis) -> bool {
        self.expiry().is_some_and(|expiry| expiry < now)
    }

    /// `None` for a short string.
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        let header = self.header();
        // SAFETY: the flag says that the body starts with a `Value`.
        (header.holds_value()).then(|| unsafe { self.at(header.body_offset()).as_ref() })
    }

    #[inline]
    pub(super) fn value_mut(&mut self) -> Option<&mut Value> {
        let header = self.header();
        // SAFETY: as in `value`.
        (header.holds_value()).then(|| unsafe { self.at(header.body_offset()).as_mut() })
    }

    /// The value, if it is a string, wherever it lies.
    #[inline]
    pub fn string(&self) -> Option<&[u8]> {
        match self.short_string() {
            Ok(bytes) => Some(bytes),
            Err(Value::String(bytes)) => Some(bytes),
            Err(Value::SharedString(bytes)) => Some(bytes),
            Err(_) => None,
        }
    }

    /// Replies with the value, if it is a string. Returns whether it is.
    #[inline]
    pub fn reply_string(&self, out: &mut Reply) -> bool {
        if let Some(Value::SharedString(bytes)) = self.value() {
            out.bulk_attached(bytes);
            return true;
        }
        self.string().map(|string| out.bulk(string)).is_some()
    }

    /// Overwrites a string in place, if the new one needs the same room.
    #[inline]
    pub(super) fn overwrite_string(&mut self, value: &[u8], expiry: Option<Millis>) -> bool {
        let old = self.header();
        if self.expiry().is_some() != expiry.is_some() {
            return false;
        }
        match (
            Header::of_string(old.key_span().1, value.len(), expiry),
            self.value_mut(),
        ) {
            (Some(new), None) if old.is_apart() && new.lengths == old.lengths => {
                // SAFETY: the string is the entry's own, and `&mut self` keeps `value` from being it.
                unsafe { self.short_string_place().as_mut() }.copy_from_slice(value);
            }
            (Some(new), None)
                if !old.is_apart() && !new.is_apart() && new.layout() == old.layout() =>
            {
                // SAFETY: the layouts are equal, so the new string fits and the invariant holds.
                unsafe {
                    self.pointer().as_mut().lengths = new.lengths;
                    self.write(new.tail_span().0, value);
                }
            }
            (None, Some(Value::String(bytes))) if bytes.capacity() == value.len() => {
                bytes.clear();
                bytes.extend_from_slice(value);
            }
            (None, Some(Value::SharedString(bytes)))
                if bytes.len() == value.len() && bytes.is_unique() =>
            {
                let mut own = bytes::BytesMut::from(std::mem::take(&mut **bytes));
                prefetch_start(&own);
                own.copy_from_slice(value);
                **bytes = own.freeze();
            }
            _ => return false,
        }
        self.set_expiry(expiry);
        true
    }

    #[inline]
    pub(super) fn set_expiry(&mut self, expiry: Option<Millis>) {
        match (self.expiry(), expiry) {
            (None, None) => {}
            // SAFETY: the entry has an expiry, which follows the header.
            (Some(_), Some(new)) => unsafe { self.at(size_of::<Header>()).write(new) },
            _ => *self = self.move_out(None, expiry),
        }
    }

    /// The same value and access record under another key.
    pub(super) fn renamed(mut self, key: &[u8]) -> Self {
        self.move_out(Some(key), self.expiry())
    }

    /// Moves the value into a new entry, and leaves this one fit only to be dropped.
    fn move_out(&mut self, key: Option<&[u8]>, expiry: Option<Millis>) -> Self {
        let taken =
            (self.value_mut()).map(|held| std::mem::replace(held, Value::String(Vec::new())));
        let key = key.unwrap_or(self.key());
        let mut moved = match taken {
            Some(value) => Self::new(key, value, expiry),
            None => Self::with_string(key, self.string().unwrap_or_default(), expiry),
        };
        moved.inherit(self);
        moved
    }

    /// A copy of the value and expiry under another key.
    pub fn copied(&self, key: &[u8]) -> Self {
        match self.short_string() {
            Ok(bytes) => Self::with_string(key, bytes, self.expiry()),
            Err(value) => Self::new(key, value.clone(), self.expiry()),
        }
    }

    /// Gives a short or shared string a `Vec`, where it can grow.
    pub(super) fn detach_string(&mut self) {
        if let Some(value) = self.value_mut() {
            if let Value::SharedString(bytes) = value {
                *value = Value::String(std::mem::take(&mut **bytes).into());
            }
        } else {
            let bytes = self.string().unwrap_or_default().to_vec();
            let mut detached = Self::new(self.key(), Value::String(bytes), self.expiry());
            detached.inherit(self);
            *self = detached;
        }
    }

    /// Takes over the access record and the snapshot mark of the entry that this one replaces.
    #[inline]
    pub(super) fn inherit(&mut self, old: &Self) {
        let shape = HAS_EXPIRY | HOLDS_VALUE;
        self.set_meta(self.header().meta & shape | old.header().meta & !shape);
    }

    /// Frees the entry, and hands over its `Value` if it has one.
    #[inline]
    pub(super) fn into_value(self) -> Option<Value> {
        // SAFETY: the entry is not used or dropped again.
        unsafe { ManuallyDrop::new(self).release() }
    }

    /// # Safety
    /// The entry must not be used afterwards.
    #[inline]
    unsafe fn release(&mut self) -> Option<Value> {
        let header = self.header();
        // SAFETY: the invariant; the value is read out once, before its memory goes.
        unsafe {
            let value = (header.holds_value()).then(|| self.at(header.body_offset()).read());
            if header.is_apart() {
                drop(Box::from_raw(self.short_string_place().as_ptr()));
            }
            alloc::dealloc(self.pointer().as_ptr().cast(), header.layout());
            value
        }
    }

    #[inline]
    pub(super) fn access(&self) -> u32 {
        self.header().meta >> ACCESS_SHIFT
    }

    #[inline]
    pub(super) fn set_access(&mut self, access: u32) {
        self.set_meta((self.header().meta % (1 << ACCESS_SHIFT)) | (access << ACCESS_SHIFT));
    }

    #[inline]
    pub(super) fn snapshot_mark(&self) -> bool {
        self.header().meta & SNAPSHOT_MARK != 0
    }

    #[inline]
    pub(super) fn set_snapshot_mark(&mut self, mark: bool) {
        self.set_meta(self.header().meta & !SNAPSHOT_MARK | (u32::from(mark) * SNAPSHOT_MARK));
    }

    #[inline]
    pub(super) fn address(&self) -> *const u8 {
        self.pointer().as_ptr().cast()
    }

    pub fn kind(&self) -> Kind {
        self.value().map_or(Kind::String, Value::kind)
    }

    /// The name that OBJECT ENCODING gives.
    pub fn encoding(&self) -> &'static str {
        match self.short_string() {
            Err(value) => value.encoding(),
            Ok(text) if parse_integer(text).is_some() => "int",
            Ok(text) if text.len() <= MAX_EMBSTR_BYTES => "embstr",
            Ok(_) => "raw",
        }
    }

    /// About how many allocations dropping it frees.
    pub(super) fn allocations(&self) -> usize {
        1 + usize::from(self.header().is_apart()) + self.value().map_or(0, Value::allocations)
    }

    pub fn memory_usage(&self, samples: usize) -> usize {
        let value = match self.short_string() {
            Ok(bytes) => bytes.len() * usize::from(self.header().is_apart()),
            Err(value) => value.memory_usage(samples),
        };
        self.header().layout().size() + value
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        let (offset, len) = self.header().key_span();
        // SAFETY: the header says that the key is there.
        unsafe { NonNull::slice_from_raw_parts(self.at(offset), len).as_ref() }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: nothing uses an entry after its drop.
        drop(unsafe { self.release() });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn text() -> impl Strategy<Value = Vec<u8>> {
        let len = prop_oneof![
            0..60usize,
            499..501usize,
            4090..4100usize,
            16383..16386usize,
            65530..65540usize
        ];
        (any::<u8>(), len).prop_map(|(byte, len)| vec![byte; len])
    }

    proptest! {
        #![proptest_config(crate::seeded(200))]
        #[test]
        fn an_entry_keeps_its_parts_through_every_reshaping(
            (mut key, mut value) in (text(), text()),
            steps in proptest::collection::vec((0..4u8, text(), any::<Option<Millis>>()), 1..12),
        ) {
            let mut expiry = None;
            let mut entry = Entry::with_string(&key, &value, expiry);
            entry.set_access((1 << ACCESS_BITS) - 2);
            for (step, text, time) in steps {
                match step {
                    0 if entry.overwrite_string(&text, time) => (value, expiry) = (text, time),
                    1 => {
                        entry.set_expiry(time);
                        expiry = time;
                    }
                    2 => (entry, key) = (entry.renamed(&text), text),
                    _ => entry.detach_string(),
                }
                prop_assert_eq!(entry.key(), &key[..]);
                prop_assert_eq!((entry.string(), entry.expiry()), (Some(&value[..]), expiry));
                prop_assert_eq!(entry.access(), (1 << ACCESS_BITS) - 2);
            }
        }
    }
}
