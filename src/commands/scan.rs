//! What SCAN, HSCAN, SSCAN and ZSCAN share: the cursor, the options and the reply.

use super::prelude::*;
use crate::protocol::{Mark, glob_matches};

pub fn read_cursor(args: &mut Args) -> Result<u64, Error> {
    // Redis reads it with strtoul, which takes an empty text, a sign and leading zeros.
    let parse = |digits: &[u8]| std::str::from_utf8(digits).ok()?.parse::<u64>().ok();
    let cursor = match args.bytes()? {
        b"" => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => parse(digits).map(u64::wrapping_neg),
        digits => parse(digits),
    };
    cursor.ok_or(Error::fixed("ERR invalid cursor"))
}

pub struct ScanOptions<'a> {
    pub count: usize,
    pattern: &'a [u8],
}

impl<'a> ScanOptions<'a> {
    /// `other` gets any other option in upper case, and says whether it took it.
    pub fn read(
        args: &mut Args<'a>,
        mut other: impl FnMut(&[u8], &mut Args<'a>) -> bool,
    ) -> Result<Self, Error> {
        let mut options = Self {
            count: 10,
            pattern: b"*",
        };
        while let Some(word) = args.word() {
            match word.upper() {
                b"COUNT" => match args.integer()? {
                    ..1 => return Err(Error::SYNTAX),
                    count => options.count = count as usize,
                },
                b"MATCH" => options.pattern = args.bytes()?,
                option if other(option, args) => {}
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        pattern_selects(self.pattern, name)
    }
}

/// A lone star also selects the empty name.
pub fn pattern_selects(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || glob_matches(pattern, name)
}

/// Makes a scan's reply of the `elements` that were written since `start`.
pub fn finish_reply(out: &mut Reply, start: Mark, cursor: u64, elements: usize) {
    out.insert_header(start, |out| {
        out.array(2);
        out.bulk_integer(cursor);
        out.array(elements);
    });
}
