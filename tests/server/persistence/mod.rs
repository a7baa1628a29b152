//! Snapshots and the AOF: what survives a restart, a crash, a power cut and a bad disk.

mod aof;
mod bad_disks;
mod crashes;
mod damage;
mod moving;
mod snapshots;
mod tools;

use crate::support::*;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

const AOF: &str = "--appendonly yes --enable-debug-command yes";
const LIBRARY: &str =
    "#!lua name=kept\nredis.register_function('answer', function() return 42 end)";

/// Keys of every type that Redis 7.0 has, small and large, in two databases, and a function.
fn fill(client: &mut Client) {
    let mut commands = vec![
        "SET text hello".to_owned(),
        "SET number 12345 EX 10000".into(),
        format!("SET long {}", "abc".repeat(30_000)),
        "PFADD visitors a b c".into(),
        "XGROUP CREATE stream readers 0 MKSTREAM".into(),
    ];
    for (size, count) in [("small", 3), ("large", 600)] {
        let each = |element: fn(usize) -> String| (0..count).map(element).collect::<String>();
        commands.extend([
            format!("RPUSH list:{size}{}", each(|n| format!(" item{n}"))),
            format!("SADD set:{size}{}", each(|n| format!(" member{n}"))),
            format!("SADD integers:{size}{}", each(|n| format!(" {n}"))),
            format!("HSET hash:{size}{}", each(|n| format!(" field{n} {n}"))),
            format!("ZADD zset:{size}{}", each(|n| format!(" {n}.5 m{n}"))),
        ]);
    }
    commands.extend((1..150).map(|n| format!("XADD stream {n}-1 n {n}")));
    commands.push("XREADGROUP GROUP readers alice COUNT 2 STREAMS stream >".into());
    commands.extend(["SELECT 9", "MSET a 1 b 2 c 3 d 4", "SELECT 0"].map(String::from));
    assert!(!client.pipeline(commands).iter().any(Value::is_error));
    client
        .call(args!["FUNCTION", "LOAD", LIBRARY])
        .expect("\"kept\"");
}

type Contents = BTreeMap<(usize, String), String>;

/// All that a server holds, read with commands that mean the same on any.
fn contents(server: &Server) -> Contents {
    let (mut client, mut contents) = (server.client(), Contents::new());
    for db in 0..16 {
        client.call(args!["SELECT", db]);
        let keys = client.call("KEYS *").texts();
        let kinds = client.pipeline(keys.iter().map(|key| args!["TYPE", key]));
        let reads = keys.iter().zip(&kinds).flat_map(|(key, kind)| {
            let read = match kind.text().as_str() {
                "string" => args!["GET", key],
                "list" => args!["LRANGE", key, 0, -1],
                "set" => args!["SORT_RO", key, "ALPHA"],
                "hash" => args!["HGETALL", key],
                "zset" => args!["ZRANGE", key, 0, -1, "WITHSCORES"],
                _ => args!["XRANGE", key, "-", "+"],
            };
            [read, args!["PEXPIRETIME", key]]
        });
        let replies = client.pipeline(reads);
        for ((key, kind), replies) in keys.into_iter().zip(kinds).zip(replies.chunks(2)) {
            let mut value = replies[0].clone();
            if kind.text() == "hash" {
                value = value.sorted();
            } else if kind.text() == "stream" {
                let pending = client.call(args!["XPENDING", &key, "readers"]);
                contents.insert((db, format!("{key}, pending")), pending.to_string());
            }
            contents.insert((db, key), format!("{kind} {value:?} {}", replies[1]));
        }
    }
    if let answer @ Value::Int(_) = client.call("FCALL answer 0") {
        contents.insert((0, "the function".into()), answer.to_string());
    }
    contents
}

#[track_caller]
fn assert_holds(server: &Server, expected: &Contents) {
    let found = contents(server);
    let mut keys = found.keys().chain(expected.keys());
    if let Some(key) = keys.find(|key| found.get(key) != expected.get(key)) {
        let [found, expected] = [&found, expected].map(|it| format!("{:?}", it.get(key)));
        panic!("{key:?} is {found:.200}, and not {expected:.200}");
    }
}

/// The files under a directory whose names end like this, in order.
fn files(dir: &Path, ending: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in fs::read_dir(dir).unwrap().map(|it| it.unwrap().path()) {
        if path.is_dir() {
            found.extend(files(&path, ending));
        } else if path.to_str().unwrap().ends_with(ending) {
            found.push(path);
        }
    }
    found.sort();
    found
}

/// Every file under a directory, with its bytes.
fn image(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let with_bytes = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
    files(dir, "").into_iter().map(with_bytes).collect()
}

fn restore(dir: &Path, image: &BTreeMap<PathBuf, Vec<u8>>) {
    files(dir, "")
        .iter()
        .for_each(|it| fs::remove_file(it).unwrap());
    image
        .iter()
        .for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
}

fn change_file(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn name_of(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn wait_for_jobs(client: &mut Client) {
    for field in [
        "aof_rewrite_scheduled",
        "aof_rewrite_in_progress",
        "rdb_bgsave_in_progress",
    ] {
        client.wait_for_info(field, 0);
    }
}

fn rewrite(client: &mut Client) {
    client.check("BGREWRITEAOF => Background append only file rewriting started");
    wait_for_jobs(client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
}

/// Runs `slotwise check` or `slotwise export` on a server's directory.
fn tool(server: &Server, arguments: &str) -> (bool, String) {
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_slotwise"));
    let command = command.args(arguments.split(' ')).current_dir(server.dir());
    let output = command.output().unwrap();
    assert!(
        output.status.code().is_some_and(|code| code < 2),
        "{output:?}"
    );
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    (output.status.success(), printed)
}

/// An AOF as Redis writes it.
fn plain_aof(commands: &[&str]) -> Vec<u8> {
    commands
        .iter()
        .flat_map(|command| encode(*command))
        .collect()
}
