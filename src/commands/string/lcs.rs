//! LCS: the longest common subsequence of two strings.

use crate::commands::prelude::*;

#[derive(Default)]
struct Options {
    len: bool,
    idx: bool,
    with_match_len: bool,
    min_match_len: usize,
}

/// A stretch that both strings have: where it starts in each, and its length.
struct Match {
    starts: [usize; 2],
    len: usize,
}

pub fn lcs(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let keys = [args.bytes()?, args.bytes()?];
    if keys.map(|key| db.read_string(key).is_err()).contains(&true) {
        return Err(Error::fixed(
            "ERR The specified keys must contain string values",
        ));
    }
    let options = read_options(args)?;
    let a = db.peek_string(keys[0])?.unwrap_or_default();
    let b = db.peek_string(keys[1])?.unwrap_or_default();
    let table_bytes = (a.len() as u128 + 1) * (b.len() as u128 + 1) * size_of::<u32>() as u128;
    if table_bytes > u128::from(db.config.proto_max_bulk_len) {
        return Err(Error::fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut matches = matches_from_the_end(a, b);
    let len = matches.iter().map(|found| found.len).sum();
    if options.len {
        out.count(len);
    } else if options.idx {
        matches.retain(|found| found.len >= options.min_match_len);
        out.map(2);
        out.bulk("matches");
        out.array(matches.len());
        matches
            .iter()
            .for_each(|found| found.describe(options.with_match_len, out));
        out.bulk("len");
        out.count(len);
    } else {
        let parts = matches
            .iter()
            .rev()
            .map(|found| &a[found.starts[0]..][..found.len]);
        out.bulk(parts.collect::<Vec<_>>().concat());
    }
    Ok(())
}

fn read_options(args: &mut Args) -> Result<Options, Error> {
    let mut options = Options::default();
    while let Some(word) = args.word() {
        match word.upper() {
            b"LEN" => options.len = true,
            b"IDX" => options.idx = true,
            b"WITHMATCHLEN" => options.with_match_len = true,
            b"MINMATCHLEN" => options.min_match_len = args.integer()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if options.len && options.idx {
        return Err(Error::fixed(
            "ERR If you want both the length and indexes, please just use IDX.",
        ));
    }
    Ok(options)
}

impl Match {
    fn describe(&self, with_len: bool, out: &mut Reply) {
        out.array(2 + usize::from(with_len));
        for start in self.starts {
            out.array(2);
            out.count(start);
            out.count(start + self.len - 1);
        }
        if with_len {
            out.count(self.len);
        }
    }
}

fn matches_from_the_end(a: &[u8], b: &[u8]) -> Vec<Match> {
    // The cell at (i, j) is the length of the answer for `a[..i]` and `b[..j]`.
    let width = b.len() + 1;
    let mut lengths = vec![0u32; (a.len() + 1) * width];
    for (i, byte) in a.iter().enumerate() {
        let (above, row) = lengths[i * width..].split_at_mut(width);
        for (j, other) in b.iter().enumerate() {
            row[j + 1] = if byte == other {
                above[j] + 1
            } else {
                above[j + 1].max(row[j])
            };
        }
    }
    let (mut i, mut j) = (a.len(), b.len());
    let mut matches: Vec<Match> = Vec::new();
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let continued = matches.pop_if(|last| last.starts == [i, j]);
            (i, j) = (i - 1, j - 1);
            let len = continued.map_or(0, |last| last.len) + 1;
            matches.push(Match {
                starts: [i, j],
                len,
            });
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    matches
}
