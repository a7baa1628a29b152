//! Keys by their slots, and the move of whole slots between shards. There is one database here,
//! as in a cluster.

use super::database::{Database, SlotTable};
use super::{Db, Event, Freeing, ShardId, Slot, SlotMap, Workspace};
use crate::types::table::Keyed;

impl Db<'_> {
    fn table_of(&self, slot: Slot) -> Option<&SlotTable> {
        let database = self.database(self.slots.owner(slot));
        database.tables.get(slot.index() - database.slots.start)
    }

    /// Expired keys count until they are deleted.
    pub fn count_in_slot(&self, slot: Slot) -> usize {
        self.table_of(slot).map_or(0, SlotTable::len)
    }

    pub fn keys_in_slot(&self, slot: Slot) -> impl Iterator<Item = &[u8]> {
        let entries = self.table_of(slot).into_iter().flat_map(SlotTable::iter);
        entries.map(Keyed::key)
    }

    /// Deletes up to `limit` of a slot's keys on the server's own account, and says how many.
    pub fn expel_from_slot(&mut self, slot: Slot, limit: usize) -> usize {
        let keys = Vec::from_iter(self.keys_in_slot(slot).take(limit).map(<[u8]>::to_vec));
        let freeing = Freeing::lazily_if(self.config.lazyfree_lazy_server_del);
        for key in &keys {
            let (found, _) = (self.search(self.locate(key), key)).expect("the key was just listed");
            self.expel(found, key, freeing, Event::SILENT);
        }
        keys.len()
    }
}

impl Workspace {
    /// Whether a live key has this name. `None` if its shard is not in hand.
    pub fn holds_key(&self, key: &[u8]) -> Option<bool> {
        let at = self.slots.locate(key);
        let table = self.shard_if_held(at.shard)?.databases[0].table(&at);
        let entry = table.and_then(|table| table.get(at.probe(key)));
        Some(entry.is_some_and(|entry| !entry.is_expired(self.now)))
    }

    /// Gives each shard the slots that it has in `new`, with all that belongs to their keys. No key
    /// changes. Every shard must be in hand, no snapshot may be running, and `new` must be put in
    /// force in the same unit.
    pub fn move_slots(&mut self, new: &SlotMap) {
        let is_changed = |&id: &ShardId| self.slots.range(id) != new.range(id);
        let changed = Vec::from_iter(new.all().iter().filter(is_changed));
        let mut tables = Vec::new();
        for &id in &changed {
            let shard = self.shard_mut(id);
            assert!(!shard.has_snapshot(), "slots moved under a snapshot");
            shard.sweep = Default::default();
            let [database]: &mut [Database; 1] = (&mut shard.databases[..])
                .try_into()
                .expect("there is one database");
            tables.extend(database.set_slots(new.range(id)));
        }
        for (slot, table) in tables {
            self.shard_mut(new.owner(slot)).databases[0].adopt_table(slot, table);
        }
        for id in changed {
            self.move_bystanders(id, new);
        }
    }

    /// Moves the clients that wait on, watch or track keys which have left a shard.
    fn move_bystanders(&mut self, id: ShardId, new: &SlotMap) {
        let owner = |key: &[u8]| new.owner(Slot::of(key));
        let has_left = |key: &[u8]| owner(key) != id;
        let shard = self.shard_mut(id);
        let queues = shard.waiters.take_if(has_left);
        let watches = shard.watches.take_if(has_left);
        let tracked = shard.tracked.take_if(has_left);
        for (db, key, queue) in queues {
            self.shard_mut(owner(&key)).waiters.put(db, key, queue);
        }
        for (key, watches) in watches {
            self.shard_mut(owner(&key)).watches.put(key, watches);
        }
        for tracked in tracked {
            self.shard_mut(owner(tracked.key())).tracked.put(tracked);
        }
    }
}
