//! The channels between cores: one SPSC ring for each pair, and a doorbell for each core.
//!
//! Sending never blocks: what a full ring cannot take waits in a local queue. That queue is bounded
//! by the clients, as each has at most one run under way.

use super::scattered::Part;
use super::{ClientRef, Core};
use crate::keyspace::{LogNumber, Shard, ShardId, ShardSet};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// A tick sends a peer a handful of messages. Tests use a tiny ring, to exercise the overflow.
const RING_MESSAGES: usize = if cfg!(test) { 2 } else { 64 };

pub type Task = Box<dyn FnOnce(&mut Core) + Send>;

pub enum Message {
    Part {
        turn: u64,
        part: Box<Part>,
    },
    PartDone(Box<Part>),
    /// Asks for the shard at this turn, for a gathered unit of the sender.
    Borrow {
        turn: u64,
        unit: u64,
    },
    Loan {
        unit: u64,
        shard: Box<Shard>,
    },
    Return(Box<Shard>),
    /// The reply for a blocked client.
    Served {
        client: ClientRef,
        reply: Vec<u8>,
        horizon: LogNumber,
    },
    Task(Task),
}

/// Tells a core who has sent it something, and wakes it only if it sleeps.
pub struct Doorbell {
    senders: [AtomicU64; 2],
    asleep: AtomicBool,
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Doorbell {
    pub fn new(wake: Box<dyn Fn() + Send + Sync>) -> Self {
        Self {
            senders: Default::default(),
            asleep: AtomicBool::new(false),
            wake,
        }
    }

    /// Makes the core tick, and look at the ring from `sender`.
    pub fn ring(&self, sender: ShardId) {
        self.senders[sender.index() / 64].fetch_or(1 << (sender.index() % 64), SeqCst);
        if self.asleep.load(SeqCst) && self.asleep.swap(false, SeqCst) {
            (self.wake)();
        }
    }

    #[inline]
    pub fn is_asleep(&self) -> bool {
        self.asleep.load(SeqCst)
    }

    #[inline]
    pub fn answer(&self) -> ShardSet {
        let take = |word: &AtomicU64| {
            if word.load(SeqCst) == 0 {
                0
            } else {
                word.swap(0, SeqCst)
            }
        };
        let [low, high] = self.senders.each_ref().map(take).map(u128::from);
        ShardSet::from_bits(high << 64 | low)
    }

    /// False if somebody has rung. Either this sees the ring, or the ringer sees the sleep.
    #[inline]
    pub fn fall_asleep(&self) -> bool {
        self.asleep.store(true, SeqCst);
        self.senders.iter().all(|word| word.load(SeqCst) == 0)
    }

    #[inline]
    pub fn wake_up(&self) {
        if self.is_asleep() {
            self.asleep.store(false, SeqCst);
        }
    }
}

struct Outlet {
    ring: rtrb::Producer<Message>,
    overflow: VecDeque<Message>,
}

/// One core's ends of the rings, by peer.
#[derive(Default)]
pub struct Links {
    outlets: Vec<Outlet>,
    inlets: Vec<rtrb::Consumer<Message>>,
    /// The peers whose doorbells are still to be rung, or whose overflow is not empty.
    owed: ShardSet,
}

impl Links {
    pub fn mesh(cores: usize) -> Vec<Self> {
        let mut all: Vec<Self> = (0..cores).map(|_| Self::default()).collect();
        for from in 0..cores {
            for to in 0..cores {
                let (ring, inlet) = rtrb::RingBuffer::new(RING_MESSAGES);
                let overflow = VecDeque::new();
                all[from].outlets.push(Outlet { ring, overflow });
                all[to].inlets.push(inlet);
            }
        }
        all
    }

    #[inline]
    pub(super) fn send(&mut self, to: ShardId, message: Message) {
        let outlet = &mut self.outlets[to.index()];
        self.owed |= to;
        if !outlet.overflow.is_empty() {
            outlet.overflow.push_back(message);
        } else if let Err(rtrb::PushError::Full(message)) = outlet.ring.push(message) {
            outlet.overflow.push_back(message);
        }
    }

    /// Moves overflow into the rings, and calls `ring` for each peer that was sent something.
    #[inline]
    pub(super) fn flush(&mut self, mut ring: impl FnMut(ShardId)) {
        for peer in std::mem::take(&mut self.owed).iter() {
            let outlet = &mut self.outlets[peer.index()];
            for _ in 0..outlet.overflow.len().min(outlet.ring.slots()) {
                let pushed = outlet
                    .overflow
                    .pop_front()
                    .map(|message| outlet.ring.push(message));
                assert!(matches!(pushed, Some(Ok(()))), "the ring had room");
            }
            if !outlet.overflow.is_empty() {
                self.owed |= peer;
            }
            ring(peer);
        }
    }

    pub(super) fn has_overflow(&self) -> bool {
        !self.owed.is_empty()
    }

    #[inline]
    pub(super) fn receive(&mut self, from: ShardId) -> Option<Message> {
        self.inlets[from.index()].pop().ok()
    }
}
