//! Looking at a group's pending list, and taking entries off it.

use super::{id, read_group, write_each};
use crate::commands::prelude::*;
use crate::types::stream::{Group, Pending, Stream, StreamId};

pub fn xack(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let mut acknowledged = 0;
    // Redis counts this lookup as a hit or a miss.
    db.inspect(key);
    if let Some(mut stream) = db.edit::<Stream>(key)?
        && let Some((group, _)) = stream.group_mut(name)
    {
        let ids = id::all_exact(args.rest())?;
        acknowledged = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
        if acknowledged > 0 {
            stream.changed_quietly(Event::SILENT);
        }
    }
    out.count(acknowledged);
    Ok(())
}

pub fn xpending(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    match args.len() {
        0 => summarize(read_group(db, key, name)?, out),
        3..=6 => list(db, key, name, args, out)?,
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn summarize(group: &Group, out: &mut Reply) {
    let ids = || group.pending().keys().map(|id| id.text());
    out.array(4);
    out.count(group.pending().len());
    out.bulk_or_null(ids().next());
    out.bulk_or_null(ids().next_back());
    if group.pending().is_empty() {
        return out.null_array();
    }
    let owners = group
        .consumers()
        .filter(|consumer| !consumer.pending().is_empty());
    write_each(out, owners, |out, consumer| {
        out.array(2);
        out.bulk(consumer.name());
        out.bulk_integer(consumer.pending().len());
    });
}

fn list(db: &mut Db, key: &[u8], name: &[u8], args: &mut Args, out: &mut Reply) -> Outcome {
    let min_idle = if args.keyword("IDLE") {
        args.integer()?
    } else {
        0
    };
    let (first, last, count) = (args.bytes()?, args.bytes()?, args.integer()?);
    let (ids, now) = (id::interval(first, last)?, db.now() as i64);
    let group = read_group(db, key, name)?;
    let pending: &mut dyn Iterator<Item = (StreamId, &Pending)> =
        match args.optional().map(|consumer| group.consumer(consumer)) {
            None => &mut group.pending_in(ids),
            Some(Some(consumer)) => &mut group.pending_of(consumer, ids),
            Some(None) => &mut std::iter::empty(),
        };
    let idle = pending.filter(|(_, pending)| pending.delivery.idle(now) >= min_idle);
    write_each(
        out,
        idle.take(count.max(0) as usize),
        |out, (id, pending)| {
            out.array(4);
            out.bulk(id.text());
            out.bulk(pending.owner());
            out.integer(pending.delivery.idle(now));
            out.integer(pending.delivery.count as i64);
        },
    );
    Ok(())
}
