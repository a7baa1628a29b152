//! HyperLogLog over the bytes of a string, in Redis's format.
//!
//! ```text
//! "HYLL"  encoding  3 unused bytes  cached count: 8 bytes, little-endian, top bit = stale  body
//! ```
//! A client can SET any bytes, so nothing here trusts them, and a failed change changes nothing.

mod dense;
mod estimate;
mod sparse;
#[cfg(test)]
mod tests;

use std::fmt::Write;
use std::ops::Range;

use super::murmur::murmur64a;
use estimate::{Histogram, estimate};
use sparse::Raise;

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;

/// The rank of a hash whose bits above the index are all zero.
const MAX_RANK: usize = (u64::BITS - INDEX_BITS + 1) as usize;
const HASH_SEED: u64 = 0xadc8_3b19;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: Range<usize> = 8..16;
const STALE: u8 = 0x80;
const HEADER_BYTES: usize = CACHE.end;

/// The runs of a sparse value do not cover its registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Corrupt;

/// A string with a sound header. `B` is the string, or a borrow of it.
pub struct HyperLogLog<B>(B);

impl HyperLogLog<Vec<u8>> {
    pub fn empty() -> Self {
        let mut bytes = [MAGIC, &[SPARSE]].concat();
        bytes.resize(HEADER_BYTES, 0);
        sparse::encode_run(&mut bytes, 0, REGISTERS);
        Self(bytes)
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

impl<B: AsRef<[u8]>> HyperLogLog<B> {
    pub fn open(string: B) -> Option<Self> {
        let (header, body) = string.as_ref().split_at_checked(HEADER_BYTES)?;
        let fits = match header[ENCODING_AT] {
            DENSE => body.len() == dense::BYTES,
            encoding => encoding == SPARSE,
        };
        (fits && header.starts_with(MAGIC)).then_some(Self(string))
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING_AT] == DENSE
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_BYTES..]
    }

    pub fn cached_count(&self) -> Option<i64> {
        let cache = self.0.as_ref()[CACHE].try_into().expect("eight bytes");
        Some(i64::from_le_bytes(cache)).filter(|&count| count >= 0)
    }

    /// Estimates from the registers, whatever the cache says.
    pub fn count(&self) -> Result<i64, Corrupt> {
        let mut histogram: Histogram = [0; _];
        let mut tally = |rank: u8, len: usize| histogram[usize::from(rank)] += len as u32;
        if self.is_dense() {
            dense::groups(self.body())
                .flatten()
                .for_each(|rank| tally(rank, 1));
        } else {
            sparse::for_each_run(self.body(), |_, run| tally(run.rank, run.len))?;
        }
        Ok(estimate(&histogram))
    }

    /// The runs of a sparse value, as PFDEBUG DECODE shows them.
    pub fn describe_runs(&self) -> Result<String, Corrupt> {
        let mut text = String::new();
        sparse::for_each_run(self.body(), |_, run| {
            let written = match (run.rank, run.width) {
                (0, 1) => write!(text, "z:{} ", run.len),
                (0, _) => write!(text, "Z:{} ", run.len),
                (rank, _) => write!(text, "v:{rank},{} ", run.len),
            };
            written.expect("a string takes any text");
        })?;
        text.pop();
        Ok(text)
    }

    fn check(&self) -> Result<(), Corrupt> {
        match self.is_dense() {
            true => Ok(()),
            false => sparse::for_each_run(self.body(), |_, _| {}),
        }
    }
}

impl<B: AsRef<[u8]> + AsMut<Vec<u8>>> HyperLogLog<B> {
    /// True if a register changed. A sparse value turns dense rather than pass `sparse_max_bytes`.
    pub fn add(
        &mut self,
        items: &[impl AsRef<[u8]>],
        sparse_max_bytes: usize,
    ) -> Result<bool, Corrupt> {
        // One item meets damage before it changes anything; a second might meet it too late.
        if items.len() > 1 {
            self.check()?;
        }
        let mut changed = false;
        for item in items {
            let (index, rank) = register_of(item.as_ref());
            changed |= self.raise(index, rank, sparse_max_bytes)?;
        }
        if changed {
            self.forget_count();
        }
        Ok(changed)
    }

    /// Raises each register to the union's. A union with a dense member gives a dense value.
    pub fn absorb(&mut self, union: &Union, sparse_max_bytes: usize) -> Result<(), Corrupt> {
        self.check()?;
        if union.has_dense_member {
            self.make_dense()?;
        }
        for (index, &rank) in union
            .ranks
            .iter()
            .enumerate()
            .filter(|(_, rank)| **rank > 0)
        {
            self.raise(index, rank, sparse_max_bytes)?;
        }
        self.forget_count();
        Ok(())
    }

    #[inline]
    fn raise(&mut self, index: usize, rank: u8, sparse_max_bytes: usize) -> Result<bool, Corrupt> {
        if !self.is_dense() {
            match sparse::raise(self.0.as_mut(), index, rank, sparse_max_bytes)? {
                Raise::AlreadyThere => return Ok(false),
                Raise::Done => return Ok(true),
                Raise::NeedsDense => self.make_dense()?,
            }
        }
        let body = &mut self.0.as_mut()[HEADER_BYTES..];
        let is_higher = rank > dense::get(body, index);
        if is_higher {
            dense::set(body, index, rank);
        }
        Ok(is_higher)
    }

    pub fn make_dense(&mut self) -> Result<(), Corrupt> {
        if self.is_dense() {
            return Ok(());
        }
        let mut bytes = vec![0; HEADER_BYTES + dense::BYTES];
        let (header, body) = bytes.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&self.0.as_ref()[..HEADER_BYTES]);
        header[ENCODING_AT] = DENSE;
        sparse::for_each_run(self.body(), |first, run| {
            if run.rank > 0 {
                (first..first + run.len).for_each(|index| dense::set(body, index, run.rank));
            }
        })?;
        *self.0.as_mut() = bytes;
        Ok(())
    }

    pub fn cache_count(&mut self, count: i64) {
        self.0.as_mut()[CACHE].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.0.as_mut()[CACHE.end - 1] |= STALE;
    }
}

/// The register that an item falls in, and the rank that it gives it.
#[inline]
fn register_of(item: &[u8]) -> (usize, u8) {
    let hash = murmur64a(item, HASH_SEED);
    let rank = ((hash >> INDEX_BITS).trailing_zeros() as usize + 1).min(MAX_RANK);
    (hash as usize % REGISTERS, rank as u8)
}

/// The highest rank of each register over several values.
pub struct Union {
    ranks: [u8; REGISTERS],
    has_dense_member: bool,
}

impl Union {
    pub fn new() -> Self {
        Self {
            ranks: [0; _],
            has_dense_member: false,
        }
    }

    pub fn include(&mut self, member: &HyperLogLog<impl AsRef<[u8]>>) -> Result<(), Corrupt> {
        let raise = |highest: &mut u8, rank: u8| *highest = rank.max(*highest);
        if member.is_dense() {
            self.has_dense_member = true;
            let fours = self.ranks.as_chunks_mut::<4>().0.iter_mut();
            for (highest, ranks) in fours.zip(dense::groups(member.body())) {
                (0..4).for_each(|i| raise(&mut highest[i], ranks[i]));
            }
            return Ok(());
        }
        sparse::for_each_run(member.body(), |first, run| {
            if run.rank > 0 {
                let covered = self.ranks[first..][..run.len].iter_mut();
                covered.for_each(|highest| raise(highest, run.rank));
            }
        })
    }

    pub fn ranks(&self) -> &[u8] {
        &self.ranks
    }

    pub fn count(&self) -> i64 {
        let mut histogram: Histogram = [0; _];
        for block in self.ranks.as_chunks::<8>().0 {
            // Small counters are nearly all zeros, and each increment would wait for the last.
            if u64::from_ne_bytes(*block) == 0 {
                histogram[0] += block.len() as u32;
                continue;
            }
            for &rank in block {
                histogram[usize::from(rank)] += 1;
            }
        }
        estimate(&histogram)
    }
}

/// Checks both encodings against plain registers, and the estimate against the truth.
pub fn self_test(sparse_max_bytes: usize) -> Result<(), &'static str> {
    /// Well past the change of encoding, and still done in milliseconds.
    const CHECKPOINTS: [u64; 6] = [1, 10, 100, 1000, 10_000, 100_000];
    const DAMAGED: &str = "a value became corrupt";
    let six_standard_errors = 6.0 * 1.04 / (REGISTERS as f64).sqrt();
    let (mut value, mut plain) = (HyperLogLog::empty(), Union::new());
    for added in 1..=CHECKPOINTS[CHECKPOINTS.len() - 1] {
        let item = added.to_le_bytes();
        value.add(&[item], sparse_max_bytes).or(Err(DAMAGED))?;
        let (index, rank) = register_of(&item);
        plain.ranks[index] = plain.ranks[index].max(rank);
        if !CHECKPOINTS.contains(&added) {
            continue;
        }
        let mut stored = Union::new();
        stored.include(&value).or(Err(DAMAGED))?;
        if stored.ranks != plain.ranks || value.count() != Ok(plain.count()) {
            return Err("the registers are not those that were set");
        }
        if (plain.count() - added as i64).abs() as f64 > (six_standard_errors * added as f64).ceil()
        {
            return Err("the estimate is too far out");
        }
    }
    Ok(())
}
