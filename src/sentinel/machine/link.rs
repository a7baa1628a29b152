//! A connection that we keep open, and the pings over it that tell whether the other end is alive.

use super::address::Address;
use super::context::{Context, Effect, Millis};
use super::settings::{Login, Renames};
use crate::protocol::{Frame, encode_command};
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

/// Routine commands stop at this many unanswered ones, for each master that uses the link.
const MAX_PENDING_COMMANDS: usize = 100;

/// Names one connection. A new connection to the same place has a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(pub u64);

#[derive(Clone)]
pub enum Owner {
    /// A server of the master with this name.
    Group(String),
    /// The sentinel with this id.
    Peer(String),
}

/// What a reply will be the answer to.
pub enum Request {
    Ping,
    Subscribe,
    Info {
        asked_at: Millis,
    },
    /// Whether a master is down, and perhaps for a vote.
    Opinion {
        group: String,
        view: u64,
    },
    /// Something that an operator should hear of if it fails.
    Checked(&'static str),
    Unchecked,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Closed,
    Opening(LinkId),
    /// With the address of our end.
    Open(LinkId, IpAddr),
}

#[derive(Default)]
pub struct Link {
    state: State,
    dialed_at: Option<Millis>,
    pub pending: VecDeque<Request>,
}

impl Link {
    pub fn id(&self) -> Option<LinkId> {
        match self.state {
            State::Closed => None,
            State::Opening(id) | State::Open(id, _) => Some(id),
        }
    }

    pub fn local_ip(&self) -> Option<IpAddr> {
        match self.state {
            State::Open(_, ip) => Some(ip),
            _ => None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.local_ip().is_some()
    }

    pub fn has_room(&self, users: usize) -> bool {
        self.is_open() && self.pending.len() < MAX_PENDING_COMMANDS * users
    }

    /// Whether it has had its chance, and may be replaced if it is silent.
    pub fn is_old(&self, cx: &Context) -> bool {
        cx.is_due(self.dialed_at, cx.timing.min_link_age)
    }

    /// Connects if the link is closed, at most once in `period`.
    pub fn dial(
        &mut self,
        cx: &mut Context,
        to: &Address,
        period: Millis,
        owner: impl Fn() -> Owner,
    ) {
        if self.id().is_some() || to.port == 0 || !cx.is_due(self.dialed_at, period) {
            return;
        }
        cx.look_up_within(to, cx.timing.ping_period);
        let Some(ip) = cx.ip(to) else { return };
        let id = LinkId(cx.serial());
        self.state = State::Opening(id);
        self.dialed_at = Some(cx.now);
        cx.owners.insert(id, owner());
        cx.effects
            .push(Effect::Connect(id, SocketAddr::new(ip, to.port)));
    }

    /// Logs in on a connection that has just been made, and names it for its `purpose`.
    pub fn opened(
        &mut self,
        cx: &mut Context,
        ip: IpAddr,
        login: &Login,
        renames: &Renames,
        purpose: &str,
    ) {
        let State::Opening(id) = self.state else {
            return;
        };
        self.state = State::Open(id, ip);
        if let Some(password) = &login.password {
            let mut words: Vec<&[u8]> = vec![b"AUTH"];
            words.extend(login.user.as_deref());
            words.push(password);
            self.send(cx, renames, Request::Checked("AUTH"), &words);
        }
        let name = format!("sentinel-{:.8}-{purpose}", cx.id);
        self.send(
            cx,
            renames,
            Request::Unchecked,
            &["CLIENT", "SETNAME", &name],
        );
    }

    /// Does nothing unless the link is open.
    pub fn send(
        &mut self,
        cx: &mut Context,
        renames: &Renames,
        request: Request,
        words: &[impl AsRef<[u8]>],
    ) {
        let State::Open(id, _) = self.state else {
            return;
        };
        let mut words: Vec<&[u8]> = words.iter().map(AsRef::as_ref).collect();
        words[0] = renames.get(words[0]).unwrap_or(words[0]);
        self.pending.push_back(request);
        if let Some(Effect::Send(last, bytes)) = cx.effects.last_mut()
            && *last == id
        {
            return encode_command(bytes, &words);
        }
        let mut bytes = Vec::new();
        encode_command(&mut bytes, &words);
        cx.effects.push(Effect::Send(id, bytes));
    }

    pub fn close(&mut self, cx: &mut Context) {
        if let Some(id) = self.id() {
            cx.owners.remove(&id);
            cx.effects.push(Effect::Close(id));
        }
        self.state = State::Closed;
        self.pending.clear();
    }
}

/// The command link to a server or a sentinel, and what its answers to PING have been.
pub struct Probe {
    pub address: Address,
    pub link: Link,
    /// Since when it has owed us a sign of life: a good answer to a PING, or a connection.
    pub silent_since: Option<Millis>,
    pub available_at: Millis,
    pub replied_at: Millis,
    pinged_at: Option<Millis>,
}

impl Probe {
    pub fn new(address: Address, now: Millis) -> Self {
        Self {
            address,
            link: Link::default(),
            silent_since: Some(now),
            available_at: now,
            replied_at: now,
            pinged_at: None,
        }
    }

    pub fn silence(&self, cx: &Context) -> Millis {
        self.silent_since.map_or(0, |then| cx.since(then))
    }

    pub fn keep_connected(
        &mut self,
        cx: &mut Context,
        down_after: Millis,
        owner: impl Fn() -> Owner,
    ) {
        cx.look_up(&self.address);
        // The connection may be what is broken, so try a new one before the time is up.
        let is_mute = self.silence(cx).min(cx.since(self.replied_at)) > down_after / 2;
        if is_mute && self.link.is_old(cx) {
            self.close(cx);
        }
        let period = cx.timing.ping_period.min(down_after) / 2;
        self.link.dial(cx, &self.address, period, owner);
    }

    pub fn ping_if_due(&mut self, cx: &mut Context, down_after: Millis, renames: &Renames) {
        if cx.is_due(self.pinged_at, cx.timing.ping_period.min(down_after)) {
            self.link.send(cx, renames, Request::Ping, &["PING"]);
            self.pinged_at = Some(cx.now);
            self.silent_since.get_or_insert(cx.now);
        }
    }

    /// The request that `reply` answers. A reply to nothing means that the link is out of step.
    pub fn answered(&mut self, cx: &mut Context, reply: &Frame) -> Option<Request> {
        let request = self.link.pending.pop_front();
        match (&request, reply) {
            (None, _) => self.close(cx),
            (Some(Request::Ping), _) => self.ping_answered(cx.now, reply),
            (Some(Request::Checked(what)), Frame::Error(error)) => {
                let (server, error) = (cx.endpoint(&self.address), error.escape_ascii());
                log::warn!("{server} refused {what}: {error}");
            }
            _ => {}
        }
        request
    }

    fn ping_answered(&mut self, now: Millis, reply: &Frame) {
        self.replied_at = now;
        let signs_of_life = ["PONG", "LOADING", "MASTERDOWN"];
        if signs_of_life.iter().any(|word| starts_with(reply, word)) {
            self.available_at = now;
            self.silent_since = None;
        }
    }

    pub fn close(&mut self, cx: &mut Context) {
        self.link.close(cx);
        self.silent_since.get_or_insert(cx.now);
        self.pinged_at = None;
    }
}

/// Whether `reply` is a status or an error that begins with `word`.
pub fn starts_with(reply: &Frame, word: &str) -> bool {
    matches!(reply, Frame::Simple(text) | Frame::Error(text) if text.starts_with(word.as_bytes()))
}
