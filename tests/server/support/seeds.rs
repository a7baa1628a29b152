//! Randomized tests that repeat: the seeds are fixed, and a failure names the one it had.

use fastrand::Rng;

/// Runs `test` once for each of `count` seeds.
///
/// `SLOTWISE_SEEDS=1000` runs more of them. `SLOTWISE_SEED=7` starts from that seed, and runs it
/// alone unless a count is given too.
pub fn for_seeds(count: u64, mut test: impl FnMut(&mut Rng)) {
    let first = number_from("SLOTWISE_SEED");
    let count = number_from("SLOTWISE_SEEDS").unwrap_or(if first.is_some() { 1 } else { count });
    let first = first.unwrap_or(1);
    for seed in first..first + count {
        let _named = NamedOnFailure(seed);
        test(&mut Rng::with_seed(seed));
    }
}

fn number_from(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    let number = text.parse().ok().filter(|&number| number > 0);
    Some(number.unwrap_or_else(|| panic!("{variable} must be a number above 0, not {text:?}")))
}

struct NamedOnFailure(u64);

impl Drop for NamedOnFailure {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("repeat this failure with SLOTWISE_SEED={}", self.0);
        }
    }
}
