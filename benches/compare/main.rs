//! Compares Slotwise with Redis 7.0, Redis 8.2 and Valkey 9.1: `cargo bench -- --help`.
//!
//! A scenario is one row in `groups`. The runner starts its servers side by side and takes
//! samples from them in turn, so that a slow moment of the host falls on all of them alike.
//! The exit status tells whether every scenario ran; a missed target is only reported.

mod affinity;
mod chart;
mod groups;
mod host;
mod load;
mod options;
#[path = "../../tests/server/support/port.rs"]
mod port;
mod report;
mod results;
mod runner;
mod scenario;
mod server;
mod template;
mod workload;

use options::Options;
use std::fs;
use std::path::Path;
use std::process::ExitCode;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, unoptimized and without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        println!("The comparison is not a test: run it with `cargo bench`.");
        return ExitCode::SUCCESS;
    }
    match Options::from_command_line().and_then(|options| run(&options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    if let Some(results) = &options.chart {
        return chart::draw(results);
    }
    let groups = groups::select(&options.groups, &options.filters)?;
    if options.list {
        for (group, scenarios) in &groups {
            for scenario in scenarios {
                println!("{group}: {}", scenario.name);
            }
        }
        return Ok(());
    }
    host::raise_open_file_limit()?;
    fs::create_dir_all(&options.out)?;
    let mut failures = 0;
    for (group, scenarios) in &groups {
        let outcomes = runner::run(scenarios, options);
        let tables = report::markdown(group, &outcomes, options);
        println!("{tables}");
        let file = |extension| Path::new(&options.out).join(format!("{group}.{extension}"));
        fs::write(file("md"), tables)?;
        fs::write(file("tsv"), results::encode(&outcomes))?;
        let charted = |outcome: &runner::Outcome| outcome.scenario.headline && !outcome.failed();
        if outcomes.iter().any(charted) {
            chart::draw(&file("tsv"))?;
        }
        failures += outcomes.iter().filter(|outcome| outcome.failed()).count();
    }
    eprintln!("Results are in {}", options.out.display());
    match failures {
        0 => Ok(()),
        _ => Err(format!("{failures} of the scenarios failed").into()),
    }
}
