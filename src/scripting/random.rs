//! `math.random`: POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.
//!
//! The sequence belongs to the process, or every core would draw the same numbers. A script that
//! seeds it keeps it to itself until it ends, so that other cores cannot take numbers from it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::lua::{Lua, Native, Outcome, Raise, Return};

pub const NATIVES: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

static SEQUENCE: AtomicU64 = AtomicU64::new(seeded(0x1234_abcd));

const fn seeded(seed: u32) -> u64 {
    (seed as u64) << 16 | 0x330e
}

fn advance(state: u64) -> u64 {
    state.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1)
}

#[derive(Default)]
pub struct Random {
    seeded: Option<u64>,
}

impl Random {
    fn fraction(&mut self) -> f64 {
        let previous = match &mut self.seeded {
            Some(state) => std::mem::replace(state, advance(*state)),
            None => SEQUENCE
                .fetch_update(Relaxed, Relaxed, |state| Some(advance(state)))
                .expect("the update never declines"),
        };
        f64::from((advance(previous) >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

impl Drop for Random {
    fn drop(&mut self) {
        if let Some(state) = self.seeded {
            SEQUENCE.store(state, Relaxed);
        }
    }
}

fn random(lua: &Lua) -> Outcome {
    let fraction = lua.with_job(|job| job.random.fraction());
    let bound = |position| lua.integer_argument(position).map(|n| f64::from(n as i32));
    let (low, high) = match lua.top() {
        0 => {
            lua.push_number(fraction);
            return Return::ONE;
        }
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(lua.top(), "interval is empty"));
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low);
    Return::ONE
}

fn seed(lua: &Lua) -> Outcome {
    let seed = lua.integer_argument(1)? as u32;
    lua.with_job(|job| job.random.seeded = Some(seeded(seed)));
    Return::NOTHING
}
