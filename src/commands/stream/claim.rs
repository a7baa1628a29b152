//! Handing pending entries to another consumer.

use super::visit::{Names, Visit, visit};
use super::{id, read_group, write_entry};
use crate::commands::prelude::*;
use crate::types::stream::{Delivery, StreamId};
use smallvec::SmallVec;
use std::ops::RangeInclusive;

const ANY: RangeInclusive<i64> = i64::MIN..=i64::MAX;

#[derive(Default)]
struct Terms {
    min_idle: i64,
    /// In place of the present, as the time of delivery.
    time: Option<i64>,
    /// In place of the count of deliveries.
    count: Option<u64>,
    /// Claims an entry that is not pending, too.
    force: bool,
    just_id: bool,
}

#[derive(PartialEq, Eq)]
enum Attempt {
    /// Its element of the reply is written.
    Claimed,
    /// The stream no longer has it, so it is no longer pending.
    Gone,
    Passed,
}

impl Terms {
    fn claim(&self, visit: &mut Visit, id: StreamId, out: &mut Reply) -> Attempt {
        let Some(entry) = visit.entries.get(id) else {
            visit.drop_pending(id);
            return Attempt::Gone;
        };
        let before = match visit.group.pending().get(&id) {
            Some(pending) if pending.delivery.idle(visit.now) >= self.min_idle => pending.delivery,
            None if self.force => Delivery::first(visit.now),
            _ => return Attempt::Passed,
        };
        let time = self
            .time
            .filter(|time| (0..visit.now).contains(time))
            .unwrap_or(visit.now);
        let count = match self.count {
            Some(count) => count,
            None if self.just_id => before.count,
            None => before.repeated(time).count,
        };
        visit.assign(id, Delivery { time, count });
        visit.mark_active();
        if self.just_id {
            out.bulk(id.text());
        } else {
            write_entry(out, entry);
        }
        Attempt::Claimed
    }
}

fn names<'a>(args: &mut Args<'a>) -> Result<Names<'a>, Error> {
    Ok(Names {
        key: args.bytes()?,
        group: args.bytes()?,
        consumer: args.bytes()?,
    })
}

pub fn xclaim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let names = names(args)?;
    read_group(db, names.key, names.group)?;
    let mut terms = Terms {
        min_idle: args.integer_or(ANY, "ERR Invalid min-idle-time argument for XCLAIM")?,
        ..Terms::default()
    };
    let mut ids = SmallVec::<[_; 8]>::new();
    while let Some(Ok(id)) = args.peek().map(id::exact) {
        ids.push(id);
        args.optional();
    }
    let mut last_id = StreamId::MIN;
    while let Some(word) = args.word() {
        match (word.upper(), args.len()) {
            (b"FORCE", _) => terms.force = true,
            (b"JUSTID", _) => terms.just_id = true,
            (b"IDLE", 1..) => {
                let idle = args.integer_or(ANY, "ERR Invalid IDLE option argument for XCLAIM")?;
                terms.time = (db.now() as i64).checked_sub(idle);
            }
            (b"TIME", 1..) => {
                terms.time =
                    Some(args.integer_or(ANY, "ERR Invalid TIME option argument for XCLAIM")?);
            }
            (b"RETRYCOUNT", 1..) => {
                let error = "ERR Invalid RETRYCOUNT option argument for XCLAIM";
                terms.count = u64::try_from(args.integer_or(ANY, error)?).ok();
            }
            (b"LASTID", 1..) => last_id = id::exact(args.bytes()?)?,
            _ => {
                return Err(Error::quoting(
                    "ERR Unrecognized XCLAIM option '",
                    word.text,
                    "'",
                ));
            }
        }
    }
    let start = out.mark();
    let claimed = visit(db, names, |visit| {
        visit.group.last_delivered = visit.group.last_delivered.max(last_id);
        let attempts = ids.into_iter().map(|id| terms.claim(visit, id, out));
        attempts
            .filter(|attempt| *attempt == Attempt::Claimed)
            .count()
    });
    out.insert_header(start, |out| out.array(claimed));
    Ok(())
}

pub fn xautoclaim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    /// It looks at no more than this many pending entries for each that it is asked for.
    const ATTEMPTS_PER_ENTRY: usize = 10;
    const COUNTS: RangeInclusive<i64> = 1..=i64::MAX / 16;
    let names = names(args)?;
    let mut terms = Terms {
        min_idle: args.integer_or(ANY, "ERR Invalid min-idle-time argument for XAUTOCLAIM")?,
        ..Terms::default()
    };
    let (from, mut count) = (id::start(args.bytes()?)?, 100);
    while let Some(word) = args.word() {
        match word.upper() {
            b"COUNT" => count = args.integer_or(COUNTS, "ERR COUNT must be > 0")? as usize,
            b"JUSTID" => terms.just_id = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    read_group(db, names.key, names.group)?;
    let (start, mut claimed, mut gone) = (out.mark(), 0, Vec::new());
    let cursor = visit(db, names, |visit| {
        let pending_from = |visit: &Visit, id| Some(*visit.group.pending().range(id..).next()?.0);
        let mut next = pending_from(visit, from);
        for _ in 0..count * ATTEMPTS_PER_ENTRY {
            let Some(id) = next.filter(|_| claimed + gone.len() < count) else {
                break;
            };
            match terms.claim(visit, id, out) {
                Attempt::Claimed => claimed += 1,
                Attempt::Gone => gone.push(id),
                Attempt::Passed => {}
            }
            next = id.successor().and_then(|id| pending_from(visit, id));
        }
        next.unwrap_or(StreamId::MIN)
    });
    out.insert_header(start, |out| {
        out.array(3);
        out.bulk(cursor.text());
        out.array(claimed);
    });
    out.bulks(gone.into_iter().map(StreamId::text));
    Ok(())
}
