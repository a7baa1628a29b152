//! Keys that a writable replica's own clients have left with a time. No master will delete them.

use super::{Db, Expired, Located, Millis, ShardId};
use hashbrown::HashMap;
use std::collections::BTreeSet;

/// About a hundred microseconds of deleting.
const KEYS_PER_SLICE: usize = 256;

/// A key with its database.
type Name = (usize, Vec<u8>);

#[derive(Default)]
pub struct LocalExpiries {
    by_name: HashMap<Name, Millis>,
    by_time: BTreeSet<(Millis, Name)>,
}

impl LocalExpiries {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn has_due(&self, now: Millis) -> bool {
        self.by_time.first().is_some_and(|(time, _)| *time < now)
    }

    fn set(&mut self, name: Name, time: Option<Millis>) {
        if let Some(earlier) = self.by_name.remove(&name) {
            self.by_time.remove(&(earlier, name.clone()));
        }
        if let Some(time) = time {
            self.by_name.insert(name.clone(), time);
            self.by_time.insert((time, name));
        }
    }

    fn pop_due(&mut self, now: Millis) -> Option<(Millis, Name)> {
        let (time, name) = self.has_due(now).then(|| self.by_time.pop_first())??;
        self.by_name.remove(&name);
        Some((time, name))
    }
}

impl Db<'_> {
    #[cold]
    pub(super) fn note_local_write(&mut self, at: &Located, key: &[u8]) {
        let time = self.search(*at, key).and_then(|(_, entry)| entry.expiry());
        let name = (self.index, key.to_vec());
        self.shard_mut(at.shard).local_expiries.set(name, time);
    }

    /// Deletes a slice of them. One that has another time by now is the master's again.
    pub fn sweep_local(&mut self, shard: ShardId) {
        let (now, usual) = (self.now, self.expired);
        self.expired = Expired::Delete;
        for _ in 0..KEYS_PER_SLICE {
            let Some((time, (index, key))) = self.shard_mut(shard).local_expiries.pop_due(now)
            else {
                break;
            };
            let at = self.slots.locate(&key);
            self.in_database(index, |db| {
                let found = (at.shard == shard).then(|| db.search(at, &key)).flatten();
                if found.is_some_and(|(_, entry)| entry.expiry() == Some(time)) {
                    db.lookup(at, &key);
                }
            });
        }
        self.expired = usual;
    }
}
