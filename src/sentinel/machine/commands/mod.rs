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
    pub arguments: &'static str,
    pub summary: &'static str,
    run: fn(&mut Call) -> Outcome,
}

const fn row(
    name: &'static str,
    arity: i32,
    arguments: &'static str,
    run: fn(&mut Call) -> Outcome,
    summary: &'static str,
) -> Subcommand {
    Subcommand {
        name,
        arity,
        arguments,
        summary,
        run,
    }
}

#[rustfmt::skip]
pub const SUBCOMMANDS: [Subcommand; 20] = [
    row("ckquorum", 3, "<master>", inspect::check_quorum, "Says whether enough sentinels answer to carry out a failover."),
    row("config", -4, "GET <pattern> ... | SET <name> <value> ...", configure::config, "Reads or changes the settings of the whole sentinel."),
    row("debug", -2, "[<period> <milliseconds> ...]", configure::debug, "Reads the protocol's periods, or changes them until a restart."),
    row("failover", 3, "<master>", control::failover, "Promotes a replica now, with no election."),
    row("flushconfig", 2, "", configure::flush_config, "Writes the config file."),
    row("get-master-addr-by-name", 3, "<master>", inspect::master_address, "Gives the host and port to write to."),
    row("info-cache", -3, "<master> ...", inspect::info_cache, "Gives the last INFO of each server, and its age."),
    row("is-master-down-by-addr", 6, "<host> <port> <epoch> <candidate>|*", control::is_master_down, "Tells another sentinel whether a master is down, and votes."),
    row("master", 3, "<master>", inspect::master, "Describes one master."),
    row("masters", 2, "", inspect::masters, "Describes every master."),
    row("monitor", 6, "<master> <host> <port> <quorum>", configure::monitor, "Starts to watch a master."),
    row("myid", 2, "", inspect::my_id, "Gives this sentinel's id."),
    row("pending-scripts", 2, "", inspect::pending_scripts, "Lists the scripts that are running or waiting."),
    row("remove", 3, "<master>", configure::remove, "Stops watching a master."),
    row("replicas", 3, "<master>", inspect::replicas, "Describes a master's replicas."),
    row("reset", 3, "<pattern>", control::reset, "Forgets the replicas and sentinels of the matching masters."),
    row("sentinels", 3, "<master>", inspect::sentinels, "Describes the other sentinels that watch a master."),
    row("set", -5, "<master> <option> <value> ...", configure::set, "Changes the settings of one master."),
    row("simulate-failure", -3, "CRASH-AFTER-ELECTION | CRASH-AFTER-PROMOTION | HELP", control::simulate_failure, "Makes this sentinel exit in the middle of its next failover."),
    row("slaves", 3, "<master>", inspect::replicas, "The old name of REPLICAS."),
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
