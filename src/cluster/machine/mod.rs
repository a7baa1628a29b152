//! One node's part in the cluster bus, with no socket, file or clock.
//!
//! Its driver sets `now` and `replication`, calls an input, and then `commit`. What a commit says
//! to save must be on disk before any of its effects is carried out: that is what makes a vote, or
//! a claim to slots, outlast a crash.

mod admin;
mod election;
mod gossip;
mod health;
mod links;
mod message;
mod node;
mod nodes_file;
mod ownership;
mod slot_set;
mod wire;

#[cfg(test)]
mod simulation;

pub use admin::{Failover, SlotChange};
pub use links::LinkId;
pub use message::{KINDS, Message, Publication};
pub use node::{Address, Health, Name, Node, NodeFlags, Nodes, Role};
pub use slot_set::SlotSet;
pub use wire::MAX_PUBLICATION_BYTES;

use crate::config::Config;
use crate::keyspace::Millis;
use election::{Election, Handover, Takeover};
use links::Link;
use message::{Body, Marks};
use std::collections::BTreeMap;
use std::sync::Arc;

/// How often `tick` is to be called.
pub const TICK_MILLIS: Millis = 100;
/// The bus's usual port is this far above the clients'.
pub const BUS_PORT_OFFSET: u16 = 10_000;

pub enum Effect {
    Connect(LinkId, Address),
    Send(Vec<LinkId>, Box<Message>),
    Close(LinkId),
    /// To this node's own subscribers.
    Deliver(Publication),
}

pub struct Commit {
    /// The new contents of nodes.conf.
    pub save: Option<String>,
    pub effects: Vec<Effect>,
}

/// How this node's data stands.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replication {
    pub offset: u64,
    /// How long ago a replica heard from its master. `None` if it has never been in step.
    pub silence: Option<Millis>,
}

/// A slot that is on its way between this node and another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    To(Name),
    From(Name),
}

pub struct Machine {
    /// Unix time, which must not go back.
    pub now: Millis,
    pub replication: Replication,
    config: Arc<Config>,
    /// The port that the bus listens on.
    bus_port: u16,
    rng: fastrand::Rng,

    me: Name,
    nodes: Nodes,
    current_epoch: u64,
    last_vote_epoch: u64,
    transfers: BTreeMap<usize, Transfer>,
    /// Slots that another master has taken from this one, whose keys must go.
    lost_slots: SlotSet,
    /// Forgotten nodes, and until when gossip must not bring each back.
    banned: BTreeMap<Name, Millis>,

    links: BTreeMap<LinkId, Link>,
    last_link: u64,
    next_random_ping: Millis,
    /// The nodes that every heartbeat tells of, as of the last tick.
    suspects: Vec<Name>,
    is_up: bool,
    /// A master that may have been replaced waits until then for the news.
    stays_down_until: Millis,
    election: Option<Election>,
    takeover: Option<Takeover>,
    handover: Option<Handover>,

    /// For tests: a kind of message that is ignored.
    pub dropped_kind: Option<u16>,
    /// By kind of message.
    pub sent: [u64; KINDS.len()],
    pub received: [u64; KINDS.len()],
    effects: Vec<Effect>,
    is_unsaved: bool,
    revision: u64,
}

impl Machine {
    /// A master that knows no other node.
    pub fn new(config: Arc<Config>, bus_port: u16, seed: u64, now: Millis) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut myself = Node::new(Name::random(&mut rng), Address::default(), Role::Master);
        myself.shard = Name::random(&mut rng);
        let (me, mut nodes) = (myself.name, Nodes::default());
        nodes.insert(myself);
        let mut machine = Self {
            now,
            replication: Replication::default(),
            config: Arc::clone(&config),
            bus_port,
            rng,
            me,
            nodes,
            current_epoch: 0,
            last_vote_epoch: 0,
            transfers: BTreeMap::new(),
            lost_slots: SlotSet::default(),
            banned: BTreeMap::new(),
            links: BTreeMap::new(),
            last_link: 0,
            next_random_ping: 0,
            suspects: Vec::new(),
            is_up: false,
            stays_down_until: 0,
            election: None,
            takeover: None,
            handover: None,
            dropped_kind: None,
            sent: Default::default(),
            received: Default::default(),
            effects: Vec::new(),
            is_unsaved: true,
            revision: 0,
        };
        machine.configure(config);
        machine
    }

    pub fn configure(&mut self, config: Arc<Config>) {
        let before = self.describe(self.myself(), None);
        let or = |announced, own| if announced == 0 { own } else { announced };
        let myself = &mut self.nodes[self.me];
        myself.address.tcp_port = or(config.cluster_announce_port, config.port);
        myself.address.tls_port = or(config.cluster_announce_tls_port, config.tls_port);
        myself.address.bus_port = or(config.cluster_announce_bus_port, self.bus_port);
        if config.cluster_announce_ip.is_some() || self.config.cluster_announce_ip.is_some() {
            myself.address.ip = config.cluster_announce_ip.as_deref().unwrap_or("").into();
        }
        myself.hostname = config.cluster_announce_hostname.clone().unwrap_or_default();
        myself.nickname = (config.cluster_announce_human_nodename.clone()).unwrap_or_default();
        myself.never_takes_over = config.cluster_replica_no_failover;
        self.config = config;
        if before != self.describe(self.myself(), None) {
            self.changed();
        }
        self.review_state();
    }

    pub fn tick(&mut self) {
        self.banned.retain(|_, until| *until > self.now);
        self.tend_links();
        self.suspect_the_silent();
        self.follow_chain();
        self.remind_successor();
        self.pursue_failover();
        self.consider_moving();
        self.review_state();
    }

    pub fn receive(&mut self, link: LinkId, message: Message) {
        let Some(open) = self.links.get_mut(&link) else {
            return;
        };
        open.heard_at = self.now;
        if let Some(count) = self.received.get_mut(usize::from(message.body.kind())) {
            *count += 1;
        }
        let revision = self.revision;
        if self.dropped_kind != Some(message.body.kind()) && self.identify(link, &message) {
            self.note_header(&message);
            self.obey(link, message);
            self.pursue_failover();
        }
        if revision != self.revision {
            self.review_state();
        }
    }

    fn note_header(&mut self, message: &Message) {
        let sender = &mut self.nodes[message.sender];
        (sender.heard_at, sender.offset) = (self.now, message.offset);
        self.is_unsaved |= message.epoch > sender.epoch;
        sender.epoch = sender.epoch.max(message.epoch);
        self.is_unsaved |= message.current_epoch > self.current_epoch;
        self.current_epoch = self.current_epoch.max(message.current_epoch);
        if message.marks.contains(Marks::PAUSED) {
            self.note_final_offset(message.sender, message.offset);
        }
    }

    fn obey(&mut self, link: LinkId, message: Message) {
        let sender = message.sender;
        match message.body {
            Body::Heartbeat(beat, ref rumors, ref extensions) => {
                self.note_heartbeat(link, beat, &message);
                self.note_role_and_claim(link, &message);
                rumors.iter().for_each(|it| self.hear(Some(sender), it));
                self.note_extensions(sender, extensions);
                self.answer(link, beat);
            }
            Body::Fail(name) => self.note_failure(sender, name),
            Body::Publish(publication) => self.effects.push(Effect::Deliver(publication)),
            Body::VoteRequest => self.consider_vote(link, &message),
            Body::Vote => self.count_vote(sender, message.current_epoch),
            Body::Update {
                owner,
                epoch,
                slots,
            } => self.note_update(owner, epoch, &slots),
            Body::HandoverRequest => self.begin_handover(sender),
            Body::Unknown(_) => {}
        }
    }

    pub fn publish(&mut self, publication: Publication) {
        let (is_sharded, shard) = (publication.is_sharded, self.leader().name);
        let links =
            self.links_to(|node| !is_sharded || node.name == shard || node.master() == Some(shard));
        self.send(links, Body::Publish(publication));
    }

    pub fn commit(&mut self) -> Commit {
        Commit {
            save: std::mem::take(&mut self.is_unsaved).then(|| self.file_text()),
            effects: std::mem::take(&mut self.effects),
        }
    }

    /// It grows whenever the data path may have to do something else.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn myself(&self) -> &Node {
        &self.nodes[self.me]
    }

    /// This node's master, or else itself.
    pub fn leader(&self) -> &Node {
        self.nodes.leader(self.myself())
    }

    pub fn nodes(&self) -> &Nodes {
        &self.nodes
    }

    pub fn is_up(&self) -> bool {
        self.is_up
    }

    pub fn transfers(&self) -> &BTreeMap<usize, Transfer> {
        &self.transfers
    }

    pub fn take_lost_slots(&mut self) -> SlotSet {
        std::mem::take(&mut self.lost_slots)
    }

    /// The cluster's epoch, and that of this node's slots.
    pub fn epochs(&self) -> (u64, u64) {
        (self.current_epoch, self.leader().epoch)
    }

    /// Notes a change that both nodes.conf and the data path must follow.
    fn changed(&mut self) {
        self.is_unsaved = true;
        self.revision += 1;
    }

    /// A multiple of the node timeout.
    fn timeouts(&self, count: u64) -> Millis {
        // Far beyond any real wait, and far from overflowing a sum of times.
        const LONGEST: Millis = 1 << 50;
        (self.config.cluster_node_timeout.saturating_mul(count)).min(LONGEST)
    }
}
