//! MIGRATE between two servers that are not in a cluster.

use crate::support::*;
use std::io::Write;
use std::net::TcpListener;

#[test]
fn keys_move_with_their_expiry_and_only_those_that_arrived_are_deleted() {
    at_1_and_4_threads(|source| {
        let target = Server::builder().args("--requirepass secret").start();
        let to = format!("MIGRATE 127.0.0.1 {}", target.port());
        let mut there = target.client();
        there.check("AUTH secret\nSELECT 2\nSET c taken");
        source.client().check(&format!(
            r#"
            SET a 1 EX 100
            RPUSH b x y
            MSET c 3 d 4
            {to} none 2 5000                   => NOKEY
            {to} a 2 5000 KEYS b               => -ERR When using MIGRATE KEYS option, the key argument must be set to the empty string
            {to} a 2 5000 AUTH                 => -ERR syntax error
            {to} a x 5000                      => -ERR value is not an integer or out of range
            {to} a 2 5000                      => -ERR Target instance replied with error: NOAUTH Authentication required.
            {to} a 99 5000 AUTH secret         => -ERR Target instance replied with error: ERR DB index is out of range
            {to} a 2 5000 COPY AUTH secret     => OK
            {to} a 2 5000 REPLACE AUTH2 default secret => OK
            {to} "" 2 5000 KEYS b none c d     => -ERR Target instance replied with error: BUSYKEY Target key name already exists.
            KEYS *                             => ["c"]
            COMMAND GETKEYS {to} "" 2 0 AUTH keys KEYS b c => ["b", "c"]
            "#
        ));
        there.check(
            r#"
            MGET a c d    => ["1", "taken", "4"]
            TTL a         => 60..=100
            LRANGE b 0 -1 => ["x", "y"]
            DBSIZE        => 4
            CLIENT KILL TYPE normal
            "#,
        );
        let mut here = source.client();
        assert_eq!(here.info_number("migrate_cached_sockets"), 1);
        here.check(&format!("{to} c 0 5000 AUTH secret => OK"));
        there.check("DBSIZE => 4\nSELECT 0\nKEYS * => [\"c\"]");
    });
}

#[test]
fn a_replica_sees_the_deletions_of_a_migration_that_partly_failed() {
    let source = Server::builder().args("--repl-diskless-sync-delay 0");
    let (source, target) = (source.start(), Server::start(1));
    let follow = format!("--replicaof 127.0.0.1 {}", source.port());
    let replica = Server::builder().args(follow).start();
    target.client().check("SET b taken");
    source.client().check("MSET a 1 b 2 c 3");
    replica.client().wait_for("DBSIZE", "3");
    let migrate = format!(
        r#"MIGRATE 127.0.0.1 {} "" 0 5000 KEYS a b c"#,
        target.port()
    );
    assert!(source.client().call(migrate).is_error());
    replica.client().wait_for("KEYS *", r#"["b"]"#);
}

#[test]
fn a_target_that_is_absent_silent_or_not_redis_loses_no_key() {
    let (source, absent) = (Server::start(4), Port::reserve());
    let mock = TcpListener::bind("127.0.0.1:0").unwrap();
    let to = format!("MIGRATE 127.0.0.1 {}", mock.local_addr().unwrap().port());
    let mut client = source.client();
    client.check(&format!(
        "SET a 1
         MIGRATE 127.0.0.1 {} a 0 100 => -IOERR error or timeout connecting to the client
         {to} a 0 20 => -IOERR error or timeout reading to target instance",
        absent.number()
    ));
    drop(mock.accept().unwrap());
    client.send(format!("{to} a 0 5000"));
    let (mut peer, _) = mock.accept().unwrap();
    peer.write_all(b"+OK\r\nHTTP/1.1 400\r\n").unwrap();
    client.expect("-IOERR error or timeout reading to target instance");
    client.check(r#"GET a => "1""#);
}
