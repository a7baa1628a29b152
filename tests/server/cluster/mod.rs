//! Cluster mode. Of two masters, the first has the keys `b` and `c`, and the second `a` and `d`.
//! Of three, the first has `b`, the second `c`, and the third `a` and `d`.

mod bus;
mod commands;
mod failover;
mod resharding;
mod stock;

use crate::support::*;
use std::collections::BTreeSet;

const SLOTS: usize = 16384;

fn as_node(program: Builder) -> Builder {
    program.args("--cluster-enabled yes --repl-diskless-sync-delay 0 --repl-ping-replica-period 1")
}

fn ours(threads: usize) -> Builder {
    as_node(Server::builder().threads(threads)).args("--cluster-ping-interval 100")
}

fn id(node: &Server) -> String {
    node.client().call("CLUSTER MYID").text()
}

fn at(node: &Server) -> String {
    format!("127.0.0.1:{}", node.port())
}

/// Each node's id, role, master and slots, as this one sees them.
fn view(node: &Server) -> BTreeSet<String> {
    let describe = |line: &str| {
        let words = Vec::from_iter(line.split(' '));
        let flags = words[2].replace("myself,", "");
        format!("{} {flags} {} {}", words[0], words[3], words[8..].join(" "))
    };
    let nodes = node.client().call("CLUSTER NODES").text();
    nodes.lines().map(describe).collect()
}

#[track_caller]
fn wait_until_up(node: &Server) {
    (node.client()).wait_for("CLUSTER INFO", r#""cluster_state:ok...""#);
}

#[track_caller]
fn wait_for_agreement(nodes: &[Server]) {
    wait_until("the nodes agree", || {
        let views = BTreeSet::from_iter(nodes.iter().map(view));
        views.len() == 1 && views.iter().all(|it| it.len() == nodes.len())
    });
    nodes.iter().for_each(wait_until_up);
}

#[track_caller]
fn wait_until_follows(replica: &Server, master: &Server) {
    let role = format!(
        r#"["slave", "127.0.0.1", {}, "connected", ...]"#,
        master.port()
    );
    replica.client().wait_for("ROLE", &role);
}

#[track_caller]
fn wait_until_master(node: &Server) {
    node.client().wait_for("ROLE", r#"["master", ...]"#);
}

/// The first nodes share the slots, and the rest are dealt out to them as replicas.
fn form(nodes: &[Server], masters: usize) {
    for (index, node) in nodes.iter().enumerate() {
        let mut client = node.client();
        client.check(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        if index < masters {
            let [first, end] = [index, index + 1].map(|it| it * SLOTS / masters);
            client.check(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
    }
    for (index, node) in nodes.iter().enumerate() {
        for other in &nodes[..index] {
            (node.client()).check(&format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
        }
    }
    wait_for_agreement(nodes);
    for (index, node) in nodes.iter().enumerate().skip(masters) {
        let master = &nodes[index % masters];
        (node.client()).check(&format!("CLUSTER REPLICATE {}", id(master)));
        wait_until_follows(node, master);
    }
    wait_for_agreement(nodes);
}

fn cluster<const N: usize>(threads: usize, masters: usize) -> [Server; N] {
    let nodes = [(); N].map(|()| ours(threads).start());
    form(&nodes, masters);
    nodes
}

/// Only a test that waits for a failure has a short timeout, and only from then on.
fn hurry(nodes: &[Server]) {
    for node in nodes {
        node.client().check("CONFIG SET cluster-node-timeout 1000");
    }
}
