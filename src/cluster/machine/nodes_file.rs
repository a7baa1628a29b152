//! The lines of CLUSTER NODES and of nodes.conf, which are Redis 7.2's. Those of 7.0 are read too.
//!
//! ```text
//! NAME IP:PORT@BUS_PORT[,HOSTNAME[,KEY=VALUE]...] FLAGS MASTER PINGED ANSWERED EPOCH LINK SLOTS...
//! vars currentEpoch N lastVoteEpoch N
//! ```

use super::{Address, Health, Machine, Name, Node, NodeFlags, Nodes, Role, SlotSet, Transfer};
use crate::keyspace::{Millis, SLOTS};
use std::sync::Arc;

/// A master that restarts among others waits this long for the news that it has been replaced.
const RESTART_WAIT_MILLIS: Millis = 2000;

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::MASTER, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

impl Machine {
    /// A node's line for a client that came by TLS or not, or with `None` for the file.
    pub fn describe(&self, node: &Node, is_tls: Option<bool>) -> String {
        let Address { ip, bus_port, .. } = &node.address;
        let port = node.address.port(is_tls == Some(true));
        let mut line = format!("{} {ip}:{port}@{bus_port}", node.name);
        if is_tls.is_none() || !node.hostname.is_empty() {
            line += &format!(",{}", node.hostname);
        }
        if is_tls.is_none() {
            line += &format!(",tls-port={}", node.address.tls_port);
            if !node.nickname.is_empty() {
                line += &format!(",nodename={}", node.nickname);
            }
            line += &format!(",shard-id={}", self.nodes.shard_of(node));
        }
        let (flags, is_me) = (self.flags_of(node), node.name == self.me);
        let names = FLAG_NAMES.iter().filter(|(flag, _)| flags.contains(*flag));
        let is_linked = is_me || self.link_to(node).is_some();
        line += &format!(
            " {} {} {} {} {} {}{}",
            Vec::from_iter(names.map(|(_, name)| *name)).join(","),
            node.master().map_or("-".into(), |it| it.to_string()),
            node.pinged_at.unwrap_or(0),
            node.answered_at,
            self.nodes.leader(node).epoch,
            if is_linked {
                "connected"
            } else {
                "disconnected"
            },
            node.slots,
        );
        for (slot, transfer) in self.transfers.iter().filter(|_| is_me) {
            line += &match transfer {
                Transfer::To(peer) => format!(" [{slot}->-{peer}]"),
                Transfer::From(peer) => format!(" [{slot}-<-{peer}]"),
            };
        }
        line
    }

    pub fn file_text(&self) -> String {
        let known = self.nodes.all().iter().filter(|node| !node.is_stranger());
        let lines: String = known.map(|node| self.describe(node, None) + "\n").collect();
        let (current, voted) = (self.current_epoch, self.last_vote_epoch);
        format!("{lines}vars currentEpoch {current} lastVoteEpoch {voted}\n")
    }

    /// Gives a new machine the state in a file. An error says what is wrong with it.
    pub fn load(mut self, text: &str) -> Result<Self, String> {
        if text.trim().is_empty() {
            return Ok(self);
        }
        let mut me = None;
        self.nodes = Nodes::default();
        for (index, line) in text.lines().enumerate() {
            let words = Vec::from_iter(line.split_ascii_whitespace());
            let read = match words[..] {
                [] => Some(()),
                ["vars", ref pairs @ ..] => self.read_vars(pairs),
                _ => self.read_node(&words, &mut me),
            };
            read.ok_or_else(|| format!("line {} is damaged", index + 1))?;
        }
        self.me = me.ok_or("no line has the flag myself")?;
        let masters = Vec::from_iter(self.nodes.all().iter().filter_map(Node::master));
        let peers = Vec::from_iter(self.transfers.values().map(|it| it.peer()));
        for &name in masters.iter().chain(&peers) {
            let node = self.nodes.get_mut(name);
            let node = node.ok_or_else(|| format!("node {name} is named but has no line"))?;
            node.wants_replicas |= masters.contains(&name);
        }
        let epochs = self.nodes.all().iter().map(|node| node.epoch);
        self.current_epoch = epochs.fold(self.current_epoch, u64::max);
        if self.nodes.all().len() > 1 {
            self.stays_down_until = self.now + RESTART_WAIT_MILLIS;
        }
        self.configure(Arc::clone(&self.config));
        Ok(self)
    }

    fn read_vars(&mut self, pairs: &[&str]) -> Option<()> {
        for pair in pairs.chunks(2) {
            match pair {
                ["currentEpoch", epoch] => self.current_epoch = parse_epoch(epoch)?,
                ["lastVoteEpoch", epoch] => self.last_vote_epoch = parse_epoch(epoch)?,
                [_, _] => {}
                _ => return None,
            }
        }
        Some(())
    }

    fn read_node(&mut self, words: &[&str], me: &mut Option<Name>) -> Option<()> {
        let [name, address, flags, master, _, _, epoch, _, slots @ ..] = words else {
            return None;
        };
        let name = Name::parse(name.as_bytes()).filter(|&it| self.nodes.get(it).is_none())?;
        let flags = parse_flags(flags)?;
        if flags.contains(NodeFlags::MYSELF) && me.replace(name).is_some() {
            return None;
        }
        let role = match *master {
            "-" if flags.contains(NodeFlags::REPLICA) => Role::Replica(None),
            "-" => Role::Master,
            other => Role::Replica(Some(
                Name::parse(other.as_bytes()).filter(|&it| it != name)?,
            )),
        };
        let mut node = Node::new(name, Address::default(), role);
        read_address(&mut node, address, self.config.tls_cluster)?;
        node.never_takes_over = flags.contains(NodeFlags::NO_FAILOVER);
        if flags.contains(NodeFlags::FAILED) {
            node.health = Health::Failed { since: self.now };
        }
        let epoch = parse_epoch(epoch)?;
        for word in slots {
            match word.strip_prefix('[') {
                Some(transfer) => self.transfers.extend([parse_transfer(transfer)?]),
                None => node.slots = &node.slots | &parse_range(word)?,
            }
        }
        if node.is_master() {
            node.epoch = epoch;
        } else {
            node.slots = SlotSet::default();
        }
        let mut others = self.nodes.all().iter();
        let is_alone = others.all(|other| (&other.slots & &node.slots).is_empty());
        is_alone.then(|| self.nodes.insert(node))
    }
}

fn read_address(node: &mut Node, text: &str, is_tls: bool) -> Option<()> {
    let mut fields = text.split(',');
    let (ip, ports) = fields.next()?.rsplit_once(':')?;
    let (port, bus_port) = ports.split_once('@')?;
    let (port, mut tcp_port, mut tls_port) = (port.parse().ok()?, None, None);
    node.hostname = fields.next().unwrap_or_default().into();
    for field in fields {
        match field.split_once('=')? {
            ("tcp-port", port) => tcp_port = Some(port.parse().ok()?),
            ("tls-port", port) => tls_port = Some(port.parse().ok()?),
            ("nodename", name) => node.nickname = name.into(),
            ("shard-id", name) => node.shard = Name::parse(name.as_bytes())?,
            _ => {}
        }
    }
    let bus_port = bus_port.parse().ok()?;
    node.address = match (tcp_port, tls_port) {
        (None, None) => Address::new(ip, [port, 0], bus_port, is_tls),
        (tcp, tls) => Address::new(ip, [tcp, tls].map(|it| it.unwrap_or(port)), bus_port, false),
    };
    Some(())
}

fn parse_flags(text: &str) -> Option<NodeFlags> {
    let flag = |name| FLAG_NAMES.iter().find(|it| it.1 == name).map(|it| it.0);
    let names = text.split(',').filter(|&name| name != "noflags");
    names.map(flag).collect()
}

fn parse_epoch(text: &str) -> Option<u64> {
    text.parse::<i64>().ok()?.try_into().ok()
}

fn parse_slot(text: &str) -> Option<usize> {
    text.parse().ok().filter(|&slot| slot < SLOTS)
}

fn parse_range(text: &str) -> Option<SlotSet> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(SlotSet::from(parse_slot(first)?..parse_slot(last)? + 1)).filter(|it| !it.is_empty())
}

fn parse_transfer(text: &str) -> Option<(usize, Transfer)> {
    let (slot, rest) = text.strip_suffix(']')?.split_once('-')?;
    let transfer = match rest.split_once('-')? {
        (">", peer) => Transfer::To(Name::parse(peer.as_bytes())?),
        ("<", peer) => Transfer::From(Name::parse(peer.as_bytes())?),
        _ => return None,
    };
    Some((parse_slot(slot)?, transfer))
}
