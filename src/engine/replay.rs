//! Applies a stream of commands, from a log or a master, as the pipeline of a client with no socket.
//!
//! Each [`Piece`] is one run, and so one unit: it is atomic, and scattered over the shards if its
//! commands allow. The client is exempt from guards and limits, and time has no say for it.

mod splitter;

pub use splitter::{BadStream, Piece, Splitter};

use super::client::State;
use super::{ClientRef, Core, Peer, until, with_core};
use crate::protocol::{Error, parse_integer};
use std::sync::atomic::Ordering::Relaxed;

pub struct Replayer {
    pub client: ClientRef,
}

/// The replayer's client was killed.
#[derive(Debug)]
pub struct Killed;

impl Replayer {
    /// A client with a `peer` is listed like any other. One without cannot be seen or killed.
    pub fn new(core: &mut Core, peer: Option<Peer>) -> Self {
        let is_listed = peer.is_some();
        core.shared.port(core.id).clients.fetch_add(1, Relaxed);
        let client = core.connect(peer.unwrap_or_default(), None);
        if let Some(session) = &mut core.clients.running(client).session {
            (session.caller.replays, session.caller.may_block) = (true, false);
            if !is_listed {
                core.shared.directory.lock().remove(&session.card.id);
            }
        }
        Self { client }
    }

    /// Runs whole commands as one unit, and gives the errors among their replies.
    pub async fn apply(&mut self, commands: &[u8]) -> Result<Vec<Error>, Killed> {
        with_core(|core| {
            if let Some(client) = core.clients.get_mut(self.client) {
                client.input.extend_from_slice(commands);
                client.state = State::Ready;
                core.ready.push_back(self.client);
            }
        });
        until(|core| match core.clients.get_mut(self.client) {
            Some(client) if !matches!(client.state, State::Idle) => None,
            Some(client) if client.ending.is_none() => {
                let errors = errors_among(client.output.bytes());
                client.output.buffer().clear();
                Some(Ok(errors))
            }
            _ => Some(Err(Killed)),
        })
        .await
    }

    pub fn close(self, core: &mut Core) {
        core.detach(self.client);
    }
}

/// Reads RESP2 as flat lines, which is enough to find errors and builds nothing for the rest.
fn errors_among(mut replies: &[u8]) -> Vec<Error> {
    let mut errors = Vec::new();
    if !replies.contains(&b'-') {
        return errors;
    }
    while let Some(end) = memchr::memchr(b'\r', replies) {
        let mut len = end + 2;
        match &replies[..end] {
            [b'-', text @ ..] => errors.push(Error::new(text)),
            [b'$', digits @ ..] => {
                let bulk = parse_integer(digits).and_then(|len| usize::try_from(len).ok());
                len += bulk.map_or(0, |bulk| bulk + 2);
            }
            _ => {}
        }
        replies = replies.get(len..).unwrap_or_default();
    }
    errors
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_inside_a_reply_is_no_error() {
        let replies = b":-1\r\n$6\r\n\r\n-x\r\n\r\n$-1\r\n*1\r\n-ERR no\r\n+OK\r\n";
        assert_eq!(errors_among(replies), [Error::fixed("ERR no")]);
    }
}
