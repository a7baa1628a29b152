//! Latency: a histogram for each command, and a short history of each kind of slow event.

use hdrhistogram::Histogram;
use std::collections::{BTreeMap, VecDeque};

/// A histogram spans these, in nanoseconds, to two digits. It then takes 21 KB.
const SHORTEST_NANOS: u64 = 8;
const LONGEST_NANOS: u64 = 1_000_000_000;
/// The seconds with a spike that are kept for each event.
const MAX_SPIKES: usize = 160;

/// The time that some calls of one command took together.
pub struct Sample {
    pub command: usize,
    pub calls: u64,
    pub nanos: u64,
}

/// By command id. A histogram is made at its command's first call.
#[derive(Debug, Default)]
pub struct Histograms(Vec<Option<Box<Histogram<u64>>>>);

impl Histograms {
    #[inline]
    pub fn record(&mut self, samples: impl Iterator<Item = Sample>) {
        for sample in samples {
            if sample.command >= self.0.len() {
                self.0.resize(sample.command + 1, None);
            }
            let each = match sample.calls {
                1 => sample.nanos,
                calls => sample.nanos / calls,
            };
            let histogram = self.0[sample.command].get_or_insert_with(new_histogram);
            histogram.saturating_record_n(each, sample.calls);
        }
    }

    /// Adds a command's histogram to `sum`, if it has been called.
    pub fn add_to(&self, command: usize, sum: &mut Option<Box<Histogram<u64>>>) {
        if let Some(Some(own)) = self.0.get(command) {
            let added = sum.get_or_insert_with(new_histogram).add(&**own);
            added.expect("all histograms have the same bounds");
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[cold]
fn new_histogram() -> Box<Histogram<u64>> {
    let histogram = Histogram::new_with_bounds(SHORTEST_NANOS, LONGEST_NANOS, 2);
    Box::new(histogram.expect("the bounds are valid"))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spike {
    pub unix_seconds: u64,
    pub millis: u64,
}

#[derive(Debug, Default)]
pub struct History {
    /// The worst of each second, oldest first. Never empty.
    pub spikes: VecDeque<Spike>,
    /// Of all that there have been.
    pub worst_millis: u64,
}

#[derive(Debug, Default)]
pub struct LatencyEvents(pub BTreeMap<&'static str, History>);

impl LatencyEvents {
    pub fn add(&mut self, event: &'static str, unix_seconds: u64, millis: u64) {
        let history = self.0.entry(event).or_default();
        history.worst_millis = history.worst_millis.max(millis);
        match history.spikes.back_mut() {
            Some(last) if last.unix_seconds >= unix_seconds => {
                last.millis = last.millis.max(millis);
            }
            _ => history.spikes.push_back(Spike {
                unix_seconds,
                millis,
            }),
        }
        if history.spikes.len() > MAX_SPIKES {
            history.spikes.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_keeps_the_worst_of_each_recent_second() {
        let mut events = LatencyEvents::default();
        events.add("command", 0, 900);
        for second in 1..=MAX_SPIKES as u64 {
            for millis in [7, 9, 8] {
                events.add("command", second, millis);
            }
        }
        let history = &events.0["command"];
        assert_eq!((history.spikes.len(), history.worst_millis), (160, 900));
        assert!(history.spikes.iter().all(|spike| spike.millis == 9));
    }
}
