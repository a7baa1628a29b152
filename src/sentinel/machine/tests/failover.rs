use crate::sentinel::machine::simulation::{FIRST_SERVER, SENTINELS, World, host_of};

const MASTER: usize = FIRST_SERVER;

/// Kills the master, and returns the replica that takes its place.
fn fail_over(world: &mut World) -> usize {
    world.kill(MASTER);
    world.run_until("a new master", |world| {
        let mut masters = (0..SENTINELS).filter_map(|node| world.master_of(node));
        masters.all(|master| master != MASTER) && world.saw("+failover-end")
    });
    world.master_of(0).unwrap()
}

fn leader(world: &World) -> usize {
    world
        .events
        .iter()
        .find(|it| it.1 == "+elected-leader")
        .unwrap()
        .0
}

fn channels_of(world: &World, node: usize) -> Vec<&'static str> {
    world
        .events
        .iter()
        .filter(|it| it.0 == node)
        .map(|it| it.1)
        .collect()
}

#[test]
fn the_replica_is_chosen_by_priority_then_offset_then_run_id() {
    // Priority, offset and run id of three replicas, and which of them wins.
    let cases = [
        ([(100, 9, "a"), (10, 1, "b"), (0, 99, "c")], 1),
        ([(100, 1, "a"), (100, 2, "b"), (100, 3, "c")], 2),
        ([(100, 3, "c"), (100, 3, "B"), (100, 2, "a")], 1),
    ];
    for (replicas, winner) in cases {
        let mut world = World::new(1, 4, 3, "");
        // The sentinels have not read these yet when the master dies.
        for (node, (priority, offset, run_id)) in (MASTER + 1..).zip(replicas) {
            let server = world.server(node);
            (server.priority, server.offset, server.run_id) = (priority, offset, run_id.repeat(40));
        }
        assert_eq!(fail_over(&mut world), MASTER + 1 + winner);
    }
}

#[test]
fn replicas_that_are_down_or_long_disconnected_are_passed_over() {
    let mut world = World::new(1, 4, 3, "");
    world.server(MASTER + 3).priority = 200;
    world.server(MASTER + 1).synced_at = u64::MAX;
    world.run_for(20_000);
    world.freeze(MASTER + 2);
    assert_eq!(fail_over(&mut world), MASTER + 3);
}

#[test]
fn priority_0_is_never_promoted() {
    let mut world = World::new(1, 2, 3, "");
    world.server(MASTER + 1).priority = 0;
    world.kill(MASTER);
    world.run_until("the abort", |world| {
        world.saw("-failover-abort-no-good-slave")
    });
    assert_eq!(world.servers_that_are_masters(), [MASTER]);
    assert!(
        world
            .command(leader(&world), "failover m")
            .starts_with("-NOGOODSLAVE")
    );
}

#[test]
fn replicas_are_repointed_within_parallel_syncs() {
    for limit in [1, 2] {
        let config = format!("sentinel parallel-syncs m {limit}\nsentinel failover-timeout m 9000");
        let mut world = World::new(1, 5, 3, &config);
        fail_over(&mut world);
        let (mut syncing, mut most, mut done) = (0, 0, 0);
        for channel in channels_of(&world, leader(&world)) {
            match channel {
                "+slave-reconf-sent" => syncing += 1,
                "+slave-reconf-done" => (syncing, done) = (syncing - 1, done + 1),
                _ => {}
            }
            most = most.max(syncing);
        }
        assert_eq!((most, done), (limit, 3));
    }
}

#[test]
fn a_replica_that_never_syncs_holds_the_others_only_until_the_timeout() {
    let mut world = World::new(1, 4, 3, "");
    world.kill(MASTER);
    world.run_until("a sync", |world| world.saw("+slave-reconf-inprog"));
    world.server(MASTER + 2).synced_at = u64::MAX;
    world.run_until("the end", |world| world.saw("+failover-end-for-timeout"));
    world.run_for(100);
    assert!(world.saw("+slave-reconf-sent-be"));
    assert_eq!(world.server(MASTER + 3).upstream, Some(MASTER + 1));
}

#[test]
fn the_old_master_and_a_stray_replica_are_brought_back() {
    let mut world = World::new(1, 3, 3, "");
    let master = fail_over(&mut world);
    world.revive(MASTER);
    world.server(MASTER + 2).upstream = Some(MASTER);
    assert_eq!(world.settle(), master);
    assert!(world.saw("+convert-to-slave") && world.saw("+fix-slave-config"));
}

#[test]
fn too_few_opinions_are_no_objective_down() {
    let mut world = World::new(1, 3, 4, "");
    world.partition(&[0, 1, MASTER]);
    world.run_for(10_000);
    assert!(world.saw("+sdown") && !world.saw("+odown"));
}

#[test]
fn a_leader_needs_the_quorum_as_well_as_a_majority() {
    let mut world = World::new(1, 3, 4, "");
    // They can say that the master is down, but cannot vote.
    world.disk(0).is_broken = true;
    world.disk(1).is_broken = true;
    world.kill(MASTER);
    world.run_for(20_000);
    assert!(world.saw("-failover-abort-not-elected") && !world.saw("+elected-leader"));
    world.revive(0);
    assert_eq!(fail_over(&mut world), MASTER + 1);
}

#[test]
fn a_vote_is_given_once_in_an_epoch_even_across_a_restart() {
    let mut world = World::new(1, 3, 3, "");
    let ask = |epoch, id| {
        format!(
            "is-master-down-by-addr {} 7000 {epoch} {id}",
            host_of(MASTER)
        )
    };
    assert_eq!(world.command(0, &ask(7, "x")), "*3 :0 $1 x :7");
    assert_eq!(world.command(0, &ask(7, "y")), "*3 :0 $1 x :7");
    world.kill(0);
    world.revive(0);
    assert_eq!(world.command(0, &ask(7, "y")), "*3 :0 $1 * :7");
    assert_eq!(world.command(0, &ask(-1, "y")), "*3 :0 $1 * :7");
    world.disk(0).is_broken = true;
    assert_eq!(world.command(0, &ask(8, "y")), "*3 :0 $1 * :0");
    world.disk(0).is_broken = false;
    assert_eq!(world.command(0, &ask(8, "z")), "*3 :0 $1 y :8");
}

#[test]
fn a_sentinel_that_stood_still_does_nothing_until_tilt_ends() {
    let mut world = World::new(1, 3, 1, "");
    world.freeze(0);
    world.run_for(5000);
    world.events.clear();
    world.revive(0);
    world.partition(&[0]);
    world.run_until("a judgement", |world| {
        channels_of(world, 0).contains(&"+sdown")
    });
    assert_eq!(channels_of(&world, 0)[..3], ["+tilt", "-tilt", "+sdown"]);
}

#[test]
fn a_forced_failover_needs_no_other_sentinel() {
    let mut world = World::new(1, 3, 3, "");
    world.run_for(1000);
    world.partition(&[1, 2, 3, 4]);
    world.referee.forced = Some(0);
    assert_eq!(world.command(0, "failover m"), "+OK");
    assert!(world.command(0, "failover m").starts_with("-INPROG"));
    world.run_until("the switch", |world| world.saw("+switch-master"));
    world.heal();
    assert_eq!(world.settle(), MASTER + 1);
}

#[test]
fn another_leader_finishes_what_a_crashed_one_began() {
    for moment in ["election", "promotion"] {
        let mut world = World::new(1, 3, 3, "");
        for node in 0..SENTINELS {
            world.command(node, &format!("simulate-failure crash-after-{moment}"));
        }
        world.kill(MASTER);
        world.run_until("a crash", |world| world.dead.len() == 2);
        for node in 0..SENTINELS {
            world.command(node, "simulate-failure help");
        }
        world.run_until("a second try", |world| world.saw("+failover-end"));
        world.heal();
        assert_ne!(world.settle(), MASTER);
    }
}

#[test]
fn only_a_bad_answer_to_ping_counts_as_down() {
    let mut world = World::new(1, 2, 5, "");
    world.server(MASTER).ping_reply = "-LOADING wait\r\n";
    world.server(MASTER + 1).ping_reply = "-MASTERDOWN wait\r\n";
    world.run_for(5000);
    assert!(!world.saw("+sdown"));
    world.server(MASTER + 1).ping_reply = "-BUSY script\r\n";
    world.run_until("SCRIPT KILL", |world| world.saw("-sdown"));
}

#[test]
fn a_master_that_is_slow_to_load_after_a_restart_is_replaced() {
    let mut world = World::new(1, 3, 3, "sentinel master-reboot-down-after-period m 500");
    world.kill(MASTER);
    world.server(MASTER).ping_reply = "-LOADING wait\r\n";
    world.revive(MASTER);
    world.run_until("a promotion", |world| world.saw("+promoted-slave"));
    assert!(world.saw("+reboot"));
}

#[test]
fn a_sentinel_with_a_new_id_replaces_the_one_at_its_address() {
    let mut world = World::new(1, 2, 3, "");
    world.kill(4);
    world.disk(4).lines.retain(|line| !line.contains("myid"));
    world.revive(4);
    world.run_for(5000);
    assert!(world.saw("+sentinel-invalid-addr"));
    assert!(world.command(0, "ckquorum m").starts_with("+OK 5 usable"));
    assert!(world.command(0, "sentinels m").starts_with("*4 "));
}

#[test]
fn names_are_resolved_and_announced() {
    let config = "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes";
    let mut world = World::unstarted(1, 3, 3, config);
    world.uses_names = true;
    for node in 0..SENTINELS {
        world
            .disk(node)
            .lines
            .push(format!("sentinel announce-ip node.{node}"));
    }
    world.start();
    fail_over(&mut world);
    assert_eq!(
        world.command(2, "get-master-addr-by-name m"),
        "*2 $6 node.6 $4 7000"
    );
    assert!(world.command(2, "sentinels m").contains("node.4"));
}

#[test]
fn masters_share_the_links_to_sentinels_and_leave_none_behind() {
    let mut world = World::new(1, 3, 3, "");
    for node in 0..SENTINELS {
        assert_eq!(world.command(node, "monitor n 10.0.0.5 7000 3"), "+OK");
    }
    world.run_for(3000);
    assert!(
        world
            .command(0, "sentinels n")
            .contains("link-refcount $1 2")
    );
    world.command(0, "remove n");
    assert!(
        world
            .command(0, "sentinels m")
            .contains("link-refcount $1 1")
    );
    world.command(0, "remove m");
    assert_eq!(world.sentinels[0].connections.len(), 0);
}

#[test]
fn scripts_get_the_arguments_that_redis_gives() {
    let config = "sentinel notification-script m /bin/n\nsentinel client-reconfig-script m /bin/c";
    let mut world = World::new(1, 3, 3, config);
    fail_over(&mut world);
    let leader = leader(&world);
    for (node, script) in [
        (leader, "/bin/n +sdown master m 10.0.0.5 7000"),
        (leader, "/bin/c m leader start 10.0.0.5 7000 10.0.0.6 7000"),
        (
            (leader + 1) % SENTINELS,
            "/bin/c m observer start 10.0.0.5 7000 10.0.0.6 7000",
        ),
    ] {
        assert!(
            world.scripts.contains(&(node, script.to_owned())),
            "{script}"
        );
    }
}
