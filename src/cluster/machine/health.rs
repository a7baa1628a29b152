//! Who has failed, and whether this node may serve.

use super::message::Body;
use super::{Health, Machine, Name, Node};
use crate::keyspace::{Millis, SLOTS};

/// An accusation counts for this many node timeouts.
const ACCUSATION_TIMEOUTS: u64 = 2;
/// A failed master that is back stays failed for this many, so that its replica can take over.
const PROBATION_TIMEOUTS: u64 = 2;
/// A master that was cut off waits one node timeout, within these bounds, before it serves again.
const MIN_REJOIN_MILLIS: Millis = 500;
const MAX_REJOIN_MILLIS: Millis = 5000;

impl Machine {
    /// How many masters have slots.
    pub fn size(&self) -> usize {
        self.nodes.all().iter().filter(|it| it.has_vote()).count()
    }

    pub(super) fn majority(&self) -> usize {
        self.size() / 2 + 1
    }

    pub fn count_accusers(&self, node: &Node) -> usize {
        let is_fresh = |at: Millis| self.now - at <= self.timeouts(ACCUSATION_TIMEOUTS);
        node.accusers.iter().filter(|(_, at)| is_fresh(*at)).count()
    }

    pub(super) fn suspect_the_silent(&mut self) {
        let (now, timeout) = (self.now, self.timeouts(1));
        let (validity, mut has_news) = (self.timeouts(ACCUSATION_TIMEOUTS), false);
        self.suspects.clear();
        for node in self.nodes.all_mut() {
            if !node.accusers.is_empty() {
                node.accusers.retain(|(_, at)| now - at <= validity);
            }
            let is_silent =
                (node.pinged_at).is_some_and(|at| now - at.max(node.heard_at) > timeout);
            if is_silent && node.is_well() && !node.is_stranger() {
                log::debug!("Node {node} is possibly failing");
                (node.health, has_news) = (Health::Suspected, true);
            }
            if matches!(node.health, Health::Suspected) {
                self.suspects.push(node.name);
            }
        }
        if has_news {
            for suspect in self.suspects.clone() {
                self.judge(suspect);
            }
        }
    }

    pub(super) fn note_accusation(&mut self, accuser: Name, accused: Name) {
        let accusers = &mut self.nodes[accused].accusers;
        match accusers.iter_mut().find(|(it, _)| *it == accuser) {
            Some((_, at)) => *at = self.now,
            None => {
                accusers.push((accuser, self.now));
                let (accuser, accused) = (&self.nodes[accuser], &self.nodes[accused]);
                log::debug!("Node {accuser} reported node {accused} as not reachable.");
            }
        }
        self.judge(accused);
    }

    /// Declares a suspect failed once a majority of masters suspect it.
    fn judge(&mut self, name: Name) {
        let (node, own) = (&self.nodes[name], usize::from(self.myself().has_vote()));
        if node.health == Health::Suspected && self.count_accusers(node) + own >= self.majority() {
            log::info!("Marking node {node} as failing (quorum reached).");
            self.nodes[name].health = Health::Failed { since: self.now };
            self.changed();
            self.send(self.links_to(|_| true), Body::Fail(name));
        }
    }

    pub(super) fn note_failure(&mut self, teller: Name, name: Name) {
        let node = self.nodes.get_mut(name);
        if let Some(node) = node.filter(|it| it.name != self.me && !it.has_failed()) {
            log::info!("FAIL message received from {teller} about {node}");
            node.health = Health::Failed { since: self.now };
            self.changed();
        }
    }

    /// The node has answered a ping.
    pub(super) fn note_recovery(&mut self, name: Name) {
        let probation = self.timeouts(PROBATION_TIMEOUTS);
        let node = &mut self.nodes[name];
        if let Health::Failed { since } = node.health {
            if node.has_vote() && self.now - since <= probation {
                return;
            }
            log::info!("Clear FAIL state for node {node}: it is reachable again.");
            self.is_unsaved = true;
        }
        node.health = Health::Good;
        self.revision += 1;
    }

    pub fn review_state(&mut self) {
        let (mut size, mut reachable, mut covered) = (0, 0, 0);
        for node in self.nodes.all().iter().filter(|it| it.has_vote()) {
            size += 1;
            reachable += usize::from(node.is_well());
            covered += if node.has_failed() {
                0
            } else {
                node.slots.len()
            };
        }
        let is_in_majority = reachable > size / 2;
        if !is_in_majority && size > 0 {
            let wait = self.timeouts(1).clamp(MIN_REJOIN_MILLIS, MAX_REJOIN_MILLIS);
            self.stays_down_until = self.stays_down_until.max(self.now + wait);
        }
        let is_up = is_in_majority
            && (covered == SLOTS || !self.config.cluster_require_full_coverage)
            && (self.is_up || self.now >= self.stays_down_until || self.myself().is_replica());
        if is_up != self.is_up {
            log::info!(
                "Cluster state changed: {}",
                if is_up { "ok" } else { "fail" }
            );
            self.is_up = is_up;
            self.revision += 1;
        }
    }
}
