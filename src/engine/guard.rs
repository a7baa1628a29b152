//! Refusals: the checks that a command passes before it runs, decided once, on its client's core.

use super::{Command, Core, Session};
use crate::commands::Flags;
use crate::keyspace::Located;
use crate::protocol::Error;
use std::sync::Arc;

/// The order of the checks, which is Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Access,
    Cluster,
    Memory,
    Disk,
    Replication,
    Loading,
    Monitoring,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No shard is in hand. Any error only sends the run to a gathered unit, to be checked again,
    /// so a guard must have no side effects here.
    Routing,
    /// The command's shards are in hand, and an error is its reply.
    Running,
    /// As `Running`, for a command that a script or EXEC calls.
    Nested,
}

pub struct Attempt<'a> {
    pub core: &'a Core,
    pub session: &'a Session,
    pub command: &'static Command,
    /// What a guard must judge it by. They differ from its row's for a script that declares flags,
    /// and for a command that MULTI queues.
    pub flags: Flags,
    pub words: &'a [&'a [u8]],
    /// Where its keys are, if routing has located them. Otherwise it is empty.
    pub keys: &'a [Located],
    pub stage: Stage,
}

type Guard = Arc<dyn Fn(&Attempt) -> Result<(), Error> + Send + Sync>;

/// Only the guards that can refuse anything right now, so that the rest cost nothing.
#[derive(Clone, Default)]
pub struct Guards(Vec<(Rank, Guard)>);

impl Guards {
    pub fn set(
        &mut self,
        rank: Rank,
        guard: impl Fn(&Attempt) -> Result<(), Error> + Send + Sync + 'static,
    ) {
        self.clear(rank);
        self.0.push((rank, Arc::new(guard)));
        self.0.sort_by_key(|(rank, _)| *rank);
    }

    pub fn has(&self, rank: Rank) -> bool {
        self.0.iter().any(|(other, _)| *other == rank)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self, rank: Rank) {
        self.0.retain(|(other, _)| *other != rank);
    }
}

impl<'a> Attempt<'a> {
    #[inline]
    pub(super) fn new(
        core: &'a Core,
        session: &'a Session,
        command: &'static Command,
        words: &'a [&'a [u8]],
        keys: &'a [Located],
        stage: Stage,
    ) -> Self {
        Self {
            core,
            session,
            command,
            flags: command.spec.flags,
            words,
            keys,
            stage,
        }
    }

    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Asks only some guards, about a command of the right arity. An error names the one that refused.
    #[inline]
    pub fn check_ranks(&self, applies: impl Fn(Rank) -> bool) -> Result<(), (Rank, Error)> {
        let mut guards = self
            .core
            .policy
            .guards
            .0
            .iter()
            .filter(|(rank, _)| applies(*rank));
        guards.try_for_each(|(rank, guard)| guard(self).map_err(|error| (*rank, error)))
    }

    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        if !self.command.spec.accepts(self.words.len()) {
            return Err(Error::wrong_arity(self.command.spec.name));
        }
        if self.session.caller.replays {
            return Ok(());
        }
        self.core
            .policy
            .guards
            .0
            .iter()
            .try_for_each(|(_, guard)| guard(self))
    }
}
