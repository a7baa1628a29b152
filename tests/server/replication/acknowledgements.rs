//! WAIT, WAITAOF, `min-replicas-to-write`, and a shutdown that waits.

use super::*;
use std::time::{Duration, Instant};

#[test]
fn wait_counts_the_replicas_that_have_the_clients_writes() {
    in_both_shapes(|master, replica| {
        let (mut client, mut other) = (master.client(), master.client());
        client.check("SET a 1 => OK\nWAIT 1 0 => 1\nWAIT 2 20 => 1");
        replica.freeze();
        other.check("SET b 1 => OK\nWAIT 1 20 => 0");
        client.check("WAIT 1 0 => 1");
        let replies = client.pipeline(["SET c 1", "WAIT 1 20", "MULTI", "WAIT 1 0", "EXEC"]);
        replies[1].expect("0");
        replies[4].expect("[0]");
        let id = client.call("CLIENT ID").int();
        client.send("WAIT 1 0");
        other.wait_for(args!["CLIENT", "UNBLOCK", id], "1");
        client.expect("0");
        client.send("WAIT 1 0");
        client.expect_silence();
        replica.thaw();
        client.expect("1");
        client.check(
            "WAIT x 0  => -ERR value is not an integer or out of range
             WAIT 1 -1 => -ERR timeout is negative",
        );
    });
}

#[test]
fn waitaof_counts_synced_files() {
    let (master, replica) = pair(ours(4), ours(1));
    let mut client = master.client();
    client.check(
        "SET a 1 => OK
         WAITAOF 1 0 0  => -ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.
         WAITAOF 2 0 0  => -ERR value is out of range...
         WAITAOF 0 1 50 => [0, 0]
         CONFIG SET appendonly yes => OK
         WAITAOF 1 0 0  => [1, 0]",
    );
    replica
        .client()
        .check("CONFIG SET appendonly yes appendfsync always => OK");
    client.check(
        "WAITAOF 1 1 0 => [1, 1]
         INCR a => 2
         WAITAOF 1 1 0 => [1, 1]
         CONFIG SET appendfsync no => OK
         INCR a => 3
         WAITAOF 0 1 0 => [0, 1]",
    );
    client.send("WAITAOF 1 0 0");
    master.client().wait_for_info("blocked_clients", 1);
    master.client().check("CONFIG SET appendonly no => OK");
    client.expect("-ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
}

#[test]
fn no_write_that_wait_confirmed_is_missing_after_a_promotion() {
    let (mut master, replica) = pair(ours(4), ours(3));
    let writers = [0, 1, 2, 3].map(|writer| {
        let mut client = master.client();
        std::thread::spawn(move || {
            let write = [encode(args!["INCR", writer]), encode("WAIT 1 0")].concat();
            let mut confirm = || {
                client.try_send_raw(&write)?;
                client.try_read()?;
                client.try_read().inspect(|count| count.expect("1"))
            };
            (0..).take_while(|_| confirm().is_ok()).count() as i64
        })
    });
    let mut client = replica.client();
    for writer in 0..4 {
        client.wait_for(args!["STRLEN", writer], "3..=9");
    }
    master.freeze();
    client.check("REPLICAOF NO ONE => OK");
    master.kill();
    for (writer, confirmed) in writers.into_iter().enumerate() {
        let lead = client.call(args!["GET", writer]).int() - confirmed.join().unwrap();
        assert!((0..=1).contains(&lead), "{lead}");
    }
}

#[test]
fn a_partitioned_master_stops_taking_writes_in_time() {
    let master = ours(4)
        .args("--min-replicas-to-write 1 --min-replicas-max-lag 1")
        .start();
    let (replica, proxy, mut client) = (ours(1).start(), Proxy::to(&master), master.client());
    let refusal = "-NOREPLICAS Not enough good replicas to write.";
    client.call("MSET a 1 b 1").expect(refusal);
    follow(&replica, proxy.port);
    client.wait_for("SET a 1", "OK");
    client.check("WAIT 1 0 => 1");
    assert_eq!(client.info("min_slaves_good_slaves"), "1");
    proxy.stall_after(0);
    let (cut_at, mut last_accepted) = (Instant::now(), Duration::ZERO);
    wait_until("writes are refused", || {
        let sent_after = cut_at.elapsed();
        let is_refused = client.call("SET a 1").matches(refusal);
        last_accepted = if is_refused {
            last_accepted
        } else {
            sent_after
        };
        is_refused
    });
    // Lag counts in whole seconds, and an acknowledgement may have been on its way.
    assert!(
        last_accepted < Duration::from_millis(2500),
        "{last_accepted:?}"
    );
    client.check(
        r#"GET a => "1"
        EVAL "return redis.call('del', 'a')" 0 => -NOREPLICAS ..."#,
    );
    proxy.flow();
    client.wait_for("SET a 2", "OK");
}

#[test]
fn a_shutdown_waits_for_a_replica_that_lags() {
    let (mut master, replica) = (ours(4).start(), ours(1).start());
    let (proxy, mut client) = (Proxy::to(&master), master.client());
    follow(&replica, proxy.port);
    proxy.stall_after(0);
    client.check("SET a 1 => OK");
    master.signal(libc::SIGTERM);
    wait_until("it waits", || {
        client.try_info("shutdown_in_milliseconds").is_some()
    });
    proxy.flow();
    assert!(master.wait_for_exit().success());
    replica.client().check(r#"GET a => "1""#);
}
