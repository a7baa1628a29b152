//! Work on the data that follows a change of slots, in short exclusive units: deleting the keys of
//! slots that were taken away, and spreading the node's slots evenly over its shards.

use super::Cluster;
use crate::cluster::machine::SlotSet;
use crate::cluster::routes::Routes;
use crate::engine::{Core, Needs, Rank};
use crate::keyspace::{Caller, SLOTS, Slot, SlotMap};
use crate::persistence::{load, snapshot};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Each keeps a step to about a millisecond. A slot changes shards whole, whatever its size.
const DELETIONS_PER_STEP: usize = 1024;
const MOVED_KEYS_PER_STEP: usize = 16 << 10;
/// Clients have the cores to themselves for this long between steps.
const STEP_INTERVAL: Duration = Duration::from_millis(4);
/// For work that must wait for a snapshot, a load or a pause to end.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Slots move once a shard has more than its share by one part in this many.
const TOLERANCE: usize = 16;

#[derive(Default)]
pub struct Upkeep {
    /// Slots whose keys are yet to be deleted.
    doomed: SlotSet,
    is_balancing: bool,
    /// Whether the keys that were loaded at start-up have been compared with the slots.
    has_checked_data: bool,
    is_scheduled: bool,
}

impl Upkeep {
    pub fn follow(
        &mut self,
        cluster: &'static Cluster,
        core: &mut Core,
        routes: &Routes,
        lost: &SlotSet,
    ) {
        // A replica's keys are its master's business.
        self.doomed = match routes.is_replica {
            true => SlotSet::default(),
            false => &self.doomed | lost,
        };
        // Old keys must not show up in a slot that has come back.
        let returned = &self.doomed & &(&routes.held | &routes.importing);
        self.delete_keys(core, &returned, usize::MAX);
        self.is_balancing |= is_uneven(&core.policy.slots, &routes.held);
        self.schedule(cluster, core, Duration::ZERO);
    }

    fn schedule(&mut self, cluster: &'static Cluster, core: &mut Core, delay: Duration) {
        let has_work = self.is_balancing || !self.doomed.is_empty() || !self.has_checked_data;
        if has_work && !std::mem::replace(&mut self.is_scheduled, true) {
            core.timers.start(core.now + delay, move |core| {
                core.submit(Needs::EXCLUSIVE, move |core| step(cluster, core));
            });
        }
    }

    fn delete_keys(&mut self, core: &mut Core, slots: &SlotSet, mut budget: usize) {
        let mut db = core.workspace.db(Caller::default(), &[]);
        let emptied = slots.iter().take_while(|&number| {
            budget -= db.expel_from_slot(slot(number), budget);
            budget > 0
        });
        self.doomed = &self.doomed - &emptied.collect();
    }
}

fn slot(number: usize) -> Slot {
    Slot::new(number).expect("a set holds only slots")
}

fn step(cluster: &'static Cluster, core: &mut Core) {
    let loading = load::Progress::of(core.shared);
    let is_loading = core.policy.guards.has(Rank::Loading) || loading.is_beside.load(SeqCst);
    let is_saving = snapshot::Progress::of(core.shared).is_running()
        || core.workspace.shards().any(|shard| shard.has_snapshot());
    let mut path = cluster.data_path.lock();
    let (routes, upkeep) = (Arc::clone(&path.routes), &mut path.upkeep);
    let mut delay = STEP_INTERVAL;
    if is_loading {
        delay = RETRY_INTERVAL;
    } else if !std::mem::replace(&mut upkeep.has_checked_data, true) {
        let db = core.workspace.db(Caller::default(), &[]);
        let with_keys = (0..SLOTS).filter(|&number| db.count_in_slot(slot(number)) > 0);
        cluster
            .machine()
            .account_for(&(&with_keys.collect() - &upkeep.doomed));
        cluster.wake();
    } else if !upkeep.doomed.is_empty() && !core.policy.pauses.any() {
        upkeep.delete_keys(core, &upkeep.doomed.clone(), DELETIONS_PER_STEP);
    } else if upkeep.is_balancing && !is_saving {
        upkeep.is_balancing = !balance(core, &routes.held, MOVED_KEYS_PER_STEP);
    } else {
        delay = RETRY_INTERVAL;
    }
    upkeep.is_scheduled = false;
    core.read_clocks();
    upkeep.schedule(cluster, core, delay);
}

fn is_uneven(map: &SlotMap, held: &SlotSet) -> bool {
    let share = held.len().div_ceil(map.all().len());
    let mut counts = (map.all().iter()).map(|id| (held & &map.range(id).into()).len());
    counts.any(|count| count > share + share / TOLERANCE)
}

/// Where each shard's range would begin if all had equal shares, and where the last would end. No
/// range is empty.
fn even_edges(held: &SlotSet, shards: usize) -> Vec<usize> {
    let (held, mut edges) = (Vec::from_iter(held.iter()), vec![0]);
    for shard in 1..shards {
        let first = held.get(shard * held.len() / shards).copied().unwrap_or(0);
        edges.push(first.clamp(edges[shard - 1] + 1, SLOTS - (shards - shard)));
    }
    edges.push(SLOTS);
    edges
}

pub fn balance_at_once(core: &mut Core, held: &SlotSet) {
    balance(core, held, usize::MAX);
}

/// Moves the edges between shards towards even shares, past about `budget` keys. Says whether they
/// have arrived.
fn balance(core: &mut Core, held: &SlotSet, mut budget: usize) -> bool {
    let old = Arc::clone(&core.policy.slots);
    if held.is_empty() {
        return true;
    }
    let goal = even_edges(held, old.all().len());
    let mut edges = Vec::from_iter(old.all().iter().map(|id| old.range(id).start));
    edges.push(SLOTS);
    let db = core.workspace.db(Caller::default(), &[]);
    while budget > 0 && edges != goal {
        for at in 1..edges.len() - 1 {
            let crossed = if edges[at] < goal[at].min(edges[at + 1] - 1) {
                edges[at] += 1;
                edges[at] - 1
            } else if edges[at] > goal[at].max(edges[at - 1] + 1) {
                edges[at] -= 1;
                edges[at]
            } else {
                continue;
            };
            budget = budget.saturating_sub(db.count_in_slot(slot(crossed)));
        }
    }
    let ranges = edges.windows(2).map(|pair| pair[0]..pair[1]);
    let new = Arc::new(SlotMap::from_ranges(ranges.collect()));
    core.workspace.move_slots(&new);
    core.change_policy(|policy| policy.slots = new);
    edges == goal
}
