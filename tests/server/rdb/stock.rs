//! Payloads, files and digests, to and from the stock servers.

use super::{LIBRARY, dump, samples, sealed};
use crate::support::*;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

const SETTINGS: &str =
    "--enable-debug-command yes --maxmemory-policy allkeys-lfu --lfu-decay-time 0";

fn ours() -> Builder {
    Server::builder().args(SETTINGS)
}

fn theirs(stock: Stock) -> Builder {
    Server::stock(stock).args(SETTINGS)
}

/// Every type in its small and its large encodings, with integers and strings of every width.
fn fill(client: &mut Client) {
    let mut rng = Rng::with_seed(1);
    let integers = (0..63)
        .flat_map(|bits| [1i64 << bits, -(1 << bits) - 1].map(|it| it.to_string().into_bytes()));
    let texts = [0, 21, 63, 64, 126, 4095, 4096, 16_377, 16_379, 70_000].map(|len| vec![b't'; len]);
    let noise = std::iter::repeat_with(|| rng.u8(..)).take(70_000).collect();
    let elements = Vec::from_iter(integers.chain(texts).chain([noise]));
    let mut commands = vec![args!["FUNCTION", "LOAD", LIBRARY]];
    for (at, element) in elements.iter().enumerate() {
        let size = if at % 50 == 0 { "small" } else { "large" };
        let key = |kind| format!("{size}-{kind}");
        commands.extend([
            args!["SET", format!("string-{at}"), element],
            args!["RPUSH", key("list"), element],
            args!["SADD", key("set"), element],
            args!["HSET", key("hash"), at, element],
            args!["ZADD", key("zset"), format!("{}.5", at / 2), element],
            args![
                "XADD",
                key("stream"),
                format!("{}-{}", 1 + at / 3 * 9999, at % 3),
                at / 7,
                element
            ],
        ]);
    }
    let rest = "SADD mixed a 1; ZADD ends -inf a inf b; PFADD hll a b; PEXPIREAT hll 4000000000000; \
        XGROUP CREATE empty g $ MKSTREAM; XGROUP CREATE large-stream g 0; XGROUP CREATE large-stream late 0; \
        XREADGROUP GROUP g one COUNT 5 STREAMS large-stream >; XREADGROUP GROUP g two COUNT 5 STREAMS large-stream >; \
        XACK large-stream g 1-2; XDEL large-stream 1-1 10000-1; SELECT 9; SET elsewhere 1; SELECT 0";
    let replies = [client.pipeline(commands), client.pipeline(rest.split("; "))].concat();
    assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
}

fn expire_fields(client: &mut Client) {
    client.check(
        "HPEXPIREAT small-hash 4000000000000 FIELDS 1 50 => [1]
         HPEXPIREAT large-hash 4000000000009 FIELDS 2 1 2 => [1, 1]
         HPEXPIREAT large-hash 4000000000001 FIELDS 1 3 => [1]",
    );
}

/// What a key holds, in a form that does not depend on the server or the encoding.
fn content(client: &mut Client, key: &[u8]) -> Vec<Value> {
    let listed = |reply: Value| reply.items().to_vec();
    match client.call(args!["TYPE", key]).text().as_str() {
        "string" => vec![client.call(args!["GET", key])],
        "list" => listed(client.call(args!["LRANGE", key, 0, -1])),
        "set" => listed(client.call(args!["SMEMBERS", key]).sorted()),
        "zset" => {
            let reply = client.call(args!["ZRANGE", key, 0, -1, "WITHSCORES"]);
            let bits =
                |score: &Value| Value::Int(score.text().parse::<f64>().unwrap().to_bits() as i64);
            let pairs = reply.pairs().into_iter();
            pairs
                .flat_map(|(member, score)| [member.clone(), bits(score)])
                .collect()
        }
        "hash" => {
            let names = listed(client.call(args!["HKEYS", key]).sorted());
            let reads = names.iter().flat_map(|name| {
                [
                    args!["HGET", key, name.bytes()],
                    args!["HPEXPIRETIME", key, "FIELDS", 1, name.bytes()],
                ]
            });
            // Redis 7.0 has no such command, and so no such expiry.
            let lasting = |reply: Value| {
                if reply.is_error() {
                    Value::Array(vec![Value::Int(-1)])
                } else {
                    reply
                }
            };
            client
                .pipeline(reads)
                .into_iter()
                .map(lasting)
                .chain(names)
                .collect()
        }
        _ => stream_content(client.call(args!["XINFO", "STREAM", key, "FULL", "COUNT", 0])),
    }
}

fn stream_content(info: Value) -> Vec<Value> {
    let pick = |map: &Value, names: &str| {
        Vec::from_iter(names.split(' ').map(|name| map.field(name).clone()))
    };
    let mut content = pick(
        &info,
        "length last-generated-id max-deleted-entry-id entries-added recorded-first-entry-id entries",
    );
    for group in info.field("groups").items() {
        content.extend(pick(group, "name last-delivered-id entries-read pending"));
        for consumer in group.field("consumers").items() {
            content.extend(pick(consumer, "name seen-time pending"));
        }
    }
    content
}

/// Each key's database, name, expiry and content.
fn data(server: &Server) -> BTreeMap<(usize, Value), (Value, Vec<Value>)> {
    let (mut client, mut data) = (server.client(), BTreeMap::new());
    for db in 0..16 {
        client.call(args!["SELECT", db]);
        for key in client.call("KEYS *").items() {
            let expiry = client.call(args!["PEXPIRETIME", key.bytes()]);
            data.insert(
                (db, key.clone()),
                (expiry, content(&mut client, key.bytes())),
            );
        }
    }
    data
}

#[track_caller]
fn assert_same_data(one: &Server, other: &Server, case: &str) {
    let (first, second) = (data(one), data(other));
    assert!(first.keys().eq(second.keys()), "{case}: the keys differ");
    for (key, held) in first {
        assert!(held == second[&key], "{case}: {key:.100?} differs");
    }
    let [first, second] = [one, other].map(|server| server.client().call("FUNCTION LIST WITHCODE"));
    assert_eq!(first, second, "{case}");
}

fn copy_by_payloads(from: &Server, to: &Server) {
    let (mut from, mut to) = (from.client(), to.client());
    to.check("FLUSHALL => OK");
    for db in [0, 9] {
        for client in [&mut from, &mut to] {
            client.call(args!["SELECT", db]);
        }
        for key in from.call("KEYS *").texts() {
            let expiry = from.call(args!["PEXPIRETIME", key]).int().max(0);
            to.call(args![
                "RESTORE",
                key,
                expiry,
                dump(&mut from, &key),
                "ABSTTL"
            ])
            .expect("OK");
        }
    }
    to.call(args![
        "FUNCTION",
        "RESTORE",
        from.call("FUNCTION DUMP").bytes(),
        "FLUSH"
    ])
    .expect("OK");
}

#[test]
#[ignore = "needs a stock server"]
fn every_type_goes_both_ways_in_payloads() {
    for stock in Stock::ALL {
        let (ours, theirs) = (ours().start(), theirs(stock).start());
        fill(&mut theirs.client());
        if stock == Stock::Redis82 {
            expire_fields(&mut theirs.client());
        }
        for (from, to) in [(&theirs, &ours), (&ours, &theirs)] {
            copy_by_payloads(from, to);
            assert_same_data(from, to, &format!("{stock:?}"));
        }
    }
}

/// Redis and Valkey frame a listpack's element of 16,383 bytes differently.
#[test]
#[ignore = "needs a stock server"]
fn the_element_that_redis_and_valkey_disagree_on_is_read_from_both() {
    let ours = ours().start();
    for stock in Stock::ALL {
        let theirs = theirs(stock).start();
        theirs
            .client()
            .call(args!["XADD", "s", "1-1", "f", "t".repeat(16_378)]);
        copy_by_payloads(&theirs, &ours);
        if stock != Stock::Valkey91 {
            copy_by_payloads(&ours, &theirs);
        }
        assert_same_data(&theirs, &ours, &format!("{stock:?}"));
    }
}

#[test]
#[ignore = "needs a stock server"]
fn the_stock_servers_agree_on_what_the_samples_hold() {
    let [redis, valkey] = [Stock::Redis82, Stock::Valkey91].map(|stock| theirs(stock).start());
    // No stock server has RedisBloom.
    for sample in samples().iter().filter(|it| !it.name.contains("Bloom")) {
        let mut client = if sample.version == 80 {
            &valkey
        } else {
            &redis
        }
        .client();
        if let Ok(check) = sample.outcome {
            let reply = client.call(args![
                "RESTORE",
                "k",
                0,
                sealed(&sample.body, sample.version),
                "REPLACE"
            ]);
            assert!(!reply.is_error(), "{}: {reply}", sample.name);
            client.check(check);
        }
    }
}

#[test]
#[ignore = "needs a stock server"]
fn digests_are_those_of_the_stock_servers() {
    for stock in Stock::ALL {
        let servers = [ours().start(), theirs(stock).start()];
        let mut clients = servers.each_ref().map(Server::client);
        clients.iter_mut().for_each(fill);
        if stock == Stock::Redis82 {
            clients.iter_mut().for_each(expire_fields);
        }
        let mut compare = |command: Words| {
            let [ours, theirs] = clients.each_mut().map(|client| client.call(&command));
            assert_eq!(ours, theirs, "{stock:?}: {:.100}", show(command));
        };
        // Redis 7.0 spells a score with 17 digits.
        for_seeds(1, |rng| {
            let mut command = args![
                "ZADD", "scores", "-0", "zero", "1e15", "round", "5e-324", "least"
            ];
            for member in 0..3000 {
                let score = [f64::from_bits(rng.u64(..0x7ff << 52)), -rng.f64() * 1e6][member % 2];
                command.extend(args![format!("{score:e}"), member]);
            }
            if stock != Stock::Redis70 {
                compare(command);
            }
            compare(args![
                "DEBUG",
                "DIGEST-VALUE",
                "scores",
                "hll",
                "large-hash",
                "large-stream",
                "none"
            ]);
            compare(args!["DEBUG", "DIGEST"]);
        });
    }
}

fn saved(server: &Server) -> Vec<u8> {
    server.client().check("SAVE => OK");
    std::fs::read(server.dir().join("dump.rdb")).unwrap()
}

#[test]
#[ignore = "needs a stock server"]
fn every_type_goes_both_ways_in_files() {
    for (stock, has_expiring_fields, returns_to, header) in [
        (Stock::Redis70, false, &Stock::ALL[..], "REDIS0010"),
        (Stock::Redis82, true, &[Stock::Redis82], "REDIS0012"),
        (Stock::Valkey91, true, &[Stock::Redis82], "REDIS0012"),
    ] {
        let origin = theirs(stock).start();
        let mut client = origin.client();
        fill(&mut client);
        if has_expiring_fields {
            expire_fields(&mut client);
        }
        let payload = dump(&mut client, "mixed");
        client
            .call(args!["RESTORE", "popular", 0, payload, "FREQ", 200])
            .expect("OK");

        let ours = ours()
            .args("--snapshot-single-file yes")
            .file("dump.rdb", saved(&origin))
            .start();
        let file = saved(&ours);
        assert_same_data(&origin, &ours, &format!("from {stock:?}"));
        assert!(file.starts_with(header.as_bytes()));
        for &stock in returns_to {
            let copy = theirs(stock).file("dump.rdb", &file).start();
            copy.client().check("OBJECT FREQ popular => 200");
            assert_same_data(&origin, &copy, &format!("to {stock:?}"));
        }
    }
}

/// The samples are those of the redis-rdb-tools project, in its `tests/dumps`.
#[test]
#[ignore = "needs a stock server"]
fn each_public_sample_loads_to_what_redis_finds_in_it() {
    let named = std::env::var_os("SLOTWISE_RDB_SAMPLES").map(PathBuf::from);
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/rdb");
    if named.is_none() && !beside.exists() {
        // Written past the test harness, which hides what a passing test prints.
        let warning = b"\nWARNING: NO PUBLIC RDB SAMPLE WAS CHECKED. Name their folder in SLOTWISE_RDB_SAMPLES.\n";
        return std::io::Write::write_all(&mut std::io::stderr(), warning).unwrap();
    }
    let paths = std::fs::read_dir(named.unwrap_or(beside))
        .unwrap()
        .map(|it| it.unwrap().path());
    let paths = Vec::from_iter(paths.filter(|path| path.extension().is_some_and(|it| it == "rdb")));
    assert!(!paths.is_empty(), "the folder has no RDB file");
    for path in paths {
        let (name, file) = (
            path.file_name().unwrap().to_str().unwrap(),
            std::fs::read(&path).unwrap(),
        );
        let [ours, theirs] =
            [ours().threads(2), theirs(Stock::Redis70)].map(|it| it.file("dump.rdb", &file));
        if !name.contains("module") {
            assert_same_data(&ours.start(), &theirs.start(), name);
            continue;
        }
        // Redis hands the file to its checker, whose exit status is then the server's.
        let (our_log, mut theirs) = (ours.fail_to_start(), theirs.spawn());
        theirs.wait_for_exit();
        let their_log = theirs.log();
        let module = our_log
            .split("module type '")
            .nth(1)
            .and_then(|rest| rest.get(..10));
        assert!(
            module.is_some_and(|module| their_log.contains(module)),
            "{name}: {our_log}"
        );
    }
}
