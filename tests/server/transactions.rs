//! MULTI, EXEC, DISCARD, WATCH and UNWATCH.

use crate::support::*;

#[test]
fn a_transaction_runs_whole_and_never_rolls_back() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            MULTI          => OK
            SET a 1        => QUEUED
            MULTI          => -ERR MULTI calls can not be nested
            WATCH a        => -ERR WATCH inside MULTI is not allowed
            LPUSH a x      => QUEUED
            INCR b         => QUEUED
            BLPOP c 0      => QUEUED
            UNWATCH        => QUEUED
            MGET a b       => QUEUED
            EXEC           => [OK, -WRONGTYPE ..., 1, nil-array, OK, ["1", "1"]]
            EXEC           => -ERR EXEC without MULTI
            DISCARD        => -ERR DISCARD without MULTI
            MULTI
            EXEC           => []
            "#,
        );
    });
}

#[test]
fn a_refused_command_or_a_discard_drops_the_whole_transaction() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for refused in ["NOSUCH", "GET"] {
            client.check("MULTI \n SET a 1 => QUEUED");
            assert!(client.call(refused).is_error());
            client.check(
                "SET b 1 => QUEUED
                 EXEC    => -EXECABORT Transaction discarded because of previous errors.",
            );
        }
        client.check(
            "MULTI
             SET a 1    => QUEUED
             EXEC now   => -EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command
             MULTI
             SET a 1    => QUEUED
             DISCARD    => OK
             MULTI
             SET a 1    => QUEUED
             RESET      => RESET
             EXISTS a b => 0",
        );
    });
}

#[test]
fn a_connection_command_takes_effect_at_exec_and_stays() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("MULTI \n SELECT 2 \n DISCARD \n SET a 0");
        let pipeline = [
            "MULTI", "SELECT 1", "SET a 1", "EXEC", "GET a", "SELECT 0", "GET a",
        ];
        Value::Array(client.pipeline(pipeline)).expect(r#"[..., [OK, OK], "1", OK, "0"]"#);
    });
}

#[test]
fn a_blocked_client_is_served_after_the_transaction() {
    at_1_and_4_threads(|server| {
        let (mut blocked, mut client) = (server.client(), server.client());
        blocked.send("BLPOP a 0");
        client.wait_for_info("blocked_clients", 1);
        client.check(
            "MULTI
             RPUSH a first
             DEL a
             RPUSH a second
             LLEN a
             EXEC => [1, 1, 1, 1]",
        );
        blocked.expect(r#"["a", "second"]"#);
    });
}

#[test]
fn only_a_change_to_a_watched_key_trips_the_watch() {
    const TRIPPED: &str = "nil-array";
    const RAN: &str = "[PONG]";
    let cases = [
        ("SET a 1", "SET a 1", TRIPPED),
        ("SET a 1", "DEL a", TRIPPED),
        ("SET a 1", "EXPIRE a 100", TRIPPED),
        ("SET a 1", "RENAME a c", TRIPPED),
        ("SET a 1", "MOVE a 1", TRIPPED),
        ("SET a 1", "FLUSHDB", TRIPPED),
        ("SET a 1", "FLUSHALL ASYNC", TRIPPED),
        ("SET a 1", "SWAPDB 0 1", TRIPPED),
        ("SET c 1", "RENAME c b", TRIPPED),
        ("SET c 1", "RPUSH b 1", TRIPPED),
        ("RPUSH b 1", "LPOP b", TRIPPED),
        ("SET c 1", "SET b 1 \n DEL b", TRIPPED),
        ("SELECT 1 \n SET b 1", "SWAPDB 1 0", TRIPPED),
        ("SET a 1", "SET a 2 NX \n GET a \n DEL b \n SET c 1", RAN),
        (
            "SET a 1",
            "SELECT 1 \n SET a 1 \n FLUSHDB \n SWAPDB 1 2",
            RAN,
        ),
        ("SET a 1", "SWAPDB 0 0", RAN),
        ("SET c 1", "SWAPDB 0 1 \n FLUSHALL", RAN),
    ];
    at_1_and_4_threads(|server| {
        let (mut watcher, mut other) = (server.client(), server.client());
        for (before, change, outcome) in cases {
            other.check(&format!("SELECT 0 \n FLUSHALL \n {before}"));
            watcher.check("WATCH a b a");
            other.check(change);
            watcher.check("MULTI \n PING");
            let got = watcher.call("EXEC");
            assert!(got.matches(outcome), "{got} after {change}");
        }
    });
}

#[test]
fn expiry_trips_a_watch_unless_it_came_first() {
    at_1_and_4_threads(|server| {
        let (mut watcher, mut other) = (server.client(), server.client());
        watcher.check("SET a 1 PX 300 \n WATCH a \n EXISTS a => 1");
        other.wait_for("DBSIZE", "0");
        watcher.check("MULTI \n EXEC => nil-array");
        watcher.check("SET a 1 PXAT 1 \n WATCH a \n GET a => nil \n MULTI \n EXEC => []");
    });
}

#[test]
fn exec_discard_unwatch_and_reset_each_end_the_watch() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for end in ["MULTI \n EXEC", "MULTI \n DISCARD", "UNWATCH", "RESET"] {
            client.check(&format!(
                "WATCH a b \n SET a 1 \n {end} \n WATCH c \n SET b 1 \n MULTI \n EXEC => []"
            ));
        }
    });
}

#[test]
fn a_pipelined_watch_sees_what_follows_it_and_not_what_precedes_it() {
    at_1_and_4_threads(|server| {
        let commands = "SET a 1,WATCH a,MULTI,INCR b,EXEC,WATCH a,SET a 2,MULTI,INCR b,EXEC,GET b";
        let replies = server.client().pipeline(commands.split(','));
        Value::Array(replies).expect(r#"[..., [1], ..., nil-array, "1"]"#);
    });
}

#[test]
fn concurrent_transfers_never_show_a_wrong_total() {
    const ACCOUNTS: [&str; 4] = ["a", "b", "c", "d"];
    const TRANSFERS: usize = 150;
    const DECLARED: &str = "local amount = math.min(redis.call('get', KEYS[1]), 7)
        redis.call('set', KEYS[1], redis.call('get', KEYS[1]) - amount)
        redis.call('set', KEYS[2], redis.call('get', KEYS[2]) + amount)";

    fn by_exec(client: &mut Client, from: &str, to: &str) {
        loop {
            client.call(args!["WATCH", from, to]);
            let [have, other] = [from, to].map(|key| client.call(args!["GET", key]).int());
            let amount = have.min(7);
            let replies = client.pipeline([
                args!["MULTI"],
                args!["SET", from, have - amount],
                args!["SET", to, other + amount],
                args!["EXEC"],
            ]);
            if !replies[3].is_nil() {
                return replies[3].expect("[OK, OK]");
            }
        }
    }
    fn by_declared_keys(client: &mut Client, from: &str, to: &str) {
        client
            .call(args!["EVAL", DECLARED, 2, from, to])
            .expect("nil");
    }
    fn by_undeclared_keys(client: &mut Client, from: &str, to: &str) {
        let script = DECLARED.replace("KEYS", "ARGV");
        client
            .call(args!["EVAL", script, 0, from, to])
            .expect("nil");
    }

    at_1_and_4_threads(|server| {
        let mut reader = server.client();
        reader.check("MSET a 100 b 100 c 100 d 100");
        let mut check_total = || {
            let balances = reader.call("MGET a b c d");
            let total: i64 = balances.items().iter().map(Value::int).sum();
            assert_eq!(total, 400, "{balances}");
        };
        let ways = [by_exec, by_declared_keys, by_undeclared_keys].repeat(2);
        let spawn = |(seed, transfer): (u64, fn(&mut Client, &str, &str))| {
            let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(seed));
            std::thread::spawn(move || {
                for _ in 0..TRANSFERS {
                    let from = rng.usize(..4);
                    transfer(
                        &mut client,
                        ACCOUNTS[from],
                        ACCOUNTS[(from + rng.usize(1..4)) % 4],
                    );
                }
            })
        };
        let writers: Vec<_> = (0..).zip(ways).map(spawn).collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            check_total();
        }
        writers
            .into_iter()
            .for_each(|writer| writer.join().unwrap());
        check_total();
    });
}

#[test]
fn a_transaction_that_outgrows_the_query_buffer_is_closed() {
    let small = Server::builder().args("--client-query-buffer-limit 1mb");
    small.at_1_and_4_threads(|server| {
        let (mut client, set) = (server.client(), args!["SET", "a", vec![b'x'; 600_000]]);
        client.check("MULTI");
        client.call(set.clone()).expect("QUEUED");
        client.send(set);
        client.expect_closed();
        server.client().check("EXISTS a => 0");
    });
}

#[test]
fn a_transaction_may_change_settings_and_shows_in_the_client_list() {
    at_1_and_4_threads(|server| {
        let (mut client, mut other) = (server.client(), server.client());
        client.check("MULTI \n SET a 1 \n CONFIG SET maxmemory-samples 7 \n INCR b");
        other.check(r#"CLIENT LIST => "...flags=x ... multi=3 ...""#);
        client.check(
            r#"EXEC => [OK, OK, 1]
               CONFIG GET maxmemory-samples => ["maxmemory-samples", "7"]
               MULTI
               SHUTDOWN => -ERR Command not allowed inside a transaction
               EXEC => -EXECABORT ..."#,
        );
    });
}

#[test]
fn eviction_trips_a_watch() {
    at_1_and_4_threads(|server| {
        let (mut watcher, mut other) = (server.client(), server.client());
        watcher.check("SET a 1 \n WATCH a");
        other.check("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
        other.wait_for("DBSIZE", "0");
        other.check("CONFIG SET maxmemory 0");
        watcher.check("MULTI \n EXEC => nil-array");
    });
}

#[test]
fn a_full_server_refuses_a_transaction_or_a_flagged_script_as_a_whole() {
    at_1_and_4_threads(|server| {
        let (mut reader, mut writer, mut other) =
            (server.client(), server.client(), server.client());
        reader.check("MULTI \n EXISTS a");
        writer.check("MULTI \n DEL b \n SET a 1");
        other.check("SET b 1 \n CONFIG SET maxmemory 1");
        other.wait_for("SET c 1", "-OOM ...");
        reader.check("EXEC => [0]");
        writer.check("EXEC => -EXECABORT Transaction discarded because of: OOM ...");
        other.check(
            r##"
            EVAL "#!lua\nreturn 1" 0 => -OOM ...
            EVAL "#!lua flags=no-writes\nreturn redis.call('exists', 'b')" 0 => 1
            EVAL "#!lua flags=allow-oom\nreturn redis.call('incr', 'a')" 0 => 1
            EVAL "return redis.call('incr', 'a')" 0 => -OOM ...
            EVAL "redis.call('del', 'b') return redis.call('incr', 'a')" 0 => 2
            "##,
        );
    });
}

#[test]
fn a_transaction_that_comes_whole_borrows_no_shard_and_acts_like_any_other() {
    at_1_and_4_threads(|server| {
        let (mut client, mut waiter) = (server.client(), server.client());
        let [a, b, c, d] = keys_on_each_shard("key");
        waiter.send(format!("BLPOP {a} 0"));
        client.wait_for_info("blocked_clients", 1);
        client.check("CONFIG RESETSTAT => OK");
        let commands = format!(
            "SET {d} 1|MULTI|RPUSH {a} x y|MSET {b} 1 {c} text|INCR {c}|LPOP {a}|MGET {b} {d}|EXEC|LLEN {a}|MULTI|INCR {b}|EXEC"
        );
        let replies = client.pipeline(commands.split('|'));
        let shown = Vec::from_iter(replies.iter().map(Value::to_string)).join(" ");
        let results = r#"[2, OK, -ERR value is not an integer or out of range, "x", ["1", "1"]]"#;
        let queued = ["QUEUED"; 5].join(" ");
        assert_eq!(shown, format!("OK OK {queued} {results} 0 OK QUEUED [2]"));
        waiter.expect(&format!(r#"["{a}", "y"]"#));
        for command in ["multi", "exec"] {
            assert!(
                client
                    .call("INFO commandstats")
                    .text()
                    .contains(&format!("cmdstat_{command}:calls=2,"))
            );
        }
        let shards = client.call("INFO shards").text();
        assert_eq!(shards.matches(",gathered=0,").count(), server.threads());
        let empty = client.pipeline(["MULTI", "EXEC"]);
        empty[1].expect("[]");
    });
}
