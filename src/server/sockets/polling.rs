//! Whether a core polls before it sleeps.
//!
//! Waking a sleeper costs the sender several microseconds, and the request tens of them. So a core
//! polls while work keeps arriving within `poll-usec` of its running out, and stops once it does not.

use std::time::Duration;

/// Polls that find work raise the score, and those that do not lower it by more. So polling stays
/// on only while about three in four pay off.
const MAX_SCORE: u8 = 12;
const MISS_PENALTY: u8 = 3;
/// A sleep's length includes the wake-up, so only a poll can tell whether polling would pay.
const SLEEPS_BETWEEN_TRIALS: u8 = 32;

/// Beside a transfer of this size a wake-up is nothing, and the next one takes long to arrive.
const BULK_BYTES: i32 = 64 * 1024;

#[derive(Default)]
pub struct Polling {
    score: u8,
    sleeps: u8,
}

impl Polling {
    #[inline]
    pub fn pays(&self) -> bool {
        self.score > 0 || self.sleeps == SLEEPS_BETWEEN_TRIALS
    }

    #[inline]
    pub fn note_transfer(&mut self, bytes: i32) {
        if bytes >= BULK_BYTES {
            *self = Self::default();
        }
    }

    #[inline]
    pub fn note_wait(&mut self, waited: Duration, window: Duration) {
        if !self.pays() {
            self.sleeps += 1;
        } else if waited < window {
            (self.score, self.sleeps) = (MAX_SCORE.min(self.score + 1), 0);
        } else {
            (self.score, self.sleeps) = (self.score.saturating_sub(MISS_PENALTY), 0);
        }
    }
}
