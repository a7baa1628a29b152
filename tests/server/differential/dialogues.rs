//! Commands that one reply from each server cannot judge: cursors, random picks, the clock, and
//! results in an order that depends on the data.

use super::pair::{Mismatch, Outcome, Pair};
use super::request::Request;
use crate::support::*;
use std::collections::BTreeSet;
use std::mem::discriminant;

/// Far more calls than any generated collection needs to be scanned.
const MOST_SCAN_CALLS: usize = 20_000;

pub fn for_command(command: &Words) -> Option<fn(&mut Pair, &Words) -> Outcome> {
    Some(match command.name().as_str() {
        "SCAN" | "SSCAN" | "HSCAN" | "ZSCAN" => scan,
        "RANDOMKEY" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" | "SPOP"
            if command.len() > 1 =>
        {
            pick
        }
        "RANDOMKEY" => pick,
        "HGETALL" | "HKEYS" | "HVALS" if command.len() == 2 => read_hash,
        "SORT" | "SORT_RO" if command.has("BY") => sort_by,
        "XADD" if command.has("*") => add_by_clock,
        "DUMP" if command.len() == 2 => dump,
        _ => return None,
    })
}

/// A payload's bytes are each server's own, so each restores the other's, and the copies are compared.
fn dump(pair: &mut Pair, command: &Words) -> Outcome {
    let (ours, theirs) = pair.ask(command);
    if !matches!((&ours, &theirs), (Value::Bulk(_), Value::Bulk(_))) {
        return pair.judge(command, &ours, &theirs);
    }
    let restored = [(&mut pair.ours, theirs), (&mut pair.theirs, ours)]
        .map(|(server, payload)| server.call(args!["RESTORE", "dumped", 0, payload.bytes()]));
    if restored.iter().any(Value::is_error) {
        return Err(Mismatch::new(command, &restored[0], &restored[1]));
    }
    let mut reads = pair.reads_of(b"dumped");
    reads.push(args!["DEL", "dumped"]);
    pair.compare(&reads)
}

/// Cursors are each server's own, so whole iterations are compared.
fn scan(pair: &mut Pair, command: &Words) -> Outcome {
    let [ours, theirs] = [&mut pair.ours, &mut pair.theirs].map(|it| scan_to_end(it, command));
    pair.judge(command, &ours, &theirs)
}

fn scan_to_end(client: &mut Client, command: &Words) -> Value {
    let mut command = command.clone();
    let cursor_at = if command.is("SCAN") { 1 } else { 2 };
    let width = if command.is("HSCAN ZSCAN") { 2 } else { 1 };
    let mut found = BTreeSet::new();
    for _ in 0..MOST_SCAN_CALLS {
        let reply = client.call(&command);
        let Value::Array(parts) = &reply else {
            return reply;
        };
        let [Value::Bulk(cursor), Value::Array(items)] = &parts[..] else {
            return reply;
        };
        found.extend(items.chunks(width).map(|it| Value::Array(it.to_vec())));
        if cursor == b"0" {
            return Value::Array(found.into_iter().collect());
        }
        command[cursor_at] = cursor.clone();
    }
    panic!("{} never ends", show(command));
}

/// Picks must have the reference's shape and number, exist, and repeat only for a negative count.
fn pick(pair: &mut Pair, command: &Words) -> Outcome {
    let population = pair.theirs.call(match command.name().as_str() {
        "RANDOMKEY" => args!["KEYS", "*"],
        "HRANDFIELD" => args!["HGETALL", command[1]],
        "ZRANDMEMBER" => args!["ZRANGE", command[1], 0, -1, "WITHSCORES"],
        _ => args!["SMEMBERS", command[1]],
    });
    let (ours, theirs) = pair.ask(command);
    if ours.is_error() || theirs.is_error() || theirs.is_nil() {
        return pair.judge(command, &ours, &theirs);
    }
    let stored_width = if command.is("HRANDFIELD ZRANDMEMBER") {
        2
    } else {
        1
    };
    let width = if command.len() == 4 { 2 } else { 1 };
    let population = leaves(&population);
    let mut left: BTreeSet<_> = population
        .chunks(stored_width)
        .map(|it| &it[..width])
        .collect();
    let may_repeat = command.word(2).starts_with('-');
    let exist = leaves(&ours)
        .chunks(width)
        .all(|pick| match left.get(pick) {
            Some(&found) => may_repeat || left.remove(found),
            None => false,
        });
    if !exist || !same_shape(&ours, &theirs) {
        return Err(Mismatch::new(command, ours, format!("like {theirs}")));
    }
    if command.is("SPOP") {
        let left: Vec<_> = left.iter().map(|member| member[0].clone()).collect();
        return settle_pop(pair, command, left);
    }
    Ok(())
}

/// Checks what our set has left, then gives both servers that set.
fn settle_pop(pair: &mut Pair, command: &Words, left: Vec<Value>) -> Outcome {
    let key = &command[1];
    let members = pair.ours.call(args!["SMEMBERS", key]).sorted();
    if members.items() != left {
        let expected = format!("leaves {left:?}");
        return Err(Mismatch::new(
            command,
            format!("leaves {members}"),
            expected,
        ));
    }
    let mut add = args!["SADD", key];
    add.extend(left.iter().map(|member| member.bytes().to_vec()));
    pair.compare(&[args!["PEXPIRETIME", key], args!["DEL", key], add])
}

fn leaves(reply: &Value) -> Vec<Value> {
    match reply {
        Value::Array(items) | Value::Set(items) => items.iter().flat_map(leaves).collect(),
        Value::Map(pairs) => pairs.iter().cloned().flat_map(<[Value; 2]>::from).collect(),
        _ => vec![reply.clone()],
    }
}

fn same_shape(ours: &Value, theirs: &Value) -> bool {
    match (ours, theirs) {
        (Value::Array(a), Value::Array(b)) | (Value::Set(a), Value::Set(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_shape(a, b))
        }
        _ => discriminant(ours) == discriminant(theirs),
    }
}

/// Programs count on a small hash keeping its fields in the order they were added.
fn read_hash(pair: &mut Pair, command: &Words) -> Outcome {
    let encoding = pair.theirs.call(args!["OBJECT", "ENCODING", command[1]]);
    let (ours, theirs) = pair.ask(command);
    if encoding.matches("\"listpack\"") && ours != theirs {
        return Err(Mismatch::new(command, ours, theirs));
    }
    pair.judge(command, &ours, &theirs)
}

/// The order is open for a set that is not sorted, and among equal weights under ALPHA.
fn sort_by(pair: &mut Pair, command: &Words) -> Outcome {
    let pattern = command.find("BY").and_then(|at| command.get(at + 1));
    let is_open = match pattern {
        None => false,
        Some(pattern) if !pattern.contains(&b'*') => {
            let kind = pair.theirs.call(args!["TYPE", command[1]]);
            kind.matches("set") && !command.has("STORE")
        }
        Some(pattern) => command.has("ALPHA") && has_ties(pair, &command[1], pattern),
    };
    if !is_open {
        return pair.compare(std::slice::from_ref(command));
    }
    if command.has("LIMIT") || command.has("STORE") {
        // Any order is right, so any elements are: there is nothing to compare.
        return Ok(());
    }
    let (ours, theirs) = pair.ask(command);
    pair.judge(command, &ours.sorted(), &theirs.sorted())
}

fn has_ties(pair: &mut Pair, key: &[u8], pattern: &[u8]) -> bool {
    let weigh = args!["SORT", key, "BY", "nosort", "GET", pattern, "GET", "#"];
    // Both are asked, because SORT changes a sorted set's encoding.
    let (_, Value::Array(rows)) = pair.ask(&weigh) else {
        return false;
    };
    let rows: BTreeSet<_> = rows.chunks(2).collect();
    let weights: BTreeSet<_> = rows.iter().map(|row| &row[0]).collect();
    weights.len() < rows.len()
}

/// An ID from the clock differs between the servers, so the stream goes once it is checked.
fn add_by_clock(pair: &mut Pair, command: &Words) -> Outcome {
    let now = || {
        std::time::UNIX_EPOCH
            .elapsed()
            .expect("a clock")
            .as_millis() as u64
    };
    let before = now();
    let (ours, theirs) = pair.ask(command);
    // A server may read a clock that it refreshes only now and then.
    let meanwhile = before - 1000..=now() + 1000;
    let is_from_clock = |reply: &Value| match reply {
        Value::Bulk(_) => (reply.text().strip_suffix("-0"))
            .and_then(|millis| millis.parse().ok())
            .is_some_and(|millis| meanwhile.contains(&millis)),
        _ => false,
    };
    if is_from_clock(&ours) && is_from_clock(&theirs) {
        return pair.compare(&[args!["XLEN", command[1]], args!["DEL", command[1]]]);
    }
    pair.judge(command, &ours, &theirs)
}
