//! The values of modules. RedisBloom's Bloom filter is the only one that we hold.

use super::Input;
use crate::rdb::codes::module::{self, BLOOM_64_BIT_HASHES, BLOOM_ID, BLOOM_NONSCALING};
use crate::rdb::error::{Problem, Result, ensure};
use crate::types::bloom::{Bloom, Layer};
use std::num::NonZeroU16;

const DAMAGE: &str = "a Bloom filter is damaged";

/// The error for a module's value or its aux data, either of which starts with this ID.
pub fn refusal(id: u64) -> Problem {
    let (name, version) = module::name_and_version(id);
    Problem::Refused(format!(
        "this server cannot load data of the module type '{name}', encoding {version}"
    ))
}

fn tagged<'i, 'a>(input: &'i mut Input<'a>, tag: u64) -> Result<&'i mut Input<'a>> {
    ensure(input.length()? == tag, DAMAGE).map(|()| input)
}

fn unsigned(input: &mut Input) -> Result<u64> {
    tagged(input, module::UNSIGNED)?.length()
}

fn double(input: &mut Input) -> Result<f64> {
    tagged(input, module::DOUBLE)?
        .array()
        .map(f64::from_le_bytes)
}

pub fn bloom(input: &mut Input) -> Result<Bloom> {
    let id = input.length()?;
    if id != BLOOM_ID {
        return Err(refusal(id));
    }
    let _items = unsigned(input)?;
    let (layers, options, growth) = (unsigned(input)?, unsigned(input)?, unsigned(input)?);
    if options & BLOOM_64_BIT_HASHES == 0 {
        let why =
            "this server cannot load a filter of the module type 'MBbloom--' with 32-bit hashes";
        return Err(Problem::Refused(why.into()));
    }
    let expansion = NonZeroU16::new(growth.try_into().unwrap_or(u16::MAX));
    let expansion = expansion.filter(|_| options & BLOOM_NONSCALING == 0);
    let layers = (0..layers).map(|_| layer(input)).collect::<Result<_>>()?;
    tagged(input, module::END)?;
    Bloom::from_layers(layers, expansion).ok_or(Problem::Damaged(DAMAGE))
}

fn layer(input: &mut Input) -> Result<Layer> {
    let (capacity, error_rate, hashes) = (unsigned(input)?, double(input)?, unsigned(input)?);
    let _bits_per_item = double(input)?;
    let (bit_count, bit_count_log) = (unsigned(input)?, unsigned(input)?);
    let bits = tagged(input, module::STRING)?.owned_string()?;
    let uses_all_bits =
        bit_count_log == 0 || (bit_count_log < 64 && 1 << bit_count_log == bit_count);
    ensure(uses_all_bits && bit_count == bits.len() as u64 * 8, DAMAGE)?;
    Ok(Layer {
        capacity,
        error_rate,
        hashes: hashes.try_into().unwrap_or(u32::MAX),
        len: unsigned(input)?,
        bits: bits.into(),
    })
}
