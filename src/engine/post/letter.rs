//! What goes through a mailbox.

use super::Topic;
use crate::engine::{Card, ClientRef};
use crate::keyspace::{LogNumber, ShardSet};
use std::ops::Range;
use std::sync::Arc;

pub(super) struct Letter {
    pub cores: ShardSet,
    /// It may leave the process when the log is safe up to here.
    pub horizon: LogNumber,
    pub content: Content,
}

pub(super) enum Content {
    Message(Message),
    Invalidation {
        to: Arc<Card>,
        is_redirected: bool,
        /// An encoded array, or `None` for all keys.
        keys: Option<Vec<u8>>,
    },
    RedirectBroken {
        to: ClientRef,
        lost_id: u64,
    },
    /// The reply for a blocked listener, which must keep its place among that client's pushes.
    Served {
        to: ClientRef,
        reply: Vec<u8>,
    },
}

pub(super) struct Message {
    pub topic: Topic,
    /// The channel and the payload as two bulk strings, which both protocols write alike.
    pub body: Vec<u8>,
    /// Where the channel's name is in `body`.
    pub channel: Range<usize>,
    /// The subscribed patterns that match it.
    pub patterns: Vec<Arc<[u8]>>,
}

impl Letter {
    pub fn size_bytes(&self) -> usize {
        let heap_bytes = match &self.content {
            Content::Message(message) => message.body.len() + size_of_val(&message.patterns[..]),
            Content::Invalidation { keys, .. } => keys.as_ref().map_or(0, Vec::len),
            Content::RedirectBroken { .. } => 0,
            Content::Served { reply, .. } => reply.len(),
        };
        size_of::<Self>() + heap_bytes
    }
}
