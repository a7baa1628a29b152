//! Takes runs back out of scattered units that wait behind a slow script.
//!
//! The origin asks each shard for its part. A part that has not run leaves its queue, and its turn
//! stays open. Once all have answered, a run with no step in a part that did run has changed
//! nothing, and is refused. The parts then go back to their turns without its steps.

use super::{Part, Scattered};
use crate::engine::Core;
use crate::engine::mesh::Message;
use crate::keyspace::{ShardId, ShardSet};
use std::sync::Arc;

pub struct Recall {
    unit: u64,
    unanswered: usize,
    /// Each with its turn.
    parts: Vec<(u64, Box<Part>)>,
}

impl Part {
    pub fn is_of(&self, origin: ShardId, unit: u64) -> bool {
        (self.origin, self.unit) == (origin, unit)
    }
}

impl Core {
    /// Recalls each unit once.
    pub(in crate::engine) fn recall_parts(&mut self) {
        let mut recalls = std::mem::take(&mut self.busy.recalls);
        recalls.retain(|recall| self.scattered.iter().any(|unit| unit.id == recall.unit));
        for at in 0..self.scattered.len() {
            let (origin, unit, away) = (self.id, self.scattered[at].id, self.scattered[at].away);
            if recalls.iter().any(|recall| recall.unit == unit) {
                continue;
            }
            recalls.push(Recall {
                unit,
                unanswered: away.len(),
                parts: Vec::new(),
            });
            for shard in away.iter() {
                // Channels keep their order, so a part that has run is home before the answer.
                self.send_task(shard, move |owner| {
                    let part = owner.home.withdraw(origin, unit);
                    owner.send_task(origin, move |core| core.recall_answered(unit, part));
                });
            }
        }
        self.busy.recalls = recalls;
    }

    fn recall_answered(&mut self, id: u64, part: Option<(u64, Box<Part>)>) {
        let Some(recall) = self
            .busy
            .recalls
            .iter_mut()
            .find(|recall| recall.unit == id)
        else {
            return;
        };
        recall.parts.extend(part);
        recall.unanswered -= 1;
        if recall.unanswered > 0 {
            return;
        }
        let mut parts = std::mem::take(&mut recall.parts);
        if let Some(at) = self.scattered.iter().position(|unit| unit.id == id) {
            let mut unit = self.scattered.swap_remove(at);
            self.refuse_untouched_runs(&mut unit, &mut parts);
            self.scattered.push(unit);
        }
        for (turn, part) in parts {
            self.send(part.shard, Message::Part { turn, part });
        }
    }

    fn refuse_untouched_runs(&mut self, unit: &mut Scattered, recalled: &mut [(u64, Box<Part>)]) {
        let batch = Arc::clone(unit.batch.as_ref().expect("a unit under way has its batch"));
        let (away, mut untouched) = (unit.away, Vec::new());
        untouched.extend(unit.runs.extract_if(.., |&mut run| {
            let requests = &batch.requests[batch.runs[run].requests.clone()];
            requests.iter().all(|request| away.covers(request.shards))
        }));
        self.refuse_runs(&mut untouched, &batch);
        unit.runs.append(&mut untouched);
        unit.runs.sort_unstable();

        let mut unfinished = ShardSet::EMPTY;
        for (_, part) in recalled {
            part.steps.retain(|step| {
                let has_step =
                    |&run: &usize| batch.runs[run].requests.contains(&(step.request as usize));
                unit.runs.iter().any(has_step)
            });
            if !part.steps.is_empty() {
                unfinished |= part.shard;
            }
        }
        if unfinished.is_empty() {
            // The runs that are left have run whole, and need not wait for the empty parts.
            self.answer_runs(unit, &batch);
            unit.runs.clear();
        }
    }
}
