//! Checks the rules of elections from what crosses the network, never from a machine's own counts.

use super::network::Node;
use super::{Disk, SENTINELS};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Referee {
    /// By epoch and voter.
    votes: BTreeMap<(u64, Node), Node>,
    leaders: BTreeMap<u64, Node>,
    /// The epoch in which each sentinel last stood.
    candidacies: BTreeMap<Node, u64>,
    masters: BTreeMap<u64, String>,
    /// The sentinel that an operator told to fail over.
    pub forced: Option<Node>,
}

impl Referee {
    pub fn vote_sent(&mut self, voter: Node, disk: &Disk, epoch: u64, candidate: Node) {
        assert!(
            disk.leader_epoch() >= epoch,
            "{voter} sent a vote of epoch {epoch} that is not on disk"
        );
        self.record_vote(voter, epoch, candidate);
    }

    fn record_vote(&mut self, voter: Node, epoch: u64, candidate: Node) {
        let first = *self.votes.entry((epoch, voter)).or_insert(candidate);
        assert_eq!(first, candidate, "{voter} voted twice in epoch {epoch}");
    }

    /// A candidate's own vote crosses no network. It exists if it reached the disk.
    pub fn stood(&mut self, node: Node, disk: &Disk, epoch: u64) {
        self.candidacies.insert(node, epoch);
        if disk.leader_epoch() >= epoch {
            self.record_vote(node, epoch, node);
        }
    }

    pub fn elected(&mut self, node: Node, disk: &Disk) {
        let epoch = self.candidacies[&node];
        self.stood(node, disk, epoch);
        let first = *self.leaders.entry(epoch).or_insert(node);
        assert_eq!(first, node, "epoch {epoch} has two leaders");
    }

    pub fn promotion_sent(&self, node: Node) {
        let epoch = self.candidacies[&node];
        let is_backer = |voter: &Node| self.votes.get(&(epoch, *voter)) == Some(&node);
        let backers = (0..SENTINELS).filter(is_backer).count();
        let is_entitled = backers > SENTINELS / 2 || self.forced == Some(node);
        assert!(
            is_entitled,
            "{node} promoted a replica with {backers} votes in epoch {epoch}"
        );
    }

    pub fn configuration_announced(&mut self, epoch: u64, master: &str) {
        let first = self
            .masters
            .entry(epoch)
            .or_insert_with(|| master.to_owned());
        assert_eq!(first, master, "epoch {epoch} has two masters");
    }

    pub fn elections(&self) -> usize {
        self.leaders.len()
    }

    pub fn contested_epochs(&self) -> usize {
        let candidates: BTreeSet<(u64, Node)> = self
            .votes
            .iter()
            .map(|((epoch, _), it)| (*epoch, *it))
            .collect();
        let epochs: Vec<u64> = candidates.iter().map(|it| it.0).collect();
        epochs
            .chunk_by(u64::eq)
            .filter(|same| same.len() > 1)
            .count()
    }
}
