//! Lines of quoted words: inline commands, and the lines of config and ACL files.

use super::number::is_c_space;
use std::fmt::Write;

/// Splits a line as a shell would. `None` means a quote is unclosed, or runs into the next word.
pub fn split_words(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        let spaces = line.iter().take_while(|&&byte| is_c_space(byte)).count();
        line = &line[spaces..];
        if matches!(line, [] | [0, ..]) {
            return Some(words);
        }
        let mut word = Vec::new();
        line = read_word(line, &mut word)?;
        words.push(word);
    }
}

fn read_word<'a>(mut line: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        match line {
            [] | [b' ' | b'\n' | b'\r' | b'\t' | 0, ..] => return Some(line),
            [quote @ (b'"' | b'\''), rest @ ..] => {
                let rest = read_quoted(rest, *quote, word)?;
                let ends_word = rest.first().is_none_or(|&b| b == 0 || is_c_space(b));
                return ends_word.then_some(rest);
            }
            [byte, rest @ ..] => {
                word.push(*byte);
                line = rest;
            }
        }
    }
}

fn read_quoted<'a>(mut line: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match (quote, line) {
            (_, [] | [0, ..]) => return None,
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        line = rest;
    }
}

const ESCAPES: [(u8, u8); 7] = [
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'b', 8),
    (b'a', 7),
    (b'"', b'"'),
    (b'\\', b'\\'),
];

fn unescape(letter: u8) -> u8 {
    let known = ESCAPES.iter().find(|(name, _)| *name == letter);
    known.map_or(letter, |(_, byte)| *byte)
}

/// Any bytes as one printable double-quoted word, which `split_words` reads back.
pub fn quote(word: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in word {
        match ESCAPES.iter().find(|(_, escaped)| *escaped == byte) {
            Some((name, _)) => text.extend(['\\', char::from(*name)]),
            None if (b' '..=b'~').contains(&byte) => text.push(char::from(byte)),
            None => write!(text, "\\x{byte:02x}").expect("a String takes any text"),
        }
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn quotes_group_and_escape() {
        let words = split_words(br#" set  "a\x41\n b" 'it\'s' "" k"v" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"aA\n b", b"it's", b"", b"kv"]);
        for line in [r#""open"#, r#""a"b"#, "'open"] {
            assert_eq!(split_words(line.as_bytes()), None);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn a_quoted_word_reads_back(word: Vec<u8>) {
            prop_assert_eq!(split_words(quote(&word).as_bytes()), Some(vec![word]));
        }
    }
}
