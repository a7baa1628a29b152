//! The channels between cores: one SPSC ring for each pair, and a doorbell for each core.
//!
//! Sending never blocks: what a full ring cannot take waits in a local queue. That queue is bounded
//! by the clients, as each has at most one run under way.

use crate::keyspace::{ShardId, ShardSet};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// A tick sends a peer a handful of messages. Tests use a tiny ring, to exercise the overflow.
/// A benchmark is built as a test too, but optimized.
const RING_MESSAGES: usize = if cfg!(all(test, debug_assertions)) {
    2
} else {
    64
};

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

struct Outlet<M> {
    ring: rtrb::Producer<M>,
    overflow: VecDeque<M>,
}

/// One core's ends of the rings, by peer.
pub struct Links<M> {
    outlets: Vec<Outlet<M>>,
    inlets: Vec<rtrb::Consumer<M>>,
    /// The peers whose doorbells are still to be rung, or whose overflow is not empty.
    owed: ShardSet,
}

impl<M> Links<M> {
    pub fn mesh(cores: usize) -> Vec<Self> {
        let mut all: Vec<Self> = (0..cores)
            .map(|_| Self {
                outlets: Vec::new(),
                inlets: Vec::new(),
                owed: ShardSet::EMPTY,
            })
            .collect();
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
    pub fn send(&mut self, to: ShardId, message: M) {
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
    pub fn flush(&mut self, mut ring: impl FnMut(ShardId)) {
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

    pub fn has_overflow(&self) -> bool {
        !self.owed.is_empty()
    }

    #[inline]
    pub fn receive(&mut self, from: ShardId) -> Option<M> {
        self.inlets[from.index()].pop().ok()
    }
}
