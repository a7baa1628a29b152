//! Works out what a run needs, and whether it may be scattered.
//!
//! Only plain data commands of a plain client are scattered, alone or in a transaction that the run
//! holds whole. Everything else runs on its client's core, one command after another, so it is
//! written once and needs no thought of other cores.

use super::batch::{Batch, Request, Run};
use super::table::{Action, Bracket};
use super::{Attempt, Command, Core, Rank, Session, Stage};
use crate::commands::{Flags, KeyFlags, Reach};
use crate::keyspace::{Located, ShardSet, SlotMap};
use std::ops::BitOrAssign;

/// What a unit must hold to run something.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    pub shards: ShardSet,
    /// It may add to the log.
    pub writes: bool,
    /// Every shard, with all cores halted.
    pub exclusive: bool,
}

impl Needs {
    pub const EXCLUSIVE: Self = Self {
        shards: ShardSet::EMPTY,
        writes: true,
        exclusive: true,
    };

    pub fn reading(shards: impl Into<ShardSet>) -> Self {
        Self {
            shards: shards.into(),
            ..Self::default()
        }
    }

    pub fn writing(shards: impl Into<ShardSet>) -> Self {
        Self {
            writes: true,
            ..Self::reading(shards)
        }
    }
}

impl BitOrAssign for Needs {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.shards |= other.shards;
        self.writes |= other.writes;
        self.exclusive |= other.exclusive;
    }
}

impl Command {
    /// Locates the keys among `words`, which have the right arity. Returns their shards.
    #[inline]
    pub fn locate_keys(
        &self,
        words: &[&[u8]],
        slots: &SlotMap,
        mut found: impl FnMut(Located),
    ) -> ShardSet {
        let mut shards = ShardSet::EMPTY;
        let mut locate = |index: usize| {
            let at = slots.locate(words[index]);
            shards |= at.shard;
            found(at);
        };
        match self.sole_key {
            Some(index) => locate(index),
            None => self.spec.find_keys(words, |index, flags| {
                if !flags.contains(KeyFlags::NOT_KEY) {
                    locate(index);
                }
            }),
        }
        shards
    }
}

/// A run's requests, summed up.
pub(super) struct Plan {
    pub needs: Needs,
    pub may_scatter: bool,
}

impl Core {
    /// What a command of the right arity needs, given the shards of its keys.
    #[inline]
    pub fn needs_of(
        &self,
        session: &Session,
        command: &Command,
        words: &[&[u8]],
        shards: ShardSet,
    ) -> Needs {
        let spec = &command.spec;
        let mut needs = Needs {
            shards,
            writes: command.has(Flags::WRITE | Flags::MAY_REPLICATE),
            exclusive: spec.reach == Reach::Exclusive,
        };
        if spec.reach != Reach::Keys || spec.reaches_all_if.is_some_and(|test| test(words)) {
            needs.shards = self.shared.cores();
        }
        if let Action::Server(handler) = command.action
            && let Some(more) = handler.needs
        {
            needs |= more(self, session, words);
        }
        needs
    }

    #[inline]
    pub(super) fn plan(&self, run: &Run, batch: &Batch) -> Option<Plan> {
        let session = self.clients.get(run.client)?.session.as_deref()?;
        let (requests, mut needs) = (&batch.requests[run.requests.clone()], Needs::default());
        let mut reaches_only_keys = true;
        for request in requests {
            let words = batch.words(&request.words);
            if let Some(command) = request.command.filter(|it| it.spec.accepts(words.len())) {
                let own = self.needs_of(session, command, words, request.shards);
                needs |= own;
                reaches_only_keys &= own.shards == request.shards;
            }
        }
        let mut may_scatter = self.shared.ports.len() > 1
            && reaches_only_keys
            && run.error.is_none()
            && self.may_scatter(session, requests, batch);
        if needs.writes
            && let (Some(first), Some(last)) = (requests.first(), requests.last())
            && let Some(more) =
                self.shards_to_serve_waiters(&batch.keys[first.keys.start..last.keys.end])
        {
            needs.shards |= more;
            may_scatter &= needs.shards.len() == 1;
        }
        may_scatter &= self.shared.ports.len() > 1 && self.fit_to_listeners(&mut needs);
        if !self.policy.monitors.is_empty() {
            (needs.shards, may_scatter) = (self.shared.cores(), false);
        }
        Some(Plan { needs, may_scatter })
    }

    #[inline]
    fn may_scatter(&self, session: &Session, requests: &[Request], batch: &Batch) -> bool {
        // How many commands the open transaction has.
        let mut queued = None;
        let passes = |request: &Request| {
            let (Some(command), words) = (request.command, batch.words(&request.words)) else {
                return false;
            };
            let keys = &batch.keys[request.keys.clone()];
            let mut attempt = Attempt::new(self, session, command, words, keys, Stage::Routing);
            let fits = match (command.bracket, &mut queued) {
                (None, None) => command.may_scatter(words, request.shards),
                (None, Some(count)) => {
                    *count += 1;
                    // Queueing takes memory, whatever the command.
                    attempt.flags |= Flags::DENYOOM;
                    command.may_scatter(words, request.shards) && !command.has(Flags::NO_MULTI)
                }
                // WATCH makes each command depend on other shards, and a cluster judges them together.
                (Some(Bracket::Opens), _) => {
                    queued.replace(0).is_none()
                        && !session.transaction.is_watching()
                        && !self.policy.guards.has(Rank::Cluster)
// A slow log of everything has MULTI in it.
&& self.timing.notable_nanos > 0
                }
                (Some(Bracket::Closes), _) => queued.take() > Some(0),
            };
            fits && attempt.check().is_ok()
        };
        session.is_plain() && requests.iter().all(passes) && queued.is_none()
    }
}

impl Command {
    #[inline]
    fn may_scatter(&self, words: &[&[u8]], shards: ShardSet) -> bool {
        let splits =
            || self.spec.gather.is_some() && (words.len() - 1).is_multiple_of(self.words_per_key());
        matches!(self.action, Action::Data(_))
            && !self.has(Flags::BLOCKING)
            && (shards.len() == 1 || splits())
    }

    /// For a command that splits.
    pub(super) fn words_per_key(&self) -> usize {
        self.spec.keys[0]
            .fixed_range()
            .map_or(1, |(_, _, step)| step)
    }
}
