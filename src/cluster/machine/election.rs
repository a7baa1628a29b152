//! How a replica replaces its master. A master votes once in an epoch, so an epoch has at most one
//! winner, whose claim then beats the old master's everywhere.

use super::message::{Body, Marks, Message};
use super::{LinkId, Machine, Name, Role};
use crate::keyspace::Millis;

/// A replica waits this long, and up to as long again, for the masters to hear of the failure,
const SPREAD_MILLIS: Millis = 500;
/// and this much more for each replica that has more of the data.
const RANK_MILLIS: Millis = 1000;
const MIN_ELECTION_MILLIS: Millis = 2000;
pub(super) const TAKEOVER_MILLIS: Millis = 5000;
/// The master stays paused for longer than its replica tries, so that it hears of a late win first.
const HANDOVER_MILLIS: Millis = TAKEOVER_MILLIS + 1000;

pub(super) struct Election {
    starts_at: Millis,
    rank: u64,
    /// Once votes have been asked for.
    epoch: Option<u64>,
    voters: Vec<Name>,
}

/// A manual failover, on the replica.
pub(super) struct Takeover {
    pub until: Millis,
    pub step: Step,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    AwaitsPause,
    CatchesUpTo(u64),
    Stands,
}

/// A manual failover, on the master.
pub(super) struct Handover {
    to: Name,
    until: Millis,
    /// Once writes have stopped.
    final_offset: Option<u64>,
}

impl Machine {
    pub(super) fn begin_handover(&mut self, to: Name) {
        if self.nodes[to].master() == Some(self.me) && self.myself().is_master() {
            log::info!("Manual failover requested by replica {}.", self.nodes[to]);
            self.handover = Some(Handover {
                to,
                until: self.now + HANDOVER_MILLIS,
                final_offset: None,
            });
            self.revision += 1;
        }
    }

    /// While this holds, the data path must take no writes, and then call `note_paused`.
    pub fn is_handing_over(&self) -> bool {
        self.handover.is_some()
    }

    pub fn note_paused(&mut self, offset: u64) {
        if let Some(handover) = &mut self.handover {
            handover.final_offset = Some(offset);
            self.remind_successor();
        }
    }

    pub(super) fn final_offset(&self) -> Option<u64> {
        self.handover.as_ref()?.final_offset
    }

    pub(super) fn remind_successor(&mut self) {
        if let Some(handover) = &self.handover
            && handover.final_offset.is_some()
            && self.nodes.get(handover.to).is_some()
        {
            self.ping(handover.to);
        }
    }

    pub(super) fn note_final_offset(&mut self, sender: Name, offset: u64) {
        if self.myself().master() == Some(sender)
            && let Some(takeover) = &mut self.takeover
            && takeover.step == Step::AwaitsPause
        {
            takeover.step = Step::CatchesUpTo(offset);
        }
    }

    pub(super) fn pursue_failover(&mut self) {
        if self.handover.take_if(|it| it.until < self.now).is_some() {
            log::warn!("Manual failover timed out.");
            self.revision += 1;
        }
        if self.takeover.take_if(|it| it.until < self.now).is_some() {
            log::warn!("Manual failover timed out.");
            self.election = None;
        }
        if let Some(takeover) = &mut self.takeover
            && matches!(takeover.step, Step::CatchesUpTo(it) if it <= self.replication.offset)
            && self.replication.silence.is_some()
        {
            takeover.step = Step::Stands;
        }
        if self.may_stand() {
            self.campaign();
        }
    }

    fn may_stand(&self) -> bool {
        let Some(master) = self.myself().master().map(|it| &self.nodes[it]) else {
            return false;
        };
        let is_due = match &self.takeover {
            Some(takeover) => takeover.step == Step::Stands,
            None => {
                master.has_failed() && !self.config.cluster_replica_no_failover && self.is_fresh()
            }
        };
        is_due && master.has_vote()
    }

    fn is_fresh(&self) -> bool {
        let factor = self.config.cluster_replica_validity_factor;
        // It took a node timeout to notice the failure, and a quiet master is heard only so often.
        let limit = self.timeouts(factor + 1) + self.config.repl_ping_replica_period * 1000;
        factor == 0 || self.replication.silence.is_some_and(|it| it <= limit)
    }

    /// How many of its master's replicas have more of the data than this one.
    fn rank(&self) -> u64 {
        let rivals = self.nodes.replicas_of(self.leader().name);
        let rivals = rivals.filter(|it| it.name != self.me && !it.never_takes_over);
        let ahead = rivals.filter(|it| it.offset > self.replication.offset);
        ahead.count() as u64
    }

    fn campaign(&mut self) {
        let (now, length) = (self.now, self.timeouts(2).max(MIN_ELECTION_MILLIS));
        let earlier = self.election.take();
        let earlier = earlier.filter(|it| now <= it.starts_at + 2 * length);
        let mut election = earlier.unwrap_or_else(|| self.plan_election());
        if election.epoch.is_none() && self.takeover.is_none() {
            let rank = self.rank().max(election.rank);
            election.starts_at += (rank - election.rank) * RANK_MILLIS;
            election.rank = rank;
        }
        match election.epoch {
            _ if !(election.starts_at..=election.starts_at + length).contains(&now) => {}
            None => {
                self.advance_epoch();
                self.is_unsaved = true;
                election.epoch = Some(self.current_epoch);
                log::info!(
                    "Starting a failover election for epoch {}.",
                    self.current_epoch
                );
                self.send(self.links_to(|_| true), Body::VoteRequest);
            }
            Some(epoch) if election.voters.len() >= self.majority() => {
                log::info!("Failover election won: I'm the new master.");
                self.nodes[self.me].epoch = epoch;
                return self.replace_master();
            }
            Some(_) => {}
        }
        self.election = Some(election);
    }

    fn plan_election(&mut self) -> Election {
        let mut starts_at = self.now;
        if self.takeover.is_none() {
            starts_at += SPREAD_MILLIS + self.rng.u64(..SPREAD_MILLIS);
            // So that the other replicas rank themselves by this one's last offset.
            let master = self.myself().master();
            self.announce(|node| node.master() == master);
        }
        Election {
            starts_at,
            rank: 0,
            epoch: None,
            voters: Vec::new(),
        }
    }

    pub(super) fn replace_master(&mut self) {
        let slots = self.leader().slots.clone();
        self.set_role(self.me, Role::Master);
        self.assign(&slots, Some(self.me));
        (self.election, self.takeover) = (None, None);
        self.review_state();
        self.announce(|_| true);
    }

    pub(super) fn count_vote(&mut self, voter: Name, epoch: u64) {
        if let Some(election) = &mut self.election
            && election.epoch == Some(epoch)
            && self.nodes[voter].has_vote()
            && !election.voters.contains(&voter)
        {
            election.voters.push(voter);
        }
    }

    pub(super) fn consider_vote(&mut self, link: LinkId, request: &Message) {
        if !self.myself().has_vote() {
            return;
        }
        let (candidate, epoch) = (&self.nodes[request.sender], request.current_epoch);
        match self.weigh_candidate(request) {
            Err(reason) => log::info!("Failover auth denied to {candidate}: {reason}"),
            Ok(master) => {
                log::info!("Failover auth granted to {candidate} for epoch {epoch}");
                let link = self.link_to(candidate).unwrap_or(link);
                self.last_vote_epoch = epoch;
                self.nodes[master].voted_at = Some(self.now);
                self.is_unsaved = true;
                self.send(vec![link], Body::Vote);
            }
        }
    }

    /// The master that the candidate may replace, or why it may not.
    fn weigh_candidate(&self, request: &Message) -> Result<Name, &'static str> {
        let master = self.nodes[request.sender].master();
        let master = &self.nodes[master.ok_or("it is not known as a replica")?];
        let is_forced = request.marks.contains(Marks::FORCED);
        let is_recent = |at: Millis| self.now - at < self.timeouts(2);
        if request.current_epoch < self.current_epoch {
            Err("its epoch is over")
        } else if request.current_epoch <= self.last_vote_epoch {
            Err("already voted in this epoch")
        } else if !is_forced && !master.has_failed() {
            Err("its master is up")
        } else if !is_forced && master.voted_at.is_some_and(is_recent) {
            Err("voted for a replica of its master just now")
        } else if self.later_owner(&request.slots, request.epoch).is_some() {
            Err("its slots have a later owner")
        } else {
            Ok(master.name)
        }
    }
}
