//! Links and handshakes. A node dials every other and pings over that link, and answers the pings
//! that come over the links that it has accepted.

use super::message::{Beat, Body, Marks, Message};
use super::{Address, Effect, Machine, Name, Node, Role};
use crate::keyspace::Millis;
use std::net::IpAddr;

const MIN_HANDSHAKE_MILLIS: Millis = 1000;
/// Besides the pings that are due, one goes to the longest silent of a few nodes this often.
const RANDOM_PING_MILLIS: Millis = 1000;
const RANDOM_PING_DRAWS: usize = 5;
/// Accepted links beyond two for each known node. It lets a whole large cluster greet a newcomer.
const MAX_SPARE_LINKS: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

pub(super) struct Link {
    /// An accepted link has none until a known node speaks on it.
    node: Option<Name>,
    way: Way,
    created_at: Millis,
    pub heard_at: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Dialing,
    Dialed,
    Accepted { peer: IpAddr, local: IpAddr },
}

/// A link as CLUSTER LINKS shows it.
pub struct LinkReport {
    pub id: LinkId,
    pub node: Name,
    pub is_inbound: bool,
    pub created_at: Millis,
}

impl Machine {
    /// `None` if there are too many links.
    pub fn accepted(&mut self, peer: IpAddr, local: IpAddr) -> Option<LinkId> {
        let has_room = self.links.len() < 2 * self.nodes.all().len() + MAX_SPARE_LINKS;
        has_room.then(|| self.add_link(None, Way::Accepted { peer, local }))
    }

    pub fn connected(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else {
            return;
        };
        link.way = Way::Dialed;
        link.node.inspect(|&name| self.ping(name));
    }

    /// Forgets a link, and has the driver close it if it has not.
    pub fn close(&mut self, id: LinkId) {
        let Some(link) = self.links.remove(&id) else {
            return;
        };
        self.effects.push(Effect::Close(id));
        if let Some(node) = link.node.and_then(|name| self.nodes.get_mut(name)) {
            node.outbound.take_if(|it| *it == id);
            node.inbound.take_if(|it| *it == id);
        }
    }

    pub fn link_reports(&self) -> impl Iterator<Item = LinkReport> {
        self.links.iter().filter_map(|(&id, link)| {
            Some(LinkReport {
                id,
                node: link.node?,
                is_inbound: matches!(link.way, Way::Accepted { .. }),
                created_at: link.created_at,
            })
        })
    }

    fn add_link(&mut self, node: Option<Name>, way: Way) -> LinkId {
        self.last_link += 1;
        let link = Link {
            node,
            way,
            created_at: self.now,
            heard_at: self.now,
        };
        self.links.insert(LinkId(self.last_link), link);
        LinkId(self.last_link)
    }

    pub(super) fn link_to(&self, node: &Node) -> Option<LinkId> {
        (node.outbound).filter(|id| self.links[id].way == Way::Dialed)
    }

    pub(super) fn links_to(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<LinkId> {
        let nodes = self.nodes.all().iter();
        let wanted = nodes.filter(|node| !node.is_stranger() && is_wanted(node));
        wanted.filter_map(|node| self.link_to(node)).collect()
    }

    pub(super) fn node_of(&self, link: LinkId) -> Option<&Node> {
        self.nodes.get(self.links.get(&link)?.node?)
    }

    pub(super) fn send(&mut self, links: Vec<LinkId>, body: Body) {
        if links.is_empty() {
            return;
        }
        self.sent[usize::from(body.kind())] += links.len() as u64;
        let (myself, leader) = (self.myself(), self.leader());
        let mut address = myself.address.clone();
        if self.config.cluster_announce_ip.is_none() {
            address.ip = Default::default();
        }
        let (final_offset, mut marks) = (self.final_offset(), Marks::EXTENSIONS);
        marks.set(Marks::PAUSED, final_offset.is_some());
        let is_forced = matches!(body, Body::VoteRequest) && self.takeover.is_some();
        marks.set(Marks::FORCED, is_forced);
        let message = Message {
            sender: self.me,
            address,
            flags: self.flags_of(myself),
            master: myself.master(),
            current_epoch: self.current_epoch,
            epoch: leader.epoch,
            slots: leader.slots.clone(),
            offset: final_offset.unwrap_or(self.replication.offset),
            is_up: self.is_up,
            marks,
            body,
        };
        self.effects.push(Effect::Send(links, Box::new(message)));
    }

    pub(super) fn ping(&mut self, name: Name) {
        let node = &self.nodes[name];
        let Some(link) = self.link_to(node) else {
            return;
        };
        let beat = match node.role {
            Role::Stranger { invites: true, .. } => Beat::Meet,
            _ => Beat::Ping,
        };
        self.nodes[name].pinged_at.get_or_insert(self.now);
        self.send_heartbeat(link, beat);
    }

    pub(super) fn answer(&mut self, link: LinkId, beat: Beat) {
        if beat != Beat::Pong {
            self.send_heartbeat(link, Beat::Pong);
        }
    }

    /// Tells nodes of this one's state now, and not at their next ping.
    pub(super) fn announce(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        for link in self.links_to(is_wanted) {
            self.send_heartbeat(link, Beat::Pong);
        }
    }

    pub(super) fn tend_links(&mut self) {
        let (now, timeout) = (self.now, self.timeouts(1));
        let patience = timeout.max(MIN_HANDSHAKE_MILLIS);
        let interval = match self.config.cluster_ping_interval {
            0 => timeout / 2,
            chosen => chosen,
        };
        // Backwards, since a node may be removed.
        for index in (0..self.nodes.all().len()).rev() {
            let node = &self.nodes.all()[index];
            let name = node.name;
            match (node.role, node.outbound, node.pinged_at) {
                (Role::Stranger { since, .. }, ..) if now - since > patience => self.remove(name),
                (_, None, _) if name != self.me && node.address.is_known() => self.dial(name),
                // The fault may be the link's, and a new one may get through in time.
                (_, Some(link), Some(pinged_at))
                    if now - pinged_at.max(node.heard_at) > timeout / 2
                        && now - self.links[&link].created_at > timeout =>
                {
                    self.close(link);
                }
                (_, Some(_), None) if now.saturating_sub(node.answered_at) > interval => {
                    self.ping(name);
                }
                _ => {}
            }
        }
        if now >= self.next_random_ping {
            self.next_random_ping = now + RANDOM_PING_MILLIS;
            self.ping_at_random();
            let is_idle = |link: &Link| link.node.is_none() && now - link.heard_at > 2 * patience;
            let idle = self.links.iter().filter(|(_, link)| is_idle(link));
            for id in Vec::from_iter(idle.map(|(&id, _)| id)) {
                self.close(id);
            }
        }
    }

    fn ping_at_random(&mut self) {
        let nodes = self.nodes.all();
        let drawn = (0..RANDOM_PING_DRAWS).map(|_| &nodes[self.rng.usize(..nodes.len())]);
        let idle = drawn.filter(|node| node.outbound.is_some() && node.pinged_at.is_none());
        if let Some(node) = idle.min_by_key(|node| node.answered_at) {
            self.ping(node.name);
        }
    }

    fn dial(&mut self, name: Name) {
        let link = self.add_link(Some(name), Way::Dialing);
        let node = &mut self.nodes[name];
        node.outbound = Some(link);
        // A node that cannot be dialed is as silent as one that does not answer.
        node.pinged_at.get_or_insert(self.now);
        self.effects
            .push(Effect::Connect(link, node.address.clone()));
    }

    pub(super) fn begin_handshake(&mut self, address: Address, invites: bool) {
        let mut nodes = self.nodes.all().iter();
        if !nodes.any(|node| node.is_stranger() && node.address == address) {
            let (name, since) = (Name::random(&mut self.rng), self.now);
            let role = Role::Stranger { since, invites };
            self.nodes.insert(Node::new(name, address, role));
            self.dial(name);
        }
    }

    pub(super) fn remove(&mut self, name: Name) {
        let removed = self.nodes.remove(name);
        for link in removed.outbound.into_iter().chain(removed.inbound) {
            self.close(link);
        }
        if removed.is_stranger() {
            return;
        }
        for node in self.nodes.all_mut() {
            node.accusers.retain(|(accuser, _)| *accuser != name);
            if node.master() == Some(name) {
                node.role = Role::Replica(None);
            }
        }
        self.transfers.retain(|_, it| it.peer() != name);
        self.changed();
    }

    pub(super) fn relocate(&mut self, name: Name, address: Address) {
        let node = &mut self.nodes[name];
        if node.address != address {
            let port = address.port(self.config.tls_cluster);
            log::info!("Address updated for node {node}, now {}:{port}", address.ip);
            node.address = address;
            node.outbound.inspect(|&link| self.close(link));
            self.changed();
        }
    }

    /// Works out who speaks on a link. True if it is a known node other than this one.
    pub(super) fn identify(&mut self, id: LinkId, message: &Message) -> bool {
        let link = &self.links[&id];
        match (link.way, link.node) {
            (Way::Accepted { peer, local }, _) => self.identify_caller(id, message, peer, local),
            (_, Some(name)) if name == message.sender => true,
            (_, Some(name)) if self.nodes[name].is_stranger() => {
                self.end_handshake(id, name, message)
            }
            (_, name) => {
                // Another node has its address now.
                name.inspect(|&name| self.relocate(name, Address::default()));
                false
            }
        }
    }

    fn end_handshake(&mut self, link: LinkId, stranger: Name, message: &Message) -> bool {
        let (name, dialed) = (message.sender, self.nodes[stranger].address.clone());
        let mut address = message.address.clone();
        if !address.is_known() {
            address.ip = dialed.ip.clone();
        }
        if self.nodes.get(name).is_some() {
            self.remove(stranger);
            if name != self.me {
                self.relocate(name, address);
            }
            return false;
        }
        let mut node = self.nodes.remove(stranger);
        (node.name, node.shard, node.role) = (name, name, Role::Master);
        node.address = address;
        log::info!("Handshake with node {name} completed");
        self.nodes.insert(node);
        self.links.entry(link).and_modify(|it| it.node = Some(name));
        self.changed();
        true
    }

    fn identify_caller(
        &mut self,
        id: LinkId,
        message: &Message,
        peer: IpAddr,
        own: IpAddr,
    ) -> bool {
        let name = message.sender;
        let is_known = name != self.me && self.nodes.get(name).is_some_and(|it| !it.is_stranger());
        if is_known && self.links[&id].node.is_none() {
            self.links.entry(id).and_modify(|it| it.node = Some(name));
            let earlier = self.nodes[name].inbound.replace(id);
            earlier.inspect(|&earlier| self.close(earlier));
        }
        let Body::Heartbeat(beat @ (Beat::Ping | Beat::Meet), rumors, _) = &message.body else {
            return is_known;
        };
        if *beat == Beat::Meet || !self.myself().address.is_known() {
            self.learn_own_ip(own);
        }
        let mut address = message.address.clone();
        if !address.is_known() {
            address.ip = peer.to_string().into();
        }
        if is_known {
            self.relocate(name, address);
            return true;
        }
        if *beat == Beat::Meet && name != self.me {
            self.begin_handshake(address, false);
            rumors.iter().for_each(|rumor| self.hear(None, rumor));
        }
        self.answer(id, *beat);
        false
    }

    fn learn_own_ip(&mut self, ip: IpAddr) {
        let ip = ip.to_string().into();
        if self.config.cluster_announce_ip.is_none() && self.myself().address.ip != ip {
            log::info!("IP address for this node updated to {ip}");
            self.nodes[self.me].address.ip = ip;
            self.changed();
        }
    }
}
