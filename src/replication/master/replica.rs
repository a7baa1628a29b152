//! A replica's life as its master sees it: a state machine that takes the time and gives bytes.
//!
//! ```text
//! Waiting -> Receiving -> Loading -> Streaming        a partial sync starts at Streaming
//! ```

use crate::config::Config;
use crate::keyspace::ShardId;
use crate::replication::history::Position;
use crate::replication::tape::{Extent, Read, Tape, WINDOW_BYTES};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// How often a replica that waits for its snapshot is sent an empty line, lest it time out.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// During a full sync this much memory counts against no limit: the spool takes it from there.
const FREE_SYNC_BYTES: u64 = 4 * WINDOW_BYTES;

/// What a connection has said about itself before it asks to sync.
#[derive(Clone, Default)]
pub struct Introduction {
    pub port: i64,
    pub host: Option<String>,
    /// It can take a snapshot whose end is a mark, and not a length.
    pub takes_marks: bool,
    /// It can learn a new id when it continues.
    pub takes_new_id: bool,
    pub wants_snapshot_only: bool,
    /// It wants no keys, and functions only if this says so.
    pub filter: Option<bool>,
    /// It came with SYNC, knows no offsets, and acknowledges nothing.
    pub is_old: bool,
}

/// One snapshot, on its way to any number of replicas.
pub struct Transfer {
    pub tape: Tape,
    pub is_complete: AtomicBool,
    /// Where the stream takes over.
    pub position: Position,
    pub mark: String,
}

enum Phase {
    Waiting,
    Receiving {
        transfer: Arc<Transfer>,
        is_marked: bool,
        /// `None` until the header has gone.
        sent: Option<u64>,
    },
    /// The stream must not follow a mark until the replica has spoken, or it would miss the mark.
    Loading,
    Streaming,
    /// It has all that it wanted.
    Served,
}

/// What the driver has to do next.
pub enum Step {
    /// Nothing, until there is more to send or more room for it.
    Rest,
    Again,
    /// Read this, and hand its length to `advance` as its bytes go out.
    Fetch(Extent),
    Finish,
}

pub struct Replica {
    /// Its client's.
    pub id: u64,
    pub core: ShardId,
    pub host: String,
    pub introduction: Introduction,
    /// The offsets that it has acknowledged: in memory, and in its AOF.
    pub applied: Option<u64>,
    pub synced: Option<u64>,
    /// The memory that its connection's output takes.
    pub output_bytes: u64,
    phase: Phase,
    /// When the phase began.
    since: Instant,
    /// A line that goes before anything else.
    preface: String,
    /// The offset of the next byte of the stream that it needs.
    next: Option<u64>,
    /// It has not yet been sent all that piled up during its full sync.
    is_catching_up: bool,
    last_ack: Instant,
    /// When its output last had room.
    last_drained: Instant,
    last_keepalive: Instant,
}

impl Replica {
    /// One that needs a full sync.
    pub fn new(id: u64, core: ShardId, host: String, of: Introduction, now: Instant) -> Self {
        Self {
            id,
            core,
            host: of.host.clone().unwrap_or(host),
            introduction: of,
            applied: None,
            synced: None,
            output_bytes: 0,
            phase: Phase::Waiting,
            since: now,
            preface: String::new(),
            next: None,
            is_catching_up: true,
            last_ack: now,
            last_drained: now,
            last_keepalive: now,
        }
    }

    pub fn continue_from(&mut self, Position { id, offset }: Position) {
        self.preface = match self.introduction.takes_new_id {
            true => format!("+CONTINUE {id}\r\n"),
            false => "+CONTINUE\r\n".into(),
        };
        (self.phase, self.next, self.is_catching_up) = (Phase::Streaming, Some(offset), false);
    }

    /// Without `is_diskless`, or for a replica that needs a length, it leaves once it is complete.
    pub fn receive(&mut self, transfer: &Arc<Transfer>, is_diskless: bool) {
        let Position { id, offset } = &transfer.position;
        let of = &self.introduction;
        if !of.is_old {
            self.preface = format!("+FULLRESYNC {id} {offset}\r\n");
        }
        self.next = (!of.wants_snapshot_only).then_some(*offset);
        self.phase = Phase::Receiving {
            transfer: Arc::clone(transfer),
            is_marked: is_diskless && of.takes_marks,
            sent: None,
        };
    }

    /// A negative offset only says that it is there, and ready for the stream.
    pub fn acknowledge(&mut self, applied: i64, synced: Option<i64>, now: Instant) {
        if matches!(self.phase, Phase::Loading) {
            self.phase = Phase::Streaming;
        }
        if let Some(applied) = u64::try_from(applied).ok().filter(|_| self.is_online()) {
            (self.applied, self.last_ack) = (self.applied.max(Some(applied)), now);
            self.synced = self.synced.max(synced.and_then(|it| it.try_into().ok()));
        }
    }

    /// Appends about `room` bytes at most of what it is owed to `out`.
    pub fn feed(&mut self, stream: &Tape, room: usize, now: Instant, out: &mut Vec<u8>) -> Step {
        out.extend_from_slice(std::mem::take(&mut self.preface).as_bytes());
        if room == 0 {
            return Step::Rest;
        }
        self.last_drained = now;
        let read = match (&self.phase, self.next) {
            (Phase::Waiting, _) => return self.keep_alive(now, out),
            (Phase::Receiving { sent: None, .. }, _) => return self.open_snapshot(now, out),
            (
                Phase::Receiving {
                    transfer,
                    sent: Some(sent),
                    ..
                },
                _,
            ) => {
                if transfer.is_complete.load(SeqCst) && *sent == transfer.tape.end() {
                    return self.close_snapshot(now, out);
                }
                transfer.tape.read(*sent, room, out)
            }
            (Phase::Loading, _) => return Step::Rest,
            (Phase::Streaming, Some(next)) => stream.read(next, room, out),
            (Phase::Streaming | Phase::Served, _) => return Step::Finish,
        };
        match read {
            Read::Spooled(extent) => Step::Fetch(extent),
            Read::Copied(len) => {
                self.advance(len);
                let has_stream = matches!(self.phase, Phase::Streaming);
                self.is_catching_up &= !(has_stream && len < room);
                // The end of a snapshot may have come with these bytes.
                if len > 0 && !has_stream {
                    Step::Again
                } else {
                    Step::Rest
                }
            }
        }
    }

    pub fn advance(&mut self, len: usize) {
        let offset = match &mut self.phase {
            Phase::Receiving { sent, .. } => sent,
            _ => &mut self.next,
        };
        *offset = offset.map(|offset| offset + len as u64);
    }

    fn keep_alive(&mut self, now: Instant, out: &mut Vec<u8>) -> Step {
        if now - self.last_keepalive >= KEEPALIVE_INTERVAL {
            self.last_keepalive = now;
            out.push(b'\n');
        }
        Step::Rest
    }

    fn open_snapshot(&mut self, now: Instant, out: &mut Vec<u8>) -> Step {
        if let Phase::Receiving {
            transfer,
            is_marked,
            sent,
        } = &mut self.phase
        {
            let header = match (is_marked, transfer.is_complete.load(SeqCst)) {
                (true, _) => format!("$EOF:{}\r\n", transfer.mark),
                (false, true) => format!("${}\r\n", transfer.tape.end()),
                (false, false) => return self.keep_alive(now, out),
            };
            out.extend_from_slice(header.as_bytes());
            *sent = Some(0);
        }
        Step::Again
    }

    fn close_snapshot(&mut self, now: Instant, out: &mut Vec<u8>) -> Step {
        let mut next = Phase::Streaming;
        if let Phase::Receiving {
            transfer,
            is_marked: true,
            ..
        } = &self.phase
        {
            out.extend_from_slice(transfer.mark.as_bytes());
            next = Phase::Loading;
        }
        if self.introduction.wants_snapshot_only {
            next = Phase::Served;
        }
        (self.phase, self.since, self.last_ack) = (next, now, now);
        Step::Again
    }

    /// Why it has to go, if it has. It was last heard from `silence` ago.
    pub fn fault(
        &self,
        end: u64,
        silence: Duration,
        now: Instant,
        config: &Config,
    ) -> Option<&'static str> {
        let timeout = Duration::from_secs(config.repl_timeout);
        let is_silent = !self.introduction.is_old && silence.min(now - self.since) > timeout;
        match self.phase {
            Phase::Receiving { .. } if now - self.last_drained > timeout => {
                Some("it has taken none of its snapshot for repl-timeout")
            }
            Phase::Loading | Phase::Streaming if is_silent => {
                Some("it was silent for repl-timeout")
            }
            _ if self.is_catching_up && self.owed_bytes(end) > config.repl_spool_limit => {
                Some("the writes made during its full sync have passed repl-spool-limit")
            }
            _ => None,
        }
    }

    pub fn owed_bytes(&self, end: u64) -> u64 {
        self.next.map_or(0, |next| end - next)
    }

    /// What counts against its output buffer limit, besides its output.
    pub fn charged_bytes(&self, stream: &Tape, end: u64, config: &Config) -> u64 {
        if !self.is_catching_up {
            return self.owed_bytes(end);
        }
        let of_stream = self.next.map_or(0, |next| stream.memory_from(next));
        let of_snapshot = (self.transfer()).map_or(0, |(it, sent)| it.tape.memory_from(sent));
        let of_stream = of_stream.saturating_sub(config.repl_backlog_size);
        (of_stream + of_snapshot).saturating_sub(FREE_SYNC_BYTES)
    }

    pub fn next_offset(&self) -> Option<u64> {
        self.next
    }

    /// Its snapshot, and how much of that has gone.
    pub fn transfer(&self) -> Option<(&Arc<Transfer>, u64)> {
        match &self.phase {
            Phase::Receiving { transfer, sent, .. } => Some((transfer, sent.unwrap_or(0))),
            _ => None,
        }
    }

    pub fn waiting_since(&self) -> Option<Instant> {
        matches!(self.phase, Phase::Waiting).then_some(self.since)
    }

    /// Whether nothing can leave until its snapshot is complete.
    pub fn needs_length(&self) -> bool {
        matches!(
            self.phase,
            Phase::Receiving {
                is_marked: false,
                ..
            }
        )
    }

    pub fn is_online(&self) -> bool {
        matches!(self.phase, Phase::Loading | Phase::Streaming)
    }

    pub fn is_at(&self, host: &str, port: i64) -> bool {
        self.host.eq_ignore_ascii_case(host) && self.introduction.port == port
    }

    pub fn lags_behind(&self, offset: u64) -> bool {
        self.is_online() && !self.introduction.is_old && self.applied < Some(offset)
    }

    pub fn lag(&self, now: Instant) -> Duration {
        if self.is_online() {
            now - self.last_ack
        } else {
            Duration::ZERO
        }
    }

    /// When its lag, in whole seconds, will have passed `min-replicas-max-lag`.
    pub fn healthy_until(&self, config: &Config) -> Option<Instant> {
        let allowed = Duration::from_secs(config.min_replicas_max_lag + 1);
        self.is_online().then(|| self.last_ack + allowed)
    }

    pub fn phase_name(&self) -> &'static str {
        match self.phase {
            Phase::Receiving {
                is_marked: false,
                sent: Some(_),
                ..
            }
            | Phase::Served => "send_bulk",
            Phase::Waiting | Phase::Receiving { .. } => "wait_bgsave",
            Phase::Loading | Phase::Streaming => "online",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn syncing(takes_marks: bool, now: Instant) -> (Replica, Arc<Transfer>, Tape) {
        let introduction = Introduction {
            takes_marks,
            ..Introduction::default()
        };
        let mut replica = Replica::new(1, ShardId::default(), "host".into(), introduction, now);
        let transfer = Arc::new(Transfer {
            tape: Tape::starting_at(0),
            is_complete: false.into(),
            position: Position {
                id: "id".into(),
                offset: 7,
            },
            mark: "MARK".into(),
        });
        replica.receive(&transfer, true);
        transfer.tape.append(b"data");
        let stream = Tape::starting_at(7);
        stream.append(b"write");
        (replica, transfer, stream)
    }

    fn fed(replica: &mut Replica, stream: &Tape, now: Instant) -> String {
        let mut out = Vec::new();
        while let Step::Again = replica.feed(stream, 100, now, &mut out) {}
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn the_stream_follows_a_mark_only_once_the_replica_has_spoken() {
        let now = Instant::now();
        let (mut replica, transfer, stream) = syncing(true, now);
        assert_eq!(
            fed(&mut replica, &stream, now),
            "+FULLRESYNC id 7\r\n$EOF:MARK\r\ndata"
        );
        transfer.is_complete.store(true, SeqCst);
        assert_eq!(fed(&mut replica, &stream, now), "MARK");
        assert_eq!(fed(&mut replica, &stream, now), "");
        replica.acknowledge(-1, None, now);
        assert_eq!(fed(&mut replica, &stream, now), "write");
        assert_eq!(replica.applied, None);
    }

    #[test]
    fn a_replica_that_needs_a_length_is_kept_alive_until_there_is_one() {
        let now = Instant::now();
        let (mut replica, transfer, stream) = syncing(false, now);
        assert_eq!(fed(&mut replica, &stream, now), "+FULLRESYNC id 7\r\n");
        let later = now + KEEPALIVE_INTERVAL;
        assert_eq!(fed(&mut replica, &stream, later), "\n");
        transfer.is_complete.store(true, SeqCst);
        assert_eq!(fed(&mut replica, &stream, later), "$4\r\ndatawrite");
    }

    #[test]
    fn a_replica_goes_when_it_takes_nothing_or_says_nothing() {
        let (now, config) = (Instant::now(), Config::default());
        let long = Duration::from_secs(config.repl_timeout + 1);
        let (mut replica, transfer, stream) = syncing(false, now);
        assert_eq!(replica.fault(12, long, now, &config), None);
        assert!(replica.fault(12, long, now + long, &config).is_some());
        transfer.is_complete.store(true, SeqCst);
        fed(&mut replica, &stream, now + long);
        assert_eq!(replica.fault(12, long, now + long, &config), None);
        assert!(replica.fault(12, long, now + 2 * long, &config).is_some());
    }
}
