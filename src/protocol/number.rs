//! Numbers as Redis reads and prints them.

/// Reads an integer in its one canonical spelling: no sign but `-`, no spaces, no leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) || digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative {
        0i64.checked_sub_unsigned(magnitude)
    } else {
        i64::try_from(magnitude).ok()
    }
}

/// Reads a double as `strtod` does, but refuses NaN, spaces, overflow and underflow to zero.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    if let Some(integer) = parse_integer(text) {
        return Some(integer as f64);
    }
    match std::str::from_utf8(text).ok()?.parse::<f64>() {
        Ok(value) if value.is_normal() => Some(value),
        _ => parse_rare_double(text),
    }
}

/// Reads a double as a bare `strtod` does: up to any NUL, after any spaces, and rounded to zero
/// or infinity if need be. An empty text is zero. It still refuses NaN.
pub fn parse_double_loosely(text: &[u8]) -> Option<f64> {
    parse_double(text).or_else(|| strtod(super::up_to_nul(text)).map(|(value, _)| value))
}

/// Hexadecimal floats, infinities and the edges of the range are left to the C library.
fn parse_rare_double(text: &[u8]) -> Option<f64> {
    if text.first().is_none_or(|&byte| is_c_space(byte)) {
        return None;
    }
    let (value, out_of_range) = strtod(text)?;
    let lost = out_of_range && (value.is_infinite() || value == 0.0);
    (!lost).then_some(value)
}

/// The number that the whole text spells, and whether it was out of range.
fn strtod(text: &[u8]) -> Option<(f64, bool)> {
    let terminated = std::ffi::CString::new(text).ok()?;
    let mut end = std::ptr::null_mut();
    // SAFETY: the string is NUL-terminated and outlives the call; errno is this thread's own.
    let (value, out_of_range) = unsafe {
        *libc::__errno_location() = 0;
        let value = libc::strtod(terminated.as_ptr(), &mut end);
        (value, *libc::__errno_location() == libc::ERANGE)
    };
    let whole = end.addr() - terminated.as_ptr().addr() == text.len();
    (whole && !value.is_nan()).then_some((value, out_of_range))
}

pub fn is_c_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// The shortest text that reads back as a double, laid out as Redis 7.2 lays it out.
pub struct DoubleText {
    bytes: [u8; 40],
    len: usize,
}

impl DoubleText {
    const EMPTY: Self = Self {
        bytes: [0; 40],
        len: 0,
    };

    pub fn new(value: f64) -> Self {
        /// Whole numbers up to this size print in full.
        const LARGEST_PLAIN: f64 = (i64::MAX / 2) as f64;
        let (mut text, whole) = (Self::EMPTY, value as i64);
        if value.is_nan() {
            text.push(b"nan");
        } else if value != 0.0 && whole as f64 == value && value.abs() <= LARGEST_PLAIN {
            text.push(itoa::Buffer::new().format(whole).as_bytes());
        } else {
            text.push_number(value, shortest_digits);
        }
        text
    }

    /// Exactly as Redis spells a score in a digest: by Grisu2, and whole numbers like any other.
    pub fn for_digest(value: f64) -> Self {
        let mut text = Self::EMPTY;
        text.push_number(value, super::grisu::digits);
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn push_number(&mut self, value: f64, digits_of: impl Fn(f64) -> (u64, i32)) {
        const ZEROS: &[u8] = b"000000000000";
        if value.is_sign_negative() {
            self.push(b"-");
        }
        if value == 0.0 {
            return self.push(b"0");
        }
        if value.is_infinite() {
            return self.push(b"inf");
        }
        let ((digits, scale), mut buffer) = (digits_of(value.abs()), itoa::Buffer::new());
        let digits = buffer.format(digits).as_bytes();
        let point = digits.len() as i32 + scale;
        if (0..8).contains(&scale) {
            self.push(digits);
            self.push(&ZEROS[..scale as usize]);
        } else if scale < 0 && (scale > -7 || (point - 1).abs() < 4) {
            let (whole, fraction) = digits.split_at(point.max(0) as usize);
            self.push(if whole.is_empty() { b"0" } else { whole });
            self.push(b".");
            self.push(&ZEROS[..(-point).max(0) as usize]);
            self.push(fraction);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if point > 0 { b"e+" } else { b"e" });
            self.push(itoa::Buffer::new().format(point - 1).as_bytes());
        }
    }
}

/// The significant digits of a positive `value`, and the power of ten that they are scaled by.
fn shortest_digits(value: f64) -> (u64, i32) {
    let mut buffer = ryu::Buffer::new();
    let text = buffer.format_finite(value);
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let mut scale: i32 = exponent.parse().expect("ryu writes a decimal exponent");
    scale -= mantissa.split_once('.').map_or(0, |(_, f)| f.len() as i32);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit);
    let mut digits = digits.fold(0, |number, digit| number * 10 + u64::from(digit - b'0'));
    while digits.is_multiple_of(10) {
        digits /= 10;
        scale += 1;
    }
    (digits, scale)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn integers_have_one_spelling() {
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "9223372036854775808"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(parse_integer(b"-9223372036854775808"), Some(i64::MIN));
    }

    #[test]
    fn doubles_read_as_redis_reads_them() {
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "1x", "1\0"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
        for (text, value) in [("0x10", 16.0), ("+inf", f64::INFINITY), (".5", 0.5)] {
            assert_eq!(parse_double(text.as_bytes()), Some(value));
        }
    }

    #[test]
    fn doubles_print_as_redis_prints_them() {
        for (value, text) in [
            (-0.0, "-0"),
            (1.5, "1.5"),
            (0.000001, "0.000001"),
            (0.0000001, "1e-7"),
            (0.001234567, "0.001234567"),
            (12345.1234567, "1.23451234567e+4"),
            (1e18, "1000000000000000000"),
            (1e19, "1e+19"),
            (f64::NEG_INFINITY, "-inf"),
        ] {
            assert_eq!(DoubleText::new(value).as_bytes(), text.as_bytes());
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn numbers_read_back(integer: i64, double: f64) {
            prop_assert_eq!(parse_integer(integer.to_string().as_bytes()), Some(integer));
            prop_assert_eq!(parse_double(DoubleText::new(double).as_bytes()), Some(double));
        }
    }
}
