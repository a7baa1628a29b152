//! A core's socket ring: all of a tick's sends and receives go to the kernel in one call.
//!
//! Where the kernel has them (Linux 6.1), receives are multishot into provided buffers, and
//! completions run only when the core asks for them. Otherwise it keeps to what Linux 5.8 has.

use io_uring::types::{BufRingEntry, Fd, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Instant;

const SUBMISSION_ENTRIES: u32 = 256;
const COMPLETION_ENTRIES: u32 = 2048;
/// The provided buffers, which are given back as soon as their bytes are copied out.
const BUFFERS: usize = 256;
/// The kernel uses them in rotation, so each that it is given becomes resident. It gets one for
/// each connection, and these.
const SPARE_BUFFERS: usize = 4;
/// Room for a TLS record. It is not a power of two, so that the buffers' first lines do not all
/// fall in one cache set.
const BUFFER_BYTES: usize = 17 * 1024 + 64;
const BUFFER_GROUP: u16 = 0;

/// Ends a core's sleep, from any thread.
pub struct Waker(File);

impl Waker {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the new descriptor has no other owner.
        match unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) } {
            -1 => Err(io::Error::last_os_error()),
            fd => Ok(Self(unsafe { File::from_raw_fd(fd) })),
        }
    }

    pub fn wake(&self) {
        (&self.0)
            .write_all(&1u64.to_ne_bytes())
            .expect("an eventfd takes a write");
    }
}

/// What an operation was for. The number is its connection's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Receive(usize),
    Send(usize),
    Wake,
    Timer,
    Files,
    Cancel,
}

impl Purpose {
    #[inline]
    fn encode(self) -> u64 {
        match self {
            Self::Receive(link) => (link as u64) << 3,
            Self::Send(link) => (link as u64) << 3 | 1,
            Self::Wake => 2,
            Self::Timer => 3,
            Self::Files => 4,
            Self::Cancel => 5,
        }
    }

    #[inline]
    fn decode(data: u64) -> Self {
        match data % 8 {
            0 => Self::Receive((data >> 3) as usize),
            1 => Self::Send((data >> 3) as usize),
            2 => Self::Wake,
            3 => Self::Timer,
            4 => Self::Files,
            _ => Self::Cancel,
        }
    }
}

pub struct Completion {
    pub purpose: Purpose,
    /// A number of bytes, or a negated errno.
    pub result: i32,
    /// A multishot receive goes on after this.
    pub more: bool,
    buffer: Option<u16>,
}

#[repr(C, align(65536))]
struct BufferRing([BufRingEntry; BUFFERS]);

/// The kernel may use these until the process ends, so they are never freed.
struct ProvidedBuffers {
    ring: *mut BufRingEntry,
    memory: *mut u8,
    tail: u16,
    in_use: u16,
}

/// Like a thread's stack, it is outside the allocator, and so takes no room under `maxmemory`.
fn leak_zeroed<T>() -> io::Result<*mut u8> {
    let layout = const {
        assert!(size_of::<T>() > 0);
        Layout::new::<T>()
    };
    // SAFETY: the layout is not empty.
    let block = NonNull::new(unsafe { System.alloc_zeroed(layout) });
    Ok(block.ok_or(io::ErrorKind::OutOfMemory)?.as_ptr())
}

impl ProvidedBuffers {
    fn register(ring: &IoUring) -> io::Result<Self> {
        let entries = leak_zeroed::<BufferRing>()?.cast::<BufRingEntry>();
        // SAFETY: zeroes are valid entries. The ring is page-aligned, and is leaked.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                entries as u64,
                BUFFERS as u16,
                BUFFER_GROUP,
                0,
            )?;
        }
        let memory = leak_zeroed::<[u8; BUFFERS * BUFFER_BYTES]>()?;
        Ok(Self {
            ring: entries,
            memory,
            tail: 0,
            in_use: 0,
        })
    }

    #[inline]
    fn start_of(&self, id: u16) -> *mut u8 {
        self.memory.wrapping_add(usize::from(id) * BUFFER_BYTES)
    }

    #[inline]
    fn give_back(&mut self, id: u16) {
        // SAFETY: the entry is inside the ring, and the kernel reads it only once the tail is past it.
        unsafe {
            let entry = &mut *self.ring.add(usize::from(self.tail) % BUFFERS);
            entry.set_addr(self.start_of(id) as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            BufRingEntry::publish_tail(self.ring, self.tail);
        }
    }
}

pub struct Ring {
    ring: IoUring,
    buffers: Option<ProvidedBuffers>,
    waker: Arc<Waker>,
    /// The kernel writes the waker's count here, and reads a timer's length from here. A ring
    /// lasts as long as the process.
    wake_count: Box<u64>,
    timer_length: Box<Timespec>,
    /// The deadlines of the timers in the kernel, the earliest last.
    timers: Vec<Instant>,
    /// Completions taken early, when an old kernel would accept no submission until it had room.
    set_aside: VecDeque<cqueue::Entry>,
}

impl Ring {
    pub fn new(waker: Arc<Waker>, modern: bool) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETION_ENTRIES);
        let modern = modern.then(|| {
            let mut builder = builder.clone();
            let ring = builder
                .setup_single_issuer()
                .setup_defer_taskrun()
                .setup_submit_all();
            let ring = ring.build(SUBMISSION_ENTRIES).ok()?;
            let buffers = ProvidedBuffers::register(&ring).ok()?;
            Some((ring, Some(buffers)))
        });
        let (ring, buffers) = match modern.flatten() {
            Some(modern) => modern,
            None => (builder.build(SUBMISSION_ENTRIES)?, None),
        };
        let mut ring = Self {
            ring,
            buffers,
            waker,
            wake_count: Box::default(),
            timer_length: Box::default(),
            timers: Vec::new(),
            set_aside: VecDeque::new(),
        };
        ring.await_waker();
        Ok(ring)
    }

    /// Gives the kernel enough buffers for so many connections.
    pub fn provide_for(&mut self, links: usize) {
        while let Some(buffers) = &mut self.buffers
            && usize::from(buffers.in_use) < BUFFERS.min(links + SPARE_BUFFERS)
        {
            buffers.give_back(buffers.in_use);
            buffers.in_use += 1;
        }
    }

    pub fn has_provided_buffers(&self) -> bool {
        self.buffers.is_some()
    }

    /// # Safety
    /// Whatever the entry points to must stay in place until its completion.
    #[inline]
    unsafe fn push(&mut self, entry: squeue::Entry, purpose: Purpose) {
        let entry = entry.user_data(purpose.encode());
        // SAFETY: the caller's promise.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(0);
        }
    }

    fn await_waker(&mut self) {
        let read = opcode::Read::new(
            Fd(self.waker.0.as_raw_fd()),
            (&raw mut *self.wake_count).cast(),
            8,
        );
        // SAFETY: the count is boxed, and lives as long as the ring.
        unsafe { self.push(read.build(), Purpose::Wake) }
    }

    /// Completes once another ring has completions.
    pub fn watch_files(&mut self, ring: RawFd) {
        let poll = opcode::PollAdd::new(Fd(ring), libc::POLLIN as u32);
        // SAFETY: it points to nothing.
        unsafe { self.push(poll.build(), Purpose::Files) }
    }

    pub fn receive_multishot(&mut self, socket: RawFd, link: usize) {
        let receive = opcode::RecvMulti::new(Fd(socket), BUFFER_GROUP);
        // SAFETY: it points to nothing but the provided buffers.
        unsafe { self.push(receive.build(), Purpose::Receive(link)) }
    }

    /// # Safety
    /// `into` must stay in place, unread, until the completion.
    pub unsafe fn receive(&mut self, socket: RawFd, link: usize, into: &mut [MaybeUninit<u8>]) {
        let len = into.len().min(i32::MAX as usize) as u32;
        let receive = opcode::Recv::new(Fd(socket), into.as_mut_ptr().cast(), len);
        // SAFETY: the caller's promise.
        unsafe { self.push(receive.build(), Purpose::Receive(link)) }
    }

    pub fn cancel_receive(&mut self, link: usize) {
        let cancel = opcode::AsyncCancel::new(Purpose::Receive(link).encode());
        // SAFETY: it points to nothing.
        unsafe { self.push(cancel.build(), Purpose::Cancel) }
    }

    /// # Safety
    /// `bytes` must stay in place, unchanged, until the completion.
    #[inline]
    pub unsafe fn send(&mut self, socket: RawFd, link: usize, bytes: &[u8]) {
        let len = bytes.len().min(i32::MAX as usize) as u32;
        let send = opcode::Send::new(Fd(socket), bytes.as_ptr(), len).flags(libc::MSG_NOSIGNAL);
        // SAFETY: the caller's promise.
        unsafe { self.push(send.build(), Purpose::Send(link)) }
    }

    /// # Safety
    /// `message`, and all that it points to, must stay in place, unchanged, until the completion.
    pub unsafe fn send_message(&mut self, socket: RawFd, link: usize, message: &libc::msghdr) {
        let send = opcode::SendMsg::new(Fd(socket), message).flags(libc::MSG_NOSIGNAL as u32);
        // SAFETY: the caller's promise.
        unsafe { self.push(send.build(), Purpose::Send(link)) }
    }

    /// Submits, and waits for a completion or for the deadline if there is one. A timer is set
    /// only when none is due as early, so most sleeps cost none.
    #[inline]
    pub fn submit(&mut self, wait_until: Option<Instant>) {
        if let Some(deadline) = wait_until
            && self
                .timers
                .last()
                .is_none_or(|&earliest| deadline < earliest)
        {
            self.timers.push(deadline);
            *self.timer_length = deadline.saturating_duration_since(Instant::now()).into();
            let timer = opcode::Timeout::new(&raw const *self.timer_length);
            // SAFETY: the length is boxed, and the kernel copies it in the call below.
            unsafe { self.push(timer.build(), Purpose::Timer) }
        }
        self.enter(wait_until.is_some().into());
    }

    #[inline]
    fn enter(&mut self, completions: u32) {
        let pending = self.ring.submission().len() as u32;
        let flags = EnterFlags::GETEVENTS.bits();
        // SAFETY: there is no argument, and `push` has vouched for each entry.
        let entered = unsafe {
            self.ring
                .submitter()
                .enter::<libc::sigset_t>(pending, completions, flags, None)
        };
        if let Err(error) = entered {
            // Entries that were not taken go with the next call, after completions have made room.
            let passing = [libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
            assert!(
                passing.contains(&error.raw_os_error().unwrap_or(0)),
                "io_uring_enter failed: {error}"
            );
            if self.ring.submission().is_full() {
                self.set_aside.extend(self.ring.completion());
            }
        }
    }

    #[inline]
    pub fn next_completion(&mut self) -> Option<Completion> {
        let entry = self
            .set_aside
            .pop_front()
            .or_else(|| self.ring.completion().next())?;
        let purpose = Purpose::decode(entry.user_data());
        match purpose {
            Purpose::Wake => self.await_waker(),
            Purpose::Timer => drop(self.timers.pop()),
            _ => {}
        }
        Some(Completion {
            purpose,
            result: entry.result(),
            more: cqueue::more(entry.flags()),
            buffer: cqueue::buffer_select(entry.flags()),
        })
    }

    /// Shows the bytes that a multishot receive brought, if any, and gives their buffer back.
    #[inline]
    pub fn consume(&mut self, completion: Completion, take: impl FnOnce(&[u8])) {
        if let Some((buffers, id)) = self.buffers.as_mut().zip(completion.buffer) {
            let len = completion.result.max(0) as usize;
            // SAFETY: the kernel has written this many bytes, and leaves the buffer alone until
            // it is given back.
            take(unsafe { std::slice::from_raw_parts(buffers.start_of(id), len) });
            buffers.give_back(id);
        }
    }
}
