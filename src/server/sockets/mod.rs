//! A core's connections: the one module that moves bytes between sockets and the engine.
//!
//! A link outlives its client until the kernel has finished with its buffers. It has at most one
//! receive and one send under way.

mod ring;

pub use ring::Waker;

use crate::engine::{ClientRef, Core, Ending, Rest, Transport};
use ring::{Completion, Purpose, Ring};
use socket2::Socket;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

/// Without provided buffers, each link has one of its own, which grows while receives fill it.
const MIN_RECEIVE_BYTES: usize = 2 * 1024;
const MAX_RECEIVE_BYTES: usize = 256 * 1024;
/// A larger output buffer is freed once it has been sent.
const MAX_KEPT_OUTPUT_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Receiving {
    Stopped,
    Armed,
    Cancelling,
    /// The peer sends no more.
    Ended,
}

struct Link {
    socket: Socket,
    /// `None` once the link is closing.
    client: Option<ClientRef>,
    receiving: Receiving,
    incoming: Vec<u8>,
    /// Not empty while a send is under way.
    outgoing: Vec<u8>,
    sent: usize,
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
        })
    }

    /// Brings a client's link into line with what the engine wants of it.
    #[inline]
    fn attend(&mut self, core: &mut Core, which: ClientRef) {
        let Some(client) = core.clients.get_mut(which) else {
            return;
        };
        if let Some(socket) = client.socket.take() {
            client.link = Some(self.open(socket.into(), which));
        }
        let Some((index, Some(link))) = client.link.map(|index| (index, &mut self.links[index]))
        else {
            return;
        };
        if link.outgoing.is_empty()
            && !client.output.bytes().is_empty()
            && client.ending < Some(Ending::Now)
        {
            client.take_output(&mut link.outgoing);
            link.send(&mut self.ring, index);
        }
        client.bytes_in_flight = link.outgoing.len() - link.sent;
        let finished = link.outgoing.is_empty() && !client.is_running();
        match (client.ending, link.receiving, client.backlogged) {
            (Some(Ending::Now), ..) => self.close(core, index),
            (Some(_), ..) if finished => self.close(core, index),
            (_, Receiving::Stopped, false) => link.receive(&mut self.ring, index),
            (_, Receiving::Armed, true) if self.ring.has_provided_buffers() => {
                link.receiving = Receiving::Cancelling;
                self.ring.cancel_receive(index);
            }
            _ => {}
        }
    }

    fn open(&mut self, socket: Socket, client: ClientRef) -> usize {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.links.push(None);
            self.links.len() - 1
        });
        self.links[index] = Some(Link {
            socket,
            client: Some(client),
            receiving: Receiving::Stopped,
            incoming: Vec::new(),
            outgoing: Vec::new(),
            sent: 0,
        });
        index
    }

    /// Lets the client go, and frees the link if the kernel is done with it.
    #[cold]
    fn close(&mut self, core: &mut Core, index: usize) {
        let Some(link) = &mut self.links[index] else {
            return;
        };
        let is_busy = !link.outgoing.is_empty()
            || matches!(link.receiving, Receiving::Armed | Receiving::Cancelling);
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
        let mut deliver = |bytes: &[u8]| {
            core.stats.counters.reads.add(1);
            core.stats.counters.bytes_in.add(bytes.len() as u64);
            link.client.inspect(|client| core.receive(*client, bytes));
        };
        if self.ring.has_provided_buffers() {
            self.ring.consume(completion, deliver);
        } else if result > 0 {
            deliver(&link.incoming[..result as usize]);
            link.fit_incoming(result as usize);
        }
        if more {
            return;
        }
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
        let failed = result < 0 && ![libc::EINTR, libc::EAGAIN].contains(&-result);
        let Some(client) = link
            .client
            .and_then(|client| core.clients.get_mut(client))
            .filter(|_| !failed)
        else {
            link.outgoing.clear();
            self.close(core, index);
            return true;
        };
        link.sent += result.max(0) as usize;
        client.bytes_in_flight = link.outgoing.len() - link.sent;
        core.stats.counters.writes.add(1);
        core.stats.counters.bytes_out.add(result.max(0) as u64);
        if client.bytes_in_flight > 0 {
            // A client that is taking a long reply is not idle.
            client.last_active = core.now;
            link.send(&mut self.ring, index);
            return false;
        }
        link.sent = 0;
        link.outgoing.clear();
        // One buffer serves both ends, and lies with the client, whose core frees it when idle.
        let spare = std::mem::take(&mut link.outgoing);
        let has_more = !client.output.bytes().is_empty();
        if !has_more
            && (client.output.buffer().capacity()..=MAX_KEPT_OUTPUT_BYTES)
                .contains(&spare.capacity())
        {
            *client.output.buffer() = spare;
        }
        let wants_attention = has_more || client.ending.is_some() || client.is_fed;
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
        unsafe { ring.send(self.socket.as_raw_fd(), index, &self.outgoing[self.sent..]) }
    }

    fn receive(&mut self, ring: &mut Ring, index: usize) {
        self.receiving = Receiving::Armed;
        if ring.has_provided_buffers() {
            return ring.receive_multishot(self.socket.as_raw_fd(), index);
        }
        self.incoming
            .resize(self.incoming.len().max(MIN_RECEIVE_BYTES), 0);
        // SAFETY: `incoming` is left alone, and the link is kept, until the completion.
        unsafe { ring.receive(self.socket.as_raw_fd(), index, &mut self.incoming) }
    }

    fn fit_incoming(&mut self, received: usize) {
        let size = self.incoming.len();
        if received == size && size < MAX_RECEIVE_BYTES {
            self.incoming = vec![0; size * 2];
        } else if received < size / 8 && size > MIN_RECEIVE_BYTES {
            self.incoming = vec![0; size / 2];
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
        let deadline = match rest {
            Rest::Until(deadline) if !self.has_detached => Some(deadline),
            _ => None,
        };
        loop {
            self.ring.submit(deadline);
            let mut has_news = deadline.is_none();
            while let Some(completion) = self.ring.next_completion() {
                match completion.purpose {
                    Purpose::Receive(link) => {
                        self.received(core, link, completion);
                        has_news = true;
                    }
                    Purpose::Send(link) => has_news |= self.sent(core, link, completion.result),
                    Purpose::Wake | Purpose::Timer => has_news = true,
                    Purpose::Files => {
                        (self.watches_files, has_news) = (false, true);
                        core.note_completed_file_io();
                    }
                    Purpose::Cancel => {}
                }
            }
            if has_news {
                return;
            }
        }
    }
}
