//! DUMP, RESTORE and their payloads. `stock` exchanges payloads and files with other servers.

#[path = "../../../src/rdb/tests/samples.rs"]
mod samples;
mod stock;

use crate::support::*;
use samples::{mutated, samples};

const LIBRARY: &str =
    "#!lua name=greetings\nredis.register_function('hello', function() return 'hello' end)";

fn sealed(body: &[u8], version: u16) -> Vec<u8> {
    const CRC: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);
    let summed = [body, &version.to_le_bytes()].concat();
    [&summed[..], &CRC.checksum(&summed).to_le_bytes()].concat()
}

fn dump(client: &mut Client, key: &str) -> Vec<u8> {
    client.call(args!["DUMP", key]).bytes().to_vec()
}

fn version_of(payload: &[u8]) -> u8 {
    payload[payload.len() - 10]
}

/// Checks lines in which `PAYLOAD` stands for these bytes.
#[track_caller]
fn check_with(client: &mut Client, payload: &[u8], lines: &str) {
    let escaped = String::from_iter(payload.iter().map(|byte| format!("\\x{byte:02x}")));
    client.check(&lines.replace("PAYLOAD", &format!("\"{escaped}\"")));
}

#[test]
fn restore_follows_its_options() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("SET a text => OK\nDUMP b => nil");
        let payload = dump(&mut client, "a");
        check_with(
            &mut client,
            &payload,
            r#"
            RESTORE b 100000 PAYLOAD                    => OK
            GET b                                       => "text"
            TTL b                                       => 90..=100
            RESTORE b soon junk                         => -BUSYKEY Target key name already exists.
            RESTORE b 4000000000000 PAYLOAD ABSTTL REPLACE => OK
            PEXPIRETIME b                               => 4000000000000
            RESTORE b 0 junk REPLACE                    => -ERR DUMP payload version or checksum are wrong
            RESTORE b -1 PAYLOAD REPLACE                => -ERR Invalid TTL value, must be >= 0
            RESTORE b 0 PAYLOAD IDLETIME -1             => -ERR Invalid IDLETIME value, must be >= 0
            RESTORE b 0 PAYLOAD FREQ 256                => -ERR Invalid FREQ value, must be >= 0 and <= 255
            RESTORE b 0 PAYLOAD FREQ 1 IDLETIME 1       => -ERR syntax error
            RESTORE b 0 PAYLOAD REPLACE IDLETIME 1001   => OK
            OBJECT IDLETIME b                           => 1001..=1030
            TTL b                                       => -1
            RESTORE b 1 PAYLOAD ABSTTL REPLACE          => OK
            EXISTS b                                    => 0
            CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0 => OK
            RESTORE c 0 PAYLOAD FREQ 200                => OK
            OBJECT FREQ c                               => 200
            "#,
        );
        for (body, version, error) in [
            (
                &b"\x00\x01a"[..],
                13,
                "DUMP payload version or checksum are wrong",
            ),
            (b"\x01\x00", 10, "Bad data format"),
        ] {
            check_with(
                &mut client,
                &sealed(body, version),
                &format!("RESTORE d 0 PAYLOAD => -ERR {error}"),
            );
        }
    });
}

#[test]
fn what_is_restored_is_logged_with_an_absolute_time() {
    let builder = Server::builder().args("--appendonly yes");
    builder.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.call(args!["FUNCTION", "LOAD", LIBRARY]);
        let libraries = client.call("FUNCTION DUMP");
        client.check("SET a text => OK\nFUNCTION FLUSH => OK");
        check_with(
            &mut client,
            libraries.bytes(),
            "FUNCTION RESTORE PAYLOAD => OK",
        );
        let payload = dump(&mut client, "a");
        check_with(
            &mut client,
            &payload,
            "RESTORE b 100000 PAYLOAD => OK\nRESTORE a 1 PAYLOAD ABSTTL REPLACE => OK",
        );
        let expiry = client.call("PEXPIRETIME b");
        server.restart();
        server.client().check(&format!(
            "PEXPIRETIME b => {expiry}\nEXISTS a => 0\nFCALL hello 0 => \"hello\""
        ));
    });
}

#[test]
fn every_encoding_is_restored_and_damage_changes_nothing() {
    let server = Server::start(4);
    let mut client = server.client();
    for sample in samples() {
        client.check("SET k old => OK");
        let reply = client.call(args![
            "RESTORE",
            "k",
            0,
            sealed(&sample.body, sample.version),
            "REPLACE"
        ]);
        let is_refused = reply.to_string().starts_with("-ERR Bad data format");
        assert_eq!(
            is_refused,
            sample.outcome.is_err(),
            "{}: {reply}",
            sample.name
        );
        client.check(sample.outcome.unwrap_or(r#"GET k => "old""#));
    }
}

#[test]
fn a_payload_has_the_lowest_version_that_holds_its_value() {
    let server = Server::start(1);
    let mut client = server.client();
    for (command, version) in [
        ("HSET k f v", 10),
        ("HEXPIRE k 1000 FIELDS 1 f", 12),
        ("HPERSIST k FIELDS 1 f", 10),
        ("XADD s 1-1 f v", 10),
        ("BF.ADD b item", 10),
    ] {
        assert!(!client.call(command).is_error());
        let key = command.split(' ').nth(1).unwrap();
        assert_eq!(version_of(&dump(&mut client, key)), version, "{command}");
    }
    client.check("XGROUP CREATE s g 0 => OK");
    client.call("XREADGROUP GROUP g reader STREAMS s >");
    assert_eq!(version_of(&dump(&mut client, "s")), 10);
    client.check("XGROUP CREATECONSUMER s g never-active => 1");
    assert_eq!(version_of(&dump(&mut client, "s")), 11);
}

#[test]
fn a_filter_is_dumped_byte_for_byte_as_redisbloom_dumps_it() {
    let theirs = samples()
        .into_iter()
        .find(|it| it.name == "RedisBloom's filter");
    let server = Server::start(1);
    let mut client = server.client();
    client.check("BF.INSERT k CAPACITY 2 ITEMS a b c => [1, 1, 1]");
    assert_eq!(dump(&mut client, "k"), sealed(&theirs.unwrap().body, 10));
}

#[test]
fn a_restored_bloom_filter_goes_on_as_the_original_does() {
    let server = Server::start(4);
    let mut client = server.client();
    for options in ["EXPANSION 3", "NONSCALING"] {
        client.check(&format!(
            "FLUSHALL => OK\nBF.RESERVE a 0.01 4 {options} => OK"
        ));
        client.call("BF.MADD a 1 2 3 4 5 6");
        let payload = dump(&mut client, "a");
        check_with(&mut client, &payload, "RESTORE b 0 PAYLOAD => OK");
        for command in [
            "BF.MADD @ 1 6 7 8 9 10 11 12 13 14 15 16 17 18",
            "BF.INFO @",
            "DUMP @",
        ] {
            assert_eq!(
                client.call(command.replace('@', "a")),
                client.call(command.replace('@', "b"))
            );
        }
    }
}

/// The count also decides the version of a snapshot.
#[test]
fn info_counts_the_hashes_with_expiring_fields() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for (commands, count) in [
            ("SET other 1; HSET a f 1 g 2", 0),
            ("HEXPIRE a 1000 FIELDS 2 f g", 1),
            (
                "COPY a b; COPY a c; COPY a d; COPY a e; COPY a f; COPY a g; COPY a h",
                8,
            ),
            ("SET b text", 7),
            ("COPY a b REPLACE", 8),
            ("RENAME b c", 7),
            ("HPERSIST c FIELDS 2 f g", 6),
            ("HSET d f 1 g 2", 5),
            ("HDEL e f g", 4),
            ("MOVE f 1", 3),
            ("DEL g", 2),
            ("HPEXPIRE h 1 FIELDS 2 f g", 1),
            ("HPERSIST a FIELDS 1 g; HPEXPIRE a 1 FIELDS 1 f", 0),
        ] {
            assert!(
                !client
                    .pipeline(commands.split("; "))
                    .iter()
                    .any(Value::is_error)
            );
            let ending = format!(",subexpiry={count}");
            wait_until(commands, || client.info("db0").ends_with(&ending));
        }
    });
}

#[test]
fn function_restore_installs_all_libraries_or_none() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.call(args!["FUNCTION", "LOAD", LIBRARY]);
        let payload = client.call("FUNCTION DUMP").bytes().to_vec();
        let body = &payload[..payload.len() - 10];
        check_with(
            &mut client,
            &payload,
            r##"
            FUNCTION RESTORE PAYLOAD          => -ERR Library greetings already exists
            FUNCTION RESTORE PAYLOAD REPLACE  => OK
            FUNCTION LOAD "#!lua name=other\nredis.register_function('one', function() return 1 end)" => "other"
            FUNCTION RESTORE PAYLOAD FLUSH    => OK
            FCALL one 0                       => -ERR Function not found
            FCALL hello 0                     => "hello"
            FUNCTION RESTORE PAYLOAD MERGE    => -ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.
            FUNCTION RESTORE junk             => -ERR DUMP payload version or checksum are wrong
            FUNCTION FLUSH                    => OK
            "##,
        );
        for (tail, error) in [
            (&b"\x00"[..], "given type is not a function"),
            (b"\xf5\x01x", "Missing library metadata"),
            (body, "Library 'greetings' already exists"),
        ] {
            let lines = format!("FUNCTION RESTORE PAYLOAD => -ERR {error}\nFUNCTION LIST => []");
            check_with(&mut client, &sealed(&[body, tail].concat(), 10), &lines);
        }
    });
}

/// Mutants get a good checksum, and each that is accepted is then read, changed and copied.
#[test]
fn mutated_payloads_do_no_harm() {
    const USES: &str = "LRANGE k 0 -1; LPOP k; SPOP k; SADD k 1; ZRANGE k 0 -1 WITHSCORES; ZINCRBY k 1 a; \
        HGETALL k; HPTTL k FIELDS 1 a; HDEL k a; BF.MADD k 1 2 3; BF.INFO k; XINFO STREAM k FULL; \
        XINFO GROUPS k; XINFO CONSUMERS k g; XPENDING k g - + 9; XADD k * f v; XREVRANGE k + -; \
        XREADGROUP GROUP g c STREAMS k 0; XREADGROUP GROUP g c STREAMS k >; XAUTOCLAIM k g d 0 0; \
        XTRIM k MAXLEN 1; XGROUP DELCONSUMER k g c; MEMORY USAGE k";
    let server = Server::start(1);
    let mut client = server.client();
    let originals = Vec::from_iter(samples().into_iter().map(|it| (it.body, it.version)));
    let mut accepted = 0;
    for_seeds(4, |rng| {
        let restores = Vec::from_iter((0..500).map(|key| {
            let (body, version) = rng.choice(&originals).unwrap();
            args!["RESTORE", key, 0, sealed(&mutated(body, rng), *version)]
        }));
        for (key, reply) in client.pipeline(&restores).iter().enumerate() {
            if reply.is_error() {
                assert!(
                    reply.to_string().starts_with("-ERR Bad data format"),
                    "{reply}"
                );
                continue;
            }
            accepted += 1;
            client.call(args!["RENAME", key, "k"]);
            client.pipeline(USES.split("; "));
            if let Value::Bulk(payload) = client.call("DUMP k") {
                let copied = client.call(args!["RESTORE", "k", 0, payload, "REPLACE"]);
                assert!(!copied.is_error(), "after {}", show(&restores[key]));
            }
        }
    });
    assert!(accepted > 20, "only {accepted} mutants got through");
    assert!(client.info_number("used_memory_peak") < 100 << 20);
}
