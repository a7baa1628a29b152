//! Real machines on a made-up network, with delays, lost links, partitions and crashes.
//!
//! A referee sees every state that a node saves and every vote that it sends. `SLOTWISE_SEED` and
//! `SLOTWISE_SEEDS` choose the first seed and the number of runs.

use super::message::Body;
use super::*;
use crate::keyspace::SLOTS;
use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};

const TIMEOUT_MILLIS: Millis = 2000;
const PORT: u16 = 6379;
const BUS_PORT: u16 = PORT + BUS_PORT_OFFSET;
const PATIENCE_MILLIS: Millis = 60_000;

enum Packet {
    Opened,
    Message(Box<Message>),
    Closed,
}

/// One end of a connection.
struct End {
    peer: Option<(usize, LinkId)>,
    /// In order, each with the time at which it is due.
    incoming: VecDeque<(Millis, Packet)>,
}

#[derive(Default)]
struct Host {
    machine: Option<Machine>,
    disk: String,
    ends: BTreeMap<LinkId, End>,
    /// The ends that have something on its way.
    busy: BTreeSet<LinkId>,
    side: u8,
}

struct World {
    rng: fastrand::Rng,
    now: Millis,
    config: Arc<Config>,
    hosts: Vec<Host>,
    /// Out of 1000: the messages that take their link down with them, unnoticed.
    loss: u32,
    claims: BTreeMap<u64, BTreeMap<Name, SlotSet>>,
    votes: BTreeSet<(Name, u64)>,
}

fn ip(host: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, host as u8).into()
}

fn share(index: usize, masters: usize) -> SlotSet {
    SlotSet::from(index * SLOTS / masters..(index + 1) * SLOTS / masters)
}

impl World {
    fn of_strangers(seed: u64, size: usize) -> Self {
        let config = Config {
            port: PORT,
            cluster_node_timeout: TIMEOUT_MILLIS,
            ..Config::default()
        };
        let mut world = Self {
            rng: fastrand::Rng::with_seed(seed),
            now: 1_700_000_000_000,
            config: Arc::new(config),
            hosts: (0..size).map(|_| Host::default()).collect(),
            loss: 0,
            claims: BTreeMap::new(),
            votes: BTreeSet::new(),
        };
        (0..size).for_each(|host| world.boot(host));
        world
    }

    /// The first hosts are the masters, and the rest are dealt out to them as replicas.
    fn formed(seed: u64, masters: usize, size: usize) -> Self {
        let mut world = Self::of_strangers(seed, size);
        let names = Vec::from_iter((0..size).map(|host| world.name(host)));
        let line = |host: usize| {
            let (master, epoch) = (host % masters, host % masters + 1);
            let rest = match host == master {
                true => format!("master - 0 0 {epoch} connected{}", share(host, masters)),
                false => format!("slave {} 0 0 {epoch} connected", names[master]),
            };
            format!("{} {}:{PORT}@{BUS_PORT} {rest}\n", names[host], ip(host))
        };
        let text: String = (0..size).map(line).collect();
        for host in 0..size {
            let address = format!("{}:{PORT}@{BUS_PORT} ", ip(host));
            world.hosts[host].disk = text.replace(&address, &format!("{address}myself,"));
            world.boot(host);
        }
        world.settle();
        world
    }

    fn machine(&mut self, host: usize) -> &mut Machine {
        self.hosts[host].machine.as_mut().expect("the host is up")
    }

    fn name(&mut self, host: usize) -> Name {
        self.machine(host).me
    }

    fn boot(&mut self, host: usize) {
        let machine = Machine::new(
            Arc::clone(&self.config),
            BUS_PORT,
            self.rng.u64(..),
            self.now,
        );
        let mut machine = machine.load(&self.hosts[host].disk).unwrap();
        machine.last_link = self.now << 16;
        self.hosts[host].machine = Some(machine);
    }

    fn crash(&mut self, host: usize) {
        self.hosts[host].machine = None;
        for link in Vec::from_iter(self.hosts[host].ends.keys().copied()) {
            self.hang_up(host, link);
        }
    }

    fn hang_up(&mut self, host: usize, link: LinkId) {
        self.transmit(host, link, Packet::Closed);
        self.hosts[host].ends.remove(&link);
    }

    fn transmit(&mut self, host: usize, link: LinkId, packet: Packet) {
        let Some(end) = self.hosts[host].ends.get_mut(&link) else {
            return;
        };
        if self.rng.u32(..1000) < self.loss {
            end.peer = None;
        }
        if let Some((peer, link)) = end.peer {
            self.enqueue(peer, link, packet);
        }
    }

    fn enqueue(&mut self, host: usize, link: LinkId, packet: Packet) {
        let is_slow = self.rng.u32(..1000) < self.loss;
        let delay = if is_slow {
            self.rng.u64(..TIMEOUT_MILLIS)
        } else {
            0
        };
        let Host { ends, busy, .. } = &mut self.hosts[host];
        if let Some(end) = ends.get_mut(&link) {
            end.incoming.push_back((self.now + delay, packet));
            busy.insert(link);
        }
    }

    fn connect(&mut self, host: usize, link: LinkId, address: &Address) {
        let to = usize::from(address.ip.parse::<Ipv4Addr>().unwrap().octets()[3]);
        let is_reachable = self.hosts[host].side == self.hosts[to].side;
        let listener = self.hosts[to].machine.as_mut().filter(|_| is_reachable);
        let accepted = listener.and_then(|it| it.accepted(ip(host), ip(to)));
        let end = |peer| End {
            peer,
            incoming: VecDeque::new(),
        };
        self.hosts[host]
            .ends
            .insert(link, end(accepted.map(|it| (to, it))));
        if let Some(accepted) = accepted {
            self.hosts[to]
                .ends
                .insert(accepted, end(Some((host, link))));
            self.enqueue(host, link, Packet::Opened);
        } else if is_reachable {
            self.enqueue(host, link, Packet::Closed);
        }
    }

    /// A partition holds packets back, and they arrive late if their link outlasts it.
    fn take_arrivals(&mut self, host: usize) -> Vec<(LinkId, Packet)> {
        let mut arrivals = Vec::new();
        for link in std::mem::take(&mut self.hosts[host].busy) {
            let peer = self.hosts[host].ends.get(&link).and_then(|end| end.peer);
            let is_cut = peer.is_some_and(|it| self.hosts[it.0].side != self.hosts[host].side);
            let Host { ends, busy, .. } = &mut self.hosts[host];
            let Some(End { incoming, .. }) = ends.get_mut(&link) else {
                continue;
            };
            while !is_cut && incoming.front().is_some_and(|(due, _)| *due <= self.now) {
                arrivals.extend(incoming.pop_front().map(|(_, packet)| (link, packet)));
            }
            busy.extend((!incoming.is_empty()).then_some(link));
        }
        arrivals
    }

    fn step(&mut self, host: usize) {
        let (arrivals, now) = (self.take_arrivals(host), self.now);
        let machine = self.machine(host);
        machine.now = now;
        machine.replication = Replication {
            offset: 1 + host as u64 % 4,
            silence: Some(0),
        };
        for (link, packet) in arrivals {
            match packet {
                Packet::Opened => machine.connected(link),
                Packet::Message(message) => machine.receive(link, *message),
                Packet::Closed => machine.close(link),
            }
        }
        machine.tick();
        if machine.is_handing_over() {
            machine.note_paused(1);
        }
        let Commit { save, effects } = machine.commit();
        if let Some(text) = save {
            self.hosts[host].disk = text;
            self.check_claim(host);
        }
        for effect in effects {
            match effect {
                Effect::Connect(link, address) => self.connect(host, link, &address),
                Effect::Close(link) => self.hang_up(host, link),
                Effect::Deliver(_) => unreachable!("nobody publishes"),
                Effect::Send(links, message) => {
                    self.check_vote(host, &message);
                    for link in links {
                        self.transmit(host, link, Packet::Message(message.clone()));
                    }
                }
            }
        }
    }

    fn check_claim(&mut self, host: usize) {
        let myself = self.hosts[host].machine.as_ref().unwrap().myself();
        let claims = self.claims.entry(myself.epoch).or_default();
        for (rival, slots) in claims.iter().filter(|(name, _)| **name != myself.name) {
            let (shared, epoch) = (slots & &myself.slots, myself.epoch);
            assert!(
                shared.is_empty(),
                "two owners in epoch {epoch}: {rival} also had{shared}"
            );
        }
        let own = claims.entry(myself.name).or_default();
        *own = &*own | &myself.slots;
    }

    fn check_vote(&mut self, host: usize, message: &Message) {
        if let (Body::Vote, epoch) = (&message.body, message.current_epoch) {
            assert!(
                self.votes.insert((message.sender, epoch)),
                "two votes in epoch {epoch}"
            );
            let (_, saved) = self.hosts[host].disk.trim_end().rsplit_once(' ').unwrap();
            assert!(
                saved.parse::<u64>().unwrap() >= epoch,
                "a vote left before it was saved"
            );
        }
    }

    fn run(&mut self, millis: Millis) {
        let mut order = Vec::from_iter(0..self.hosts.len());
        for _ in 0..millis / TICK_MILLIS {
            self.now += TICK_MILLIS;
            self.rng.shuffle(&mut order);
            for &host in &order {
                if self.hosts[host].machine.is_some() {
                    self.step(host);
                }
            }
        }
    }

    #[track_caller]
    fn run_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        let deadline = self.now + PATIENCE_MILLIS;
        while !holds(self) {
            let views = self.hosts.iter().map(|it| &it.disk[..]);
            assert!(
                self.now < deadline,
                "{what}:\n{}",
                Vec::from_iter(views).join("\n")
            );
            self.run(5 * TICK_MILLIS);
        }
    }

    /// Every running node serves, and knows each other one as that knows itself.
    fn agrees(&self) -> bool {
        let running = || self.hosts.iter().filter_map(|it| it.machine.as_ref());
        let truths = Vec::from_iter(running().map(Machine::myself));
        running().all(|machine| {
            let knows = |truth: &&Node| {
                let node = machine.nodes.get(truth.name);
                node.is_some_and(|it| {
                    it.is_well() && (it.role, &it.slots) == (truth.role, &truth.slots)
                })
            };
            let has_master = machine.leader().is_master() && machine.leader().is_well();
            machine.is_up && has_master && truths.iter().all(knows)
        })
    }

    #[track_caller]
    fn settle(&mut self) {
        self.run_until("the nodes never agreed", |world| world.agrees());
    }

    fn disturb(&mut self) {
        let host = self.rng.usize(..self.hosts.len());
        let is_running = self.hosts[host].machine.is_some();
        match self.rng.u8(..8) {
            _ if !is_running => self.boot(host),
            0 | 1 => self.crash(host),
            2 => {
                self.crash(host);
                self.boot(host);
            }
            3 => self.hosts[host].side ^= 1,
            4 => (self.hosts.iter_mut()).for_each(|it| it.side = u8::from(self.rng.u8(..3) == 0)),
            5 => self.hosts.iter_mut().for_each(|it| it.side = 0),
            // Rival candidates, at the same moment.
            _ => {
                let master = self.machine(host).leader().name;
                let running = self.hosts.iter_mut().filter_map(|it| it.machine.as_mut());
                for replica in running.filter(|it| it.myself().master() == Some(master)) {
                    let how = [Failover::Agreed, Failover::Forced][self.rng.usize(..2)];
                    // It is refused while the master is out of reach.
                    let _ = replica.fail_over(how);
                }
            }
        }
    }

    fn heal(&mut self) {
        self.loss = 0;
        for host in 0..self.hosts.len() {
            self.hosts[host].side = 0;
            if self.hosts[host].machine.is_none() {
                self.boot(host);
            }
        }
        self.settle();
    }
}

fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|it| it.parse::<u64>().unwrap())
    };
    let first = number("SLOTWISE_SEED");
    let count = number("SLOTWISE_SEEDS").unwrap_or(first.map_or(count, |_| 1));
    let first = first.unwrap_or(0);
    (first..first + count).inspect(|seed| println!("SLOTWISE_SEED={seed}"))
}

#[test]
fn through_any_faults_a_slot_has_one_owner_in_an_epoch_and_the_nodes_agree_again() {
    let mut votes = 0;
    for seed in seeds(16) {
        let masters = 3 + seed as usize % 3;
        let mut world = World::formed(seed, masters, 3 * masters - seed as usize % 2);
        world.loss = world.rng.u32(..30);
        for _ in 0..16 {
            world.disturb();
            let pause = world.rng.u64(..2 * TIMEOUT_MILLIS);
            world.run(pause);
        }
        world.heal();
        votes += world.votes.len();
    }
    assert!(votes > 0);
}

#[test]
fn a_hundred_nodes_replace_the_masters_that_crash_or_are_cut_off() {
    let mut world = World::formed(seeds(1).next().unwrap(), 40, 100);
    world.loss = 1;
    world.crash(0);
    (
        world.hosts[1].side,
        world.hosts[2].side,
        world.hosts[43].side,
    ) = (1, 1, 1);
    world.run_until("the majority never took over", |world| {
        let owners = Vec::from_iter((0..3).map(|host| share(host, 40).iter().next().unwrap()));
        let view = &world.machine(10).nodes;
        owners
            .iter()
            .all(|&slot| view.owner(slot).is_some_and(|it| it.epoch > 40))
    });
    assert!(!world.machine(1).is_up && !world.machine(2).is_up);
    world.heal();
    assert!((0..3).all(|host| world.machine(host).myself().is_replica()));
}

/// TAKEOVER skips the election, so it can break the rule: this shows that the referee sees it.
#[test]
#[should_panic(expected = "two owners in epoch")]
fn the_referee_catches_two_replicas_that_seize_the_same_slots() {
    let mut world = World::formed(0, 3, 9);
    for host in [3, 6] {
        world.hosts[host].side = host as u8;
        world.machine(host).fail_over(Failover::Seized).unwrap();
    }
    world.run(TICK_MILLIS);
}

#[test]
fn nodes_that_meet_in_a_chain_all_learn_of_each_other_and_take_different_epochs() {
    for seed in seeds(2) {
        let mut world = World::of_strangers(seed, 10);
        for host in 0..10 {
            world.machine(host).add_slots(&share(host, 10)).unwrap();
            world
                .machine(host)
                .meet(ip(host.saturating_sub(1)), PORT, BUS_PORT);
        }
        world.run_until("two masters kept one epoch", |world| {
            BTreeSet::from_iter((0..10).map(|host| world.machine(host).myself().epoch)).len() == 10
        });
        world.settle();
    }
}

#[test]
fn the_replica_with_the_most_data_wins_and_a_spare_one_moves_to_a_master_left_alone() {
    for seed in seeds(3) {
        let mut world = World::formed(seed, 3, 9);
        // Of its replicas, 3 has offset 4 and 6 has offset 3.
        world.crash(0);
        world.run_until("nobody took over", |it| it.machine(3).myself().is_master());
        world.settle();
        world.crash(6);
        let lonely = world.name(3);
        let count = |world: &mut World| {
            let replicas = world.machine(3).nodes.replicas_of(lonely);
            replicas.filter(|it| it.is_well()).count()
        };
        world.run_until("the crash went unnoticed", |world| count(world) == 0);
        world.run_until("no replica moved", |world| count(world) > 0);
        world.run(5 * TIMEOUT_MILLIS);
        assert_eq!(count(&mut world), 1);
    }
}

/// A heartbeat from one host, and a link on which another hears it.
fn heartbeat(world: &mut World, from: usize, to: usize) -> (LinkId, Message) {
    let (sender, receiver) = (world.name(from), world.name(to));
    world.machine(from).ping(receiver);
    let Some(Effect::Send(_, message)) = world.machine(from).effects.pop() else {
        panic!("no ping was sent");
    };
    (world.machine(to).nodes[sender].inbound.unwrap(), *message)
}

#[test]
fn a_late_word_from_before_a_promotion_does_not_undo_it() {
    let mut world = World::formed(1, 3, 9);
    world.run(TIMEOUT_MILLIS);
    let (winner, (link, late)) = (world.name(3), heartbeat(&mut world, 3, 6));
    world.crash(0);
    world.run_until("nobody took over", |it| {
        it.machine(6).leader().name == winner
    });
    world.machine(6).receive(link, late);
    assert_eq!(world.machine(6).leader().name, winner);
    assert_eq!(world.machine(6).leader().slots, share(0, 3));
}

#[test]
fn a_node_in_a_handshake_is_nobodys_master() {
    let mut world = World::formed(1, 3, 4);
    world.run(TIMEOUT_MILLIS);
    let (link, mut message) = heartbeat(&mut world, 3, 1);
    let (sender, machine) = (message.sender, world.machine(1));
    machine.meet(ip(9), PORT, BUS_PORT);
    let stranger = machine.nodes.all().iter().find(|it| it.is_stranger());
    let stranger = stranger.unwrap().name;
    message.master = Some(stranger);
    machine.receive(link, message);
    machine.remove(stranger);
    assert_eq!(machine.nodes[sender].role, Role::Replica(None));
}
