//! Connections for a control thread: one that talks to other servers, away from the cores.
//!
//! Its owner names each connection with a number that it never uses again, and sleeps in `wait`.
//! No other call blocks, and every failure comes back from `wait` as `Closed`.

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};
use socket2::{Domain, Socket, Type};
use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

pub use mio::Waker;

/// A peer that leaves this much unread is taken to be gone.
const MAX_UNSENT_BYTES: usize = 16 << 20;
/// What one `wait` reads from one connection, so that none can hold up the others or the timers.
const MAX_READ_BYTES: usize = 256 << 10;
const EVENTS_PER_WAIT: usize = 1024;
const WAKER: Token = Token(usize::MAX);
const LISTENERS: Token = Token(usize::MAX - 1);
const BOTH_WAYS: Interest = Interest::READABLE.add(Interest::WRITABLE);

pub enum Event {
    /// With the address of our end.
    Connected(IpAddr),
    Received(Vec<u8>),
    Closed(io::Error),
}

/// How to make outgoing connections.
#[derive(Clone, Default)]
pub struct Dialing {
    pub source: Option<IpAddr>,
    pub tls: Option<Arc<ClientConfig>>,
}

pub struct Connections {
    pub max_unsent_bytes: usize,
    listeners: Vec<TcpListener>,
    has_callers: bool,
    poll: Poll,
    ready: Events,
    streams: HashMap<u64, Stream>,
    events: Vec<(u64, Event)>,
}

impl Connections {
    /// The waker ends a `wait` from another thread.
    pub fn new() -> io::Result<(Self, Waker)> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let connections = Self {
            max_unsent_bytes: MAX_UNSENT_BYTES,
            listeners: Vec::new(),
            has_callers: false,
            poll,
            ready: Events::with_capacity(EVENTS_PER_WAIT),
            streams: HashMap::new(),
            events: Vec::new(),
        };
        Ok((connections, waker))
    }

    /// A caller ends a `wait`, and is then to be taken with `accept`.
    pub fn listen(&mut self, address: SocketAddr, backlog: i32) -> io::Result<()> {
        let mut listener = TcpListener::from_std(listening_socket(address, backlog)?.into());
        (self.poll.registry()).register(&mut listener, LISTENERS, Interest::READABLE)?;
        self.listeners.push(listener);
        Ok(())
    }

    /// Takes the callers that wait. `admit` is given each one's address and ours, and names the
    /// connection or refuses it.
    pub fn accept(
        &mut self,
        tls: Option<Arc<ServerConfig>>,
        mut admit: impl FnMut(IpAddr, IpAddr) -> Option<u64>,
    ) {
        if !std::mem::take(&mut self.has_callers) {
            return;
        }
        for index in 0..self.listeners.len() {
            let stop = loop {
                let (socket, peer) = match self.listeners[index].accept() {
                    Ok(caller) => caller,
                    Err(error) => break error,
                };
                let local = socket.local_addr().ok();
                if let Some(id) = local.and_then(|local| admit(peer.ip(), local.ip())) {
                    self.add(id, Stream::accept(socket, tls.clone()));
                }
            };
            // With no descriptor to spare, the rest wait for the next call.
            self.has_callers |= stop.kind() != ErrorKind::WouldBlock;
        }
    }

    pub fn connect(&mut self, id: u64, to: SocketAddr, dialing: &Dialing) {
        self.add(id, Stream::connect(to, dialing));
    }

    fn add(&mut self, id: u64, stream: io::Result<Stream>) {
        let registered = stream.and_then(|mut stream| {
            let registry = self.poll.registry();
            registry.register(&mut stream.socket, Token(id as usize), BOTH_WAYS)?;
            self.streams.insert(id, stream);
            Ok(())
        });
        self.check(id, registered);
    }

    /// Does nothing if the connection has closed.
    pub fn send(&mut self, id: u64, bytes: &[u8]) {
        let sent = self
            .streams
            .get_mut(&id)
            .map(|stream| stream.send(bytes, self.max_unsent_bytes));
        self.check(id, sent.unwrap_or(Ok(())));
    }

    pub fn unsent_bytes(&self, id: u64) -> usize {
        self.streams
            .get(&id)
            .map_or(0, |stream| stream.unsent.len())
    }

    pub fn close(&mut self, id: u64) {
        if let Some(mut stream) = self.streams.remove(&id)
            && let Some(tls) = &mut stream.tls
        {
            tls.send_close_notify();
            // A courtesy: the connection ends either way.
            let _ = stream.flush();
        }
    }

    fn check(&mut self, id: u64, result: io::Result<()>) {
        if let Err(error) = result {
            self.streams.remove(&id);
            self.events.push((id, Event::Closed(error)));
        }
    }

    /// Returns what has happened, in order, after at most `timeout`.
    pub fn wait(&mut self, timeout: Duration) -> Vec<(u64, Event)> {
        let timeout = if self.events.is_empty() {
            timeout
        } else {
            Duration::ZERO
        };
        if let Err(error) = self.poll.poll(&mut self.ready, Some(timeout)) {
            assert_eq!(
                error.kind(),
                ErrorKind::Interrupted,
                "epoll failed: {error}"
            );
        }
        let ready: Vec<Token> = self.ready.iter().map(|event| event.token()).collect();
        self.has_callers |= ready.contains(&LISTENERS);
        for token in ready {
            let served = self.serve(token);
            self.check(token.0 as u64, served);
        }
        std::mem::take(&mut self.events)
    }

    fn serve(&mut self, token: Token) -> io::Result<()> {
        let id = token.0 as u64;
        let Some(stream) = self.streams.get_mut(&id) else {
            return Ok(());
        };
        if !stream.is_connected {
            stream.socket.take_error()?.map_or(Ok(()), Err)?;
            match stream.socket.peer_addr() {
                Err(error) if error.kind() == ErrorKind::NotConnected => return Ok(()),
                peer => peer?,
            };
            stream.is_connected = true;
            self.events
                .push((id, Event::Connected(stream.socket.local_addr()?.ip())));
        }
        let mut bytes = Vec::new();
        let read = stream.read(&mut bytes);
        if !bytes.is_empty() {
            self.events.push((id, Event::Received(bytes)));
        }
        match read {
            // There may be more, and only registering again makes epoll say so.
            Ok(()) => self
                .poll
                .registry()
                .reregister(&mut stream.socket, token, BOTH_WAYS)?,
            stopped => unless_blocked(stopped)?,
        }
        stream.flush()
    }
}

/// A non-blocking socket that listens.
pub fn listening_socket(address: SocketAddr, backlog: i32) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    // Not SO_REUSEPORT: a second server on the port must fail, not take half the callers.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket)
}

struct Stream {
    socket: TcpStream,
    is_connected: bool,
    tls: Option<Connection>,
    /// Not yet written to the socket, or with TLS not yet encrypted.
    unsent: Vec<u8>,
}

impl Stream {
    fn connect(to: SocketAddr, dialing: &Dialing) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        if let Some(source) = dialing.source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        match socket.connect(&to.into()) {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => {}
            done => done?,
        }
        let tls = dialing
            .tls
            .clone()
            .map(|tls| ClientConnection::new(tls, to.ip().into()));
        Ok(Self {
            socket: TcpStream::from_std(socket.into()),
            is_connected: false,
            tls: tls
                .transpose()
                .map_err(io::Error::other)?
                .map(Connection::from),
            unsent: Vec::new(),
        })
    }

    fn accept(socket: TcpStream, tls: Option<Arc<ServerConfig>>) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let tls = tls.map(ServerConnection::new).transpose();
        Ok(Self {
            socket,
            is_connected: true,
            tls: tls.map_err(io::Error::other)?.map(Connection::from),
            unsent: Vec::new(),
        })
    }

    fn send(&mut self, bytes: &[u8], max_unsent_bytes: usize) -> io::Result<()> {
        if self.unsent.len() > max_unsent_bytes {
            return Err(io::Error::other("the peer does not read what is sent"));
        }
        self.unsent.extend_from_slice(bytes);
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.is_connected {
            return Ok(());
        }
        unless_blocked(self.write_all())
    }

    fn write_all(&mut self) -> io::Result<()> {
        loop {
            let taken = match &mut self.tls {
                Some(tls) => {
                    while tls.wants_write() {
                        tls.write_tls(&mut self.socket)?;
                    }
                    tls.writer().write(&self.unsent)?
                }
                None if self.unsent.is_empty() => 0,
                None => self.socket.write(&self.unsent)?,
            };
            if taken == 0 {
                return Ok(());
            }
            self.unsent.drain(..taken);
            if self.unsent.is_empty() {
                self.unsent.shrink_to(MAX_READ_BYTES);
            }
        }
    }

    /// Reads until the socket would block, which is an error, or until the limit, which is not.
    fn read(&mut self, bytes: &mut Vec<u8>) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            let count = (&self.socket)
                .take(MAX_READ_BYTES as u64)
                .read_to_end(bytes)?;
            return if count < MAX_READ_BYTES {
                Err(ErrorKind::UnexpectedEof.into())
            } else {
                Ok(())
            };
        };
        let mut total = 0;
        while total < MAX_READ_BYTES {
            total += tls.read_tls(&mut self.socket)?;
            if let Err(error) = tls.process_new_packets() {
                // The alert tells the peer why. The connection ends either way.
                let _ = tls.write_tls(&mut self.socket);
                return Err(io::Error::other(error));
            }
            match tls.reader().read_to_end(bytes) {
                Ok(_) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) => unless_blocked(Err(error))?,
            }
        }
        Ok(())
    }
}

fn unless_blocked(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::TcpListener;

    const PATIENCE: Duration = Duration::from_secs(30);

    #[test]
    fn more_than_the_buffers_hold_goes_both_ways_before_the_end_is_reported() {
        let message: Vec<u8> = (0..8u32 << 20).map(|n| (n % 251) as u8).collect();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (mut connections, _waker) = Connections::new().unwrap();
        connections.connect(7, listener.local_addr().unwrap(), &Dialing::default());
        connections.send(7, &message);
        let mut buffer = vec![0; message.len()];
        std::thread::spawn(move || {
            let (mut peer, _) = listener.accept().unwrap();
            peer.read_exact(&mut buffer).unwrap();
            peer.write_all(&buffer).unwrap();
        });
        let mut echo = Vec::new();
        while !connections.streams.is_empty() {
            let events = connections.wait(PATIENCE);
            for (_, event) in events {
                if let Event::Received(bytes) = event {
                    assert!(bytes.len() <= MAX_READ_BYTES);
                    echo.extend(bytes);
                }
            }
        }
        assert!(echo == message);
    }
}
