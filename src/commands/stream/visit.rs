//! One command's dealings with a group on behalf of a consumer.
//!
//! What a consumer gets depends on the time, so the log gets the outcome and never the command.

use crate::commands::prelude::*;
use crate::keyspace::Edit;
use crate::types::stream::{Delivery, Entries, Group, Stream, StreamId};

/// Keeps a logged command short, however many entries changed hands.
const MAX_IDS_PER_LOGGED_COMMAND: usize = 1024;

#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

pub struct Visit<'a> {
    pub entries: &'a Entries,
    pub group: &'a mut Group,
    pub consumer: &'a [u8],
    pub now: i64,
    changes: Changes,
}

/// The lists are filled only while there is a log.
#[derive(Default)]
struct Changes {
    logging: bool,
    any_assigned: bool,
    any_dropped: bool,
    assigned: Vec<(StreamId, Delivery)>,
    dropped: Vec<StreamId>,
}

impl Visit<'_> {
    /// Makes an entry that exists pending for the consumer.
    pub fn assign(&mut self, id: StreamId, delivery: Delivery) {
        self.group.assign(id, self.consumer, delivery);
        self.changes.any_assigned = true;
        if self.changes.logging {
            self.changes.assigned.push((id, delivery));
        }
    }

    /// Takes an entry off the pending list, if it is there.
    pub fn drop_pending(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.changes.any_dropped = true;
            if self.changes.logging {
                self.changes.dropped.push(id);
            }
        }
    }

    /// Notes that the consumer got something that it did not have.
    pub fn mark_active(&mut self) {
        if let Some(consumer) = self.group.consumer_mut(self.consumer) {
            consumer.active_time = Some(self.now);
        }
    }
}

/// Runs `work` for a consumer, which is created if need be. The caller has found the group.
pub fn visit<R>(db: &mut Db, names: Names, work: impl FnOnce(&mut Visit) -> R) -> R {
    const CHECKED: &str = "the group was just found";
    let (now, logging) = (db.now() as i64, db.is_logging());
    let mut stream = db.edit::<Stream>(names.key).ok().flatten().expect(CHECKED);
    let (group, entries) = stream.group_mut(names.group).expect(CHECKED);
    let known = group
        .consumer_mut(names.consumer)
        .map(|consumer| consumer.seen_time = now);
    let is_new = known.is_none() && group.add_consumer(names.consumer, now, None);
    let started_at = group.last_delivered;
    let mut visit = Visit {
        entries,
        group,
        consumer: names.consumer,
        now,
        changes: Changes {
            logging,
            ..Changes::default()
        },
    };
    let result = work(&mut visit);
    let Visit { group, changes, .. } = visit;
    let moved = group.last_delivered != started_at;
    let (last_delivered, entries_read) = (group.last_delivered, group.entries_read);
    if is_new {
        stream.changed_quietly(super::group::CONSUMER_CREATED);
    } else if moved || changes.any_assigned || changes.any_dropped {
        stream.changed_quietly(Event::SILENT);
    }
    if is_new && !changes.any_assigned {
        stream.log_as(&[
            b"XGROUP",
            b"CREATECONSUMER",
            names.key,
            names.group,
            names.consumer,
        ]);
    }
    log_pending(&mut stream, names, &changes);
    if moved && logging {
        let read = entries_read.map_or(-1, |read| i64::try_from(read).unwrap_or(i64::MAX));
        let (id, mut digits) = (last_delivered.text(), itoa::Buffer::new());
        let read = digits.format(read).as_bytes();
        stream.log_as(&[
            b"XGROUP",
            b"SETID",
            names.key,
            names.group,
            id.as_ref(),
            b"ENTRIESREAD",
            read,
        ]);
    }
    result
}

fn log_pending(stream: &mut Edit<Stream>, names: Names, changes: &Changes) {
    let Names {
        key,
        group,
        consumer,
    } = names;
    for alike in changes.assigned.chunk_by(|(_, a), (_, b)| a == b) {
        let [mut time, mut count] = [itoa::Buffer::new(); 2];
        let time = time.format(alike[0].1.time).as_bytes();
        let count = count.format(alike[0].1.count).as_bytes();
        let before = [b"XCLAIM", key, group, consumer, b"0"];
        let after = [b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID"];
        log_ids(stream, &before, alike.iter().map(|(id, _)| *id), &after);
    }
    log_ids(
        stream,
        &[b"XACK", key, group],
        changes.dropped.iter().copied(),
        &[],
    );
}

fn log_ids(
    stream: &mut Edit<Stream>,
    before: &[&[u8]],
    ids: impl Iterator<Item = StreamId>,
    after: &[&[u8]],
) {
    let texts: Vec<_> = ids.map(StreamId::text).collect();
    for ids in texts.chunks(MAX_IDS_PER_LOGGED_COMMAND) {
        let mut words = before.to_vec();
        words.extend(ids.iter().map(AsRef::as_ref));
        words.extend_from_slice(after);
        stream.log_as(&words);
    }
}
