//! What a master and a replica each do, say and refuse.

use super::*;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[test]
fn a_replica_gets_the_data_and_then_the_writes() {
    for (threads, diskless) in [(1, "yes"), (4, "yes"), (4, "no")] {
        let master = ours(threads)
            .args(args!["--repl-diskless-sync", diskless])
            .start();
        let replica = ours(5 - threads).start();
        let (mut writer, mut reader) = (master.client(), replica.client());
        writer.check("MSET a 1 b 2 => OK\nSELECT 3 => OK\nRPUSH c x => 1");
        reader.check("SET old 1 => OK");
        follow(&replica, master.port());
        writer.check("RPUSH c y => 2\nWAIT 1 0 => 1");
        reader.check(
            r#"
            MGET a b old  => ["1", "2", nil]
            SELECT 3      => OK
            LRANGE c 0 -1 => ["x", "y"]
            SET a 2       => -READONLY You can't write against a read only replica.
            EVAL "return redis.call('set', 'a', 2)" 0 => -READONLY ...
            WAIT 0 0      => -ERR WAIT cannot be used with replica instances...
            "#,
        );
        assert_equal(&master, &replica);
        reader.check("REPLICAOF NO ONE => OK\nRPUSH c z => 3");
        writer.wait_for_info("connected_slaves", 0);
    }
}

#[test]
fn role_and_info_describe_both_ends() {
    let announced =
        "--replica-announce-ip 127.0.0.9 --replica-announce-port 99 --replica-priority 7";
    let (master, replica) = pair(ours(4), ours(4).args(announced));
    let (mut master_client, mut client, port) = (master.client(), replica.client(), master.port());
    master_client.check("SET a 1 => OK\nWAIT 1 0 => 1");
    let offset = master_client.info("master_repl_offset");
    let role = format!(r#"["master", {offset}, [["127.0.0.9", "99", "{offset}"]]]"#);
    master_client.wait_for("ROLE", &role);
    let line = format!("ip=127.0.0.9,port=99,state=online,offset={offset},lag=");
    assert!(master_client.info("slave0").starts_with(&line));
    client.check(&format!(
        r#"
        ROLE => ["slave", "127.0.0.1", {port}, "connected", {offset}]
        CONFIG GET replicaof     => ["replicaof", "127.0.0.1 {port}"]
        SLAVEOF 127.0.0.1 {port} => OK Already connected to specified master
        REPLICAOF 127.0.0.1 65536 => -ERR Invalid master port
        "#
    ));
    for (field, value) in [
        ("role", "slave"),
        ("slave_repl_offset", &offset),
        ("slave_read_repl_offset", &offset),
        ("slave_priority", "7"),
        ("slave_read_only", "1"),
        ("master_sync_in_progress", "0"),
        ("second_repl_offset", "-1"),
        ("repl_backlog_histlen", &offset),
    ] {
        assert_eq!(client.info(field), value, "{field}");
    }
    assert!(
        client
            .call("CLIENT LIST TYPE master")
            .text()
            .contains("flags=M")
    );
    assert!(
        master_client
            .call("CLIENT LIST TYPE replica")
            .text()
            .contains("flags=S")
    );
}

#[test]
fn a_replica_logs_in_as_its_settings_say() {
    let master = ours(4).args("--requirepass secret").start();
    let mut admin = master.client();
    admin.check(
        "AUTH secret => OK
         SET a 1 => OK
         ACL SETUSER copier on >other +psync +replconf +ping => OK",
    );
    let config = format!("replicaof 127.0.0.1 {}\nmasterauth wrong", master.port());
    let replica = ours(1).config(config).start();
    replica.wait_for_log("WRONGPASS");
    let mut client = replica.client();
    assert_eq!(client.info("master_link_down_since_seconds"), "-1");
    client.check("CONFIG SET masteruser copier masterauth other => OK");
    client.wait_for("GET a", r#""1""#);
    client.check("REPLICAOF NO ONE => OK\nCONFIG REWRITE => OK");
    let rewritten = std::fs::read_to_string(replica.config_path()).unwrap();
    assert!(!rewritten.contains("replicaof 127"));
}

#[test]
fn settings_say_what_a_replica_serves() {
    let (mut master, replica) = pair(ours(1), ours(4));
    master.client().check("SET a 1 => OK\nWAIT 1 0 => 1");
    let mut client = replica.client();
    client.check(
        "CONFIG SET replica-read-only no replica-serve-stale-data no => OK
         SET local 1 => OK",
    );
    master.kill();
    wait_for_link(&replica, "down");
    client.check(
        r#"
        GET a => -MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.
        PSYNC ? -1 => -MASTERDOWN ...
        ECHO hello => "hello"
        CONFIG SET replica-serve-stale-data yes => OK
        MGET a local => ["1", "1"]
        PSYNC ? -1 => -NOMASTERLINK Can't SYNC while not connected with my master
        "#,
    );
}

#[test]
fn becoming_a_replica_ends_waits_and_dooms_queued_writes() {
    let (master, server) = (ours(1).start(), ours(4).start());
    let [mut popper, mut waiter, mut queuer] = [(); 3].map(|()| server.client());
    popper.send("BLPOP a 0");
    waiter.send("WAIT 1 0");
    queuer.check("MULTI => OK\nSET a 1 => QUEUED");
    server.client().wait_for_info("blocked_clients", 2);
    follow(&server, master.port());
    for client in [&mut popper, &mut waiter] {
        client.expect("-UNBLOCKED force unblock from blocking operation...");
        client.expect_closed();
    }
    queuer.check("EXEC => -EXECABORT Transaction discarded because of: READONLY ...");
}

#[test]
fn only_the_master_deletes_a_key_that_is_past_its_time() {
    in_both_shapes(|master, replica| {
        let (mut writer, mut reader) = (master.client(), replica.client());
        writer.check("DEBUG SET-ACTIVE-EXPIRE 0 => OK\nSET a 1 PX 30 => OK\nWAIT 1 0 => 1");
        reader.wait_for("GET a", "nil");
        reader.check("TTL a => -2\nKEYS * => []\nDBSIZE => 1");
        writer.check("DEBUG SET-ACTIVE-EXPIRE 1 => OK");
        reader.wait_for("DBSIZE", "0");
        assert_eq!(reader.info("expired_keys"), "0");
    });
}

#[test]
fn a_writable_replica_deletes_the_keys_that_its_own_clients_gave_a_time() {
    let (master, replica) = pair(ours(1), ours(4).args("--replica-read-only no"));
    let (mut writer, mut client) = (master.client(), replica.client());
    client.check(
        "DEBUG SET-ACTIVE-EXPIRE 0 => OK
         SET a 1 PX 1 => OK
         SET b 1 PX 1 => OK
         SET c 1 EX 100 => OK
         EXPIRE c 200 => 1",
    );
    assert_eq!(client.info("slave_expires_tracked_keys"), "3");
    writer.check("DEBUG SET-ACTIVE-EXPIRE 0 => OK\nSET b 2 PX 30 => OK\nWAIT 1 0 => 1");
    client.wait_for("EXISTS b", "0");
    client.check("DEBUG SET-ACTIVE-EXPIRE 1 => OK");
    client.wait_for_info("slave_expires_tracked_keys", 1);
    client.check("DBSIZE => 2");
}

#[test]
fn messages_and_functions_replicate() {
    let library = |name| {
        let source = format!(
            "#!lua name={name}\nredis.register_function{{function_name='{name}', \
                              callback=function() return 7 end, flags={{'no-writes'}}}}"
        );
        args!["FUNCTION", "LOAD", source]
    };
    let (master, replica) = (ours(4).start(), ours(4).start());
    let (mut writer, mut reader, mut listener) =
        (master.client(), replica.client(), replica.client());
    writer.call(library("before"));
    reader.call(library("dropped"));
    follow(&replica, master.port());
    listener.check(r#"SUBSCRIBE news => ["subscribe", "news", 1]"#);
    writer.call(library("after"));
    writer.check("PUBLISH news hello => 0\nWAIT 1 0 => 1");
    listener.expect(r#"["message", "news", "hello"]"#);
    reader.check(
        "FCALL before 0 => 7\nFCALL after 0 => 7\nFCALL dropped 0 => -ERR Function not found",
    );
}

#[test]
fn a_replicas_readers_see_whole_transactions_and_pipelines_in_order() {
    let (master, replica) = pair(ours(3), ours(4));
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut writer = master.client();
            for n in 1..=1500 {
                let transaction = ["MULTI", "INCR a", "INCR b", "EXEC"].map(|it| it.words());
                writer.pipeline(
                    [
                        &transaction[..],
                        &[args!["SET", "c", n], args!["SET", "d", n]],
                    ]
                    .concat(),
                );
            }
            is_done.store(true, SeqCst);
        });
        let mut reader = replica.client();
        while !is_done.load(SeqCst) {
            let reply = reader.call("MGET a b c d");
            let number = |it: &Value| if it.is_nil() { 0 } else { it.int() };
            let seen = Vec::from_iter(reply.items().iter().map(number));
            assert!(
                seen[0] == seen[1] && seen.is_sorted_by(|a, b| a >= b),
                "{seen:?}"
            );
        }
    });
    assert_equal(&master, &replica);
}

#[test]
fn each_side_gives_up_on_a_silent_link_and_pings_keep_a_quiet_one() {
    let impatient = |threads| ours(threads).args("--repl-timeout 2 --repl-ping-replica-period 1");
    let (master, replica) = (impatient(4).start(), impatient(1).start());
    let proxy = Proxy::to(&master);
    follow(&replica, proxy.port);
    let three_pings = 3 * encode("PING").len() as i64;
    let mut client = replica.client();
    wait_until("three pings", || {
        client.info_number("slave_repl_offset") >= three_pings
    });
    assert_eq!(syncs(&master), [1, 0]);
    proxy.stall_after(0);
    master.wait_for_log("silent for repl-timeout");
    replica.wait_for_log("silent for repl-timeout");
    proxy.flow();
    catch_up(&master, &replica);
    assert_eq!(syncs(&master)[0], 1);
}

#[test]
fn a_replica_reaches_its_master_over_tls() {
    let (certificates, ports) = (
        crate::tls::Certificates::new(),
        [(); 2].map(|()| Port::reserve()),
    );
    let master = ours(4)
        .args(certificates.settings("server", &ports[0]))
        .start();
    let replica = ours(2).args(certificates.settings("client", &ports[1]));
    let replica = replica.args("--tls-replication yes").start();
    fill(&master, "before", 200, 10_000);
    follow(&replica, ports[0].number());
    fill(&master, "after", 200, 10_000);
    assert_equal(&master, &replica);
    let listed = master.client().info("slave0");
    assert!(
        listed.contains(&format!("port={},", ports[1].number())),
        "{listed}"
    );
    wait_until("the traffic is counted", || {
        replica.client().info_number("total_net_repl_input_bytes") > 4_000_000
    });
    assert!(master.client().info_number("total_net_repl_output_bytes") > 4_000_000);
}

#[test]
fn a_replica_whose_disk_fails_waits_for_it_unless_told_not_to() {
    let (master, replica) = pair(ours(1), ours(2).args("--save '3600 1'"));
    let (mut writer, mut client) = (master.client(), replica.client());
    std::fs::remove_dir_all(replica.dir()).unwrap();
    client.call("BGSAVE");
    client.wait_for("PING", "-MISCONF ...");
    writer.check("SET a 1 => OK\nWAIT 1 50 => 0");
    client.check("CONFIG SET replica-ignore-disk-write-errors yes => OK");
    writer.check("WAIT 1 0 => 1");
}

#[test]
fn log_lines_carry_the_letter_of_the_role() {
    let (_master, replica) = pair(ours(1), ours(2));
    let assert_letter = |text: &str, letter: &str| {
        replica.wait_for_log(text);
        let log = replica.log();
        let line = log.lines().find(|line| line.contains(text)).unwrap();
        assert!(
            line.starts_with(&format!("{}:{letter} ", replica.pid())),
            "{line}"
        );
    };
    assert_letter("Finished with success", "S");
    replica.client().check("REPLICAOF NO ONE => OK");
    assert_letter("MASTER MODE enabled", "M");
}

#[test]
fn a_replica_that_waits_for_its_disk_notices_that_its_master_is_gone() {
    let (mut master, replica) = pair(ours(1), ours(2).args("--save '3600 1'"));
    let mut client = replica.client();
    std::fs::remove_dir_all(replica.dir()).unwrap();
    client.call("BGSAVE");
    client.wait_for("PING", "-MISCONF ...");
    master.client().check("SET a 1 => OK\nWAIT 1 300 => 0");
    master.kill();
    wait_for_link(&replica, "down");
}

#[test]
fn a_replica_evicts_only_if_it_is_told_to() {
    let limit = "--maxmemory 1 --maxmemory-policy allkeys-random";
    let (master, replica) = pair(ours(1), ours(2).args(limit));
    fill(&master, "key", 100, 100);
    assert_equal(&master, &replica);
    let mut client = replica.client();
    client.check("CONFIG SET replica-ignore-maxmemory no => OK");
    client.wait_for("DBSIZE", "0");
}

#[test]
fn a_replica_hears_of_a_transactions_writes_in_their_order() {
    let (master, replica) = pair(ours(4), ours(4).args("--notify-keyspace-events E$"));
    let mut subscriber = replica.client();
    subscriber.call("SUBSCRIBE __keyevent@0__:set");
    let [a, b, c, d] = keys_on_each_shard("key");
    let commands = format!("MULTI|SET {c} 1|MSET {d} 1 {a} 1|SET {b} 1|SET {a} 2|EXEC");
    master.client().pipeline(commands.split('|'));
    for key in [&c, &d, &a, &b, &a] {
        assert_eq!(subscriber.read().items()[2].text(), *key);
    }
}
