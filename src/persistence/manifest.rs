//! The small text file that names a set of data files. Replacing it is what commits them.
//!
//! ```text
//! slotwise-manifest 1
//! beside <fingerprint of Redis's own files, or ->
//! base <generation> <number of RDB files>
//! log <lanes> <after> <through, or open> <generation>...
//! crc32c <of all the lines above>
//! ```

use super::aof::CRC32C;
use crate::keyspace::{LogNumber, MAX_SHARDS};
use std::fmt::{self, Display};

const VERSION: &str = "1";

/// Names the files that were made together. It is random, so no name is ever used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(pub u64);

impl Generation {
    pub fn fresh() -> Self {
        let keys = std::hash::RandomState::new();
        Self(std::hash::BuildHasher::hash_one(&keys, std::process::id()))
    }

    pub fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self)
    }
}

impl Display for Generation {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        write!(to, "{:016x}", self.0)
    }
}

/// The log of one run of the server. Each lane is one file of each generation, in turn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub lanes: usize,
    /// Units up to this number are in the base.
    pub after: LogNumber,
    /// Where a recovery found it to end. Whatever its files hold past that never counts again.
    pub through: Option<LogNumber>,
    pub generations: Vec<Generation>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// The fingerprint of the files of Redis that lay beside ours when this was written.
    pub beside: Option<String>,
    pub base: Generation,
    pub base_files: usize,
    pub spans: Vec<Span>,
}

impl Manifest {
    pub fn of_base(base: Generation, base_files: usize) -> Self {
        Self {
            beside: None,
            base,
            base_files,
            spans: Vec::new(),
        }
    }

    pub fn text(&self) -> String {
        let beside = self.beside.as_deref().unwrap_or("-");
        let mut text = format!("slotwise-manifest {VERSION}\nbeside {beside}\n");
        text += &format!("base {} {}\n", self.base, self.base_files);
        for span in &self.spans {
            let through = span.through.map_or("open".into(), |last| last.to_string());
            text += &format!("log {} {} {through}", span.lanes, span.after);
            text.extend(span.generations.iter().map(|it| format!(" {it}")));
            text.push('\n');
        }
        let seal = seal_of(&text);
        text + &seal
    }

    /// A failure gives an offset and a reason.
    pub fn parse(text: &str) -> Result<Self, (usize, &'static str)> {
        let first = text.lines().next().unwrap_or_default();
        match first.strip_prefix("slotwise-manifest ") {
            Some(VERSION) => {}
            Some(_) => return Err((0, "the manifest is of a version that this server lacks")),
            None => return Err((0, "this is not a manifest")),
        }
        let end = text.rfind("crc32c ").unwrap_or(text.len());
        if text[end..] != seal_of(&text[..end]) {
            return Err((end, "the manifest does not match its checksum"));
        }
        let lines = text[..end].lines().skip(1);
        let lines: Vec<Vec<_>> = lines.map(|line| line.split(' ').collect()).collect();
        Self::from_lines(&lines).ok_or((first.len(), "the manifest has a line that makes no sense"))
    }

    fn from_lines(lines: &[Vec<&str>]) -> Option<Self> {
        let [beside, base, spans @ ..] = lines else {
            return None;
        };
        let (["beside", beside], ["base", base, files]) = (&beside[..], &base[..]) else {
            return None;
        };
        Some(Self {
            beside: (*beside != "-").then(|| (*beside).to_owned()),
            base: Generation::parse(base)?,
            base_files: parse_count(files)?,
            spans: (spans.iter().map(|span| parse_span(span))).collect::<Option<_>>()?,
        })
    }
}

fn seal_of(text: &str) -> String {
    format!("crc32c {:08x}\n", CRC32C.checksum(text.as_bytes()))
}

fn parse_count(text: &str) -> Option<usize> {
    (text.parse().ok()).filter(|count| (1..=MAX_SHARDS).contains(count))
}

fn parse_span(words: &[&str]) -> Option<Span> {
    let ["log", lanes, after, through, generations @ ..] = words else {
        return None;
    };
    Some(Span {
        lanes: parse_count(lanes)?,
        after: after.parse().ok()?,
        through: match *through {
            "open" => None,
            number => Some(number.parse().ok()?),
        },
        generations: (generations.iter().map(|it| Generation::parse(it))).collect::<Option<_>>()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_reads_back_and_no_change_to_it_does() {
        let span = |through| Span {
            lanes: 3,
            after: 7,
            through,
            generations: vec![Generation(1), Generation(u64::MAX)],
        };
        let manifest = Manifest {
            beside: Some("ab12".into()),
            spans: vec![span(Some(9)), span(None)],
            ..Manifest::of_base(Generation(5), 4)
        };
        let text = manifest.text();
        assert_eq!(Manifest::parse(&text), Ok(manifest));
        for at in 0..text.len() {
            let mut changed = text.clone().into_bytes();
            changed[at] ^= 1;
            assert!(Manifest::parse(str::from_utf8(&changed).unwrap()).is_err());
            assert!(Manifest::parse(&text[..at]).is_err());
        }
    }
}
