use super::*;

#[test]
fn every_write_comes_back_at_any_thread_count() {
    for settings in [
        "--appendfsync always",
        "--appendfsync everysec",
        "--appendfsync no --direct-io no",
    ] {
        let mut server = Server::builder().args(AOF).args(settings).start();
        fill(&mut server.client());
        for threads in [1, 3, 2] {
            let mut client = server.client();
            client.pipeline([
                "SPOP set:large 3",
                "INCRBYFLOAT float 0.1",
                "EXPIRE text 5000",
                "XADD stream * a b",
            ]);
            client.call(args!["SETRANGE", "wide", threads, "x".repeat(1_100_000)]);
            if threads == 3 {
                rewrite(&mut client);
                client.pipeline(["SELECT 9", "RENAME a e", "SWAPDB 9 2"]);
            }
            let expected = contents(&server);
            server.kill();
            server.restart_with(|same| same.threads(threads));
            assert_holds(&server, &expected);
        }
    }
}

#[test]
fn the_aof_wins_over_a_snapshot_and_starts_from_one_if_there_is_no_aof() {
    at_1_and_4_threads(|server| {
        server.client().check("SET a saved => OK \n SAVE => OK");
        server.restart_with(|same| same.args(AOF));
        server
            .client()
            .check("GET a => \"saved\" \n SET a logged => OK");
        server.restart();
        server.client().check("GET a => \"logged\"");
        server.restart_with(|same| same.args("--appendonly no"));
        server.client().check("GET a => \"saved\"");
    });
}

#[test]
fn it_is_switched_on_and_off_while_clients_write() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        for round in 0..3 {
            let increments = || ["a", "b", "c", "d"].map(|key| format!("INCR {key}"));
            client.send_all(increments());
            client.send("CONFIG SET appendonly yes");
            (0..5).for_each(|_| drop(client.read()));
            while client.info("aof_rewrite_in_progress") == "1" {
                client.pipeline(increments());
            }
            wait_for_jobs(&mut client);
            client.pipeline(increments());
            if round < 2 {
                client.check("CONFIG SET appendonly no => OK \n RPUSH list unlogged => 1..=2");
            }
        }
        let expected = contents(server);
        server.kill();
        server.restart_with(|same| same.args(AOF));
        assert_holds(server, &expected);
        assert_eq!(files(&server.dir(), ".rdb").len(), server.threads());
    });
}

#[test]
fn a_shutdown_waits_for_the_first_base_unless_forced() {
    let mut server = Server::builder()
        .args("--rdb-key-save-delay 100000000")
        .start();
    let mut client = server.client();
    client.check(
        "SET a 1                     => OK
         CONFIG SET appendonly yes   => OK
         BGSAVE                      => -ERR Another child process is active ...
         BGREWRITEAOF                => -ERR Background append only file rewriting already in progress
         SHUTDOWN                    => -ERR Errors trying to SHUTDOWN. Check logs.",
    );
    client.send("SHUTDOWN FORCE");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_write_pipelined_before_shutdown_is_logged() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        server
            .client()
            .send_all(["MSET a 1 b 2 c 3 d 4", "SHUTDOWN NOW"]);
        assert!(server.wait_for_exit().success());
        server.restart_with(|same| same.args("--aof-load-truncated no"));
        server.client().check("DBSIZE => 4");
    });
}

#[test]
fn growth_starts_a_rewrite_that_shrinks_it() {
    let settings =
        "--auto-aof-rewrite-min-size 100kb --no-appendfsync-on-rewrite yes --appendfsync always";
    Server::builder()
        .args(AOF)
        .args(settings)
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            let write = format!("SET a {}", "x".repeat(1000));
            client.pipeline((0..50).map(|_| write.clone()));
            assert_eq!(client.info("aof_rewrites"), "0");
            assert!(client.info_number("aof_current_size") > 50_000);
            client.pipeline((0..60).map(|_| write.clone()));
            client.wait_for_info("aof_rewrites", 1);
            wait_for_jobs(&mut client);
            assert!(client.info_number("aof_current_size") < 10_000);
            assert_eq!(files(&server.dir(), ".log").len(), server.threads());
        });
}

#[test]
fn time_has_no_say_while_the_log_is_replayed() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("SET rescued x PX 3000 => OK \n SET counter 5 PX 3000 => OK");
        rewrite(&mut client);
        client.check("PERSIST rescued => 1 \n INCR counter => 6 \n SET reborn 5 PX 1 => OK");
        client.wait_for("EXISTS reborn", "0");
        client.check("INCR reborn => 1");
        server.kill();
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(3);
        wait_until("the expiry has passed", || {
            std::time::Instant::now() > deadline
        });
        server.restart_with(|same| same.args("--key-load-delay 50000"));
        server
            .client()
            .check("MGET rescued counter reborn => [\"x\", nil, \"1\"]");
    });
}

#[test]
fn what_a_blocked_client_is_served_is_logged_before_it_hears() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        let (mut waiter, mut client) = (server.client(), server.client());
        waiter.send("BLMOVE a b LEFT RIGHT 0");
        client.wait_for_info("blocked_clients", 1);
        client.send("RPUSH a x y");
        waiter.expect("\"x\"");
        server.kill();
        server.restart();
        server
            .client()
            .check("LRANGE a 0 -1 => [\"y\"] \n LRANGE b 0 -1 => [\"x\"]");
    });
}

#[test]
fn debug_loadaof_replays_it_and_logging_goes_on() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client);
        let expected = contents(server);
        client.check("DEBUG LOADAOF => OK \n DEBUG RELOAD => OK");
        assert_holds(server, &expected);
        assert!(server.log().contains("DB loaded from append only file"));
        client.check("SET later 1 => OK");
        server.kill();
        server.restart();
        server
            .client()
            .check("MGET later text => [\"1\", \"hello\"]");
    });
}

#[test]
fn files_are_direct_unless_the_setting_or_the_filesystem_says_no() {
    let is_direct = |server: &Server| {
        let open = fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
        let mut logs = open.map(|it| it.unwrap().path());
        let log = logs.find(|it| fs::read_link(it).is_ok_and(|it| name_of(&it).ends_with(".log")));
        let info = log.unwrap().to_str().unwrap().replace("/fd/", "/fdinfo/");
        let info = fs::read_to_string(info).unwrap();
        let flags = info
            .lines()
            .find_map(|line| line.strip_prefix("flags:"))
            .unwrap();
        i32::from_str_radix(flags.trim(), 8).unwrap() & libc::O_DIRECT != 0
    };
    let refuses = |server: &Server| server.log().contains("refuses direct I/O");
    let server = Server::builder().args(AOF).start();
    assert_ne!(is_direct(&server), refuses(&server));
    let server = Server::builder().args(AOF).args("--direct-io no").start();
    assert!(!is_direct(&server) && !refuses(&server));

    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let dir = args!["--dir", memory.path().to_str().unwrap()];
    let mut server = Server::builder().args(AOF).args(dir).start();
    assert!(!is_direct(&server) && refuses(&server));
    server.client().check("SET a 1 => OK");
    server.restart();
    server.client().check("GET a => \"1\"");
}

#[test]
fn a_client_that_never_pauses_still_hears_its_replies() {
    let settings = "--appendfsync always --requirepass secret";
    Server::builder()
        .args(AOF)
        .args(settings)
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.check("AUTH secret => OK");
            let mut sender = Client::over(client.socket().try_clone().unwrap());
            std::thread::scope(|scope| {
                let sending = move || while sender.try_send_raw("INCR a\r\n").is_ok() {};
                scope.spawn(sending);
                (1..=2000).for_each(|count| assert_eq!(client.read().int(), count));
                server.kill();
            });
            server.restart();
            let mut client = server.client();
            client.check("AUTH secret => OK");
            client.wait_for_info("loading", 0);
            client.check("INCR a => 2001..=100000000");
        });
}

#[test]
fn a_renamed_blocking_move_is_replayed() {
    let builder = Server::builder().args(AOF);
    let renames = "rename-command blmove shift\nrename-command brpoplpush rotate\n";
    builder.config(renames).at_1_and_4_threads(|server| {
        (server.client()).check("RPUSH a 1 2 3 \n SHIFT a b LEFT LEFT 0 \n ROTATE a b 0");
        server.kill();
        server.restart();
        server.client().check(r#"LRANGE b 0 -1 => ["3", "1"]"#);
    });
}

#[test]
fn a_string_that_grew_under_a_higher_limit_is_replayed() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        (server.client()).check("SETRANGE a 2000000 x => 2000001 \n APPEND a y => 2000002");
        server.kill();
        server.restart_with(|builder| builder.args("--proto-max-bulk-len 1mb"));
        (server.client()).check("STRLEN a => 2000002 \n APPEND a z => -ERR string exceeds ...");
    });
}

#[test]
fn a_reload_drops_no_expired_key_behind_the_back_of_the_log() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("DEBUG SET-ACTIVE-EXPIRE 0 => OK \n SET n 10 PX 1 => OK");
        client.check("SET later 1 PX 2 => OK");
        client.wait_for("EXISTS later", "0");
        client.check("DEBUG RELOAD => OK \n INCR n => 1");
        server.kill();
        server.restart();
        server.client().check(r#"GET n => "1""#);
    });
}

#[test]
fn bgrewriteaof_moves_it_after_a_change_of_dir() {
    let builder = Server::builder().args(AOF);
    builder
        .args("--enable-protected-configs yes")
        .at_1_and_4_threads(|server| {
            let (mut client, other) = (server.client(), server.dir().join("other"));
            fs::create_dir(&other).unwrap();
            let other = other.to_str().unwrap();
            client.check("SET before 1 => OK");
            client
                .call(args!["CONFIG", "SET", "dir", other])
                .expect("OK");
            server.wait_for_log("until BGREWRITEAOF moves it");
            client.check("BGREWRITEAOF => Background append only file rewriting scheduled");
            wait_for_jobs(&mut client);
            client.check("SET after 2 => OK");
            server.kill();
            server.restart_with(|same| same.args(args!["--dir", other]));
            server.client().check(r#"MGET before after => ["1", "2"]"#);
        });
}

#[test]
fn settings_name_its_directory_and_its_files() {
    let names = "--appenddirname logs --appendfilename mine";
    let mut server = Server::builder().args(AOF).args(names).start();
    server.client().check("SET a 1 => OK");
    assert!(server.dir().join("logs/mine.slotwise").exists());
    server.kill();
    server.restart();
    server.client().check(r#"GET a => "1""#);
}
