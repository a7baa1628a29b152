//! Grisu2 (Loitsch, 2010), by which Redis picks a double's digits. They always read back as the
//! same number, but now and then they are not the fewest, or not the nearest.

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;
use std::sync::LazyLock;

/// A scaled number keeps at most this many of its 64 bits after the point.
const MAX_FRACTION_BITS: i32 = 60;

/// `10^decimal`, rounded to `bits * 2^binary`.
struct Power {
    decimal: i32,
    bits: u64,
    binary: i32,
}

/// Every eighth power of ten. An x87 number has just the 64 bits that are needed.
static POWERS: LazyLock<Vec<Power>> = LazyLock::new(|| {
    const X87_BIAS: i32 = 16_383 + 63;
    let power = |decimal| {
        let number: X87DoubleExtended = format!("1e{decimal}").parse().expect("a number");
        let (bits, binary) = (
            number.to_bits() as u64,
            (number.to_bits() >> 64) as i32 - X87_BIAS,
        );
        Power {
            decimal,
            bits,
            binary,
        }
    };
    (-348..=340).step_by(8).map(power).collect()
});

/// The bottom of the range that rounds to `value`, `value`, and the top, as multiples of a power
/// of two that puts the top in 64 bits; and that power.
fn neighbourhood(value: f64) -> ([u64; 3], i32) {
    let (stored_exponent, fraction) = ((value.to_bits() >> 52) as i32, value.to_bits() % (1 << 52));
    let whole = fraction | u64::from(stored_exponent > 0) << 52;
    let gap_below = if fraction == 0 { 1 } else { 2 };
    let shift = whole.leading_zeros();
    let quarters = [4 * whole - gap_below, 4 * whole, 4 * whole + 2];
    (
        quarters.map(|it| it << (shift - 2)),
        stored_exponent.max(1) - 1075 - shift as i32,
    )
}

/// The digits of a positive and finite `value`, and the power of ten that they are scaled by.
pub fn digits(value: f64) -> (u64, i32) {
    let (range, exponent) = neighbourhood(value);
    let fraction_bits = |power: &Power| -(exponent + power.binary + 64);
    let power = &POWERS[POWERS.partition_point(|power| fraction_bits(power) > MAX_FRACTION_BITS)];
    let [low, middle, high] =
        range.map(|it| (u128::from(it) * u128::from(power.bits) + (1 << 63)) >> 64);
    // The products may be off by one, so the range is narrowed by that much.
    let (low, high) = (low + 1, high - 1);
    // Finds the coarsest place at which cutting `high` short leaves it in the range.
    let mut place: i32 = 9;
    loop {
        let unit = 10u128.pow(place.max(0) as u32) << fraction_bits(power);
        let [low, middle, high] =
            [low, middle, high].map(|it| it * 10u128.pow((-place).max(0) as u32));
        let mut cut = high - high % unit;
        if cut > low || (cut == low && place >= 0) {
            while cut >= low + unit && (cut - unit).abs_diff(middle) < cut.abs_diff(middle) {
                cut -= unit;
            }
            return ((cut / unit) as u64, place - power.decimal);
        }
        place -= 1;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    #[test]
    fn picks_the_digit_too_many_that_redis_does() {
        assert_eq!(super::digits(32.20061441744107), (32200614417441066, -15));
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]
        #[test]
        fn digits_read_back(value in prop::num::f64::NORMAL | prop::num::f64::SUBNORMAL) {
            let (digits, scale) = super::digits(value.abs());
            prop_assert_eq!(format!("{digits}e{scale}").parse(), Ok(value.abs()));
        }
    }
}
