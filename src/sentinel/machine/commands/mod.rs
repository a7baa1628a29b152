//! The SENTINEL command, and what INFO, ROLE and PUBLISH do on a sentinel.

mod configure;
mod control;
mod describe;
mod inspect;

use super::Machine;
use super::context::{Host, Millis};
use super::group::Group;
use crate::protocol::{Error, Reply};
use std::collections::BTreeMap;

/// One run of a subcommand.
pub struct Call<'a> {
    machine: &'a mut Machine,
    host: &'a mut dyn Host,
    /// The words after the subcommand's name. There are as many as its arity says.
    args: &'a [&'a [u8]],
    out: &'a mut Reply,
}

type Outcome = Result<(), Error>;

pub struct Subcommand {
    pub name: &'static str,
    /// The number of words in the whole command, or if negative the least number.
    pub arity: i32,
    pub since: &'static str,
    pub usage: &'static str,
    pub summary: &'static str,
    run: fn(&mut Call) -> Outcome,
}

#[rustfmt::skip]
const fn row(name: &'static str, arity: i32, run: fn(&mut Call) -> Outcome, since: &'static str, usage: &'static str, summary: &'static str) -> Subcommand {
    Subcommand { name, arity, since, usage, summary, run }
}

#[rustfmt::skip]
pub const SUBCOMMANDS: [Subcommand; 20] = [
    row("sentinel|ckquorum", 3, inspect::check_quorum, "2.8.4", "<master>", "Says whether enough sentinels answer to carry out a failover."),
    row("sentinel|config", -4, configure::config, "6.2.0", "GET <pattern> ... | SET <name> <value> ...", "Reads or changes the settings of the whole sentinel."),
    row("sentinel|debug", -2, configure::debug, "7.0.0", "[<period> <milliseconds> ...]", "Reads the protocol's periods, or changes them until a restart."),
    row("sentinel|failover", 3, control::failover, "2.8.4", "<master>", "Promotes a replica now, with no election."),
    row("sentinel|flushconfig", 2, configure::flush_config, "2.8.4", "", "Writes the config file."),
    row("sentinel|get-master-addr-by-name", 3, inspect::master_address, "2.8.4", "<master>", "Gives the host and port to write to."),
    row("sentinel|info-cache", -3, inspect::info_cache, "3.2.0", "<master> ...", "Gives the last INFO of each server, and its age."),
    row("sentinel|is-master-down-by-addr", 6, control::is_master_down, "2.8.4", "<host> <port> <epoch> <candidate>|*", "Tells another sentinel whether a master is down, and votes."),
    row("sentinel|master", 3, inspect::master, "2.8.4", "<master>", "Describes one master."),
    row("sentinel|masters", 2, inspect::masters, "2.8.4", "", "Describes every master."),
    row("sentinel|monitor", 6, configure::monitor, "2.8.4", "<master> <host> <port> <quorum>", "Starts to watch a master."),
    row("sentinel|myid", 2, inspect::my_id, "6.2.0", "", "Gives this sentinel's id."),
    row("sentinel|pending-scripts", 2, inspect::pending_scripts, "2.8.4", "", "Lists the scripts that are running or waiting."),
    row("sentinel|remove", 3, configure::remove, "2.8.4", "<master>", "Stops watching a master."),
    row("sentinel|replicas", 3, inspect::replicas, "5.0.0", "<master>", "Describes a master's replicas."),
    row("sentinel|reset", 3, control::reset, "2.8.4", "<pattern>", "Forgets the replicas and sentinels of the matching masters."),
    row("sentinel|sentinels", 3, inspect::sentinels, "2.8.4", "<master>", "Describes the other sentinels that watch a master."),
    row("sentinel|set", -5, configure::set, "2.8.4", "<master> <option> <value> ...", "Changes the settings of one master."),
    row("sentinel|simulate-failure", -3, control::simulate_failure, "3.2.0", "CRASH-AFTER-ELECTION | CRASH-AFTER-PROMOTION | HELP", "Makes this sentinel exit in the middle of its next failover."),
    row("sentinel|slaves", 3, inspect::replicas, "2.8.0", "<master>", "The old name of REPLICAS."),
];

impl Machine {
    /// Runs a subcommand whose arity has been checked. `args` are the words after its name.
    pub fn execute(
        &mut self,
        now: Millis,
        subcommand: &Subcommand,
        args: &[&[u8]],
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Outcome {
        self.set_time(now);
        (subcommand.run)(&mut Call {
            machine: self,
            host,
            args,
            out,
        })
    }
}

impl Call<'_> {
    /// Replies to a change once it is on disk.
    fn save_and_reply(&mut self) -> Outcome {
        if !self.machine.save(self.host) {
            return Err(Error::fixed(
                "ERR Failed to save config file. Check server logs.",
            ));
        }
        self.out.ok();
        Ok(())
    }
}

fn find<'a>(groups: &'a mut BTreeMap<String, Group>, name: &[u8]) -> Result<&'a mut Group, Error> {
    let group = str::from_utf8(name)
        .ok()
        .and_then(|name| groups.get_mut(name));
    group.ok_or(Error::fixed("ERR No such master with that name"))
}
