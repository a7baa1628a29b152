//! XINFO: descriptions of a stream, its groups and their consumers.

use super::{limit_or_all, no_group, write_each, write_entry};
use crate::commands::prelude::*;
use crate::types::stream::{Consumer, Delivery, Entries, Group, Stream, StreamId};

/// How long each list of the FULL form is, unless COUNT says otherwise.
const DEFAULT_COUNT: usize = 10;

/// Writes the name of a map's field, so that its value can follow on the same line.
fn field<'r>(out: &'r mut Reply, name: &str) -> &'r mut Reply {
    out.bulk(name);
    out
}

fn existing<'d>(db: &'d mut Db, key: &[u8]) -> Result<&'d Stream, Error> {
    db.read_as(key)?.ok_or(Error::NO_SUCH_KEY)
}

pub fn stream(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let stream = existing(db, args.bytes()?)?;
    match args.len() {
        0 => write_brief(stream, out),
        1 if args.keyword("FULL") => write_full(stream, DEFAULT_COUNT, out),
        3 if args.keyword("FULL") && args.keyword("COUNT") => match args.integer()? {
            ..0 => write_full(stream, DEFAULT_COUNT, out),
            count => write_full(stream, limit_or_all(count), out),
        },
        _ => return Err(args.subcommand_syntax()),
    }
    Ok(())
}

/// Starts a map with the fields that both forms have.
fn write_counters(entries: &Entries, more_fields: usize, out: &mut Reply) {
    let history = entries.history();
    out.map(7 + more_fields);
    field(out, "length").count(entries.len());
    field(out, "radix-tree-keys").count(entries.node_count());
    // There is no radix tree here: this is the size of one that is a root and its leaves.
    field(out, "radix-tree-nodes").count(entries.node_count() + 1);
    field(out, "last-generated-id").bulk(history.last_id.text());
    field(out, "max-deleted-entry-id").bulk(history.max_deleted_id.text());
    field(out, "entries-added").integer(history.added as i64);
    field(out, "recorded-first-entry-id").bulk(entries.first_id().text());
}

fn write_brief(stream: &Stream, out: &mut Reply) {
    let entries = stream.entries();
    write_counters(entries, 3, out);
    field(out, "groups").count(stream.groups().len());
    for (name, entry) in [
        ("first-entry", entries.first()),
        ("last-entry", entries.last()),
    ] {
        match entry {
            Some(entry) => write_entry(field(out, name), entry),
            None => field(out, name).null(),
        }
    }
}

fn write_full(stream: &Stream, count: usize, out: &mut Reply) {
    let entries = stream.entries();
    write_counters(entries, 2, out);
    write_each(
        field(out, "entries"),
        entries.iter().take(count),
        write_entry,
    );
    field(out, "groups").array(stream.groups().len());
    for (name, group) in stream.groups() {
        out.map(7);
        field(out, "name").bulk(name);
        write_progress(group, entries, out);
        field(out, "pel-count").count(group.pending().len());
        field(out, "pending").array(group.pending().len().min(count));
        for (id, pending) in group.pending().iter().take(count) {
            out.array(4);
            out.bulk(id.text());
            out.bulk(pending.owner());
            write_delivery(pending.delivery, out);
        }
        field(out, "consumers").array(group.consumers().len());
        for consumer in group.consumers() {
            write_full_consumer(group, consumer, count, out);
        }
    }
}

fn write_full_consumer(group: &Group, consumer: &Consumer, count: usize, out: &mut Reply) {
    out.map(5);
    field(out, "name").bulk(consumer.name());
    field(out, "seen-time").integer(consumer.seen_time);
    field(out, "active-time").integer(consumer.active_time.unwrap_or(-1));
    field(out, "pel-count").count(consumer.pending().len());
    field(out, "pending").array(consumer.pending().len().min(count));
    for (id, pending) in group
        .pending_of(consumer, StreamId::MIN..=StreamId::MAX)
        .take(count)
    {
        out.array(3);
        out.bulk(id.text());
        write_delivery(pending.delivery, out);
    }
}

fn write_delivery(delivery: Delivery, out: &mut Reply) {
    out.integer(delivery.time);
    out.integer(delivery.count as i64);
}

/// Three fields of a map.
fn write_progress(group: &Group, entries: &Entries, out: &mut Reply) {
    field(out, "last-delivered-id").bulk(group.last_delivered.text());
    let read = group.entries_read.map(|read| read as i64);
    for (name, count) in [("entries-read", read), ("lag", group.lag(entries))] {
        match count {
            Some(count) => field(out, name).integer(count),
            None => field(out, name).null(),
        }
    }
}

pub fn groups(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let stream = existing(db, args.bytes()?)?;
    out.array(stream.groups().len());
    for (name, group) in stream.groups() {
        out.map(6);
        field(out, "name").bulk(name);
        field(out, "consumers").count(group.consumers().len());
        field(out, "pending").count(group.pending().len());
        write_progress(group, stream.entries(), out);
    }
    Ok(())
}

pub fn consumers(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name, now) = (args.bytes()?, args.bytes()?, db.now() as i64);
    let group = existing(db, key)?
        .group(name)
        .ok_or_else(|| no_group(key, name))?;
    let since = |time| now.saturating_sub(time).max(0);
    out.array(group.consumers().len());
    for consumer in group.consumers() {
        out.map(4);
        field(out, "name").bulk(consumer.name());
        field(out, "pending").count(consumer.pending().len());
        field(out, "idle").integer(since(consumer.seen_time));
        field(out, "inactive").integer(consumer.active_time.map_or(-1, since));
    }
    Ok(())
}
