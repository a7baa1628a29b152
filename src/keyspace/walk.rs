//! Reads of a whole database. The unit must hold every shard.

use super::{Db, Entry, Expired, SLOTS};
use crate::types::table::{Keyed, POSITIONS};

/// How many expired keys RANDOMKEY draws, where it cannot delete them, before it stops drawing.
const MAX_HIDDEN_DRAWS: usize = 100;

impl Db<'_> {
    /// The number of keys, counting expired ones that are not deleted yet.
    pub fn len(&self) -> usize {
        let shards = self.slots.all().iter();
        shards.map(|shard| self.database(shard).len()).sum()
    }

    /// The live entries.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        let shards = self.slots.all().iter();
        let tables = shards.flat_map(|shard| self.database(shard).tables_from(0));
        let entries = tables.flat_map(|(_, table)| table.iter());
        entries.filter(|entry| self.is_live(entry))
    }

    /// Visits the live entries among about `count`, and returns the next cursor, or 0 at the end.
    /// A cursor is a slot and a position in its table, so it is below 2^46.
    pub fn scan(&mut self, cursor: u64, count: usize, mut visit: impl FnMut(&Entry)) -> u64 {
        let first_slot = (cursor / POSITIONS).min(SLOTS as u64) as usize;
        let (mut seen, mut expired, mut next) = (0, Vec::new(), 0);
        let shards = self.slots.all().iter();
        for (slot, table) in shards.flat_map(|shard| self.database(shard).tables_from(first_slot)) {
            let from = if slot == first_slot {
                cursor % POSITIONS
            } else {
                0
            };
            let slot_start = slot as u64 * POSITIONS;
            if seen >= count {
                next = slot_start;
                break;
            }
            let position = table.scan(from, count - seen, |entry| {
                seen += 1;
                if self.is_live(entry) {
                    visit(entry);
                } else {
                    expired.push(entry.key().to_vec());
                }
            });
            if position != 0 {
                next = slot_start + position;
                break;
            }
        }
        for key in &expired {
            self.lookup(self.slots.locate(key), key);
        }
        next
    }

    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        let mut rng = self.rng();
        for draws in 1.. {
            let mut rank = Some(self.len())
                .filter(|&len| len > 0)
                .map(|len| rng.usize(..len))?;
            let mut databases = self.slots.all().iter().map(|shard| self.database(shard));
            let database = databases.find(|database| {
                let here = rank < database.len();
                rank = rank.saturating_sub(database.len());
                here
            })?;
            let key = database.random(&mut rng)?.key().to_vec();
            if self.lookup(self.slots.locate(&key), &key).is_some() {
                return Some(key);
            } else if self.expired == Expired::Hide && draws == MAX_HIDDEN_DRAWS {
                // As in Redis, a replica settles for an expired key. It may keep them for good.
                return match self.config.replicaof {
                    Some(_) => Some(key),
                    None => self.entries().next().map(|entry| entry.key().to_vec()),
                };
            }
        }
        None
    }
}
