//! Keys of any type, whole databases, expiry and lazy freeing.

use crate::support::*;
use std::collections::BTreeSet;

fn fill(client: &mut Client, prefix: &str, count: usize, options: &str) {
    let replies = client.pipeline((0..count).map(|at| format!("SET {prefix}{at} v {options}")));
    assert!(replies.iter().all(|reply| reply.matches("OK")));
}

#[test]
fn keys_move_between_shards_and_databases() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            RPUSH a x y
            EXPIRE a 100          => 1
            EXPIRE a 50 GT        => 0
            EXPIRE a 50 NX LT     => -ERR NX and XX, GT or LT options at the same time are not compatible
            RENAME a b            => OK
            COPY b c              => 1
            RPOP b                => "y"
            LRANGE c 0 -1         => ["x", "y"]
            TTL c                 => 90..=100
            RENAMENX b c          => 0
            MOVE c 1              => 1
            MOVE b 0              => -ERR source and destination objects are the same
            SWAPDB 0 1            => OK
            KEYS *                => ["c"]
            RANDOMKEY             => "c"
            PERSIST c             => 1
            EXISTS a b c c        => 2
            FLUSHDB               => OK
            RANDOMKEY             => nil
            SELECT 1
            DBSIZE                => 1
            FLUSHALL NOW          => -ERR syntax error
            UNLINK a b b          => 1
            "#,
        );
    });
}

#[test]
fn scan_finds_each_lasting_key_once_while_the_keyspace_grows() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "old:", 1500, "");
        fill(&mut client, "old:{tag}", 1500, "");
        let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
        for step in 0.. {
            let reply = client.call(format!("SCAN {cursor} COUNT 100 MATCH old:*"));
            assert!(
                reply.items()[1]
                    .texts()
                    .into_iter()
                    .all(|key| seen.insert(key))
            );
            cursor = reply.items()[0].text();
            assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
            if cursor == "0" {
                break;
            }
            fill(&mut client, &format!("{{tag}}{step}:"), 40, "");
            fill(&mut client, &format!("{step}:"), 40, "");
        }
        assert_eq!(seen.len(), 3000);
    });
}

#[test]
fn keys_expire_with_nobody_looking() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "lasting:", 2000, "EX 1000");
        fill(&mut client, "brief:", 5000, "PX 50");
        fill(&mut client, "{tag}", 5000, "PX 50");
        client.check("SELECT 3\nSET a 1 PX 50\nSWAPDB 3 4\nSELECT 0");
        wait_until("the keys have expired", || {
            client.info_number("expired_keys") == 10_001
        });
        client.check("DBSIZE => 2000");
        assert!(
            client
                .info("db0")
                .starts_with("keys=2000,expires=2000,avg_ttl=9")
        );
    });
}

#[test]
fn a_key_past_its_time_is_gone_for_every_command() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for (command, reply) in [
            ("GET a", "nil"),
            ("TTL a", "-2"),
            ("INCR a", "1"),
            ("KEYS *", "[]"),
            ("RANDOMKEY", "nil"),
            ("RPUSH a x", "1"),
        ] {
            let replies = client.pipeline(["SET a 7 PXAT 1", command]);
            assert!(replies[1].matches(reply), "{command}: {}", replies[1]);
        }
    });
}

#[test]
fn large_values_and_databases_are_freed_in_the_background() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "key:", 20_000, "");
        client.pipeline((0..20_000).map(|member| format!("SADD a member:{member}")));
        let full = client.info_number("used_memory");
        client.check("UNLINK a => 1\nFLUSHALL ASYNC => OK\nDBSIZE => 0");
        wait_until("all is freed", || {
            client.info_number("lazyfreed_objects") == 20_001
        });
        assert_eq!(client.info_number("lazyfree_pending_objects"), 0);
        assert!(client.info_number("used_memory") < full - 1_000_000);
    });
}

#[test]
fn values_are_freed_as_fast_as_they_are_made_and_dropped() {
    let add = |key| format!("SADD {key}") + &String::from_iter((0..600).map(|n| format!(" m{n}")));
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.call(add("a"));
        for round in [
            ["SUNIONSTORE b a".to_owned(), "COPY a b REPLACE".into()],
            ["COPY a b".into(), "UNLINK b".into()],
            [add("b"), "UNLINK b".into()],
        ] {
            // No tick falls inside a transaction.
            client.call("MULTI");
            client.pipeline(round.iter().cycle().take(60).cloned());
            client.call("INFO memory");
            let info = client.call("EXEC").items()[60].text();
            let mut lines = info.lines();
            let pending = lines.find_map(|line| line.strip_prefix("lazyfree_pending_objects:"));
            assert!(matches!(pending, Some("1" | "2")), "{pending:?}");
        }
    });
}

#[test]
fn randomkey_gives_no_expired_key_on_a_master_that_logs() {
    let builder = Server::builder().args("--appendonly yes --enable-debug-command yes");
    builder.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("DEBUG SET-ACTIVE-EXPIRE 0 => OK");
        client.pipeline((0..2000).map(|n| format!("SET key{n} 1 PX 1")));
        client.wait_for("RANDOMKEY", "nil");
        client.check("SET live 1 => OK \n RANDOMKEY => \"live\"");
    });
}
