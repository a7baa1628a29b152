//! CONFIG.

use crate::config::Caller;
use crate::engine::prelude::*;
use std::collections::BTreeMap;
use std::sync::Arc;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let config = |name, arity, handler| row(name, arity, handler).flags(ADMIN | NOSCRIPT | LOADING | STALE);
    let changing = |name, arity, handler| config(name, arity, handler).reach(Reach::Exclusive).tips("request_policy:all_nodes response_policy:all_succeeded");
    vec![
        config("config|get", -3, get).usage("<pattern> [<pattern> ...]").doc("2.0.0", "Gives the settings whose names match."),
        changing("config|set", -4, set).usage("<name> <value> [<name> <value> ...]").doc("2.0.0", "Changes settings on every core: all of them, or none."),
        changing("config|resetstat", 2, resetstat).doc("2.0.0", "Clears the counters of INFO."),
    ]
}

fn get(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let config = &call.core.policy.config;
    let found: BTreeMap<_, _> = args
        .rest()
        .iter()
        .flat_map(|pattern| config.get(pattern))
        .collect();
    out.map(found.len());
    for (name, value) in found {
        out.bulk(name);
        out.bulk(value);
    }
    Ok(())
}

fn set(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let pairs = args.pairs().map_err(|_| Error::SYNTAX)?;
    let pairs: Vec<_> = pairs.iter().map(|[name, value]| (name, value)).collect();
    let old = Arc::clone(&call.core.policy.config);
    let is_local = call.session.card.peer.is_local;
    old.check_may_change(
        &pairs,
        Caller {
            is_local,
            server_is_loading: false,
        },
    )?;
    let new = old.with_changes(&pairs)?;
    new.no_effect_notice(&old)
        .inspect(|notice| log::warn!("{notice}"));
    call.core
        .change_policy(|policy| policy.config = Arc::new(new));
    out.ok();
    Ok(())
}

fn resetstat(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    for port in &call.core.shared.ports {
        port.stats.counters.reset();
        port.stats
            .commands
            .iter()
            .for_each(|counters| counters.reset());
    }
    for shard in call.core.shared.cores().iter() {
        call.core.workspace.shard_mut(shard).reclaimer.freed = 0;
    }
    out.ok();
    Ok(())
}
