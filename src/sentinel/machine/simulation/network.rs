//! TCP as a program sees it: ordered, but late, broken off, or silent for good.

use crate::sentinel::machine::{LinkId, Millis};
use fastrand::Rng;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

pub type Node = usize;

pub enum Packet {
    Open,
    Accepted,
    Data(Vec<u8>),
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Toward {
    Server,
    Client,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wakeup {
    /// With the number of the sentinel's life that asked for it.
    Tick(Node, u32),
    Deliver(usize, Toward),
}

pub struct Connection {
    pub client: Node,
    pub server: Node,
    /// `None` once the client has closed its end. What it sent before may still arrive.
    pub link: Option<LinkId>,
    /// Whether the server has its end open.
    pub is_accepted: bool,
    is_silent: bool,
    in_flight: [VecDeque<Packet>; 2],
}

pub struct Network {
    pub now: Millis,
    pub max_delay: Millis,
    pub loss_per_mille: u32,
    pub connections: Vec<Connection>,
    /// The nodes on one side of a partition.
    pub island: Vec<Node>,
    pub frozen: Vec<Node>,
    pub random: Rng,
    agenda: BinaryHeap<Reverse<(Millis, Wakeup)>>,
    stalled: Vec<Wakeup>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            now: 0,
            max_delay: 5,
            loss_per_mille: 0,
            connections: Vec::new(),
            island: Vec::new(),
            frozen: Vec::new(),
            random: Rng::with_seed(!seed),
            agenda: BinaryHeap::new(),
            stalled: Vec::new(),
        }
    }

    pub fn are_joined(&self, a: Node, b: Node) -> bool {
        self.island.contains(&a) == self.island.contains(&b)
    }

    pub fn schedule(&mut self, delay: Millis, wakeup: Wakeup) {
        self.agenda.push(Reverse((self.now + delay, wakeup)));
    }

    /// The next thing that can happen by `deadline`. What cannot happen waits for `resume`.
    pub fn next(&mut self, deadline: Millis) -> Option<Wakeup> {
        while let Some(&Reverse((time, wakeup))) =
            self.agenda.peek().filter(|it| it.0.0 <= deadline)
        {
            self.agenda.pop();
            self.now = time;
            let (from, to) = match wakeup {
                Wakeup::Tick(node, _) => (node, node),
                Wakeup::Deliver(index, toward) => {
                    let Connection { client, server, .. } = self.connections[index];
                    if toward == Toward::Server {
                        (client, server)
                    } else {
                        (server, client)
                    }
                }
            };
            if self.are_joined(from, to) && !self.frozen.contains(&to) {
                return Some(wakeup);
            }
            self.stalled.push(wakeup);
        }
        self.now = deadline;
        None
    }

    pub fn resume(&mut self) {
        for wakeup in std::mem::take(&mut self.stalled) {
            let delay = self.random.u64(..200);
            self.schedule(delay, wakeup);
        }
    }

    pub fn connect(&mut self, client: Node, link: LinkId, server: Node) -> usize {
        self.connections.push(Connection {
            client,
            server,
            link: Some(link),
            is_accepted: false,
            is_silent: false,
            in_flight: Default::default(),
        });
        let index = self.connections.len() - 1;
        self.send(index, Toward::Server, Packet::Open);
        index
    }

    pub fn send(&mut self, index: usize, toward: Toward, packet: Packet) {
        let mut delay = self.random.u64(1..=self.max_delay);
        if self.random.u32(..1000) < self.loss_per_mille {
            match self.random.u32(..4) {
                0 => self.connections[index].is_silent = true,
                1 => return self.reset(index),
                _ => delay += self.random.u64(200..1500),
            }
        }
        self.enqueue(index, toward, packet, delay);
    }

    /// Closes the server's end.
    pub fn reset(&mut self, index: usize) {
        self.connections[index].is_accepted = false;
        self.enqueue(index, Toward::Client, Packet::Reset, 1);
    }

    fn enqueue(&mut self, index: usize, toward: Toward, packet: Packet, delay: Millis) {
        let connection = &mut self.connections[index];
        if connection.is_silent || (toward == Toward::Client && connection.link.is_none()) {
            return;
        }
        let queue = &mut connection.in_flight[toward as usize];
        queue.push_back(packet);
        if queue.len() == 1 {
            self.schedule(delay, Wakeup::Deliver(index, toward));
        }
    }

    pub fn take_arrivals(&mut self, index: usize, toward: Toward) -> VecDeque<Packet> {
        std::mem::take(&mut self.connections[index].in_flight[toward as usize])
    }
}
