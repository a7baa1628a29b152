//! XGROUP: making, moving and removing groups and their consumers.

use super::{id, no_group};
use crate::commands::prelude::*;
use crate::keyspace::Edit;
use crate::types::stream::{Group, Stream};

pub const CONSUMER_CREATED: Event = Event::stream("xgroup-createconsumer");

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
     use the MKSTREAM option to create an empty stream automatically.",
);

fn existing<'e, 'a>(db: &'e mut Db<'a>, key: &'e [u8]) -> Result<Edit<'e, 'a, Stream>, Error> {
    db.edit(key)?.ok_or(NO_STREAM)
}

fn group_of<'s>(stream: &'s mut Stream, key: &[u8], name: &[u8]) -> Result<&'s mut Group, Error> {
    Ok(stream.group_mut(name).ok_or_else(|| no_group(key, name))?.0)
}

/// Reads `ENTRIESREAD count`, which must come next. A count of -1 is unknown.
fn read_entries_read(args: &mut Args) -> Result<Option<u64>, Error> {
    if args.len() < 2 || !args.keyword("ENTRIESREAD") {
        return Err(args.subcommand_syntax());
    }
    match args.integer()? {
        ..-1 => Err(Error::fixed(
            "ERR value for ENTRIESREAD must be positive or -1",
        )),
        count => Ok(u64::try_from(count).ok()),
    }
}

pub fn create(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    const CREATED: Event = Event::stream("xgroup-create");
    let (key, name, position) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let repeats_options = args.len() > 3;
    let (mut may_create, mut entries_read) = (false, None);
    while !args.is_empty() {
        if args.keyword("MKSTREAM") {
            may_create = true;
        } else {
            entries_read = read_entries_read(args)?;
        }
    }
    let mut stream = match may_create {
        true => db.edit_or(key, Stream::default)?,
        false => existing(db, key)?,
    };
    let position = match position {
        _ if repeats_options => return Err(args.subcommand_syntax()),
        b"$" => stream.entries().history().last_id,
        _ => id::exact(position)?,
    };
    if !stream.add_group(name, Group::new(position, entries_read)) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    if stream.is_new() {
        stream.changed(CREATED);
    } else {
        stream.changed_quietly(CREATED);
    }
    out.ok();
    Ok(())
}

pub fn setid(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name, position) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (repeats_options, mut entries_read) = (args.len() > 2, None);
    while !args.is_empty() {
        entries_read = read_entries_read(args)?;
    }
    let mut stream = existing(db, key)?;
    let last_id = stream.entries().history().last_id;
    let group = group_of(&mut stream, key, name)?;
    group.last_delivered = match position {
        _ if repeats_options => return Err(args.subcommand_syntax()),
        b"$" => last_id,
        _ => id::bound(position, 0)?,
    };
    group.entries_read = entries_read;
    stream.changed_quietly(Event::stream("xgroup-setid"));
    out.ok();
    Ok(())
}

pub fn destroy(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let mut stream = existing(db, key)?;
    let removed = stream.remove_group(name);
    if removed {
        stream.changed_quietly(Event::stream("xgroup-destroy"));
        drop(stream);
        db.wake_waiters(key);
    }
    out.flag(removed);
    Ok(())
}

pub fn createconsumer(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name, now) = (args.bytes()?, args.bytes()?, db.now() as i64);
    let mut stream = existing(db, key)?;
    let added = group_of(&mut stream, key, name)?.add_consumer(args.bytes()?, now, None);
    if added {
        stream.changed_quietly(CONSUMER_CREATED);
    }
    out.flag(added);
    Ok(())
}

pub fn delconsumer(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let mut stream = existing(db, key)?;
    let had_pending = group_of(&mut stream, key, name)?.remove_consumer(args.bytes()?);
    if had_pending.is_some() {
        stream.changed_quietly(Event::stream("xgroup-delconsumer"));
    }
    out.count(had_pending.unwrap_or(0));
    Ok(())
}
