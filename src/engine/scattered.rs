//! Scattered units: one part goes to each shard, and the replies are stitched back in order.
//!
//! All shards give a unit one place in the order, so a transaction in it is atomic as it is. Its
//! commands only have to share a place in the log, and to wake nobody before the last has run.

mod recall;

pub use recall::Recall;

use super::batch::{Batch, Request};
use super::blocking::Retry;
use super::call::Execution;
use super::mesh::Message;
use super::sequencer::{Ordering, Stamp};
use super::table::{Action, Bracket};
use super::{Command, Core, Needs};
use crate::commands::Gather;
use crate::keyspace::{Caller, Located, LogNumber, LogPart, Shard, ShardId, ShardSet};
use crate::protocol::{Protocol, Reply, parse_integer};
use std::ops::Range;
use std::sync::Arc;

/// A part of up to this many steps takes less time to run than a sleeping core takes to wake.
const MAX_STEPS_ON_BERTHED_SHARD: usize = 256;
/// A large reply must not leave a large buffer in a recycled part.
const MAX_KEPT_REPLY_BYTES: usize = 2 << 20;
/// The same for the steps of a command with very many keys.
const MAX_KEPT_STEPS: usize = 4096;

/// A command, or one key's piece of a command that splits.
struct Step {
    command: &'static Command,
    words: Range<usize>,
    /// For a piece, the index of its key among the command's words.
    piece: Option<u32>,
    /// Where its keys end in the part's list.
    keys_end: u32,
    /// The request's index in the batch.
    request: u32,
    /// The same, or that of its transaction's MULTI.
    place: u32,
    /// Among the steps of all parts.
    number: u32,
    caller: Caller,
    protocol: Protocol,
}

/// One shard's share of a unit. It goes there with steps, and comes back with replies.
#[derive(Default)]
pub struct Part {
    pub origin: ShardId,
    shard: ShardId,
    unit: u64,
    stamp: Stamp,
    /// How many parts the unit has.
    parts: u32,
    batch: Option<Arc<Batch>>,
    steps: Vec<Step>,
    keys: Vec<Located>,
    replies: Reply,
    /// Where each step's reply ends.
    ends: Vec<usize>,
    stitched: usize,
    retries: Vec<Retry>,
    /// The requests that may belong in the slow log, and the nanoseconds that they took here.
    slow: Vec<(u32, u64)>,
}

impl Part {
    #[inline]
    fn next_reply(&mut self) -> Range<usize> {
        let start = self
            .stitched
            .checked_sub(1)
            .map_or(0, |last| self.ends[last]);
        self.stitched += 1;
        start..self.ends[self.stitched - 1]
    }

    /// Copies the next reply, less its first `skip` bytes.
    #[inline]
    fn copy_reply(&mut self, skip: usize, out: &mut Reply) {
        let reply = self.next_reply();
        out.copy_from(&self.replies, reply.start + skip..reply.end);
    }

    fn clear(&mut self, kept_reply_bytes: usize) {
        (self.batch, self.stitched) = (None, 0);
        self.steps.clear();
        self.steps.shrink_to(MAX_KEPT_STEPS);
        self.keys.clear();
        self.keys.shrink_to(MAX_KEPT_STEPS);
        self.ends.clear();
        self.ends.shrink_to(MAX_KEPT_STEPS);
        self.replies.clear();
        self.replies.buffer().shrink_to(kept_reply_bytes);
    }
}

#[derive(Default)]
pub(super) struct Scattered {
    id: u64,
    batch: Option<Arc<Batch>>,
    runs: Vec<usize>,
    needs: Needs,
    /// Some run spans shards, so the parts must take one place in the order.
    joint: bool,
    /// By shard. A part is absent while it is away.
    parts: Vec<Option<Box<Part>>>,
    away: ShardSet,
    horizon: LogNumber,
    slow: Vec<(u32, u64)>,
}

impl Scattered {
    #[inline]
    pub fn add(&mut self, run: usize, needs: Needs) {
        self.runs.push(run);
        self.joint |= needs.shards.len() > 1;
        self.needs |= needs;
    }

    #[inline]
    fn part(&mut self, shard: ShardId) -> &mut Part {
        self.parts[shard.index()].get_or_insert_default()
    }

    fn divide(&mut self, batch: &Batch) {
        let mut number = 0;
        for at in 0..self.runs.len() {
            let (run, mut transaction) = (&batch.runs[self.runs[at]], None);
            for index in run.requests.clone() {
                let request = &batch.requests[index];
                let command = request.command.expect("only known commands are scattered");
                if let Some(bracket) = command.bracket {
                    transaction = (bracket == Bracket::Opens).then_some(index);
                    continue;
                }
                let mut add_step = |keys: &[Located], piece| {
                    number += 1;
                    let part = self.part(keys[0].shard);
                    part.keys.extend_from_slice(keys);
                    part.steps.push(Step {
                        command,
                        words: request.words.clone(),
                        piece,
                        keys_end: part.keys.len() as u32,
                        request: index as u32,
                        place: transaction.unwrap_or(index) as u32,
                        number,
                        caller: run.caller,
                        protocol: run.protocol,
                    });
                };
                let keys = &batch.keys[request.keys.clone()];
                if request.shards.len() == 1 {
                    add_step(keys, None);
                } else {
                    for (key, word) in keys.chunks(1).zip((1..).step_by(command.words_per_key())) {
                        add_step(key, Some(word));
                    }
                }
            }
        }
    }

    #[inline]
    fn stitch(&mut self, request: &Request, keys: &[Located], out: &mut Reply) {
        let gather = request.command.and_then(|command| command.spec.gather);
        match gather.filter(|_| request.shards.len() > 1) {
            None => self.part(keys[0].shard).copy_reply(0, out),
            Some(Gather::Array) => {
                out.array(keys.len());
                for key in keys {
                    self.part(key.shard).copy_reply(b"*1\r\n".len(), out);
                }
            }
            Some(Gather::Sum) => {
                let counts = keys.iter().map(|key| {
                    let part = self.part(key.shard);
                    let reply = part.next_reply();
                    parse_integer(&part.replies.bytes()[reply.start + 1..reply.end - 2])
                        .expect("a piece replies with a count")
                });
                out.integer(counts.sum());
            }
            Some(Gather::Ok) => {
                keys.iter()
                    .for_each(|key| self.part(key.shard).stitched += 1);
                out.ok();
            }
        }
    }
}

/// The replies to MULTI and to what it queues, and the start of EXEC's.
fn open_transaction(commands: usize, out: &mut Reply) {
    out.ok();
    (0..commands).for_each(|_| out.raw(b"+QUEUED\r\n"));
    out.array(commands);
}

impl Core {
    pub(super) fn start_scattered(&mut self, mut unit: Scattered, batch: &Arc<Batch>) {
        if unit.runs.is_empty() {
            return self.spare_scattered.push(unit);
        }
        unit.parts.resize_with(self.shared.ports.len(), || None);
        unit.divide(batch);
        let ordering = self.ordering(
            unit.needs,
            if unit.joint {
                Ordering::Joint
            } else {
                Ordering::PerShard
            },
        );
        let mut turns = std::mem::take(&mut self.turn_numbers);
        let stamp =
            self.shared
                .sequencer
                .sequence(unit.needs.shards, ordering, self.clock, &mut turns);
        (unit.id, unit.batch) = (self.next_unit_id(), Some(Arc::clone(batch)));
        (unit.away, unit.horizon) = (unit.needs.shards, stamp.horizon);

        // Cores that are awake get their parts first, and work while this one runs the rest.
        let mut borrowed = std::mem::take(&mut self.borrowed);
        for (shard, turn) in turns.drain(..) {
            let mut part = unit.parts[shard.index()]
                .take()
                .expect("each shard has a step");
            (part.origin, part.shard, part.unit, part.stamp) = (self.id, shard, unit.id, stamp);
            (part.parts, part.batch) = (unit.away.len() as u32, Some(Arc::clone(batch)));
            let is_small = part.steps.len() <= MAX_STEPS_ON_BERTHED_SHARD;
            match is_small.then(|| self.borrow_berthed(shard, turn)).flatten() {
                Some(shard) => borrowed.push((shard, part)),
                None => self.send(shard, Message::Part { turn, part }),
            }
        }
        self.scattered.push(unit);
        self.ring_peers();
        for (shard, mut part) in borrowed.drain(..) {
            let shard = self.run_part(&mut part, shard);
            self.return_to_berth(shard);
            self.part_done(part);
        }
        (self.turn_numbers, self.borrowed) = (turns, borrowed);
    }

    pub(super) fn run_part(&mut self, part: &mut Part, shard: Box<Shard>) -> Box<Shard> {
        self.workspace.hold(shard);
        self.begin_unit(part.stamp);
        let batch = part
            .batch
            .as_deref()
            .expect("a part under way has its batch");
        self.workspace.adoptable.extend_from_slice(&batch.adoptable);
        part.replies.may_attach = true;
        let (mut keys_start, mut prefetched) = (0, 0);
        for (index, step) in part.steps.iter().enumerate() {
            let keys = keys_start..step.keys_end as usize;
            keys_start = keys.end;
            self.prefetch(step.caller.db, &part.keys, &keys, &mut prefetched);
            let (words, piece);
            let whole = batch.words(&step.words);
            if let Some(key) = step.piece.map(|key| key as usize) {
                let width = step.command.words_per_key();
                piece = [whole[0], whole[key], whole[key + width - 1]];
                words = &piece[..1 + width];
            } else {
                words = whole;
            }
            let Action::Data(handler) = step.command.action else {
                unreachable!("only data commands are scattered");
            };
            part.replies.protocol = step.protocol;
            self.begin_command(step.place as usize);
            self.workspace.effects.step = step.number;
            let execution = Execution {
                command: step.command,
                words,
                hints: &part.keys[keys],
            };
            let next = part.steps.get(index + 1);
            self.timing.may_extend = next.is_some_and(|next| {
                std::ptr::eq(next.command, step.command)
                    && (next.request == step.request || self.timing.may_share(step.command, whole))
            });
            let before = part.replies.bytes().len();
            let outcome = self.run_data(handler, &execution, step.caller, &mut part.replies);
            let is_new_call = step.piece.is_none_or(|key| key == 1);
            if self.extends_streak(&outcome, part.replies.bytes().len() - before) {
                self.timing.streak += u64::from(is_new_call);
            } else {
                let nanos = self.count_call(step.command, &outcome, is_new_call);
                // A command that splits is slow if its pieces are, together.
                let pieces = step.piece.map_or(1, |_| u64::from(part.parts));
                if nanos * pieces >= self.timing.notable_nanos {
                    part.slow.push((step.request, nanos));
                }
            }
            part.ends.push(part.replies.bytes().len());
            if next.is_none_or(|next| next.place != step.place) {
                self.end_command();
            }
        }
        self.record_samples();
        let (counters, steps) = (
            &self.stats.shards[part.shard.index()],
            part.steps.len() as u64,
        );
        counters.operations.add(steps);
        counters
            .crossing
            .add(steps * u64::from(part.origin != part.shard));
        part.retries.append(&mut self.retries);
        let log = part.stamp.log.map(|number| LogPart {
            number,
            parts: part.parts,
        });
        self.workspace.end(log.map(|log| (part.shard, log)));
        self.workspace.release(part.shard)
    }

    pub(super) fn part_done(&mut self, mut part: Box<Part>) {
        self.retries.append(&mut part.retries);
        self.submit_retries();
        let at = self.scattered.iter().position(|unit| unit.id == part.unit);
        let at = at.expect("a unit waits for its parts");
        let unit = &mut self.scattered[at];
        let shard = part.shard;
        unit.away = unit.away.without(shard);
        unit.slow.append(&mut part.slow);
        unit.parts[shard.index()] = Some(part);
        if unit.away.is_empty() {
            let unit = self.scattered.swap_remove(at);
            self.finish_scattered(unit);
        }
    }

    #[cold]
    fn note_slow_steps(&self, slow: &mut Vec<(u32, u64)>, batch: &Batch) {
        slow.sort_unstable();
        for steps in slow.chunk_by(|first, second| first.0 == second.0) {
            let (index, nanos) = (steps[0].0 as usize, steps.iter().map(|step| step.1).sum());
            let run = &batch.runs[batch.runs.partition_point(|run| run.requests.end <= index)];
            let session = self
                .clients
                .get(run.client)
                .and_then(|it| it.session.as_ref());
            let request = &batch.requests[index];
            if let Some((session, command)) = session.zip(request.command) {
                self.note_slow(&session.card, command, batch.words(&request.words), nanos);
            }
        }
        slow.clear();
    }

    #[inline]
    fn answer_runs(&mut self, unit: &mut Scattered, batch: &Batch) {
        if !unit.slow.is_empty() {
            self.note_slow_steps(&mut unit.slow, batch);
        }
        let (mut commands, mut crossing) = (0, 0);
        for at in 0..unit.runs.len() {
            let run = &batch.runs[unit.runs[at]];
            let out = &mut self.clients.running(run.client).output;
            let (mut requests, mut has_brackets) =
                (batch.requests[run.requests.clone()].iter(), false);
            while let Some(request) = requests.next() {
                match request.bracket() {
                    None => {
                        unit.stitch(request, &batch.keys[request.keys.clone()], out);
                        commands += 1;
                        crossing += u64::from(request.shards != self.id.into());
                    }
                    Some(Bracket::Opens) => {
                        let queued = requests.clone().take_while(|it| it.bracket().is_none());
                        open_transaction(queued.count(), out);
                    }
                    Some(Bracket::Closes) => has_brackets = true,
                }
            }
            if has_brackets {
                self.count_brackets(&batch.requests[run.requests.clone()]);
            }
            self.end_run(run.client, unit.horizon);
        }
        self.stats.counters.scattered_commands.add(commands);
        self.stats.counters.crossing_commands.add(crossing);
    }

    /// The time of a transaction has gone to its commands.
    fn count_brackets(&mut self, requests: &[Request]) {
        let commands = requests.iter().filter_map(|request| request.command);
        for command in commands.filter(|command| command.bracket.is_some()) {
            self.count_instant_call(command);
        }
        self.record_samples();
    }

    fn finish_scattered(&mut self, mut unit: Scattered) {
        let batch = unit.batch.take().expect("a unit under way has its batch");
        self.answer_runs(&mut unit, &batch);
        let kept_bytes = self.max_kept_bytes(MAX_KEPT_REPLY_BYTES);
        for shard in unit.needs.shards.iter() {
            unit.part(shard).clear(kept_bytes);
        }
        unit.runs.clear();
        (unit.needs, unit.joint) = Default::default();
        self.spare_scattered.push(unit);
        self.recycle(batch);
    }
}
