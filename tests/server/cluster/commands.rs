//! The CLUSTER subcommands, and what a node serves.

use super::*;

#[test]
fn outside_cluster_mode_they_are_refused() {
    let server = Server::start(1);
    for command in [
        "CLUSTER INFO",
        "CLUSTER KEYSLOT a",
        "CLUSTER ADDSLOTS x",
        "ASKING",
        "READONLY",
    ] {
        (server.client().call(command)).expect("-ERR This instance has cluster support disabled");
    }
}

#[test]
fn a_lone_node_takes_and_gives_up_slots() {
    ours(1).at_1_and_4_threads(|node| {
        let (me, port) = (id(node), node.port());
        node.client().check(&format!(
            r#"
            HELLO 2                          => [... "mode", "cluster", "role", "master", ...]
            GET a                            => -CLUSTERDOWN Hash slot not served
            CLUSTER KEYSLOT a                => 15495
            CLUSTER ADDSLOTS 1 16384         => -ERR Invalid or out of range slot
            CLUSTER ADDSLOTS 1 2 1           => -ERR Slot 1 specified multiple times
            CLUSTER ADDSLOTSRANGE 1 2 3      => -ERR wrong number of arguments for 'cluster|addslotsrange' command
            CLUSTER ADDSLOTSRANGE 2 1        => -ERR start slot number 2 is greater than end slot number 1
            CLUSTER DELSLOTS 1               => -ERR Slot 1 is already unassigned
            CLUSTER ADDSLOTSRANGE 0 9 11 16383 => OK
            CLUSTER ADDSLOTS 10 11           => -ERR Slot 11 is already busy
            CLUSTER SLOTS                    => [[0, 9, ["", {port}, "{me}", []]], [11, 16383, ["", {port}, "{me}", []]]]
            CLUSTER SHARDS                   => [["slots", [0, 9, 11, 16383], "nodes", [["id", "{me}", "port", {port}, "ip", "", "endpoint", "", "role", "master", "replication-offset", 0, "health", "online"]]]]
            GET a                            => -CLUSTERDOWN The cluster is down
            SPUBLISH a x                     => 0
            CONFIG SET cluster-allow-reads-when-down yes cluster-allow-pubsubshard-when-down no
            GET a                            => nil
            SET a 1                          => -CLUSTERDOWN The cluster is down and only accepts read commands
            SPUBLISH a x                     => -CLUSTERDOWN The cluster is down
            CONFIG SET cluster-require-full-coverage no
            MSET a 1 {{a}}2 2                => OK
            CLUSTER COUNTKEYSINSLOT 15495    => 2
            CLUSTER COUNTKEYSINSLOT 16384    => -ERR Invalid slot
            CLUSTER GETKEYSINSLOT 15495 9    => sorted ["a", "{{a}}2"]
            CLUSTER GETKEYSINSLOT 15495 -1   => -ERR Invalid slot or number of keys
            CLUSTER FLUSHSLOTS               => -ERR DB must be empty to perform CLUSTER FLUSHSLOTS.
            CLUSTER RESET                    => -ERR CLUSTER RESET can't be called with master nodes containing keys
            CLUSTER FORGET {me}              => -ERR I tried hard but I can't forget myself...
            CLUSTER REPLICATE {me}           => -ERR Can't replicate myself
            CLUSTER REPLICAS x               => -ERR Unknown node x
            CLUSTER COUNT-FAILURE-REPORTS {me} => 0
            CLUSTER FAILOVER                 => -ERR You should send CLUSTER FAILOVER to a replica
            CLUSTER MEET nowhere 1           => -ERR Invalid node address specified: nowhere:1
            CLUSTER MEET 127.0.0.1 x         => -ERR Invalid base port specified: x
            CLUSTER SETSLOT 1 STABLE x       => -ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP
            CLUSTER SET-CONFIG-EPOCH -1      => -ERR Invalid config epoch specified: -1
            CLUSTER BUMPEPOCH                => BUMPED 1
            CLUSTER BUMPEPOCH                => STILL 1
            CLUSTER SET-CONFIG-EPOCH 5       => -ERR Node config epoch is already non-zero
            MULTI
            CLUSTER DELSLOTSRANGE 0 9
            CLUSTER ADDSLOTS 10
            EXEC                             => [OK, OK]
            CLUSTER NODES                    => "{me} :{port}@... myself,master - 0 0 1 connected 10-16383\n"
            CLUSTER SAVECONFIG               => OK
            FLUSHALL
            CLUSTER FLUSHSLOTS               => OK
            CLUSTER RESET HARD               => OK
            CLUSTER INFO                     => "cluster_state:fail\r\ncluster_slots_assigned:0...cluster_current_epoch:0..."
            "#
        ));
        assert_ne!(id(node), me);
    });
}

#[test]
fn commands_transactions_and_scripts_keep_to_one_slot_of_this_node() {
    for threads in [1, 4] {
        let [first, second, replica] = &cluster(threads, 2);
        let (here, there) = (at(first), at(second));
        first.client().check(&format!(
            r#"
            SET b 1          => OK
            GET a            => -MOVED 15495 {there}
            MGET b c         => -CROSSSLOT Keys in request don't hash to the same slot
            MGET b {{b}}2    => ["1", nil]
            SSUBSCRIBE a     => -MOVED 15495 {there}
            MULTI
            SET a 1          => -MOVED 15495 {there}
            EXEC             => -EXECABORT Transaction discarded because of previous errors.
            MULTI
            SET b 2
            SET c 2
            EXEC             => -CROSSSLOT Keys in request don't hash to the same slot
            EXEC             => -ERR EXEC without MULTI
            EVAL 'return 1' 1 a => -MOVED 15495 {there}
            EVAL 'return redis.pcall("get", "a").err' 0 => "ERR Script attempted to access a non local key in a cluster node"
            WAIT 1 30000     => 1
            "#
        ));
        replica.client().check(&format!(
            r#"
            GET b            => -MOVED 3300 {here}
            READONLY
            GET b            => "1"
            SET b 2          => -MOVED 3300 {here}
            GET a            => -MOVED 15495 {there}
            READWRITE
            GET b            => -MOVED 3300 {here}
            CLUSTER RESET    => OK
            DBSIZE           => 0
            ROLE             => ["master", ...]
            "#
        ));
        second
            .client()
            .check("CONFIG SET cluster-announce-hostname second.test");
        let mut client = first.client();
        client.check("CONFIG SET cluster-preferred-endpoint-type hostname");
        client.wait_for(
            "GET a",
            &format!("-MOVED 15495 second.test:{}", second.port()),
        );
        client.check("CONFIG SET cluster-preferred-endpoint-type unknown-endpoint");
        second.client().check("CONFIG SET cluster-announce-port 7");
        client.wait_for("GET a", "-MOVED 15495 :7");
    }
}

#[test]
fn the_last_epoch_can_be_saved_and_read_again() {
    let mut node = ours(1).start();
    let last = i64::MAX;
    node.client()
        .check(&format!("CLUSTER SET-CONFIG-EPOCH {last} => OK"));
    let mut other = ours(1).start();
    other
        .client()
        .check(&format!("CLUSTER SET-CONFIG-EPOCH {last} => OK"));
    node.client()
        .check(&format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
    // Of two masters with one epoch, one tries to move on.
    for (one, peer) in [(&node, &other), (&other, &node)] {
        wait_until("they have met", || {
            one.client()
                .call("CLUSTER NODES")
                .text()
                .contains(&id(peer))
        });
    }
    for one in [&mut node, &mut other] {
        one.restart();
        assert!(
            one.client()
                .call("CLUSTER INFO")
                .text()
                .contains(&format!("cluster_current_epoch:{last}"))
        );
    }
}
