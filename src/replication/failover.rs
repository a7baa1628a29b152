//! FAILOVER: a master pauses its writers, waits for a replica to have everything, and follows it.

use super::role::{become_master, follow};
use super::state::{State, state};
use crate::config::MasterAddress;
use crate::engine::prelude::*;
use crate::engine::{Core, Needs, PauseScope, Pauser, in_unit, sleep, with_core};
use std::time::{Duration, Instant};

/// How often a failover looks at what the replicas have acknowledged.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub enum Failover {
    Waiting(Request),
    /// This server follows its successor, which has not yet agreed to be the master.
    HandingOver,
}

#[derive(Default)]
pub struct Request {
    /// The address and port by which a replica is listed.
    target: Option<(String, i64)>,
    deadline: Option<Instant>,
    is_forced: bool,
}

enum Verdict {
    Wait,
    HandOver(MasterAddress),
    TimedOut,
}

impl Request {
    fn parse(args: &mut Args, now: Instant) -> Result<Self, Error> {
        let (mut request, mut timeout) = (Self::default(), None);
        while let Some(word) = args.word() {
            match word.upper() {
                b"TIMEOUT" if !args.is_empty() && timeout.is_none() => {
                    let millis = u64::try_from(args.integer()?).ok().filter(|it| *it > 0);
                    let refusal = Error::fixed("ERR FAILOVER timeout must be greater than 0");
                    timeout = Some(Duration::from_millis(millis.ok_or(refusal)?));
                }
                b"TO" if args.len() >= 2 && request.target.is_none() => {
                    let host = String::from_utf8_lossy(args.bytes()?).into_owned();
                    request.target = Some((host, args.integer()?));
                }
                b"FORCE" if !request.is_forced => request.is_forced = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        request.deadline = timeout.and_then(|timeout| now.checked_add(timeout));
        Ok(request)
    }

    fn check(&self, state: &State) -> Result<(), &'static str> {
        let target = (self.target.as_ref())
            .map(|(host, port)| state.replicas.iter().find(|it| it.is_at(host, *port)));
        Err(match target {
            _ if state.failover.is_some() => "already in progress.",
            _ if state.link.is_some() => "is not valid when server is a replica.",
            _ if state.replicas.is_empty() => "requires connected replicas.",
            _ if self.is_forced && (target.is_none() || self.deadline.is_none()) => {
                "with force option requires both a timeout and target HOST and IP."
            }
            Some(None) => "target HOST and PORT is not a replica.",
            Some(Some(replica)) if !replica.is_online() => "target replica is not online.",
            _ => return Ok(()),
        })
    }

    fn judge(&self, state: &State, now: Instant) -> Verdict {
        let hand_over = |host: &str, port: i64| {
            let (host, port) = (host.to_owned(), u16::try_from(port).ok()?);
            Some(Verdict::HandOver(MasterAddress { host, port }))
        };
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            let forced = self.target.as_ref().filter(|_| self.is_forced);
            let verdict = forced.and_then(|(host, port)| hand_over(host, *port));
            return verdict.unwrap_or(Verdict::TimedOut);
        }
        let mut fit = state.replicas.iter().filter(|replica| {
            let is_target = |(host, port): &(String, i64)| replica.is_at(host, *port);
            replica.applied == Some(state.history.offset)
                && self.target.as_ref().is_none_or(is_target)
        });
        let verdict = fit.find_map(|replica| hand_over(&replica.host, replica.introduction.port));
        verdict.unwrap_or(Verdict::Wait)
    }
}

pub fn command(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let core = &mut *call.core;
    if core.policy.config.cluster_enabled {
        return Err(Error::fixed(
            "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if args.len() == 1 && args.keyword("ABORT") {
        if !abort(core, "Failover manually aborted") {
            return Err(Error::fixed("ERR No failover in progress."));
        }
    } else {
        let request = Request::parse(args, core.now)?;
        let checked = request.check(&state(core));
        checked.map_err(|reason| Error::new(format!("ERR FAILOVER {reason}")))?;
        match &request.target {
            Some((host, port)) => log::info!("FAILOVER requested to {host}:{port}."),
            None => log::info!("FAILOVER requested to any replica."),
        }
        state(core).failover = Some(Failover::Waiting(request));
        core.pause(Pauser::Failover, PauseScope::Writes, None);
        core.spawn(watch());
    }
    out.ok();
    Ok(())
}

fn verdict(core: &mut Core) -> Option<Verdict> {
    let state = state(core);
    match &state.failover {
        Some(Failover::Waiting(request)) => Some(request.judge(&state, core.now)),
        Some(Failover::HandingOver) | None => None,
    }
}

async fn watch() {
    while let Some(verdict) = with_core(verdict) {
        match verdict {
            Verdict::Wait => sleep(POLL_INTERVAL).await,
            _ => in_unit(Needs::EXCLUSIVE, act).await,
        }
    }
}

/// Only in an exclusive unit is the offset sure to hold every write.
fn act(core: &mut Core) {
    match verdict(core) {
        Some(Verdict::HandOver(successor)) => {
            log::info!("Failing over to {}:{}", successor.host, successor.port);
            state(core).failover = Some(Failover::HandingOver);
            follow(core, successor);
        }
        Some(Verdict::TimedOut) => drop(abort(core, "Replica never caught up before timeout")),
        Some(Verdict::Wait) | None => {}
    }
}

/// Lets the writers go on, in an exclusive unit.
pub fn end(core: &mut Core) -> Option<Failover> {
    let failover = state(core).failover.take()?;
    core.unpause(Pauser::Failover);
    Some(failover)
}

/// Goes back to being the master, in an exclusive unit. False if there is no failover.
pub fn abort(core: &mut Core, reason: &str) -> bool {
    let has_ended = end(core).is_some();
    if has_ended {
        log::info!("FAILOVER aborted: {reason}");
        become_master(core);
    }
    has_ended
}
