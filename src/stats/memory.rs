//! The global allocator: mimalloc, with a count of the bytes that are in use.
//!
//! Each thread adds to a tally that it alone writes, so counting takes no locked instruction.
//! A free is subtracted from the tally of the thread that frees, and a tally keeps its numbers
//! when its thread exits. One tally may thus be negative; only their sum is the memory in use.

use crossbeam_utils::CachePadded;
use libmimalloc_sys as mi;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::time::Duration;

/// Twice the most shards. Any further threads share one tally, at the cost of atomic additions.
const MAX_OWNED_TALLIES: usize = 256;
/// mimalloc has size classes up to here, and maps larger blocks one by one.
const LARGEST_CLASS_BYTES: usize = 512 << 10;
/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi::mi_option_t = 15;

struct Tally {
    bytes: AtomicI64,
    allocations: AtomicU64,
    is_owned: AtomicBool,
}

impl Tally {
    const fn new() -> CachePadded<Self> {
        CachePadded::new(Self {
            bytes: AtomicI64::new(0),
            allocations: AtomicU64::new(0),
            is_owned: AtomicBool::new(false),
        })
    }
}

static TALLIES: [CachePadded<Tally>; MAX_OWNED_TALLIES] =
    [const { Tally::new() }; MAX_OWNED_TALLIES];
static SHARED_TALLY: CachePadded<Tally> = Tally::new();
/// How many of `TALLIES` have ever had an owner.
static TALLIES_USED: AtomicUsize = AtomicUsize::new(0);
static PEAK_BYTES: AtomicU64 = AtomicU64::new(0);

thread_local! {
    // Neither has a destructor, so both stay usable while the thread exits.
    static OWN_TALLY: Cell<Option<&'static Tally>> = const { Cell::new(None) };
    static HAS_TRIED_TO_CLAIM: Cell<bool> = const { Cell::new(false) };
}

#[inline(always)]
fn count(bytes: i64, allocations: u64) {
    let Some(tally) = OWN_TALLY.get() else {
        return count_without_tally(bytes, allocations);
    };
    tally
        .bytes
        .store(tally.bytes.load(Relaxed).wrapping_add(bytes), Relaxed);
    tally.allocations.store(
        tally.allocations.load(Relaxed).wrapping_add(allocations),
        Relaxed,
    );
}

#[cold]
#[inline(never)]
fn count_without_tally(bytes: i64, allocations: u64) {
    let tally = thread_tally();
    tally.bytes.fetch_add(bytes, Relaxed);
    tally.allocations.fetch_add(allocations, Relaxed);
}

fn thread_tally() -> &'static Tally {
    if !HAS_TRIED_TO_CLAIM.replace(true) {
        OWN_TALLY.set(claim_tally());
    }
    OWN_TALLY.get().unwrap_or(&SHARED_TALLY)
}

fn claim_tally() -> Option<&'static Tally> {
    let index = TALLIES
        .iter()
        .position(|tally| !tally.is_owned.swap(true, Acquire))?;
    TALLIES_USED.fetch_max(index + 1, Relaxed);
    release_tally_at_thread_exit();
    Some(&TALLIES[index])
}

/// Uses a pthread key, because registering a Rust destructor may call the allocator.
fn release_tally_at_thread_exit() {
    extern "C" fn release(_: *mut c_void) {
        if let Some(tally) = OWN_TALLY.take() {
            tally.is_owned.store(false, Release);
        }
    }
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    let key = KEY.get_or_init(|| {
        let mut key = 0;
        // SAFETY: `key` is writable, and `release` is sound on any thread at any time.
        (unsafe { libc::pthread_key_create(&mut key, Some(release)) } == 0).then_some(key)
    });
    if let Some(key) = *key {
        // SAFETY: the key exists. The value is never read: any but null arms the destructor.
        unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) };
    }
}

fn tallies() -> impl Iterator<Item = &'static CachePadded<Tally>> {
    TALLIES[..TALLIES_USED.load(Relaxed)]
        .iter()
        .chain([&SHARED_TALLY])
}

/// The bytes allocated and not yet freed. It reads a cache line of every thread.
pub fn used_bytes() -> u64 {
    let sum = tallies().fold(0, |sum: i64, tally| {
        sum.wrapping_add(tally.bytes.load(Relaxed))
    });
    // The sum may catch a free and miss the allocation before it.
    let used = sum.max(0) as u64;
    if used > PEAK_BYTES.load(Relaxed) {
        PEAK_BYTES.fetch_max(used, Relaxed);
    }
    used
}

/// The most that `used_bytes` has reported.
pub fn peak_bytes() -> u64 {
    used_bytes().max(PEAK_BYTES.load(Relaxed))
}

/// The bytes in use at the first call, which the server makes before it has any data.
pub fn startup_bytes() -> u64 {
    static BYTES: OnceLock<u64> = OnceLock::new();
    *BYTES.get_or_init(used_bytes)
}

/// How many allocations the process has made.
pub fn allocations() -> u64 {
    tallies().map(|tally| tally.allocations.load(Relaxed)).sum()
}

/// Rises as this thread allocates and falls as it frees. Only differences mean anything.
pub fn thread_balance_bytes() -> i64 {
    thread_tally().bytes.load(Relaxed)
}

/// Rises by one with each allocation on this thread. Only differences mean anything.
pub fn thread_allocations() -> u64 {
    thread_tally().allocations.load(Relaxed)
}

/// The process's resident set, or 0 if `/proc` cannot be read.
pub fn resident_bytes() -> u64 {
    let sizes = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = sizes.split(' ').nth(1).and_then(|pages| pages.parse().ok());
    // SAFETY: `sysconf` has no preconditions.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    pages.unwrap_or(0) * page_bytes as u64
}

/// Gives the system the memory that has been free for a while. mimalloc does that by itself
/// only while a thread keeps allocating, so each shard's thread calls this now and then.
pub fn release_idle_memory() {
    // SAFETY: `mi_collect` has no preconditions.
    unsafe { mi::mi_collect(false) }
}

/// Gives the system all the free memory that this thread can reach, at once.
pub fn release_free_memory() {
    // SAFETY: `mi_collect` has no preconditions.
    unsafe { mi::mi_collect(true) }
}

/// Has a thread of its own give free pages back to the system, before mimalloc would. That takes
/// milliseconds of whichever tick comes upon it, and a page that is soon wanted again must be
/// faulted in anew.
pub fn start_releasing() -> io::Result<()> {
    const INTERVAL: Duration = Duration::from_millis(400);
    let release = || loop {
        std::thread::sleep(INTERVAL);
        release_free_memory();
    };
    std::thread::Builder::new()
        .name("releaser".into())
        .spawn(release)
        .map(drop)
}

/// Has free pages go back at once, or else leaves them to that thread. With large values, what it
/// lets pile up is a good part of a cache's limit.
pub fn release_promptly(promptly: bool) {
    // SAFETY: the option exists, and may change at any time.
    unsafe { mi::mi_option_set(PURGE_DELAY, if promptly { 10 } else { 2000 }) }
}

/// mimalloc's own statistics, as it prints them.
pub fn allocator_report() -> Vec<u8> {
    unsafe extern "C" fn append(text: *const c_char, report: *mut c_void) {
        // SAFETY: mimalloc passes a C string, and the pointer that it was given below.
        unsafe { (*report.cast::<Vec<u8>>()).extend(CStr::from_ptr(text).to_bytes()) }
    }
    let mut report = Vec::<u8>::new();
    // SAFETY: the callback runs only during this call.
    unsafe { mi::mi_stats_print_out(Some(append), (&raw mut report).cast()) };
    report
}

/// The bytes that an allocation of `size` really takes; beyond 512 KB, an estimate.
///
/// The classes are 8, the multiples of 16 up to 128, and then four to each doubling.
#[inline(always)]
pub const fn size_class(size: usize) -> usize {
    let step: usize = match size {
        0..=8 => return 8,
        9..=128 => 16,
        129..=LARGEST_CLASS_BYTES => 1 << ((size - 1).ilog2() - 2),
        _ => 64 << 10,
    };
    (size + step - 1) & !(step - 1)
}

/// Whether every block of the size's class is aligned well enough.
#[inline(always)]
fn is_plain(layout: Layout) -> bool {
    layout.align() <= 8 || (layout.align() == 16 && layout.size() > 8)
}

/// # Safety
/// `block` is live, and was allocated with `layout`.
#[inline(always)]
unsafe fn block_bytes(block: *mut c_void, layout: Layout) -> usize {
    if is_plain(layout) && layout.size() <= LARGEST_CLASS_BYTES {
        return size_class(layout.size());
    }
    // SAFETY: the block is live.
    unsafe { mi::mi_usable_size(block) }
}

/// # Safety
/// `block` is null, or was just allocated with `layout`.
#[inline(always)]
unsafe fn counted(block: *mut c_void, layout: Layout) -> *mut u8 {
    if !block.is_null() {
        // SAFETY: the caller's promise.
        count(unsafe { block_bytes(block, layout) } as i64, 1);
    }
    block.cast()
}

struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

// SAFETY: every block comes from mimalloc with the layout's size and alignment, and counting
// neither allocates nor unwinds.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a layout's alignment is a power of two, and the block is new.
        unsafe {
            match is_plain(layout) {
                true => counted(mi::mi_malloc(layout.size()), layout),
                false => counted(mi::mi_malloc_aligned(layout.size(), layout.align()), layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe {
            match is_plain(layout) {
                true => counted(mi::mi_zalloc(layout.size()), layout),
                false => counted(mi::mi_zalloc_aligned(layout.size(), layout.align()), layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller hands over a live block with its layout.
        unsafe {
            count(-(block_bytes(block.cast(), layout) as i64), 0);
            mi::mi_free(block.cast());
        }
    }

    /// `mi_realloc` would leave a shrunken value in its old class, which the count cannot see.
    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller hands over a live block with its layout, and a size that is valid
        // for that alignment. The copy stays within the smaller of two distinct blocks.
        unsafe {
            let keeps_class = size_class(new_size) == size_class(layout.size());
            if keeps_class && new_size <= block_bytes(block.cast(), layout) {
                return block;
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests;
