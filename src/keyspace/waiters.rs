//! Blocked clients, as the shards of their keys know them.
//!
//! A blocked client holds nothing. It leaves a waiter in the queue of each key, with a command to
//! run for it when that key changes. Whoever claims the waiter first settles it: a shard, the
//! timeout or a disconnect. The other queues drop it when they next meet it, or at a sweep.

use super::{Db, Millis, ShardId};
use crate::protocol::{Protocol, Reply};
use crate::types::Kind;
use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::sync::Arc;

/// A key to wait on, and the command that serves the client from that key alone.
#[derive(Debug)]
pub struct WaitedKey {
    pub key: Vec<u8>,
    /// Keys can share a long word.
    pub retry: Vec<Arc<[u8]>>,
}

impl WaitedKey {
    /// The retry is an ordinary command, as a rule the blocking one itself with this one key. If
    /// it blocks again, the client goes on waiting with its first deadline.
    pub fn new(key: &[u8], retry: &[&[u8]]) -> Self {
        Self {
            key: key.to_vec(),
            retry: retry.iter().map(|&word| word.into()).collect(),
        }
    }
}

#[derive(Debug)]
pub struct Wait {
    pub keys: Vec<WaitedKey>,
    /// The retry runs only while the key holds this kind of value,
    pub kind: Kind,
    /// unless this is set: XREADGROUP has to learn that its stream is gone.
    pub wakes_without_key: bool,
    pub deadline: Option<Millis>,
}

impl Db<'_> {
    /// False in a transaction or a script.
    pub fn may_block(&self) -> bool {
        self.caller.may_block
    }

    /// Blocks the client, or where it may not block, replies as a timeout would.
    pub fn block(&mut self, wait: Wait, out: &mut Reply) {
        if self.may_block() {
            self.effects.wait = Some(wait);
        } else {
            out.null_array();
        }
    }

    /// Has the waiters on a key try again, though its value has not changed.
    pub fn wake_waiters(&mut self, key: &[u8]) {
        self.effects.ready.push_back((self.index, key.to_vec()));
    }
}

#[derive(Debug)]
pub struct Waiter {
    pub wait: Wait,
    pub db: usize,
    pub protocol: Protocol,
    /// The core of the client, and its number there.
    pub core: ShardId,
    pub client: u64,
    /// The client's own ways, if it subscribes or tracks keys.
    pub listener: Option<super::Caller>,
    settled: Mutex<bool>,
}

/// The sole right to settle a waiter. Dropping it leaves the waiter waiting.
pub struct Claim<'a>(MutexGuard<'a, bool>);

impl Claim<'_> {
    pub fn settle(mut self) {
        *self.0 = true;
    }
}

impl Waiter {
    pub fn new(wait: Wait, db: usize, protocol: Protocol, core: ShardId, client: u64) -> Self {
        Self {
            wait,
            db,
            protocol,
            core,
            client,
            listener: None,
            settled: Mutex::new(false),
        }
    }

    /// `None` if the waiter is settled. A rival's claim lasts for one command at most.
    pub fn claim(&self) -> Option<Claim<'_>> {
        Some(self.settled.lock())
            .filter(|settled| !**settled)
            .map(Claim)
    }

    fn is_settled(&self) -> bool {
        self.settled.try_lock().is_some_and(|settled| *settled)
    }
}

/// The waiters on one key, oldest first, each with the index of the key among its own.
#[derive(Default)]
pub struct Queue {
    pub waiters: VecDeque<(Arc<Waiter>, usize)>,
    /// Whether any of them may have `wakes_without_key`.
    pub wakes_without_key: bool,
}

#[derive(Default)]
pub struct Waiters {
    by_db: HashMap<usize, HashMap<Vec<u8>, Queue>>,
    /// A sweep comes after this many more arrivals, so settled waiters never outnumber the rest much.
    arrivals_until_sweep: usize,
}

impl Waiters {
    #[inline]
    pub(super) fn any_on(&self, db: usize, key: &[u8]) -> bool {
        !self.by_db.is_empty()
            && self
                .by_db
                .get(&db)
                .is_some_and(|keys| keys.contains_key(key))
    }

    pub(super) fn keys_in(&self, db: usize) -> impl Iterator<Item = Vec<u8>> {
        self.by_db
            .get(&db)
            .into_iter()
            .flat_map(HashMap::keys)
            .cloned()
    }

    pub fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.by_db.values().flat_map(HashMap::values)
    }

    pub fn queue(&mut self, db: usize, key: &[u8]) -> Option<&mut Queue> {
        self.by_db.get_mut(&db)?.get_mut(key)
    }

    pub fn add(&mut self, waiter: &Arc<Waiter>, key_index: usize) {
        match self.arrivals_until_sweep.checked_sub(1) {
            Some(left) => self.arrivals_until_sweep = left,
            None => self.sweep(),
        }
        let keys = self.by_db.entry(waiter.db).or_default();
        let key = &waiter.wait.keys[key_index].key[..];
        let queue = keys.entry_ref(key).or_default();
        queue.wakes_without_key |= waiter.wait.wakes_without_key;
        queue.waiters.push_back((Arc::clone(waiter), key_index));
    }

    /// Takes out the queues of some keys, each with its database, for another shard to `put`.
    pub(super) fn take_if(&mut self, test: impl Fn(&[u8]) -> bool) -> Vec<(usize, Vec<u8>, Queue)> {
        let mut taken = Vec::new();
        for (&db, keys) in &mut self.by_db {
            let queues = keys.extract_if(|key, _| test(key));
            taken.extend(queues.map(|(key, queue)| (db, key, queue)));
        }
        taken
    }

    pub(super) fn put(&mut self, db: usize, key: Vec<u8>, queue: Queue) {
        self.by_db.entry(db).or_default().insert(key, queue);
    }

    /// Drops the settled waiters.
    pub fn sweep(&mut self) {
        const MIN_ARRIVALS_BETWEEN_SWEEPS: usize = 64;
        let mut waiting = 0;
        self.by_db.retain(|_, keys| {
            keys.retain(|_, queue| {
                queue.waiters.retain(|(waiter, _)| !waiter.is_settled());
                waiting += queue.waiters.len();
                !queue.waiters.is_empty()
            });
            !keys.is_empty()
        });
        self.arrivals_until_sweep = waiting + MIN_ARRIVALS_BETWEEN_SWEEPS;
    }
}
