//! Which commands this node serves, and where it sends the rest.

use super::machine::{Machine, Node, SlotSet, Transfer};
use crate::commands::{Flags, Group, Outcome};
use crate::config::{Config, EndpointType};
use crate::engine::{Attempt, ClientFlags, Command, Stage};
use crate::keyspace::{SLOTS, Slot};
use crate::protocol::Error;
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");
const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const READS_ONLY: Error =
    Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
const NOT_SERVED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");

/// How clients are told to reach a node. `None` means by the host that they are talking to.
pub fn endpoint<'a>(node: &'a Node, config: &Config) -> Option<&'a str> {
    match config.cluster_preferred_endpoint_type {
        EndpointType::Ip => Some(&node.address.ip),
        EndpointType::Hostname if node.hostname.is_empty() => Some("?"),
        EndpointType::Hostname => Some(&node.hostname),
        _ => None,
    }
}

#[derive(PartialEq, Eq)]
struct Destination {
    host: String,
    /// Plain, and TLS.
    ports: [u16; 2],
}

impl Destination {
    fn of(node: &Node, config: &Config) -> Self {
        Self {
            host: endpoint(node, config).unwrap_or_default().into(),
            ports: [false, true].map(|is_tls| node.address.port(is_tls)),
        }
    }

    fn redirect(&self, code: &str, slot: usize, is_tls: bool) -> Error {
        let port = self.ports[usize::from(is_tls)];
        Error::new(format!("{code} {slot} {}:{port}", self.host))
    }
}

#[derive(Default, PartialEq, Eq)]
pub struct Routes {
    pub is_up: bool,
    pub is_replica: bool,
    /// The slots whose keys this node keeps: its own, or its master's.
    pub held: SlotSet,
    pub importing: SlotSet,
    migrating: BTreeMap<usize, Destination>,
    owners: Vec<(SlotSet, Destination)>,
}

/// The keys of a command or of a transaction, which are all in one slot.
#[derive(Default)]
struct Demand {
    slot: Option<usize>,
    crosses_slots: bool,
    has_several_keys: bool,
    writes: bool,
    /// These are looked for only in a slot that is moving.
    has_present_keys: bool,
    has_absent_keys: bool,
}

impl Routes {
    pub fn of(machine: &Machine, config: &Config) -> Self {
        let nodes = machine.nodes();
        let migration = |(&slot, transfer): (&usize, &Transfer)| match *transfer {
            Transfer::To(peer) => Some((slot, Destination::of(&nodes[peer], config))),
            Transfer::From(_) => None,
        };
        let owners = nodes.all().iter().filter(|node| !node.slots.is_empty());
        let owners = owners.map(|node| (node.slots.clone(), Destination::of(node, config)));
        Self {
            is_up: machine.is_up(),
            is_replica: machine.myself().is_replica(),
            held: machine.leader().slots.clone(),
            importing: machine.importing(),
            migrating: machine.transfers().iter().filter_map(migration).collect(),
            owners: owners.collect(),
        }
    }

    /// `is_serving` takes the cluster down ahead of the next routes.
    pub fn guard(
        self: Arc<Self>,
        is_serving: &'static AtomicBool,
    ) -> impl Fn(&Attempt) -> Outcome + Send + Sync {
        // The slots in which any command is served, as a bitmap.
        let mut open = [0; SLOTS / 8];
        if self.is_up && !self.is_replica {
            let leaving = SlotSet::from_iter(self.migrating.keys().copied());
            open = (&self.held - &leaving).to_bitmap();
        }
        move |attempt| {
            let is_serving = is_serving.load(Relaxed);
            if let [first, rest @ ..] = attempt.keys
                && is_serving
                && open[first.slot.index() / 8] >> (first.slot.index() % 8) & 1 == 1
                && rest.iter().all(|key| key.slot == first.slot)
            {
                return Ok(());
            }
            // A script that has begun must be able to end.
            let is_up = self.is_up && (is_serving || attempt.stage == Stage::Nested);
            self.judge(attempt, is_up)
        }
    }

    #[inline(never)]
    fn judge(&self, attempt: &Attempt, is_up: bool) -> Outcome {
        let mut demand = Demand::default();
        let mut first_key = SmallVec::<[u8; 64]>::new();
        let mut add = |command: &Command, words: &[&[u8]]| {
            self.add_command(&mut demand, &mut first_key, attempt, command, words);
        };
        match attempt.command.spec.name {
            "exec" => attempt.session.transaction.for_each_queued(add),
            _ if attempt.command.spec.keys.is_empty() => return Ok(()),
            _ => add(attempt.command, attempt.words),
        }
        let Some(slot) = demand.slot else {
            return Ok(());
        };
        let owner = self.owner(slot)?;
        if demand.crosses_slots {
            return Err(CROSS_SLOT);
        }
        if !is_up {
            Self::check_while_down(&demand, attempt)?;
        }
        let (session, command) = (attempt.session, attempt.command);
        let (is_tls, is_held) = (session.card.peer.is_tls, self.held.contains(slot));
        if self.is_moving(slot) {
            let is_asking = session.is_asking || command.has(Flags::ASKING);
            match self.migrating.get(&slot) {
                _ if attempt.stage == Stage::Routing => return Err(TRY_AGAIN),
                _ if command.spec.name == "migrate" => return Ok(()),
                Some(_) if !demand.has_absent_keys => {}
                Some(_) if demand.has_present_keys => return Err(TRY_AGAIN),
                Some(target) => return Err(target.redirect("ASK", slot, is_tls)),
                None if !is_asking => {}
                None if demand.has_several_keys && demand.has_absent_keys => return Err(TRY_AGAIN),
                None => return Ok(()),
            }
        }
        let reads_copy = || is_about_channels(command) || session.card.has(ClientFlags::READONLY);
        match is_held && (!self.is_replica || (!demand.writes && reads_copy())) {
            true => Ok(()),
            false => Err(owner.redirect("MOVED", slot, is_tls)),
        }
    }

    fn add_command(
        &self,
        demand: &mut Demand,
        first_key: &mut SmallVec<[u8; 64]>,
        attempt: &Attempt,
        command: &Command,
        words: &[&[u8]],
    ) {
        demand.writes |= attempt.core.flags_of(command, words).contains(Flags::WRITE);
        command.spec.find_keys(words, |index, _| {
            let (key, is_first) = (words[index], demand.slot.is_none());
            let slot = Slot::of(key).index();
            demand.crosses_slots |= *demand.slot.get_or_insert(slot) != slot;
            if self.is_moving(slot) && !is_about_channels(command) {
                if is_first {
                    first_key.extend_from_slice(key);
                }
                demand.has_several_keys |= **first_key != *key;
                // A command with no shard in hand is only being queued, and is judged again.
                let exists = attempt.core.workspace.holds_key(key).unwrap_or(true);
                demand.has_present_keys |= exists;
                demand.has_absent_keys |= !exists;
            }
        });
    }

    fn check_while_down(demand: &Demand, attempt: &Attempt) -> Outcome {
        let config = &attempt.core.policy.config;
        if is_about_channels(attempt.command) {
            (config.cluster_allow_pubsubshard_when_down.then_some(())).ok_or(DOWN)
        } else if !config.cluster_allow_reads_when_down {
            Err(DOWN)
        } else {
            (!demand.writes).then_some(()).ok_or(READS_ONLY)
        }
    }

    fn is_moving(&self, slot: usize) -> bool {
        self.importing.contains(slot)
            || (self.migrating.contains_key(&slot) && self.held.contains(slot))
    }

    fn owner(&self, slot: usize) -> Result<&Destination, Error> {
        let owner = self.owners.iter().find(|(slots, _)| slots.contains(slot));
        owner.map(|(_, destination)| destination).ok_or(NOT_SERVED)
    }

    /// Whether a client may go on waiting for a key.
    pub fn judge_wait(&self, key: &[u8], reads_copy: bool, is_tls: bool) -> Outcome {
        let slot = Slot::of(key).index();
        let is_served = self.held.contains(slot) && (!self.is_replica || reads_copy);
        if !self.is_up {
            Err(DOWN)
        } else if is_served || self.importing.contains(slot) {
            Ok(())
        } else {
            Err(self.owner(slot)?.redirect("MOVED", slot, is_tls))
        }
    }
}

fn is_about_channels(command: &Command) -> bool {
    command.spec.group == Group::PubSub
}
