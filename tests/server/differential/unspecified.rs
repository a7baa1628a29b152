//! What two correct servers may answer differently: the order of a hash table, the clock, and
//! words about themselves. Everything else is compared byte for byte.

use super::known::Reference;
use super::request::Request;
use crate::support::{Value, Words};
use std::time::Duration;

/// The absolute times of `commands.txt` lie after this Unix time, and relative ones before it.
const FIXED_TIMES_FROM_SECONDS: i64 = 4_102_444_800;

/// Whether two replies say the same. `lag` is the most by which the two servers can have differed
/// in when they ran any one command.
pub fn agree(
    command: &Words,
    ours: &Value,
    theirs: &Value,
    lag: Duration,
    reference: Reference,
) -> bool {
    if ours == theirs || ours.is_error() || theirs.is_error() {
        return ours == theirs;
    }
    // A reading of the clock is compared with an earlier one, and each is rounded.
    let millis = 2 * lag.as_millis() as i64 + 2;
    let seconds = millis / 1000 + 1;
    let near = |slack, fixed_from| {
        same_but(ours, theirs, &|a, b| {
            matches!((a, b), (&Value::Int(a), &Value::Int(b))
                if (0..fixed_from).contains(&a.min(b)) && (a - b).abs() <= slack)
        })
    };
    match command.name().as_str() {
        "TTL" | "HTTL" => near(seconds, i64::MAX),
        "PTTL" | "HPTTL" => near(millis, i64::MAX),
        "EXPIRETIME" | "HEXPIRETIME" => near(seconds, FIXED_TIMES_FROM_SECONDS),
        "PEXPIRETIME" | "HPEXPIRETIME" => near(millis, FIXED_TIMES_FROM_SECONDS * 1000),
        "OBJECT" if command.word(1) == "IDLETIME" => near(seconds + 1, i64::MAX),
        "OBJECT" | "XGROUP" | "XINFO" if command.word(1) == "HELP" => {
            let is_line = |line: &Value| matches!(line, Value::Simple(_));
            matches!(ours, Value::Array(lines) if lines.len() > 2 && lines.iter().all(is_line))
        }
        "XPENDING" | "XINFO" => {
            let [(ours, our_times), (theirs, their_times)] = [ours, theirs].map(|reply| {
                let (mut reply, mut times) = (reply.clone(), Vec::new());
                if command.is("XPENDING") {
                    take_pending_times(&mut reply, &mut times);
                } else {
                    take_stream_times(&mut reply, &mut times, reference);
                }
                (reply, times)
            });
            let mut times = our_times.iter().zip(their_times);
            ours == theirs && times.all(|(a, b)| (a - b).abs() <= millis)
        }
        "KEYS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "HKEYS" | "HVALS" => {
            ours.clone().sorted() == theirs.clone().sorted()
        }
        "HGETALL" => sorted_pairs(ours) == sorted_pairs(theirs),
        "GEOSEARCH"
        | "GEORADIUS"
        | "GEORADIUS_RO"
        | "GEORADIUSBYMEMBER"
        | "GEORADIUSBYMEMBER_RO" => {
            let is_ordered = ["ASC", "DESC", "COUNT"].iter().any(|it| command.has(it));
            !is_ordered && ours.clone().sorted() == theirs.clone().sorted()
        }
        _ => false,
    }
}

/// Equal, except for elements that `is_close` accepts.
pub fn same_but(ours: &Value, theirs: &Value, is_close: &impl Fn(&Value, &Value) -> bool) -> bool {
    match (ours, theirs) {
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_but(a, b, is_close))
        }
        _ => ours == theirs || is_close(ours, theirs),
    }
}

fn sorted_pairs(reply: &Value) -> Value {
    match reply {
        Value::Array(items) => {
            let pairs = items.chunks(2).map(|pair| Value::Array(pair.to_vec()));
            Value::Array(pairs.collect()).sorted()
        }
        _ => reply.clone().sorted(),
    }
}

/// Moves the clock's readings out of a reply about a stream, and blanks the size of its index.
fn take_stream_times(reply: &mut Value, times: &mut Vec<i64>, reference: Reference) {
    let fields: Vec<(&mut Value, &mut Value)> = match reply {
        Value::Map(pairs) => pairs
            .iter_mut()
            .map(|(name, value)| (name, value))
            .collect(),
        Value::Array(items) => {
            if !matches!(items.first(), Some(Value::Bulk(_))) {
                return (items.iter_mut()).for_each(|it| take_stream_times(it, times, reference));
            }
            let pairs = items.as_chunks_mut().0.iter_mut();
            pairs.map(|[name, value]| (name, value)).collect()
        }
        _ => return,
    };
    for (name, value) in fields {
        match name.text().as_str() {
            "idle" | "inactive" | "seen-time" | "active-time" => take_time(value, times),
            "radix-tree-keys" | "radix-tree-nodes" => take_time(value, &mut Vec::new()),
            "pending" => take_pending_times(value, times),
            "groups" | "consumers" => take_stream_times(value, times, reference),
            name if reference.differs_in_field(name) => *value = Value::Null,
            _ => {}
        }
    }
}

/// Each row of pending entries ends with a time and then a count of deliveries.
fn take_pending_times(rows: &mut Value, times: &mut Vec<i64>) {
    let Value::Array(rows) = rows else { return };
    for row in rows {
        if let Value::Array(row) = row
            && let [.., time, Value::Int(_)] = &mut row[..]
        {
            take_time(time, times);
        }
    }
}

/// A negative time means "never", and stays to be compared exactly.
fn take_time(value: &mut Value, times: &mut Vec<i64>) {
    if let Value::Int(time @ 0..) = value {
        times.push(std::mem::take(time));
    }
}
