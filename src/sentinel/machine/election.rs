//! Agreeing that a master is down, and on who replaces it.
//!
//! A sentinel votes at most once in an epoch for each master. A vote is neither shown to anyone nor
//! counted until it is on disk, so a restart cannot lead to a second one. A leader needs the votes
//! of a majority of all known sentinels, so an epoch has at most one.

use super::context::{Context, Epoch, MAX_EPOCH, Millis};
use super::failover::{Failover, Phase};
use super::group::{Group, Member};
use super::link::Request;
use super::peers::{Peers, parse_id};
use crate::protocol::Frame;
use log::Level;

/// The most that is added at random to a wait, so that sentinels do not all stand at once.
const MAX_JITTER_MS: Millis = 1000;
/// For how many periods of asking an answer holds.
const OPINION_LIFE_PERIODS: u64 = 5;

/// Our own last vote.
#[derive(Default)]
pub struct Vote {
    pub epoch: Epoch,
    /// Not kept across a restart: the epoch alone prevents a second vote.
    pub leader: Option<String>,
    pub is_unsaved: bool,
}

impl Vote {
    /// The vote as others may know it.
    pub fn saved(&self) -> (Option<&str>, Epoch) {
        match self.is_unsaved {
            true => (None, 0),
            false => (self.leader.as_deref(), self.epoch),
        }
    }
}

/// Why we do not stand for election yet.
#[derive(Clone, Copy)]
pub enum Restraint {
    None,
    /// A failover, ours or one that we voted for, began about then and may still be running.
    Attempt(Millis),
    /// The last election is known to have had no winner, so a short wait is enough.
    Until(Millis),
}

/// Another sentinel, as a watcher of one master.
pub struct Voter {
    pub down_since: Option<Millis>,
    pub heard_at: Millis,
    pub hello_sent_at: Option<Millis>,
    pub sees_master_down: bool,
    pub leader: Option<String>,
    pub leader_epoch: Epoch,
    asked_at: Option<Millis>,
    answered_at: Millis,
}

impl Voter {
    pub fn new(now: Millis) -> Self {
        Self {
            down_since: None,
            heard_at: now,
            hello_sent_at: None,
            sees_master_down: false,
            leader: None,
            leader_epoch: 0,
            asked_at: None,
            answered_at: now,
        }
    }

    pub fn forget_opinion(&mut self) {
        self.sees_master_down = false;
        self.asked_at = None;
    }
}

pub enum Outcome {
    Won,
    Undecided,
    /// Every vote is in, and nobody has a majority.
    Split,
}

impl Group {
    pub fn majority(&self) -> usize {
        let sentinels = self.voters.len() + 1;
        sentinels / 2 + 1
    }

    pub fn raise_epoch(&self, cx: &mut Context, epoch: Epoch) {
        if epoch > cx.epoch {
            cx.epoch = epoch;
            cx.unsaved = true;
            self.emit(cx, Level::Warn, "+new-epoch", &epoch.to_string());
        }
    }

    /// Votes for `candidate` if it is the first to ask in the newest epoch.
    pub fn consider_vote(&mut self, cx: &mut Context, candidate: String, epoch: Epoch) {
        self.raise_epoch(cx, epoch);
        if epoch < cx.epoch || epoch <= self.vote.epoch {
            return;
        }
        self.emit(
            cx,
            Level::Warn,
            "+vote-for-leader",
            &format!("{candidate} {epoch}"),
        );
        self.vote = Vote {
            epoch,
            leader: Some(candidate),
            is_unsaved: true,
        };
        self.restraint = Restraint::Attempt(cx.now + cx.random.u64(..MAX_JITTER_MS));
        cx.unsaved = true;
    }

    pub fn judge_objectively(&mut self, cx: &mut Context) {
        let life = cx.timing.ask_period.saturating_mul(OPINION_LIFE_PERIODS);
        for voter in self.voters.values_mut() {
            if !self.master.is_down() {
                voter.forget_opinion();
            }
            if cx.since(voter.answered_at) > life {
                (voter.sees_master_down, voter.leader) = (false, None);
            }
        }
        let agreeing = 1 + self
            .voters
            .values()
            .filter(|it| it.sees_master_down)
            .count();
        let quorum = self.options.quorum;
        let is_down = self.master.is_down() && agreeing >= quorum;
        if is_down && self.objectively_down_since.is_none() {
            self.objectively_down_since = Some(cx.now);
            self.warn_with(cx, "+odown", &format!("#quorum {agreeing}/{quorum}"));
        } else if !is_down && self.objectively_down_since.take().is_some() {
            self.warn(cx, "-odown", Member::Master);
        }
    }

    pub fn stand_if_needed(&mut self, cx: &mut Context) {
        let is_free = match self.restraint {
            Restraint::None => true,
            Restraint::Attempt(then) => cx.since(then) / 2 >= self.options.failover_timeout,
            Restraint::Until(then) => cx.now >= then,
        };
        if is_free && self.objectively_down_since.is_some() && self.failover.is_none() {
            self.stand(cx, false);
        }
    }

    /// Opens a new epoch with a vote for ourselves. A forced failover needs no other votes.
    pub fn stand(&mut self, cx: &mut Context, is_forced: bool) {
        self.raise_epoch(cx, MAX_EPOCH.min(cx.epoch + 1));
        self.warn(cx, "+try-failover", Member::Master);
        self.failover = Some(Failover {
            epoch: cx.epoch,
            is_forced,
            started_at: cx.now,
            phase: Phase::Electing,
            phase_since: cx.now,
        });
        self.canvass(cx);
        // Offsets from before the master failed must not decide who replaces it.
        for replica in &mut self.replicas {
            replica.ask_for_info(cx, &self.options);
        }
    }

    /// Asks for votes in the current epoch.
    pub fn canvass(&mut self, cx: &mut Context) {
        self.consider_vote(cx, cx.id.clone(), cx.epoch);
        self.voters.values_mut().for_each(|it| it.asked_at = None);
    }

    pub fn retry_soon(&mut self, cx: &mut Context) {
        self.restraint = Restraint::Until(cx.now + cx.random.u64(..MAX_JITTER_MS));
    }

    pub fn count_votes(&self, cx: &Context, epoch: Epoch) -> Outcome {
        let theirs = self
            .voters
            .values()
            .map(|it| (it.leader.as_deref(), it.leader_epoch));
        let known = theirs.chain([self.vote.saved()]);
        let ballots: Vec<&str> = known
            .filter(|it| it.1 == epoch)
            .filter_map(|it| it.0)
            .collect();
        let votes_for = |id: &str| ballots.iter().filter(|it| **it == id).count();
        let all_voted = ballots.len() > self.voters.len();
        if votes_for(&cx.id) >= self.majority().max(self.options.quorum) {
            Outcome::Won
        } else if all_voted && ballots.iter().all(|id| votes_for(id) < self.majority()) {
            Outcome::Split
        } else {
            Outcome::Undecided
        }
    }

    /// While the master is down, asks the others whether they agree, and for their votes if we stand.
    pub fn ask_voters(&mut self, cx: &mut Context, peers: &mut Peers) {
        if !self.master.is_down() {
            return;
        }
        for (id, voter) in &mut self.voters {
            let peer = peers.get_mut(id);
            let link = &mut peer.probe.link;
            if !link.has_room(peer.groups) || !cx.is_due(voter.asked_at, cx.timing.ask_period) {
                continue;
            }
            let (epoch, candidate) = match &self.failover {
                Some(failover) => (failover.epoch, cx.id.clone()),
                None => (cx.epoch, "*".to_owned()),
            };
            let master = self.master.address();
            let (host, port, epoch) = (cx.host(master), master.port.to_string(), epoch.to_string());
            let words = [
                "SENTINEL",
                "is-master-down-by-addr",
                &host,
                &port,
                &epoch,
                &candidate,
            ];
            let (group, view) = (self.name.clone(), self.view);
            link.send(
                cx,
                &self.options.renames,
                Request::Opinion { group, view },
                &words,
            );
            voter.asked_at = Some(cx.now);
        }
    }

    pub fn opinion_received(&mut self, cx: &Context, id: &str, reply: &Frame) {
        let (Some(voter), Frame::Array(fields)) = (self.voters.get_mut(id), reply) else {
            return;
        };
        let [
            Frame::Integer(is_down),
            Frame::Bulk(leader),
            Frame::Integer(epoch),
        ] = fields[..]
        else {
            return;
        };
        voter.answered_at = cx.now;
        voter.sees_master_down = is_down == 1;
        if let (Some(leader), Ok(epoch)) = (parse_id(leader), Epoch::try_from(epoch)) {
            if epoch != voter.leader_epoch {
                log::info!("{id} voted for {leader} {epoch}");
            }
            (voter.leader, voter.leader_epoch) = (Some(leader), epoch);
        }
    }
}
