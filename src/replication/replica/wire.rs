//! One connection to a master, as the thread that has its socket shares it with those who read it.
//!
//! Everything after the handshake goes onto a tape: the snapshot if there is one, and then the
//! stream. What has arrived stays readable after the connection has ended.

use super::handshake::{Answer, Failure, Framing};
use crate::control::Waker;
use crate::engine::Peer;
use crate::replication::tape::{Read, Tape};
use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;
use std::io::{self, BufRead};
use std::time::Instant;

/// How much the loader takes from the tape at a time.
const READ_BYTES: usize = 256 * 1024;

pub struct Wire {
    pub tape: Tape,
    pub news: Mutex<News>,
    /// Rung, with `news` locked, when the tape has grown or the wire has ended.
    pub arrival: Condvar,
    pub(super) waker: Waker,
}

/// The offsets to tell the master.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ack {
    pub applied: u64,
    pub synced: Option<u64>,
}

pub struct News {
    pub peer: Option<Peer>,
    /// Those that the link has not taken yet.
    pub answers: VecDeque<Answer>,
    pub framing: Option<Framing>,
    pub last_heard: Instant,
    pub uncounted_bytes: u64,
    /// Why no more will come.
    pub ending: Option<Failure>,
    /// Nobody wants what has come, either.
    pub is_cut: bool,
    /// `None` until the data is that of the stream.
    pub ack: Option<Ack>,
    pub ack_is_urgent: bool,
    /// What its readers have not reached may go to disk, so that the master need not keep it.
    pub may_spool: bool,
}

impl Wire {
    pub fn new(waker: Waker, may_spool: bool) -> Self {
        Self {
            tape: Tape::starting_at(0),
            news: Mutex::new(News {
                peer: None,
                answers: VecDeque::new(),
                framing: None,
                last_heard: Instant::now(),
                uncounted_bytes: 0,
                ending: None,
                is_cut: false,
                ack: None,
                ack_is_urgent: false,
                may_spool,
            }),
            arrival: Condvar::new(),
            waker,
        }
    }

    pub fn cut(&self) {
        let mut news = self.news.lock();
        news.is_cut = true;
        (news.ending).get_or_insert(Failure::Other("the link was closed here".into()));
        self.arrival.notify_all();
        self.wake_thread();
    }

    pub fn acknowledge(&self, ack: Ack, is_urgent: bool) {
        let mut news = self.news.lock();
        news.ack = Some(ack);
        if is_urgent && !std::mem::replace(&mut news.ack_is_urgent, true) {
            drop(news);
            self.wake_thread();
        }
    }

    fn wake_thread(&self) {
        // The thread also looks by the clock.
        let _ = self.waker.wake();
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader {
            wire: self,
            start: 0,
            buffer: Vec::new(),
            consumed: 0,
        }
    }
}

/// Reads the tape from its start, and blocks for more. It is the tape's only reader meanwhile.
pub struct Reader<'a> {
    wire: &'a Wire,
    /// The offset of the buffer.
    start: u64,
    buffer: Vec<u8>,
    consumed: usize,
}

impl Reader<'_> {
    pub fn offset(&self) -> u64 {
        self.start + self.consumed as u64
    }

    fn refill(&mut self) -> io::Result<()> {
        (self.start, self.consumed) = (self.offset(), 0);
        self.buffer.clear();
        let Wire { tape, arrival, .. } = self.wire;
        tape.forget_before(self.start);
        let mut news = self.wire.news.lock();
        arrival.wait_while(&mut news, |news| {
            news.ending.is_none() && tape.end() == self.start
        });
        if !news.is_cut {
            drop(news);
            if let Read::Spooled(extent) = tape.read(self.start, READ_BYTES, &mut self.buffer) {
                self.buffer = extent.fetch()?;
            }
        }
        Ok(())
    }
}

impl BufRead for Reader<'_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.buffer.len() {
            self.refill()?;
        }
        Ok(&self.buffer[self.consumed..])
    }

    #[inline]
    fn consume(&mut self, amount: usize) {
        self.consumed += amount;
    }
}

impl io::Read for Reader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(into)?;
        self.consume(len);
        Ok(len)
    }
}
