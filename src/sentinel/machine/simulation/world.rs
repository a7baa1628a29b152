//! The nodes of a simulation, the faults that can be done to them, and the passing of time.

use super::data_server::DataServer;
use super::disk::Disk;
use super::network::{Network, Node, Toward, Wakeup};
use super::referee::Referee;
use crate::sentinel::machine::{LinkId, Machine, Millis};
use std::collections::BTreeMap;

/// Sentinels are the first nodes. The first server starts as the master.
pub const SENTINELS: usize = 5;
pub const FIRST_SERVER: Node = SENTINELS;
pub const PORT: u16 = 7000;
/// How long anything may take.
const PATIENCE_MS: Millis = 120_000;

pub fn host_of(node: Node) -> String {
    format!("10.0.0.{node}")
}

/// Takes an IP address, or a name such as `node.5`.
pub fn node_of(host: &str) -> Option<Node> {
    host.rsplit_once('.')?.1.parse().ok()
}

pub fn id_of(node: Node) -> String {
    format!("{node:040}")
}

pub struct Sentinel {
    pub machine: Option<Machine>,
    pub disk: Disk,
    life: u32,
    pub connections: BTreeMap<LinkId, usize>,
}

pub struct World {
    pub network: Network,
    pub referee: Referee,
    /// Sentinels often restart just after they have voted, which is the worst moment.
    pub restarts_after_votes: bool,
    /// Masters list their replicas by name.
    pub uses_names: bool,
    /// Who published it, its channel and its text.
    pub events: Vec<(Node, &'static str, String)>,
    /// Who ran it, and its words.
    pub scripts: Vec<(Node, String)>,
    pub sentinels: Vec<Sentinel>,
    pub servers: Vec<DataServer>,
    pub dead: Vec<Node>,
}

impl World {
    /// Sentinels that have found each other and the servers of the master `m`.
    pub fn new(seed: u64, servers: usize, quorum: usize, more_config: &str) -> Self {
        let mut world = Self::unstarted(seed, servers, quorum, more_config);
        world.start();
        world
    }

    pub fn unstarted(seed: u64, servers: usize, quorum: usize, more_config: &str) -> Self {
        let sentinel = |node| Sentinel {
            machine: None,
            disk: Disk::holding(&format!(
                "sentinel myid {}
                 sentinel monitor m {} {PORT} {quorum}
                 sentinel down-after-milliseconds m 1500
                 sentinel failover-timeout m 2000
                 {more_config}",
                id_of(node),
                host_of(FIRST_SERVER),
            )),
            life: 0,
            connections: BTreeMap::new(),
        };
        let server = |n| DataServer::new(FIRST_SERVER + n, (n > 0).then_some(FIRST_SERVER));
        Self {
            network: Network::new(seed),
            referee: Referee::default(),
            restarts_after_votes: false,
            uses_names: false,
            events: Vec::new(),
            scripts: Vec::new(),
            sentinels: (0..SENTINELS).map(sentinel).collect(),
            servers: (0..servers).map(server).collect(),
            dead: (0..SENTINELS).collect(),
        }
    }

    pub fn start(&mut self) {
        (0..SENTINELS).for_each(|node| self.revive(node));
        self.run_until("discovery", |world| {
            let mut groups = world.machines().map(|machine| &machine.groups["m"]);
            groups.all(|it| {
                it.voters.len() + 1 == SENTINELS && it.replicas.len() + 1 == world.servers.len()
            })
        });
    }

    fn machines(&self) -> impl Iterator<Item = &Machine> {
        self.sentinels.iter().filter_map(|it| it.machine.as_ref())
    }

    pub fn disk(&mut self, node: Node) -> &mut Disk {
        &mut self.sentinels[node].disk
    }

    pub fn server(&mut self, node: Node) -> &mut DataServer {
        &mut self.servers[node - FIRST_SERVER]
    }

    /// Whom a sentinel gives to clients as the master, if it is running.
    pub fn master_of(&self, sentinel: Node) -> Option<Node> {
        let machine = self.sentinels[sentinel].machine.as_ref()?;
        node_of(&machine.groups["m"].current_master().host)
    }

    pub fn servers_that_are_masters(&self) -> Vec<Node> {
        let servers = (FIRST_SERVER..).zip(&self.servers);
        servers
            .filter(|(_, it)| it.upstream.is_none())
            .map(|it| it.0)
            .collect()
    }

    pub fn saw(&self, channel: &str) -> bool {
        self.events.iter().any(|event| event.1 == channel)
    }

    /// Runs a SENTINEL subcommand, and returns the reply with spaces for line ends.
    pub fn command(&mut self, node: Node, line: &str) -> String {
        let words: Vec<&[u8]> = line.split(' ').map(str::as_bytes).collect();
        let reply = self.answer_as_sentinel(node, &[&[&b"SENTINEL"[..]], &words[..]].concat());
        String::from_utf8(reply)
            .unwrap()
            .replace("\r\n", " ")
            .trim_end()
            .to_owned()
    }

    pub fn kill(&mut self, node: Node) {
        if self.dead.contains(&node) {
            return;
        }
        self.dead.push(node);
        if let Some(sentinel) = self.sentinels.get_mut(node) {
            sentinel.machine = None;
            for index in std::mem::take(&mut sentinel.connections).into_values() {
                self.network.connections[index].link = None;
            }
        }
        self.drop_clients(node, None);
        self.update_replication();
    }

    pub fn freeze(&mut self, node: Node) {
        self.network.frozen.push(node);
    }

    /// Thaws it, mends its disk, and starts it if it is dead.
    pub fn revive(&mut self, node: Node) {
        self.network.frozen.retain(|it| *it != node);
        self.network.resume();
        let was_dead = self.dead.contains(&node);
        self.dead.retain(|it| *it != node);
        let (seed, now) = (self.network.random.u64(..), self.network.now);
        let Some(sentinel) = self.sentinels.get_mut(node) else {
            if was_dead {
                self.server(node).run_id = format!("{seed:040}");
            }
            return self.update_replication();
        };
        sentinel.disk.is_broken = false;
        if was_dead {
            let mut machine = sentinel.disk.boot(seed, now).unwrap();
            // The waits that are not part of an election are cut, so that a run is short.
            let timing = &mut machine.cx.timing;
            (timing.info_period, timing.tilt_period, timing.min_link_age) = (3000, 3000, 3000);
            sentinel.machine = Some(machine);
            sentinel.life += 1;
            self.network
                .schedule(seed % 100, Wakeup::Tick(node, sentinel.life));
        }
    }

    pub fn partition(&mut self, island: &[Node]) {
        self.network.island = island.to_vec();
        self.network.resume();
        self.update_replication();
    }

    pub fn heal(&mut self) {
        (self.network.max_delay, self.network.loss_per_mille) = (20, 0);
        self.restarts_after_votes = false;
        self.partition(&[]);
        (0..FIRST_SERVER + self.servers.len()).for_each(|node| self.revive(node));
    }

    /// Runs until there has been one agreed master for a while, and returns it.
    pub fn settle(&mut self) -> Node {
        let mut since = self.network.now;
        self.run_until("one agreed master", |world| {
            if !world.is_agreed() {
                since = world.network.now;
            }
            world.network.now - since >= 1000
        });
        self.master_of(0).unwrap()
    }

    fn is_agreed(&self) -> bool {
        let Some(master) = self.master_of(0) else {
            return false;
        };
        let epoch = self.machines().map(|it| it.groups["m"].config_epoch).max();
        let is_calm = self.machines().map(|it| &it.groups["m"]).all(|group| {
            group.failover.is_none() && !group.master.is_down() && Some(group.config_epoch) == epoch
        });
        let mut servers = (FIRST_SERVER..).zip(&self.servers);
        is_calm
            && (0..SENTINELS).all(|node| self.master_of(node) == Some(master))
            && servers.all(|(node, it)| it.upstream == (node != master).then_some(master))
    }

    pub fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&Self) -> bool) {
        let deadline = self.network.now + PATIENCE_MS;
        while !is_done(self) {
            if self.network.now > deadline {
                self.events.iter().for_each(|event| println!("{event:?}"));
                panic!("waited in vain for {what}");
            }
            self.run_for(100);
        }
    }

    pub fn run_for(&mut self, duration: Millis) {
        let deadline = self.network.now + duration;
        while let Some(wakeup) = self.network.next(deadline) {
            match wakeup {
                Wakeup::Tick(node, life) if life == self.sentinels[node].life => {
                    // A driver may be late, and late ticks are fewer to compute.
                    if let Some(next) = self.drive(node, |machine, now| machine.tick(now) - now) {
                        self.network.schedule(4 * next, wakeup);
                    }
                }
                Wakeup::Tick(..) => {}
                Wakeup::Deliver(index, toward) => {
                    for packet in self.network.take_arrivals(index, toward) {
                        match toward {
                            Toward::Server => self.reach_server(index, packet),
                            Toward::Client => self.reach_client(index, packet),
                        }
                    }
                }
            }
        }
    }
}
