//! Whether a core polls before it sleeps.
//!
//! Waking a sleeper costs the sender several microseconds, and the request tens of them. So a core
//! polls while work keeps arriving within `poll-usec` of its running out, and stops once it does not.
//! What short waits leave of their time goes to later ones, so an uneven stream counts by its average.

use std::time::Duration;

/// Polls that find work raise the score, and those that do not lower it by more. So polling stays
/// on only while about three in four pay off.
const MAX_SCORE: u8 = 12;
const MISS_PENALTY: u8 = 3;
/// A sleep's length includes the wake-up, so only a poll can tell whether polling would pay.
const SLEEPS_BETWEEN_TRIALS: u8 = 32;

const MAX_SAVED_WINDOWS: u32 = 4;

/// Beside a transfer of this size a wake-up is nothing, and the next one takes long to arrive.
const BULK_BYTES: i32 = 64 * 1024;

#[derive(Default)]
pub struct Polling {
    score: u8,
    sleeps: u8,
    saved: Duration,
}

impl Polling {
    #[inline]
    fn pays(&self) -> bool {
        self.score > 0 || self.sleeps == SLEEPS_BETWEEN_TRIALS
    }

    /// For how long the next wait may poll.
    #[inline]
    pub fn allowance(&self, window: Duration) -> Duration {
        match self.pays() {
            true => window + self.saved,
            false => Duration::ZERO,
        }
    }

    #[inline]
    pub fn note_transfer(&mut self, bytes: i32) {
        if bytes >= BULK_BYTES {
            *self = Self::default();
        }
    }

    #[inline]
    pub fn note_wait(&mut self, waited: Duration, window: Duration) {
        let allowance = self.allowance(window);
        self.saved = allowance
            .saturating_sub(waited)
            .min(window * MAX_SAVED_WINDOWS);
        if !self.pays() {
            self.sleeps += 1;
        } else if waited < allowance {
            (self.score, self.sleeps) = (MAX_SCORE.min(self.score + 1), 0);
        } else {
            (self.score, self.sleeps) = (self.score.saturating_sub(MISS_PENALTY), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Duration = Duration::from_micros(50);

    /// The share of waits that end in a sleep, and the microseconds polled for each wait.
    fn outcome(pattern: &[u64]) -> (f64, f64) {
        const WAITS: usize = 10_000;
        let (mut polling, mut sleeps, mut polled) = (Polling::default(), 0, Duration::ZERO);
        for &micros in pattern.iter().cycle().take(WAITS) {
            let (waited, allowance) = (Duration::from_micros(micros), polling.allowance(WINDOW));
            sleeps += usize::from(waited >= allowance);
            polled += waited.min(allowance);
            polling.note_wait(waited, WINDOW);
        }
        let per_wait = |total: f64| total / WAITS as f64;
        (per_wait(sleeps as f64), per_wait(polled.as_micros() as f64))
    }

    #[test]
    fn an_uneven_stream_that_is_fast_on_average_never_waits_for_a_wake_up() {
        let (sleeps, _) = outcome(&[5, 5, 5, 120]);
        assert!(sleeps < 0.01, "{sleeps}");
    }

    #[test]
    fn a_slow_stream_is_hardly_polled_for() {
        let (_, polled) = outcome(&[60]);
        assert!(polled < 2.0, "{polled}");
    }

    #[test]
    fn no_stream_is_polled_for_longer_than_the_window_on_average() {
        for pattern in [&[1, 1, 1, 1, 1, 1, 5000][..], &[1, 98], &[49]] {
            let (_, polled) = outcome(pattern);
            assert!(polled <= 50.0, "{pattern:?}: {polled}");
        }
    }
}
