//! The wire itself, with the test playing the replica or the master.

use super::*;
use std::io::{BufRead, Read};
use std::net::TcpListener;

const ID: &str = "0123456789012345678901234567890123456789";

/// Asks with SYNC, and returns the snapshot. The stream follows on the connection.
fn sync(client: &mut Client) -> Vec<u8> {
    client.send("SYNC");
    let mut header = String::new();
    while header.trim().is_empty() {
        client.raw().read_line(&mut header).unwrap();
    }
    let mut snapshot = vec![0; header.trim()[1..].parse().unwrap()];
    client.raw().read_exact(&mut snapshot).unwrap();
    snapshot
}

#[test]
fn the_stream_is_plain_commands_with_transactions_whole() {
    ours(4).at_1_and_4_threads(|master| {
        let mut replica = master.client();
        assert!(sync(&mut replica).starts_with(b"REDIS0010"));
        master.client().check(
            r#"
            SET a 1 EXAT 4102444800 => OK
            GET a => "1"
            SADD b x => 1
            SPOP b => "x"
            EVAL "redis.call('incr', 'c') redis.call('select', 1) redis.call('incr', 'd')" 0 => nil
            "#,
        );
        replica.send("PING");
        let expected = "SELECT 0|SET a 1 PXAT 4102444800000|SADD b x|SREM b x|\
                        MULTI|incr c|SELECT 1|incr d|EXEC";
        for command in expected.split('|') {
            assert_eq!(replica.read().texts().join(" "), command);
        }
        replica.expect_silence();
    });
}

#[test]
fn a_bad_request_leaves_an_ordinary_client() {
    let master = ours(4).start();
    let mut client = master.client();
    client.check(
        "REPLCONF => OK
         REPLCONF capa => -ERR syntax error
         REPLCONF what ever => -ERR Unrecognized REPLCONF option: what
         REPLCONF listening-port x => -ERR value is not an integer or out of range
         REPLCONF rdb-only 2 => -ERR value is out of range...
         REPLCONF rdb-filter-only keys => -ERR Unsupported rdb-filter-only option: keys
         PSYNC id x => -ERR value is not an integer or out of range
         REPLCONF rdb-filter-only functions => OK
         SYNC => -ERR Filtered replica requires EOF capability
         MULTI => OK
         SYNC => -ERR Command not allowed inside a transaction
         DISCARD => OK",
    );
    assert_eq!(client.info("connected_slaves"), "0");
    assert_eq!(client.info("repl_backlog_active"), "0");
}

/// Takes a replica's connection through to its PSYNC, which it returns too.
fn accept(listener: &TcpListener) -> (Client, Vec<String>) {
    let mut link = Client::over(listener.accept().unwrap().0);
    loop {
        match link.read().texts() {
            words if words[0] == "PSYNC" => return (link, words),
            _ => link.send_raw("+OK\r\n"),
        }
    }
}

fn scripted_master(replica: &Server) -> (TcpListener, Vec<u8>) {
    let source = ours(1).start();
    source.client().check("SET a 1 => OK");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    start_following(replica, listener.local_addr().unwrap().port());
    (listener, sync(&mut source.client()))
}

fn send_snapshot(link: &mut Client, snapshot: &[u8]) {
    link.send_raw(format!("+FULLRESYNC {ID} 100\r\n\n${}\r\n", snapshot.len()));
    link.send_raw(snapshot);
}

#[test]
fn a_damaged_snapshot_or_stream_is_never_applied() {
    let replica = ours(4).start();
    let mut client = replica.client();
    client.check("SET old 1 => OK");
    let (listener, snapshot) = scripted_master(&replica);
    let mut damaged = snapshot.clone();
    *damaged.last_mut().unwrap() ^= 1;
    let (mut first, _) = accept(&listener);
    send_snapshot(&mut first, &damaged);

    let (mut second, _) = accept(&listener);
    client.check(r#"KEYS * => ["old"]"#);
    send_snapshot(&mut second, &snapshot);
    second.send_all(["INCR a", "MULTI", "INCR a"]);
    second.socket().shutdown(std::net::Shutdown::Write).unwrap();

    let (mut third, request) = accept(&listener);
    assert_eq!(
        request[1..],
        [ID, &(101 + encode("INCR a").len()).to_string()]
    );
    client.check(r#"MGET a old => ["2", nil]"#);
    third.send_raw("+CONTINUE\r\nnonsense\r\n");
    assert_eq!(accept(&listener).1, ["PSYNC", "?", "-1"]);
}

#[test]
fn a_command_that_fails_on_a_replica_is_counted_or_stops_it() {
    let mut replica = ours(4).start();
    let (listener, snapshot) = scripted_master(&replica);
    let (mut link, _) = accept(&listener);
    send_snapshot(&mut link, &snapshot);
    link.send_all(["LPUSH a x", "INCR a"]);
    let mut client = replica.client();
    client.wait_for_info("unexpected_error_replies", 1);
    client.check(
        r#"GET a => "2"
        CONFIG SET propagation-error-behavior panic-on-replicas => OK"#,
    );
    link.send("LPUSH a x");
    assert_eq!(replica.wait_for_exit().code(), Some(1));
    assert!(replica.log().contains("WRONGTYPE"));
}
