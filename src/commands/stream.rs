//! Streams and their consumer groups.

mod add;
mod claim;
mod group;
mod id;
mod info;
mod pending;
mod read;
#[cfg(test)]
mod tests;
mod visit;

use super::prelude::*;
use crate::types::stream::{Entry, Group, Stream};

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    const VARIES: &str = "nondeterministic_output";
    let streams = |from| keys_from(0, RO | ACCESS).after_keyword("STREAMS", from).first_half();
    vec![
        row("xadd", -5, add::xadd).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | UPDATE)).tips(VARIES).doc("5.0.0", "Adds an entry to a stream, and may trim it."),
        row("xtrim", -4, add::xtrim).flags(WRITE).keys(key(1, RW | DELETE)).tips(VARIES).doc("5.0.0", "Removes a stream's oldest entries."),
        row("xdel", -3, add::xdel).flags(WRITE | FAST).keys(key(1, RW | DELETE)).doc("5.0.0", "Removes entries by ID."),
        row("xsetid", -3, add::xsetid).flags(WRITE | DENYOOM | FAST).keys(key(1, RW | UPDATE)).doc("5.0.0", "Sets a stream's last ID and its counters."),
        row("xlen", 2, read::xlen).flags(READONLY | FAST).keys(key(1, RO)).doc("5.0.0", "Counts a stream's entries."),
        row("xrange", -4, read::xrange).flags(READONLY).keys(key(1, RO | ACCESS)).doc("5.0.0", "Gets the entries between two IDs, oldest first."),
        row("xrevrange", -4, read::xrevrange).flags(READONLY).keys(key(1, RO | ACCESS)).doc("5.0.0", "Gets the entries between two IDs, newest first."),
        row("xread", -4, read::xread).flags(READONLY | BLOCKING).keys(streams(1)).find_keys_by(read::keys).doc("5.0.0", "Gets the entries after an ID from each of several streams, or waits for one."),
        row("xreadgroup", -7, read::xreadgroup).flags(WRITE | BLOCKING).keys(streams(4)).find_keys_by(read::keys).doc("5.0.0", "Gives a consumer its group's next entries or its own pending ones, or waits for one."),
        row("xack", -4, pending::xack).flags(WRITE | FAST).keys(key(1, RW | UPDATE)).doc("5.0.0", "Takes entries off a group's pending list."),
        row("xpending", -3, pending::xpending).flags(READONLY).keys(key(1, RO | ACCESS)).tips(VARIES).doc("5.0.0", "Sums up or lists a group's pending entries."),
        row("xclaim", -6, claim::xclaim).flags(WRITE | FAST).keys(key(1, RW | UPDATE)).tips(VARIES).doc("5.0.0", "Hands the named pending entries to a consumer."),
        row("xautoclaim", -6, claim::xautoclaim).flags(WRITE | FAST).keys(key(1, RW | DELETE)).tips(VARIES).doc("6.2.0", "Finds idle pending entries and hands them to a consumer."),
        row("xgroup|create", -5, group::create).flags(WRITE | DENYOOM).keys(key(2, RW | INSERT)).usage("<key> <group> <id|$> [MKSTREAM] [ENTRIESREAD <count>]").doc("5.0.0", "Adds a group that reads from after an ID."),
        row("xgroup|setid", -5, group::setid).flags(WRITE).keys(key(2, RW | UPDATE)).usage("<key> <group> <id|$> [ENTRIESREAD <count>]").doc("5.0.0", "Has a group read from after an ID."),
        row("xgroup|destroy", 4, group::destroy).flags(WRITE).keys(key(2, RW | DELETE)).usage("<key> <group>").doc("5.0.0", "Removes a group with its consumers and pending entries."),
        row("xgroup|createconsumer", 5, group::createconsumer).flags(WRITE | DENYOOM).keys(key(2, RW | INSERT)).usage("<key> <group> <consumer>").doc("6.2.0", "Adds a consumer to a group."),
        row("xgroup|delconsumer", 5, group::delconsumer).flags(WRITE).keys(key(2, RW | DELETE)).usage("<key> <group> <consumer>").doc("5.0.0", "Removes a consumer and forgets its pending entries."),
        row("xinfo|stream", -3, info::stream).flags(READONLY).keys(key(2, RO | ACCESS)).usage("<key> [FULL [COUNT <count>]]").doc("5.0.0", "Describes a stream."),
        row("xinfo|groups", 3, info::groups).flags(READONLY).keys(key(2, RO | ACCESS)).usage("<key>").doc("5.0.0", "Describes each group of a stream."),
        row("xinfo|consumers", 4, info::consumers).flags(READONLY).keys(key(2, RO | ACCESS)).tips(VARIES).usage("<key> <group>").doc("5.0.0", "Describes each consumer of a group."),
    ]
}

fn write_entry(out: &mut Reply, entry: Entry) {
    let fields = entry.fields();
    out.array(2);
    out.bulk(entry.id.text());
    out.array(fields.len() * 2);
    for (name, value) in fields {
        out.bulk(name);
        out.bulk(value);
    }
}

/// Writes an array whose length is not known ahead.
fn write_each<T>(
    out: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) {
    let start = out.mark();
    let len = items.map(|item| write(out, item)).count();
    out.insert_header(start, |out| out.array(len));
}

/// A count for which zero, or less, means no limit.
fn limit_or_all(count: i64) -> usize {
    if count > 0 {
        count as usize
    } else {
        usize::MAX
    }
}

fn read_group<'d>(db: &'d mut Db, key: &[u8], name: &[u8]) -> Result<&'d Group, Error> {
    let group = db
        .read_as::<Stream>(key)?
        .and_then(|stream| stream.group(name));
    group.ok_or_else(|| no_key_or_group(key, name, "'"))
}

fn no_key_or_group(key: &[u8], group: &[u8], ending: &str) -> Error {
    let start = Error::quoting("NOGROUP No such key '", key, "' or consumer group '");
    Error::new([start.text(), Error::quoting("", group, ending).text()].concat())
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let start = Error::quoting(
        "NOGROUP No such consumer group '",
        group,
        "' for key name '",
    );
    Error::new([start.text(), Error::quoting("", key, "'").text()].concat())
}
