//! The thread that has the socket to the master: it connects, shakes hands, reads and acknowledges.
//!
//! It never waits for a core or for the loader, so the master hears from it during a long load, and
//! is relieved of the writes that it makes meanwhile.

use super::handshake::{Answer, Failure, Framing, Handshake, ID_BYTES, Request};
use super::wire::{Ack, Wire};
use crate::config::{Config, DisklessLoad, MasterAddress, os_reason};
use crate::control::{Connections, Dialing, Event};
use crate::engine::{Core, Peer, Shared};
use crate::keyspace::ShardId;
use crate::protocol::encode_command;
use crate::replication::tape::WINDOW_BYTES;
use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The longest between two acknowledgements, and the longest while the offset moves.
const ACK_INTERVAL: Duration = Duration::from_secs(1);
const BUSY_ACK_INTERVAL: Duration = Duration::from_millis(100);
/// How soon a full tape is looked at again.
const FULL_PAUSE: Duration = Duration::from_millis(1);
/// A steady trickle of writes is read this seldom, as waking for each costs more than applying it.
/// That stops while the master asks for acknowledgements, since a client waits then.
const GATHERING_TIME: Duration = Duration::from_micros(500);
const READS_IN_A_TRICKLE: u32 = 32;
const MAX_TRICKLE_BYTES: usize = 64 * 1024;

struct Receiver {
    shared: &'static Shared,
    core: ShardId,
    wire: Arc<Wire>,
    config: Arc<Config>,
    connections: Connections,
    connection: u64,
    last_heard: Instant,
    /// The connection ended right after the bytes that were last received.
    closed: Option<Failure>,
}

/// Connects to `master` on a new thread, which wakes this core whenever the wire has news.
pub fn start(core: &Core, master: MasterAddress, request: Request) -> io::Result<Arc<Wire>> {
    let (connections, waker) = Connections::new()?;
    let config = core.shared.config();
    let may_spool = config.repl_diskless_load == DisklessLoad::Disabled;
    let wire = Arc::new(Wire::new(waker, may_spool));
    let mut receiver = Receiver {
        shared: core.shared,
        core: core.id,
        wire: Arc::clone(&wire),
        config,
        connections,
        connection: 0,
        last_heard: Instant::now(),
        closed: None,
    };
    let thread = std::thread::Builder::new().name("master-link".into());
    thread.spawn(move || {
        let Err(failure) = receiver.run(&master, &request);
        receiver.connections.close(receiver.connection);
        receiver.wire.news.lock().ending.get_or_insert(failure);
        receiver.announce();
    })?;
    Ok(wire)
}

fn failure_of(error: io::Error) -> Failure {
    Failure::Other(match error.kind() {
        io::ErrorKind::UnexpectedEof => "it closed the connection".into(),
        _ => os_reason(&error).to_string(),
    })
}

impl Receiver {
    fn run(&mut self, master: &MasterAddress, request: &Request) -> Result<Infallible, Failure> {
        let addresses = (master.host.as_str(), master.port).to_socket_addrs();
        let mut outcome = Err(Failure::Other("its name has no address".into()));
        for address in addresses.map_err(failure_of)? {
            outcome = outcome.or_else(|_| self.connect(address));
        }
        let mut handshake = Handshake::new(&self.config, request);
        let mut bytes = outcome?;
        let mut payload = Payload::default();
        loop {
            handshake.push(&bytes);
            while let Some(answer) = handshake.next()? {
                let mut news = self.wire.news.lock();
                if let Answer::Snapshot(framing) = &answer {
                    (news.framing, payload.framing) =
                        (Some(framing.clone()), Some(framing.clone()));
                }
                news.answers.push_back(answer);
                self.shared.wake(self.core);
            }
            self.send(&std::mem::take(&mut handshake.output));
            if handshake.is_over() {
                return self.read_on(handshake.into_rest(), payload);
            }
            bytes = self.receive(BUSY_ACK_INTERVAL)?;
        }
    }

    /// Returns whatever the peer has sent unasked.
    fn connect(&mut self, address: SocketAddr) -> Result<Vec<u8>, Failure> {
        self.check_cut()?;
        let source = self.config.bind_source_addr.as_ref();
        let dialing = Dialing {
            source: source.and_then(|text| text.parse().ok()),
            tls: crate::tls::client_if(self.config.tls_replication),
        };
        self.connections.close(self.connection);
        (self.connection, self.last_heard) = (self.connection + 1, Instant::now());
        self.connections.connect(self.connection, address, &dialing);
        loop {
            self.wire.news.lock().peer = None;
            let bytes = self.receive(BUSY_ACK_INTERVAL)?;
            if let Some(peer) = &mut self.wire.news.lock().peer {
                peer.address = address.to_string();
                peer.is_local = address.ip().is_loopback();
                return Ok(bytes);
            }
        }
    }

    fn check_cut(&self) -> Result<(), Failure> {
        self.wire.news.lock().ending.clone().map_or(Ok(()), Err)
    }

    /// Waits at most this long for bytes. Those that come with the connection's end are given first.
    fn receive(&mut self, patience: Duration) -> Result<Vec<u8>, Failure> {
        self.check_cut()?;
        self.closed.take().map_or(Ok(()), Err)?;
        let (mut received, mut closed) = (Vec::new(), None);
        for (_, event) in self.connections.wait(patience) {
            match event {
                Event::Received(bytes) if received.is_empty() => received = bytes,
                Event::Received(bytes) => received.extend(bytes),
                Event::Closed(error) => closed = Some(failure_of(error)),
                Event::Connected(own) => {
                    let local_address = SocketAddr::new(own, 0).to_string();
                    self.wire.news.lock().peer = Some(Peer {
                        local_address,
                        ..Peer::default()
                    });
                }
            }
        }
        if !received.is_empty() {
            self.last_heard = Instant::now();
            let mut news = self.wire.news.lock();
            news.last_heard = self.last_heard;
            news.uncounted_bytes += received.len() as u64;
            self.closed = closed;
            return Ok(received);
        }
        self.config = self.shared.config();
        if self.last_heard.elapsed() > Duration::from_secs(self.config.repl_timeout) {
            closed.get_or_insert(Failure::Other("it was silent for repl-timeout".into()));
        }
        closed.map_or(Ok(received), Err)
    }

    fn send(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.connections.send(self.connection, bytes);
        }
    }

    fn announce(&self) {
        let news = self.wire.news.lock();
        self.wire.arrival.notify_all();
        let concerns_core = news.ack.is_some() || news.ending.is_some();
        drop(news);
        if concerns_core {
            self.shared.wake(self.core);
        }
    }

    fn read_on(&mut self, mut bytes: Vec<u8>, mut payload: Payload) -> Result<Infallible, Failure> {
        let (mut acks, mut quick_reads) = (Acks::default(), 0);
        loop {
            let previous = self.last_heard;
            let has_just_ended = payload.ends_with(&bytes);
            if !bytes.is_empty() {
                self.wire.tape.append(&bytes);
                self.announce();
            }
            let mut news = self.wire.news.lock();
            let (ack, may_spool) = (news.ack, news.may_spool);
            let is_urgent = std::mem::take(&mut news.ack_is_urgent) || has_just_ended;
            drop(news);
            self.send(&acks.due(ack, is_urgent, &payload));
            if quick_reads >= READS_IN_A_TRICKLE && acks.are_unhurried() {
                std::thread::sleep(GATHERING_TIME);
            }
            bytes = if self.has_room(may_spool) {
                self.receive(BUSY_ACK_INTERVAL)?
            } else {
                self.check_cut()?;
                std::thread::sleep(FULL_PAUSE);
                // The silence is of this side's making.
                self.last_heard = Instant::now();
                Vec::new()
            };
            let is_quick = self.last_heard - previous < 4 * GATHERING_TIME;
            let trickles = is_quick && (1..MAX_TRICKLE_BYTES).contains(&bytes.len());
            quick_reads = if trickles {
                quick_reads.saturating_add(1)
            } else {
                0
            };
        }
    }

    fn has_room(&self, may_spool: bool) -> bool {
        let tape = &self.wire.tape;
        if may_spool && tape.end() - tape.start() < self.config.repl_spool_limit {
            tape.spool_beyond(WINDOW_BYTES / 2);
        }
        tape.memory_from(0) < WINDOW_BYTES
    }
}

/// Watches for the end of the snapshot, which a master follows with nothing until it hears from us.
#[derive(Default)]
struct Payload {
    /// `None` once it has all arrived.
    framing: Option<Framing>,
    tail: Vec<u8>,
}

impl Payload {
    fn ends_with(&mut self, bytes: &[u8]) -> bool {
        let has_ended = match &mut self.framing {
            None => return false,
            Some(Framing::Length(left)) => {
                *left = left.saturating_sub(bytes.len() as u64);
                *left == 0
            }
            Some(Framing::Mark(mark)) => {
                (self.tail).extend_from_slice(&bytes[bytes.len().saturating_sub(ID_BYTES)..]);
                self.tail.drain(..self.tail.len().saturating_sub(ID_BYTES));
                self.tail == *mark
            }
        };
        self.framing.take_if(|_| has_ended).is_some()
    }
}

#[derive(Default)]
struct Acks {
    last: Option<(Instant, Option<Ack>)>,
    last_urgent: Option<Instant>,
}

impl Acks {
    fn are_unhurried(&self) -> bool {
        self.last_urgent
            .is_none_or(|at| at.elapsed() > ACK_INTERVAL)
    }

    /// What to tell the master now, which is mostly nothing.
    fn due(&mut self, ack: Option<Ack>, is_urgent: bool, payload: &Payload) -> Vec<u8> {
        let (now, mut bytes) = (Instant::now(), Vec::new());
        let (then, told) = *self.last.get_or_insert((now, None));
        let interval = if told == ack {
            ACK_INTERVAL
        } else {
            BUSY_ACK_INTERVAL
        };
        if !is_urgent && now - then < interval {
            return bytes;
        }
        self.last = Some((now, ack));
        self.last_urgent = is_urgent.then_some(now).or(self.last_urgent);
        match ack {
            Some(Ack { applied, synced }) => {
                let (applied, synced) = (applied.to_string(), synced.map(|it| it.to_string()));
                let fack = synced.iter().flat_map(|synced| ["FACK", synced]);
                let words = ["REPLCONF", "ACK", &applied].into_iter().chain(fack);
                encode_command(&mut bytes, &Vec::from_iter(words));
            }
            None if payload.framing.is_some() => bytes.push(b'\n'),
            // This starts the stream, and vouches for no write.
            None => encode_command(&mut bytes, &["REPLCONF", "ACK", "-1"]),
        }
        bytes
    }
}
