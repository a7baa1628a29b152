//! Halts all cores for an exclusive unit: one that changes what cores decide by.
//!
//! A core is *active* from the moment it reads the policy to route or refuse a command until its
//! last unit ends. An exclusive unit runs only while no core is active, so no decision is ever
//! stale. Halted cores go on serving their sockets and lending their shards.

use crate::keyspace::{ShardId, ShardSet};
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Default)]
struct State {
    /// The cores with an exclusive unit. The first has the floor.
    askers: VecDeque<ShardId>,
    /// The cores that were turned away.
    waiting: ShardSet,
    /// Those that waited through one halt, and get in once before the next.
    passes: ShardSet,
}

pub struct Halt {
    asked: CachePadded<AtomicBool>,
    active: Box<[CachePadded<AtomicBool>]>,
    state: Mutex<State>,
}

impl Halt {
    pub fn new(cores: usize) -> Self {
        Self {
            asked: CachePadded::default(),
            active: (0..cores).map(|_| CachePadded::default()).collect(),
            state: Mutex::default(),
        }
    }

    #[inline]
    pub fn is_asked(&self) -> bool {
        self.asked.load(SeqCst)
    }

    pub fn is_asked_by(&self, core: ShardId) -> bool {
        self.state.lock().askers.contains(&core)
    }

    /// Marks a core active, and says whether it may start units. One that is turned away must
    /// `leave` when its units have ended, and must try again at each tick until it gets in.
    #[inline]
    pub fn enter(&self, core: ShardId, was_turned_away: bool) -> bool {
        let active = &self.active[core.index()];
        if !active.load(SeqCst) {
            active.store(true, SeqCst);
        }
        if !was_turned_away && !self.is_asked() {
            return true;
        }
        let mut state = self.state.lock();
        let admitted = state.askers.is_empty() || state.passes.covers(core);
        state.passes = state.passes.without(core);
        if !admitted {
            state.waiting |= core;
        }
        admitted
    }

    /// Marks a core inactive. Returns the core to wake, if one is waiting for that.
    #[inline]
    pub fn leave(&self, core: ShardId) -> Option<ShardId> {
        let active = &self.active[core.index()];
        if !active.load(SeqCst) {
            return None;
        }
        active.store(false, SeqCst);
        let asker = self
            .is_asked()
            .then(|| self.state.lock().askers.front().copied());
        asker.flatten().filter(|&asker| asker != core)
    }

    /// Asks for a halt, if the core has not yet. True once it has the floor and all are still.
    pub fn ask(&self, core: ShardId) -> bool {
        let mut state = self.state.lock();
        if !state.askers.contains(&core) {
            state.askers.push_back(core);
            self.asked.store(true, SeqCst);
        }
        let still = !self.active.iter().any(|active| active.load(SeqCst));
        state.askers[0] == core && state.passes.is_empty() && still
    }

    /// Ends the halt. Returns the cores to wake.
    pub fn end(&self) -> ShardSet {
        let mut state = self.state.lock();
        state.askers.pop_front();
        state.passes = std::mem::take(&mut state.waiting);
        self.asked.store(!state.askers.is_empty(), SeqCst);
        state
            .askers
            .front()
            .map_or(state.passes, |&next| state.passes | next)
    }
}
