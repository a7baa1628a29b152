//! What commands know and change about their connection.

use super::{ClientRef, Command};
use crate::keyspace::{Caller, ShardId};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Instant;

/// The two ends of a connection, as CLIENT LIST shows them.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    /// Loopback, or a Unix socket.
    pub is_local: bool,
}

#[derive(Debug, Default)]
pub struct Labels {
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
}

/// What any core may know about a client.
#[derive(Debug)]
pub struct Card {
    pub id: u64,
    pub core: ShardId,
    pub client: ClientRef,
    pub peer: Peer,
    pub connected: Instant,
    pub labels: Mutex<Labels>,
}

/// What becomes of a client after the running command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Next {
    #[default]
    Continue,
    /// It waits for `Core::resume`, which brings its reply.
    Suspend,
    /// It is closed once its replies have left.
    Close,
}

pub struct Session {
    pub card: Arc<Card>,
    pub caller: Caller,
    pub last_command: Option<&'static Command>,
    pub(super) next: Next,
}

impl Session {
    pub(super) fn new(card: Arc<Card>) -> Self {
        Self {
            card,
            caller: Caller {
                may_block: true,
                ..Caller::default()
            },
            last_command: None,
            next: Next::Continue,
        }
    }

    /// Whether its commands mean the same on any core, so that they may be scattered.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        true
    }

    /// Closes the connection after the running command's reply. Nothing after it runs.
    pub fn close_after_reply(&mut self) {
        self.next = Next::Close;
    }

    /// Leaves the running command's reply to `Core::resume`. Its row must have `ENDS_RUN`.
    pub fn suspend(&mut self) {
        self.next = Next::Suspend;
    }
}
