//! What an operator asks of a node. A request that is refused changes nothing.

use super::election::{Step, TAKEOVER_MILLIS, Takeover};
use super::gossip::BAN_SECONDS;
use super::message::Body;
use super::{Address, Machine, Name, Node, Role, SlotSet, Transfer};
use crate::protocol::Error;
use std::net::IpAddr;

type Outcome = Result<(), Error>;

/// CLUSTER SETSLOT's forms, each with a node's name as the operator wrote it.
#[derive(Clone, Copy)]
pub enum SlotChange<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Owner(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    /// The master stops writes, and the replica catches up before it stands.
    Agreed,
    /// The replica stands at once.
    Forced,
    /// The replica takes the slots with no election.
    Seized,
}

impl Machine {
    pub fn find(&self, name: &[u8]) -> Result<&Node, Error> {
        let node = Name::parse(name).and_then(|name| self.nodes.get(name));
        node.ok_or_else(|| Error::quoting("ERR Unknown node ", name, ""))
    }

    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) {
        let address = Address::new(
            &ip.to_string(),
            [port, 0],
            bus_port,
            self.config.tls_cluster,
        );
        self.begin_handshake(address, true);
    }

    pub fn forget(&mut self, name: &[u8]) -> Outcome {
        let is_banned = Name::parse(name).is_some_and(|it| self.banned.contains_key(&it));
        match self.find(name).map(|node| node.name) {
            Err(_) if is_banned => Ok(()),
            Err(unknown) => Err(unknown),
            Ok(name) if name == self.me => Err(Error::fixed(
                "ERR I tried hard but I can't forget myself...",
            )),
            Ok(name) if name == self.leader().name => {
                Err(Error::fixed("ERR Can't forget my master!"))
            }
            Ok(name) => {
                self.ban(name, BAN_SECONDS);
                Ok(())
            }
        }
    }

    /// The slots that have an owner.
    pub fn assigned(&self) -> SlotSet {
        let nodes = self.nodes.all().iter();
        nodes.fold(SlotSet::default(), |all, node| &all | &node.slots)
    }

    /// The slots must have no owner.
    pub fn add_slots(&mut self, slots: &SlotSet) -> Outcome {
        if self.myself().is_replica() {
            return Err(Error::fixed("ERR A replica cannot be given slots"));
        }
        self.transfers.retain(|&slot, _| !slots.contains(slot));
        self.assign(slots, Some(self.me));
        Ok(())
    }

    pub fn delete_slots(&mut self, slots: &SlotSet) {
        let is_import = |it: &Transfer| matches!(it, Transfer::From(_));
        (self.transfers).retain(|&slot, it| !(slots.contains(slot) && is_import(it)));
        self.assign(slots, None);
    }

    pub fn set_slot(&mut self, slot: usize, change: SlotChange, has_keys: bool) -> Outcome {
        let is_mine = self.myself().slots.contains(slot);
        let peer = |name| {
            let unknown = |_| Error::quoting("ERR I don't know about node ", name, "");
            self.find(name).map_err(unknown).and_then(as_target)
        };
        match change {
            SlotChange::Migrating(_) if !is_mine => {
                return Err(Error::new(format!(
                    "ERR I'm not the owner of hash slot {slot}"
                )));
            }
            SlotChange::Importing(_) if is_mine => {
                let text = format!("ERR I'm already the owner of hash slot {slot}");
                return Err(Error::new(text));
            }
            SlotChange::Migrating(name) => self.transfers.insert(slot, Transfer::To(peer(name)?)),
            SlotChange::Importing(name) => self.transfers.insert(slot, Transfer::From(peer(name)?)),
            SlotChange::Stable => self.transfers.remove(&slot),
            SlotChange::Owner(name) => {
                return self.give_slot(slot, as_target(self.find(name)?)?, has_keys);
            }
        };
        self.changed();
        Ok(())
    }

    fn give_slot(&mut self, slot: usize, owner: Name, has_keys: bool) -> Outcome {
        let is_leaving = self.myself().slots.contains(slot) && owner != self.me;
        if is_leaving && has_keys {
            return Err(Error::new(format!(
                "ERR Can't assign hashslot {slot} to a different node while I still hold keys for \
                 this hash slot."
            )));
        }
        self.assign(&SlotSet::one(slot), Some(owner));
        match self.transfers.get(&slot) {
            Some(Transfer::To(_)) if !has_keys => drop(self.transfers.remove(&slot)),
            Some(Transfer::From(_)) if owner == self.me => {
                self.transfers.remove(&slot);
                self.bump_epoch();
                self.announce(|_| true);
            }
            _ => {}
        }
        if is_leaving && !self.myself().has_vote() && self.config.cluster_allow_replica_migration {
            self.follow(owner);
        }
        Ok(())
    }

    /// Takes the highest epoch with no election, unless this node has it. Says whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let others = self.nodes.all().iter().map(|node| node.epoch);
        self.current_epoch = others.fold(self.current_epoch, u64::max);
        let own = self.myself().epoch;
        let bumps = own == 0 || own != self.current_epoch;
        if bumps {
            self.take_new_epoch();
        }
        bumps
    }

    pub fn set_epoch(&mut self, epoch: u64) -> Outcome {
        if self.nodes.all().len() > 1 {
            return Err(Error::fixed(
                "ERR The user can assign a config epoch only when the node does not know any other \
                 node.",
            ));
        }
        if self.myself().epoch != 0 {
            return Err(Error::fixed("ERR Node config epoch is already non-zero"));
        }
        self.nodes[self.me].epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.changed();
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Outcome {
        let (master, myself) = (self.find(name)?, self.myself());
        if master.name == self.me {
            Err(Error::fixed("ERR Can't replicate myself"))
        } else if !master.is_master() {
            Err(Error::fixed(
                "ERR I can only replicate a master, not a replica.",
            ))
        } else if myself.is_master() && (myself.has_vote() || has_keys) {
            Err(Error::fixed(
                "ERR To set a master the node must be empty and without assigned slots.",
            ))
        } else {
            self.follow(master.name);
            Ok(())
        }
    }

    pub fn fail_over(&mut self, how: Failover) -> Outcome {
        let master = match self.myself().role {
            Role::Replica(Some(master)) => &self.nodes[master],
            Role::Replica(None) => {
                return Err(Error::fixed(
                    "ERR I'm a replica but my master is unknown to me",
                ));
            }
            _ => {
                return Err(Error::fixed(
                    "ERR You should send CLUSTER FAILOVER to a replica",
                ));
            }
        };
        let step = match (how, self.link_to(master).filter(|_| !master.has_failed())) {
            (Failover::Agreed, None) => {
                return Err(Error::fixed(
                    "ERR Master is down or failed, please use CLUSTER FAILOVER FORCE",
                ));
            }
            (Failover::Agreed, Some(link)) => {
                self.send(vec![link], Body::HandoverRequest);
                Step::AwaitsPause
            }
            (Failover::Forced, _) => Step::Stands,
            (Failover::Seized, _) => {
                log::info!("Taking over the master (user request).");
                self.bump_epoch();
                self.replace_master();
                return Ok(());
            }
        };
        log::info!("Manual failover user request accepted.");
        let until = self.now + TAKEOVER_MILLIS;
        (self.takeover, self.election) = (Some(Takeover { until, step }), None);
        self.pursue_failover();
        Ok(())
    }

    /// Forgets all other nodes and slots. A hard reset also takes a new name and epoch 0.
    pub fn reset(&mut self, is_hard: bool) {
        let was_replica = self.myself().is_replica();
        self.set_role(self.me, Role::Master);
        let mut myself = self.nodes.remove(self.me);
        for link in Vec::from_iter(self.links.keys().copied()) {
            self.close(link);
        }
        (self.nodes, self.transfers, self.banned, myself.slots) = Default::default();
        (self.election, self.takeover, self.handover) = (None, None, None);
        if is_hard {
            (self.current_epoch, self.last_vote_epoch, myself.epoch) = (0, 0, 0);
            myself.name = Name::random(&mut self.rng);
            log::info!("Node hard reset, now I'm {}", myself.name);
        }
        if is_hard || was_replica {
            myself.shard = Name::random(&mut self.rng);
        }
        self.me = myself.name;
        self.nodes.insert(myself);
        self.changed();
    }

    /// After start-up, a master may hold keys in slots that are not its own. It takes those that
    /// have no owner, and marks the rest as arriving, for `redis-cli --cluster fix` to settle.
    pub fn account_for(&mut self, slots_with_keys: &SlotSet) {
        let strays = &(slots_with_keys - &self.myself().slots) - &self.importing();
        if strays.is_empty() || !self.myself().is_master() {
            return;
        }
        log::warn!("This node has keys in slots that it was not given:{strays}");
        for slot in strays.iter() {
            if let Some(owner) = self.nodes.owner(slot) {
                self.transfers.insert(slot, Transfer::From(owner.name));
            }
        }
        self.assign(&(&strays - &self.assigned()), Some(self.me));
    }
}

fn as_target(node: &Node) -> Result<Name, Error> {
    let name = node.is_master().then_some(node.name);
    name.ok_or(Error::fixed("ERR Target node is not a master"))
}
