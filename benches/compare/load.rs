//! The load generator: one thread and one io_uring, which checks every byte of every reply.
//!
//! One system call submits the sends and receives of all connections. With a core of its own
//! the thread polls, so that the server never pays for waking it.
//!
//! Invariant: a connection's buffers are never reallocated, are not written while an operation
//! on them is in flight, and outlive every such operation.

use crate::Result;
use crate::server::Server;
use crate::template::{Digits, Matcher, Template, digits};
use crate::workload::{Audience, Numbers, Workload};
use hdrhistogram::Histogram;
use io_uring::{EnterFlags, IoUring, opcode, squeue, types};
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

const CLOSED: &str = "the server closed the connection";
const RECEIVE_BUFFER_BYTES: usize = 256 * 1024;
/// A server that is silent for this long owes us a reply that will not come.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);
/// The low bit of an operation's tag; the rest is the connection's index.
const SEND_TAG: u64 = 1;
/// `IORING_RECVSEND_POLL_FIRST`: saves trying a receive whose reply cannot be there yet.
const POLL_FIRST: u16 = 1;

pub struct Tally {
    pub operations: u64,
    pub elapsed: Duration,
    /// The part of `elapsed` in which the generator found nothing to do.
    pub idle: Duration,
    /// Nanoseconds from sending a batch to its last reply.
    pub latency: Histogram<u64>,
}

struct Connection {
    socket: TcpStream,
    requests: Vec<u8>,
    expected: Vec<u8>,
    inbox: Vec<u8>,
    /// Operations in the batch under way.
    batch: usize,
    sent: usize,
    matcher: Matcher,
    started: Instant,
}

impl Connection {
    fn new(socket: TcpStream, requests: Vec<u8>, expected: Vec<u8>) -> Self {
        Self {
            socket,
            requests,
            expected,
            inbox: vec![0; RECEIVE_BUFFER_BYTES],
            batch: 0,
            sent: 0,
            matcher: Matcher::default(),
            started: Instant::now(),
        }
    }

    fn listener(server: &Server, audience: &Audience) -> Result<Self> {
        let mut socket = server.connect()?;
        socket.write_all(&Template::request(audience.request, 0).bytes)?;
        let expected = Template::reply(audience.confirmation, 0).bytes;
        let (mut matcher, mut inbox) = (Matcher::default(), [0; 256]);
        while matcher.position < expected.len() {
            match socket.read(&mut inbox) {
                Ok(0) => return Err(CLOSED.into()),
                // The end of an earlier round's ring can interrupt a blocking read.
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                length => matcher.accept(&expected, &inbox[..length?])?,
            }
        }
        // Enough messages to compare a full inbox with, from anywhere in the first.
        let message = Template::reply(audience.message, 0).bytes;
        let messages = message.repeat(RECEIVE_BUFFER_BYTES / message.len() + 2);
        Ok(Self::new(socket, Vec::new(), messages))
    }
}

pub struct Generator<'a> {
    workload: &'a Workload,
    ring: IoUring,
    in_flight: usize,
    polls: bool,
    /// The workload's connections, then its audience.
    connections: Vec<Connection>,
    request: Template,
    reply: Template,
    message_bytes: usize,
    numbers: Vec<Digits>,
    next_number: u64,
    random: fastrand::Rng,
    open_batches: usize,
    /// Negative while a message has overtaken the reply to its sender.
    unheard_bytes: i64,
}

impl<'a> Generator<'a> {
    pub fn connect(server: &Server, workload: &'a Workload) -> Result<Self> {
        let mut connections = Vec::new();
        for index in 0..workload.connections {
            let batch = |template: Template| template.bytes.repeat(workload.depth);
            let requests = batch(Template::request(&workload.request, index));
            let expected = batch(Template::reply(&workload.reply, index));
            connections.push(Connection::new(server.connect()?, requests, expected));
        }
        let mut message_bytes = 0;
        if let Some(audience) = &workload.audience {
            message_bytes = Template::reply(audience.message, 0).bytes.len();
            for _ in 0..audience.connections {
                connections.push(Connection::listener(server, audience)?);
            }
        }
        let request = Template::request(&workload.request, 0);
        let mut generator = Self {
            workload,
            ring: new_ring(2 * connections.len() as u32)?,
            in_flight: 0,
            polls: !server.placement.is_shared(),
            connections,
            numbers: vec![digits(0); request.numbers().max(1)],
            request,
            reply: Template::reply(&workload.reply, 0),
            message_bytes,
            next_number: 0,
            random: fastrand::Rng::with_seed(server.next_seed()),
            open_batches: 0,
            unheard_bytes: 0,
        };
        for index in workload.connections..generator.connections.len() {
            generator.receive(index);
        }
        Ok(generator)
    }

    /// Starts batches until `duration` has passed or the numbers run out, and finishes them all.
    pub fn run(&mut self, duration: Duration) -> Result<Tally> {
        let mut tally = Tally {
            operations: 0,
            elapsed: Duration::ZERO,
            idle: Duration::ZERO,
            latency: Histogram::new(3)?,
        };
        let start = Instant::now();
        for index in 0..self.workload.connections {
            self.start_batch(index, start);
        }
        let (mut last_progress, mut free_since) = (start, start);
        let mut completions = Vec::new();
        while self.open_batches > 0 || self.unheard_bytes > 0 {
            let only_waiting = self.ring.submission().is_empty();
            self.enter()?;
            let now = Instant::now();
            completions.extend(self.ring.completion());
            self.in_flight -= completions.len();
            if only_waiting && (completions.is_empty() || !self.polls) {
                tally.idle += now - free_since;
            }
            if completions.is_empty() {
                if now - last_progress > SILENCE_LIMIT {
                    return Err(format!("no reply for {SILENCE_LIMIT:?}").into());
                }
                free_since = now;
                continue;
            }
            for completion in completions.drain(..) {
                let index = (completion.user_data() >> 1) as usize;
                if self.complete(index, &completion)? {
                    self.finish_batch(index, now, &mut tally)?;
                    if now - start < duration {
                        self.start_batch(index, now);
                    }
                }
            }
            (last_progress, free_since) = (now, Instant::now());
        }
        tally.elapsed = start.elapsed();
        Ok(tally)
    }

    fn start_batch(&mut self, index: usize, now: Instant) {
        let mut batch = self.workload.depth;
        if let Numbers::Below(count) = self.workload.numbers {
            batch = batch.min((count - self.next_number) as usize / self.numbers.len());
        }
        if batch == 0 {
            return;
        }
        let connection = &mut self.connections[index];
        for operation in 0..batch {
            for number in &mut self.numbers {
                *number = digits(match &self.workload.numbers {
                    Numbers::Random(range) => self.random.u64(range.clone()),
                    Numbers::Below(_) => self.next_number,
                });
                self.next_number += 1;
            }
            let (request, reply) = (&self.request, &self.reply);
            request.fill(&mut connection.requests, operation, &self.numbers);
            reply.fill(&mut connection.expected, operation, &self.numbers);
        }
        connection.batch = batch;
        connection.sent = 0;
        connection.matcher = Matcher::default();
        connection.started = now;
        self.open_batches += 1;
        self.send(index);
        self.receive(index);
    }

    fn finish_batch(&mut self, index: usize, now: Instant, tally: &mut Tally) -> Result<()> {
        let Connection { batch, started, .. } = self.connections[index];
        let listeners = self.connections.len() - self.workload.connections;
        self.open_batches -= 1;
        self.unheard_bytes += (batch * listeners * self.message_bytes) as i64;
        tally.operations += batch as u64;
        Ok(tally.latency.record((now - started).as_nanos() as u64)?)
    }

    /// Takes the result of a send or a receive, and tells whether it ended a batch.
    fn complete(&mut self, index: usize, completion: &io_uring::cqueue::Entry) -> Result<bool> {
        let length = match completion.result() {
            0 => return Err(CLOSED.into()),
            code @ ..0 => return Err(io::Error::from_raw_os_error(-code).into()),
            length => length as usize,
        };
        let connection = &mut self.connections[index];
        if index >= self.workload.connections {
            let matcher = &mut connection.matcher;
            matcher.accept(&connection.expected, &connection.inbox[..length])?;
            matcher.position %= self.message_bytes;
            self.unheard_bytes -= length as i64;
            self.receive(index);
            return Ok(false);
        }
        let was_send = completion.user_data() & SEND_TAG != 0;
        let expected = &connection.expected[..connection.batch * self.reply.bytes.len()];
        if was_send {
            connection.sent += length;
        } else {
            let received = &connection.inbox[..length];
            connection.matcher.accept(expected, received)?;
        }
        let all_sent = connection.sent == connection.batch * self.request.bytes.len();
        let all_received = connection.matcher.position == expected.len();
        if was_send && !all_sent {
            self.send(index);
        } else if !was_send && !all_received {
            self.receive(index);
        }
        Ok(all_sent && all_received)
    }

    fn send(&mut self, index: usize) {
        let connection = &self.connections[index];
        let end = connection.batch * self.request.bytes.len();
        let unsent = &connection.requests[connection.sent..end];
        let socket = types::Fd(connection.socket.as_raw_fd());
        let send = opcode::Send::new(socket, unsent.as_ptr(), unsent.len() as u32);
        self.queue(send.build().user_data((index as u64) << 1 | SEND_TAG));
    }

    fn receive(&mut self, index: usize) {
        let Connection { socket, inbox, .. } = &mut self.connections[index];
        let socket = types::Fd(socket.as_raw_fd());
        let receive = opcode::Recv::new(socket, inbox.as_mut_ptr(), inbox.len() as u32);
        // Every kernel with this kind of ring has the flag.
        let flags = POLL_FIRST * u16::from(self.ring.params().is_setup_single_issuer());
        self.queue(receive.ioprio(flags).build().user_data((index as u64) << 1));
    }

    fn queue(&mut self, entry: squeue::Entry) {
        // SAFETY: the entry points into a connection's buffer: see the module's invariant.
        let pushed = unsafe { self.ring.submission().push(&entry) };
        pushed.expect("the ring holds a send and a receive for each connection");
        self.in_flight += 1;
    }

    /// Submits what is queued and collects what has completed. Sleeps only on a shared core.
    fn enter(&mut self) -> io::Result<()> {
        let queued = self.ring.submission().len() as u32;
        let submitter = self.ring.submitter();
        let result = if self.polls || queued > 0 {
            // SAFETY: no argument is passed, and the flag asks for none.
            unsafe { submitter.enter::<()>(queued, 0, EnterFlags::GETEVENTS.bits(), None) }
        } else {
            let limit = types::Timespec::from(SILENCE_LIMIT);
            submitter.submit_with_args(1, &types::SubmitArgs::new().timespec(&limit))
        };
        match result {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }
}

impl Drop for Generator<'_> {
    fn drop(&mut self) {
        for connection in &self.connections {
            // This ends the operations in flight. It fails only on a socket that is dead already.
            let _ = connection.socket.shutdown(Shutdown::Both);
        }
        while self.in_flight > 0 {
            if self.enter().is_err() {
                // The kernel may still write to the buffers, so they must never be freed.
                return std::mem::forget(std::mem::take(&mut self.connections));
            }
            self.in_flight -= self.ring.completion().count();
        }
    }
}

/// With deferred task work (Linux 6.1), the server's sends do not interrupt our core.
fn new_ring(entries: u32) -> io::Result<IoUring> {
    let mut deferred = IoUring::builder();
    deferred.setup_single_issuer().setup_defer_taskrun();
    deferred.build(entries).or_else(|_| IoUring::new(entries))
}
