//! Eviction: picks keys by sampling, and deletes them through the gate.
//!
//! A round draws its sample from all shards and databases, from each in proportion to its keys, so
//! a key's chance does not depend on where it lives. The unit must hold every shard.

use super::database::{Database, Due};
use super::{Db, Entry, Event, Expired, Freeing, ShardId};
use crate::config::EventClasses;
use crate::config::MaxmemoryPolicy::{self, *};
use crate::stats::memory::thread_balance_bytes;
use crate::types::table::{Keyed, LeafNote, POSITIONS};

/// The most keys that a round evicts. It draws `maxmemory-samples` for each of them.
const ROUND_KEYS: usize = 16;
/// More samples than this no longer change what is picked.
const MAX_SAMPLES: usize = 64;
/// If at least one key in this many has a TTL, such keys are found by drawing at random.
const MAX_DRAWS_FOR_EXPIRING: usize = 8;
/// Otherwise a round reads up to this many entries of a database: some 200 microseconds.
const MAX_SEARCH_READS: usize = 8192;
/// The elements from which a collection's size is judged.
const SIZE_SAMPLES: usize = 5;

/// A table of a database, and a position in it.
pub(super) type LeafPlace = (usize, u64);

/// One shard's part of one database, and what the round takes from it.
struct Source {
    shard: ShardId,
    db: usize,
    eligible: usize,
    draws: usize,
    /// Where keys with a TTL are, if they are too rare to draw at random.
    leaves: Option<Vec<LeafPlace>>,
}

fn takes_any_key(policy: MaxmemoryPolicy) -> bool {
    matches!(policy, AllKeysLru | AllKeysLfu | AllKeysRandom)
}

impl Db<'_> {
    /// Evicts a few keys, and stops once `wanted` bytes are free. Returns the bytes that are free
    /// or soon will be, or `None` if the policy has no key to take.
    pub fn evict(&mut self, wanted: usize) -> Option<usize> {
        let sources = self.share_out_draws()?;
        let mut rng = self.rng();
        let mut sample = Vec::new();
        for source in &sources {
            let database = &self.shard(source.shard).databases[source.db];
            let drawn = database.draw(source, self.config.maxmemory_policy, &mut rng);
            sample.extend(drawn.iter().map(|&it| (self.worth(it), source.db, it)));
        }
        rng.shuffle(&mut sample);
        sample.sort_by_key(|(worth, ..)| *worth);
        let quota = sample.len().div_ceil(self.samples());
        let victims = sample[..quota].iter();
        let victims = Vec::from_iter(victims.map(|(_, db, entry)| (*db, entry.key().to_vec())));
        let mut freed = 0;
        for (index, key) in &victims {
            if freed < wanted {
                freed += self.in_database(*index, |db| db.evict_key(key));
            }
        }
        Some(freed)
    }

    fn samples(&self) -> usize {
        match self.config.maxmemory_policy {
            AllKeysRandom | VolatileRandom => 1,
            // Few keys have the lowest count, and evicting any other throws its history away.
            AllKeysLfu | VolatileLfu => (3 * self.config.maxmemory_samples).min(MAX_SAMPLES),
            _ => self.config.maxmemory_samples.min(MAX_SAMPLES),
        }
    }

    fn share_out_draws(&mut self) -> Option<Vec<Source>> {
        let policy = Some(self.config.maxmemory_policy).filter(|it| *it != NoEviction)?;
        let mut sources = Vec::new();
        for shard in self.slots.all().iter() {
            for (db, database) in self.shard(shard).databases.iter().enumerate() {
                let eligible = match takes_any_key(policy) {
                    true => database.len(),
                    false => database.expiring(),
                };
                sources.extend((eligible > 0).then_some(Source {
                    shard,
                    db,
                    eligible,
                    draws: 0,
                    leaves: None,
                }));
            }
        }
        let total = sources.iter().map(|it| it.eligible).reduce(|a, b| a + b)?;
        // Evenly spaced marks from a random start give each source its exact share on average.
        let (draws, mut passed) = (ROUND_KEYS * self.samples(), self.rng.usize(..total));
        for source in &mut sources {
            passed += source.eligible * draws;
            (source.draws, passed) = (passed / total, passed % total);
            let database = &mut self.shard_mut(source.shard).databases[source.db];
            if source.eligible * MAX_DRAWS_FOR_EXPIRING < database.len() {
                source.leaves = Some(database.next_leaves_with_ttl(source.draws));
            }
        }
        Some(sources)
    }

    /// The lowest goes first.
    fn worth(&self, entry: &Entry) -> u64 {
        match self.config.maxmemory_policy {
            _ if entry.is_expired(self.now) => 0,
            AllKeysLru | VolatileLru => u64::MAX - entry.idle_millis(self.now),
            AllKeysLfu | VolatileLfu => 1 + u64::from(entry.frequency(self.now, self.config)),
            VolatileTtl => entry.expiry().unwrap_or(u64::MAX),
            AllKeysRandom | VolatileRandom | NoEviction => 1,
        }
    }

    /// A key that was drawn twice frees nothing the second time.
    fn evict_key(&mut self, key: &[u8]) -> usize {
        let Some((found, entry)) = self.search(self.slots.locate(key), key) else {
            return 0;
        };
        let (size, balance) = (entry.memory_usage(SIZE_SAMPLES), thread_balance_bytes());
        if entry.is_expired(self.now) && self.expired == Expired::Delete {
            self.expire_lazily(found, key);
        } else {
            self.stats.counters.evicted_keys.add(1);
            let freeing = Freeing::lazily_if(self.config.lazyfree_lazy_eviction);
            self.expel(
                found,
                key,
                freeing,
                Event::of(EventClasses::EVICTED, "evicted"),
            );
        }

        // What the deletion adds to the log and to messages soon leaves, and so does a large value.
        size.max((balance - thread_balance_bytes()).max(0) as usize)
    }
}

impl Database {
    fn draw(
        &self,
        source: &Source,
        policy: MaxmemoryPolicy,
        rng: &mut fastrand::Rng,
    ) -> Vec<&Entry> {
        let is_eligible = |entry: &&Entry| takes_any_key(policy) || entry.expiry().is_some();
        let Some(leaves) = &source.leaves else {
            let drawn = std::iter::from_fn(|| self.random(rng));
            return drawn.filter(is_eligible).take(source.draws).collect();
        };
        let leaves = leaves.iter();
        let entries = leaves.flat_map(|&(table, at)| self.tables[table].leaf_at(at).iter());
        rng.choose_multiple(entries.filter(is_eligible), source.draws)
    }

    /// Goes on round the leaves until they hold `wanted` keys with a TTL. It corrects the notes of
    /// those it reads, so that a leaf whose last such key has gone is not read again.
    fn next_leaves_with_ttl(&mut self, wanted: usize) -> Vec<LeafPlace> {
        let (mut leaves, mut found, mut reads) = (Vec::new(), 0, 0);
        let (count, mut tables_left) = (self.tables.len(), self.tables.len());
        while found < wanted && reads < MAX_SEARCH_READS && tables_left > 0 {
            let (index, position) = self.eviction_cursor;
            let table = &mut self.tables[index];
            let end = table.leaf_range(position).end;
            let leaf = table.leaf_at_mut(position);
            if leaf.note != Due::NEVER {
                let expiring = leaf.iter().filter(|it| it.expiry().is_some()).count();
                leaf.note = leaf.iter().map(Entry::due).fold(Due::NEVER, Due::join);
                leaves.extend((expiring > 0).then_some((index, position)));
                (found, reads) = (found + expiring, reads + leaf.len());
            }
            let is_table_done = usize::from(end == POSITIONS);
            tables_left -= is_table_done;
            self.eviction_cursor = ((index + is_table_done) % count, end % POSITIONS);
        }
        leaves
    }
}
