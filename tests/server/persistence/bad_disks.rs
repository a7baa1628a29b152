//! A limit on the size of the server's files stands for a disk that is full, or that fails.

use super::*;

const ALWAYS: &str = "--appendfsync always";

fn limit_files(server: &Server, bytes: libc::rlim_t) {
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: the limit outlives the call, and the process is the test's own.
    let status = unsafe {
        libc::prlimit(
            server.pid() as i32,
            libc::RLIMIT_FSIZE,
            &limit,
            std::ptr::null_mut(),
        )
    };
    assert_eq!(status, 0);
}

fn noise(len: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(len as u64);
    (0..len).map(|_| rng.alphanumeric()).collect()
}

#[test]
fn a_failed_save_refuses_writes_keeps_the_last_one_and_heals() {
    Server::builder()
        .args("--save '3600 1000000'")
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.check("SET a 1 => OK \n SAVE => OK");
            let last_good = image(&server.dir());
            client.call(args!["SET", "b", noise(200_000)]);
            limit_files(server, 64 << 10);
            client.check("SAVE => -ERR \n BGSAVE => Background saving started");
            client.wait_for_info("rdb_last_bgsave_status", "err");
            client.check(
                "SET a 2     => -MISCONF Redis is configured to save RDB snapshots...
             PING        => -MISCONF ...
             GET a       => \"1\"
             SHUTDOWN    => -ERR Errors trying to SHUTDOWN. Check logs.
             CONFIG SET stop-writes-on-bgsave-error no    => OK
             SET a 2     => OK
             CONFIG SET stop-writes-on-bgsave-error yes   => OK
             SET a 3     => -MISCONF ...",
            );
            assert!(
                last_good
                    .iter()
                    .all(|(path, bytes)| fs::read(path).unwrap() == *bytes)
            );
            limit_files(server, libc::RLIM_INFINITY);
            client.wait_for("SET a 4", "OK");
            assert_eq!(files(&server.dir(), "").len(), last_good.len());
            server.kill();
            server.restart();
            server
                .client()
                .check("GET a => \"2\" \n STRLEN b => 200000");
        });
}

#[test]
fn a_full_disk_refuses_writes_before_any_is_in_doubt_and_heals() {
    for (threads, policy) in [(1, "always"), (4, "everysec")] {
        let settings = args!["--appendfsync", policy];
        let mut server = Server::builder()
            .threads(threads)
            .args(AOF)
            .args(settings)
            .start();
        let mut client = server.client();
        limit_files(&server, 512 << 10);
        let push = args!["RPUSH", "a", noise(4000)];
        let replies = std::iter::repeat_with(|| client.call(push.clone()));
        let accepted = replies.take(1000).take_while(|it| !it.is_error()).count();
        client.check(&format!(
            "SET b 1 => -MISCONF Errors writing to the AOF file: File too large \n LLEN a => {accepted}"
        ));
        assert_eq!(client.info("aof_last_write_status"), "err");
        limit_files(&server, libc::RLIM_INFINITY);
        client.wait_for("SET b 1", "OK");
        assert_eq!(client.info("aof_last_write_status"), "ok");
        server.kill();
        server.restart();
        server
            .client()
            .check(&format!("LLEN a => {accepted} \n GET b => \"1\""));
    }
}

#[test]
fn a_write_that_fails_is_not_acknowledged_and_reads_go_on() {
    for (threads, heals_by_rewrite) in [(1, false), (4, false), (4, true)] {
        let mut server = Server::builder()
            .threads(threads)
            .args(AOF)
            .args(ALWAYS)
            .start();
        let mut client = server.client();
        client.call(args!["SET", "a", "x".repeat(600_000)]);
        limit_files(&server, 512 << 10);
        client.check("SET a doubtful => -MISCONF Errors writing to the AOF file: ... \n SET b 1 => -MISCONF ...");
        server.client().check("EXISTS a b => 1");
        match heals_by_rewrite {
            true => rewrite(&mut client),
            false => limit_files(&server, libc::RLIM_INFINITY),
        }
        client.wait_for("SET b 2", "OK");
        let expected = contents(&server);
        server.kill();
        server.restart();
        assert_holds(&server, &expected);
    }
}

#[test]
fn a_failed_rewrite_leaves_an_aof_that_goes_on() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.call(args!["SET", "a", noise(700_000)]);
        rewrite(&mut client);
        limit_files(server, 512 << 10);
        client.check(
            "SET b 1 => OK \n BGREWRITEAOF => Background append only file rewriting started",
        );
        client.wait_for_info("aof_last_bgrewrite_status", "err");
        client.check("INCR b => 2");
        assert_eq!(files(&server.dir(), ".rdb").len(), server.threads());
        server.kill();
        server.restart();
        server
            .client()
            .check("STRLEN a => 700000 \n GET b => \"2\"");
    });
}

#[test]
fn a_large_reply_behind_a_write_that_fails_becomes_one_error() {
    Server::builder()
        .args(AOF)
        .args(ALWAYS)
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.call(args!["SET", "a", "x".repeat(600_000)]);
            limit_files(server, 512 << 10);
            client.send_all(["SET b doubtful", "GET a", "STRLEN a"]);
            (0..3).for_each(|_| client.expect("-MISCONF ..."));
            client.check("STRLEN a => 600000");
        });
}

#[test]
fn writes_that_only_the_stage_could_take_outlive_kills_and_a_rewrite() {
    for (threads, heals_by_rewrite) in [(1, false), (4, false), (4, true)] {
        let mut server = Server::builder().threads(threads).args(AOF).start();
        let mut client = server.client();
        // The stage is 512 KB long, and these go round its end.
        client.call(args!["SET", "{a}", "x".repeat((1 << 20) - 2000)]);
        let push = args!["RPUSH", "{a}list", noise(500)];
        client.call(push.clone()).expect("1");
        limit_files(&server, 600 << 10);
        let mut accepted = 1;
        wait_until("writes are refused", || {
            let is_refused = client.call(push.clone()).is_error();
            accepted += i64::from(!is_refused);
            is_refused
        });
        server.wait_for_log("which are synced on its stage");
        if heals_by_rewrite {
            rewrite(&mut client);
            client.wait_for("SET b 1", "OK");
        }
        for _ in 0..2 {
            server.kill();
            server.restart();
            assert!(server.client().call("LLEN {a}list").int() >= accepted);
        }
        assert!(tool(&server, "check").0);
    }
}

#[test]
fn a_write_that_neither_stage_nor_log_takes_is_not_acknowledged() {
    Server::builder().args(AOF).at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("SET a 1 => OK");
        limit_files(server, 0);
        client.check("SET a 2 => -MISCONF ...");
        limit_files(server, libc::RLIM_INFINITY);
        client.wait_for("SET a 3", "OK");
        server.kill();
        server.restart();
        server.client().check("GET a => \"3\"");
    });
}
