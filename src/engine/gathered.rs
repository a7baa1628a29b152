//! Gathered units: at its turn each shard lends itself, and the unit runs on its own core.

use super::batch::{Batch, Request, Run};
use super::mesh::Message;
use super::output::FREE_OUTPUT_BYTES;
use super::sequencer::{Ordering, Stamp};
use super::session::Next;
use super::timers::Work;
use super::{Call, ClientFlags, Core, Needs, Replies};
use crate::keyspace::{LogPart, Shard, ShardSet};
use crate::protocol::Reply;
use std::mem::take;
use std::sync::Arc;

/// With this many shards, so few pairs overlap that a loan for each pair beats one shared loan.
/// The figure is where the two cross in `benches/scaling`.
pub(super) const PAIRS_APART_FROM: usize = 20;

/// Work of the server's own that needs shards.
pub(super) struct Job {
    needs: Needs,
    /// The policy under which `needs` was worked out.
    policy_version: u64,
    work: Work,
}

#[derive(Default)]
pub(super) struct Gathered {
    id: u64,
    pub batch: Option<Arc<Batch>>,
    runs: Vec<usize>,
    jobs: Vec<Work>,
    needs: Needs,
    stamp: Stamp,
    #[expect(clippy::vec_box, reason = "a shard travels as one pointer")]
    loans: Vec<Box<Shard>>,
    /// Those of the loans that came from berths.
    berthed: ShardSet,
}

impl Gathered {
    /// An exclusive unit.
    pub fn of_run(run: usize) -> Self {
        let mut unit = Self::default();
        unit.add(run, Needs::EXCLUSIVE);
        unit
    }

    #[inline]
    pub fn add(&mut self, run: usize, needs: Needs) {
        self.runs.push(run);
        self.needs |= needs;
    }
}

impl Core {
    /// Has `work` run in a later unit, with what it needs in the workspace.
    pub fn submit(&mut self, needs: Needs, work: impl FnOnce(&mut Self) + 'static) {
        let work: Work = Box::new(work);
        if needs.exclusive {
            let jobs = vec![work];
            return self.exclusive.push_back(Gathered {
                jobs,
                needs,
                ..Gathered::default()
            });
        }
        let policy_version = self.policy_version;
        self.jobs.push(Job {
            needs,
            policy_version,
            work,
        });
    }

    #[inline]
    pub(super) fn take_jobs(&mut self, unit: &mut Gathered) {
        for job in self.jobs.drain(..) {
            unit.needs |= job.needs;
            if job.policy_version != self.policy_version {
                // Its slots may have moved since.
                unit.needs.shards = self.shared.cores();
            }
            unit.jobs.push(job.work);
        }
    }

    /// Whether runs that need just these shards are better off with a loan of their own.
    #[inline]
    pub(super) fn is_narrow(&self, shards: ShardSet) -> bool {
        shards.len() == 1 || (shards.len() == 2 && self.shared.ports.len() >= PAIRS_APART_FROM)
    }

    /// This tick's unit for the runs that need just these shards.
    #[inline]
    pub(super) fn narrow_unit(&mut self, needs: Needs) -> &mut Gathered {
        let units = &mut self.narrow_units;
        let found = units
            .iter()
            .position(|unit| unit.needs.shards == needs.shards);
        let index = found.unwrap_or_else(|| {
            units.push(self.spare_gathered.pop().unwrap_or_default());
            units.len() - 1
        });
        &mut units[index]
    }

    /// Starts the next exclusive unit once all cores are still.
    #[inline]
    pub(super) fn start_exclusive(&mut self) {
        if !self.exclusive.is_empty() && !self.has_units() && self.shared.halt.ask(self.id) {
            self.refresh_policy();
            if let Some(mut unit) = self.exclusive.pop_front() {
                if let (Some(batch), &[run]) = (&unit.batch, &unit.runs[..])
                    && self.pause_holds_run(&batch.runs[run], batch)
                {
                    // An empty unit takes its place, to end the halt.
                    self.paused_units.push(take(&mut unit));
                    unit.needs = Needs::EXCLUSIVE;
                }
                unit.needs.shards = self.shared.cores();
                self.start_gathered(unit, None);
            }
        }
    }

    #[inline]
    pub(super) fn start_gathered(&mut self, mut unit: Gathered, batch: Option<&Arc<Batch>>) {
        if unit.runs.is_empty() && unit.jobs.is_empty() && !unit.needs.exclusive {
            return self.spare_gathered.push(unit);
        }
        if unit.needs.shards.is_empty() {
            // Some shard has to record it in the log, and to give its messages a place in the order.
            unit.needs.shards |= self.id;
        }
        unit.batch = unit.batch.or_else(|| batch.cloned());
        unit.id = self.next_unit_id();
        let shards = unit.needs.shards;
        let ordering = self.ordering(
            unit.needs,
            if shards.len() > 1 {
                Ordering::Joint
            } else {
                Ordering::PerShard
            },
        );
        let mut turns = take(&mut self.turn_numbers);
        unit.stamp = self
            .shared
            .sequencer
            .sequence(shards, ordering, self.clock, &mut turns);
        for (shard, turn) in turns.drain(..) {
            if let Some(loan) = self.borrow_berthed(shard, turn) {
                unit.berthed |= shard;
                unit.loans.push(loan);
            } else {
                self.send(
                    shard,
                    Message::Borrow {
                        turn,
                        unit: unit.id,
                    },
                );
            }
        }
        self.turn_numbers = turns;
        self.gathered.push(unit);
    }

    #[inline]
    pub(super) fn loan_arrived(&mut self, id: u64, shard: Box<Shard>) {
        let unit = self.gathered.iter_mut().find(|unit| unit.id == id);
        unit.expect("a unit waits for its loans").loans.push(shard);
    }

    /// Runs a unit that has all its loans, if there is one.
    #[inline]
    pub(super) fn run_gathered(&mut self) -> Option<()> {
        let is_complete = |unit: &Gathered| unit.loans.len() == unit.needs.shards.len();
        let mut unit = self
            .gathered
            .swap_remove(self.gathered.iter().position(is_complete)?);
        unit.loans
            .drain(..)
            .for_each(|shard| self.workspace.hold(shard));
        self.begin_unit(unit.stamp);
        self.is_exclusive = unit.needs.exclusive;
        for (index, job) in unit.jobs.drain(..).enumerate() {
            self.begin_command(index);
            job(self);
            self.end_command();
        }
        if let Some(batch) = unit.batch.take() {
            self.workspace.adoptable.extend_from_slice(&batch.adoptable);
            self.run_runs(&unit, &batch);
            self.recycle(batch);
        }
        self.is_exclusive = false;
        let shards = unit.needs.shards;
        let recorder = if shards.covers(self.id) {
            self.id
        } else {
            shards.iter().next()?
        };
        self.workspace.end(
            unit.stamp
                .log
                .map(|number| (recorder, LogPart { number, parts: 1 })),
        );
        for id in shards.iter() {
            match self.workspace.release(id) {
                shard if unit.berthed.covers(id) => self.return_to_berth(shard),
                shard => self.send(id, Message::Return(shard)),
            }
        }
        if unit.needs.exclusive {
            self.shared
                .halt
                .end()
                .iter()
                .for_each(|core| self.shared.wake(core));
        }
        self.ring_peers();
        self.submit_retries();
        self.retire(unit);
        Some(())
    }

    /// Answers the runs of waiting units with BUSY. The units go on without them.
    pub(super) fn refuse_gathered_runs(&mut self) {
        let (mut started, mut exclusive) = (take(&mut self.gathered), take(&mut self.exclusive));
        for unit in started.iter_mut().chain(&mut exclusive) {
            if let Some(batch) = &unit.batch {
                self.refuse_runs(&mut unit.runs, batch);
            }
        }
        exclusive.append(&mut self.exclusive);
        (self.gathered, self.exclusive) = (started, exclusive);
    }

    /// Runs what needs no shard, and so no turn.
    #[inline]
    pub(super) fn run_immediately(&mut self, unit: Gathered, batch: &Arc<Batch>) {
        if !unit.runs.is_empty() {
            let time = self.shared.sequencer.time(self.clock);
            self.begin_unit(Stamp {
                time,
                ..Stamp::default()
            });
            self.run_runs(&unit, batch);
        }
        self.retire(unit);
    }

    #[inline]
    fn retire(&mut self, mut unit: Gathered) {
        if !unit.needs.exclusive {
            unit.runs.clear();
            (unit.needs, unit.berthed) = Default::default();
            self.spare_gathered.push(unit);
        }
    }

    #[inline]
    fn run_runs(&mut self, unit: &Gathered, batch: &Arc<Batch>) {
        // Slots may have moved while an exclusive unit waited, so it locates its keys afresh.
        let hinted = !unit.needs.exclusive;
        let (mut prefetched, mut commands) = (0, 0);
        // A slow script answers the runs behind its own.
        self.busy.batch = Some(Arc::clone(batch));
        self.busy.unstarted.extend(&unit.runs);
        while let Some(run) = self.busy.unstarted.pop_front().map(|run| &batch.runs[run]) {
            self.run_requests(run, batch, hinted, &mut prefetched);
            commands += run.requests.len() as u64;
            self.count_operations(&batch.requests[run.requests.clone()], unit.needs.shards);
        }
        self.busy.batch = None;
        self.record_samples();
        if !unit.needs.shards.without(self.id).is_empty() {
            self.stats.counters.borrowing_commands.add(commands);
        }
    }

    #[inline]
    fn count_operations(&self, requests: &[Request], held: ShardSet) {
        if held == self.id.into() {
            let with_keys = requests.iter().filter(|request| !request.keys.is_empty());
            let own = &self.stats.shards[self.id.index()];
            return own.operations.add(with_keys.count() as u64);
        }
        for shard in requests.iter().flat_map(|request| request.shards.iter()) {
            let counters = &self.stats.shards[shard.index()];
            counters.operations.add(1);
            counters.crossing.add((shard != self.id).into());
            counters.gathered.add(1);
        }
    }

    #[inline]
    pub(super) fn run_requests(
        &mut self,
        run: &Run,
        batch: &Batch,
        hinted: bool,
        prefetched: &mut usize,
    ) {
        self.deliver_letters();
        let client = self.clients.running(run.client);
        let mut listener = None;
        let mut session = client
            .session
            .take()
            .expect("a client has one run at a time");
        let mut out = std::mem::replace(&mut client.output, Reply::new(run.protocol));
        let mut requests = run.requests.clone();
        // An exclusive run may have waited behind the unit that killed its client or its user.
        if session.card.has(ClientFlags::KILLED) {
            requests = 0..0;
        }
        for index in requests {
            let request = &batch.requests[index];
            let mut hints = &[][..];
            if hinted {
                self.prefetch(session.caller.db, &batch.keys, &request.keys, prefetched);
                hints = &batch.keys[request.keys.clone()];
            }
            self.begin_command(self.place + 1);
            let (words, start) = (batch.words(&request.words), out.mark());
            let next = batch.requests[..run.requests.end].get(index + 1);
            let pair = request.command.zip(next.and_then(|next| next.command));
            self.timing.may_extend = pair.is_some_and(|(command, next)| {
                std::ptr::eq(command, next) && self.timing.may_share(command, words)
            });
            let mut call = Call {
                core: self,
                session: &mut session,
                hints,
            };
            call.process(request.command, words, &mut out);
            if session.replies != Replies::On
                && session.mutes(request.command, self.workspace.effects.wait.is_some())
            {
                out.rewind(start);
            }
            self.end_command();
            if session.is_asking && !session.transaction.is_open() {
                session.is_asking = request.command.is_some_and(|it| it.spec.name == "asking");
            }
            if session.listener.is_some() {
                listener = Some(session.caller);
                self.after_listener_command(&mut session, request.command, &mut out);
            }
            if session.next == Next::Close
                || (out.len() > FREE_OUTPUT_BYTES
                    && self.limit_output_with(&session.card, out.len()))
            {
                break;
            }
        }
        if let Some(error) = run.error.filter(|_| session.next != Next::Close) {
            self.reply_error(&error.into(), &mut out);
            session.close_after_reply();
        }
        let (db, protocol) = (session.caller.db, out.protocol);
        let client = self.clients.running(run.client);
        // Whatever was pushed to the client meanwhile goes after its replies.
        out.raw(client.output.bytes());
        (client.session, client.output) = (Some(session), out);
        match self.workspace.effects.wait.take() {
            Some(wait) => self.block(run.client, wait, db, protocol, listener),
            None => self.end_run(run.client, self.stamp.horizon),
        }
    }
}
