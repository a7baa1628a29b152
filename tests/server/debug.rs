//! DEBUG, and the small commands about the server.

use crate::support::*;
use std::time::{Duration, Instant, SystemTime};

fn with_debug() -> Builder {
    Server::builder().args("--enable-debug-command local")
}

#[test]
fn debug_is_off_by_default() {
    Server::start(1)
        .client()
        .check("DEBUG HELP => -ERR DEBUG command not allowed. ...");
}

#[test]
fn subcommands_do_their_jobs() {
    with_debug().at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            SET key:1 mine
            DEBUG POPULATE 100       => OK
            DEBUG POPULATE 2 p 9     => OK
            DBSIZE                   => 102
            MGET key:1 key:99 p:1    => ["mine", "value:99", "value:1\x00\x00"]
            DEBUG POPULATE -1        => -ERR value is out of range, must be positive
            DEBUG OBJECT key:1       => Value at:0x... refcount:1 encoding:embstr serializedlength:5 lru:... lru_seconds_idle:...
            DEBUG OBJECT none        => -ERR no such key
            DEBUG ERROR "MY own"     => -MY own
            DEBUG LOG "a\nb"         => OK
            DEBUG STRINGMATCH-LEN    => Apparently Redis did not crash: test passed
            DEBUG SLEEP              => -ERR unknown subcommand or wrong number of arguments for 'SLEEP'. Try DEBUG HELP.
            DEBUG HELP               => [DEBUG ...SLEEP <seconds>, ...]
            DEBUG PROTOCOL map       => [0, 0, 1, 1, 2, 0]
            DEBUG PROTOCOL push      => -ERR RESP2 is not supported by this command
            DEBUG QUICKLIST-PACKED-THRESHOLD 1b => OK
            HELLO 3
            DEBUG PROTOCOL map       => {0: false, 1: true, 2: false}
            DEBUG PROTOCOL attrib    => |{"key-popularity": ["key:123", 90]} "Some real ..."
            DEBUG PROTOCOL push      => "Some real reply following the push reply"
                                     => >["server-cpu-usage", 42]
            "#,
        );
        server.wait_for_log(r"DEBUG LOG: a\nb");
        server.wait_for_log("DEBUG QUICKLIST-PACKED-THRESHOLD has no effect");
    });
}

#[test]
fn active_expiry_can_be_stopped() {
    with_debug().at_1_and_4_threads(|server| {
        let mut client = server.client();
        for (stop, go) in [
            ("SET-ACTIVE-EXPIRE 0", "SET-ACTIVE-EXPIRE 1"),
            ("PAUSE-CRON 1", "PAUSE-CRON 0"),
        ] {
            client.check(&format!(
                "DEBUG {stop}\nSET a 1 PX 1\nBLPOP b 0.25\nDEBUG OBJECT a\nDBSIZE => 1\nDEBUG {go}"
            ));
            client.wait_for("DBSIZE", "0");
        }
    });
}

#[test]
fn sleep_stops_every_core() {
    let server = with_debug().start();
    let (mut sleeper, mut other, start) = (server.client(), server.client(), Instant::now());
    sleeper.send_all(["SET a 1", "DEBUG SLEEP 0.3"]);
    other.wait_for("GET a", r#""1""#);
    assert!(start.elapsed() >= Duration::from_millis(300));
}

#[test]
fn a_digest_depends_on_the_data_alone() {
    let data = [
        "SET a 1",
        "RPUSH b 1 2",
        "SADD c 1",
        "SADD c 2",
        "HSET d f 1",
        "HSET d g 2",
        "ZADD e 1 m",
        "XADD f 1-1 f v",
        "BF.ADD g x",
    ];
    let small_limits =
        "--set-max-intset-entries 0 --hash-max-listpack-entries 0 --zset-max-listpack-entries 0";
    let (one, four) = (
        with_debug().threads(1).start(),
        with_debug().args(small_limits).start(),
    );
    let (mut one, mut four) = (one.client(), four.client());
    one.call("DEBUG DIGEST").expect(&"0".repeat(40));
    one.pipeline(data);
    four.pipeline(data.into_iter().rev());
    for command in ["DEBUG DIGEST", "DEBUG DIGEST-VALUE a b c d e f g none"] {
        assert_eq!(one.call(command), four.call(command));
    }
    let mut seen = vec![one.call("DEBUG DIGEST")];
    let changes = [
        "INCR a",
        "LMOVE b b LEFT RIGHT",
        "SADD c 3",
        "HSET d f 2 g 1",
        "ZADD e 2 m",
        "XADD f 2-1 f v",
        "BF.ADD g y",
        "EXPIRE a 999",
        "RENAME a z",
        "MOVE z 1",
    ];
    for change in changes {
        one.check(change);
        let digest = one.call("DEBUG DIGEST");
        assert!(
            !seen.contains(&digest),
            "{change} left the digest as it was"
        );
        seen.push(digest);
    }
}

#[test]
fn time_lolwut_and_module_answer() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as i64;
        let (before, time, after) = (now(), client.call("TIME"), now());
        let micros = time.items()[0].int() * 1_000_000 + time.items()[1].int();
        assert!((before..=after).contains(&micros));
        client.check(
            r#"
            LOLWUT VERSION 5 => "...Redis ver. 7.2.6\n"
            LOLWUT VERSION x => -ERR value is not an integer or out of range
            MODULE LIST      => []
            MODULE LOAD x.so => -ERR MODULE command not allowed. ...
            "#,
        );
    });
}
