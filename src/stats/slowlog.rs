//! The slow log: one list for the process, newest first.

use parking_lot::Mutex;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// An entry keeps this many words, the last of which counts the rest,
const MAX_WORDS: usize = 32;
/// and this much of each.
const MAX_WORD_BYTES: usize = 128;

/// A core's index, and a client's number there.
type ClientKey = (usize, u64);

#[derive(Clone, Debug)]
pub struct SlowEntry {
    pub id: u64,
    pub unix_seconds: u64,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: Vec<u8>,
}

impl SlowEntry {
    pub fn new(
        words: &[&[u8]],
        unix_seconds: u64,
        micros: u64,
        address: &str,
        name: &[u8],
    ) -> Self {
        let shortened = |word: &&[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
            Some((kept, rest @ [_, ..])) => {
                [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => word.to_vec(),
        };
        let mut kept: Vec<_> = words.iter().take(MAX_WORDS).map(shortened).collect();
        if words.len() > MAX_WORDS {
            let more = words.len() - (MAX_WORDS - 1);
            kept[MAX_WORDS - 1] = format!("... ({more} more arguments)").into();
        }
        Self {
            id: 0,
            unix_seconds,
            micros,
            words: kept,
            address: address.to_owned(),
            client_name: name.to_vec(),
        }
    }
}

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<SlowEntry>,
    next_id: u64,
}

#[derive(Default)]
pub struct SlowLog {
    entries: Mutex<Entries>,
    /// The entries of clients that are still blocked.
    deferred: Mutex<HashMap<ClientKey, SlowEntry>>,
    has_deferred: AtomicBool,
}

impl SlowLog {
    pub fn add(&self, mut entry: SlowEntry, max_len: usize) {
        let mut entries = self.entries.lock();
        entry.id = entries.next_id;
        entries.next_id += 1;
        entries.newest_first.push_front(entry);
        entries.newest_first.truncate(max_len);
    }

    pub fn defer(&self, client: ClientKey, entry: SlowEntry) {
        let mut deferred = self.deferred.lock();
        deferred.insert(client, entry);
        self.has_deferred.store(true, Relaxed);
    }

    /// Adds the entry that was deferred for a client, if there is one.
    #[inline]
    pub fn release(&self, client: ClientKey, max_len: usize) {
        if self.has_deferred.load(Relaxed) {
            let mut deferred = self.deferred.lock();
            if let Some(entry) = deferred.remove(&client) {
                self.add(entry, max_len);
            }
            self.has_deferred.store(!deferred.is_empty(), Relaxed);
        }
    }

    pub fn newest(&self, count: usize) -> Vec<SlowEntry> {
        let entries = self.entries.lock();
        entries.newest_first.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.entries.lock().newest_first.len()
    }

    pub fn clear(&self) {
        self.entries.lock().newest_first.clear();
    }
}
