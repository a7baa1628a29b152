//! Failovers among our own nodes.

use super::resharding::shard_numbers;
use super::*;
use std::net::TcpListener;

#[test]
fn a_replica_replaces_a_dead_master_which_comes_back_as_its_replica() {
    let mut nodes: [Server; 4] = cluster(2, 3);
    nodes[0].client().check("SET b 1\nWAIT 1 30000 => 1");
    hurry(&nodes);
    nodes[0].kill();
    wait_until_master(&nodes[3]);
    nodes[3].client().wait_for("INCR b", "2");
    (nodes[1].client()).wait_for("GET b", &format!("-MOVED 3300 {}", at(&nodes[3])));
    nodes[0].restart();
    assert!(nodes[0].client().call("SET b 9").is_error());
    wait_until_follows(&nodes[0], &nodes[3]);
    wait_for_agreement(&nodes);
    nodes[0].client().check(
        "READONLY
         GET b => \"2\"
         EVAL \"return redis.call('set', 'b', 1)\" 1 b => -READONLY ...",
    );
}

#[test]
fn a_master_in_a_minority_stops_serving_until_the_others_are_back() {
    let mut nodes: [Server; 3] = cluster(1, 3);
    let mut blocked = nodes[0].client();
    blocked.send("BLPOP b 0");
    nodes[0].client().wait_for_info("blocked_clients", 1);
    hurry(&nodes);
    nodes[1..].iter_mut().for_each(Server::freeze);
    blocked.expect("-CLUSTERDOWN The cluster is down");
    blocked.check("SET b 1 => -CLUSTERDOWN The cluster is down");
    nodes[1..].iter_mut().for_each(Server::thaw);
    blocked.wait_for("SET b 1", "OK");
}

#[test]
fn a_manual_failover_loses_no_write_and_force_and_takeover_need_no_master() {
    let mut nodes: [Server; 4] = cluster(4, 3);
    let mut writer = nodes[0].client();
    let mut count = writer.call("INCR b").int();
    nodes[3].client().check("CLUSTER FAILOVER => OK");
    wait_until("the old master redirects", || {
        let replies = writer.pipeline(["INCR b"; 20]);
        count += replies.iter().filter(|it| !it.is_error()).count() as i64;
        replies[19].matches(&format!("-MOVED 3300 {}", at(&nodes[3])))
    });
    wait_until_master(&nodes[3]);
    nodes[3].client().check(&format!("GET b => \"{count}\""));
    wait_until_follows(&nodes[0], &nodes[3]);
    wait_for_agreement(&nodes);

    nodes[3].freeze();
    nodes[0].client().check("CLUSTER FAILOVER FORCE => OK");
    wait_until_master(&nodes[0]);
    nodes[3].thaw();
    wait_until_follows(&nodes[3], &nodes[0]);

    nodes[..3].iter_mut().for_each(Server::freeze);
    (nodes[3].client()).check("CLUSTER FAILOVER TAKEOVER => OK\nROLE => [\"master\", ...]");
    nodes[..3].iter_mut().for_each(Server::thaw);
    wait_until_follows(&nodes[0], &nodes[3]);
    wait_for_agreement(&nodes);
}

#[test]
fn a_master_in_a_minority_stops_serving_while_its_first_core_is_in_migrate() {
    let mut nodes: [Server; 3] = cluster(4, 3);
    let mut migrator = None;
    wait_until("the only client is on the first core", || {
        migrator = None;
        let client = migrator.insert(nodes[0].client());
        shard_numbers(client, "clients=") == [1, 0, 0, 0]
            && shard_numbers(client, "first_slot=")[1] < 3300
    });
    let (mut migrator, mut writer) = (migrator.unwrap(), nodes[0].client());
    let mut keys = (0..).map(|n| format!("key{n}"));
    let key = keys.find(|key| slot_of(key) < 1000).unwrap();
    writer.check(&format!(
        "SET {key} 1\nCONFIG SET cluster-node-timeout 2000"
    ));
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    silent.set_nonblocking(true).unwrap();
    let (port, mut link) = (silent.local_addr().unwrap().port(), None);
    migrator.send(format!("MIGRATE 127.0.0.1 {port} {key} 0 600000"));
    wait_until("MIGRATE has connected", || {
        link = silent.accept().ok();
        link.is_some()
    });
    nodes[1..].iter_mut().for_each(Server::freeze);
    writer.wait_for("SET b 1", "-CLUSTERDOWN The cluster is down");
    nodes[1..].iter_mut().for_each(Server::thaw);
    drop(link);
    assert!(migrator.read().is_error());
    writer.wait_for("SET b 1", "OK");
}
