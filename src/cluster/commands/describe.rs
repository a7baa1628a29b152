//! The CLUSTER subcommands that show this node's view.

use crate::cluster::driver::Cluster;
use crate::cluster::machine::{Health, KINDS, Machine, Node};
use crate::cluster::routes::endpoint;
use crate::config::{Config, EndpointType};
use crate::engine::prelude::*;
use crate::stats::info::Info;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

pub fn my_id(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk(Cluster::of(call.core.shared)?.machine().myself().name);
    Ok(())
}

pub fn my_shard_id(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let machine = Cluster::of(call.core.shared)?.machine();
    out.bulk(machine.nodes().shard_of(machine.myself()));
    Ok(())
}

pub fn info(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let cluster = Cluster::of(call.core.shared)?;
    let (machine, mut info) = (cluster.machine(), Info::default());
    let nodes = machine.nodes().all();
    let slots = |counts: fn(&Node) -> bool| -> usize {
        let counted = nodes.iter().filter(|node| counts(node));
        counted.map(|node| node.slots.len()).sum()
    };
    let is_up = machine.is_up() && cluster.is_serving.load(SeqCst);
    info.field("cluster_state", if is_up { "ok" } else { "fail" });
    info.field("cluster_slots_assigned", slots(|_| true));
    info.field("cluster_slots_ok", slots(|it| it.health == Health::Good));
    info.field(
        "cluster_slots_pfail",
        slots(|it| it.health == Health::Suspected),
    );
    info.field("cluster_slots_fail", slots(Node::has_failed));
    info.field("cluster_known_nodes", nodes.len());
    info.field("cluster_size", machine.size());
    info.field("cluster_current_epoch", machine.epochs().0);
    info.field("cluster_my_epoch", machine.epochs().1);
    for (way, counts) in [("sent", machine.sent), ("received", machine.received)] {
        for (kind, count) in KINDS.iter().zip(counts).filter(|(_, count)| *count > 0) {
            info.field(format_args!("cluster_stats_messages_{kind}_{way}"), count);
        }
        let total: u64 = counts.iter().sum();
        info.field(format_args!("cluster_stats_messages_{way}"), total);
    }
    let overflows = cluster.gauges.lock().overflows;
    info.field("total_cluster_links_buffer_limit_exceeded", overflows);
    let lines = info
        .fields()
        .map(|(name, value)| format!("{name}:{value}\r\n"));
    out.text(lines.collect::<String>());
    Ok(())
}

pub fn nodes(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let machine = Cluster::of(call.core.shared)?.machine();
    let line = |node| machine.describe(node, Some(call.session.card.peer.is_tls)) + "\n";
    out.text(machine.nodes().all().iter().map(line).collect::<String>());
    Ok(())
}

pub fn replicas(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let machine = Cluster::of(call.core.shared)?.machine();
    let master = machine.find(args.bytes()?)?;
    if master.is_replica() {
        return Err(Error::fixed("ERR The specified node is not a master"));
    }
    let line = |node| machine.describe(node, Some(call.session.card.peer.is_tls));
    out.bulks(Vec::from_iter(
        machine.nodes().replicas_of(master.name).map(line),
    ));
    Ok(())
}

pub fn failure_reports(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let machine = Cluster::of(call.core.shared)?.machine();
    out.count(machine.count_accusers(machine.find(args.bytes()?)?));
    Ok(())
}

fn offset_of(node: &Node, machine: &Machine) -> u64 {
    match node.name == machine.myself().name {
        true => machine.replication.offset,
        false => node.offset,
    }
}

pub fn slots(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let machine = Cluster::of(call.core.shared)?.machine();
    let nodes = machine.nodes().all().iter();
    let ranges = nodes.flat_map(|node| node.slots.ranges().map(move |range| (range, node)));
    let mut ranges = Vec::from_iter(ranges);
    ranges.sort_unstable_by_key(|(range, _)| range.start);
    out.array(ranges.len());
    for (range, master) in ranges {
        let replicas = machine.nodes().replicas_of(master.name);
        let serving = replicas.filter(|it| !it.has_failed() && offset_of(it, &machine) != 0);
        let nodes = Vec::from_iter([master].into_iter().chain(serving));
        out.array(2 + nodes.len());
        out.count(range.start);
        out.count(range.end - 1);
        for node in nodes {
            write_server(
                node,
                &call.core.policy.config,
                call.session.card.peer.is_tls,
                out,
            );
        }
    }
    Ok(())
}

fn write_server(node: &Node, config: &Config, is_tls: bool, out: &mut Reply) {
    out.array(4);
    out.bulk_or_null(endpoint(node, config));
    out.integer(node.address.port(is_tls).into());
    out.bulk(node.name);
    let preferred = config.cluster_preferred_endpoint_type;
    let ip = (preferred != EndpointType::Ip).then_some(("ip", &*node.address.ip));
    let has_other_name = preferred != EndpointType::Hostname && !node.hostname.is_empty();
    let hostname = has_other_name.then_some(("hostname", &*node.hostname));
    out.map(ip.iter().chain(&hostname).count());
    for (name, value) in ip.into_iter().chain(hostname) {
        text_field(name, value, out);
    }
}

fn text_field(name: &str, value: impl AsRef<[u8]>, out: &mut Reply) {
    out.bulk(name);
    out.bulk(value);
}

fn number_field(name: &str, value: u64, out: &mut Reply) {
    out.bulk(name);
    out.integer(value as i64);
}

pub fn shards(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let machine = Cluster::of(call.core.shared)?.machine();
    let mut shards = BTreeMap::<_, Vec<&Node>>::new();
    for node in machine.nodes().all().iter().filter(|it| !it.is_stranger()) {
        let shard = machine.nodes().shard_of(node);
        shards.entry(shard).or_default().push(node);
    }
    out.array(shards.len());
    for mut nodes in shards.into_values() {
        nodes.sort_by_key(|node| node.slots.is_empty());
        let ranges = Vec::from_iter(nodes.iter().flat_map(|node| node.slots.ranges()));
        out.map(2);
        out.bulk("slots");
        out.array(2 * ranges.len());
        for range in ranges {
            out.count(range.start);
            out.count(range.end - 1);
        }
        out.bulk("nodes");
        out.array(nodes.len());
        for node in nodes {
            write_member(
                node,
                offset_of(node, &machine),
                &call.core.policy.config,
                out,
            );
        }
    }
    Ok(())
}

fn write_member(node: &Node, offset: u64, config: &Config, out: &mut Reply) {
    let ports = [
        ("port", node.address.tcp_port),
        ("tls-port", node.address.tls_port),
    ];
    let ports = ports.iter().filter(|(_, port)| *port != 0);
    out.map(6 + ports.clone().count() + usize::from(!node.hostname.is_empty()));
    text_field("id", node.name, out);
    ports.for_each(|&(name, port)| number_field(name, port.into(), out));
    text_field("ip", &*node.address.ip, out);
    text_field("endpoint", endpoint(node, config).unwrap_or_default(), out);
    if !node.hostname.is_empty() {
        text_field("hostname", &node.hostname, out);
    }
    text_field(
        "role",
        if node.is_replica() {
            "replica"
        } else {
            "master"
        },
        out,
    );
    number_field("replication-offset", offset, out);
    let health = match offset {
        _ if node.has_failed() => "fail",
        0 if node.is_replica() => "loading",
        _ => "online",
    };
    text_field("health", health, out);
}

pub fn links(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let cluster = Cluster::of(call.core.shared)?;
    let links = Vec::from_iter(cluster.machine().link_reports());
    let gauges = cluster.gauges.lock();
    out.array(links.len());
    for link in links {
        let unsent = gauges.unsent_bytes.get(&link.id).map_or(0, |&it| it as u64);
        out.map(6);
        text_field(
            "direction",
            if link.is_inbound { "from" } else { "to" },
            out,
        );
        text_field("node", link.node, out);
        number_field("create-time", link.created_at, out);
        text_field("events", if unsent > 0 { "rw" } else { "r" }, out);
        number_field("send-buffer-allocated", unsent, out);
        number_field("send-buffer-used", unsent, out);
    }
    Ok(())
}
