//! ACL LOG: recent refusals, newest first, with repeats counted in one entry.

use super::{Denial, Reason};
use crate::protocol::Reply;
use std::collections::VecDeque;

/// As in Redis, a refusal repeats one of this many latest entries, if that is this recent.
const REPEAT_SEARCH_ENTRIES: usize = 10;
const REPEAT_WINDOW_MS: i64 = 60_000;
/// A refused client chooses the key and the user name, so their length must not be up to it.
const MAX_TEXT_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Transaction,
    Script,
}

pub struct Attempt<'a> {
    /// For a failed login, `Reason::Auth` and the command's name as the client wrote it.
    pub denial: Denial<'a>,
    pub context: Context,
    pub username: &'a [u8],
    /// The client's line of CLIENT LIST.
    pub client_info: &'a [u8],
}

#[derive(Debug, PartialEq, Eq)]
struct Subject {
    reason: Reason,
    context: Context,
    object: Vec<u8>,
    username: Vec<u8>,
}

#[derive(Debug)]
struct Entry {
    id: i64,
    subject: Subject,
    count: usize,
    client_info: Vec<u8>,
    created_ms: i64,
    updated_ms: i64,
}

#[derive(Debug, Default)]
pub struct DenialLog {
    entries: VecDeque<Entry>,
    next_id: i64,
    totals: [u64; Reason::Channel as usize + 1],
}

impl DenialLog {
    /// `max_entries` is `acllog-max-len`.
    pub fn record(&mut self, attempt: &Attempt, now_ms: i64, max_entries: usize) {
        let bounded = |text: &[u8]| text[..text.len().min(MAX_TEXT_BYTES)].to_vec();
        let subject = Subject {
            reason: attempt.denial.reason,
            context: attempt.context,
            object: bounded(attempt.denial.object),
            username: bounded(attempt.username),
        };
        self.totals[subject.reason as usize] += 1;
        let is_repeated = |entry: &Entry| {
            entry.subject == subject && (now_ms - entry.updated_ms).abs() <= REPEAT_WINDOW_MS
        };
        let repeated = self
            .entries
            .iter()
            .take(REPEAT_SEARCH_ENTRIES)
            .position(is_repeated);
        let (id, count, created_ms) = match repeated.and_then(|index| self.entries.remove(index)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_ms),
            None => {
                self.next_id += 1;
                (self.next_id - 1, 1, now_ms)
            }
        };
        let client_info = bounded(attempt.client_info);
        self.entries.push_front(Entry {
            id,
            subject,
            count,
            client_info,
            created_ms,
            updated_ms: now_ms,
        });
        self.entries.truncate(max_entries);
    }

    /// For INFO's `acl_access_denied_*`.
    pub fn total(&self, reason: Reason) -> u64 {
        self.totals[reason as usize]
    }

    /// CONFIG RESETSTAT.
    pub fn reset_totals(&mut self) {
        self.totals.fill(0);
    }

    /// ACL LOG RESET.
    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// The reply to ACL LOG.
    pub fn write_latest(&self, count: usize, now_ms: i64, reply: &mut Reply) {
        reply.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            entry.write(now_ms, reply);
        }
    }
}

impl Entry {
    fn write(&self, now_ms: i64, reply: &mut Reply) {
        let context = match self.subject.context {
            Context::TopLevel => "toplevel",
            Context::Transaction => "multi",
            Context::Script => "lua",
        };
        reply.map(10);
        reply.bulk("count");
        reply.count(self.count);
        for (name, text) in [
            ("reason", self.subject.reason.name().as_bytes()),
            ("context", context.as_bytes()),
            ("object", &self.subject.object),
            ("username", &self.subject.username),
        ] {
            reply.bulk(name);
            reply.bulk(text);
        }
        reply.bulk("age-seconds");
        reply.double((now_ms - self.updated_ms) as f64 / 1000.0);
        reply.bulk("client-info");
        reply.bulk(&self.client_info);
        for (name, number) in [
            ("entry-id", self.id),
            ("timestamp-created", self.created_ms),
            ("timestamp-last-updated", self.updated_ms),
        ] {
            reply.bulk(name);
            reply.integer(number);
        }
    }
}
