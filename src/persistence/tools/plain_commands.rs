//! The commands that make a key anew.

use crate::config::Config;
use crate::keyspace::Entry;
use crate::protocol::encode_command;
use crate::rdb::payload;
use crate::types::Value;
use crate::types::table::Keyed;

/// An even number, so that no pair is split. It keeps each command short enough to read.
const WORDS_PER_COMMAND: usize = 128;

pub fn recreate(entry: &Entry, config: &Config, out: &mut Vec<u8>) {
    let mut command = |name: &str, words: &mut dyn Iterator<Item = Vec<u8>>| {
        let mut words = words.peekable();
        while words.peek().is_some() {
            let start = [name.into(), entry.key().to_vec()].into_iter();
            encode_command(
                out,
                &Vec::from_iter(start.chain(words.by_ref().take(WORDS_PER_COMMAND))),
            );
        }
    };
    match entry.value() {
        None | Some(Value::String(_)) => {
            command("SET", &mut entry.string().into_iter().map(Vec::from))
        }
        Some(Value::List(list)) => command("RPUSH", &mut list.iter().map(Vec::from)),
        Some(Value::Set(set)) => command("SADD", &mut set.iter().map(|it| it.as_ref().to_vec())),
        Some(Value::SortedSet(set)) => {
            let pairs = set
                .iter()
                .map(|(member, score)| [format!("{score:?}").into(), member.to_vec()]);
            command("ZADD", &mut pairs.flatten());
        }
        Some(Value::Hash(hash)) if hash.earliest_expiry().is_none() => {
            command(
                "HSET",
                &mut hash
                    .iter(0)
                    .flat_map(|it| [it.name.to_vec(), it.value.to_vec()]),
            );
        }
        Some(_) => command(
            "RESTORE",
            &mut [b"0".to_vec(), payload::dump(entry, config)].into_iter(),
        ),
    }
    let expiry = entry.expiry().map(|time| time.to_string().into_bytes());
    command("PEXPIREAT", &mut expiry.into_iter());
}
