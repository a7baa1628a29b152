//! CLUSTER, and the commands with which a client says how it wants to be routed.

mod change;
mod describe;

pub use change::{drop_packets, kill_links};

use super::driver::Cluster;
use crate::commands::Flags;
use crate::engine::ClientFlags;
use crate::engine::prelude::*;
use crate::keyspace::Slot;

const VARIES: &str = "nondeterministic_output";

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let asking = |name, arity, handler, flags: Flags| row(name, arity, handler).flags(STALE | flags);
    let view = |name, handler| asking(name, 2, handler, Flags::empty()).tips(VARIES);
    let about = |name, handler| asking(name, 3, handler, ADMIN).tips(VARIES).usage("<node-id>");
    let keys = |name, arity, handler| row(name, arity, handler).flags(STALE).reach(Reach::AllShards);
    let changing = |name, arity, handler| asking(name, arity, handler, ADMIN | NO_ASYNC_LOADING).reach(Reach::Exclusive);
    vec![
        view("cluster|info", describe::info).doc("3.0.0", "Gives the cluster's state, and counts of bus messages."),
        view("cluster|nodes", describe::nodes).doc("3.0.0", "Describes each known node on a line."),
        view("cluster|slots", describe::slots).flags(LOADING).doc("3.0.0", "Lists the ranges of slots, each with its master and replicas."),
        view("cluster|shards", describe::shards).flags(LOADING).doc("7.0.0", "Lists each master with its slots and replicas."),
        view("cluster|links", describe::links).doc("7.0.0", "Lists this node's links on the bus."),
        view("cluster|myid", describe::my_id).tips("").doc("3.0.0", "Gives this node's id."),
        view("cluster|myshardid", describe::my_shard_id).doc("7.2.0", "Gives the id that a master shares with its replicas."),
        about("cluster|replicas", describe::replicas).doc("5.0.0", "Describes a master's replicas."),
        about("cluster|slaves", describe::replicas).doc("3.0.0", "Is the old name of CLUSTER REPLICAS."),
        about("cluster|count-failure-reports", describe::failure_reports).doc("3.0.0", "Counts the masters that suspect a node."),
        row("cluster|keyslot", 3, key_slot).flags(STALE).usage("<key>").doc("3.0.0", "Gives a key's slot."),
        keys("cluster|countkeysinslot", 3, count_keys).usage("<slot>").doc("3.0.0", "Counts this node's keys in a slot."),
        keys("cluster|getkeysinslot", 4, get_keys).tips(VARIES).usage("<slot> <count>").doc("3.0.0", "Lists some of this node's keys in a slot."),
        changing("cluster|meet", -4, change::meet).usage("<ip> <port> [<bus-port>]").doc("3.0.0", "Joins another node's cluster with this one."),
        changing("cluster|forget", 3, change::forget).usage("<node-id>").doc("3.0.0", "Removes a node from the cluster."),
        changing("cluster|addslots", -3, change::add_slots).usage("<slot> [<slot> ...]").doc("3.0.0", "Gives this node slots that have no owner."),
        changing("cluster|addslotsrange", -4, change::add_slots).usage("<first> <last> [<first> <last> ...]").doc("7.0.0", "Gives this node ranges of slots that have no owner."),
        changing("cluster|delslots", -3, change::delete_slots).usage("<slot> [<slot> ...]").doc("3.0.0", "Forgets who owns some slots."),
        changing("cluster|delslotsrange", -4, change::delete_slots).usage("<first> <last> [<first> <last> ...]").doc("7.0.0", "Forgets who owns ranges of slots."),
        changing("cluster|flushslots", 2, change::flush_slots).doc("3.0.0", "Gives up all of an empty node's slots."),
        changing("cluster|setslot", -4, change::set_slot).usage("<slot> (IMPORTING <node-id>|MIGRATING <node-id>|NODE <node-id>|STABLE)").doc("3.0.0", "Starts, ends or calls off the move of a slot."),
        changing("cluster|replicate", 3, change::replicate).usage("<node-id>").doc("3.0.0", "Makes this node a replica of a master."),
        changing("cluster|failover", -2, change::failover).usage("[FORCE|TAKEOVER]").doc("3.0.0", "Makes this replica take its master's place."),
        changing("cluster|bumpepoch", 2, change::bump_epoch).tips(VARIES).doc("3.0.0", "Gives this node the highest epoch, with no election."),
        changing("cluster|set-config-epoch", 3, change::set_epoch).usage("<epoch>").doc("3.0.0", "Gives a new node its first epoch."),
        asking("cluster|saveconfig", 2, change::save, ADMIN | NO_ASYNC_LOADING).doc("3.0.0", "Writes nodes.conf."),
        asking("cluster|reset", -2, change::reset, ADMIN | NOSCRIPT).reach(Reach::Exclusive).usage("[HARD|SOFT]").doc("3.0.0", "Forgets all other nodes and all slots, and if HARD, this node's id too."),
    ]
}

#[rustfmt::skip]
pub fn connection_rows() -> Vec<ServerRow> {
    let switch = |name, handler| row(name, 1, handler).flags(FAST).acl(Categories::CONNECTION);
    vec![
        switch("asking", asking).doc("3.0.0", "Lets the next command use a slot that is being imported."),
        switch("readonly", |call, _, out| read_copies(true, call, out)).flags(LOADING | STALE).doc("3.0.0", "Lets the connection read from a replica in a cluster."),
        switch("readwrite", |call, _, out| read_copies(false, call, out)).flags(LOADING | STALE).doc("3.0.0", "Undoes READONLY."),
    ]
}

fn asking(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    Cluster::of(call.core.shared)?;
    call.session.is_asking = true;
    out.ok();
    Ok(())
}

fn read_copies(is_on: bool, call: &mut Call, out: &mut Reply) -> Outcome {
    Cluster::of(call.core.shared)?;
    call.session.card.set(ClientFlags::READONLY, is_on);
    out.ok();
    Ok(())
}

fn key_slot(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    Cluster::of(call.core.shared)?;
    out.count(Slot::of(args.bytes()?).index());
    Ok(())
}

fn as_slot(number: i64) -> Option<Slot> {
    Slot::new(number.try_into().ok()?)
}

fn count_keys(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    Cluster::of(call.core.shared)?;
    let slot = as_slot(args.integer()?).ok_or(Error::fixed("ERR Invalid slot"))?;
    out.count(call.db().count_in_slot(slot));
    Ok(())
}

fn get_keys(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    Cluster::of(call.core.shared)?;
    let wanted = as_slot(args.integer()?).zip(usize::try_from(args.integer()?).ok());
    let (slot, count) = wanted.ok_or(Error::fixed("ERR Invalid slot or number of keys"))?;
    out.bulks(Vec::from_iter(call.db().keys_in_slot(slot).take(count)));
    Ok(())
}
