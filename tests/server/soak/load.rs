//! The soak's clients.

use crate::support::*;
use fastrand::Rng;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

pub const JOURNAL: &str = "journal";
const KEYS_OF_EACH_TYPE: usize = 12;

/// `$s`, `$n`, `$l`, `$t`, `$h` and `$z` are keys of each type, and `#` is a small number. No reply
/// depends on the clock or on hash order, and no value grows without bound.
const COMMANDS: &str = "SET $s v#|GET $s|APPEND $s #|GETDEL $s|SETNX $s #|STRLEN $s|MSET $s # $s # $s #|MGET $s $s $n
    MSETNX $s # $s #|RENAME $s $s|COPY $s $s REPLACE|DEL $s $l $z|UNLINK $t $h|EXISTS $s $l $t $h|INCRBY $n #|DECR $n
    RPUSH $l # #|LPOP $l|LMOVE $l $l LEFT RIGHT|LTRIM $l 0 #|LRANGE $l 0 5|SORT $l LIMIT 0 # STORE $l
    SADD $t # #|SREM $t #|SMOVE $t $t #|SUNIONSTORE $t $t $t|SINTERCARD 2 $t $t|HSET $h # #|HINCRBY $h # 1|HGET $h #|HDEL $h #
    ZADD $z # m#|ZPOPMIN $z|ZRANGE $z 0 3|ZUNIONSTORE $z 2 $z $z AGGREGATE MAX|ZRANK $z m#";

/// Moves an amount between two keys that it does not declare.
const TRANSFER: &str = "redis.call(\"DECRBY\", ARGV[1], 5) redis.call(\"RPUSH\", KEYS[1], ARGV[3]) \
    return redis.call(\"INCRBY\", ARGV[2], 5)";

/// A transaction, a script or a short pipeline. The last arrives in one piece over loopback, so it
/// is one run, and has one place in the order too.
pub struct Operation {
    pub name: String,
    pub commands: Vec<String>,
    pub sent: Instant,
    /// `None` if the connection broke first.
    pub answer: Option<(Vec<Value>, Instant)>,
}

/// The keys whose values the model knows.
pub fn keys() -> Vec<String> {
    let of_type = |kind| (0..KEYS_OF_EACH_TYPE).map(move |index| format!("{kind}{index}"));
    "snlthz".chars().flat_map(of_type).collect()
}

fn expand(template: &str, rng: &mut Rng) -> String {
    let word = |word: &str| match word.strip_prefix('$') {
        Some(kind) => format!("{kind}{}", rng.usize(..KEYS_OF_EACH_TYPE)),
        None => word.replace('#', &rng.usize(..200).to_string()),
    };
    Vec::from_iter(template.split_whitespace().map(word)).join(" ")
}

fn commands_of(name: &str, rng: &mut Rng) -> Vec<String> {
    let templates: Vec<_> = COMMANDS.split(['|', '\n']).collect();
    let mut commands = Vec::from_iter(
        (0..rng.usize(1..6)).map(|_| expand(templates[rng.usize(..templates.len())], rng)),
    );
    commands.insert(
        rng.usize(..=commands.len()),
        format!("RPUSH {JOURNAL} {name}"),
    );
    match rng.usize(..8) {
        0 => vec![format!(
            "EVAL '{TRANSFER}' 1 {JOURNAL} {} {name}",
            expand("$n $n", rng)
        )],
        1 | 2 => [vec!["MULTI".to_owned()], commands, vec!["EXEC".to_owned()]].concat(),
        _ => commands,
    }
}

/// Runs operations until it is stopped or its connection breaks.
pub fn work(worker: usize, mut client: Client, mut rng: Rng, stop: &AtomicBool) -> Vec<Operation> {
    let mut history = Vec::new();
    while !stop.load(SeqCst) {
        let name = format!("{worker}-{}", history.len());
        let (commands, sent) = (commands_of(&name, &mut rng), Instant::now());
        let request = commands.iter().flat_map(encode).collect::<Vec<_>>();
        let replies = client
            .try_send_raw(request)
            .and_then(|()| commands.iter().map(|_| client.try_read()).collect());
        let answer = replies.ok().map(|replies| (replies, Instant::now()));
        let is_broken = answer.is_none();
        history.push(Operation {
            name,
            commands,
            sent,
            answer,
        });
        if is_broken {
            break;
        }
    }
    history
}

fn filler_value(index: usize) -> String {
    format!("{index:08}").repeat(1 + index % 2500)
}

/// A key expires within its round or long after the soak, so that data at rest can be compared.
pub fn set_filler(index: usize, is_brief: bool) -> Words {
    args![
        "SET",
        format!("filler:{index}"),
        filler_value(index),
        "PX",
        if is_brief {
            1 + index % 300
        } else {
            100_000_000
        }
    ]
}

/// Writes far more than fits, in keys that may be evicted or expire, and so must read back either
/// whole or not at all.
pub fn fill(mut client: Client, mut rng: Rng, stop: &AtomicBool) -> std::io::Result<()> {
    while !stop.load(SeqCst) {
        let (written, read) = (rng.usize(..20_000), rng.usize(..20_000));
        client
            .try_call(set_filler(written, rng.usize(..4) == 0))?
            .expect("OK");
        let found = client.try_call(format!("GET filler:{read}"))?;
        assert!(found.is_nil() || found.text() == filler_value(read));
    }
    Ok(())
}
