//! A client as its own core knows it: its buffers, and where it is in its life.

use super::Session;
use super::large_input::LargeInput;
use super::moving::Reservation;
use super::output::Milestone;
use super::timers::TimerId;
use crate::keyspace::{LogNumber, Waiter};
use crate::protocol::{Reply, RequestParser};
use bytes::BytesMut;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

/// Names a client on its core. It never names a later client that took the same place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientRef(pub u64);

impl ClientRef {
    pub(super) fn new(index: usize, generation: u32) -> Self {
        Self(u64::from(generation) << 32 | index as u64)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 as u32 as usize
    }

    pub(super) fn successor(self) -> Self {
        Self(self.0.wrapping_add(1 << 32))
    }
}

pub(super) enum State {
    /// It has no whole request.
    Idle,
    /// It is in the queue for admission.
    Ready,
    /// Its run is in a unit.
    Running,
    Blocked {
        waiter: Arc<Waiter>,
        timer: Option<TimerId>,
    },
    /// A command has left its reply to `Core::resume`.
    Suspended,
}

/// Why a client runs no more commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ending {
    /// The transport sends what is left, and then closes.
    AfterReplies,
    /// The transport closes at once.
    Now,
    /// The transport has let go, and only a run under way keeps the client.
    Detached,
}

pub struct Client {
    pub(super) me: ClientRef,
    /// Absent while a gathered run has it, or while the client is on its way from another core.
    pub session: Option<Box<Session>>,
    pub(super) state: State,
    pub(super) input: BytesMut,
    pub(super) parser: RequestParser,
    pub(super) large: LargeInput,
    /// The peer has shut down its side. What it sent before still runs.
    pub(super) input_ended: bool,
    /// So many whole requests are waiting that the socket should not be read.
    pub backlogged: bool,
    pub output: Reply,
    /// The output may leave when the log is safe up to here.
    pub(super) horizon: LogNumber,
    /// The same for what has been pushed to it, which does not hold up its requests.
    pub(super) push_horizon: LogNumber,
    pub(super) milestone: Option<Milestone>,
    pub(super) over_soft_limit_since: Option<Instant>,
    pub ending: Option<Ending>,
    pub(super) wants_attention: bool,
    pub last_active: Instant,
    /// The socket, until the transport has taken it.
    pub socket: Option<OwnedFd>,
    /// With the socket, if it speaks TLS: either side of a handshake that has not begun.
    pub tls: Option<Box<rustls::Connection>>,
    /// The transport's own name for the connection. A client with no socket has none, and
    /// whoever connected it takes its output and detaches it.
    pub link: Option<usize>,
    /// The output that the transport has taken and not yet sent.
    pub bytes_in_flight: usize,
    /// Its memory when `maxmemory-clients` last looked.
    pub(super) counted_bytes: u64,
    /// A service feeds its output as that drains, so the core ticks after each send.
    pub is_fed: bool,
    /// Where the transport should hand it over to, if it can without delay.
    pub destination: Option<Reservation>,
}

impl Client {
    pub(super) fn new(session: Session, socket: Option<OwnedFd>) -> Self {
        let vacant = Self::vacant(session.card.client, session.card.connected);
        Self {
            session: Some(Box::new(session)),
            socket,
            ..vacant
        }
    }

    pub(super) fn vacant(me: ClientRef, now: Instant) -> Self {
        Self {
            me,
            last_active: now,
            session: None,
            state: State::Idle,
            input: BytesMut::new(),
            parser: RequestParser::default(),
            large: LargeInput::default(),
            input_ended: false,
            backlogged: false,
            output: Reply::default(),
            horizon: 0,
            push_horizon: 0,
            milestone: None,
            over_soft_limit_since: None,
            ending: None,
            wants_attention: false,
            socket: None,
            tls: None,
            link: None,
            bytes_in_flight: 0,
            counted_bytes: 0,
            is_fed: false,
            destination: None,
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Running)
    }

    pub fn has_work(&self) -> bool {
        matches!(self.state, State::Ready | State::Running)
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Blocked { .. } | State::Suspended)
    }
}

/// The clients of one core.
#[derive(Default)]
pub struct Clients {
    places: Vec<Option<Client>>,
    vacant: Vec<ClientRef>,
}

impl Clients {
    pub(super) fn insert(&mut self, make: impl FnOnce(ClientRef) -> Client) -> ClientRef {
        let client = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(None);
            ClientRef::new(self.places.len() - 1, 0)
        });
        self.places[client.index()] = Some(make(client));
        client
    }

    pub(super) fn remove(&mut self, client: ClientRef) -> Option<Client> {
        let removed = self.places[client.index()].take_if(|found| found.me == client)?;
        self.vacant.push(client.successor());
        Some(removed)
    }

    #[inline]
    pub fn get(&self, client: ClientRef) -> Option<&Client> {
        self.places
            .get(client.index())?
            .as_ref()
            .filter(|found| found.me == client)
    }

    #[inline]
    pub fn get_mut(&mut self, client: ClientRef) -> Option<&mut Client> {
        self.places
            .get_mut(client.index())?
            .as_mut()
            .filter(|found| found.me == client)
    }

    /// A client with a run under way, which is never removed.
    #[inline]
    pub(super) fn running(&mut self, client: ClientRef) -> &mut Client {
        self.get_mut(client).expect("a client outlives its run")
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (ClientRef, &mut Client)> {
        self.places
            .iter_mut()
            .flatten()
            .map(|client| (client.me, client))
    }
}
