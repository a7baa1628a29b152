//! Appends the records of a file to buffers.
//!
//! A file is a header, any records, and an end. Runs of entries that each start by selecting their
//! database may be written apart, and joined in any order.

mod listpack;
mod sink;
mod stream;
mod value;

#[cfg(test)]
pub(super) use listpack::Listpack;

use super::codes::opcode;
use super::lzf::Compressor;
use super::{Checksum, Version};
use crate::config::Config;
use crate::keyspace::{Entry, Millis, Usage};
use crate::types::Value;
use crate::types::table::Keyed;
use sink::{Progress, Sink, write_length, write_string};
use std::sync::Arc;
use value::{Place, form_of};

pub fn write_header(version: Version, out: &mut Vec<u8>) {
    out.extend_from_slice(format!("REDIS{:04}", version as u16).as_bytes());
}

pub fn write_aux(name: &str, value: impl AsRef<[u8]>, out: &mut Vec<u8>) {
    out.push(opcode::AUX);
    write_string(name.as_bytes(), None, out);
    write_string(value.as_ref(), None, out);
}

/// The source code of a library.
pub fn write_function(source: &[u8], out: &mut Vec<u8>) {
    out.push(opcode::FUNCTION);
    write_string(source, None, out);
}

pub fn write_select(db: usize, out: &mut Vec<u8>) {
    out.push(opcode::SELECT);
    write_length(db as u64, out);
}

/// Tells Redis how large to make the tables of the selected database.
pub fn write_sizes(keys: usize, expiring: usize, out: &mut Vec<u8>) {
    out.push(opcode::SIZES);
    write_length(keys as u64, out);
    write_length(expiring as u64, out);
}

/// `checksum` has seen every byte of the file so far. Without one, readers verify nothing.
pub fn write_end(checksum: Option<Checksum>, out: &mut Vec<u8>) {
    let sum = checksum.map_or(0, |mut checksum| {
        checksum.update(&[opcode::END]);
        checksum.finish()
    });
    out.push(opcode::END);
    out.extend(sum.to_le_bytes());
}

/// A value's type and the value, as DUMP has them.
pub(super) fn write_value(entry: &Entry, version: Version, compress: bool, out: &mut Vec<u8>) {
    let (mut compressor, mut progress) = (compress.then(Compressor::default), Progress::default());
    let mut sink = Sink::new(out, compressor.as_mut(), &mut progress, usize::MAX);
    let head = |sink: &mut Sink| sink.raw([form_of(entry.value(), version)]);
    value::write(entry, version, head, &mut Place::Head, &mut sink);
}

#[derive(Default)]
struct Cursor {
    place: Place,
    progress: Progress,
}

/// Writes entries, each with its expiry and what the eviction policy knows of its use.
pub struct Writer {
    version: Version,
    config: Arc<Config>,
    now: Millis,
    compressor: Option<Compressor>,
    /// Where the entry that is being written in pieces has come to.
    cursor: Cursor,
}

impl Writer {
    /// The version must hold every entry: see [`Version::for_shards`].
    pub fn new(version: Version, config: Arc<Config>, now: Millis) -> Self {
        Self {
            version,
            compressor: config.rdbcompression.then(Compressor::default),
            config,
            now,
            cursor: Cursor::default(),
        }
    }

    /// Writes a whole entry. It leaves one that is being written in pieces where it is.
    #[inline]
    pub fn entry(&mut self, entry: &Entry, out: &mut Vec<u8>) {
        self.advance(entry, &mut Cursor::default(), usize::MAX, out);
    }

    /// Does about `budget` bytes' worth of work on an entry, and at most twice that and 32 KB. The
    /// output may be shorter, or empty. Until this returns true, each call must be given the same
    /// entry, with its key, expiry and value unchanged.
    pub fn piece(&mut self, entry: &Entry, budget: usize, out: &mut Vec<u8>) -> bool {
        let mut cursor = std::mem::take(&mut self.cursor);
        let is_done = self.advance(entry, &mut cursor, budget, out);
        if !is_done {
            self.cursor = cursor;
        }
        is_done
    }

    #[inline]
    fn advance(
        &mut self,
        entry: &Entry,
        cursor: &mut Cursor,
        budget: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        let (version, usage) = (self.version, entry.usage(self.now, &self.config));
        let mut sink = Sink::new(out, self.compressor.as_mut(), &mut cursor.progress, budget);
        let head = |sink: &mut Sink| write_head(entry, usage, version, sink);
        value::write(entry, version, head, &mut cursor.place, &mut sink)
    }
}

#[inline]
fn write_head(entry: &Entry, usage: Usage, version: Version, sink: &mut Sink) {
    if let (Some(Value::Stream(stream)), Version::V10) = (entry.value(), version) {
        stream::write_active_times(stream, sink);
    }
    if let Some(expiry) = entry.expiry() {
        sink.raw([opcode::EXPIRY_MILLIS]);
        sink.raw(expiry.to_le_bytes());
    }
    match usage {
        Usage::Unknown => {}
        Usage::Frequency(frequency) => sink.raw([opcode::FREQUENCY, frequency]),
        Usage::IdleSeconds(seconds) => {
            sink.raw([opcode::IDLE]);
            sink.length(seconds);
        }
    }
    sink.raw([form_of(entry.value(), version)]);
    sink.string(entry.key());
}
