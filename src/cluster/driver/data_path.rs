//! Brings the cores into line with the machine: routes, role and pause change in one exclusive unit,
//! so that no write falls between a master's pause and its redirections.

use super::Cluster;
use super::upkeep::Upkeep;
use crate::cluster::routes::Routes;
use crate::config::MasterAddress;
use crate::engine::{ClientFlags, Core, Needs, PauseScope, Pauser, Rank};
use crate::keyspace::Slot;
use crate::replication;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

#[derive(Default)]
pub struct DataPath {
    pub(super) routes: Arc<Routes>,
    pub(super) upkeep: Upkeep,
}

impl Cluster {
    pub fn update_data_path(&'static self, core: &mut Core) {
        let (mut path, config) = (self.data_path.lock(), Arc::clone(&core.policy.config));
        let mut machine = self.machine();
        let routes = Arc::new(Routes::of(&machine, &config));
        let (lost, is_handing_over) = (machine.take_lost_slots(), machine.is_handing_over());
        let master = machine.myself().master();
        let master = master.map(|name| &machine.nodes()[name].address);
        let master = master.filter(|it| it.is_known()).map(|it| MasterAddress {
            host: it.ip.to_string(),
            port: it.port(config.tls_replication),
        });
        self.is_serving.store(routes.is_up, SeqCst);
        drop(machine);

        if routes != path.routes || !core.policy.guards.has(Rank::Cluster) {
            let guard = Arc::clone(&routes).guard(&self.is_serving);
            core.change_policy(|policy| policy.guards.set(Rank::Cluster, guard));
            redirect_clients(core, &path.routes, &routes);
            path.routes = Arc::clone(&routes);
        }
        match master {
            Some(master) if config.replicaof.as_ref() != Some(&master) => {
                replication::follow(core, master);
            }
            None if !routes.is_replica => replication::become_master(core),
            _ => {}
        }
        self.follow_handover(core, is_handing_over);
        path.upkeep.follow(self, core, &routes, &lost);
    }

    fn follow_handover(&'static self, core: &mut Core, is_handing_over: bool) {
        if is_handing_over {
            core.pause(Pauser::Failover, PauseScope::Writes, None);
            // The offset comes to rest only after this unit.
            core.submit(Needs::EXCLUSIVE, move |core| {
                if core.policy.pauses.has(Pauser::Failover) {
                    let offset = replication::offset(core.shared);
                    self.machine().note_paused(offset);
                    self.wake();
                }
            });
        } else if core.policy.pauses.has(Pauser::Failover) {
            core.unpause(Pauser::Failover);
        }
    }
}

/// Ends the waits and the shard subscriptions that this node no longer serves.
fn redirect_clients(core: &mut Core, old: &Routes, new: &Routes) {
    let gone = &(&old.held | &old.importing) - &(&new.held | &new.importing);
    if !gone.is_empty() || (old.is_up, old.is_replica) != (new.is_up, new.is_replica) {
        for card in core.cards() {
            let reads_copy = old.is_replica && card.has(ClientFlags::READONLY);
            if let Some(key) = card.awaited_key()
                && let Err(error) = new.judge_wait(&key, reads_copy, card.peer.is_tls)
            {
                core.interrupt(&card, Some(error));
            }
        }
    }
    let left = &old.held - &new.held;
    if !left.is_empty() {
        core.end_shard_subscriptions(move |channel| left.contains(Slot::of(channel).index()));
    }
}
