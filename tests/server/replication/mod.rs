//! Replication: among our own servers, with scripted peers, and with stock servers at either end.

mod acknowledgements;
mod failover;
mod full_sync;
mod partial_sync;
mod peers;
mod proxy;
mod roles;
mod stock;
mod walk_through;
mod writes;

use crate::support::*;
use proxy::Proxy;

/// A sync starts at once, and no ping moves the offset under a test.
const SETTINGS: &str =
    "--repl-diskless-sync-delay 0 --repl-ping-replica-period 3600 --enable-debug-command yes";

fn ours(threads: usize) -> Builder {
    Server::builder().threads(threads).args(SETTINGS)
}

/// A master and its replica, in step.
fn pair(master: Builder, replica: Builder) -> (Server, Server) {
    let (master, replica) = (master.start(), replica.start());
    follow(&replica, master.port());
    (master, replica)
}

fn in_both_shapes(mut test: impl FnMut(&mut Server, &mut Server)) {
    for (master, replica) in [(1, 4), (4, 1)] {
        let (mut master, mut replica) = pair(ours(master), ours(replica));
        test(&mut master, &mut replica);
    }
}

#[track_caller]
fn start_following(replica: &Server, port: u16) {
    let reply = replica.client().call(args!["REPLICAOF", "127.0.0.1", port]);
    reply.expect("OK");
}

#[track_caller]
fn follow(replica: &Server, port: u16) {
    start_following(replica, port);
    wait_for_link(replica, "up");
}

#[track_caller]
fn wait_for_link(replica: &Server, status: &str) {
    replica.client().wait_for_info("master_link_status", status);
}

/// Waits until the replica has the master's whole stream, under the same name.
#[track_caller]
fn catch_up(master: &Server, replica: &Server) {
    let (mut master, mut replica) = (master.client(), replica.client());
    let place = |it: &mut Client| [it.info("master_replid"), it.info("master_repl_offset")];
    wait_until("the replica has caught up", || {
        replica.info("master_link_status") == "up" && place(&mut master) == place(&mut replica)
    });
}

/// For two of our own servers.
#[track_caller]
fn assert_equal(master: &Server, replica: &Server) {
    catch_up(master, replica);
    let digest = |server: &Server| server.client().call("DEBUG DIGEST").text();
    assert_eq!(digest(master), digest(replica));
    assert_eq!(replica.client().info("unexpected_error_replies"), "0");
}

/// How many full and partial syncs a server has served.
fn syncs(server: &Server) -> [i64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| server.client().info_number(field))
}

/// Sets `prefix:0` and so on to values that do not compress.
fn fill(server: &Server, prefix: &str, keys: usize, value_bytes: usize) {
    let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(keys as u64));
    let mut noise = vec![0; value_bytes + keys];
    rng.fill(&mut noise);
    let set = |n: usize| args!["SET", format!("{prefix}:{n}"), noise[n..n + value_bytes]];
    for batch in Vec::from_iter(0..keys).chunks(100) {
        let replies = client.pipeline(batch.iter().copied().map(set));
        replies.iter().for_each(|reply| reply.expect("OK"));
    }
}
