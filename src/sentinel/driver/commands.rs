//! The commands that only a sentinel has, or that mean something else on one.

use super::{Sentinel, State};
use crate::commands::Group;
use crate::engine::prelude::*;
use crate::engine::{CommandTable, Core};
use crate::sentinel::machine::{SUBCOMMANDS, Subcommand};
use crate::stats::info::Info;

/// Our own commands, and those of the ordinary server that a sentinel serves too.
pub fn command_table(ordinary: impl Iterator<Item = ServerRow>) -> CommandTable {
    let mut rows = rows();
    let own: Vec<&str> = rows.iter().map(|row| row.spec.name).collect();
    rows.extend(
        ordinary.filter(|row| row.spec.flags.contains(SENTINEL) && !own.contains(&row.spec.name)),
    );
    CommandTable::new(Vec::new(), rows)
}

#[rustfmt::skip]
fn rows() -> Vec<ServerRow> {
    let nested = |it: &Subcommand| row(it.name, it.arity, subcommand).flags(ADMIN).usage(it.usage).doc(it.since, it.summary);
    let mut rows = vec![
        row("role", 1, role).flags(NOSCRIPT | LOADING | STALE | FAST).acl(Categories::ADMIN | Categories::DANGEROUS).doc("2.8.12", "Names the masters that this sentinel watches."),
        row("publish", 3, publish).flags(PUBSUB | LOADING | STALE | FAST).doc("2.0.0", "Takes a hello from another sentinel."),
    ];
    let container = row("sentinel", -2, subcommand).flags(ADMIN).doc("2.8.4", "A family of subcommands.");
    rows.extend(Group::Sentinel.of(SUBCOMMANDS.iter().map(nested).chain([container]).collect()));
    rows
}

fn subcommand(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let subcommand = SUBCOMMANDS.iter().find(|it| it.name == args.name());
    let subcommand = subcommand.expect("its row was made from this list");
    Sentinel::lend(call.core.shared, |State { machine, process }, now| {
        machine.execute(now, subcommand, args.rest(), process, out)
    })
}

fn role(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    Sentinel::lend(call.core.shared, |state, _| state.machine.role(out));
    Ok(())
}

fn publish(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let words = args.rest();
    Sentinel::lend(call.core.shared, |state, now| {
        state.machine.publish(now, words[0], words[1], out)
    })
}

/// INFO's `Sentinel` section.
pub fn info(core: &mut Core, info: &mut Info) {
    for (name, value) in Sentinel::lend(core.shared, |state, now| state.machine.info_fields(now)) {
        info.field(name, value);
    }
}
