//! The 80-bit floats of INCRBYFLOAT and HINCRBYFLOAT, with the digits Redis gives on x86-64.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};
use std::fmt::Write;

/// Redis reads these numbers into a buffer of this size.
const MAX_TEXT_BYTES: usize = 5 * 1024;
/// Results are rounded to 17 decimal places.
const PLACES: u128 = 10u128.pow(17);

#[derive(Clone, Copy, Debug)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Refuses NaN, spaces, overflow and underflow to zero.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.len() >= MAX_TEXT_BYTES {
            return None;
        }
        let mut text = std::str::from_utf8(text).ok()?.to_ascii_lowercase();
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if matches!(unsigned, "inf" | "infinity") {
            let infinity = X87DoubleExtended::INFINITY;
            let negative = text.starts_with('-');
            return Some(Self(if negative { -infinity } else { infinity }));
        }
        if !unsigned.starts_with("0x") {
            // Rust's grammar for decimals is that of C.
            text.parse::<f64>().ok().filter(|value| !value.is_nan())?;
        } else if !unsigned.contains('p') {
            text.push_str("p0");
        }
        let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let lost = parsed.status.contains(Status::OVERFLOW)
            || (parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero());
        (!lost).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum in plain decimal without trailing zeros, or `None` if it is not finite.
    pub fn sum_as_text(self, other: Self) -> Option<String> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return None;
        }
        let bits = sum.to_bits();
        let exponent = ((bits >> 64) & 0x7fff) as i32 - 16383 - 63;
        let magnitude = match u32::try_from(exponent) {
            Ok(doublings) => whole_number(bits as u64, doublings),
            Err(_) => with_fraction(bits as u64, exponent.unsigned_abs()),
        };
        let negative = sum.is_negative() && magnitude != "0";
        Some(if negative {
            format!("-{magnitude}")
        } else {
            magnitude
        })
    }
}

fn whole_number(mantissa: u64, mut doublings: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let mantissa = u128::from(mantissa);
    let mut limbs = vec![mantissa % BASE, mantissa / BASE];
    while doublings > 0 {
        let step = doublings.min(60);
        doublings -= step;
        let mut carry = 0;
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            (*limb, carry) = (shifted % BASE, shifted / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    let mut text = String::new();
    for limb in limbs.iter().rev() {
        write!(text, "{limb:019}").expect("a String takes any text");
    }
    text.trim_start_matches('0').to_owned()
}

fn with_fraction(mantissa: u64, halvings: u32) -> String {
    if halvings >= u128::BITS {
        return "0".to_owned();
    }
    let exact = u128::from(mantissa) * PLACES;
    let (kept, dropped) = (exact >> halvings, exact & ((1 << halvings) - 1));
    let half = 1 << (halvings - 1);
    let rounded = kept + u128::from(dropped > half || (dropped == half && kept % 2 == 1));
    let text = format!("{}.{:017}", rounded / PLACES, rounded % PLACES);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        LongDouble::parse(a.as_bytes())?.sum_as_text(LongDouble::parse(b.as_bytes())?)
    }

    #[test]
    fn sums_have_the_digits_of_a_long_double() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("1000", "1.8", "1001.79999999999999999"),
            ("5.0e3", "2.0e2", "5200"),
            ("1", "-1", "0"),
            ("-1e-30", "0", "0"),
            ("0x10", "-17.5", "-1.5"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected), "{a} + {b}");
        }
    }

    #[test]
    fn bad_operands_are_refused() {
        for text in ["", " 1", "1 ", "nan", "1e", "1e99999", "1e-99999", "inf"] {
            assert_eq!(sum(text, "1"), None, "{text:?}");
        }
    }
}
