//! A failover that we lead: win the election, choose a replica, promote it, repoint the rest.
//!
//! It can be given up until the chosen replica reports that it is a master. From then on the new
//! configuration is being announced under the failover's epoch, and only a higher epoch undoes it.

use super::context::{Context, Effect, Epoch, Millis};
use super::election::Outcome;
use super::group::{Group, Member};
use super::server::{Role, Server};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};

/// How long the choice of a replica waits for all of them to report their final offsets.
const FINAL_REPORT_WAIT_MS: Millis = 500;
/// A replica is too stale if it lost the master this many `down-after` periods before we did.
const MAX_DISCONNECTED_PERIODS: u64 = 10;

pub struct Failover {
    pub epoch: Epoch,
    pub is_forced: bool,
    pub started_at: Millis,
    pub phase: Phase,
    pub phase_since: Millis,
}

/// Replicas are named by their index in the group.
pub enum Phase {
    Electing,
    Choosing,
    Promoting(usize),
    Repointing {
        promoted: usize,
        progress: BTreeMap<usize, Progress>,
    },
}

/// How far a replica is in following the promoted one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Sent(Millis),
    Syncing,
    Done,
}

/// Why a failover does not go on to another phase now.
enum Stop {
    Wait,
    /// With the event that gives the reason.
    Abort(&'static str),
    Finish(usize),
}

type Step = ControlFlow<Stop, Phase>;

impl Failover {
    pub fn phase_name(&self) -> &'static str {
        match self.phase {
            Phase::Electing => "wait_start",
            Phase::Choosing => "select_slave",
            Phase::Promoting(_) => "wait_promotion",
            Phase::Repointing { .. } => "reconf_slaves",
        }
    }

    pub fn chosen(&self) -> Option<usize> {
        match self.phase {
            Phase::Electing | Phase::Choosing => None,
            Phase::Promoting(index)
            | Phase::Repointing {
                promoted: index, ..
            } => Some(index),
        }
    }

    pub fn progress(&self, replica: usize) -> Option<Progress> {
        match &self.phase {
            Phase::Repointing { progress, .. } => progress.get(&replica).copied(),
            _ => None,
        }
    }

    /// Whether the next step depends on a report from `replica`.
    pub fn awaits(&self, replica: usize) -> bool {
        matches!(self.phase, Phase::Promoting(index) if index == replica)
            || self
                .progress(replica)
                .is_some_and(|it| it != Progress::Done)
    }
}

impl Group {
    pub fn advance_failover(&mut self, cx: &mut Context) {
        let Some(mut failover) = self.failover.take() else {
            return;
        };
        loop {
            let since = failover.phase_since;
            let step = match &mut failover.phase {
                Phase::Electing => self.await_election(cx, &mut failover),
                Phase::Choosing => self.promote_best(cx, failover.started_at),
                Phase::Promoting(index) => self.await_promotion(cx, *index, failover.epoch, since),
                Phase::Repointing { promoted, progress } => {
                    Break(self.repoint(cx, *promoted, progress, since))
                }
            };
            match step {
                Continue(phase) => (failover.phase, failover.phase_since) = (phase, cx.now),
                Break(Stop::Wait) => return self.failover = Some(failover),
                Break(Stop::Abort(reason)) => return self.warn(cx, reason, Member::Master),
                Break(Stop::Finish(promoted)) => {
                    self.warn(cx, "+failover-end", Member::Master);
                    return self.switch_master(cx, self.replicas[promoted].address().clone());
                }
            }
        }
    }

    fn await_election(&mut self, cx: &mut Context, failover: &mut Failover) -> Step {
        const LOST: Step = Break(Stop::Abort("-failover-abort-not-elected"));
        let waited = cx.since(failover.started_at);
        match self.count_votes(cx, failover.epoch) {
            _ if failover.is_forced => {}
            _ if self.vote.epoch > failover.epoch => return LOST,
            Outcome::Won => {}
            Outcome::Split => {
                self.retry_soon(cx);
                return LOST;
            }
            _ if waited
                > cx.timing
                    .election_timeout
                    .min(self.options.failover_timeout) =>
            {
                return LOST;
            }
            Outcome::Undecided => {
                // The failover of another master has moved the epoch on, and nobody votes in an old one.
                if cx.epoch > failover.epoch && waited >= cx.timing.ask_period {
                    failover.epoch = cx.epoch;
                    self.canvass(cx);
                }
                return Break(Stop::Wait);
            }
        }
        self.warn(cx, "+elected-leader", Member::Master);
        if cx.crashes.after_election {
            cx.effects.push(Effect::Crash);
        }
        self.warn(cx, "+failover-state-select-slave", Member::Master);
        Continue(Phase::Choosing)
    }

    fn promote_best(&mut self, cx: &mut Context, started_at: Millis) -> Step {
        let owes_report = |it: &Server| is_reachable(it) && !it.has_reported_since(started_at);
        if self.replicas.iter().any(owes_report) && cx.since(started_at) < FINAL_REPORT_WAIT_MS {
            return Break(Stop::Wait);
        }
        let Some(index) = self.best_replica(cx) else {
            return Break(Stop::Abort("-failover-abort-no-good-slave"));
        };
        let replica = Member::Replica(index);
        self.warn(cx, "+selected-slave", replica);
        self.notice(cx, "+failover-state-send-slaveof-noone", replica);
        self.replicas[index].assign(cx, &self.options, None);
        self.notice(cx, "+failover-state-wait-promotion", replica);
        Continue(Phase::Promoting(index))
    }

    /// Of the fit replicas: the lowest priority number, then the most data, then the lowest run id.
    pub fn best_replica(&self, cx: &Context) -> Option<usize> {
        let fit = self
            .replicas
            .iter()
            .enumerate()
            .filter(|(_, it)| self.is_fit(cx, it));
        let best = fit.min_by_key(|(_, Server { report, .. })| {
            let run_id = report.run_id.as_ref().map(|id| id.to_ascii_lowercase());
            (
                report.priority,
                Reverse(report.offset),
                run_id.is_none(),
                run_id,
            )
        });
        best.map(|(index, _)| index)
    }

    fn is_fit(&self, cx: &Context, replica: &Server) -> bool {
        let five_pings = cx.timing.ping_period.saturating_mul(5);
        let (master_down_for, max_info_age) = match self.master.down_since {
            Some(then) => (cx.since(then), five_pings),
            None => (0, cx.timing.info_period.saturating_mul(3)),
        };
        let slack = self
            .options
            .down_after
            .saturating_mul(MAX_DISCONNECTED_PERIODS);
        let disconnected_for = Millis::try_from(replica.report.link_down_for).unwrap_or(0);
        is_reachable(replica)
            && replica.report.priority != 0
            && cx.since(replica.probe.available_at) <= five_pings
            && replica.info_age(cx).is_some_and(|age| age <= max_info_age)
            && disconnected_for <= slack.saturating_add(master_down_for)
    }

    fn await_promotion(
        &mut self,
        cx: &mut Context,
        index: usize,
        epoch: Epoch,
        since: Millis,
    ) -> Step {
        let replica = &self.replicas[index];
        if replica.report.role != Role::Master || !replica.has_reported_since(since) {
            return Break(match cx.since(since) > self.options.failover_timeout {
                true => Stop::Abort("-failover-abort-slave-timeout"),
                false => Stop::Wait,
            });
        }
        self.config_epoch = epoch;
        cx.unsaved = true;
        self.warn(cx, "+promoted-slave", Member::Replica(index));
        if cx.crashes.after_promotion {
            cx.effects.push(Effect::Crash);
        }
        self.warn(cx, "+failover-state-reconf-slaves", Member::Master);
        self.run_reconfig_script(cx, "leader", replica.address());
        self.hurry_hellos();
        Continue(Phase::Repointing {
            promoted: index,
            progress: BTreeMap::new(),
        })
    }

    fn repoint(
        &mut self,
        cx: &mut Context,
        promoted: usize,
        progress: &mut BTreeMap<usize, Progress>,
        since: Millis,
    ) -> Stop {
        for (&index, state) in progress.iter_mut() {
            self.track_progress(cx, promoted, index, state);
        }
        let is_late = cx.since(since) > self.options.failover_timeout;
        if is_late {
            self.warn(cx, "+failover-end-for-timeout", Member::Master);
        }
        // A replica that died while it synced must not keep its place from the others.
        let is_busy = |(index, state): &(&usize, &Progress)| {
            **state != Progress::Done && !self.replicas[**index].is_down()
        };
        let mut busy = progress.iter().filter(is_busy).count();
        let mut waiting = 0;
        let master = self.replicas[promoted].address().clone();
        for index in 0..self.replicas.len() {
            let replica = &mut self.replicas[index];
            if index == promoted || replica.is_down() || progress.contains_key(&index) {
                continue;
            }
            if !is_reachable(replica) || (busy >= self.options.parallel_syncs && !is_late) {
                waiting += 1;
                continue;
            }
            replica.assign(cx, &self.options, Some(&master));
            progress.insert(index, Progress::Sent(cx.now));
            busy += 1;
            let channel = if is_late {
                "+slave-reconf-sent-be"
            } else {
                "+slave-reconf-sent"
            };
            self.notice(cx, channel, Member::Replica(index));
        }
        match is_late || busy + waiting == 0 {
            true => Stop::Finish(promoted),
            false => Stop::Wait,
        }
    }

    fn track_progress(
        &self,
        cx: &mut Context,
        promoted: usize,
        index: usize,
        state: &mut Progress,
    ) {
        let (replica, member) = (&self.replicas[index], Member::Replica(index));
        if let Progress::Sent(then) = *state {
            if replica.follows(cx, self.replicas[promoted].address()) {
                *state = Progress::Syncing;
                self.notice(cx, "+slave-reconf-inprog", member);
            } else if cx.since(then) > cx.timing.repoint_timeout {
                *state = Progress::Done;
                self.notice(cx, "-slave-reconf-sent-timeout", member);
            }
        }
        if *state == Progress::Syncing && replica.report.link_is_up {
            *state = Progress::Done;
            self.notice(cx, "+slave-reconf-done", member);
        }
    }
}

fn is_reachable(replica: &Server) -> bool {
    !replica.is_down() && replica.probe.link.is_open()
}
