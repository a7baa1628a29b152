//! Generated commands, valid and not, go to us at 4 threads and to a stock server. Every reply in
//! both protocols, and the data at the end, must agree. A failure is cut down to a few commands.
//!
//! To cover a new command, give it a line in `commands.txt`.
//!
//! | variable | effect |
//! | --- | --- |
//! | `SLOTWISE_SEEDS=500` | a long run |
//! | `SLOTWISE_REFERENCE` | a Redis 7.2 binary to compare with, in place of Valkey |

mod bloom;
mod dialogues;
mod differences;
mod grammar;
mod known;
mod pair;
mod request;
mod unspecified;

use crate::support::*;
pub use grammar::Generator;
use known::Reference;
use pair::{Mismatch, Pair};
use std::time::{Duration, Instant};

const SEEDS: u64 = 4;
const COMMANDS_PER_SEED: usize = 500;
const LONGEST_SHRINKING: Duration = Duration::from_secs(10);

/// So small that a few commands take a value from one encoding to the next.
const SMALL_THRESHOLDS: &str = "--list-max-listpack-size 4 --set-max-intset-entries 6 \
    --set-max-listpack-entries 4 --set-max-listpack-value 16 --hash-max-listpack-entries 5 \
    --hash-max-listpack-value 16 --zset-max-listpack-entries 5 --zset-max-listpack-value 16 \
    --stream-node-max-entries 4 --hll-sparse-max-bytes 120";

/// A stock server times blocked clients out at its `hz`, and sorts text by its locale.
const REFERENCE_SETTINGS: &str = "--hz 500 --locale-collate C";

macro_rules! families {
    ($($family:ident),*) => {
        pub const FAMILIES_OF_7_2: &[&str] = &[$(stringify!($family)),*];
        $(
            #[test]
            #[ignore = "needs a stock server"]
            fn $family() {
                compare(&[stringify!($family)], Reference::nearest_to_7_2());
            }
        )*
    };
}
families!(
    strings,
    keys,
    lists,
    sets,
    hashes,
    sorted_sets,
    geo,
    streams,
    bitmaps,
    hyperloglogs,
    sort
);

#[test]
#[ignore = "needs a stock server"]
fn all_families_mixed() {
    compare(FAMILIES_OF_7_2, Reference::nearest_to_7_2());
}

#[test]
#[ignore = "needs a stock server"]
fn conditional_writes() {
    compare(&["conditional_writes"], Reference::Valkey91);
}

#[test]
#[ignore = "needs a stock server"]
fn hash_field_expiry() {
    compare(&["hash_field_expiry"], Reference::Redis82);
}

#[test]
fn every_data_command_has_a_generator() {
    const DATA_CATEGORIES: &str =
        "@keyspace @string @list @set @hash @sortedset @geo @stream @bitmap @hyperloglog @bloom";
    let newer = ["conditional_writes", "hash_field_expiry", "bloom"];
    let generated = grammar::generated_names(&[FAMILIES_OF_7_2, &newer].concat());
    let table = Server::start(1).client().call("COMMAND");
    let rows = table.items().iter();
    let data_commands: Vec<_> = rows
        .flat_map(|row| row.items()[9].items().iter().chain([row]))
        .filter(|row| {
            let categories = row.items()[6].texts();
            (DATA_CATEGORIES.split(' ')).any(|data| categories.iter().any(|it| it == data))
        })
        .map(|row| row.items()[0].text().to_lowercase())
        .collect();
    assert!(data_commands.iter().any(|name| name == "get"));
    let missing: Vec<_> = data_commands
        .iter()
        // MIGRATE needs a second server, and has tests of its own.
        .filter(|name| !generated.contains(*name) && *name != "migrate")
        .collect();
    assert!(
        missing.is_empty(),
        "commands.txt has no line for {missing:?}"
    );
}

fn compare(families: &[&str], reference: Reference) {
    let servers = [SMALL_THRESHOLDS, ""].map(|thresholds| {
        let ours = Server::builder().threads(4).args(thresholds);
        let theirs = reference.server().args(thresholds).args(REFERENCE_SETTINGS);
        (thresholds, ours.start(), theirs.start())
    });
    for_seeds(SEEDS, |rng| {
        for (thresholds, ours, theirs) in &servers {
            for (protocol, connect) in [
                (2, Server::client as fn(&Server) -> Client),
                (3, Server::client3),
            ] {
                let depth = [1, 4, 32][rng.usize(..3)];
                let mut generator = Generator::new(rng);
                let commands: Vec<_> = std::iter::repeat_with(|| generator.command(families))
                    .filter(|command| reference.can_judge(families, command))
                    .take(COMMANDS_PER_SEED)
                    .collect();
                let mut pair = Pair::new(connect(ours), connect(theirs), reference);
                if let Err(mismatch) = pair.run(&commands, depth) {
                    let story = shrink(&mut pair, commands, depth, mismatch);
                    let sizes = if thresholds.is_empty() {
                        "default"
                    } else {
                        "small"
                    };
                    panic!("in RESP{protocol}, pipelines of {depth}, {sizes} thresholds:\n{story}");
                }
            }
        }
    });
}

/// Drops ever shorter runs of commands while the same command still differs, and tells the rest.
fn shrink(
    pair: &mut Pair,
    mut commands: Vec<Words>,
    depth: usize,
    mut mismatch: Mismatch,
) -> String {
    let deadline = Instant::now() + LONGEST_SHRINKING;
    let mut length = commands.len();
    while length > 1 {
        length = length.div_ceil(2);
        let mut end = commands.len();
        while end > 0 && Instant::now() < deadline {
            let start = end.saturating_sub(length);
            let fewer = [&commands[..start], &commands[end..]].concat();
            match pair.run(&fewer, depth) {
                Err(again) if again.command == mismatch.command => {
                    (commands, mismatch) = (fewer, again)
                }
                _ => {}
            }
            end = start;
        }
    }
    let lines = commands.iter().map(|it| format!("    {}\n", show(it)));
    let Mismatch {
        command,
        ours,
        theirs,
    } = mismatch;
    format!(
        "{}differs at {}\n     ours: {ours:.2000}\n   theirs: {theirs:.2000}",
        lines.collect::<String>(),
        show(command),
    )
}
