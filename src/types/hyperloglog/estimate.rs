//! The improved estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog
//! sketches" (2017). The order of the floating-point operations decides the last digit.

use std::f64::consts::LN_2;

use super::{MAX_RANK, REGISTERS};

/// How many registers hold each rank. Only a forged value has ranks above `MAX_RANK`.
pub type Histogram = [u32; 64];

pub fn estimate(histogram: &Histogram) -> i64 {
    let registers = REGISTERS as f64;
    let share = |rank: usize| f64::from(histogram[rank]) / registers;
    let saturated = registers * tau(1.0 - share(MAX_RANK));
    let halve = |sum: f64, &count: &u32| (sum + f64::from(count)) * 0.5;
    let sum = histogram[1..MAX_RANK].iter().rfold(saturated, halve) + registers * sigma(share(0));
    (0.5 / LN_2 * registers * registers / sum).round() as i64
}

/// The correction for empty registers: x + Σ x^(2^k) · 2^(k-1).
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let terms = std::iter::successors(Some((share * share, 1.0)), |&(power, weight)| {
        Some((power * power, weight * 2.0))
    });
    converge(share, terms.map(|(power, weight)| power * weight))
}

/// The correction for saturated registers: (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let terms = std::iter::successors(Some((share.sqrt(), 0.5)), |&(root, weight)| {
        Some((root.sqrt(), weight * 0.5))
    });
    let terms = terms.map(|(root, weight)| -(1.0 - root) * (1.0 - root) * weight);
    converge(1.0 - share, terms) / 3.0
}

/// Adds terms until one no longer changes the sum.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}
