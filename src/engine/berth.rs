//! Where a core leaves its shard while it sleeps, so that a unit can use it without a wake-up.
//!
//! Taking the shard from its berth is a loan like any other: it happens at the unit's turn only.

use crate::keyspace::Shard;
use parking_lot::Mutex;

#[derive(Default)]
enum State {
    /// The owner has the shard, or will be sent it.
    #[default]
    Closed,
    Holding(Box<Shard>),
    Borrowed,
}

#[derive(Default)]
pub struct Berth(Mutex<State>);

impl Berth {
    pub fn leave(&self, shard: Box<Shard>) {
        *self.0.lock() = State::Holding(shard);
    }

    /// Closes the berth. If the shard is not in it, its borrower will send it home.
    pub fn reclaim(&self) -> Option<Box<Shard>> {
        match std::mem::take(&mut *self.0.lock()) {
            State::Holding(shard) => Some(shard),
            State::Closed | State::Borrowed => None,
        }
    }

    /// The shard, if it is here and this is its next turn.
    pub fn borrow(&self, turn: u64) -> Option<Box<Shard>> {
        let mut state = self.0.try_lock()?;
        match std::mem::replace(&mut *state, State::Borrowed) {
            State::Holding(shard) if shard.next_turn == turn => Some(shard),
            other => {
                *state = other;
                None
            }
        }
    }

    /// Puts a borrowed shard back. It is handed back to the caller, to be sent home, if its owner
    /// wants it or has work to do on it.
    pub fn put_back(&self, shard: Box<Shard>) -> Option<Box<Shard>> {
        let mut state = self.0.lock();
        if matches!(*state, State::Borrowed) && !shard.needs_owner() {
            *state = State::Holding(shard);
            return None;
        }
        *state = State::Closed;
        Some(shard)
    }
}
