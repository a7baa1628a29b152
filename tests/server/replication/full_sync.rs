//! Full syncs: under every kind of change, cut short, slow, and to several replicas at once.

use super::writes::keep_writing;
use super::*;

const MB: i64 = 1 << 20;

#[test]
fn a_sync_ends_equal_while_tables_split_and_keys_expire() {
    for (threads, diskless) in [(4, "yes"), (1, "no")] {
        let master = ours(threads)
            .args(args!["--repl-diskless-sync", diskless])
            .start();
        let (replica, mut client) = (ours(3).start(), master.client());
        fill(&master, "{one}old", 3000, 100);
        fill(&master, "spread", 2000, 100);
        let expire = |n| args!["PEXPIRE", format!("spread:{n}"), 1 + n];
        client.pipeline((0..1000).map(expire));
        client.check("CONFIG SET rdb-key-save-delay 100000 => OK");
        start_following(&replica, master.port());
        master.wait_for_log("Starting BGSAVE for SYNC");
        keep_writing(&master, || {
            fill(&master, "{one}new", 8000, 10);
            client.pipeline(
                (0..3000)
                    .step_by(3)
                    .map(|n| args!["DEL", format!("{{one}}old:{n}")]),
            );
            client.wait_for("EXISTS spread:999", "0");
            assert_eq!(replica.client().info("master_sync_in_progress"), "1");
            client.check("CONFIG SET rdb-key-save-delay 0 => OK");
            wait_for_link(&replica, "up");
        });
        client.wait_for_info("expired_keys", 1000);
        assert_equal(&master, &replica);
        assert_eq!(syncs(&master), [1, 0]);
    }
}

#[test]
fn keys_that_are_evicted_during_a_sync_do_not_come_back() {
    let master = ours(4).args("--maxmemory-policy allkeys-random").start();
    let (replica, mut client) = (ours(2).args("--maxmemory 1mb").start(), master.client());
    fill(&master, "old", 8000, 2000);
    let limit = client.info_number("used_memory");
    client.check(&format!(
        "CONFIG SET maxmemory {limit} rdb-key-save-delay 100000 => OK"
    ));
    start_following(&replica, master.port());
    master.wait_for_log("Starting BGSAVE for SYNC");
    fill(&master, "new", 8000, 2000);
    assert!(client.info_number("evicted_keys") > 4000);
    assert_eq!(replica.client().info("master_sync_in_progress"), "1");
    client.check("CONFIG SET maxmemory 0 rdb-key-save-delay 0 => OK");
    assert_equal(&master, &replica);
    // What the replica was owed must not have crowded the keys out.
    client.check("DBSIZE => 4000..=12000");
    assert_eq!(
        (syncs(&master), replica.client().info_number("evicted_keys")),
        ([1, 0], 0)
    );
}

#[test]
fn replicas_that_come_together_share_a_snapshot_and_not_a_pace() {
    let sharing = "--repl-diskless-sync-delay 600 --repl-diskless-sync-max-replicas 3";
    let master = ours(4).args(sharing).start();
    fill(&master, "key", 400, 100_000);
    let (replicas, proxy) = (
        [1, 4, 2].map(|threads| ours(threads).start()),
        Proxy::to(&master),
    );
    proxy.stall_after(1000);
    for (replica, port) in replicas
        .iter()
        .zip([proxy.port, master.port(), master.port()])
    {
        start_following(replica, port);
    }
    master.client().check("SET later 1 => OK");
    replicas[1..]
        .iter()
        .for_each(|it| assert_equal(&master, it));
    proxy.flow();
    assert_equal(&master, &replicas[0]);
    assert_eq!(master.log().matches("Starting BGSAVE for SYNC").count(), 1);
}

#[test]
fn a_sync_that_is_cut_or_called_off_leaves_the_data_as_it_was() {
    let (master, replica) = (ours(4).start(), ours(4).start());
    fill(&master, "key", 500, 1000);
    let (proxy, mut client) = (Proxy::to(&master), replica.client());
    client.check("SET old 1 => OK");
    let unchanged = r#"KEYS * => ["old"]"#;
    proxy.stall_after(200_000);
    start_following(&replica, proxy.port);
    proxy.wait_for_stall();
    client.wait_for_info("async_loading", 1);
    client.check(unchanged);
    proxy.cut();
    replica.wait_for_log("Cannot sync with the master");
    client.check(unchanged);
    proxy.stall_after(200_000);
    proxy.wait_for_stall();
    client.check("REPLICAOF NO ONE => OK");
    proxy.flow();
    client.wait_for_info("async_loading", 0);
    client.check(unchanged);
    follow(&replica, master.port());
    assert_equal(&master, &replica);
}

#[test]
fn a_stalled_sync_under_heavy_writes_costs_little_memory_and_is_not_repeated() {
    let master = ours(4)
        .args("--client-output-buffer-limit 'replica 2mb 1mb 1'")
        .start();
    let (replica, proxy, mut client) = (ours(4).start(), Proxy::to(&master), master.client());
    fill(&master, "key", 800, 100_000);
    let before = client.info_number("used_memory");
    proxy.stall_after(100_000);
    start_following(&replica, proxy.port);
    proxy.wait_for_stall();
    // The snapshot is owed every old value, and the stream every new one: 160 MB in all.
    fill(&master, "key", 800, 100_001);
    wait_until("most of it is on disk", || {
        client.info_number("used_memory") < before + 64 * MB
    });
    proxy.flow();
    assert_equal(&master, &replica);
    assert_eq!(syncs(&master), [1, 0]);
    assert_eq!(std::fs::read_dir(master.dir()).unwrap().count(), 0);
}

#[test]
fn a_replica_that_loads_slowly_takes_the_stream_off_its_master() {
    let master = ours(1).start();
    fill(&master, "key", 100, 10);
    let (replica, mut client) = (
        ours(1).args("--key-load-delay 30000").start(),
        master.client(),
    );
    start_following(&replica, master.port());
    master.wait_for_log("succeeded");
    fill(&master, "later", 300, 100_000);
    wait_until("the master has sent it all", || {
        client.info_number("mem_total_replication_buffers") <= MB
    });
    assert_eq!(replica.client().info("master_sync_in_progress"), "1");
    client.check("WAIT 1 10 => 0");
    assert_equal(&master, &replica);
}

#[test]
fn what_waits_for_a_stalled_replica_counts_as_its_memory_and_not_as_data() {
    for threads in [1, 4] {
        let (master, replica) = (ours(threads).start(), ours(1).start());
        let (proxy, mut client) = (Proxy::to(&master), master.client());
        follow(&replica, proxy.port);
        proxy.stall_after(0);
        (0..200).for_each(|_| fill(&master, "key", 1, 100_000));
        assert!(client.info_number("mem_clients_slaves") > 4 * MB);
        assert!(client.info_number("used_memory_overhead") > 4 * MB);
        assert_eq!(client.info_number("mem_replication_backlog"), MB);
    }
}

#[test]
fn a_replica_that_falls_too_far_behind_is_dropped_and_comes_back() {
    let limits = "--client-output-buffer-limit 'replica 2mb 0 0' --repl-spool-limit 2mb";
    let (master, replica) = (ours(4).args(limits).start(), ours(1).start());
    let (proxy, mut client) = (Proxy::to(&master), master.client());
    follow(&replica, proxy.port);
    proxy.stall_after(0);
    fill(&master, "key", 200, 100_000);
    client.wait_for_info("client_output_buffer_limit_disconnections", 1);
    client.wait_for_info("mem_total_replication_buffers", MB);
    proxy.cut();
    proxy.stall_after(10_000);
    master.wait_for_log("its offset is outside the backlog");
    proxy.wait_for_stall();
    fill(&master, "key", 30, 100_000);
    master.wait_for_log("passed repl-spool-limit");
    proxy.flow();
    assert_equal(&master, &replica);
}

#[test]
fn a_replicas_aof_follows_a_full_sync() {
    let (master, mut replica) = (ours(4).start(), ours(2).args("--appendonly yes").start());
    replica.client().check("SET old 1 => OK");
    let mut client = master.client();
    client.check("SET a 1 => OK");
    follow(&replica, master.port());
    client.check("SET b 2 => OK\nWAITAOF 0 1 0 => [0, 1]");
    replica.kill();
    replica.restart();
    replica.client().check(r#"KEYS * => sorted ["a", "b"]"#);
}

#[test]
fn a_full_sync_goes_down_a_chain() {
    let (top, middle) = pair(ours(1), ours(4));
    let (bottom, other) = (ours(2).start(), ours(3).start());
    follow(&bottom, middle.port());
    top.client().check("SET a 1 => OK");
    assert_equal(&top, &bottom);
    other.client().check("SET b 1 => OK");
    start_following(&middle, other.port());
    assert_equal(&other, &bottom);
}

#[test]
fn save_rules_count_what_a_full_sync_brings() {
    let (master, mut replica) = (ours(1).start(), ours(2).args("--save '1 3'").start());
    master.client().check("MSET a 1 b 2 c 3 => OK");
    follow(&replica, master.port());
    replica.wait_for_log("DB saved on disk");
    replica.kill();
    replica.restart();
    replica.client().check("DBSIZE => 3");
}

#[test]
fn replaying_the_aof_at_either_end_repeats_no_write() {
    let logging = |threads| ours(threads).args("--appendonly yes");
    let (master, replica) = pair(logging(4), logging(2));
    for (server, count) in [(&master, 1), (&replica, 2)] {
        let mut client = master.client();
        client.check(&format!("INCR n => {count}"));
        // By its answer, the replica's AOF has a base.
        client.call("WAITAOF 0 1 0");
        catch_up(&master, &replica);
        server.client().check("DEBUG LOADAOF => OK");
        assert_equal(&master, &replica);
    }
}
