//! What there is to load in a store's place, ours or Redis's, and the reading of its commands.

use super::aof::SpanReader;
use super::fault::Fault;
use super::manifest::Manifest;
use super::redis_files;
use super::store::{Store, total_bytes};
use crate::engine::{BadStream, Piece, Splitter};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

const READ_BYTES: usize = 256 * 1024;

pub struct Source {
    pub store: Store,
    /// Absent for Redis's files.
    pub manifest: Option<Manifest>,
    /// RDB files, in no order.
    pub bases: Vec<PathBuf>,
    /// Redis's are in order, and the first may be the base too, whose commands follow its RDB part.
    pub logs: Vec<PathBuf>,
    /// What else was there, and why it was passed over.
    pub notice: Option<String>,
    /// Ours, if that is what was passed over.
    pub superseded: Option<Manifest>,
}

/// How the commands of an AOF ended.
#[derive(Default)]
pub struct Ending {
    /// Ours, with its last span closed where the reading stopped.
    pub manifest: Option<Manifest>,
    /// The place of an unfinished write, as a crash leaves it.
    pub torn: Option<Fault>,
    pub damage: Option<Fault>,
    /// Parts that lie past the first gap in the log.
    pub unreached: usize,
    pub bytes: u64,
}

/// Takes whole commands, and how many bytes of the files have been read. False stops the reading.
pub trait Sink: FnMut(Piece, u64) -> bool {}
impl<T: FnMut(Piece, u64) -> bool> Sink for T {}

pub fn starts_as_rdb(path: &Path) -> bool {
    let mut magic = [0; 5];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut magic));
    read.is_ok() && matches!(&magic, b"REDIS" | b"VALKE")
}

impl Source {
    /// Our files win, unless Redis's have changed since ours were committed: then Redis has run
    /// here since, or somebody has put them here to be loaded.
    pub fn find(store: &Store) -> Result<Option<Self>, Fault> {
        let (manifest, theirs) = (store.read_manifest()?, redis_files::find(store)?);
        let ours = store.manifest_path();
        let Some(first) = theirs.first() else {
            return Ok(manifest.map(|manifest| Self::ours(store, manifest, None)));
        };
        Ok(Some(match manifest {
            Some(manifest) if manifest.beside == redis_files::fingerprint(store)? => {
                let notice =
                    format!("Using {ours:?}, and not {first:?}, which has not changed since");
                Self::ours(store, manifest, Some(notice))
            }
            manifest => Self {
                notice: manifest.as_ref().map(|_| {
                    format!("Using {first:?}, which has changed since {ours:?} was written")
                }),
                superseded: manifest,
                ..Self::of_redis(store, theirs)
            },
        }))
    }

    fn ours(store: &Store, manifest: Manifest, notice: Option<String>) -> Self {
        Self {
            store: store.clone(),
            bases: store.base_paths(&manifest),
            logs: store.log_paths(&manifest),
            manifest: Some(manifest),
            notice,
            superseded: None,
        }
    }

    /// There must be at least one file.
    pub fn of_redis(store: &Store, files: Vec<PathBuf>) -> Self {
        let has_base = !store.is_aof() || starts_as_rdb(&files[0]);
        Self {
            store: store.clone(),
            manifest: None,
            bases: files[..usize::from(has_base)].to_vec(),
            logs: if store.is_aof() { files } else { Vec::new() },
            notice: None,
            superseded: None,
        }
    }

    /// The file that stands for all of it.
    pub fn name(&self) -> PathBuf {
        match self.manifest {
            Some(_) => self.store.manifest_path(),
            None => self.files().swap_remove(0),
        }
    }

    pub fn files(&self) -> Vec<PathBuf> {
        let mut files = [&self.bases[..], &self.logs].concat();
        files.dedup();
        files.extend(
            self.manifest
                .iter()
                .flat_map(|it| self.store.stage_paths(it)),
        );
        files
    }

    pub fn bytes(&self) -> u64 {
        total_bytes(&self.files())
    }

    /// Reads the commands that follow the base, whose RDB part ended at `base_end`. It blocks.
    pub fn read_commands(&self, base_end: u64, sink: &mut impl Sink) -> Ending {
        let mut ending = Ending::default();
        let outcome = match &self.manifest {
            Some(manifest) => read_spans(&self.store, manifest.clone(), &mut ending, sink),
            None => self.logs.iter().try_for_each(|path| {
                // Only the last file may be cut short.
                ending.torn.take().map_or(Ok(()), Err)?;
                let start = if self.bases.contains(path) {
                    base_end
                } else {
                    0
                };
                read_plain(path, start, &mut ending, sink)
            }),
        };
        ending.damage = outcome.err();
        ending
    }
}

fn read_spans(
    store: &Store,
    mut manifest: Manifest,
    ending: &mut Ending,
    sink: &mut impl Sink,
) -> Result<(), Fault> {
    let mut outcome = Ok(());
    for mut span in std::mem::take(&mut manifest.spans) {
        let mut reader = SpanReader::new(store, &span);
        outcome = read_span(&mut reader, &store.manifest_path(), ending, sink);
        span.through = Some(reader.last_number());
        manifest.spans.push(span);
        (ending.torn, ending.bytes) = (reader.torn, ending.bytes + reader.bytes);
        if outcome.is_err() {
            break;
        }
    }
    ending.manifest = Some(manifest);
    outcome
}

fn read_span(
    reader: &mut SpanReader,
    name: &Path,
    ending: &mut Ending,
    sink: &mut impl Sink,
) -> Result<(), Fault> {
    let (mut splitter, mut merged) = (Splitter::default(), Vec::new());
    loop {
        merged.clear();
        let has_more = reader.read(&mut merged);
        splitter.push(&merged);
        pass_on(&mut splitter, (name, 0), ending.bytes + reader.bytes, sink)?;
        if !has_more? {
            ending.unreached += reader.count_unreached()?;
            return Ok(());
        }
    }
}

fn read_plain(
    path: &Path,
    start: u64,
    ending: &mut Ending,
    sink: &mut impl Sink,
) -> Result<(), Fault> {
    let mut file = File::open(path).map_err(Fault::unreadable(path))?;
    file.seek(SeekFrom::Start(start))
        .map_err(Fault::unreadable(path))?;
    let (mut splitter, mut buffer) = (Splitter::default(), vec![0; READ_BYTES]);
    while let len @ 1.. = file.read(&mut buffer).map_err(Fault::unreadable(path))? {
        splitter.push(&buffer[..len]);
        ending.bytes += len as u64;
        pass_on(&mut splitter, (path, start), ending.bytes, sink)?;
    }
    if splitter.pending_bytes() > 0 {
        let reason = "the file ends in an unfinished command or transaction";
        ending.torn = Some(Fault::at(path, start + splitter.offset(), reason));
    }
    Ok(())
}

/// The stream began at this offset of this file.
fn pass_on(
    splitter: &mut Splitter,
    (path, start): (&Path, u64),
    bytes_read: u64,
    sink: &mut impl Sink,
) -> Result<(), Fault> {
    loop {
        match splitter.next(|_| true) {
            Ok(None) => return Ok(()),
            Ok(Some(piece)) => {
                if !sink(piece, bytes_read) {
                    return Err(Fault::of(path, "the reading was stopped"));
                }
            }
            Err(BadStream { offset }) => {
                let reason = format!("there is no valid command at {}", start + offset);
                return Err(Fault::at(path, start + splitter.offset(), reason));
            }
        }
    }
}
