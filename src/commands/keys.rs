//! Commands on keys of any type, and on whole databases.

use super::prelude::*;
use super::scan::{ScanOptions, finish_reply, pattern_selects, read_cursor};
use crate::keyspace::{Entry, Freeing};
use crate::types::table::Keyed;

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    let counting = |name, handler, flags| row(name, -2, handler).keys(keys_from(1, flags)).splits(Gather::Sum).tips("request_policy:multi_shard response_policy:agg_sum");
    let whole = |name, arity, handler| row(name, arity, handler).reach(Reach::AllShards);
    let dangerous = |name, arity, handler| whole(name, arity, handler).acl(Categories::KEYSPACE | Categories::DANGEROUS);
    let object = |name, handler| row(name, 3, handler).flags(READONLY).keys(key(2, RO)).tips("nondeterministic_output").usage("<key>");
    vec![
        counting("del", del, RM | DELETE).flags(WRITE).doc("1.0.0", "Deletes keys."),
        counting("unlink", unlink, RM | DELETE).flags(WRITE | FAST).doc("4.0.0", "Deletes keys, and frees large values in the background."),
        counting("exists", exists, RO).flags(READONLY | FAST).doc("1.0.0", "Counts the keys that exist."),
        counting("touch", touch, RO).flags(READONLY | FAST).doc("3.2.1", "Marks keys as just used."),
        row("type", 2, type_of).flags(READONLY | FAST).keys(key(1, RO)).doc("1.0.0", "Gives the type of a key's value."),
        row("rename", 3, rename).flags(WRITE).keys(key(1, RW | ACCESS | DELETE)).keys(key(2, OW | UPDATE)).doc("1.0.0", "Renames a key, over any key of that name."),
        row("renamenx", 3, renamenx).flags(WRITE | FAST).keys(key(1, RW | ACCESS | DELETE)).keys(key(2, OW | INSERT)).doc("1.0.0", "Renames a key unless the name is taken."),
        row("copy", -3, copy).flags(WRITE | DENYOOM).keys(key(1, RO | ACCESS)).keys(key(2, OW | UPDATE)).doc("6.2.0", "Copies a key, optionally to another database."),
        row("move", 3, move_key).flags(WRITE | FAST).keys(key(1, RW | ACCESS | UPDATE)).doc("1.0.0", "Moves a key to another database."),
        whole("scan", -2, scan).flags(READONLY).tips("nondeterministic_output request_policy:special response_policy:special").doc("2.8.0", "Lists keys, a few for each call."),
        dangerous("keys", 2, keys).flags(READONLY).tips("request_policy:all_shards nondeterministic_output_order").doc("1.0.0", "Lists all keys that match a pattern."),
        whole("randomkey", 1, randomkey).flags(READONLY).tips("request_policy:all_shards response_policy:special nondeterministic_output").doc("1.0.0", "Picks a key at random."),
        whole("dbsize", 1, dbsize).flags(READONLY | FAST).tips("request_policy:all_shards response_policy:agg_sum").doc("1.0.0", "Counts the keys of the database."),
        dangerous("flushdb", -1, flushdb).flags(WRITE).tips("request_policy:all_shards response_policy:all_succeeded").doc("1.0.0", "Deletes every key of the database."),
        dangerous("flushall", -1, flushall).flags(WRITE).tips("request_policy:all_shards response_policy:all_succeeded").doc("1.0.0", "Deletes every key of every database."),
        dangerous("swapdb", 3, swapdb).flags(WRITE | FAST).doc("4.0.0", "Swaps the contents of two databases."),
        object("object|encoding", encoding).doc("2.2.3", "Names the form in which a value is stored."),
        object("object|freq", frequency).doc("4.0.0", "Gives a key's logarithmic count of uses."),
        object("object|idletime", idle_time).doc("2.2.3", "Gives the seconds since a key was last used."),
        object("object|refcount", refcount).doc("2.2.3", "Gives 1, as no value is shared between keys."),
    ]
}

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

fn count_keys(args: &mut Args, out: &mut Reply, mut counts: impl FnMut(&[u8]) -> bool) -> Outcome {
    out.count(args.rest().iter().filter(|key| counts(key)).count());
    Ok(())
}

fn del(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let freeing = Freeing::lazily_if(db.config.lazyfree_lazy_user_del);
    count_keys(args, out, |key| db.delete_freeing(key, freeing))
}

fn unlink(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    count_keys(args, out, |key| db.delete_freeing(key, Freeing::Lazily))
}

fn exists(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    count_keys(args, out, |key| db.inspect(key).is_some())
}

fn touch(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    count_keys(args, out, |key| db.read(key).is_some())
}

fn type_of(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.simple(
        db.inspect(args.bytes()?)
            .map_or("none", |entry| entry.kind().name()),
    );
    Ok(())
}

fn rename(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    rename_key(db, args, true)?;
    out.ok();
    Ok(())
}

fn renamenx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    out.flag(rename_key(db, args, false)?);
    Ok(())
}

fn rename_key(db: &mut Db, args: &mut Args, overwrite: bool) -> Result<bool, Error> {
    let (from, to) = (args.bytes()?, args.bytes()?);
    db.find(from).ok_or(Error::NO_SUCH_KEY)?;
    let renames = from != to && (overwrite || db.find(to).is_none());
    if renames {
        db.relocate(
            from,
            db.index(),
            to,
            ["rename_from", "rename_to"].map(Event::generic),
        );
    }
    Ok(renames)
}

fn refuse_in_cluster(db: &Db, args: &Args) -> Outcome {
    if db.config.cluster_enabled {
        let name = args.name().to_uppercase();
        return Err(Error::new(format!(
            "ERR {name} is not allowed in cluster mode"
        )));
    }
    Ok(())
}

fn move_key(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    refuse_in_cluster(db, args)?;
    let (key, target) = (args.bytes()?, args.database(db.config.databases)?);
    if target == db.index() {
        return Err(SAME_OBJECT);
    }
    let moves = db.find(key).is_some() && db.in_database(target, |db| db.find(key).is_none());
    if moves {
        db.relocate(
            key,
            target,
            key,
            ["move_from", "move_to"].map(Event::generic),
        );
    }
    out.flag(moves);
    Ok(())
}

fn copy(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (from, to) = (args.bytes()?, args.bytes()?);
    let (mut target, mut replace) = (db.index(), false);
    while let Some(word) = args.word() {
        match word.upper() {
            b"REPLACE" => replace = true,
            b"DB" => target = args.database(db.config.databases)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if db.config.cluster_enabled && target != 0 {
        return Err(Error::fixed(
            "ERR Copying to another database is not allowed in cluster mode",
        ));
    }
    if (target, to) == (db.index(), from) {
        return Err(SAME_OBJECT);
    }
    let copies =
        db.read(from).is_some() && (replace || db.in_database(target, |db| db.find(to).is_none()));
    if let Some(copy) = db
        .peek(from)
        .filter(|_| copies)
        .map(|entry| entry.copied(to))
    {
        db.in_database(target, |db| {
            // To Redis, a key that COPY replaces is a new one too.
            if db.peek(to).is_some() {
                db.notify(Event::NEW, to);
            }
            db.store_entry(to, copy, Event::generic("copy_to"))
        });
    }
    out.flag(copies);
    Ok(())
}

fn scan(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let cursor = read_cursor(args)?;
    let mut kind = None;
    let options = ScanOptions::read(args, |option, args| {
        kind = args.optional();
        option == b"TYPE" && kind.is_some()
    })?;
    let (start, mut found) = (out.mark(), 0);
    let next = db.scan(cursor, options.count, |entry| {
        let is_of_kind = |kind: &[u8]| kind.eq_ignore_ascii_case(entry.kind().name().as_bytes());
        if options.matches(entry.key()) && kind.is_none_or(is_of_kind) {
            out.bulk(entry.key());
            found += 1;
        }
    });
    finish_reply(out, start, next, found);
    Ok(())
}

fn keys(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (pattern, start) = (args.bytes()?, out.mark());
    let names = db
        .entries()
        .map(Entry::key)
        .filter(|key| pattern_selects(pattern, key));
    let found = names.map(|key| out.bulk(key)).count();
    out.insert_header(start, |out| out.array(found));
    Ok(())
}

fn randomkey(db: &mut Db, _: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk_or_null(db.random_key());
    Ok(())
}

fn dbsize(db: &mut Db, _: &mut Args, out: &mut Reply) -> Outcome {
    out.count(db.len());
    Ok(())
}

fn read_freeing(db: &Db, args: &mut Args) -> Result<Freeing, Error> {
    let lazily =
        args.keyword("ASYNC") || (!args.keyword("SYNC") && db.config.lazyfree_lazy_user_flush);
    args.finish().map(|()| Freeing::lazily_if(lazily))
}

fn flushdb(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    db.flush(read_freeing(db, args)?);
    out.ok();
    Ok(())
}

pub fn flushall(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let freeing = read_freeing(db, args)?;
    for index in 0..db.config.databases {
        db.in_database(index, |db| db.flush(freeing));
    }
    out.ok();
    Ok(())
}

fn swapdb(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    refuse_in_cluster(db, args)?;
    let any_index = || i32::MIN.into()..=i32::MAX.into();
    let first = args.integer_or(any_index(), "ERR invalid first DB index")?;
    let second = args.integer_or(any_index(), "ERR invalid second DB index")?;
    let existing = 0..db.config.databases as i64;
    if !existing.contains(&first) || !existing.contains(&second) {
        return Err(Error::NO_SUCH_DATABASE);
    }
    db.swap(first as usize, second as usize);
    out.ok();
    Ok(())
}

fn describe(
    db: &mut Db,
    args: &mut Args,
    out: &mut Reply,
    with: impl FnOnce(&Entry, &mut Reply) -> Outcome,
) -> Outcome {
    match db.inspect_quietly(args.bytes()?) {
        Some(entry) => with(entry, out)?,
        None => out.null(),
    }
    Ok(())
}

fn encoding(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    describe(db, args, out, |entry, out| {
        out.bulk(entry.encoding());
        Ok(())
    })
}

fn refcount(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    describe(db, args, out, |_, out| {
        out.count(1);
        Ok(())
    })
}

fn untracked(what: &str) -> Error {
    Error::new(format!(
        "ERR {what} not tracked. Please note that when switching between policies at runtime \
         LRU and LFU data will take some time to adjust."
    ))
}

fn frequency(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (now, config) = (db.now(), db.config);
    describe(db, args, out, |entry, out| {
        if !config.maxmemory_policy.is_lfu() {
            return Err(untracked(
                "An LFU maxmemory policy is not selected, access frequency",
            ));
        }
        out.count(entry.frequency(now, config).into());
        Ok(())
    })
}

fn idle_time(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (now, config) = (db.now(), db.config);
    describe(db, args, out, |entry, out| {
        if config.maxmemory_policy.is_lfu() {
            return Err(untracked("An LFU maxmemory policy is selected, idle time"));
        }
        out.integer((entry.idle_millis(now) / 1000) as i64);
        Ok(())
    })
}
