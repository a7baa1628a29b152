//! When a replica goes on from where it was, and when it must not.

use super::writes::{keep_writing, write_at_random};
use super::*;

#[test]
fn a_link_that_is_cut_at_any_byte_continues() {
    for_seeds(1, |rng| {
        let (master, replica) = (
            ours(4).args("--repl-backlog-size 64mb").start(),
            ours(3).start(),
        );
        let proxy = Proxy::to(&master);
        follow(&replica, proxy.port);
        for round in 1..=6 {
            proxy.stall_after(rng.usize(1..2000));
            write_at_random(&master, rng, 300);
            proxy.wait_for_stall();
            proxy.cut();
            proxy.flow();
            master.client().wait_for_info("sync_partial_ok", round);
            catch_up(&master, &replica);
        }
        writes::assert_same_data(&master, &replica);
        assert_eq!(syncs(&master), [1, 6]);
    });
}

#[test]
fn killing_the_link_at_either_end_under_load_loses_and_repeats_nothing() {
    let (master, replica) = pair(ours(4).args("--repl-backlog-size 64mb"), ours(4));
    keep_writing(&master, || {
        for round in 1..=6 {
            let (server, kind) = [(&master, "replica"), (&replica, "master")][round % 2];
            server
                .client()
                .wait_for(args!["CLIENT", "KILL", "TYPE", kind], "1");
            master.client().wait_for_info("sync_partial_ok", round);
            wait_for_link(&replica, "up");
        }
    });
    assert_equal(&master, &replica);
    assert_eq!(syncs(&master)[0], 1);
}

#[test]
fn the_backlog_has_one_size_however_writes_are_skewed() {
    let (master, replica) = (
        ours(4).args("--repl-backlog-size 256kb").start(),
        ours(1).start(),
    );
    let (proxy, mut client) = (Proxy::to(&master), master.client());
    follow(&replica, proxy.port);
    for (prefix, keys, expected) in [
        ("{hot}", 200, [1, 1]),
        ("spread", 200, [1, 2]),
        ("{hot}", 300, [2, 2]),
    ] {
        proxy.stall_after(0);
        proxy.cut();
        client.wait_for_info("connected_slaves", 0);
        fill(&master, prefix, keys, 1000);
        assert!(client.info_number("repl_backlog_histlen") <= 256 << 10);
        assert!(client.info_number("mem_total_replication_buffers") <= 256 << 10);
        proxy.flow();
        assert_equal(&master, &replica);
        assert_eq!(syncs(&master), expected);
    }
}

#[test]
fn after_a_promotion_the_others_continue_from_the_new_master() {
    let (old, new) = pair(ours(4), ours(2));
    let (sibling, grandchild) = (ours(1).start(), ours(3).start());
    follow(&sibling, old.port());
    old.client()
        .check("SELECT 5 => OK\nINCR n => 1\nWAIT 2 0 => 2");
    follow(&grandchild, sibling.port());
    old.client()
        .check("SELECT 5 => OK\nINCR n => 2\nWAIT 2 0 => 2");
    catch_up(&old, &new);
    let mut client = new.client();
    client.check("REPLICAOF NO ONE => OK\nINCR n => 1");
    assert_eq!(
        client.info("master_replid2"),
        old.client().info("master_replid")
    );
    for server in [&sibling, &old] {
        follow(server, new.port());
    }
    client.check("SELECT 5 => OK\nINCR n => 3");
    for server in [&sibling, &old, &grandchild] {
        assert_equal(&new, server);
    }
    assert_eq!((syncs(&new), syncs(&sibling)), ([0, 2], [1, 1]));
}

#[test]
fn a_promotion_under_load_falls_between_two_writes() {
    let (master, promoted) = pair(ours(4), ours(4).args("--repl-backlog-size 64mb"));
    let below = ours(2).start();
    follow(&below, promoted.port());
    keep_writing(&master, || {
        let mut client = promoted.client();
        wait_until("writes arrive", || {
            client.info_number("master_repl_offset") > 100_000
        });
        client.check("REPLICAOF NO ONE => OK\nSET own 1 => OK");
    });
    assert_equal(&promoted, &below);
    assert_eq!(syncs(&promoted), [1, 1]);
}

#[test]
fn a_master_with_writes_of_its_own_starts_over() {
    in_both_shapes(|old, new| {
        new.client()
            .check("REPLICAOF NO ONE => OK\nSET kept 1 => OK");
        let demotion = args!["REPLICAOF", "127.0.0.1", new.port()];
        old.client().pipeline([args!["SET", "lost", 1], demotion]);
        assert_equal(new, old);
        old.client().check("EXISTS lost => 0");
        assert_eq!(new.client().info("sync_partial_err"), "1");
    });
}

#[test]
fn a_replica_continues_after_a_clean_restart_with_any_thread_count() {
    let master = ours(4).start();
    let settings = args![
        "--replicaof",
        "127.0.0.1",
        master.port(),
        "--save",
        "3600 1"
    ];
    let mut replica = ours(4).args(settings).start();
    wait_for_link(&replica, "up");
    let mut client = master.client();
    client.check("SELECT 2 => OK\nINCR n => 1\nWAIT 1 0 => 1");
    replica.stop();
    client.check("INCR n => 2");
    replica.restart_with(|same| same.threads(1));
    assert_equal(&master, &replica);
    // The snapshot of the clean stop still says where it stands.
    replica.kill();
    client.check("INCR n => 3");
    replica.restart();
    assert_equal(&master, &replica);
    assert_eq!(syncs(&master), [1, 2]);
}

#[test]
fn a_backlog_that_nobody_uses_is_dropped_with_its_name() {
    let (master, replica) = pair(ours(4).args("--repl-backlog-ttl 1"), ours(1));
    let mut client = master.client();
    let id = client.info("master_replid");
    replica.client().check("REPLICAOF NO ONE => OK");
    client.wait_for_info("repl_backlog_active", 0);
    assert_ne!(client.info("master_replid"), id);
    client.check("SET a 1 => OK");
    follow(&replica, master.port());
    client.check("SET b 1 => OK");
    assert_equal(&master, &replica);
}

#[test]
fn a_replica_with_an_aof_continues_after_a_clean_restart_and_after_no_other() {
    let master = ours(4).args("--repl-backlog-size 64mb").start();
    let settings = args![
        "--replicaof",
        "127.0.0.1",
        master.port(),
        "--appendonly",
        "yes"
    ];
    let mut replica = ours(4).args(settings).start();
    wait_for_link(&replica, "up");
    let mut client = master.client();
    client.check("SELECT 2 => OK\nINCR n => 1\nWAITAOF 0 1 0 => [0, 1]");
    for (threads, continued) in [(1, 1), (4, 2)] {
        keep_writing(&master, || {
            replica.stop();
        });
        client.call("INCR n");
        replica.restart_with(|same| same.threads(threads));
        assert_equal(&master, &replica);
        assert_eq!(syncs(&master), [1, continued]);
    }
    // Its AOF has grown past the offset of the last clean stop.
    replica.kill();
    replica.restart();
    assert_equal(&master, &replica);
    assert_eq!(syncs(&master), [2, 2]);
}

#[test]
fn a_replica_whose_snapshot_was_repaired_syncs_in_full() {
    let master = ours(1).start();
    fill(&master, "key", 400, 100);
    let settings = args![
        "--replicaof",
        "127.0.0.1",
        master.port(),
        "--save",
        "3600 1"
    ];
    let mut replica = ours(4).args(settings).start();
    assert_equal(&master, &replica);
    replica.stop();
    let files = std::fs::read_dir(replica.dir())
        .unwrap()
        .map(|it| it.unwrap().path());
    for path in files.filter(|it| it.to_str().unwrap().ends_with("-2.rdb")) {
        let bytes = std::fs::read(&path).unwrap();
        std::fs::write(path, &bytes[..bytes.len() / 2]).unwrap();
    }
    let mut repair = std::process::Command::new(env!("CARGO_BIN_EXE_slotwise"));
    let repaired = repair.args(["check", "--fix"]).arg(replica.dir()).output();
    assert!(repaired.unwrap().status.success());
    replica.restart();
    assert_equal(&master, &replica);
    assert_eq!(syncs(&master), [2, 0]);
}
