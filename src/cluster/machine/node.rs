//! What one node knows of each node, itself included.

use super::{LinkId, SlotSet};
use crate::keyspace::Millis;
use std::fmt;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

pub const NAME_BYTES: usize = 40;

/// The id of a node, or of a master with its replicas: digits and lower-case letters.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name([u8; NAME_BYTES]);

impl Name {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_valid = |byte: &u8| byte.is_ascii_digit() || byte.is_ascii_lowercase();
        let name = Self(text.try_into().ok()?);
        text.iter().all(is_valid).then_some(name)
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self([(); NAME_BYTES].map(|()| rng.digit(16) as u8))
    }
}

impl AsRef<[u8]> for Name {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Empty while it is not known.
    pub ip: Arc<str>,
    pub tcp_port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    /// From ports as the bus gives them: first the one of the bus's own kind.
    pub fn new(ip: &str, [first, second]: [u16; 2], bus_port: u16, is_tls: bool) -> Self {
        Self {
            ip: ip.into(),
            tcp_port: if is_tls { second } else { first },
            tls_port: if is_tls { first } else { second },
            bus_port,
        }
    }

    pub fn port(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.tcp_port }
    }

    pub fn is_known(&self) -> bool {
        !self.ip.is_empty()
    }
}

bitflags::bitflags! {
    /// A node's state as the bus and nodes.conf give it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const MASTER = 1;
        const REPLICA = 1 << 1;
        const SUSPECTED = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const WANTS_REPLICAS = 1 << 8;
        const NO_FAILOVER = 1 << 9;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Only its address is known, and its name is made up. `invites` if it is to be sent MEET.
    Stranger {
        since: Millis,
        invites: bool,
    },
    Master,
    /// Of this master, once that is a known node.
    Replica(Option<Name>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Good,
    /// It has not answered this node in time.
    Suspected,
    /// A majority of masters has suspected it.
    Failed {
        since: Millis,
    },
}

#[derive(Debug)]
pub struct Node {
    pub name: Name,
    pub(super) shard: Name,
    pub address: Address,
    pub hostname: String,
    pub(super) nickname: String,
    pub role: Role,
    pub health: Health,
    pub(super) epoch: u64,
    /// No two nodes share a slot, and only a master has any.
    pub slots: SlotSet,
    /// Those of its slots that it no longer claims. Any other claim takes them.
    pub(super) disowned: SlotSet,
    pub offset: u64,
    pub(super) never_takes_over: bool,
    /// It has had replicas, or its peers have, so a spare one may move to it.
    pub(super) wants_replicas: bool,
    pub(super) orphaned_at: Option<Millis>,
    pub(super) reads_extensions: bool,
    pub(super) outbound: Option<LinkId>,
    pub(super) inbound: Option<LinkId>,
    /// The oldest ping that it has not answered.
    pub(super) pinged_at: Option<Millis>,
    pub(super) answered_at: Millis,
    pub(super) heard_at: Millis,
    /// When this node last voted for one of its replicas.
    pub(super) voted_at: Option<Millis>,
    /// The masters that suspect it, and when each last said so.
    pub(super) accusers: Vec<(Name, Millis)>,
}

impl Node {
    pub(super) fn new(name: Name, address: Address, role: Role) -> Self {
        Self {
            name,
            shard: name,
            address,
            hostname: String::new(),
            nickname: String::new(),
            role,
            health: Health::Good,
            epoch: 0,
            slots: SlotSet::default(),
            disowned: SlotSet::default(),
            offset: 0,
            never_takes_over: false,
            wants_replicas: false,
            orphaned_at: None,
            reads_extensions: false,
            outbound: None,
            inbound: None,
            pinged_at: None,
            answered_at: 0,
            heard_at: 0,
            voted_at: None,
            accusers: Vec::new(),
        }
    }

    pub fn is_master(&self) -> bool {
        matches!(self.role, Role::Master)
    }

    pub fn is_replica(&self) -> bool {
        matches!(self.role, Role::Replica(_))
    }

    pub fn is_stranger(&self) -> bool {
        matches!(self.role, Role::Stranger { .. })
    }

    pub fn master(&self) -> Option<Name> {
        match self.role {
            Role::Replica(master) => master,
            _ => None,
        }
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    pub(super) fn is_well(&self) -> bool {
        matches!(self.health, Health::Good)
    }

    /// Masters with slots are the electorate.
    pub(super) fn has_vote(&self) -> bool {
        !self.slots.is_empty()
    }
}

/// For the log.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.nickname)
    }
}

/// In the order of their names.
#[derive(Default)]
pub struct Nodes(Vec<Node>);

impl Nodes {
    fn position(&self, name: Name) -> Result<usize, usize> {
        self.0.binary_search_by(|node| node.name.cmp(&name))
    }

    pub fn get(&self, name: Name) -> Option<&Node> {
        self.position(name).ok().map(|at| &self.0[at])
    }

    pub(super) fn get_mut(&mut self, name: Name) -> Option<&mut Node> {
        self.position(name).ok().map(|at| &mut self.0[at])
    }

    pub fn all(&self) -> &[Node] {
        &self.0
    }

    pub(super) fn all_mut(&mut self) -> &mut [Node] {
        &mut self.0
    }

    pub(super) fn insert(&mut self, node: Node) {
        let at = self.position(node.name).expect_err("a name is added once");
        self.0.insert(at, node);
    }

    pub(super) fn remove(&mut self, name: Name) -> Node {
        self.0.remove(self.position(name).expect("a known node"))
    }

    pub fn owner(&self, slot: usize) -> Option<&Node> {
        self.0.iter().find(|node| node.slots.contains(slot))
    }

    pub fn replicas_of(&self, master: Name) -> impl Iterator<Item = &Node> {
        (self.0.iter()).filter(move |node| node.master() == Some(master))
    }

    /// A replica's master, or else the node itself: the one whose slots and epoch it shows.
    pub fn leader<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.master().map_or(node, |master| &self[master])
    }

    pub fn shard_of(&self, node: &Node) -> Name {
        self.leader(node).shard
    }
}

impl Index<Name> for Nodes {
    type Output = Node;

    fn index(&self, name: Name) -> &Node {
        self.get(name).expect("a known node")
    }
}

impl IndexMut<Name> for Nodes {
    fn index_mut(&mut self, name: Name) -> &mut Node {
        self.get_mut(name).expect("a known node")
    }
}
