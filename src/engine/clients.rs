//! A client's life on its core, and the calls by which the transport moves its bytes.

use super::admission::MAX_BACKLOG_BYTES;
use super::card::Interruptible;
use super::client::State;
use super::session::Next;
use super::{Card, Client, ClientFlags, ClientRef, Core, Ending, Peer, Session};
use crate::keyspace::LogNumber;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

impl Core {
    /// Adds a client. Whoever chose this core for it has counted it in the core's port.
    pub fn connect(&mut self, peer: Peer, socket: Option<OwnedFd>) -> ClientRef {
        self.connect_as(self.shared.new_client_id(), peer, socket)
    }

    /// The same with an id that was drawn earlier, so that ids follow the order of arrival.
    pub fn connect_as(&mut self, id: u64, peer: Peer, socket: Option<OwnedFd>) -> ClientRef {
        self.refresh_policy();
        let client = self.clients.insert(|client| {
            let card = Arc::new(Card {
                id,
                core: self.id,
                client,
                peer,
                connected: self.now,
                fd: socket.as_ref().map(AsRawFd::as_raw_fd),
                labels: Default::default(),
                status: Default::default(),
                wait: Default::default(),
                subscriptions: Default::default(),
            });
            card.set(ClientFlags::UNIX_SOCKET, card.peer.is_unix);
            card.status.active_at.set(self.clock);
            card.status.protocol.set(2);
            self.shared.directory.lock().insert(id, Arc::clone(&card));
            let mut session = Session::new(card);
            session.log_out(&self.policy.access);
            Client::new(session, socket)
        });
        self.attend(client);
        client
    }

    /// Takes bytes that a client has sent.
    #[inline]
    pub fn receive(&mut self, from: ClientRef, bytes: &[u8]) {
        let Some(client) = self
            .clients
            .get_mut(from)
            .filter(|client| client.ending.is_none())
        else {
            return;
        };
        if (client.input.len() + bytes.len()) as u64 > self.policy.config.client_query_buffer_limit
        {
            log::warn!("Closing a client whose query buffer passed client-query-buffer-limit");
            self.stats.counters.query_buffer_disconnections.add(1);
            return self.close(from, Ending::Now);
        }
        client.input.extend_from_slice(bytes);
        if matches!(client.state, State::Idle) {
            client.state = State::Ready;
            self.ready.push_back(from);
        } else if client.input.len() > MAX_BACKLOG_BYTES.max(client.parser.needed())
            && !client.is_waiting()
            && !client.backlogged
        {
            client.backlogged = true;
        }
    }

    /// The client will send no more. What it has sent still runs, unless it is blocked.
    pub fn end_input(&mut self, of: ClientRef) {
        if let Some(client) = self.clients.get_mut(of) {
            client.input_ended = true;
            if !client.has_work() {
                self.close(of, Ending::AfterReplies);
            }
        }
    }

    /// The transport lets a client go.
    pub fn detach(&mut self, which: ClientRef) {
        if let Some(client) = self.clients.get_mut(which) {
            client.link = None;
        }
        self.close(which, Ending::Detached);
    }

    /// Runs no more of a client's commands, and has the transport close its connection.
    pub fn close(&mut self, which: ClientRef, ending: Ending) {
        let Some(client) = self.clients.get_mut(which) else {
            return;
        };
        client.ending = client.ending.max(Some(ending));
        if let Some(session) = &client.session {
            session.card.set(ClientFlags::CLOSING, true);
        }
        if client.is_running() {
            return self.attend(which);
        }
        let detached = client.ending == Some(Ending::Detached);
        if let Some(mut session) = client.session.take_if(|it| it.listener.is_some()) {
            self.forget_listener(&mut session);
            self.clients.running(which).session = Some(session);
        }
        self.stop_waiting(which);
        if detached {
            self.forget(which)
        } else {
            self.attend(which)
        }
    }

    fn forget(&mut self, which: ClientRef) {
        let client = self.clients.remove(which);
        let Some(mut session) = client.and_then(|client| client.session) else {
            return;
        };
        self.each_service(|service, core| service.client_gone(core, &mut session));
        self.stop_monitoring(&session.card);
        self.shared.directory.lock().remove(&session.card.id);
        self.shared.port(self.id).clients.fetch_sub(1, Relaxed);
    }

    /// Has the transport look at a client: its output, its ending or its back-pressure.
    #[inline]
    pub fn attend(&mut self, which: ClientRef) {
        if let Some(client) = self.clients.get_mut(which)
            && !std::mem::replace(&mut client.wants_attention, true)
        {
            self.attention.push_back(which);
        }
    }

    /// The next client that the transport should look at.
    #[inline]
    pub fn next_to_attend(&mut self) -> Option<ClientRef> {
        loop {
            let which = self.attention.pop_front()?;
            if self.clients.get(which).is_some_and(Client::has_much_unsent) {
                self.limit_output(which);
            }
            let Some(client) = self.clients.get_mut(which) else {
                continue;
            };
            client.wants_attention = false;
            client.publish();
            let is_cut_off = client.ending >= Some(Ending::Now);
            if client.session.is_none() && !is_cut_off {
                // Its script is running, and pushes must wait for the replies before them.
                continue;
            }
            if client.output_horizon() <= self.safe_log_number || is_cut_off {
                client.milestone = None;
                return Some(which);
            }
            self.held_back.push(which);
            if client.has_safe_output(self.safe_log_number) {
                return Some(which);
            }
        }
    }

    /// Ends a client's run, whose replies are in its output.
    #[inline]
    pub(super) fn end_run(&mut self, which: ClientRef, horizon: LogNumber) {
        let session = self.clients.running(which).session.as_ref();
        if session.is_some_and(|session| session.caller.replays) {
            self.each_service(|service, core| service.replayed(core, which));
        }
        let client = self.clients.running(which);
        client.horizon = client.horizon.max(horizon);
        let next = client
            .session
            .as_mut()
            .map(|session| std::mem::take(&mut session.next));
        match (next, client.ending) {
            (Some(Next::Close), _) | (_, Some(_)) => {
                client.state = State::Idle;
                self.close(which, Ending::AfterReplies);
            }
            (Some(Next::Suspend), _) => self.wait(which, State::Suspended),
            _ => self.go_on(which),
        }
    }

    /// Makes a client wait. Its socket is read meanwhile, so that a disconnect is seen.
    pub(super) fn wait(&mut self, which: ClientRef, state: State) {
        let client = self.clients.running(which);
        client.publish();
        if let Some(session) = &client.session {
            session.card.set(ClientFlags::BLOCKED, true);
            if let State::Blocked { waiter, .. } = &state {
                *session.card.wait.lock() = Some(Interruptible::Keys(Arc::clone(waiter)));
            }
        }
        (client.state, client.backlogged) = (state, false);
        if client.input_ended || client.ending.is_some() {
            self.close(which, Ending::AfterReplies);
        }
        self.attend(which);
    }

    /// Gives a suspended or blocked client its reply, and lets it go on.
    pub fn resume(&mut self, which: ClientRef, reply: impl FnOnce(&mut crate::protocol::Reply)) {
        if let Some(client) = self
            .clients
            .get_mut(which)
            .filter(|client| client.is_waiting())
        {
            let start = client.output.mark();
            reply(&mut client.output);
            if let Some(session) = &mut client.session {
                session.card.status.active_at.set(self.clock);
                if std::mem::take(&mut session.owes_no_reply) {
                    client.output.rewind(start);
                }
            }
            client.last_active = self.now;
            self.stop_waiting(which);
            self.go_on(which);
        }
    }

    #[inline]
    pub(super) fn go_on(&mut self, which: ClientRef) {
        let client = self.clients.running(which);
        if client.input.is_empty() && !client.input_ended {
            client.state = State::Idle;
        } else {
            client.state = State::Ready;
            self.ready.push_back(which);
        }
        self.attend(which);
    }
}
