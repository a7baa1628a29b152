//! How long a core polls before it sleeps.
//!
//! Waking a sleeper costs the sender several microseconds, and the request tens of them. So a core
//! polls while work keeps arriving within `poll-usec` of its running out, and stops once it does not.

use std::time::Duration;

/// Waits that fit the window raise the score, and those that do not lower it by more. So polling
/// stays on only while about three in four pay off.
const MAX_SCORE: u8 = 12;
const MISS_PENALTY: u8 = 3;
const POLLING_SCORE: u8 = 6;

#[derive(Default)]
pub struct Polling {
    score: u8,
}

impl Polling {
    #[inline]
    pub fn pays(&self) -> bool {
        self.score >= POLLING_SCORE
    }

    #[inline]
    pub fn note_wait(&mut self, waited: Duration, window: Duration) {
        // A wait that ended in a wake-up took about a window longer than polling would have.
        let limit = if self.pays() { window } else { window * 2 };
        self.score = match waited < limit {
            true => MAX_SCORE.min(self.score + 1),
            false => self.score.saturating_sub(MISS_PENALTY),
        };
    }
}
