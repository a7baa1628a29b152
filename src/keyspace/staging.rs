//! Data that is loaded beside the keyspace, on any thread, and then takes its place in one unit.

use super::database::Database;
use super::{Db, Entry, Event, Freeing, Located, ShardId, SlotMap};
use crate::types::table::{Keyed, Table};

/// The future contents of one shard.
pub struct StagedShard {
    id: ShardId,
    databases: Vec<Database>,
}

impl StagedShard {
    pub fn new(id: ShardId, slots: &SlotMap, databases: usize) -> Self {
        let databases = (0..databases).map(|_| Database::new(slots.range(id)));
        Self {
            id,
            databases: databases.collect(),
        }
    }

    /// Adds an entry whose key is `at` in this shard. It is given back if its key is there already.
    #[inline]
    pub fn insert(&mut self, db: usize, at: &Located, entry: Entry) -> Result<(), Entry> {
        let database = &mut self.databases[db];
        let table = database.table(at);
        if table.is_some_and(|table| table.get(at.probe(entry.key())).is_some()) {
            return Err(entry);
        }
        database.insert(at, entry);
        Ok(())
    }
}

impl Db<'_> {
    /// Replaces all the data, through the gate and with nothing logged. The unit must hold every
    /// shard, and slots must lie as they did when the data was staged.
    pub fn replace_all(&mut self, staged: Vec<StagedShard>) {
        self.invalidate_all(Freeing::Lazily);
        for StagedShard { id, databases } in staged {
            for (index, database) in databases.into_iter().enumerate() {
                self.in_database(index, |db| {
                    db.replace_database(id, database, Freeing::Lazily)
                });
            }
        }
        self.effects.changed = false;
    }

    /// Whether any of the staged keys is there already.
    pub fn holds_any_of(&mut self, staged: &[StagedShard]) -> bool {
        let mut databases = staged.iter().flat_map(|it| it.databases.iter().enumerate());
        databases.any(|(index, database)| {
            let mut entries = database.tables.iter().flat_map(Table::iter);
            self.in_database(index, |db| entries.any(|it| db.peek(it.key()).is_some()))
        })
    }

    /// Adds the data key by key, over any key of the same name, with nothing logged. Slots may have
    /// moved since it was staged.
    pub fn merge_all(&mut self, staged: Vec<StagedShard>) {
        for shard in staged {
            for (index, database) in shard.databases.into_iter().enumerate() {
                for entry in database.tables.into_iter().flat_map(Table::into_items) {
                    let key = entry.key().to_vec();
                    self.in_database(index, |db| db.store_entry(&key, entry, Event::SILENT));
                }
            }
        }
        self.effects.changed = false;
    }
}
