//! The rows of replication's commands, and those of them that are about the role.

use super::history::History;
use super::role::{become_master, follow};
use super::state::state;
use super::{failover, master};
use crate::config::MasterAddress;
use crate::engine::ClientFlags;
use crate::engine::prelude::*;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let exclusive = |name, arity, handler| row(name, arity, handler).flags(ADMIN | NOSCRIPT).reach(Reach::Exclusive);
    vec![
        exclusive("replicaof", 3, replicaof).flags(STALE | NO_ASYNC_LOADING).doc("5.0.0", "Makes the server follow a master, or be one."),
        exclusive("slaveof", 3, replicaof).flags(STALE | NO_ASYNC_LOADING).doc("1.0.0", "The older name of REPLICAOF."),
        exclusive("failover", -1, failover::command).flags(STALE).doc("6.2.0", "Trades places with a replica, and loses no write."),
        exclusive("psync", -3, master::psync).flags(NO_MULTI | NO_ASYNC_LOADING).doc("2.8.0", "Makes the connection a replica's, from where it left off if possible."),
        exclusive("sync", 1, master::sync).flags(NO_MULTI | NO_ASYNC_LOADING).doc("1.0.0", "Sends a snapshot, and then every write."),
        row("replconf", -1, master::replconf).flags(ADMIN | NOSCRIPT | LOADING | STALE | ALLOW_BUSY).doc("3.0.0", "Tells a master about its replica."),
        row("role", 1, role).flags(NOSCRIPT | LOADING | STALE | FAST).acl(Categories::ADMIN | Categories::DANGEROUS).reach(Reach::AllShards).doc("2.8.12", "Says whether the server is a master or a replica, and how far it is."),
    ]
}

fn replicaof(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (core, card) = (&mut *call.core, &call.session.card);
    if core.policy.config.cluster_enabled {
        return Err(Error::fixed("ERR REPLICAOF not allowed in cluster mode."));
    }
    if state(core).failover.is_some() {
        return Err(Error::fixed(
            "ERR REPLICAOF not allowed while failing over.",
        ));
    }
    let asker = format!(
        "user request from 'id={} addr={}'",
        card.id, card.peer.address
    );
    let (host, present) = (args.bytes()?, core.policy.config.replicaof.as_ref());
    if host.eq_ignore_ascii_case(b"no") && args.keyword("ONE") {
        if present.is_some() {
            become_master(core);
            log::info!("MASTER MODE enabled ({asker})");
        }
        out.ok();
        return Ok(());
    }
    if card.has(ClientFlags::REPLICA) {
        return Err(Error::fixed(
            "ERR Command is not valid when client is a replica.",
        ));
    }
    let port = args.integer_or(0..=u16::MAX.into(), "ERR Invalid master port")? as u16;
    let host = String::from_utf8_lossy(host).into_owned();
    if present.is_some_and(|it| it.port == port && it.host.eq_ignore_ascii_case(&host)) {
        out.simple("OK Already connected to specified master");
        return Ok(());
    }
    log::info!("REPLICAOF {host}:{port} enabled ({asker})");
    follow(core, MasterAddress { host, port });
    out.ok();
    Ok(())
}

fn role(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let state = state(call.core);
    let History { offset, .. } = state.history;
    if let Some(link) = &state.link {
        out.array(5);
        out.bulk("slave");
        out.bulk(&link.master.host);
        out.integer(link.master.port.into());
        out.bulk(link.stage_name());
        out.integer(if link.is_up() { offset as i64 } else { -1 });
        return Ok(());
    }
    out.array(3);
    out.bulk("master");
    out.integer(offset as i64);
    let online = || state.replicas.iter().filter(|replica| replica.is_online());
    out.array(online().count());
    for replica in online() {
        out.array(3);
        out.bulk(&replica.host);
        out.bulk_integer(replica.introduction.port);
        out.bulk_integer(replica.applied.unwrap_or(0));
    }
    Ok(())
}

/// DEBUG CHANGE-REPL-ID.
pub fn change_repl_id(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    state(call.core).history.disown();
    out.ok();
    Ok(())
}

/// DEBUG REPLICATE.
pub fn replicate(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut state = state(call.core);
    state.history.say(args.rest());
    state.stream_grew(call.core);
    out.ok();
    Ok(())
}

/// DEBUG LOADAOF. What it replays must not reach replicas, which have had it once.
pub fn loadaof(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    crate::persistence::loadaof(call, args, out)?;
    super::role::forget_history(call.core);
    Ok(())
}
