//! What a snapshot's RDB files hold besides keys, fixed at its instant.

use super::snapshot::Options;
use crate::config::Config;
use crate::engine::Core;
use crate::keyspace::{Encoder, Entry, Millis};
use crate::rdb::{self, Version, Writer};
use crate::stats::memory;
use std::sync::Arc;

pub struct Head {
    version: Version,
    config: Arc<Config>,
    now: Millis,
    /// Keys that expired before this are left out.
    pub horizon: Millis,
    aux: Vec<u8>,
    functions: Vec<u8>,
    /// By shard and database: how many keys there are, and how many of them expire.
    sizes: Vec<Vec<[usize; 2]>>,
}

impl Head {
    /// The running unit must hold every shard.
    pub fn of(core: &Core, options: &Options) -> Self {
        let (now, mut aux, mut functions) = (core.workspace.now, Vec::new(), Vec::new());
        let own = [
            ("redis-ver", crate::REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (now / 1000).to_string()),
            ("used-mem", memory::used_bytes().to_string()),
            ("aof-base", u8::from(options.is_aof_base).to_string()),
        ];
        for (name, value) in own.iter().chain(&options.aux) {
            rdb::write_aux(name, value, &mut aux);
        }
        for library in core.lua.catalog().libraries() {
            rdb::write_function(&library.source, &mut functions);
        }
        let sizes = core.workspace.shards().map(|shard| {
            let databases = shard.databases().iter();
            databases.map(|it| [it.len(), it.expiring()]).collect()
        });
        Self {
            version: Version::for_shards(core.workspace.shards()),
            config: Arc::clone(&core.policy.config),
            now,
            // A replica's master may yet give a key more time.
            horizon: if core.policy.hides_expired || options.keeps_expired {
                0
            } else {
                now
            },
            aux,
            functions,
            sizes: sizes.collect(),
        }
    }

    pub fn keys(&self) -> usize {
        self.sizes.iter().flatten().map(|[keys, _]| keys).sum()
    }

    /// The start of one shard's file, or of the file of all. The first has the functions.
    pub fn bytes(&self, shard: Option<usize>) -> Vec<u8> {
        let mut bytes = Vec::new();
        rdb::write_header(self.version, &mut bytes);
        bytes.extend_from_slice(&self.aux);
        if shard.unwrap_or(0) == 0 {
            bytes.extend_from_slice(&self.functions);
        }
        let shards = shard.map_or(&self.sizes[..], |index| &self.sizes[index..=index]);
        for db in 0..self.config.databases {
            let [keys, expiring] = [0, 1].map(|it| shards.iter().map(|shard| shard[db][it]).sum());
            if keys > 0 {
                rdb::write_select(db, &mut bytes);
                rdb::write_sizes(keys, expiring, &mut bytes);
            }
        }
        bytes
    }

    pub fn encoder(&self) -> Box<dyn Encoder> {
        RdbEncoder::boxed(self.version, &self.config, self.now)
    }

    pub fn checksum(&self) -> Checksum {
        Checksum(self.config.rdbchecksum.then(rdb::Checksum::default))
    }
}

/// Of a file so far, unless the settings say to do without.
pub struct Checksum(Option<rdb::Checksum>);

impl Checksum {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.iter_mut().for_each(|sum| sum.update(bytes));
    }

    pub fn end_of_file(self) -> Vec<u8> {
        let mut end = Vec::new();
        rdb::write_end(self.0, &mut end);
        end
    }
}

struct RdbEncoder {
    writer: Writer,
    version: Version,
    config: Arc<Config>,
    now: Millis,
}

impl RdbEncoder {
    fn boxed(version: Version, config: &Arc<Config>, now: Millis) -> Box<dyn Encoder> {
        Box::new(Self {
            writer: Writer::new(version, Arc::clone(config), now),
            version,
            config: Arc::clone(config),
            now,
        })
    }
}

impl Encoder for RdbEncoder {
    fn another(&self) -> Box<dyn Encoder> {
        Self::boxed(self.version, &self.config, self.now)
    }

    fn select(&mut self, db: usize, out: &mut Vec<u8>) {
        rdb::write_select(db, out);
    }

    fn whole(&mut self, entry: &Entry, out: &mut Vec<u8>) {
        self.writer.entry(entry, out);
    }

    fn piece(&mut self, entry: &Entry, budget: usize, out: &mut Vec<u8>) -> bool {
        self.writer.piece(entry, budget, out)
    }
}
