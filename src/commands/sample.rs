//! Random picks from a collection, as SRANDMEMBER and HRANDFIELD ask for them.

use super::prelude::*;
use fastrand::Rng;
use hashbrown::HashSet;

/// The reply to an empty string.
const SHORTEST_PICK_BYTES: usize = 6;
/// Listing an element costs about this fraction of drawing one from a large collection.
const LISTED_PER_DRAW: usize = 3;
/// A collection this small may be packed, where every draw is a walk.
const ALWAYS_LISTED: usize = 512;

/// A collection that is not empty.
pub trait Population {
    type Pick: Copy;

    fn len(&self) -> usize;
    fn list(&self) -> Vec<Self::Pick>;
    fn draw(&self, rng: &mut Rng) -> Self::Pick;
    /// What tells one element from another.
    fn name(pick: &Self::Pick) -> &[u8];
}

/// How many picks to make. A negative count allows repeats, and may exceed the population.
#[derive(Clone, Copy)]
pub struct Sample {
    count: usize,
    repeats: bool,
}

impl Sample {
    pub fn read(args: &mut Args) -> Result<Self, Error> {
        let count = args.integer_in(-i64::MAX..=i64::MAX)?;
        Ok(Self {
            count: count.unsigned_abs() as usize,
            repeats: count < 0,
        })
    }

    /// How many picks a population of `len` yields.
    pub fn size(self, len: usize) -> usize {
        if self.repeats {
            self.count
        } else {
            self.count.min(len)
        }
    }

    /// Has `reply` write each pick.
    pub fn take<P: Population>(
        self,
        from: &P,
        rng: &mut Rng,
        out: &mut Reply,
        mut reply: impl FnMut(&mut Reply, P::Pick),
    ) -> Outcome {
        let (len, count, start) = (from.len(), self.size(from.len()), out.mark());
        let listed = count > len / LISTED_PER_DRAW || (count > 1 && len <= ALWAYS_LISTED);
        let mut all = if listed { from.list() } else { Vec::new() };
        if self.repeats {
            Reply::check_size(count.saturating_mul(SHORTEST_PICK_BYTES))?;
            for _ in 0..count {
                let pick = rng.choice(&all).copied();
                reply(out, pick.unwrap_or_else(|| from.draw(rng)));
                out.check_size_since(start)?;
            }
        } else if listed {
            for at in 0..count {
                if count < len {
                    all.swap(at, rng.usize(at..len));
                }
                reply(out, all[at]);
            }
        } else {
            let mut seen = HashSet::with_capacity(count);
            while seen.len() < count {
                let pick = from.draw(rng);
                if seen.insert(P::name(&pick).to_vec()) {
                    reply(out, pick);
                }
            }
        }
        Ok(())
    }
}
