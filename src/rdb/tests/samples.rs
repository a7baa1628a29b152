//! The values of `values.txt`, and random damage. The tests of the server include this file too.

use fastrand::Rng;

pub struct Sample {
    pub name: &'static str,
    pub version: u16,
    /// The type and the value.
    pub body: Vec<u8>,
    /// A check of the key `k`, or else part of the error.
    pub outcome: Result<&'static str, &'static str>,
}

pub fn samples() -> Vec<Sample> {
    let lines = include_str!("values.txt").lines();
    let sample = |line: &'static str| {
        let [name, version, body, outcome] = Vec::from_iter(line.split(" | ")).try_into().unwrap();
        Sample {
            name,
            version: version.parse().unwrap(),
            body: hex::decode(body).unwrap(),
            outcome: outcome.strip_prefix("! ").map_or(Ok(outcome), Err),
        }
    };
    let lines = lines.filter(|line| !line.is_empty() && !line.starts_with("//"));
    lines.map(sample).collect()
}

/// Makes a few changes. Most keep the length, so that the damage gets past a packed value's header.
pub fn mutated(original: &[u8], rng: &mut Rng) -> Vec<u8> {
    const TELLING_BYTES: &[u8] =
        b"\x00\x01\x02\x3f\x40\x7f\x80\x81\xc0\xc3\xe0\xf0\xf4\xfd\xfe\xff";
    let mut bytes = original.to_vec();
    for _ in 0..rng.choice([1, 1, 1, 2, 4]).unwrap() {
        let Some(at) = rng.choice(0..bytes.len()) else {
            break;
        };
        let run = at..bytes.len().min(at + rng.usize(1..=16));
        match rng.u8(..16) {
            0..4 => bytes[at] ^= 1 << rng.u8(..8),
            4..6 => bytes[at] = bytes[at].wrapping_add_signed(rng.i8(-2..=2)),
            6..9 => bytes[at] = *rng.choice(TELLING_BYTES).unwrap(),
            9 => bytes[run].fill(*rng.choice(TELLING_BYTES).unwrap()),
            10 => {
                let to = rng.usize(..=bytes.len() - run.len());
                bytes.copy_within(run, to);
            }
            11 => drop(bytes.drain(run)),
            12 => drop(bytes.splice(at..at, bytes[run].to_vec())),
            13 => drop(
                bytes.splice(
                    at..=at,
                    [0x81]
                        .into_iter()
                        .chain((u64::MAX >> rng.u8(..40)).to_be_bytes()),
                ),
            ),
            14 => bytes.truncate(at),
            _ => bytes[0] = rng.u8(..26),
        }
    }
    bytes
}
