//! Writes of every kind for a master, and a comparison of data that holds across server versions.

use super::*;
use crate::differential::{FAMILIES_OF_7_2, Generator};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const SCRIPT: &str = "local member = redis.pcall('spop', 'e1') \
    redis.pcall('rpush', 'l1', tostring(member)) redis.pcall('incrbyfloat', 'n1', 0.5) \
    redis.call('set', 'time', redis.call('time')[2], 'px', ARGV[1])";

/// Leaves out what docs/replication.md says may not cross between versions.
fn replays_anywhere(command: &Words, is_from_ours: bool) -> bool {
    let has = |text: &str| (command.iter()).any(|word| word.ends_with(text.as_bytes()));
    let stores_an_order =
        has("SORT") && has("STORE") || has("COUNT") && (has("STORE") || has("STOREDIST"));
    !has("0x10") && (is_from_ours || !stores_an_order)
}

/// Generated commands of every family, alone and in transactions, with scripts and short expiries.
pub fn write_at_random(master: &Server, rng: &mut Rng, count: usize) {
    let (mut own, mut commands) = (rng.fork(), Vec::new());
    let mut generator = Generator::new(rng);
    let is_ours = master.client().try_info("slotwise_version").is_some();
    let mut generate = || loop {
        let command = generator.command(FAMILIES_OF_7_2);
        if replays_anywhere(&command, is_ours) {
            return command;
        }
    };
    while commands.len() < count {
        match own.u32(..40) {
            0 => commands.push(args!["EVAL", SCRIPT, 0, own.u32(1..20)]),
            1 => commands.push(args![
                "SET",
                format!("brief{}", own.u8(..)),
                1,
                "PX",
                own.u32(1..20)
            ]),
            2..6 => {
                commands.push(args!["MULTI"]);
                commands.extend(std::iter::repeat_with(&mut generate).take(own.usize(1..6)));
                commands.push(args!["EXEC"]);
            }
            _ => commands.push(generate()),
        }
    }
    let mut client = master.client();
    for pipeline in commands.chunks(own.usize(1..50)) {
        client.pipeline(pipeline);
    }
}

/// Runs `test` while two clients make writes that a loss or a repeat would show in.
pub fn keep_writing(master: &Server, test: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _also_on_panic = Stop(&is_done);
        for db in [0, 1] {
            let (mut client, is_done) = (master.client(), &is_done);
            scope.spawn(move || {
                client.call(args!["SELECT", db]);
                while !is_done.load(SeqCst) {
                    client.pipeline(["INCR a", "INCR b", "INCR c", "APPEND d x"].repeat(4));
                    client.pipeline(["MULTI", "INCR a", "COPY a e REPLACE", "EXEC"]);
                }
            });
        }
        test();
    });
}

fn fields(map: &Value, names: &str) -> String {
    let shown = names
        .split(' ')
        .map(|name| format!("{name}={}", map.field(name)));
    Vec::from_iter(shown).join(" ")
}

/// Without the times at which consumers were seen, which do not replicate.
fn stream_content(client: &mut Client, key: &[u8]) -> String {
    let stream = client.call(args!["XINFO", "STREAM", key, "FULL", "COUNT", 0]);
    let mut text = fields(
        &stream,
        "entries last-generated-id entries-added max-deleted-entry-id",
    );
    for group in stream.field("groups").items() {
        text += &fields(group, "name last-delivered-id");
        for pending in group.field("pending").items() {
            let [id, consumer, ..] = pending.items() else {
                panic!("{pending} is no pending entry")
            };
            text += &format!(" {id} {consumer}");
        }
    }
    text
}

fn content(client: &mut Client, key: &[u8]) -> String {
    let kind = client.call(args!["TYPE", key]).text();
    let value = match &kind[..] {
        "string" => client.call(args!["GET", key]).to_string(),
        "list" => client.call(args!["LRANGE", key, 0, -1]).to_string(),
        "set" => client.call(args!["SMEMBERS", key]).sorted().to_string(),
        "hash" => {
            let reply = client.call(args!["HGETALL", key]);
            let pairs = reply
                .pairs()
                .into_iter()
                .map(|(field, value)| (field.to_string(), value.to_string()));
            format!("{:?}", BTreeMap::from_iter(pairs))
        }
        "zset" => {
            let reply = client.call(args!["ZRANGE", key, 0, -1, "WITHSCORES"]);
            // Versions print a score differently, and some keep the sign of a zero.
            let score = |it: &Value| it.text().parse::<f64>().unwrap() + 0.0;
            let pairs = reply
                .pairs()
                .into_iter()
                .map(|(member, it)| format!("{member} {}", score(it)));
            Vec::from_iter(pairs).join(" ")
        }
        "stream" => stream_content(client, key),
        other => panic!("no way to read a {other}"),
    };
    format!(
        "{kind} until {}: {value}",
        client.call(args!["PEXPIRETIME", key])
    )
}

fn data(server: &Server) -> BTreeMap<String, String> {
    let (mut client, mut data) = (server.client(), BTreeMap::new());
    for db in [0, 1] {
        client.call(args!["SELECT", db]);
        for key in client.call("KEYS *").items() {
            data.insert(format!("{db} {key}"), content(&mut client, key.bytes()));
        }
        data.insert(format!("{db} size"), client.call("DBSIZE").to_string());
    }
    data
}

/// Once the short expiries have come, and the replica has caught up.
#[track_caller]
pub fn assert_same_data(master: &Server, replica: &Server) {
    let mut client = master.client();
    client.check("SET brief 1 PX 20 => OK");
    client.wait_for("EXISTS brief", "0");
    for db in [0, 1] {
        client.call(args!["SELECT", db]);
        let alive = client.call("KEYS *").items().len();
        client.wait_for("DBSIZE", &alive.to_string());
    }
    catch_up(master, replica);
    let (expected, found) = (data(master), data(replica));
    for key in expected.keys().chain(found.keys()) {
        assert_eq!(
            expected.get(key),
            found.get(key),
            "{key} at the master, and at the replica"
        );
    }
    assert_eq!(replica.client().info("unexpected_error_replies"), "0");
}

#[test]
fn random_writes_end_equal_down_a_chain() {
    let (top, middle) = pair(ours(4), ours(1));
    let bottom = ours(3).start();
    follow(&bottom, middle.port());
    for_seeds(6, |rng| {
        write_at_random(&top, rng, 1000);
        assert_same_data(&top, &middle);
        assert_equal(&top, &bottom);
    });
}
