//! Applies a master's stream, a piece at a time, and works out what to acknowledge.
//!
//! A piece is counted into the history as its unit ends, before any exclusive unit can run. One
//! whose client was killed first neither runs nor counts.

use super::handshake::Failure;
use super::wire::{Ack, Wire};
use crate::config::{PropagationErrorBehavior, os_reason};
use crate::engine::{Card, ClientFlags, ClientRef, Core, Piece, Rank, Replayer, Splitter};
use crate::engine::{off_core, until, with_core};
use crate::keyspace::LogNumber;
use crate::persistence::synced_log_number;
use crate::protocol::Error;
use crate::replication::service::Replication;
use crate::replication::state::{State, state};
use crate::replication::tape::{Extent, Read};
use bytes::BytesMut;
use std::collections::VecDeque;
use std::fmt::{self, Display};
use std::sync::Arc;

/// How much is taken from the wire at a time: a few pieces.
const READ_BYTES: usize = 256 * 1024;
/// How many pieces that await a sync of the AOF are told apart. Later ones count as one.
const MAX_UNSYNCED_PIECES: usize = 1024;

/// The bytes of the stream that a client's run stands for.
pub struct Applying {
    pub client: ClientRef,
    source: BytesMut,
}

impl Applying {
    pub fn count(self, core: &Core, state: &mut State) {
        let client = core.clients.get(self.client);
        let session = client.and_then(|client| client.session.as_ref());
        if let Some(session) = session.filter(|it| !it.card.has(ClientFlags::KILLED)) {
            state.history.append(&self.source);
            state.history.db = session.caller.db;
            state.stream_grew(core);
        }
    }
}

/// Why a link that was up is not any more.
pub enum Stop {
    Ended(String),
    Killed,
    BadStream,
}

impl From<Failure> for Stop {
    fn from((Failure::Refused(reason) | Failure::Other(reason)): Failure) -> Self {
        Self::Ended(reason)
    }
}

impl Display for Stop {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        to.write_str(match self {
            Self::Ended(reason) => reason,
            Self::Killed => "the link was closed here",
            Self::BadStream => "it sent something that is not a command",
        })
    }
}

pub struct Applier {
    wire: Arc<Wire>,
    card: Arc<Card>,
    replayer: Replayer,
    splitter: Splitter,
    /// The next offset of the wire's tape.
    next: u64,
    buffer: Vec<u8>,
    ack: Ack,
    /// Offsets that are in the AOF once the log is synced up to a number, oldest first.
    unsynced: VecDeque<(LogNumber, u64)>,
}

impl Applier {
    pub fn new(core: &mut Core, state: &State, wire: &Arc<Wire>, next: u64) -> Self {
        let peer = wire.news.lock().peer.clone();
        let replayer = Replayer::new(core, Some(peer.unwrap_or_default()));
        let client = core.clients.get_mut(replayer.client);
        let session = client.and_then(|client| client.session.as_mut());
        let session = session.expect("a new client has its session");
        session.card.set(ClientFlags::MASTER, true);
        session.caller.db = state.history.db;
        let (card, applied) = (Arc::clone(&session.card), state.history.offset);
        let ack = Ack {
            applied,
            synced: None,
        };
        wire.acknowledge(ack, true);
        Self {
            wire: Arc::clone(wire),
            card,
            replayer,
            splitter: Splitter::default(),
            next,
            buffer: Vec::new(),
            ack,
            unsynced: [(core.last_log_number(), applied)].into(),
        }
    }

    pub fn card(&self) -> Arc<Card> {
        Arc::clone(&self.card)
    }

    pub async fn run(mut self) -> Stop {
        let stop = loop {
            if let Err(stop) = self.step().await {
                break stop;
            }
        };
        with_core(|core| self.replayer.close(core));
        stop
    }

    async fn step(&mut self) -> Result<(), Stop> {
        let mut is_asked = false;
        let piece = self.splitter.next(|words| {
            let is = |name: &[u8]| words[0].eq_ignore_ascii_case(name);
            is_asked |= is(b"replconf");
            // These would keep the piece from being scattered.
            !is(b"replconf") && !is(b"ping")
        });
        match piece.map_err(|_| Stop::BadStream)? {
            Some(piece) => self.apply(piece, is_asked).await,
            None => self.read().await,
        }
    }

    async fn read(&mut self) -> Result<(), Stop> {
        if let Some(extent) = until(|core| self.try_to_read(core)).await? {
            let fetched = off_core(|| extent.fetch()).await.flatten();
            self.buffer = fetched.map_err(|error| Stop::Ended(os_reason(&error).to_string()))?;
        }
        self.next += self.buffer.len() as u64;
        self.wire.tape.forget_before(self.next);
        self.splitter.push(&self.buffer);
        self.buffer.clear();
        Ok(())
    }

    /// Fills the buffer, or gives the extent to fill it with.
    fn try_to_read(&mut self, core: &mut Core) -> Option<Result<Option<Extent>, Stop>> {
        if self.card.has(ClientFlags::KILLED | ClientFlags::CLOSING) {
            return Some(Err(Stop::Killed));
        }
        core.refresh_policy();
        self.note_synced(core);
        // A core with no clients of its own may not have seen that the disk has failed.
        core.refresh_policy();
        let policy = &core.policy;
        if policy.guards.has(Rank::Disk) && !policy.config.replica_ignore_disk_write_errors {
            // A link that has ended must not pass for up while the disk is waited for.
            return Some(Err(self.wire.news.lock().ending.clone()?.into()));
        }
        // Locked first: once there is an ending, the tape has all that it will get.
        let mut news = self.wire.news.lock();
        match self.wire.tape.read(self.next, READ_BYTES, &mut self.buffer) {
            Read::Spooled(extent) => Some(Ok(Some(extent))),
            Read::Copied(1..) => Some(Ok(None)),
            Read::Copied(0) => {
                // A replica that falls behind from now on is just slow, which its master should see.
                news.may_spool = false;
                Some(Err(news.ending.clone()?.into()))
            }
        }
    }

    async fn apply(
        &mut self,
        Piece { commands, source }: Piece,
        is_asked: bool,
    ) -> Result<(), Stop> {
        let (client, len) = (self.replayer.client, source.len() as u64);
        let piece = Applying { client, source };
        if commands.is_empty() {
            with_core(|core| piece.count(core, &mut state(core)));
        } else {
            let service = with_core(|core| Replication::of(core));
            service.applying.borrow_mut().push(piece);
            let errors = self.replayer.apply(&commands).await;
            (service.applying.borrow_mut()).retain(|piece| piece.client != client);
            for error in errors.map_err(|_| Stop::Killed)? {
                with_core(|core| report(core, &error));
            }
        }
        if self.card.has(ClientFlags::KILLED) {
            return Err(Stop::Killed);
        }
        self.ack.applied += len;
        with_core(|core| {
            if self.unsynced.len() == MAX_UNSYNCED_PIECES || !core.policy.config.appendonly {
                self.unsynced.pop_back();
            }
            (self.unsynced).push_back((core.last_log_number(), self.ack.applied));
            self.note_synced(core);
        });
        self.wire.acknowledge(self.ack, is_asked);
        Ok(())
    }

    /// Tells the master at once when more is in the AOF, as a client may be waiting for that.
    fn note_synced(&mut self, core: &Core) {
        if core.policy.config.appendonly && !self.unsynced.is_empty() {
            let synced = synced_log_number(core);
            let count = (self.unsynced).partition_point(|(number, _)| Some(*number) <= synced);
            if let Some((_, offset)) = self.unsynced.drain(..count).next_back() {
                self.ack.synced = Some(offset);
                self.wire.acknowledge(self.ack, true);
            }
        }
    }
}

fn report(core: &Core, error: &Error) {
    let counts = &mut state(core).counts;
    counts.failed_commands += 1;
    let is_fatal =
        core.policy.config.propagation_error_behavior != PropagationErrorBehavior::Ignore;
    if is_fatal || counts.failed_commands.is_power_of_two() {
        log::warn!(
            "== CRITICAL == A command from the master failed here ({} so far), so the data may \
             differ from the master's: {error}",
            counts.failed_commands
        );
    }
    if is_fatal {
        log::error!("Stopping, as propagation-error-behavior says");
        std::process::exit(1);
    }
}
