//! The test support itself: a check that could not fail would hide every other fault.

use crate::support::*;

fn parsed(wire: &str) -> std::io::Result<Value> {
    Value::read(&mut wire.replace('\n', "\r\n").as_bytes())
}

#[test]
fn every_reply_type_has_its_own_notation() {
    for (wire, shown) in [
        (
            "*4\n+OK\n-ERR x\n:-1\n$1\n\"\n",
            r#"[OK, -ERR x, -1, "\""]"#,
        ),
        (">3\n$-1\n*-1\n_\n", ">[nil, nil-array, null]"),
        ("%1\n#t\n~2\n,1.5\n(7\n", "{true: ~[double(1.5), big(7)]}"),
        ("|1\n+a\n:1\n=6\ntxt:hi\n", r#"|{a: 1} txt"hi""#),
    ] {
        assert_eq!(parsed(wire).unwrap().to_string(), shown);
    }
    for wire in [
        "$1\nab\n", "*2\n:1\n", ":x\n", "#x\n", "$-2\n", "+OK", "?\n",
    ] {
        assert!(parsed(wire).is_err(), "{wire:?}");
    }
}

#[test]
fn an_expectation_matches_only_what_it_says() {
    for (wire, expected, matches) in [
        (":5\n", "5", true),
        (":55\n", "5", false),
        ("$1\n5\n", "5", false),
        (":5\n", "-1..=5", true),
        (":6\n", "-1..=5", false),
        ("-ERR a b c\n", "-ERR ...b...", true),
        ("-ERR a b c\n", "-ERR ...c...b...", false),
        ("+aba\n", "ab...ba", false),
        ("*2\n:2\n:1\n", "sorted [1, 2]", true),
        ("*2\n:2\n:1\n", "[1, 2]", false),
    ] {
        let reply = parsed(wire).unwrap();
        assert_eq!(reply.matches(expected), matches, "{reply} as {expected}");
    }
}

#[test]
fn a_command_reads_back_as_it_is_shown() {
    let words = args!["SET", "", b"\xff\r\n\\' \"", 7];
    assert_eq!(show(&words).words(), words);
    assert_eq!(r#"EVAL 'a "\n"' 0"#.words(), args!["EVAL", r#"a "\n""#, 0]);
}

#[test]
fn keys_lie_on_the_shards_asked_for() {
    assert_eq!(slot_of("123456789"), 0x31c3);
    assert_eq!(slot_of("x{123456789}y"), 0x31c3);
    assert_eq!(
        ["b", "c", "d", "a"].map(|key| shard_of(key, 4)),
        [0, 1, 2, 3]
    );
    assert_eq!(
        keys_on_each_shard("k").map(|key| shard_of(key, 3)),
        [0, 1, 2]
    );
}

#[test]
#[ignore = "needs a stock server"]
fn each_stock_server_freezes_crashes_and_restarts() {
    for stock in Stock::ALL {
        let mut server = Server::stock(stock).config("databases 2\n").start();
        let mut client = server.client3();
        client.check("SET a 1\n SAVE\n SET b 2\n SELECT 2 => -ERR DB index ...");
        server.freeze();
        client.send("PING");
        client.expect_silence();
        server.thaw();
        client.expect("PONG");
        server.kill();
        client.expect_closed();
        server.restart_with(|same| same.args("--databases 3"));
        server.client().check("MGET a b => [\"1\", nil]\n SELECT 2");

        let second = Server::stock(stock).args(args!["--port", server.port()]);
        assert!(second.fail_to_start().contains("already in use"));
    }
}

#[test]
#[should_panic(expected = "line 1 of the table: GET a\n expected: nil\n      got: \"1\"")]
fn a_table_fails_at_its_wrong_line() {
    let (near, far) = std::os::unix::net::UnixStream::pair().unwrap();
    let mut mock = Client::over(far);
    mock.send_raw("+OK\r\n$1\r\n1\r\n");
    Client::over(near).check("SET a 1\n GET a => nil");
}
