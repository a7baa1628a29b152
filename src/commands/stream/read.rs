//! Reading entries: by range, after an ID, or as a group's consumer.

use super::visit::{Names, Visit, visit};
use super::{id, limit_or_all, no_key_or_group, write_each, write_entry};
use crate::commands::prelude::*;
use crate::keyspace::{Millis, Wait, WaitedKey};
use crate::types::Kind;
use crate::types::stream::{Delivery, Entries, Entry, Stream, StreamId};
use smallvec::SmallVec;
use std::sync::Arc;

/// A reader that is woken reads its other streams too, so that it sees all that one transaction
/// added. Each key holds a copy of that command, so this bounds the memory of a wait on many keys.
const MAX_STREAMS_PER_RETRY: usize = 32;

pub fn xlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let stream = db.read_as::<Stream>(args.bytes()?)?;
    out.count(stream.map_or(0, |stream| stream.entries().len()));
    Ok(())
}

pub fn xrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    range(db, args, out, false)
}

pub fn xrevrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    range(db, args, out, true)
}

fn range(db: &mut Db, args: &mut Args, out: &mut Reply, reversed: bool) -> Outcome {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let ids = if reversed {
        id::interval(to, from)?
    } else {
        id::interval(from, to)?
    };
    let mut count = usize::MAX;
    while args.keyword("COUNT") {
        count = args.integer()?.max(0) as usize;
    }
    args.finish()?;
    match db
        .read_as::<Stream>(key)?
        .map(|stream| stream.entries().range(ids))
    {
        None => out.array(0),
        Some(_) if count == 0 => out.null_array(),
        Some(entries) if reversed => write_each(out, entries.rev().take(count), write_entry),
        Some(entries) => write_each(out, entries.take(count), write_entry),
    }
    Ok(())
}

/// The keys of XREAD and XREADGROUP. A group or a consumer may itself be called `streams`.
pub fn keys(words: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut args = Args::new("", words, 1);
    while let Some(word) = args.word() {
        let operands = match word.upper() {
            b"NOACK" => 0,
            b"BLOCK" | b"COUNT" => 1,
            b"GROUP" => 2,
            b"STREAMS" if args.len().is_multiple_of(2) => {
                let first = words.len() - args.len();
                return (first..first + args.len() / 2).for_each(|index| visit(index, RO | ACCESS));
            }
            _ => return,
        };
        if args.take(operands).is_err() {
            return;
        }
    }
}

#[derive(Default)]
struct Options<'a> {
    count: i64,
    blocks: bool,
    deadline: Option<Millis>,
    /// The group and the consumer.
    group: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
}

impl<'a> Options<'a> {
    fn read(db: &Db, args: &mut Args<'a>, for_group: bool) -> Result<Self, Error> {
        let only_for_groups = |option: &str| {
            Err(Error::new(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )))
        };
        let mut options = Self::default();
        loop {
            match args.word().ok_or(Error::SYNTAX)?.upper() {
                b"COUNT" => options.count = args.integer()?,
                b"BLOCK" if db.is_in_script() => {
                    let problem = " command is not allowed with BLOCK option from scripts";
                    return Err(Error::quoting("ERR ", args.words()[0], problem));
                }
                b"BLOCK" => {
                    options.blocks = true;
                    options.deadline = args.deadline_from_millis(db.now())?;
                }
                b"GROUP" if for_group => options.group = Some((args.bytes()?, args.bytes()?)),
                b"GROUP" if args.len() >= 2 => return only_for_groups("GROUP"),
                b"NOACK" if for_group => options.no_ack = true,
                b"NOACK" => return only_for_groups("NOACK"),
                b"STREAMS" if !args.is_empty() => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        if !args.len().is_multiple_of(2) {
            let (command, newest) = (args.name(), if for_group { '>' } else { '$' });
            return Err(Error::new(format!(
                "ERR Unbalanced '{command}' list of streams: \
                 for each stream key an ID or '{newest}' must be specified."
            )));
        }
        (options.keys, options.ids) = (args.take(args.len() / 2)?, args.rest());
        Ok(options)
    }

    /// Replies for the streams that `serve` writes an element for. With none, the client waits if
    /// it asked to, for the entries after `positions`.
    fn answer(
        &self,
        db: &mut Db,
        positions: &[StreamId],
        out: &mut Reply,
        mut serve: impl FnMut(&mut Db, &[u8], StreamId, &mut Reply) -> bool,
    ) {
        let start = out.mark();
        let streams = self.keys.iter().zip(positions);
        match streams
            .filter(|&(key, &after)| serve(db, key, after, out))
            .count()
        {
            0 if self.blocks => {
                let start = self.retry_start();
                let sets = self
                    .keys
                    .chunks(MAX_STREAMS_PER_RETRY)
                    .zip(positions.chunks(MAX_STREAMS_PER_RETRY));
                let wait = Wait {
                    keys: sets
                        .flat_map(|(keys, positions)| self.waited_keys(&start, keys, positions))
                        .collect(),
                    kind: Kind::Stream,
                    wakes_without_key: self.group.is_some(),
                    deadline: self.deadline,
                };
                db.block(wait, out);
            }
            0 => out.null_array(),
            served if out.is_resp3() => out.insert_header(start, |out| out.map(served)),
            served => out.insert_header(start, |out| out.array(served)),
        }
    }

    /// The words of a retry before its keys. All retries share them, as the names may be long.
    fn retry_start(&self) -> Vec<Arc<[u8]>> {
        let mut digits = itoa::Buffer::new();
        let mut words: Vec<&[u8]> = match self.group {
            Some((group, consumer)) => vec![b"XREADGROUP", b"GROUP", group, consumer],
            None => vec![b"XREAD"],
        };
        if self.no_ack {
            words.push(b"NOACK");
        }
        let count = digits.format(self.count).as_bytes();
        words.extend([b"COUNT", count, b"BLOCK", b"0", b"STREAMS"]);
        words.into_iter().map(Arc::from).collect()
    }

    /// A change to any key repeats the read of the streams that it is listed with.
    fn waited_keys(
        &self,
        start: &[Arc<[u8]>],
        keys: &[&[u8]],
        positions: &[StreamId],
    ) -> Vec<WaitedKey> {
        let mut retry = start.to_vec();
        retry.extend(keys.iter().map(|&key| key.into()));
        retry.extend(positions.iter().map(|after| match self.group {
            Some(_) => Arc::from(&b">"[..]),
            None => Arc::from(after.text().as_ref()),
        }));
        let waited = |key: &&[u8]| WaitedKey {
            key: key.to_vec(),
            retry: retry.clone(),
        };
        keys.iter().map(waited).collect()
    }
}

/// Starts one stream's element of the reply.
fn write_key(out: &mut Reply, key: &[u8]) {
    if !out.is_resp3() {
        out.array(2);
    }
    out.bulk(key);
}

/// Up to `count` entries after an ID, unless there are none.
fn entries_after(
    entries: &Entries,
    after: StreamId,
    count: usize,
) -> Option<impl Iterator<Item = Entry<'_>>> {
    let mut found = entries
        .range(after.successor()?..=StreamId::MAX)
        .take(count)
        .peekable();
    found.peek().is_some().then_some(found)
}

pub fn xread(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let options = Options::read(db, args, false)?;
    let mut positions = SmallVec::<[_; 8]>::new();
    for (key, &id) in options.keys.iter().zip(options.ids) {
        let stream = db.read_as::<Stream>(key)?;
        positions.push(match id {
            b"$" => stream.map_or(StreamId::MIN, |stream| stream.entries().history().last_id),
            b">" => {
                return Err(Error::fixed(
                    "ERR The > ID can be specified only when calling XREADGROUP \
                     using the GROUP <group> <consumer> option.",
                ));
            }
            _ => id::exact(id)?,
        });
    }
    let count = limit_or_all(options.count);
    options.answer(db, &positions, out, |db, key, after, out| {
        let stream = db.peek_as::<Stream>(key).ok().flatten();
        let Some(found) = stream.and_then(|s| entries_after(s.entries(), after, count)) else {
            return false;
        };
        write_key(out, key);
        write_each(out, found, write_entry);
        true
    });
    Ok(())
}

pub fn xreadgroup(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    /// Nothing can be pending after the highest ID, so as in Redis it stands for `>`.
    const UNDELIVERED: StreamId = StreamId::MAX;
    let options = Options::read(db, args, true)?;
    let (group, consumer) = options
        .group
        .ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let mut positions = SmallVec::<[_; 8]>::new();
    for (key, &id) in options.keys.iter().zip(options.ids) {
        if db
            .read_as::<Stream>(key)?
            .is_none_or(|stream| stream.group(group).is_none())
        {
            return Err(no_key_or_group(
                key,
                group,
                "' in XREADGROUP with GROUP option",
            ));
        }
        positions.push(match id {
            b">" => UNDELIVERED,
            b"$" => {
                return Err(Error::fixed(
                    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read \
                     the history of this consumer by specifying a proper ID, or use the > ID to \
                     get new messages. The $ ID would just return an empty result set.",
                ));
            }
            _ => id::exact(id)?,
        });
    }
    let count = limit_or_all(options.count);
    options.answer(db, &positions, out, |db, key, after, out| {
        visit(
            db,
            Names {
                key,
                group,
                consumer,
            },
            |visit| {
                if after == UNDELIVERED {
                    return deliver_new(visit, key, count, options.no_ack, out);
                }
                write_key(out, key);
                deliver_again(visit, after, count, out);
                true
            },
        )
    });
    Ok(())
}

fn deliver_new(visit: &mut Visit, key: &[u8], count: usize, no_ack: bool, out: &mut Reply) -> bool {
    let Some(found) = entries_after(visit.entries, visit.group.last_delivered, count) else {
        return false;
    };
    write_key(out, key);
    write_each(out, found, |out, entry| {
        visit.group.advance(visit.entries, entry.id);
        if !no_ack {
            visit.assign(entry.id, Delivery::first(visit.now));
        }
        write_entry(out, entry);
    });
    if !no_ack {
        visit.mark_active();
    }
    true
}

fn deliver_again(visit: &mut Visit, after: StreamId, count: usize, out: &mut Reply) {
    let consumer = visit
        .group
        .consumer(visit.consumer)
        .expect("a visit has a consumer");
    let pending = visit.group.pending_of(consumer, after..=StreamId::MAX);
    let pending = pending.filter(|&(id, _)| id > after).take(count);
    let pending: SmallVec<[_; 16]> = pending
        .map(|(id, pending)| (id, pending.delivery))
        .collect();
    out.array(pending.len());
    for (id, delivery) in pending {
        if let Some(entry) = visit.entries.get(id) {
            visit.assign(id, delivery.repeated(visit.now));
            write_entry(out, entry);
        } else {
            out.array(2);
            out.bulk(id.text());
            out.null_array();
        }
    }
}
