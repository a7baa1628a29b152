//! CONFIG.

use crate::config::{Caller, Config, change_refused};
use crate::engine::prelude::*;
use crate::engine::{Core, Rank};
use crate::server::hooks;
use crate::server::housekeeping::Rates;
use crate::tls::{self, Tls};
use std::collections::BTreeMap;
use std::sync::Arc;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let config = |name, arity, handler| row(name, arity, handler).flags(ADMIN | NOSCRIPT | LOADING | STALE);
    let changing = |name, arity, handler| config(name, arity, handler).reach(Reach::Exclusive).tips("request_policy:all_nodes response_policy:all_succeeded");
    vec![
        config("config|get", -3, get).usage("<pattern> [<pattern> ...]").doc("2.0.0", "Gives the settings whose names match."),
        changing("config|set", -4, set).usage("<name> <value> [<name> <value> ...]").doc("2.0.0", "Changes settings on every core: all of them, or none."),
        changing("config|rewrite", 2, rewrite).doc("2.8.0", "Writes the current settings to the config file, and keeps its comments."),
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
            server_is_loading: call.core.policy.guards.has(Rank::Loading),
        },
    )?;
    let new = Arc::new(old.with_changes(&pairs)?);
    let tls_before = reload_tls(&pairs, &new)?;
    let (hooks, mut started) = (hooks::APPLY_CONFIG, 0);
    call.core
        .change_policy(|policy| policy.config = Arc::clone(&new));
    let applied = hooks.iter().try_for_each(|apply| {
        started += 1;
        apply(call.core, &old, &new)
    });
    if applied.is_err() {
        tls::put_in_force(tls_before);
        roll_back(call.core, &hooks[..started], &new, &old);
        return applied;
    }
    for follow in hooks::FOLLOW_CONFIG {
        follow(call.core, &old, &new);
    }
    new.no_effect_notice(&old)
        .inspect(|notice| log::warn!("{notice}"));
    out.ok();
    Ok(())
}

/// Naming a TLS setting reads all its files again, even with no change: that is how a renewed
/// certificate is taken up. Returns what was in force before.
fn reload_tls(pairs: &[(&&[u8], &&[u8])], config: &Config) -> Result<Option<Tls>, Error> {
    let mut names = pairs.iter().map(|(name, _)| name.to_ascii_lowercase());
    let Some(name) = names.find(|name| name.starts_with(b"tls-")) else {
        return Ok(tls::in_force());
    };
    let loaded = tls::load(config).map_err(|reason| {
        log::warn!("Failed to configure TLS: {reason}");
        change_refused(
            &name,
            "Unable to update TLS configuration. Check server logs.",
        )
    })?;
    Ok(tls::put_in_force(loaded))
}

fn roll_back(core: &mut Core, hooks: &[hooks::ApplyHook], from: &Config, to: &Arc<Config>) {
    core.change_policy(|policy| policy.config = Arc::clone(to));
    for apply in hooks.iter().rev() {
        if let Err(error) = apply(core, from, to) {
            log::warn!("A failed CONFIG SET could not be undone in full: {error}");
        }
    }
}

fn rewrite(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let extra = Vec::from_iter(
        hooks::REWRITE_CONFIG
            .iter()
            .filter_map(|lines| lines(call.core)),
    );
    let written = call.core.policy.config.rewrite_file(&extra);
    written.inspect_err(|error| log::warn!("CONFIG REWRITE failed: {error}"))?;
    log::info!("CONFIG REWRITE executed with success.");
    out.ok();
    Ok(())
}

fn resetstat(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let shared = call.core.shared;
    call.core.record_samples();
    shared.ports.iter().for_each(|port| port.stats.reset());
    shared.singleton::<Rates>().clear();
    hooks::RESET_STATS.iter().for_each(|reset| reset(call.core));
    for shard in call.core.shared.cores().iter() {
        call.core.workspace.shard_mut(shard).reclaimer.freed = 0;
    }
    out.ok();
    Ok(())
}
