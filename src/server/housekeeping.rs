//! The server's own chores: closing idle clients, and sampling the rates and peaks of INFO.

use super::process;
use crate::engine::{Client, ClientFlags, Core, Ending, Service, Shared};
use crate::keyspace::ShardId;
use crate::stats::counters::CoreStats;
use crate::stats::memory;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A rate is the mean over this many samples, taken at least this far apart.
const RATE_SAMPLES: usize = 16;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(90);

/// The running totals whose rates INFO shows.
#[derive(Clone, Copy)]
pub enum Rate {
    Commands,
    BytesIn,
    BytesOut,
    Ticks,
    TickNanos,
}

const TOTALS: [fn(&CoreStats) -> u64; 5] = [
    CoreStats::calls,
    |stats| stats.counters.bytes_in.get(),
    |stats| stats.counters.bytes_out.get(),
    |stats| stats.counters.ticks.get(),
    |stats| stats.counters.tick_nanos.get(),
];

#[derive(Default)]
pub struct Rates(Mutex<VecDeque<(Instant, [u64; TOTALS.len()])>>);

impl Rates {
    fn sample(&self, shared: &Shared, now: Instant) {
        let mut samples = self.0.lock();
        if samples
            .back()
            .is_none_or(|(at, _)| now - *at >= SAMPLE_INTERVAL)
        {
            if samples.len() > RATE_SAMPLES {
                samples.pop_front();
            }
            samples.push_back((now, TOTALS.map(|total| shared.total(total))));
        }
    }

    pub fn per_second(&self, rate: Rate) -> f64 {
        let samples = self.0.lock();
        let Some((first, last)) = samples.front().zip(samples.back()) else {
            return 0.0;
        };
        let growth = last.1[rate as usize].saturating_sub(first.1[rate as usize]);
        growth as f64 / (last.0 - first.0).max(SAMPLE_INTERVAL).as_secs_f64()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

pub struct Housekeeping;

impl Service for Housekeeping {
    fn chores(&self, core: &mut Core) {
        if core.policy.config.timeout > 0 {
            close_idle_clients(core);
        }
        if core.id == ShardId::default() {
            let shared = core.shared;
            shared.singleton::<Rates>().sample(shared, core.now);
            // Reading it is what notes its peak.
            memory::used_bytes();
            process::follow_oom_score(&core.policy.config);
        }
    }
}

fn close_idle_clients(core: &mut Core) {
    let exempt =
        ClientFlags::MONITOR | ClientFlags::REPLICA | ClientFlags::MASTER | ClientFlags::PUBSUB;
    let (now, timeout) = (core.now, Duration::from_secs(core.policy.config.timeout));
    let is_idle = |client: &Client| {
        let card = client.session.as_ref().map(|session| &session.card);
        now - client.last_active > timeout
            && !client.is_waiting()
            && !client.is_running()
            && card.is_some_and(|card| !card.has(exempt) && !card.is_internal())
    };
    let idle = core
        .clients
        .iter_mut()
        .filter(|(_, client)| is_idle(client));
    for which in Vec::from_iter(idle.map(|(which, _)| which)) {
        log::debug!("Closing idle client");
        core.close(which, Ending::Now);
    }
}
