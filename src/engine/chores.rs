//! What a core does between units: active expiry, lazy freeing, and tidying up after clients.

use super::{Core, Needs, Rank};
use crate::keyspace::{Caller, Expired, Sweep};
use crate::stats::memory;
use bytes::BytesMut;
use std::time::{Duration, Instant};

/// Slices of the sweep that find little, for each round of chores: a few percent of a core.
const SPARSE_SLICES_PER_ROUND: usize = 16;
/// A client that has been quiet this long gives its buffers back.
const BUFFER_IDLE_TIME: Duration = Duration::from_secs(2);
/// One large request must not leave a large buffer with a client that stays busy.
const MAX_KEPT_INPUT_BYTES: usize = 256 * 1024;
/// Settled waiters are swept out this often.
const WAITER_SWEEP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Chores {
    sweeping: bool,
    sweeping_local: bool,
    since_waiter_sweep: Duration,
    since_release: Duration,
    allocations_at_release: u64,
}

impl Core {
    /// Runs `hz` times a second.
    pub(super) fn round_of_chores(&mut self) {
        let period = Duration::from_secs(1) / self.policy.config.hz.max(1);
        self.timers.start(self.now + period, Self::round_of_chores);
        self.refresh_policy();
        if !self.policy.does_chores {
            return;
        }

        self.chores.since_waiter_sweep += period;
        let sweeps_waiters = self.chores.since_waiter_sweep >= WAITER_SWEEP_INTERVAL;
        let clock = self.clock;
        // A shard that is lent right now is swept anyway, or a busy one might never be.
        let (mut may_have_expired, mut has_local_expired) = (true, false);
        if let Some(shard) = self.own_shard() {
            may_have_expired = shard.may_have_expired_keys(clock);
            has_local_expired = shard.local_expiries.has_due(clock);
            if sweeps_waiters {
                shard.waiters.sweep();
                self.chores.since_waiter_sweep = Duration::ZERO;
            }
        }
        if may_have_expired && !self.chores.sweeping && !self.policy.hides_expired {
            self.sweep(SPARSE_SLICES_PER_ROUND * self.policy.config.active_expire_effort as usize);
        }
        if has_local_expired && !self.chores.sweeping_local {
            self.sweep_local();
        }
        self.release_idle_buffers();
        self.release_idle_memory(period);
        if self.memory.is_on && self.id.index() == 0 {
            self.cancel_allowances();
        }
        self.limit_all_outputs();
        if self.id == Default::default() {
            self.limit_tracked_keys();
        }
        self.each_service(|service, core| service.chores(core));
    }

    /// Active expiry is a unit like any other. Each slice asks for the next, a tick later.
    fn sweep(&mut self, sparse_slices: usize) {
        self.chores.sweeping = true;
        self.submit(Needs::writing(self.id), move |core| {
            core.chores.sweeping = false;
            // A log that is being loaded may yet give a key more time.
            let is_loading = core.policy.guards.has(Rank::Loading);
            if core.workspace.expired != Expired::Delete || !core.policy.sweeps || is_loading {
                return;
            }
            let began = Instant::now();
            let swept = core.workspace.db(Caller::default(), &[]).sweep(core.id);
            let took = began.elapsed();
            core.stats.counters.sweep_nanos.add(took.as_nanos() as u64);
            core.note_latency("expire-cycle", took);
            match swept {
                Sweep::Fruitful => core.sweep(sparse_slices),
                Sweep::Sparse if sparse_slices > 1 => core.sweep(sparse_slices - 1),
                Sweep::Sparse => core.stats.counters.sweeps_cut_short.add(1),
                Sweep::Finished => {}
            }
        });
    }

    /// The same for the keys of a writable replica's own clients.
    fn sweep_local(&mut self) {
        self.chores.sweeping_local = true;
        self.submit(Needs::writing(self.id), |core| {
            core.chores.sweeping_local = false;
            if core.policy.sweeps && !core.policy.pauses.any() {
                (core.workspace.db(Caller::default(), &[])).sweep_local(core.id);
                let left = &core.workspace.shard(core.id).local_expiries;
                if left.has_due(core.workspace.now) {
                    core.sweep_local();
                }
            }
        });
    }

    /// The allocator walks all its pages for this, so it is left to a core that allocates too
    /// little for the allocator to give memory back as it goes.
    fn release_idle_memory(&mut self, period: Duration) {
        const INTERVAL: Duration = Duration::from_secs(1);
        const MAX_IDLE_ALLOCATIONS: u64 = 100_000;
        self.chores.since_release += period;
        if self.chores.since_release >= INTERVAL {
            self.chores.since_release = Duration::ZERO;
            let allocations = memory::thread_allocations();
            let before = std::mem::replace(&mut self.chores.allocations_at_release, allocations);
            if allocations - before < MAX_IDLE_ALLOCATIONS {
                memory::release_idle_memory();
            }
        }
    }

    fn release_idle_buffers(&mut self) {
        let mut are_all_idle = true;
        for (_, client) in self.clients.iter_mut() {
            let is_idle = self.now - client.last_active >= BUFFER_IDLE_TIME;
            let capacity = client.output.buffer().capacity();
            let has_buffers = capacity + client.input.capacity() + client.bytes_in_flight > 0;
            // The input's capacity leaves out the part of the buffer that has been parsed.
            if client.input.is_empty()
                && (is_idle || client.input.try_reclaim(MAX_KEPT_INPUT_BYTES + 1))
            {
                client.input = BytesMut::new();
            }
            if is_idle {
                client.output.buffer().shrink_to_fit();
                let has_shrunk = client.output.buffer().capacity() < capacity;
                self.stats.counters.buffer_shrinks.add(has_shrunk.into());
            }
            if has_buffers || !is_idle {
                client.publish();
            }
            are_all_idle &= is_idle;
        }
        if are_all_idle {
            self.spare_scattered.clear();
        }
    }

    /// Frees a slice of what has been dropped lazily, on the shard's own core.
    #[inline]
    pub(super) fn reclaim(&mut self) {
        if let Some(shard) = self.home.shard()
            && !shard.reclaimer.is_idle()
        {
            shard.reclaimer.free_slice();
        }
    }
}
