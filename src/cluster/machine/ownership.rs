//! Who has which slots, and who follows whom. Of two claims to a slot, the higher epoch wins.

use super::message::{Body, Message};
use super::{LinkId, Machine, Name, Node, Role, SlotSet, Transfer};
use crate::keyspace::Millis;

/// A master must have had no replica for this long before one moves to it: after a failover, its
/// own may be about to find it.
const ORPHAN_MILLIS: Millis = 5000;

impl Transfer {
    pub fn peer(self) -> Name {
        let (Self::To(peer) | Self::From(peer)) = self;
        peer
    }
}

impl Machine {
    pub fn importing(&self) -> SlotSet {
        let transfers = self.transfers.iter();
        let arriving = transfers.filter(|(_, it)| matches!(it, Transfer::From(_)));
        arriving.map(|(&slot, _)| slot).collect()
    }

    /// Takes slots from whoever has them, and gives them to `owner` if there is one.
    pub(super) fn assign(&mut self, slots: &SlotSet, owner: Option<Name>) {
        let mut has_replicas = false;
        for node in self.nodes.all_mut() {
            has_replicas |= node.is_replica();
            if node.has_vote() {
                node.slots = &node.slots - slots;
                node.disowned = &node.disowned - slots;
            }
        }
        if let Some(owner) = owner {
            let node = &mut self.nodes[owner];
            node.wants_replicas |= has_replicas && !node.has_vote();
            node.slots = &node.slots | slots;
        }
        self.changed();
    }

    pub(super) fn set_role(&mut self, name: Name, role: Role) {
        let node = &self.nodes[name];
        if node.role == role {
            return;
        }
        let shard = self.nodes.shard_of(node);
        let node = &mut self.nodes[name];
        node.wants_replicas = role == Role::Master && node.master().is_some();
        (node.role, node.shard) = (role, shard);
        (node.slots, node.disowned) = Default::default();
        if let Role::Replica(Some(master)) = role {
            self.nodes[master].wants_replicas = true;
        }
        self.changed();
    }

    /// Makes this node a replica.
    pub(super) fn follow(&mut self, master: Name) {
        log::info!(
            "Reconfiguring myself as a replica of {}",
            self.nodes[master]
        );
        self.set_role(self.me, Role::Replica(Some(master)));
        self.transfers.clear();
        (self.election, self.takeover, self.handover) = (None, None, None);
        self.replication = Default::default();
        self.announce(|_| true);
    }

    /// A replica whose master has become a replica follows that one's master.
    pub(super) fn follow_chain(&mut self) {
        if let Some(top) = self.leader().master()
            && self.myself().master().is_some()
            && self.nodes[top].is_master()
        {
            self.follow(top);
        }
    }

    pub(super) fn note_role_and_claim(&mut self, link: LinkId, message: &Message) {
        let sender = message.sender;
        if self.predates_promotion(message) {
            return;
        }
        let is_known = |&name: &Name| {
            name != sender && self.nodes.get(name).is_some_and(|it| !it.is_stranger())
        };
        let role = (message.master).map_or(Role::Master, |master| {
            Role::Replica(Some(master).filter(is_known))
        });
        let had_slots = self.nodes[sender].has_vote();
        self.set_role(sender, role);
        if let (true, Role::Replica(Some(successor))) = (had_slots, role) {
            // Its word may come before its successor's, and the slots must not fall between them.
            self.note_update(successor, message.epoch, &message.slots);
            self.follow_chain();
        }
        let leader = self.nodes.leader(&self.nodes[sender]);
        if leader.slots != message.slots || !leader.disowned.is_empty() {
            if role == Role::Master {
                self.weigh_claim(sender, message.epoch, &message.slots);
            }
            self.correct(link, message);
        }
        let myself = self.myself();
        // Of two masters with one epoch, the one with the lower name moves on.
        if role == Role::Master
            && myself.is_master()
            && myself.epoch == message.epoch
            && self.me < sender
        {
            self.take_new_epoch();
        }
    }

    /// Two links lead to each node, so what it said as a replica can come after the news that it
    /// has replaced its master. Believing that would leave its slots with no owner.
    fn predates_promotion(&self, message: &Message) -> bool {
        let sender = &self.nodes[message.sender];
        let master = message.master.and_then(|name| self.nodes.get(name));
        master.is_some_and(|it| it.shard == sender.shard && !it.has_vote())
            && message.epoch < sender.epoch
            && !(&message.slots & &sender.slots).is_empty()
    }

    /// It stops at the last that nodes.conf and the bus can be read with.
    pub(super) fn advance_epoch(&mut self) {
        self.current_epoch = (self.current_epoch + 1).min(i64::MAX as u64);
    }

    pub(super) fn take_new_epoch(&mut self) {
        self.advance_epoch();
        self.nodes[self.me].epoch = self.current_epoch;
        self.changed();
    }

    /// A master that holds some of these slots by a later epoch.
    pub(super) fn later_owner(&self, slots: &SlotSet, epoch: u64) -> Option<&Node> {
        let holds_any = |node: &Node| !(&(&node.slots & slots) - &node.disowned).is_empty();
        let mut nodes = self.nodes.all().iter();
        nodes.find(|node| node.epoch > epoch && node.has_vote() && holds_any(node))
    }

    fn correct(&mut self, link: LinkId, message: &Message) {
        let owner = self.later_owner(&message.slots, message.epoch);
        if let Some(owner) = owner.filter(|owner| owner.name != message.sender) {
            let update = Body::Update {
                owner: owner.name,
                epoch: owner.epoch,
                slots: &owner.slots - &owner.disowned,
            };
            self.send(vec![link], update);
        }
    }

    pub(super) fn note_update(&mut self, owner: Name, epoch: u64, slots: &SlotSet) {
        if owner != self.me && self.nodes.get(owner).is_some_and(|it| it.epoch < epoch) {
            self.set_role(owner, Role::Master);
            self.nodes[owner].epoch = epoch;
            self.is_unsaved = true;
            self.weigh_claim(owner, epoch, slots);
        }
    }

    fn weigh_claim(&mut self, claimant: Name, epoch: u64, claimed: &SlotSet) {
        let node = &mut self.nodes[claimant];
        node.disowned = &node.slots - claimed;
        let mut won = claimed - &node.slots;
        if !self.transfers.is_empty() {
            // Only the operator ends an import.
            won = &won - &self.importing();
        }
        for rival in self.nodes.all() {
            if rival.epoch >= epoch && rival.has_vote() {
                won = &won - &(&rival.slots - &rival.disowned);
            }
        }
        if won.is_empty() {
            return;
        }
        let taken = &self.leader().slots & &won;
        self.assign(&won, Some(claimant));
        let is_successor = taken == *claimed || self.config.cluster_allow_replica_migration;
        if !taken.is_empty() && !self.leader().has_vote() && is_successor {
            self.follow(claimant);
        } else if !taken.is_empty() && self.myself().is_master() {
            // What is left of a slot that was on its way there can still be moved, and is kept.
            let is_leaving =
                |slot: &usize| self.transfers.get(slot) == Some(&Transfer::To(claimant));
            let lost = taken.iter().filter(|slot| !is_leaving(slot)).collect();
            self.lost_slots = &self.lost_slots | &lost;
        }
    }

    /// A master that has no working replica gets one from a master that has the most. Every
    /// replica works out the same choice: the lowest name.
    pub(super) fn consider_moving(&mut self) {
        let may_move = self.is_up && self.config.cluster_allow_replica_migration;
        let Some(master) = self.myself().master().filter(|_| may_move) else {
            return;
        };
        let working = self.nodes.all().iter().filter(|it| !it.has_failed());
        let mut pairs = Vec::from_iter(working.filter_map(|it| Some((it.master()?, it.name))));
        pairs.sort_unstable();
        let mut orphan = None;
        for node in self.nodes.all_mut() {
            let is_orphan = node.wants_replicas
                && node.has_vote()
                && !node.has_failed()
                && pairs.binary_search_by_key(&node.name, |it| it.0).is_err();
            node.orphaned_at = is_orphan.then(|| node.orphaned_at.unwrap_or(self.now));
            if node
                .orphaned_at
                .is_some_and(|at| self.now - at > ORPHAN_MILLIS)
            {
                orphan = orphan.or(Some(node.name));
            }
        }
        let Some(orphan) = orphan else { return };
        let families = pairs.chunk_by(|left, right| left.0 == right.0);
        let families = families.filter(|it| !self.nodes[it[0].0].has_failed());
        let richest = families.min_by_key(|it| (std::cmp::Reverse(it.len()), it[0].1));
        let well = self.nodes.replicas_of(master).filter(|it| it.is_well());
        if richest.is_some_and(|it| it.len() > 1 && it[0].1 == self.me)
            && well.count() > self.config.cluster_migration_barrier
        {
            log::info!("Migrating to orphaned master {orphan}");
            self.follow(orphan);
        }
    }
}
