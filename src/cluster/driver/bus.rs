//! The thread that feeds the machine its inputs and carries out its effects.

use super::Cluster;
use crate::cluster::machine::{
    Address, Effect, LinkId, MAX_PUBLICATION_BYTES, Machine, Message, Publication, TICK_MILLIS,
};
use crate::config::Config;
use crate::control::{Connections, Dialing, Event};
use crate::engine::{Needs, Topic};
use crate::keyspace::ShardId;
use crate::tls;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::mem::take;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

/// What a link may leave unsent while `cluster-link-sendbuf-limit` is 0: the largest message.
const MAX_UNSENT_BYTES: usize = MAX_PUBLICATION_BYTES;
/// Other nodes' messages that wait for a busy core. Past this, new ones are dropped.
const MAX_UNDELIVERED_BYTES: usize = 256 << 20;
/// A large message must not leave a large buffer behind.
const MAX_KEPT_INPUT_BYTES: usize = 16 << 10;
/// Dials that wait for DNS. One that finds no room is tried again at the next tick.
const MAX_WAITING_LOOKUPS: usize = 64;
/// How often the thread looks whether a transaction still holds the news back.
const HOLD_INTERVAL: Duration = Duration::from_millis(1);

pub fn listen(connections: &mut Connections, config: &Config, port: u16) -> Result<(), String> {
    for host in &config.bind {
        let address = host.resolve(port);
        match address.and_then(|it| connections.listen(it, config.tcp_backlog)) {
            Err(error) if !host.optional || error.kind() == ErrorKind::AddrInUse => {
                let remedy = "free that port, or choose another with --cluster-port";
                let place = format!("{} port {port}", host.host);
                return Err(format!(
                    "the cluster bus cannot listen on {place}: {error}; {remedy}"
                ));
            }
            _ => {}
        }
    }
    Ok(())
}

struct Bus {
    cluster: &'static Cluster,
    config: Arc<Config>,
    connections: Connections,
    /// The start of each link's next message.
    inputs: HashMap<LinkId, Vec<u8>>,
    /// What the machine has not been told yet.
    events: Vec<(u64, Event)>,
    published: flume::Receiver<Publication>,
    /// To and from the thread that waits for DNS, for nodes that announce a name as their IP.
    lookups: flume::Sender<(LinkId, Address)>,
    found: flume::Receiver<(LinkId, Option<SocketAddr>)>,
    next_tick: Instant,
    is_measure_due: bool,
    /// The last revision that the cores were asked to follow, and whether they have yet to.
    revision: u64,
    is_update_pending: Arc<AtomicBool>,
    undelivered_bytes: Arc<AtomicUsize>,
}

pub fn spawn(
    cluster: &'static Cluster,
    mut connections: Connections,
    published: flume::Receiver<Publication>,
) -> io::Result<()> {
    let (lookups, questions) = flume::bounded::<(LinkId, Address)>(MAX_WAITING_LOOKUPS);
    let (answers, found) = flume::unbounded();
    let resolver = thread::Builder::new().name("resolver".into());
    resolver.spawn(move || {
        for (link, address) in questions {
            let answer = (link, resolve(&address.ip, address.bus_port));
            answers.send(answer).expect("the bus's thread never ends");
            cluster.wake();
        }
    })?;
    connections.max_unsent_bytes = MAX_UNSENT_BYTES;
    let mut bus = Bus {
        cluster,
        config: cluster.shared.config(),
        connections,
        inputs: HashMap::new(),
        events: Vec::new(),
        published,
        lookups,
        found,
        next_tick: Instant::now(),
        is_measure_due: false,
        revision: 0,
        is_update_pending: Arc::default(),
        undelivered_bytes: Arc::default(),
    };
    let run = move || loop {
        bus.step();
    };
    let thread = thread::Builder::new().name("cluster-bus".into());
    thread.spawn(run).map(drop)
}

fn resolve(host: &str, port: u16) -> Option<SocketAddr> {
    (host, port).to_socket_addrs().ok()?.next()
}

impl Bus {
    fn step(&mut self) {
        let (cluster, began) = (self.cluster, Instant::now());
        let timeout = self.next_tick.saturating_duration_since(began);
        if cluster.holds.load(SeqCst) > 0 {
            thread::sleep(HOLD_INTERVAL);
        } else if self.events.is_empty() {
            self.events = self.connections.wait(timeout);
        }
        cluster.is_woken.store(false, SeqCst);
        self.config = cluster.shared.config();
        // Whatever these commands changed is in the commit below.
        let unanswered = take(&mut *cluster.unanswered.lock());
        let revision = self.feed(&mut cluster.machine());
        cluster.commit();
        if std::mem::replace(&mut self.revision, revision) != revision {
            self.ask_for_update();
        }
        for (core, client, status) in unanswered {
            (cluster.shared).inject(core, move |core| {
                core.resume(client, |out| out.simple(status))
            });
        }
        let (effects, mut arrived) = (take(&mut cluster.store.lock().effects), Vec::new());
        for effect in effects {
            match effect {
                Effect::Connect(link, address) => self.connect(link, address),
                Effect::Send(links, message) => self.send(&links, &message),
                Effect::Close(link) => self.close(link),
                Effect::Deliver(publication) => arrived.push(publication),
            }
        }
        self.deliver(arrived);
        if take(&mut self.is_measure_due) {
            self.measure();
        }
    }

    /// Returns the machine's revision.
    fn feed(&mut self, machine: &mut Machine) -> u64 {
        // Even during a hold: the transaction may be waiting for room to publish.
        self.published.drain().for_each(|it| machine.publish(it));
        if self.cluster.holds.load(SeqCst) > 0 {
            return machine.revision();
        }
        let mut events = take(&mut self.events);
        let is_tick_due = Instant::now() >= self.next_tick;
        if is_tick_due {
            // The process may have been stopped, and nobody is silent whose answer lies unread.
            events.extend(self.connections.wait(Duration::ZERO));
        }
        for (id, event) in events {
            match event {
                Event::Connected(_) => machine.connected(LinkId(id)),
                Event::Received(bytes) => self.read(machine, LinkId(id), &bytes),
                Event::Closed(_) => machine.close(LinkId(id)),
            }
        }
        let tls = || tls::in_force().filter(|_| self.config.tls_cluster);
        self.connections
            .accept(tls().map(|it| it.server), |peer, local| {
                let link = machine.accepted(peer, local)?;
                self.inputs.insert(link, Vec::new());
                Some(link.0)
            });
        for (link, address) in self.found.drain().collect::<Vec<_>>() {
            match address.filter(|_| self.inputs.contains_key(&link)) {
                Some(address) => self.dial(link, address),
                None => machine.close(link),
            }
        }
        if is_tick_due {
            self.next_tick = Instant::now() + Duration::from_millis(TICK_MILLIS);
            machine.tick();
            self.is_measure_due = true;
        }
        if !machine.is_up() {
            self.cluster.is_serving.store(false, SeqCst);
        }
        machine.revision()
    }

    fn read(&mut self, machine: &mut Machine, link: LinkId, bytes: &[u8]) {
        let Some(input) = self.inputs.get_mut(&link) else {
            return;
        };
        input.extend_from_slice(bytes);
        let mut used = 0;
        loop {
            match Message::decode(&input[used..], self.config.tls_cluster) {
                Ok(Some((message, length))) => {
                    machine.receive(link, message);
                    used += length;
                }
                Ok(None) => break,
                Err(_) => {
                    log::warn!("Closing a link of the cluster bus that sent a malformed packet");
                    return machine.close(link);
                }
            }
        }
        if used > 0 {
            input.drain(..used);
            input.shrink_to(MAX_KEPT_INPUT_BYTES);
        }
    }

    fn connect(&mut self, link: LinkId, address: Address) {
        self.inputs.insert(link, Vec::new());
        if let Ok(ip) = address.ip.parse::<IpAddr>() {
            self.dial(link, SocketAddr::new(ip, address.bus_port));
        } else if self.lookups.try_send((link, address)).is_err() {
            self.cluster.machine().close(link);
        }
    }

    fn dial(&mut self, link: LinkId, to: SocketAddr) {
        let source = self.config.bind_source_addr.as_deref();
        let dialing = Dialing {
            source: source.and_then(|it| resolve(it, 0)).map(|it| it.ip()),
            tls: tls::client_if(self.config.tls_cluster),
        };
        self.connections.connect(link.0, to, &dialing);
    }

    fn send(&mut self, links: &[LinkId], message: &Message) {
        let bytes = message.encode(self.config.tls_cluster);
        let limit = match self.config.cluster_link_sendbuf_limit {
            0 => MAX_UNSENT_BYTES,
            chosen => chosen as usize,
        };
        for &link in links {
            self.connections.send(link.0, &bytes);
            let unsent = self.connections.unsent_bytes(link.0);
            self.is_measure_due |= unsent > 0;
            if unsent > limit {
                log::warn!("Closing a link of the cluster bus with over {limit} bytes unsent");
                self.cluster.gauges.lock().overflows += 1;
                self.cluster.machine().close(link);
                self.close(link);
            }
        }
    }

    fn close(&mut self, link: LinkId) {
        self.inputs.remove(&link);
        self.connections.close(link.0);
    }

    fn measure(&self) {
        let unsent = |&link: &LinkId| (link, self.connections.unsent_bytes(link.0));
        let mut gauges = self.cluster.gauges.lock();
        gauges.unsent_bytes = self.inputs.keys().map(unsent).collect();
        let input_bytes: usize = self.inputs.values().map(Vec::capacity).sum();
        gauges.buffer_bytes = input_bytes + gauges.unsent_bytes.values().sum::<usize>();
    }

    fn ask_for_update(&self) {
        let (cluster, is_pending) = (self.cluster, Arc::clone(&self.is_update_pending));
        if !is_pending.swap(true, SeqCst) {
            cluster.shared.inject(ShardId::default(), move |core| {
                core.submit(Needs::EXCLUSIVE, move |core| {
                    is_pending.store(false, SeqCst);
                    cluster.update_data_path(core);
                });
            });
        }
    }

    fn deliver(&self, arrived: Vec<Publication>) {
        let size = |it: &Publication| size_of_val(it) + it.channel.len() + it.payload.len();
        let bytes: usize = arrived.iter().map(size).sum();
        let undelivered = Arc::clone(&self.undelivered_bytes);
        if arrived.is_empty() || undelivered.load(SeqCst) > MAX_UNDELIVERED_BYTES {
            return;
        }
        if undelivered.fetch_add(bytes, SeqCst) + bytes > MAX_UNDELIVERED_BYTES {
            log::warn!("Dropping messages from other nodes until this one has caught up");
        }
        self.cluster.shared.inject(ShardId::default(), move |core| {
            core.submit(Needs::reading(core.id), move |core| {
                for it in arrived {
                    let topic = if it.is_sharded {
                        Topic::ShardChannel
                    } else {
                        Topic::Channel
                    };
                    core.publish(topic, &it.channel, &it.payload);
                }
                undelivered.fetch_sub(bytes, SeqCst);
            });
        });
    }
}
