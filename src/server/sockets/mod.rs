//! A core's connections: the one module that moves bytes between sockets and the engine.
//!
//! A link outlives its client until the kernel has finished with its buffers. It has at most one
//! receive and one send under way.

mod encryption;
mod outgoing;
mod polling;
mod ring;

pub use ring::Waker;

use crate::engine::{Client, ClientRef, Core, Ending, Rest, Transport};
use bytes::BytesMut;
use encryption::Encryption;
use outgoing::Outgoing;
use polling::Polling;
use ring::{Completion, Purpose, Ring};
use socket2::Socket;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A link that is not multishot has a buffer of its own, which grows while receives fill it.
const MIN_RECEIVE_BYTES: usize = 2 * 1024;
const MAX_RECEIVE_BYTES: usize = 256 * 1024;
/// A larger output buffer is freed once it has been sent.
const MAX_KEPT_OUTPUT_BYTES: usize = 4 << 20;

/// A fast disk takes about twice `poll-usec` for a write or a sync, and a wake-up adds a third to that.
const DISK_POLL_FACTOR: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Receiving {
    Stopped,
    Multishot,
    Cancelling,
    /// Once, into `incoming`.
    Once,
    /// Once, into `incoming`, which is room that the client has lent.
    IntoRoom,
    /// The peer sends no more.
    Ended,
}

struct Link {
    socket: Socket,
    /// `None` once the link is closing.
    client: Option<ClientRef>,
    receiving: Receiving,
    incoming: BytesMut,
    outgoing: Outgoing,
    tls: Option<Box<Encryption>>,
    /// Output that TLS has taken and is yet to encrypt.
    unsealed: usize,
    /// On some kernels, a multishot receive can miss the end of a Unix socket's input.
    may_multishot: bool,
    /// Its last receive found no provided buffer. The next needs none, or a flood on another link
    /// could take them all every time.
    was_starved: bool,
}

pub struct Sockets {
    ring: Ring,
    links: Vec<Option<Link>>,
    vacant: Vec<usize>,
    /// Letting a client go may give the engine work, so the core must not sleep after it.
    has_detached: bool,
    /// The executor's ring for files, and whether it is being watched for completions.
    file_ring: Option<RawFd>,
    watches_files: bool,
    polling: Polling,
    /// The same for the waits in which replies wait for the disk.
    disk_polling: Polling,
}

impl Sockets {
    pub fn new(waker: Arc<Waker>, file_ring: Option<RawFd>, modern: bool) -> io::Result<Self> {
        Ok(Self {
            ring: Ring::new(waker, modern)?,
            links: Vec::new(),
            vacant: Vec::new(),
            has_detached: false,
            file_ring,
            watches_files: false,
            polling: Polling::default(),
            disk_polling: Polling::default(),
        })
    }

    /// Brings a client's link into line with what the engine wants of it.
    #[inline]
    fn attend(&mut self, core: &mut Core, which: ClientRef) {
        let Some(client) = core.clients.get_mut(which) else {
            return;
        };
        if let Some(socket) = client.socket.take() {
            let is_unix = client
                .session
                .as_ref()
                .is_some_and(|it| it.card.peer.is_unix);
            client.link = Some(self.open(socket.into(), client.tls.take(), is_unix, which));
            client.output.may_attach = true;
        }
        let Some((index, Some(link))) = client.link.map(|index| (index, &mut self.links[index]))
        else {
            return;
        };
        if client.destination.is_some() && link.readies_to_move(client) {
            return self.hand_over(core, index);
        }
        if link.outgoing.is_empty() && client.ending < Some(Ending::Now) {
            if let Some(tls) = &mut link.tls {
                (link.outgoing, link.unsealed) = tls.seal(client);
                link.send(&mut self.ring, index);
            } else if !client.output.bytes().is_empty() {
                link.outgoing = client.take_output(Outgoing::take);
                link.send(&mut self.ring, index);
            }
        }
        client.bytes_in_flight = link.outgoing.unsent() + link.unsealed;
        let awaits_handshake = || link.unsealed > 0 && link.receiving != Receiving::Ended;
        let finished = || link.outgoing.is_empty() && !client.is_running() && !awaits_handshake();
        let stops_reading = client.backlogged || client.destination.is_some();
        match (client.ending, link.receiving, stops_reading) {
            (None, ..) if link.tls.as_ref().is_some_and(|tls| tls.has_failed()) => {
                core.close(which, Ending::AfterReplies);
            }
            (Some(Ending::Now), ..) => self.close(core, index),
            (Some(_), ..) if finished() => self.close(core, index),
            (_, Receiving::Stopped, false) => link.receive(&mut self.ring, index, client),
            _ => link.stop_multishot_if_flooded(&mut self.ring, index, client),
        }
    }

    fn open(
        &mut self,
        socket: Socket,
        tls: Option<Box<rustls::Connection>>,
        is_unix: bool,
        client: ClientRef,
    ) -> usize {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.links.push(None);
            self.links.len() - 1
        });
        self.ring.provide_for(self.links.len());
        self.links[index] = Some(Link {
            socket,
            client: Some(client),
            receiving: Receiving::Stopped,
            incoming: BytesMut::new(),
            outgoing: Outgoing::Nothing,
            tls: tls.map(Encryption::new),
            unsealed: 0,
            may_multishot: self.ring.has_provided_buffers() && !is_unix,
            was_starved: false,
        });
        index
    }

    /// Gives a link that is at rest back to its client, which is to move.
    #[cold]
    fn hand_over(&mut self, core: &mut Core, index: usize) {
        let link = self.links[index].take().expect("it was just attended");
        self.vacant.push(index);
        let which = link.client.expect("an attended link has its client");
        if let Some(client) = core.clients.get_mut(which) {
            (client.link, client.socket) = (None, Some(link.socket.into()));
            client.tls = link.tls.map(|tls| tls.into_connection());
            core.hand_over(which);
        }
        self.has_detached = true;
    }

    /// Lets the client go, and frees the link if the kernel is done with it.
    #[cold]
    fn close(&mut self, core: &mut Core, index: usize) {
        let Some(link) = &mut self.links[index] else {
            return;
        };
        let is_busy = !link.outgoing.is_empty()
            || !matches!(link.receiving, Receiving::Stopped | Receiving::Ended);
        if let Some(which) = link.client.take() {
            if is_busy {
                // This ends both operations. It fails only if they have ended anyway.
                let _ = link.socket.shutdown(Shutdown::Both);
            }
            core.detach(which);
            self.has_detached = true;
        }
        if !is_busy {
            self.links[index] = None;
            self.vacant.push(index);
        }
    }

    #[inline]
    fn received(&mut self, core: &mut Core, index: usize, completion: Completion) {
        let link = self.links[index]
            .as_mut()
            .expect("a link outlives its operations");
        let Completion { result, more, .. } = completion;
        let len = result.max(0) as usize;
        core.stats.counters.reads.add((len > 0).into());
        core.stats.counters.bytes_in.add(len as u64);
        if matches!(link.receiving, Receiving::Once | Receiving::IntoRoom) {
            // SAFETY: the kernel has written this many bytes to the buffer, which was empty.
            unsafe { link.incoming.set_len(len) };
            link.deliver(core);
        } else {
            self.ring
                .consume(completion, |bytes| match (link.client, &mut link.tls) {
                    (Some(client), None) => core.receive(client, bytes),
                    (Some(client), Some(tls)) => tls.open(core, client, bytes),
                    (None, _) => {}
                });
        }
        if more {
            // Not left to `attend`, which a client misses while its replies wait for the disk.
            if let Some(client) = link.client.and_then(|client| core.clients.get(client)) {
                link.stop_multishot_if_flooded(&mut self.ring, index, client);
            }
            return;
        }
        link.was_starved = result == -libc::ENOBUFS;
        let goes_on = result > 0
            || [libc::ENOBUFS, libc::ECANCELED, libc::EINTR, libc::EAGAIN].contains(&-result);
        link.receiving = if goes_on {
            Receiving::Stopped
        } else {
            Receiving::Ended
        };
        match link.client {
            Some(client) if goes_on => core.attend(client),
            Some(client) => core.end_input(client),
            None => self.close(core, index),
        }
    }

    /// Returns whether the engine has anything to do about it.
    #[inline]
    fn sent(&mut self, core: &mut Core, index: usize, result: i32) -> bool {
        let link = self.links[index]
            .as_mut()
            .expect("a link outlives its operations");
        let kept_bytes = core.max_kept_output_bytes(link.client, MAX_KEPT_OUTPUT_BYTES);
        let failed = result < 0 && ![libc::EINTR, libc::EAGAIN].contains(&-result);
        let Some(client) = link
            .client
            .and_then(|client| core.clients.get_mut(client))
            .filter(|_| !failed)
        else {
            link.outgoing.finish();
            self.close(core, index);
            return true;
        };
        link.outgoing.advance(result.max(0) as usize);
        client.bytes_in_flight = link.outgoing.unsent() + link.unsealed;
        core.stats.counters.writes.add(1);
        core.stats.counters.bytes_out.add(result.max(0) as u64);
        if link.outgoing.unsent() > 0 {
            // A client that is taking a long reply is not idle.
            client.last_active = core.now;
            link.send(&mut self.ring, index);
            return false;
        }

        // One buffer serves both ends, and lies with the client, whose core frees it when idle.
        let spare = link.outgoing.finish();
        let mut has_more = !client.output.bytes().is_empty();
        if link.tls.as_ref().is_some_and(|tls| tls.has_more()) {
            (has_more, client.last_active) = (true, core.now);
        }
        if !has_more && (client.output.buffer().capacity()..=kept_bytes).contains(&spare.capacity())
        {
            *client.output.buffer() = spare;
        }
        let wants_attention =
            has_more || client.ending.is_some() || client.is_fed || client.destination.is_some();
        if let Some(which) = link.client.filter(|_| wants_attention) {
            core.attend(which);
        }
        wants_attention
    }
}

impl Link {
    #[inline]
    fn send(&mut self, ring: &mut Ring, index: usize) {
        // SAFETY: `outgoing` is left alone, and the link is kept, until the completion.
        unsafe { self.outgoing.send(ring, self.socket.as_raw_fd(), index) }
    }

    /// Whether a client that is to move can do so now. If that may take long, it stays: one that
    /// is not read from might never take its replies.
    #[cold]
    fn readies_to_move(&self, client: &mut Client) -> bool {
        let is_tls_at_rest = self.tls.as_ref().is_none_or(|tls| tls.is_at_rest());
        if !(client.may_move() && self.outgoing.is_empty() && is_tls_at_rest) {
            client.destination = None;
        }
        client.destination.is_some() && self.receiving == Receiving::Stopped && !client.is_running()
    }

    fn receive(&mut self, ring: &mut Ring, index: usize, client: &mut Client) {
        // Ciphertext cannot go straight into the client's input.
        let sends_large = client.sends_large_requests() && self.tls.is_none();
        if self.may_multishot && !sends_large && !self.was_starved {
            (self.receiving, self.incoming) = (Receiving::Multishot, BytesMut::new());
            return ring.receive_multishot(self.socket.as_raw_fd(), index);
        }
        if let Some(room) = self.tls.is_none().then(|| client.lend_room()).flatten() {
            (self.receiving, self.incoming) = (Receiving::IntoRoom, room);
        } else {
            self.receiving = Receiving::Once;
            self.incoming.reserve(MIN_RECEIVE_BYTES);
        }
        // SAFETY: `incoming` is left alone, and the link is kept, until the completion.
        unsafe {
            ring.receive(
                self.socket.as_raw_fd(),
                index,
                self.incoming.spare_capacity_mut(),
            )
        }
    }

    #[inline]
    fn stop_multishot_if_flooded(&mut self, ring: &mut Ring, index: usize, client: &Client) {
        let prefers_pieces = client.sends_large_requests() && self.tls.is_none();
        if self.receiving == Receiving::Multishot
            && (client.backlogged || prefers_pieces || client.destination.is_some())
        {
            self.receiving = Receiving::Cancelling;
            ring.cancel_receive(index);
        }
    }

    /// Passes on what a single receive has brought.
    fn deliver(&mut self, core: &mut Core) {
        let Some(client) = self.client else {
            return;
        };
        if self.receiving == Receiving::IntoRoom {
            return core.receive_in_room(client, std::mem::take(&mut self.incoming));
        }
        match &mut self.tls {
            None => core.receive(client, &self.incoming),
            Some(tls) => tls.open(core, client, &self.incoming),
        }
        let (received, size) = (self.incoming.len(), self.incoming.capacity());
        self.incoming.clear();
        if received == size && size < MAX_RECEIVE_BYTES {
            self.incoming = BytesMut::with_capacity(size * 2);
        } else if received < size / 8 && size > MIN_RECEIVE_BYTES {
            self.incoming = BytesMut::with_capacity(size / 2);
        }
    }
}

impl Transport for Sockets {
    fn exchange(&mut self, core: &mut Core, rest: Rest) {
        self.has_detached = false;
        while let Some(client) = core.next_to_attend() {
            self.attend(core, client);
        }
        if core.awaits_file_io()
            && let Some(file_ring) = self.file_ring
            && !std::mem::replace(&mut self.watches_files, true)
        {
            self.ring.watch_files(file_ring);
        }
        // Sends go first, and alone: only the time after them is spent waiting.
        self.ring.submit(None);
        let has_news = self.reap(core);
        if let Rest::Until(deadline) = rest
            && !(has_news || self.has_detached)
        {
            self.wait(core, deadline);
        }
    }
}

impl Sockets {
    fn wait(&mut self, core: &mut Core, deadline: Instant) {
        let awaits_disk = core.awaits_file_io() && core.awaits_log();
        let times = if awaits_disk { DISK_POLL_FACTOR } else { 1 };
        let window = Duration::from_micros(times * core.policy.config.poll_usec);
        let (start, allowance) = (Instant::now(), self.polling(awaits_disk).allowance(window));
        // No timer is set while it polls.
        let poll_until = deadline.min(start + allowance);
        loop {
            let polls = poll_until > start && Instant::now() < poll_until;
            if polls {
                // Whoever sends the next request may be waiting for this very CPU.
                std::thread::yield_now();
            }
            self.ring.submit((!polls).then_some(deadline));
            if self.reap(core) {
                let waited = start.elapsed();
                core.resting_nanos += waited.as_nanos() as u64;
                return self.polling(awaits_disk).note_wait(waited, window);
            }
        }
    }

    fn polling(&mut self, awaits_disk: bool) -> &mut Polling {
        match awaits_disk {
            true => &mut self.disk_polling,
            false => &mut self.polling,
        }
    }

    /// Handles the completions, and returns whether the engine has anything to do about them.
    #[inline]
    fn reap(&mut self, core: &mut Core) -> bool {
        let mut has_news = false;
        while let Some(completion) = self.ring.next_completion() {
            self.polling.note_transfer(completion.result);
            has_news |= match completion.purpose {
                Purpose::Receive(link) => {
                    self.received(core, link, completion);
                    true
                }
                Purpose::Send(link) => self.sent(core, link, completion.result),
                Purpose::Wake | Purpose::Timer => true,
                Purpose::Files => {
                    self.watches_files = false;
                    core.note_completed_file_io();
                    true
                }
                Purpose::Cancel => false,
            };
        }
        has_news
    }
}
