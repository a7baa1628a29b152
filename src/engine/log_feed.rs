//! The engine's side of the log: handing a shard's parts to their readers on the shard's own core,
//! and holding clients back while what they did or saw is not safe yet.

use super::client::State;
use super::{ClientRef, Core};
use crate::keyspace::LogNumber;
use crate::protocol::{Error, Frame, Reply};
use std::ops::Range;

/// One large value should not leave a large buffer in a shard.
const MAX_KEPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogReader {
    AppendOnlyFile,
    Backlog,
}

/// One value for each [`LogReader`].
pub(super) type ByReader<T> = [T; 2];

#[derive(Default)]
pub(super) struct LogFeed {
    unread: ByReader<Vec<u8>>,
    /// Clients that are ready, but whose last replies are still held back.
    postponed: Vec<ClientRef>,
}

impl Core {
    /// Starts or stops feeding a reader on every core, in an exclusive unit. Returns the last number
    /// that is not for it. Parts up to that one may still reach it, and it must pass over them.
    pub fn set_log_reader(&mut self, reader: LogReader, reads: bool) -> LogNumber {
        self.change_policy(|policy| {
            policy.log_readers[reader as usize] = reads;
            policy.logging = policy.log_readers.contains(&true);
        });
        self.last_log_number()
    }

    /// The number of the latest unit to have got one. In an exclusive unit, that is exact.
    pub fn last_log_number(&self) -> LogNumber {
        self.shared.sequencer.last_log_number()
    }

    /// The last number that a client with a run under way can have written or read the effects of.
    pub fn horizon_of(&self, client: ClientRef) -> LogNumber {
        match self.workspace.effects.has_recorded() {
            true => self.stamp.horizon,
            false => self.clients.get(client).map_or(0, |client| client.horizon),
        }
    }

    /// The whole parts of this core's shard that the reader has not taken yet, in order. They grow
    /// before services and tasks run, and the reader must keep emptying them.
    #[inline]
    pub fn unread_log(&mut self, reader: LogReader) -> &mut Vec<u8> {
        &mut self.log_feed.unread[reader as usize]
    }

    /// Empties the log of the core's own shard, if it is here.
    #[inline]
    pub(super) fn collect_log(&mut self) {
        if self.home.shard().is_some_and(|it| it.log.has_unread()) {
            self.hand_out_log();
        }
    }

    fn hand_out_log(&mut self) {
        // Another core may have run the unit, under a policy that this one has not read yet.
        self.refresh_policy();
        if let Some(parts) = self.home.shard().map(|shard| shard.log.unread()) {
            let readers = self.log_feed.unread.iter_mut().zip(self.policy.log_readers);
            for (unread, _) in readers.filter(|(_, reads)| *reads) {
                unread.extend_from_slice(parts);
            }
            parts.clear();
            parts.shrink_to(MAX_KEPT_BYTES);
        }
        if self.policy.log_readers[LogReader::Backlog as usize] {
            self.each_service(|service, core| service.log_grew(core));
        }
    }

    /// Puts off a client's next run while its replies are held back. Otherwise one that never
    /// pauses would never hear anything, and could fill memory faster than the disk empties it.
    #[inline]
    pub(super) fn postpones(&mut self, which: ClientRef) -> bool {
        let client = self.clients.get(which);
        let is_held = client.is_some_and(|client| client.horizon > self.safe_log_number);
        if is_held {
            self.log_feed.postponed.push(which);
        }
        is_held
    }

    /// Lets out the replies that depend on no log number past this one, and holds back the rest.
    pub fn set_safe_log_number(&mut self, number: LogNumber) {
        if std::mem::replace(&mut self.safe_log_number, number) == number {
            return;
        }
        let mut held_back = std::mem::take(&mut self.held_back);
        held_back.drain(..).for_each(|client| self.attend(client));
        self.held_back = held_back;
        self.ready.extend(self.log_feed.postponed.drain(..));
    }

    /// Whether a later safe number would let anything go on.
    pub fn awaits_log(&self) -> bool {
        let mut attended = self.attention.iter().filter_map(|it| self.clients.get(*it));
        !self.held_back.is_empty()
            || !self.log_feed.postponed.is_empty()
            || attended.any(|client| client.output_horizon() > self.safe_log_number)
    }

    /// Turns each reply that waits for one of these numbers into an error: the log cannot vouch for it.
    pub fn fail_held_replies(&mut self, numbers: Range<LogNumber>, error: &Error) {
        for (_, client) in self.clients.iter_mut() {
            let is_running = matches!(client.state, State::Running);
            if numbers.contains(&client.horizon) && !client.is_fed && !is_running {
                // A copy has the attached values in line, so that it can be parsed.
                let mut held = Reply::default();
                held.copy_from(&client.output, 0..client.output.bytes().len());
                client.output.clear();
                client.milestone = None;
                let mut rest = held.bytes();
                while let Ok(Some((_, len))) = Frame::parse(rest) {
                    match rest[0] {
                        b'>' => client.output.raw(&rest[..len]),
                        _ => client.output.error(error),
                    }
                    rest = &rest[len..];
                }
                client.output.raw(rest);
            }
        }
    }
}
