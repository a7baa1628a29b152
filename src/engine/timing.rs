//! Times commands for INFO, SLOWLOG and LATENCY, with as few clock reads as it can.
//!
//! A command is charged with the time since the last one ended. Small, brief calls of one command
//! that follow each other make a *streak*, which is timed as one: the command's total is exact,
//! and its histogram gets the mean for each call. A large request or reply ends a streak, so that
//! the call which made it slow is the one that the slow log shows.

use super::redaction::redacted;
use super::{Card, Command, Core, Policy};
use crate::commands::{Flags, Outcome};
use crate::stats::latency::Sample;
use crate::stats::slowlog::SlowEntry;
use std::time::Duration;

const MAX_STREAK_CALLS: u64 = 32;
/// A call with more words, or with a longer word or reply, may be slow by itself.
const MAX_SMALL_WORDS: usize = 8;
const MAX_SMALL_BYTES: usize = 4096;
/// A whole streak might pass a lower threshold, so then each call is timed alone.
const MIN_THRESHOLD_FOR_STREAKS_NANOS: u64 = 1_000_000;
/// Samples enter the histograms under one lock for each unit, or for this many.
const MAX_WAITING_SAMPLES: usize = 256;

#[derive(Default)]
pub(super) struct Timing {
    /// The calls that have ended since the stopwatch was started.
    pub streak: u64,
    /// The call after the running one may share its time.
    pub may_extend: bool,
    /// From here on the slow log, the latency monitor or MONITOR wants to hear of a call.
    pub notable_nanos: u64,
    tracks_latency: bool,
    samples: Vec<Sample>,
}

impl Timing {
    pub fn follow(&mut self, policy: &Policy) {
        let config = &policy.config;
        let thresholds = [
            slowlog_nanos(policy),
            Some(config.latency_monitor_threshold.saturating_mul(1_000_000)).filter(|&it| it > 0),
            (!policy.monitors.is_empty()).then_some(0),
        ];
        self.notable_nanos = thresholds.into_iter().flatten().min().unwrap_or(u64::MAX);
        self.tracks_latency = config.latency_tracking;
    }

    /// Whether a call may leave its time to the next one, which is of the same command.
    #[inline]
    pub fn may_share(&self, command: &Command, words: &[&[u8]]) -> bool {
        command.is_brief
            && self.streak < MAX_STREAK_CALLS - 1
            && self.notable_nanos >= MIN_THRESHOLD_FOR_STREAKS_NANOS
            && words.len() <= MAX_SMALL_WORDS
            && words.iter().all(|word| word.len() <= MAX_SMALL_BYTES)
    }
}

fn slowlog_nanos(policy: &Policy) -> Option<u64> {
    let micros = u64::try_from(policy.config.slowlog_log_slower_than).ok()?;
    Some(micros.saturating_mul(1000))
}

impl Core {
    /// Whether a call that has just run stays in its streak, and is counted with the next.
    #[inline]
    pub(super) fn extends_streak(&self, outcome: &Outcome, reply_bytes: usize) -> bool {
        self.timing.may_extend
            && outcome.is_ok()
            && reply_bytes <= MAX_SMALL_BYTES
            && self.workspace.effects.ready.is_empty()
    }

    /// Restarts the stopwatch, and returns its nanoseconds.
    #[inline]
    pub(super) fn lap(&mut self) -> u64 {
        let started = std::mem::replace(&mut self.stopwatch, self.fine_clock.raw());
        self.fine_clock.delta_as_nanos(started, self.stopwatch)
    }

    /// Charges a command with its streak and with the time since that began, which it returns.
    #[inline]
    pub(super) fn count_call(
        &mut self,
        command: &Command,
        outcome: &Outcome,
        is_new_call: bool,
    ) -> u64 {
        let nanos = self.lap();
        let calls = std::mem::take(&mut self.timing.streak) + u64::from(is_new_call);
        let counters = &self.stats.commands[command.id];
        counters.nanos.add(nanos);
        counters.calls.add(calls);
        if outcome.is_err() {
            counters.failed.add(1);
        }
        if self.timing.tracks_latency && calls > 0 {
            self.timing.samples.push(Sample {
                command: command.id,
                calls,
                nanos,
            });
            if self.timing.samples.len() == MAX_WAITING_SAMPLES {
                self.record_samples();
            }
        }
        nanos
    }

    /// Counts a call whose work was charged elsewhere. It may come in the middle of another.
    pub(super) fn count_instant_call(&mut self, command: &Command) {
        let running = (self.stopwatch, std::mem::take(&mut self.timing.streak));
        self.stopwatch = self.fine_clock.raw();
        self.count_call(command, &Ok(()), true);
        (self.stopwatch, self.timing.streak) = running;
    }

    /// Brings this core's histograms up to date.
    #[inline]
    pub fn record_samples(&mut self) {
        if !self.timing.samples.is_empty() {
            let samples = self.timing.samples.drain(..);
            self.stats.histograms.lock().record(samples);
        }
    }

    /// Reports a call of `notable_nanos` or more. One that blocks is logged when its wait ends.
    #[cold]
    pub(super) fn note_slow(&self, card: &Card, command: &Command, words: &[&[u8]], nanos: u64) {
        if command.has(Flags::SKIP_SLOWLOG) || card.is_internal() {
            return;
        }
        let event = match command.has(Flags::FAST) {
            true => "fast-command",
            false => "command",
        };
        self.note_latency(event, Duration::from_nanos(nanos));
        if slowlog_nanos(&self.policy).is_some_and(|threshold| nanos >= threshold) {
            let entry = SlowEntry::new(
                &redacted(command, words),
                self.clock / 1000,
                nanos / 1000,
                &card.peer.address,
                &card.labels.lock().name,
            );
            match self.workspace.effects.wait {
                Some(_) => self
                    .shared
                    .slowlog
                    .defer((card.core.index(), card.client.0), entry),
                None => self
                    .shared
                    .slowlog
                    .add(entry, self.policy.config.slowlog_max_len),
            }
        }
    }

    /// Tells LATENCY how long something took. It keeps what reaches `latency-monitor-threshold`.
    pub fn note_latency(&self, event: &'static str, took: Duration) {
        let millis = took.as_millis() as u64;
        if (1..=millis).contains(&self.policy.config.latency_monitor_threshold) {
            let events = &self.shared.latency_events;
            events.lock().add(event, self.clock / 1000, millis);
        }
    }
}
