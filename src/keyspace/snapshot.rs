//! A shard's part of a snapshot: its keys as they were at one instant, with no fork and no copy.
//!
//! A snapshot starts by flipping each database's mark, so every entry then present differs from it
//! and is *owed*. A new entry takes its database's mark. A walk writes the owed entries a slice at
//! a time, and the gate writes one before it changes. Both set its mark, so each is written once,
//! however tables split. A database remembers its index through SWAPDB, and one that is flushed is
//! kept until it has been walked.
//!
//! A large value is written over many slices, and everything else waits behind it. If it is deleted
//! first, the snapshot adopts it. If it is changed first, the gate has to write it on the spot.

use super::database::Database;
use super::prefetch::prefetch;
use super::view::Found;
use super::{Db, Entry, Located, Millis, Shard, SlotMap};
use crate::types::Value;
use crate::types::table::{Keyed, POSITIONS};
use std::collections::VecDeque;

/// A chunk ends with the entry that takes it past this. It is some hundreds of microseconds of work.
const CHUNK_BYTES: usize = 64 * 1024;
/// The most entries that a slice looks at, written or not.
const SLICE_ENTRIES: usize = 2048;
/// A value with more allocations than this may take more than a chunk.
const MAX_SMALL_ALLOCATIONS: usize = 32;

/// The format in which a snapshot is written.
pub trait Encoder: Send {
    fn select(&mut self, db: usize, out: &mut Vec<u8>);

    /// One of the same format, which is in the middle of no entry.
    fn another(&self) -> Box<dyn Encoder>;

    /// Writes a whole entry, also while another is being written in pieces.
    fn whole(&mut self, entry: &Entry, out: &mut Vec<u8>);

    /// Writes about `budget` more bytes of an entry. True once it is all written.
    fn piece(&mut self, entry: &Entry, budget: usize, out: &mut Vec<u8>) -> bool;
}

/// Chunks of different shards may be joined in any order, as each run of them selects its database.
#[derive(Default)]
pub struct Chunk {
    pub bytes: Vec<u8>,
    /// It ends inside a value, so the shard's next chunk must come right after it.
    pub is_continued: bool,
    /// How many keys end in it.
    pub keys: usize,
}

struct Large {
    db: usize,
    whereabouts: Whereabouts,
    has_begun: bool,
}

enum Whereabouts {
    /// Still owed in its table, under this key.
    Resident(Located, Vec<u8>),
    Adopted(Entry),
}

/// Where whole entries go.
struct Output {
    /// Absent once the snapshot is abandoned. The walk goes on, as it has marks to set.
    encoder: Option<Box<dyn Encoder>>,
    /// Keys that expired before this are left out.
    horizon: Millis,
    open: Chunk,
    selected: Option<usize>,
    /// Chunks that are next in line, ahead of any large value that has not begun.
    full: VecDeque<Chunk>,
    full_bytes: usize,
}

pub(super) struct Snapshot {
    output: Output,
    /// The first may have begun, and then nothing else leaves until it ends.
    large: VecDeque<Large>,
    /// Flushed databases that are still owed.
    retired: Vec<Database>,
    /// The walk's place in the database with the lowest index that is still owed.
    table: usize,
    position: u64,
}

fn is_large(entry: &Entry) -> bool {
    match entry.value() {
        None => false,
        Some(Value::String(bytes)) => bytes.len() > CHUNK_BYTES,
        Some(Value::SharedString(bytes)) => bytes.len() > CHUNK_BYTES,
        Some(value) => {
            value.allocations() > MAX_SMALL_ALLOCATIONS || value.memory_usage(5) > CHUNK_BYTES
        }
    }
}

impl Output {
    fn wants(&self, entry: &Entry) -> bool {
        self.encoder.is_some() && !entry.is_expired(self.horizon)
    }

    #[inline]
    fn write(&mut self, db: usize, entry: &Entry) {
        if let Some(encoder) = &mut self.encoder {
            if self.selected.replace(db) != Some(db) {
                self.open.bytes.reserve(CHUNK_BYTES + CHUNK_BYTES / 16);
                encoder.select(db, &mut self.open.bytes);
            }
            encoder.whole(entry, &mut self.open.bytes);
            self.open.keys += 1;
        }
        if self.open.bytes.len() >= CHUNK_BYTES {
            self.seal();
        }
    }

    fn seal(&mut self) {
        if self.selected.take().is_some() {
            self.full_bytes += self.open.bytes.len();
            self.full.push_back(std::mem::take(&mut self.open));
        }
    }

    fn next_piece(&mut self, db: usize, entry: &Entry, is_first: bool) -> Chunk {
        let mut chunk = Chunk::default();
        if let Some(encoder) = &mut self.encoder {
            if is_first {
                encoder.select(db, &mut chunk.bytes);
            }
            chunk.is_continued = !encoder.piece(entry, CHUNK_BYTES, &mut chunk.bytes);
            chunk.keys = usize::from(!chunk.is_continued);
        }
        chunk
    }

    /// Writes a large value on the spot. One that has begun goes ahead of everything else.
    fn write_large(&mut self, db: usize, entry: &Entry, has_begun: bool) {
        let another = self
            .encoder
            .as_ref()
            .filter(|_| !has_begun)
            .map(|it| it.another());
        let interrupted = another.and_then(|another| self.encoder.replace(another));
        let mut pieces = VecDeque::new();
        while pieces.back().is_none_or(|last: &Chunk| last.is_continued) {
            let mut piece = self.next_piece(db, entry, !has_begun && pieces.is_empty());
            piece.bytes.shrink_to_fit();
            self.full_bytes += piece.bytes.len();
            pieces.push_back(piece);
        }
        if has_begun {
            std::mem::swap(&mut self.full, &mut pieces);
        }
        self.full.append(&mut pieces);
        self.encoder = interrupted.or(self.encoder.take());
    }
}

impl Snapshot {
    /// Takes an entry out of the line of large values, and says whether it had begun.
    fn withdraw(&mut self, db: usize, entry: &Entry) -> bool {
        let place = self
            .large
            .iter()
            .position(|large| match &large.whereabouts {
                Whereabouts::Resident(_, key) => large.db == db && key == entry.key(),
                Whereabouts::Adopted(_) => false,
            });
        let withdrawn = place.and_then(|place| self.large.remove(place));
        withdrawn.is_some_and(|large| large.has_begun)
    }

    /// The next piece of the first large value.
    fn next_piece(&mut self, live: &mut [Database]) -> Option<(Chunk, Option<Entry>)> {
        let large = self.large.front_mut()?;
        let is_first = !std::mem::replace(&mut large.has_begun, true);
        let chunk = match &large.whereabouts {
            Whereabouts::Adopted(entry) => self.output.next_piece(large.db, entry, is_first),
            Whereabouts::Resident(at, key) => {
                let mut databases = live.iter_mut().chain(&mut self.retired);
                let database = databases.find(|database| database.owed_as == Some(large.db))?;
                let mark = database.mark;
                let entry = database.table_mut(at).get_mut(at.probe(key))?;
                let chunk = self.output.next_piece(large.db, entry, is_first);
                entry.set_snapshot_mark(mark != chunk.is_continued);
                chunk
            }
        };
        let ended = (!chunk.is_continued).then(|| self.large.pop_front());
        match ended.flatten().map(|large| large.whereabouts) {
            Some(Whereabouts::Adopted(entry)) => Some((chunk, Some(entry))),
            _ => Some((chunk, None)),
        }
    }

    /// Walks a slice of a database, which is owed nothing once the walk has come to its end.
    fn walk(&mut self, db: usize, database: &mut Database, slots: &SlotMap) {
        let (mark, mut seen) = (database.mark, 0);
        while let Some(table) = database.tables.get_mut(self.table) {
            if seen >= SLICE_ENTRIES {
                return;
            }
            let end = table.leaf_range(self.position).end;
            let leaf = table.leaf_at_mut(self.position);
            seen += 1 + leaf.len();
            leaf.iter().for_each(|entry| prefetch(entry.address()));
            for entry in leaf.iter_mut().filter(|it| it.snapshot_mark() != mark) {
                // The leaf is read again from its start, and marks tell what is left.
                if !self.output.full.is_empty() {
                    return;
                } else if self.output.wants(entry) && is_large(entry) {
                    let key = entry.key().to_vec();
                    self.large.push_back(Large {
                        db,
                        whereabouts: Whereabouts::Resident(slots.locate(&key), key),
                        has_begun: false,
                    });
                    return;
                } else if self.output.wants(entry) {
                    self.output.write(db, entry);
                }
                entry.set_snapshot_mark(mark);
            }
            self.position = end % POSITIONS;
            self.table += usize::from(end == POSITIONS);
        }
        (self.table, database.owed_as) = (0, None);
    }
}

impl Shard {
    #[inline]
    pub fn has_snapshot(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Starts a snapshot of the keys as they are now, without those that expired before `horizon`.
    pub fn begin_snapshot(&mut self, encoder: Box<dyn Encoder>, horizon: Millis) {
        assert!(!self.has_snapshot(), "an entry has one snapshot mark");
        for (index, database) in self.databases.iter_mut().enumerate() {
            if database.len() > 0 {
                (database.mark, database.owed_as) = (!database.mark, Some(index));
            }
        }
        self.snapshot = Some(Box::new(Snapshot {
            output: Output {
                encoder: Some(encoder),
                horizon,
                open: Chunk::default(),
                selected: None,
                full: VecDeque::new(),
                full_bytes: 0,
            },
            large: VecDeque::new(),
            retired: Vec::new(),
            table: 0,
            position: 0,
        }));
    }

    /// Stops writing the snapshot. Its slices, now empty, must still be taken to the end.
    pub fn abandon_snapshot(&mut self) {
        if let Some(snapshot) = &mut self.snapshot {
            snapshot.output.seal();
            snapshot.output.full.clear();
            (snapshot.output.encoder, snapshot.output.full_bytes) = (None, 0);
        }
    }

    /// The bytes that the gate has written, and that nobody has taken yet.
    pub fn snapshot_backlog_bytes(&self) -> usize {
        (self.snapshot.as_ref()).map_or(0, |snapshot| snapshot.output.full_bytes)
    }

    /// About how much has been deleted, and is kept only until the snapshot has written it.
    pub fn bytes_kept_for_snapshot(&self) -> usize {
        const SAMPLED_KEYS: usize = 16;
        let Some(snapshot) = &self.snapshot else {
            return 0;
        };
        let adopted = snapshot.large.iter().map(|large| match &large.whereabouts {
            Whereabouts::Adopted(entry) => entry.memory_usage(5),
            Whereabouts::Resident(..) => 0,
        });
        let retired = snapshot.retired.iter();
        let retired = retired.map(|it| it.estimate_bytes(SAMPLED_KEYS) + it.table_bytes());
        adopted.chain(retired).sum()
    }

    /// Does a slice of the snapshot, whose chunk may be empty. `None` once it has ended.
    pub fn snapshot_slice(&mut self, slots: &SlotMap) -> Option<Chunk> {
        let snapshot = self.snapshot.as_deref_mut()?;
        let has_begun = snapshot.large.front().is_some_and(|large| large.has_begun);
        if (has_begun || snapshot.output.full.is_empty()) && !snapshot.large.is_empty() {
            let piece = snapshot.next_piece(&mut self.databases);
            let (chunk, spent) = piece.expect("a large value stays until the gate withdraws it");
            if let Some(value) = spent.and_then(Entry::into_value) {
                self.reclaimer.push(value.into_remains(), 1);
            }
            return Some(chunk);
        }
        if snapshot.output.full.is_empty() && !self.walk_snapshot(slots) {
            self.snapshot = None;
            return None;
        }
        let output = &mut self.snapshot.as_mut()?.output;
        let chunk = output.full.pop_front().unwrap_or_default();
        output.full_bytes -= chunk.bytes.len();
        Some(chunk)
    }

    /// False if there was nothing left to walk or to hand over.
    fn walk_snapshot(&mut self, slots: &SlotMap) -> bool {
        let Some(snapshot) = self.snapshot.as_deref_mut() else {
            return false;
        };
        let mut retired = std::mem::take(&mut snapshot.retired);
        let owed = self.databases.iter_mut().chain(&mut retired);
        let owed = owed.filter_map(|database| Some((database.owed_as?, database)));
        let Some((db, database)) = owed.min_by_key(|(db, _)| *db) else {
            snapshot.output.seal();
            return !snapshot.output.full.is_empty();
        };
        snapshot.walk(db, database, slots);
        for walked in retired.extract_if(.., |database| database.owed_as.is_none()) {
            let keys = walked.len();
            self.reclaimer.push(walked.into_remains(), keys);
        }
        snapshot.retired = retired;
        true
    }

    /// Every entry with its database, for a save that holds the shard from start to end.
    pub fn entries(&self) -> impl Iterator<Item = (usize, &Entry)> {
        (self.databases.iter().enumerate()).flat_map(|(db, database)| {
            let tables = database.tables_from(0);
            tables.flat_map(move |(_, table)| table.iter().map(move |entry| (db, entry)))
        })
    }

    /// Keeps a flushed database if the snapshot is still owed some of it, or else gives it back.
    pub(super) fn retire(&mut self, database: Database) -> Option<Database> {
        match &mut self.snapshot {
            Some(snapshot) if database.owed_as.is_some() => {
                snapshot.retired.push(database);
                None
            }
            _ => Some(database),
        }
    }
}

impl Db<'_> {
    /// The snapshot, the entry's database as the snapshot knows it, and the entry, if that is owed.
    fn owed(&mut self, found: Found) -> Option<(&mut Snapshot, usize, &mut Entry)> {
        let index = self.index;
        let shard = self.shard_mut(found.at.shard);
        let database = &mut shard.databases[index];
        let (db, mark) = (database.owed_as?, database.mark);
        let table = database.table_mut(&found.at);
        let entry = table.in_bucket_mut(found.at.hash, found.bucket)?;
        (entry.snapshot_mark() != mark).then_some((shard.snapshot.as_deref_mut()?, db, entry))
    }

    /// Writes an entry that is about to change, if the snapshot is owed it.
    #[inline(never)]
    pub(super) fn write_if_owed(&mut self, found: Found) {
        if let Some((snapshot, db, entry)) = self.owed(found) {
            let (has_begun, output) = (snapshot.withdraw(db, entry), &mut snapshot.output);
            if has_begun || output.wants(entry) && is_large(entry) {
                output.write_large(db, entry, has_begun);
            } else if output.wants(entry) {
                output.write(db, entry);
            }
            entry.set_snapshot_mark(!entry.snapshot_mark());
        }
    }

    /// Removes an entry and hands it to the snapshot, if it is large and owed. False otherwise.
    #[inline(never)]
    pub(super) fn leave_to_snapshot(&mut self, found: Found, key: &[u8]) -> bool {
        let owed = self.owed(found);
        let Some((snapshot, db, entry)) =
            owed.filter(|(it, _, entry)| it.output.wants(entry) && is_large(entry))
        else {
            return false;
        };
        let has_begun = snapshot.withdraw(db, entry);
        entry.set_snapshot_mark(!entry.snapshot_mark());
        let whereabouts = Whereabouts::Adopted(self.remove(found, key));
        if let Some(snapshot) = &mut self.shard_mut(found.at.shard).snapshot {
            let place = if has_begun { 0 } else { snapshot.large.len() };
            let large = Large {
                db,
                whereabouts,
                has_begun,
            };
            snapshot.large.insert(place, large);
        }
        true
    }
}
