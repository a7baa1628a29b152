//! Files that people edit, read the same whichever editor saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Far above any real config or ACL file. It stops a mistaken path to a device or a snapshot.
const MAX_FILE_BYTES: usize = 64 << 20;

/// The file's text without a byte-order mark, and with UTF-16 turned into UTF-8.
pub fn read_text_file(path: &Path) -> io::Result<Vec<u8>> {
    read_text(File::open(path)?)
}

pub fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(io::Error::other(format!(
            "it is larger than {} MB",
            MAX_FILE_BYTES >> 20
        )));
    }
    let text = match &bytes[..] {
        [0xef, 0xbb, 0xbf, text @ ..] => text.to_vec(),
        [0xff, 0xfe, text @ ..] => from_utf16(text, u16::from_le_bytes)?,
        [0xfe, 0xff, text @ ..] => from_utf16(text, u16::from_be_bytes)?,
        [1..=0xff, 0, 1..=0xff, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0, 1..=0xff, 0, 1..=0xff, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    // A NUL ends a line's words, so what follows it would be dropped unseen.
    if let Some((number, _)) = content_lines(&text).find(|(_, line)| line.contains(&0)) {
        return Err(io::Error::other(format!(
            "line {number} holds a NUL byte; save it as UTF-8 text"
        )));
    }
    Ok(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(io::Error::other(
            "it ends in the middle of a UTF-16 character",
        ));
    };
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    Ok(String::from_utf16_lossy(&units).into())
}

/// Every line, without its ending. A lone CR ends lines only in a file that has no LF.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ending = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    text.split_inclusive(move |&byte| byte == ending)
        .map(|line| {
            let line = line.strip_suffix(b"\n").unwrap_or(line);
            line.strip_suffix(b"\r").unwrap_or(line)
        })
}

/// A line without its margins, unless it is blank or a comment.
pub fn content(line: &[u8]) -> Option<&[u8]> {
    // Joining two files leaves the second one's byte-order mark at the start of a line.
    let line = line
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(line)
        .trim_ascii();
    (!matches!(line, [] | [b'#', ..])).then_some(line)
}

/// The lines that are neither blank nor comments, with their numbers.
pub fn content_lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    (1..)
        .zip(lines(text))
        .filter_map(|(number, line)| Some((number, content(line)?)))
}
