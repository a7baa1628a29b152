//! Heartbeats, and the rumors of third nodes that they carry.

use super::message::{Beat, Body, Extensions, Marks, Message, Rumor};
use super::{Health, LinkId, Machine, Name, Node, NodeFlags, Role};
use crate::keyspace::Millis;

/// A heartbeat tells of a tenth of the nodes and of all suspects, but of at least this many.
const MIN_RUMORS: usize = 3;
/// How far ahead of ours another node's clock may be for its times to be believed.
const MAX_CLOCK_LEAD_MILLIS: Millis = 500;
/// Long enough for the news that a node is forgotten to reach every other.
pub(super) const BAN_SECONDS: u64 = 60;

impl Machine {
    pub(super) fn flags_of(&self, node: &Node) -> NodeFlags {
        let role = match node.role {
            Role::Stranger { .. } => NodeFlags::HANDSHAKE,
            Role::Master => NodeFlags::MASTER,
            Role::Replica(_) => NodeFlags::REPLICA,
        };
        let mut flags = match node.health {
            Health::Good => role,
            Health::Suspected => role | NodeFlags::SUSPECTED,
            Health::Failed { .. } => role | NodeFlags::FAILED,
        };
        if node.name == self.me {
            flags |= NodeFlags::MYSELF;
        } else if !node.address.is_known() {
            flags |= NodeFlags::NO_ADDRESS;
        }
        if node.never_takes_over {
            flags |= NodeFlags::NO_FAILOVER;
        }
        if node.wants_replicas {
            flags |= NodeFlags::WANTS_REPLICAS;
        }
        flags
    }

    pub(super) fn send_heartbeat(&mut self, link: LinkId, beat: Beat) {
        let start = self.rng.usize(..self.nodes.all().len());
        let receiver = self.node_of(link);
        let is_news = |node: &&Node| {
            node.name != self.me
                && receiver.is_none_or(|it| it.name != node.name)
                && !node.is_stranger()
                && node.address.is_known()
        };
        let (before, after) = self.nodes.all().split_at(start);
        let drawn = after.iter().chain(before).filter(is_news);
        let drawn = drawn.filter(|node| node.health != Health::Suspected);
        let drawn = drawn.take(MIN_RUMORS.max(self.nodes.all().len() / 10));
        let suspects = self.suspects.iter().filter_map(|&it| self.nodes.get(it));
        let told = drawn.chain(suspects.filter(is_news));
        let rumors = told.map(|node| self.rumor_of(node)).collect();
        let extensions = self.extensions_for(receiver);
        self.send(vec![link], Body::Heartbeat(beat, rumors, extensions));
    }

    fn rumor_of(&self, node: &Node) -> Rumor {
        Rumor {
            name: node.name,
            address: node.address.clone(),
            flags: self.flags_of(node),
            pinged_at_seconds: (node.pinged_at.unwrap_or(0) / 1000) as u32,
            answered_at_seconds: (node.answered_at / 1000) as u32,
        }
    }

    /// Redis 7.0 knows the host name alone, and logs a warning for each other extension.
    fn extensions_for(&self, receiver: Option<&Node>) -> Extensions {
        let myself = self.myself();
        let mut extensions = Extensions {
            hostname: myself.hostname.clone(),
            ..Extensions::default()
        };
        if receiver.is_some_and(|it| it.reads_extensions) {
            extensions.nickname = myself.nickname.clone();
            extensions.shard = Some(self.nodes.shard_of(myself));
            let seconds_left = |until: &Millis| until.saturating_sub(self.now) / 1000;
            let bans = self.banned.iter();
            extensions.forgotten = bans.map(|(&it, until)| (it, seconds_left(until))).collect();
        }
        extensions
    }

    pub(super) fn note_heartbeat(&mut self, link: LinkId, beat: Beat, message: &Message) {
        let node = &mut self.nodes[message.sender];
        node.never_takes_over = message.flags.contains(NodeFlags::NO_FAILOVER);
        node.reads_extensions = message.marks.contains(Marks::EXTENSIONS);
        if beat == Beat::Pong && node.outbound == Some(link) {
            (node.pinged_at, node.answered_at) = (None, self.now);
            if !node.is_well() {
                self.note_recovery(message.sender);
            }
        }
    }

    pub(super) fn note_extensions(&mut self, sender: Name, extensions: &Extensions) {
        let node = &mut self.nodes[sender];
        let shard = extensions.shard.unwrap_or(node.shard);
        // Only a heartbeat with a shard has all the extensions that its sender knows.
        let nickname = extensions
            .shard
            .map_or(&node.nickname, |_| &extensions.nickname);
        if (&node.hostname, &node.nickname, node.shard) != (&extensions.hostname, nickname, shard) {
            (node.nickname, node.shard) = (nickname.clone(), shard);
            node.hostname = extensions.hostname.clone();
            self.changed();
        }
        for &(name, seconds) in &extensions.forgotten {
            let is_needed = [self.me, self.leader().name, sender].contains(&name);
            if !is_needed && self.nodes.get(name).is_some() {
                self.ban(name, seconds.min(BAN_SECONDS));
            }
        }
    }

    pub(super) fn ban(&mut self, name: Name, seconds: u64) {
        self.banned.insert(name, self.now + seconds * 1000);
        self.remove(name);
    }

    /// Takes in a rumor. `teller` is `None` for a node that has only just sent MEET.
    pub(super) fn hear(&mut self, teller: Option<Name>, rumor: &Rumor) {
        let (name, has_address) = (rumor.name, rumor.address.is_known());
        let is_accused = (rumor.flags).intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
        let Some(node) = self.nodes.get_mut(name) else {
            if teller.is_some() && has_address && !self.banned.contains_key(&name) {
                self.learn_of(rumor);
            }
            return;
        };
        if name == self.me {
            return;
        }
        if !is_accused {
            node.accusers.retain(|(it, _)| Some(*it) != teller);
            // Another node's answer is as good as ours, and saves a ping.
            let answered_at = Millis::from(rumor.answered_at_seconds) * 1000;
            let is_believable = answered_at <= self.now + MAX_CLOCK_LEAD_MILLIS;
            if node.pinged_at.is_none() && node.accusers.is_empty() && is_believable {
                node.answered_at = node.answered_at.max(answered_at);
            }
            if !node.is_well() && has_address && teller.is_some() {
                self.relocate(name, rumor.address.clone());
            }
        } else if let Some(accuser) = teller.filter(|&it| self.nodes[it].has_vote()) {
            self.note_accusation(accuser, name);
        }
    }

    fn learn_of(&mut self, rumor: &Rumor) {
        let role = match rumor.flags.contains(NodeFlags::REPLICA) {
            true => Role::Replica(None),
            false => Role::Master,
        };
        let mut node = Node::new(rumor.name, rumor.address.clone(), role);
        node.wants_replicas = rumor.flags.contains(NodeFlags::WANTS_REPLICAS);
        self.nodes.insert(node);
        self.changed();
    }
}
