use super::*;

const DEBUG: &str = "--enable-debug-command yes";

#[test]
fn a_snapshot_loads_at_any_thread_count() {
    for settings in [
        "",
        "--snapshot-single-file yes",
        "--direct-io no --rdbcompression no --rdbchecksum no",
    ] {
        let mut server = Server::builder().args(settings).start();
        fill(&mut server.client());
        let expected = contents(&server);
        for threads in [1, 3] {
            server.client().check("SAVE => OK");
            let single = settings.contains("single");
            let count = if single { 1 } else { server.threads() };
            assert_eq!(files(&server.dir(), ".rdb").len(), count);
            assert_eq!(server.dir().join("dump.rdb").exists(), single);
            server.kill();
            server.restart_with(|same| same.threads(threads));
            assert_holds(&server, &expected);
        }
    }
}

#[test]
fn the_commands_and_info_tell_of_a_running_save() {
    let slow = Server::builder().args("--rdb-key-save-delay 100000000");
    slow.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check(
            "MSET a 1 b 2     => OK
             BGSAVE now       => -ERR syntax error
             BGSAVE           => Background saving started
             BGSAVE           => -ERR Background save already in progress
             SAVE             => -ERR Background save already in progress
             BGREWRITEAOF     => Background append only file rewriting scheduled
             SET c 3          => OK",
        );
        assert_eq!(client.info("rdb_bgsave_in_progress"), "1");
        assert_eq!(client.info("aof_rewrite_scheduled"), "1");
        assert_eq!(client.info("rdb_changes_since_last_save"), "3");
        client.check("CONFIG SET rdb-key-save-delay 0 => OK");
        client.wait_for_info("aof_rewrites", 1);
        wait_for_jobs(&mut client);
        assert_eq!(client.info("rdb_changes_since_last_save"), "1");
        assert_eq!(client.info("rdb_saves"), "1");
        assert_eq!(
            client.call("LASTSAVE").int(),
            client.info_number("rdb_last_save_time")
        );
    });
}

#[test]
fn rules_shutdown_and_flushall_save() {
    Server::builder()
        .args("--save '1 2'")
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.check("MSET a 1 b 2 => OK");
            client.wait_for_info("rdb_changes_since_last_save", 0);
            server.kill();
            server.restart();
            server.client().check("SET c 3 => OK");
            server.restart();
            server.client().send_all(["SET d 4", "SHUTDOWN"]);
            assert!(server.wait_for_exit().success());
            server.restart();
            server.client().send_all(["DEL a", "SHUTDOWN NOSAVE"]);
            assert!(server.wait_for_exit().success());
            server.restart();
            server
                .client()
                .check("MGET a b c d => [\"1\", \"2\", \"3\", \"4\"] \n FLUSHALL => OK");
            server.kill();
            server.restart();
            server.client().check("DBSIZE => 0");
        });
}

#[test]
fn a_shutdown_in_the_middle_of_a_save_saves_the_latest_data() {
    let slow = Server::builder().args("--save '3600 1' --rdb-key-save-delay 100000000");
    slow.at_1_and_4_threads(|server| {
        server
            .client()
            .check("SET a 1 => OK \n BGSAVE => Background saving started \n SET a 2 => OK");
        server.restart();
        server.client().check("GET a => \"2\"");
        assert_eq!(files(&server.dir(), ".rdb").len(), server.threads());
    });
}

#[test]
fn expired_keys_are_neither_saved_nor_loaded() {
    let mut server = Server::builder().args(DEBUG).start();
    let mut client = server.client();
    client.check(
        "DEBUG SET-ACTIVE-EXPIRE 0 => OK \n SET gone-before x PX 1 => OK \n SET clock x PX 5 => OK",
    );
    client.wait_for("EXISTS clock", "0");
    client.check("SET gone-after x PX 1500 => OK \n SET stays x => OK \n SAVE => OK");
    let saved: Vec<u8> = image(&server.dir()).into_values().flatten().collect();
    let has = |key: &str| String::from_utf8_lossy(&saved).contains(key);
    assert!(has("gone-after") && !has("gone-before"));
    client.wait_for("EXISTS gone-after", "0");
    server.restart();
    let mut client = server.client();
    assert_eq!(client.info("rdb_last_load_keys_expired"), "1");
    assert_eq!(client.info("rdb_last_load_keys_loaded"), "1");
}

#[test]
fn a_key_that_is_deleted_saved_and_set_again_comes_back() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client
            .check("MSET a 1 b 1 => OK \n DEL a => 1 \n SAVE => OK \n SET a 2 => OK \n SAVE => OK");
        server.restart();
        server
            .client()
            .check("DBSIZE => 2 \n MGET a b => [\"2\", \"1\"]");
    });
}

/// Keys under one hash tag, so that one table holds them and splits as they grow.
fn crowd(range: std::ops::Range<usize>) -> Vec<String> {
    let value = |n| format!("{n:x}{}", "v".repeat(100));
    range
        .map(|n| format!("SET {{t}}{n} {}", value(n)))
        .collect()
}

fn add_huge_values(client: &mut Client) {
    for batch in 0..20 {
        let each = |name: &str| {
            (0..200)
                .map(|n| format!(" {name}{batch}-{n:040}"))
                .collect::<String>()
        };
        for command in [
            "RPUSH huge:list",
            "SADD huge:set",
            "HSET huge:hash",
            "SADD huge:other",
        ] {
            client.call(format!("{command}{}", each("e")));
        }
    }
}

#[test]
fn a_snapshot_holds_one_instant_whatever_happens_while_it_runs() {
    for_seeds(3, |rng| {
        let settings = "--rdbcompression no --rdb-key-save-delay 100000000";
        let mut server = Server::builder()
            .threads(rng.usize(1..=4))
            .args(settings)
            .start();
        let mut client = server.client();
        fill(&mut client);
        add_huge_values(&mut client);
        client.pipeline(crowd(0..1500));
        client.pipeline((0..50).map(|n| format!("EXPIRE {{t}}{n} 10000")));
        let expected = contents(&server);
        client.check("BGSAVE => Background saving started");
        for round in 0..30 {
            let [one, other] = [(); 2].map(|()| format!("{{t}}{}", rng.usize(..1500)));
            let huge = ["huge:list", "huge:set", "huge:hash", "huge:other", "long"][rng.usize(..5)];
            let changes = [
                format!("RENAME {one} renamed{round}"),
                format!("RENAME {one} {other}"),
                format!("MOVE {one} 9"),
                format!("APPEND {one} more"),
                format!("PEXPIRE {one} 1"),
                format!("UNLINK {one} {huge}"),
                format!("RENAME {huge} {other}"),
                format!("COPY {one} {huge} REPLACE"),
                "LPOP huge:list".into(),
                "SPOP huge:set".into(),
                "HSET huge:hash new field".into(),
                "SWAPDB 0 9".into(),
                format!("SELECT {}", [0, 9][rng.usize(..2)]),
                if round > 20 { "FLUSHDB ASYNC" } else { "PING" }.into(),
            ];
            client.pipeline((0..4).map(|_| changes[rng.usize(..changes.len())].clone()));
            client.pipeline(crowd(1500 + round * 40..1540 + round * 40));
            if round % 6 == 5 {
                // The walk gets a little further, to stop in a leaf or in a huge value.
                let delay = |delay| format!("CONFIG SET rdb-key-save-delay {delay}");
                client.pipeline([delay(0), "DBSIZE".into(), delay(100_000_000)]);
            }
        }
        client.check("CONFIG SET rdb-key-save-delay 0 => OK");
        wait_for_jobs(&mut client);
        server.kill();
        server.restart_with(|same| same.threads(2));
        assert_holds(&server, &expected);
    });
}

#[test]
fn a_cancelled_save_leaves_nothing_that_misleads_the_next() {
    Server::builder()
        .args("--rdb-key-save-delay 100000000")
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.pipeline(crowd(0..2000));
            client.check("BGSAVE => Background saving started \n FLUSHALL => OK");
            assert_eq!(client.info("rdb_bgsave_in_progress"), "0");
            client.pipeline(crowd(1000..1100));
            client.check("CONFIG SET rdb-key-save-delay 0 => OK \n SAVE => OK");
            server.restart();
            server.client().check("DBSIZE => 100");
        });
}

#[test]
fn huge_values_go_out_in_chunks_even_if_they_are_deleted() {
    let mut server = Server::builder()
        .threads(1)
        .args("--rdbcompression no")
        .start();
    let mut client = server.client();
    for key in ["a", "b", "c"] {
        client.call(args!["SETRANGE", key, 16 << 20, "end"]);
    }
    let before = client.info_number("used_memory");
    client.pipeline(["BGSAVE", "DEL a b"]);
    while client.info("rdb_bgsave_in_progress") == "1" {
        assert!(client.info_number("used_memory") < before + (8 << 20));
    }
    server.restart();
    server
        .client()
        .check("DBSIZE => 3 \n GETRANGE b -3 -1 => \"end\"");
}

#[test]
fn info_answers_and_the_log_shows_progress_during_a_load() {
    let mut server = Server::start(4);
    server.client().pipeline(crowd(0..2000));
    server.client().check("SAVE => OK");
    server.restart_with(|same| same.args("--save '1 1'"));
    server.stop();
    let mut slow = Server::builder().args("--key-load-delay 100000 --save '1 1'");
    for (path, bytes) in image(&server.dir()) {
        slow = slow.file(name_of(&path), bytes);
    }
    let mut loading = slow.spawn();
    loading.wait_for_log("% of");
    let mut client = loading.client();
    client.check(
        "GET a => -LOADING Redis is loading the dataset in memory \n SET a 1 => -LOADING ...",
    );
    assert_eq!(client.info("loading"), "1");
    assert!(client.info_number("loading_total_bytes") > client.info_number("loading_loaded_bytes"));
    wait_until("the saver's memory is known", || {
        client.info_number("loading_rdb_used_mem") > 0
    });
    let before = image(&loading.dir());
    loading.stop();
    assert!(image(&loading.dir()) == before, "half a load was saved");
}

#[test]
fn debug_reload_saves_and_loads() {
    Server::builder().args(DEBUG).at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client);
        let expected = contents(server);
        client.check("DEBUG RELOAD => OK \n SET later 1 => OK \n DEBUG RELOAD NOSAVE => OK");
        assert_holds(server, &expected);
        client.check(
            "FUNCTION FLUSH                       => OK
             MSET later 1 text changed            => OK
             DEBUG RELOAD NOSAVE NOFLUSH          => -ERR Error trying to load ...
             GET text                             => \"changed\"
             DEBUG RELOAD NOSAVE NOFLUSH MERGE    => OK
             MGET later text                      => [\"1\", \"hello\"]
             DEBUG RELOAD FAST                    => -ERR DEBUG RELOAD only supports ...",
        );
    });
}

#[test]
fn a_second_server_on_the_same_data_is_refused() {
    for settings in ["--save '60 1'", "--appendonly yes"] {
        let server = Server::builder().args(settings).start();
        let second = Server::builder().args(args!["--dir", server.dir().to_str().unwrap()]);
        let refusal = second.clone().args(settings).fail_to_start();
        assert!(refusal.contains("another server is using"), "{refusal}");
        let own_names = "--dbfilename other.rdb --appendfilename other.aof";
        second
            .args(settings)
            .args(own_names)
            .start()
            .client()
            .check("SAVE => OK");
    }
}

#[test]
fn flushall_in_a_transaction_or_a_script_never_saves_half_of_it() {
    let script = "EVAL \"redis.call('FLUSHALL') redis.call('SET', 'b', 2)\" 0";
    for commands in [&["MULTI", "FLUSHALL", "SET b 2", "EXEC"][..], &[script]] {
        Server::builder()
            .args("--save '3600 1000'")
            .at_1_and_4_threads(|server| {
                let mut client = server.client();
                client.check("SET a 1 => OK \n SAVE => OK");
                assert!(
                    !client
                        .pipeline(commands.iter().copied())
                        .iter()
                        .any(Value::is_error)
                );
                client.wait_for_info("rdb_changes_since_last_save", 0);
                server.kill();
                server.restart();
                server.client().check("MGET a b => [nil, \"2\"]");
            });
    }
}

#[test]
fn writers_that_outrun_a_save_wait_for_it() {
    const MB: i64 = 1 << 20;
    let settings = "--rdbcompression no --rdbchecksum no --rdb-key-save-delay 5000";
    let mut server = Server::builder().threads(1).args(settings).start();
    let mut client = server.client();
    let touch_all = |client: &mut Client, letter: &str| {
        let backlog_after = |key| {
            client.call(args!["SETRANGE", key, MB / 2, letter]);
            client.info_number("current_save_backlog_bytes")
        };
        (0..120).map(backlog_after).max().unwrap()
    };
    touch_all(&mut client, "a");
    client.check("BGSAVE => Background saving started");
    let backlog = touch_all(&mut client, "b");
    assert!(backlog < 40 * MB, "{backlog} bytes waited");
    client.check("CONFIG SET rdb-key-save-delay 0 => OK");
    wait_for_jobs(&mut client);
    server.restart();
    server
        .client()
        .check("DBSIZE => 120 \n GETRANGE 119 -1 -1 => \"a\"");
}

#[test]
fn eviction_takes_nothing_from_a_running_save_and_is_in_the_aof() {
    let slow = Server::builder()
        .args(AOF)
        .args("--maxmemory-policy allkeys-random");
    slow.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.pipeline(crowd(0..3000));
        let saved = contents(server);
        let limit = client.info_number("used_memory") - 100_000;
        client.check(
            "CONFIG SET rdb-key-save-delay 100000000 => OK \n BGSAVE => Background saving started",
        );
        client.call(args!["CONFIG", "SET", "maxmemory", limit]);
        // Buffers that were counted may have been freed since, which leaves room for more keys.
        let mut end = 3000;
        wait_until("keys are evicted", || {
            client.pipeline(crowd(end..end + 1000));
            end += 1000;
            client.info_number("evicted_keys") > 100
        });
        assert_eq!(client.info("rdb_bgsave_in_progress"), "1");
        client.check("CONFIG SET rdb-key-save-delay 0 maxmemory 0 => OK");
        wait_for_jobs(&mut client);
        let logged = contents(server);
        server.kill();
        server.restart();
        assert_holds(server, &logged);
        server.restart_with(|same| same.args("--appendonly no"));
        assert_holds(server, &saved);
    });
}

#[test]
fn a_flush_may_delete_the_files_that_a_background_save_is_opening() {
    Server::builder()
        .args("--save '3600 1'")
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            for ticks in 0..40 {
                client.call("BGSAVE");
                (0..ticks % 8).for_each(|_| client.check("PING => PONG"));
                client.check("FLUSHALL => OK");
                wait_for_jobs(&mut client);
            }
        });
}
