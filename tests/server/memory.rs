//! `maxmemory` and its policies, `maxmemory-clients`, and MEMORY.

use crate::support::*;
use std::ops::Range;

const MB: i64 = 1 << 20;
const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

/// Sets the limit this far from what is in use, and returns it.
fn limit_to(client: &mut Client, room: i64, policy: &str) -> i64 {
    let limit = client.info_number("used_memory") + room;
    let settings = format!("CONFIG SET maxmemory-policy {policy} maxmemory {limit}");
    client.call(settings).expect("OK");
    limit
}

/// Runs a command for each number, in short pipelines. `#` is the number and `$` 1,000 bytes.
fn for_each(client: &mut Client, numbers: Range<usize>, command: &str) -> Vec<Value> {
    let command = command.replace('$', &"x".repeat(1000));
    let commands = Vec::from_iter(numbers.map(|n| command.replace('#', &n.to_string())));
    let batches = commands.chunks(25);
    batches
        .flat_map(|it| client.pipeline(it.to_vec()))
        .collect()
}

fn survivors(client: &mut Client, numbers: Range<usize>, key: &str) -> i64 {
    let replies = for_each(client, numbers, &format!("EXISTS {key}"));
    replies.iter().map(Value::int).sum()
}

#[test]
fn each_policy_keeps_to_the_limit_and_to_its_own_keys() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for policy in "allkeys-lru allkeys-lfu allkeys-random volatile-lru volatile-lfu volatile-random volatile-ttl".split(' ') {
            client.check("CONFIG SET maxmemory 0 => OK\nFLUSHALL SYNC => OK\nCONFIG RESETSTAT => OK");
            for_each(&mut client, 0..200, "SET kept# $");
            let limit = limit_to(&mut client, MB / 2, policy);
            let replies = for_each(&mut client, 0..1500, "SET passing# $ EX 1000");
            assert!(replies.iter().all(|it| it.matches("OK")), "{policy}");
            // INFO itself takes some.
            assert!(client.info_number("used_memory") < limit + 32 * 1024, "{policy}");
            client.check("CONFIG SET maxmemory 0 => OK");
            let keys = client.call("DBSIZE").int();
            assert_eq!(client.info_number("evicted_keys"), 1700 - keys);
            assert!(keys > 400, "{policy} left {keys} keys");
            let kept = survivors(&mut client, 0..200, "kept#");
            assert_eq!(kept == 200, policy.starts_with("volatile"), "{policy}");
        }
    });
}

#[test]
fn the_least_valued_keys_go_whatever_their_shard_and_database() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for policy in ["allkeys-lru", "allkeys-lfu", "volatile-ttl"] {
            let settings = format!("CONFIG SET maxmemory 0 maxmemory-policy {policy}");
            client.check(&format!(
                "{settings} => OK\nFLUSHALL SYNC => OK\nSELECT 0 => OK"
            ));
            for_each(&mut client, 0..500, "SET {a}valued# $ EX 9000");
            client.check("SELECT 3 => OK");
            for_each(&mut client, 0..1000, "SET {b}cold# $ EX 100");
            client.check("SELECT 0 => OK");
            for_each(&mut client, 0..500, "SET {b}filler# $ EX 8000");
            for_each(&mut client, 0..500, "TOUCH {b}filler# {a}valued#");
            let limit = limit_to(&mut client, -MB / 2, policy);
            wait_until("eviction has caught up", || {
                client.info_number("used_memory") < limit + 32 * 1024
            });
            let valued = survivors(&mut client, 0..500, "{a}valued#");
            assert!(valued >= 495, "{policy} left {valued}");
            client.check("SELECT 3 => OK\nDBSIZE => 400..=650");
        }
    });
}

#[test]
fn rare_keys_with_a_ttl_are_found_and_then_writes_are_refused() {
    at_1_and_4_threads(|server| {
        let (mut client, mut listener) = (server.client(), server.client());
        for_each(&mut client, 0..3000, "SET kept# x");
        for_each(&mut client, 0..3, "SET passing# $ EX 1000");
        client.check("CONFIG SET notify-keyspace-events Ee => OK");
        listener.call("SUBSCRIBE __keyevent@0__:evicted");
        client.check("CONFIG SET maxmemory-policy volatile-lru maxmemory 1 => OK");
        let mut evicted = [(); 3].map(|()| listener.read().items()[2].text());
        evicted.sort();
        assert_eq!(evicted, ["passing0", "passing1", "passing2"]);
        client.check(&format!("SET a 1 => {OOM}\nDBSIZE => 3000"));
        client.check("EXPIRE kept7 100 => 1\nEXISTS kept7 => 0");
        listener.expect(r#"["message", "__keyevent@0__:evicted", "kept7"]"#);
    });
}

#[test]
fn a_full_server_refuses_only_what_takes_memory() {
    at_1_and_4_threads(|server| {
        let (mut client, mut admin) = (server.client(), server.client());
        client.check("MSET a 1 b 1 c 1 => OK\nMULTI => OK\nSET d 1 => QUEUED");
        admin.check("CONFIG SET maxmemory 1 => OK");
        client.check(&format!(
            r##"
            EXEC         => -EXECABORT Transaction discarded because of: OOM ...
            MSET a 2 d 2 => {OOM}
            MGET a d     => ["1", nil]
            DEL c        => 1
            MULTI        => OK
            GET a        => {OOM}
            EXEC         => -EXECABORT ...
            EVAL "return redis.call('GET', 'a')" 0                               => "1"
            EVAL "return redis.call('SET', 'a', 2)" 0                            => -OOM ...
            EVAL "redis.call('DEL', 'b') return redis.call('INCR', 'a')" 0       => 2
            EVAL "#!lua\nreturn 1" 0                                             => -OOM ...
            EVAL "#!lua flags=allow-oom\nreturn redis.call('INCR', 'a')" 0       => 3
            "##
        ));
        wait_until("time over the limit is counted", || {
            client.info_number("current_eviction_exceeded_time") > 0
        });
        client.check("CONFIG SET maxmemory 1gb => OK\nSET d 1 => OK");
        assert_eq!(client.info_number("current_eviction_exceeded_time"), 0);
        assert!(client.info_number("total_eviction_exceeded_time") > 0);
    });
}

#[test]
fn the_command_after_the_one_that_crosses_the_limit_is_refused() {
    at_1_and_4_threads(|server| {
        let mut clients = [(); 4].map(|()| server.client());
        clients[0].check("MSET a 1 b 1 c 1 d 1 => OK");
        limit_to(&mut clients[0], MB, "noeviction");
        for key in ["a", "b", "c", "d"] {
            clients[0].call(args!["SETRANGE", key, 2 * MB, "x"]).int();
            (clients.iter_mut()).for_each(|it| it.call("SET e 1").expect(OOM));
            clients[1].call(args!["DEL", key]).expect("1");
            (clients.iter_mut()).for_each(|it| it.call("SET e 1").expect("OK"));
        }
    });
}

#[test]
fn memory_that_is_about_to_be_freed_costs_no_key() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        let fill = "for i = 1, 30000 do redis.call('SADD', KEYS[1], 'member' .. i) end";
        for_each(&mut client, 0..100, "SET kept# $");
        for policy in ["noeviction", "allkeys-lru"] {
            client.check("CONFIG SET maxmemory 0 => OK");
            let limit = client.info_number("used_memory") + MB / 4;
            client.call(args!["EVAL", fill, 1, "a"]).expect("nil");
            let settings = format!("CONFIG SET maxmemory-policy {policy} maxmemory {limit}");
            client.pipeline(["MULTI", "UNLINK a", &settings, "EXEC"]);
            client.check("SET b 1 => OK\nDBSIZE => 101");
            client.wait_for_info("lazyfree_pending_objects", 0);
            assert_eq!(client.info_number("evicted_keys"), 0);
        }
    });
}

#[test]
fn a_pause_holds_eviction_and_the_log_records_it() {
    let builder = Server::builder().args("--appendonly yes --maxmemory-policy allkeys-random");
    builder.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check(
            r#"
            MSET a 1 b 1 c 1 d 1      => OK
            CLIENT PAUSE 100000 WRITE => OK
            CONFIG SET maxmemory 1    => OK
            DBSIZE                    => 4
            CLIENT UNPAUSE            => OK
            "#,
        );
        client.wait_for("DBSIZE", "0");
        server.restart();
        server.client().check("DBSIZE => 0");
    });
}

#[test]
fn uneven_values_keep_to_the_limit_spread_out_or_under_one_tag() {
    const LIMIT: i64 = 64 * MB;
    for (threads, tag) in [(1, ""), (4, ""), (4, "{a}")] {
        let builder = Server::builder().args("--maxmemory 64mb --maxmemory-policy allkeys-lru");
        let server = builder.threads(threads).start();
        let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(11));
        let before = client.info_number("used_memory_rss");
        let mut written = 0;
        while written < 3 * LIMIT {
            let batch = [(); 16].map(|()| {
                let size = rng.i64(1000..2000) << rng.u32(..6);
                written += size;
                format!("SETRANGE {tag}{written} {size} x")
            });
            assert!(!client.pipeline(batch).iter().any(Value::is_error));
        }
        let used = client.info_number("used_memory");
        assert!((LIMIT - 2 * MB..LIMIT + MB).contains(&used), "{used}");
        let growth = client.info_number("used_memory_rss") - before;
        assert!(growth < LIMIT * 6 / 5, "{threads} {tag}: grew by {growth}");
        client.check("FLUSHALL => OK");
        wait_until("the memory has gone back to the system", || {
            client.info_number("used_memory_rss") - before < LIMIT / 4
        });
    }
}

#[test]
fn messages_about_evictions_cause_no_more_of_them() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for_each(&mut client, 0..300, "SET #$ x");
        let mut trackers = [(); 20].map(|()| server.client3());
        (trackers.iter_mut()).for_each(|it| it.check("CLIENT TRACKING ON BCAST => OK"));
        client.check("CONFIG SET maxmemory 1gb latency-tracking no => OK\nDBSIZE => 300");
        limit_to(&mut client, -40_000, "allkeys-lru");
        wait_until("keys are evicted", || client.call("DBSIZE").int() < 300);
        trackers.iter_mut().for_each(|it| drop(it.read()));
        client.check("DBSIZE => 150..=290");
    });
}

#[test]
fn values_of_a_thousand_bytes_fill_three_quarters_of_the_limit() {
    let builder = Server::builder().args("--maxmemory 32mb --maxmemory-policy allkeys-lru");
    builder.at_1_and_4_threads(|server| {
        let mut client = server.client();
        for prefix in ["a-key-that-is-not-short", "{under-one-tag}"] {
            client.check("FLUSHALL SYNC => OK");
            for_each(&mut client, 0..32_000, &format!("SET {prefix}:# $"));
            let keys = client.call("DBSIZE").int();
            assert!((24 * MB..32 * MB).contains(&(keys * 1000)), "{keys}");
        }
    });
}

#[test]
fn the_client_with_the_largest_buffers_is_closed_first() {
    let builder = Server::builder().args("--maxmemory-clients 2mb");
    builder.at_1_and_4_threads(|server| {
        let [mut admin, mut small, mut exempt, mut writer, mut reader] =
            [(); 5].map(|()| server.client());
        let begin_request = |client: &mut Client, bytes: usize| {
            // The server may close it before it has sent everything.
            let _ = client.try_send_raw(format!(
                "*2\r\n$4\r\nECHO\r\n${bytes}\r\n{}",
                "x".repeat(bytes)
            ));
        };
        begin_request(&mut small, 100_000);
        begin_request(&mut writer, 3_000_000);
        writer.expect_closed();
        admin.check("SETRANGE a 1000 x => 1001");
        let _ = reader.try_send_raw("GET a\r\n".repeat(50_000));
        admin.wait_for_info("evicted_clients", 2);
        small.send_raw("\r\n");
        assert_eq!(small.read().bytes().len(), 100_000);

        exempt.check("CLIENT NO-EVICT ON => OK");
        begin_request(&mut exempt, 3_000_000);
        exempt.send_raw("\r\n");
        assert_eq!(exempt.read().bytes().len(), 3_000_000);
    });
}

#[test]
fn memory_describes_keys_and_the_server() {
    at_1_and_4_threads(|server| {
        let mut client = server.client3();
        for_each(&mut client, 0..5, "RPUSH a x");
        for_each(&mut client, 0..200, "RPUSH a $");
        client.check(
            r#"
            SETRANGE b 999 x          => 1000
            MEMORY USAGE b            => 1000..=1200
            MEMORY USAGE a SAMPLES 0  => 200000..=300000
            MEMORY USAGE nothing      => null
            MEMORY USAGE a SAMPLES -1 => -ERR syntax error
            MEMORY USAGE a SAMPLES    => -ERR syntax error
            MEMORY PURGE              => OK
            "#,
        );
        let stats = client.call("MEMORY STATS");
        stats.field("keys.count").expect("2");
        assert!(stats.field("db.0").field("overhead.hashtable.main").int() > 0);
        let parts = ["overhead.total", "dataset.bytes"].map(|it| stats.field(it).int());
        assert_eq!(parts[0] + parts[1], stats.field("total.allocated").int());
        assert!(client.call("MEMORY MALLOC-STATS").text().contains("rss"));
        assert!(
            client
                .call("MEMORY DOCTOR")
                .text()
                .contains("Nothing is amiss")
        );
        client.check("SETRANGE c 50000000 x => 50000001");
        client.info("used_memory_peak");
        client.check("DEL c => 1");
        assert!(client.call("MEMORY DOCTOR").text().contains("peak"));
    });
}
