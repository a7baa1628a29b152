//! The main thread: accepts connections, hands each to the core with the fewest, and takes signals.

use super::listeners::{Kind, Listener, Listeners};
use super::signals::Signals;
use super::{metrics, shutdown};
use crate::config::Config;
use crate::engine::{Ending, Peer, Shared};
use crate::keyspace::ShardId;
use crate::tls;
use rustls::{Connection, ServerConnection};
use socket2::{SockAddr, Socket, TcpKeepalive};

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

/// So that a flood on one listener holds up neither the others nor a signal.
const MAX_ACCEPTS_IN_A_ROW: usize = 256;
/// Without a pause, a listener that cannot accept would be polled in a tight loop.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);
/// How long a TLS client that is being turned away has to shake hands, and so to hear why.
const REFUSAL_HANDSHAKE_TIME: Duration = Duration::from_secs(2);

const FULL: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED Redis is running in protected mode: the default user has no password, so only \
    connections from this host are accepted. Either set a password with 'requirepass' or an ACL rule, or, if the \
    network keeps strangers out, turn the mode off: 'protected-mode no' in the config file, '--protected-mode no' \
    on the command line, or 'CONFIG SET protected-mode no' from this host.\r\n";

pub struct Acceptor {
    shared: &'static Shared,
    listeners_changed: UnixStream,
    signals: Signals,
    scrapes: Option<SyncSender<metrics::Scrape>>,
    /// A failure is logged once, and not again until an accept has worked.
    failing: bool,
}

impl Acceptor {
    pub fn new(
        shared: &'static Shared,
        listeners: Vec<Arc<Listener>>,
        signals: Signals,
    ) -> io::Result<Self> {
        let serves_metrics = shared.config().metrics_port != 0;
        Ok(Self {
            shared,
            listeners_changed: shared.singleton::<Listeners>().start(listeners)?,
            signals,
            scrapes: serves_metrics.then(|| metrics::start(shared)).transpose()?,
            failing: false,
        })
    }

    pub fn run(mut self) -> ! {
        loop {
            let listeners = self.shared.singleton::<Listeners>().all();
            let own = [self.signals.as_raw_fd(), self.listeners_changed.as_raw_fd()];
            let fds = listeners.iter().map(|listener| listener.socket.as_raw_fd());
            let watch = |fd| libc::pollfd {
                fd,
                events: libc::POLLIN,
                revents: 0,
            };
            let mut watched: Vec<_> = own.into_iter().chain(fds).map(watch).collect();
            // SAFETY: the pointer and the length describe `watched`.
            unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as libc::nfds_t, -1) };
            for (index, _) in watched.iter().enumerate().filter(|(_, fd)| fd.revents != 0) {
                match index {
                    0 => (self.signals.next().into_iter())
                        .for_each(|signal| shutdown::on_signal(self.shared, signal)),
                    1 => drop(self.listeners_changed.read(&mut [0; 64])),
                    _ => self.accept_from(&listeners[index - own.len()]),
                }
            }
        }
    }

    fn accept_from(&mut self, listener: &Listener) {
        for _ in 0..MAX_ACCEPTS_IN_A_ROW {
            match listener.socket.accept() {
                Ok((socket, address)) => {
                    self.failing = false;
                    let peer = describe(&socket, &address, listener.kind);
                    match (listener.kind, &self.scrapes) {
                        // One that finds the queue full is closed.
                        (Kind::Metrics, Some(scrapes)) => {
                            drop(scrapes.try_send((socket, peer.is_local)))
                        }
                        _ => self.admit(socket, peer),
                    }
                }
                // CONFIG SET has closed the listener.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut self.failing, true) {
                        log::warn!("Cannot accept a connection: {error}");
                    }
                    return std::thread::sleep(PAUSE_AFTER_FAILURE);
                }
            }
        }
    }

    fn admit(&self, socket: Socket, peer: Peer) {
        let (shared, config) = (self.shared, self.shared.config());
        let clients_of = |core: &ShardId| shared.port(*core).clients.load(Relaxed);
        let refusal = if shared
            .cores()
            .iter()
            .map(|core| clients_of(&core))
            .sum::<usize>()
            >= config.maxclients
        {
            Some(FULL)
        } else {
            (!peer.is_local && shared.is_protected()).then_some(PROTECTED)
        };
        let core = shared
            .cores()
            .iter()
            .min_by_key(clients_of)
            .unwrap_or_default();
        // Under TLS a refusal takes a handshake, which a full server has no place for.
        if let Some(refusal) = refusal.filter(|&it| !peer.is_tls || it == FULL) {
            let text = if peer.is_tls { "" } else { refusal };
            // The client may be gone already, and there is nobody else to tell.
            let _ =
                socket.send_with_flags(text.as_bytes(), libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
            return shared.inject(core, |core| core.stats.counters.connections_rejected.add(1));
        }
        if !peer.is_unix && tune(&socket, &config).is_err() {
            return;
        }
        let tls = match peer.is_tls.then(begin_handshake) {
            // CONFIG SET has just turned TLS off.
            Some(None) => return,
            tls => tls.flatten(),
        };
        shared.port(core).clients.fetch_add(1, Relaxed);
        let id = shared.new_client_id();
        shared.inject(core, move |core| {
            let which = core.connect_as(id, peer, Some(socket.into()));
            let client = core.clients.get_mut(which).expect("it has just connected");
            client.tls = tls;
            let Some(refusal) = refusal else {
                return core.stats.counters.connections_received.add(1);
            };
            client.output.raw(refusal.as_bytes());
            core.stats.counters.connections_rejected.add(1);
            core.close(which, Ending::AfterReplies);
            let deadline = core.now + REFUSAL_HANDSHAKE_TIME;
            (core.timers).start(deadline, move |core| core.close(which, Ending::Now));
        });
    }
}

fn begin_handshake() -> Option<Box<Connection>> {
    let connection = ServerConnection::new(tls::in_force()?.server).ok()?;
    Some(Box::new(connection.into()))
}

fn describe(socket: &Socket, address: &SockAddr, kind: Kind) -> Peer {
    let text = |address: &SockAddr| match (address.as_socket(), address.as_pathname()) {
        (Some(address), _) => address.to_string(),
        (None, path) => path.map_or(String::new(), |path| format!("{}:0", path.display())),
    };
    let local_address = socket.local_addr().as_ref().map(text).unwrap_or_default();
    let remote = address.as_socket();
    Peer {
        address: remote.map_or(local_address.clone(), |remote| remote.to_string()),
        local_address,
        is_local: remote.is_none_or(|remote| remote.ip().to_canonical().is_loopback()),
        is_unix: remote.is_none(),
        is_tls: kind == Kind::Tls,
    }
}

fn tune(socket: &Socket, config: &Config) -> io::Result<()> {
    /// Linux refuses a longer time.
    const MAX_KEEPALIVE_SECONDS: u64 = 32767;
    socket.set_tcp_nodelay(true)?;
    if config.tcp_keepalive > 0 {
        let idle = config.tcp_keepalive.min(MAX_KEEPALIVE_SECONDS);
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(idle))
            .with_retries(3);
        socket.set_tcp_keepalive(&probes.with_interval(Duration::from_secs((idle / 3).max(1))))?;
    }
    Ok(())
}
