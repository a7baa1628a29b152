//! FAILOVER.

use super::*;

#[test]
fn a_master_and_its_replica_trade_places_and_lose_no_write() {
    in_both_shapes(|old, new| {
        let mut writer = old.client();
        let writing = std::thread::spawn(move || {
            (0..)
                .take_while(|_| !writer.call("INCR n").matches("-READONLY ..."))
                .count()
        });
        new.client().wait_for("STRLEN n", "2..=9");
        old.client().check("FAILOVER => OK");
        let accepted = writing.join().unwrap();
        new.client().check(&format!("INCR n => {}", accepted + 1));
        assert_equal(new, old);
        assert_eq!(old.client().info("master_failover_state"), "no-failover");
        assert_eq!(syncs(new), [0, 1]);
    });
}

#[test]
fn a_failover_that_cannot_start_says_why() {
    let (master, replica) = pair(ours(4), ours(1));
    let (port, other) = (replica.port(), master.port());
    master.client().check(&format!(
        "FAILOVER ABORT => -ERR No failover in progress.
         FAILOVER TIMEOUT 0 => -ERR FAILOVER timeout must be greater than 0
         FAILOVER TO 127.0.0.1 => -ERR syntax error
         FAILOVER TO 127.0.0.1 {other} => -ERR FAILOVER target HOST and PORT is not a replica.
         FAILOVER TO 127.0.0.1 {port} FORCE => -ERR FAILOVER with force option requires both...
         PSYNC ? -1 FAILOVER => -ERR PSYNC FAILOVER can't be sent to a master."
    ));
    replica.client().check(
        "FAILOVER => -ERR FAILOVER is not valid when server is a replica.
         PSYNC ? -1 FAILOVER => -ERR PSYNC FAILOVER replid must match my replid.
         REPLICAOF NO ONE => OK
         FAILOVER => -ERR FAILOVER requires connected replicas.",
    );
}

#[test]
fn a_failover_to_a_lagging_replica_times_out_is_aborted_or_is_forced() {
    let (master, mut replica) = pair(ours(4), ours(1));
    let (mut admin, mut writer) = (master.client(), master.client());
    replica.freeze();
    writer.check("INCR n => 1");
    admin.check("FAILOVER TIMEOUT 20 => OK");
    writer.check("INCR n => 2");
    admin.check(
        "FAILOVER => OK
         FAILOVER => -ERR FAILOVER already in progress.
         REPLICAOF NO ONE => -ERR REPLICAOF not allowed while failing over.",
    );
    writer.send("INCR n");
    admin.wait_for_info("blocked_clients", 1);
    assert_eq!(admin.info("master_failover_state"), "waiting-for-sync");
    admin.check("FAILOVER ABORT => OK");
    writer.expect("3");
    admin.check(&format!(
        "FAILOVER TO 127.0.0.1 {} TIMEOUT 20 FORCE => OK",
        replica.port()
    ));
    admin.wait_for_info("master_failover_state", "failover-in-progress");
    replica.thaw();
    assert_equal(&replica, &master);
}

#[test]
fn a_master_whose_successor_refuses_is_the_master_again() {
    let (master, replica) = pair(ours(4), ours(1));
    replica.client().check("ACL SETUSER default -psync => OK");
    master.client().check("FAILOVER => OK\nSET a 1 => OK");
    assert_equal(&master, &replica);
    assert_eq!(syncs(&master), [1, 1]);
}
