//! Expiry: lazily at a lookup, and actively by a sweep in slices.
//!
//! Each leaf of a table notes the earliest time at which anything in it is due. The sweep reads
//! only the leaves whose time has come, so a key with a TTL costs its eight bytes and no index.

use super::database::Due;
use super::view::Found;
use super::{Db, Entry, Event, Expired, Freeing, Millis, Shard, ShardId};
use crate::types::table::{Keyed, LeafNote, POSITIONS};

/// The work in one slice, in reads of an entry: about 100 to 300 microseconds.
const SLICE_WORK: usize = 4096;
/// A deletion costs about as much as this many reads.
const DELETION_WORK: usize = 8;
/// The most hash fields that one visit to a leaf removes: a slice's worth.
const MAX_FIELDS_PER_VISIT: usize = SLICE_WORK / DELETION_WORK;

/// Where a shard's sweep goes on.
#[derive(Clone, Copy, Default)]
pub(super) struct SweepCursor {
    db: usize,
    table: usize,
    position: u64,
    /// When it came to this leaf, if it is staying for the hash fields that were due by then.
    staying_since: Option<Millis>,
}

/// How a slice of the sweep went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    /// It reached the end of the last database.
    Finished,
    /// It spent most of its work on deleting, so there is likely much more.
    Fruitful,
    Sparse,
}

impl Entry {
    /// The earliest time at which the sweep has something to do here.
    #[inline]
    pub(super) fn due(&self) -> Due {
        let due = |expiry: Option<Millis>| expiry.map_or(Due::NEVER, Due);
        due(self.expiry()).join(due(self.earliest_field_expiry()))
    }
}

impl Shard {
    pub fn may_have_expired_keys(&self, now: Millis) -> bool {
        self.databases.iter().any(|database| database.due.0 < now)
    }
}

impl Db<'_> {
    /// Deals with a key that is due, and returns it if it lives on.
    #[cold]
    pub(super) fn expire_lazily(&mut self, found: Found, key: &[u8]) -> Option<Found> {
        match self.expired {
            Expired::Keep => Some(found),
            Expired::Hide => None,
            Expired::Delete => {
                self.stats.counters.expired_keys.add(1);
                let freeing = Freeing::lazily_if(self.config.lazyfree_lazy_expire);
                self.expel(found, key, freeing, Event::EXPIRED);
                None
            }
        }
    }

    /// Deletes a slice of the shard's expired keys.
    pub fn sweep(&mut self, shard: ShardId) -> Sweep {
        let (mut work, mut deleted) = (0, 0);
        let mut cursor = self.shard(shard).sweep;
        while work + deleted * DELETION_WORK < SLICE_WORK {
            let Some(database) = self.shard(shard).databases.get(cursor.db) else {
                self.shard_mut(shard).sweep = SweepCursor::default();
                return Sweep::Finished;
            };
            if database.due.0 >= self.now || cursor.table >= database.tables.len() {
                cursor = SweepCursor {
                    db: cursor.db + 1,
                    ..SweepCursor::default()
                };
                continue;
            }
            let (read, expired) =
                self.in_database(cursor.db, |db| db.sweep_leaf(shard, &mut cursor));
            work += 1 + read;
            deleted += expired;
        }
        self.shard_mut(shard).sweep = cursor;
        if deleted * DELETION_WORK >= work {
            Sweep::Fruitful
        } else {
            Sweep::Sparse
        }
    }

    /// Sweeps the leaf at the cursor, and moves on unless it has more due fields than a visit takes.
    /// Returns how many entries it read, and how many keys and fields it expired.
    fn sweep_leaf(&mut self, shard: ShardId, cursor: &mut SweepCursor) -> (usize, usize) {
        let now = self.now;
        let database = self.database_mut(shard);
        if (cursor.table, cursor.position) == (0, 0) {
            database.due_after_sweep = Due::NEVER;
        }
        let table = &mut database.tables[cursor.table];
        let end = table.leaf_range(cursor.position).end;
        let leaf = table.leaf_at_mut(cursor.position);
        let (mut read, mut overdue) = (0, Vec::new());
        if leaf.note.0 < now {
            read = leaf.len();
            let mut next = Due::NEVER;
            for entry in leaf.iter() {
                match entry.due() {
                    due if due.0 < now => overdue.push(entry.key().to_vec()),
                    due => next = next.join(due),
                }
            }
            leaf.note = next;
        }
        database.due_after_sweep = database.due_after_sweep.join(leaf.note);
        let mut fields = 0;
        for key in &overdue {
            if let Some(found) = self.lookup(self.slots.locate(key), key) {
                fields += self.sweep_fields(found, key, MAX_FIELDS_PER_VISIT - fields);
            }
        }
        let database = self.database_mut(shard);
        let arrival = cursor.staying_since.take().unwrap_or(now);
        let left = database.tables[cursor.table].leaf_at(cursor.position).note;
        if fields == MAX_FIELDS_PER_VISIT && left.0 < arrival {
            cursor.staying_since = Some(arrival);
        } else {
            cursor.position = end % POSITIONS;
            cursor.table += usize::from(end == POSITIONS);
            if cursor.table == database.tables.len() {
                database.due = database.due_after_sweep;
            }
        }
        (read, overdue.len() + fields)
    }
}
