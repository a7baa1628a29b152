//! A snapshot as streams of RDB bytes, for any sink: a file for each shard, one file, or replicas.
//!
//! A task on each core takes slices of its shard (`keyspace/snapshot.rs`) for as long as a short
//! channel has room, so the walk goes at its sink's pace. Dropping a stream abandons its shards.

use super::format::{self, Checksum};
use super::state::Job;
use crate::engine::{Core, Needs, PauseScope, Pauser, Shared, in_unit, sleep, until, with_core};
use crate::keyspace::{Chunk, ShardId};
use futures_lite::FutureExt;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// The chunks that a shard may be ahead of its sink: enough to go on during one write.
const CHANNEL_CHUNKS: usize = 8;
/// How much the gate may have written, on all shards together, before writers wait for the sink.
const MAX_BACKLOG_BYTES: usize = 24 << 20;
/// How often a shard that waits for its sink looks at its backlog. Writers wait twice that at a time.
const WATCH_INTERVAL: Duration = Duration::from_millis(10);
/// Writers do not wait for a sink that has taken nothing for this long.
const STALLED_SINK: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Options {
    pub is_aof_base: bool,
    /// Keys that are past their time are written too.
    pub keeps_expired: bool,
    /// More AUX fields, such as a replication id.
    pub aux: Vec<(&'static str, String)>,
    /// Clients' writes wait while the backlog is large. Otherwise the sink must watch
    /// [`Progress::backlog_bytes`], and give up when that is too much.
    pub slows_writers: bool,
}

/// Of the running snapshot, or the last.
#[derive(Default)]
pub struct Progress {
    pub keys: AtomicUsize,
    pub keys_written: AtomicUsize,
    pub backlog_bytes: AtomicUsize,
    unfinished_shards: AtomicUsize,
}

impl Progress {
    pub fn of(shared: &Shared) -> &'static Self {
        shared.singleton()
    }

    pub fn is_running(&self) -> bool {
        self.unfinished_shards.load(SeqCst) > 0
    }
}

pub struct Snapshot {
    head: format::Head,
    shards: Vec<flume::Receiver<Chunk>>,
}

impl Snapshot {
    /// Starts one, in a unit that holds every shard. `None` while the last has not ended.
    pub fn begin(core: &mut Core, options: &Options) -> Option<Self> {
        let progress = Progress::of(core.shared);
        if progress.is_running() {
            return None;
        }
        let head = format::Head::of(core, options);
        let cores = core.shared.cores();
        progress.unfinished_shards.store(cores.len(), SeqCst);
        progress.keys.store(head.keys(), SeqCst);
        progress.keys_written.store(0, SeqCst);
        let shards = cores.iter().map(|id| {
            let shard = core.workspace.shard_mut(id);
            shard.begin_snapshot(head.encoder(), head.horizon);
            let (sender, receiver) = flume::bounded(CHANNEL_CHUNKS);
            let pump = Pump {
                shard: id,
                sender,
                progress,
                slows_writers: options.slows_writers,
                backlog_bytes: 0,
                last_taken: core.now,
                last_pause: None,
            };
            core.send_task(id, |core| core.spawn(pump.run()));
            receiver
        });
        let shards = shards.collect();
        Some(Self { head, shards })
    }

    /// Starts one in an exclusive unit of its own, as soon as it can. So it holds just the units up
    /// to `core.last_log_number()` as `at_start` sees it. That also makes its options.
    pub async fn begin_when_free<T: 'static>(
        at_start: impl FnOnce(&mut Core) -> (Options, T) + 'static,
    ) -> (Self, T) {
        let mut at_start = at_start;
        loop {
            while with_core(|core| Progress::of(core.shared).is_running()) {
                sleep(WATCH_INTERVAL).await;
            }
            let attempt = in_unit(Needs::EXCLUSIVE, |core| {
                if Progress::of(core.shared).is_running() {
                    return Err(at_start);
                }
                let (options, result) = at_start(core);
                let snapshot = Self::begin(core, &options);
                Ok((snapshot.expect("no snapshot is running"), result))
            });
            match attempt.await {
                Ok(begun) => return begun,
                Err(unused) => at_start = unused,
            }
        }
    }

    /// One RDB file of everything.
    pub fn joined(self) -> RdbStream {
        RdbStream::new(&self.head, None, self.shards.into())
    }

    /// An RDB file for each shard.
    pub fn by_shard(self) -> Vec<RdbStream> {
        let stream = |(index, shard)| RdbStream::new(&self.head, Some(index), [shard].into());
        self.shards.into_iter().enumerate().map(stream).collect()
    }
}

/// The bytes of one RDB file. It may be read on any core.
pub struct RdbStream {
    head: Option<Vec<u8>>,
    shards: VecDeque<flume::Receiver<Chunk>>,
    /// Absent once the file has ended.
    checksum: Option<Checksum>,
}

impl RdbStream {
    fn new(
        head: &format::Head,
        shard: Option<usize>,
        shards: VecDeque<flume::Receiver<Chunk>>,
    ) -> Self {
        Self {
            head: Some(head.bytes(shard)),
            shards,
            checksum: Some(head.checksum()),
        }
    }

    /// The next bytes, usually about 64 KB. Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Vec<u8>> {
        let bytes = match self.head.take() {
            Some(head) => Some(head),
            None => self.next_chunk().await,
        };
        match bytes {
            Some(bytes) => {
                self.checksum.as_mut()?.update(&bytes);
                Some(bytes)
            }
            None => self.checksum.take().map(Checksum::end_of_file),
        }
    }

    async fn next_chunk(&mut self) -> Option<Vec<u8>> {
        loop {
            match self.shards.front()?.recv_async().await {
                Ok(chunk) => {
                    self.shards.rotate_left(usize::from(!chunk.is_continued));
                    return Some(chunk.bytes);
                }
                Err(flume::RecvError::Disconnected) => drop(self.shards.pop_front()),
            }
        }
    }

    /// The same for a job, which may be cancelled meanwhile.
    pub(super) async fn next_of(&mut self, job: &Job) -> std::io::Result<Option<Vec<u8>>> {
        let cancellation = until(|_| job.check().err().map(Err));
        cancellation.or(async { Ok(self.next().await) }).await
    }
}

struct Pump {
    shard: ShardId,
    sender: flume::Sender<Chunk>,
    progress: &'static Progress,
    slows_writers: bool,
    backlog_bytes: usize,
    last_taken: Instant,
    last_pause: Option<Instant>,
}

impl Pump {
    async fn run(mut self) {
        while let Some(chunk) = self.slice().await {
            let keys = chunk.keys;
            self.progress.keys_written.fetch_add(keys, SeqCst);
            if !chunk.bytes.is_empty() {
                self.send(chunk).await;
            }
            self.delay_for_tests(keys).await;
        }
        self.progress.unfinished_shards.fetch_sub(1, SeqCst);
    }

    async fn slice(&mut self) -> Option<Chunk> {
        let (id, is_abandoned) = (self.shard, self.sender.is_disconnected());
        let slice = in_unit(Needs::reading(id), move |core| {
            let shard = core.workspace.shard_mut(id);
            if is_abandoned {
                shard.abandon_snapshot();
            }
            let chunk = shard.snapshot_slice(&core.policy.slots);
            (chunk, shard.snapshot_backlog_bytes())
        });
        let (chunk, backlog_bytes) = slice.await;
        self.note_backlog(backlog_bytes);
        chunk
    }

    async fn send(&mut self, chunk: Chunk) {
        let mut sending = self.sender.clone().into_send_async(chunk);
        loop {
            let timeout = async {
                sleep(WATCH_INTERVAL).await;
                None
            };
            // If the sink has gone, the next slice sees that.
            if async { Some((&mut sending).await) }
                .or(timeout)
                .await
                .is_some()
            {
                self.last_taken = Instant::now();
                return;
            }
            self.look_at_backlog().await;
        }
    }

    async fn look_at_backlog(&mut self) {
        let id = self.shard;
        let backlog = move |core: &mut Core| core.workspace.shard(id).snapshot_backlog_bytes();
        self.note_backlog(in_unit(Needs::reading(id), backlog).await);
    }

    fn note_backlog(&mut self, bytes: usize) {
        let growth = bytes.wrapping_sub(std::mem::replace(&mut self.backlog_bytes, bytes));
        let total = (self.progress.backlog_bytes.fetch_add(growth, SeqCst)).wrapping_add(growth);
        let must_wait = self.slows_writers
            && total > MAX_BACKLOG_BYTES
            && self.last_taken.elapsed() < STALLED_SINK
            && self
                .last_pause
                .is_none_or(|at| at.elapsed() >= WATCH_INTERVAL);
        if must_wait {
            self.last_pause = Some(Instant::now());
            let pause = |core: &mut Core| {
                let end = core.now + 2 * WATCH_INTERVAL;
                core.pause(Pauser::Snapshot, PauseScope::Writes, Some(end));
            };
            with_core(|core| core.submit(Needs::EXCLUSIVE, pause));
        }
    }

    async fn delay_for_tests(&mut self, keys: usize) {
        let began = Instant::now();
        let delay = || with_core(|core| core.policy.config.rdb_key_save_delay);
        while began.elapsed() < super::load::test_delay(delay(), keys)
            && !self.sender.is_disconnected()
        {
            sleep(WATCH_INTERVAL / 10).await;
            self.look_at_backlog().await;
        }
    }
}
