//! The payloads of DUMP and FUNCTION DUMP.
//!
//! ```text
//! | a value's type and the value, or functions | version: u16 | CRC-64 of all before |
//! ```

use super::codes::{Dialect, opcode};
use super::read::{Input, read_entry};
use super::write::{write_function, write_value};
use super::{Checksum, Version};
use crate::config::Config;
use crate::keyspace::{Entry, Millis};
use crate::protocol::Error;

const WRONG_FOOTER: Error = Error::fixed("ERR DUMP payload version or checksum are wrong");
const BAD_DATA: Error = Error::fixed("ERR Bad data format");

fn seal(mut body: Vec<u8>, version: Version) -> Vec<u8> {
    body.extend((version as u16).to_le_bytes());
    body.extend(Checksum::of(&body).to_le_bytes());
    body
}

fn unseal(payload: &[u8]) -> Option<(&[u8], Dialect)> {
    let (summed, checksum) = payload.split_last_chunk()?;
    let (body, version) = summed.split_last_chunk()?;
    let dialect = Dialect::of(u16::from_le_bytes(*version))?;
    (Checksum::of(summed) == u64::from_le_bytes(*checksum)).then_some((body, dialect))
}

/// An entry's value, in the lowest version that holds it.
pub fn dump(entry: &Entry, config: &Config) -> Vec<u8> {
    let (version, mut body) = (Version::for_value(entry.value()), Vec::new());
    write_value(entry, version, config.rdbcompression, &mut body);
    seal(body, version)
}

pub fn restore(
    payload: &[u8],
    key: &[u8],
    expiry: Option<Millis>,
    config: &Config,
) -> Result<Entry, Error> {
    let (mut body, dialect) = unseal(payload).ok_or(WRONG_FOOTER)?;
    let mut input = Input::new(&mut body, dialect, None);
    let entry =
        (input.byte()).and_then(|form| read_entry(&mut input, form, key, expiry, &[], config));
    match entry {
        Ok(entry) => entry.ok_or(BAD_DATA),
        Err(super::Problem::Refused(why)) => Err(Error::new(format!("ERR Bad data format: {why}"))),
        Err(_) => Err(BAD_DATA),
    }
}

/// The source code of each library.
pub fn dump_functions(sources: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut body = Vec::new();
    for source in sources {
        write_function(source.as_ref(), &mut body);
    }
    seal(body, Version::V10)
}

pub fn restore_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    let (mut body, dialect) = unseal(payload).ok_or(WRONG_FOOTER)?;
    let (mut input, mut sources) = (Input::new(&mut body, dialect, None), Vec::new());
    while let Ok(code) = input.byte() {
        let source = match code {
            opcode::FUNCTION => input
                .owned_string()
                .map_err(|_| "ERR Failed loading library payload"),
            opcode::PRERELEASE_FUNCTION => Err("ERR Pre-GA function format not supported"),
            _ => Err("ERR given type is not a function"),
        };
        sources.push(source.map_err(Error::fixed)?);
    }
    Ok(sources)
}
