//! Drives the machines as the real driver does, and answers what they send.

use super::data_server::DataServer;
use super::network::{Node, Packet, Toward};
use super::world::{FIRST_SERVER, SENTINELS, Sentinel, World, host_of, id_of, node_of};
use crate::protocol::{Frame, Reply, encode_command};
use crate::sentinel::machine::{Effect, Host, Machine, Millis};
use std::net::IpAddr;

const SYNC_MS: Millis = 300;

impl World {
    /// Gives a running sentinel an input, and carries out the effects.
    pub fn drive<T>(
        &mut self,
        node: Node,
        input: impl FnOnce(&mut Machine, Millis) -> T,
    ) -> Option<T> {
        let Sentinel { machine, disk, .. } = &mut self.sentinels[node];
        let machine = machine.as_mut()?;
        let result = input(machine, self.network.now);
        for effect in machine.commit(disk) {
            if self.sentinels[node].machine.is_some() {
                self.carry_out(node, effect);
            }
        }
        Some(result)
    }

    fn carry_out(&mut self, node: Node, effect: Effect) {
        let Sentinel {
            disk, connections, ..
        } = &mut self.sentinels[node];
        match effect {
            Effect::Connect(link, to) => {
                let server = node_of(&to.ip().to_string()).unwrap();
                connections.insert(link, self.network.connect(node, link, server));
            }
            Effect::Send(link, bytes) => {
                if memchr::memmem::find(&bytes, b"\r\nONE\r\n").is_some() {
                    self.referee.promotion_sent(node);
                }
                self.network
                    .send(connections[&link], Toward::Server, Packet::Data(bytes));
            }
            Effect::Close(link) => {
                self.network.connections[connections.remove(&link).unwrap()].link = None
            }
            Effect::Resolve(name) => {
                let ip = disk.resolve(&name);
                self.drive(node, |machine, now| machine.resolved(now, &name, ip));
            }
            Effect::Event { channel, text, .. } => {
                match (channel, text.split_once(' ')) {
                    ("+vote-for-leader", Some((id, epoch))) if id == id_of(node) => {
                        self.referee.stood(node, disk, epoch.parse().unwrap());
                    }
                    ("+elected-leader", _) => self.referee.elected(node, disk),
                    _ => {}
                }
                self.events.push((node, channel, text));
            }
            Effect::RunScript(_, argv) => self
                .scripts
                .push((node, String::from_utf8(argv.join(&b' ')).unwrap())),
            Effect::KillScript(_) => {}
            Effect::Crash => self.kill(node),
        }
    }

    pub fn reach_client(&mut self, index: usize, packet: Packet) {
        let connection = &self.network.connections[index];
        let (node, Some(link)) = (connection.client, connection.link) else {
            return;
        };
        self.drive(node, |machine, now| match packet {
            Packet::Accepted => machine.connected(now, link, IpAddr::from([10, 0, 0, node as u8])),
            Packet::Data(bytes) => {
                frames(&bytes).for_each(|frame| machine.received(now, link, &frame))
            }
            Packet::Open | Packet::Reset => machine.disconnected(now, link, "reset"),
        });
    }

    pub fn reach_server(&mut self, index: usize, packet: Packet) {
        let connection = &mut self.network.connections[index];
        let node = connection.server;
        match packet {
            Packet::Open if !self.dead.contains(&node) => {
                connection.is_accepted = true;
                self.network.send(index, Toward::Client, Packet::Accepted);
            }
            Packet::Data(bytes) if connection.is_accepted => {
                let mut replies = Vec::new();
                let mut was_asked = false;
                for frame in frames(&bytes) {
                    let words = words_of(&frame);
                    was_asked |= words[0] == b"SENTINEL" && words[5] != b"*";
                    replies.extend(match node < SENTINELS {
                        true => self.answer_as_sentinel(node, &words),
                        false => self.answer_as_server(node, index, &words),
                    });
                }
                self.network
                    .send(index, Toward::Client, Packet::Data(replies));
                if was_asked && self.restarts_after_votes && self.network.random.u32(..4) == 0 {
                    self.kill(node);
                    self.revive(node);
                }
            }
            _ => self.network.reset(index),
        }
    }

    pub fn answer_as_sentinel(&mut self, node: Node, words: &[&[u8]]) -> Vec<u8> {
        let Sentinel {
            machine: Some(machine),
            disk,
            ..
        } = &mut self.sentinels[node]
        else {
            return Vec::new();
        };
        let reply = match words {
            [b"SENTINEL", rest @ ..] => disk.execute(machine, self.network.now, rest),
            [b"PUBLISH", channel, message] => {
                let mut out = Reply::default();
                machine
                    .publish(self.network.now, channel, message, &mut out)
                    .unwrap();
                out.bytes().to_vec()
            }
            _ => return b"+PONG\r\n".to_vec(),
        };
        if let Some(Frame::Array(fields)) = frames(&reply).next()
            && let [Frame::Integer(_), Frame::Bulk(id), Frame::Integer(epoch)] = fields[..]
            && let Ok(candidate) = text(id).parse()
        {
            self.referee.vote_sent(node, disk, epoch as u64, candidate);
        }
        self.drive(node, |_, _| ());
        reply
    }

    fn answer_as_server(&mut self, node: Node, index: usize, words: &[&[u8]]) -> Vec<u8> {
        let now = self.network.now;
        match words {
            [b"PING"] => return self.server(node).ping_reply.into(),
            [b"INFO"] => return self.info(node),
            [b"SCRIPT", b"KILL"] => self.server(node).ping_reply = "+PONG\r\n",
            [b"SUBSCRIBE", _] => self.server(node).subscribers.push(index),
            [b"PUBLISH", channel, message] => self.relay(node, channel, message),
            [b"CLIENT", b"KILL", ..] => self.drop_clients(node, Some(index)),
            [b"SLAVEOF", host, _] => {
                let server = self.server(node);
                (server.upstream, server.synced_at) = (node_of(text(host)), now + SYNC_MS);
                server.link_down_since = Some(now);
            }
            _ => {}
        }
        b"+OK\r\n".to_vec()
    }

    fn info(&mut self, node: Node) -> Vec<u8> {
        self.update_replication();
        let is_replica =
            |it: &DataServer| it.upstream == Some(node) && it.link_down_since.is_none();
        let replicas = (FIRST_SERVER..)
            .zip(&self.servers)
            .filter(|(_, it)| is_replica(it));
        let hosts = replicas.map(|(it, _)| {
            if self.uses_names {
                format!("node.{it}")
            } else {
                host_of(it)
            }
        });
        let mut out = Reply::default();
        out.bulk(self.servers[node - FIRST_SERVER].info(self.network.now, hosts));
        std::mem::take(out.buffer())
    }

    fn relay(&mut self, node: Node, channel: &[u8], message: &[u8]) {
        let mut fields = text(message).rsplit(',');
        let epoch = fields.next().unwrap().parse().unwrap();
        self.referee
            .configuration_announced(epoch, fields.nth(1).unwrap());
        let mut bytes = Vec::new();
        encode_command(&mut bytes, &[b"message", channel, message]);
        let network = &mut self.network;
        self.servers[node - FIRST_SERVER]
            .subscribers
            .retain(|&index| {
                let connection = &network.connections[index];
                let is_open = connection.is_accepted && connection.link.is_some();
                if is_open {
                    network.send(index, Toward::Client, Packet::Data(bytes.clone()));
                }
                is_open
            });
    }

    pub fn drop_clients(&mut self, node: Node, except: Option<usize>) {
        for index in 0..self.network.connections.len() {
            let connection = &self.network.connections[index];
            if connection.server == node && connection.is_accepted && Some(index) != except {
                self.network.reset(index);
            }
        }
    }

    /// A replica's link is up if it reaches a master and has had the time to sync.
    pub fn update_replication(&mut self) {
        let now = self.network.now;
        let masters = self.servers_that_are_masters();
        for (node, server) in (FIRST_SERVER..).zip(&mut self.servers) {
            let is_up = server.upstream.is_some_and(|it| {
                let are_alive = !self.dead.contains(&it) && !self.dead.contains(&node);
                are_alive && masters.contains(&it) && self.network.are_joined(node, it)
            });
            server.link_down_since = match is_up && now >= server.synced_at {
                true => None,
                false => server.link_down_since.or(Some(now)),
            };
        }
    }
}

fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    std::iter::from_fn(move || {
        let (frame, length) = Frame::parse(bytes).unwrap()?;
        bytes = &bytes[length..];
        Some(frame)
    })
}

fn words_of<'a>(command: &Frame<'a>) -> Vec<&'a [u8]> {
    let Frame::Array(words) = command else {
        panic!("not a command: {command:?}")
    };
    let bytes = |word: &Frame<'a>| match word {
        Frame::Bulk(bytes) => *bytes,
        other => panic!("not a word: {other:?}"),
    };
    words.iter().map(bytes).collect()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}
