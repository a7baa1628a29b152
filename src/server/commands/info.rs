//! INFO. The sections here have the server's own fields, and `hooks::INFO` adds the layers'.

mod activity;
mod data;
mod process;

use crate::config::Config;
use crate::engine::prelude::*;
use crate::engine::{Core, Rank};
use crate::server::hooks;
use crate::stats::info::Info;

pub use activity::histogram_of;
pub use process::lru_clock;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    vec![
        row("info", -1, info).flags(LOADING | STALE | SENTINEL).acl(Categories::DANGEROUS).reach(Reach::AllShards).tips("nondeterministic_output request_policy:all_shards response_policy:special").doc("1.0.0", "Reports on the server."),
    ]
}

/// A title, whether plain INFO shows it, and its writer, which has every shard in hand.
type Section = (&'static str, bool, fn(&mut Core, &mut Info));

const SECTIONS: &[Section] = &[
    ("Server", true, process::server),
    ("Clients", true, process::clients),
    ("Memory", true, data::memory),
    ("Persistence", true, persistence),
    ("Stats", true, activity::stats),
    ("Replication", true, replication),
    ("CPU", true, process::cpu),
    ("Modules", true, |_, _| ()),
    ("Commandstats", false, activity::commandstats),
    ("Errorstats", true, activity::errorstats),
    ("Latencystats", false, activity::latencystats),
    ("Cluster", true, cluster),
    ("Shards", false, data::shards),
    ("Keyspace", true, data::keyspace),
    ("Sentinel", true, |_, _| ()),
];
const SENTINEL_SECTIONS: [&str; 5] = ["Server", "Clients", "Stats", "CPU", "Sentinel"];

/// The sections that `wants` picks by their title, and by whether plain INFO shows them.
pub fn sections(core: &mut Core, wants: impl Fn(&str, bool) -> bool) -> Vec<(&'static str, Info)> {
    let mut written = Vec::new();
    for &(title, is_default, write) in SECTIONS {
        let exists = match core.policy.config.sentinel_mode {
            true => SENTINEL_SECTIONS.contains(&title),
            false => title != "Sentinel",
        };
        if exists && wants(title, is_default) {
            let mut info = Info::default();
            write(core, &mut info);
            let hooks = hooks::INFO.iter().filter(|(section, _)| *section == title);
            hooks.for_each(|(_, write)| write(core, &mut info));
            written.push((title, info));
        }
    }
    written
}

fn info(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let asked = args.rest();
    let names = |name: &str| {
        asked
            .iter()
            .any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let all = names("all") || names("everything");
    let default = asked.is_empty() || names("default");
    let wants = |title: &str, is_default| all || (default && is_default) || names(title);
    let mut text = String::new();
    for (title, info) in sections(call.core, wants) {
        info.append_to(&mut text, title);
    }
    out.text(text);
    Ok(())
}

pub fn mode(config: &Config) -> &'static str {
    match (config.sentinel_mode, config.cluster_enabled) {
        (true, _) => "sentinel",
        (false, true) => "cluster",
        (false, false) => "standalone",
    }
}

/// Fields that count what Redis does and this server never does, such as forking.
fn never_happens(info: &mut Info, fields: &str) {
    fields
        .split_whitespace()
        .for_each(|name| info.field(name, 0));
}

fn persistence(core: &mut Core, info: &mut Info) {
    info.field("loading", u8::from(core.policy.guards.has(Rank::Loading)));
    never_happens(
        info,
        "current_cow_peak current_cow_size current_cow_size_age rdb_last_cow_size \
         aof_last_cow_size module_fork_in_progress module_fork_last_cow_size",
    );
}

fn replication(core: &mut Core, info: &mut Info) {
    let is_replica = core.policy.config.replicaof.is_some();
    info.field("role", if is_replica { "slave" } else { "master" });
}

fn cluster(core: &mut Core, info: &mut Info) {
    info.field(
        "cluster_enabled",
        u8::from(core.policy.config.cluster_enabled),
    );
}
