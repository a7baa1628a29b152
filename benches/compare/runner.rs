//! Runs scenarios: starts their servers, or keeps the last scenario's, and interleaves rounds.

use crate::options::Options;
use crate::scenario::{Metric, Rivals, Sample, Scenario};
use crate::server::{Product, Server, Setup};
use crate::{Result, affinity};
use std::time::Instant;

/// The column of our own server when it serves as the rival.
pub const BASELINE: &str = "baseline";

/// The samples of one server in one scenario, or why there are none.
pub struct Column {
    pub server: &'static str,
    pub samples: std::result::Result<Vec<Sample>, String>,
}

impl Column {
    /// What each round read, in ascending order.
    pub fn values(&self, part: &str, metric: Metric) -> Vec<f64> {
        let readings = self.samples.iter().flatten().flatten();
        let readings = readings.filter(|reading| reading.part == part && reading.metric == metric);
        let mut values: Vec<_> = readings.map(|reading| reading.value).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    pub fn median(&self, part: &str, metric: Metric) -> Option<f64> {
        let values = self.values(part, metric);
        let upper = values.get(values.len() / 2)?;
        Some((values[(values.len() - 1) / 2] + upper) / 2.0)
    }
}

pub struct Outcome<'a> {
    pub scenario: &'a Scenario,
    pub columns: Vec<Column>,
    /// Why it was not tried at all.
    pub not_run: Option<String>,
}

impl Outcome<'_> {
    pub fn failed(&self) -> bool {
        self.columns.iter().any(|column| column.samples.is_err())
    }

    /// Every part and metric that was read, in the probe's order.
    pub fn measures(&self) -> Vec<(&str, Metric)> {
        let samples = self.columns.iter().flat_map(|column| &column.samples);
        let readings = samples.flatten().flatten();
        distinct(readings.map(|reading| (reading.part.as_str(), reading.metric)))
    }

    pub fn title(&self, part: &str) -> String {
        match part {
            "" => self.scenario.name.clone(),
            _ => format!("{}: {part}", self.scenario.name),
        }
    }
}

/// The first of each kind, in order.
pub fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

type Recipe<'a> = (Product, &'a Setup);

/// The servers that wait for their turn, and how each was made. They are kept stopped, because
/// the I/O threads of an idle stock server can go on spinning on the core of the next one.
type Pool<'a> = Vec<(Recipe<'a>, Server)>;

pub fn run<'a>(scenarios: &'a [Scenario], options: &Options) -> Vec<Outcome<'a>> {
    let mut pool = Pool::new();
    let run_one = |scenario: &'a Scenario| {
        let entrants = entrants(scenario, options);
        let not_run = match scenario.needs {
            Some(program) if !is_on_path(program) => Some(format!("{program} is not on PATH")),
            _ if entrants.is_empty() => Some("it is for slotwise alone".to_owned()),
            _ => None,
        };
        let mut columns = Vec::new();
        if not_run.is_none() {
            let start = Instant::now();
            columns = run_rounds(scenario, &entrants, &mut pool, options);
            eprintln!("{} ({:.1?})", scenario.name, start.elapsed());
        }
        Outcome {
            scenario,
            columns,
            not_run,
        }
    };
    scenarios.iter().map(run_one).collect()
}

fn is_on_path(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|folder| folder.join(program).is_file())
}

fn entrants<'a>(scenario: &'a Scenario, options: &Options) -> Vec<(&'static str, Recipe<'a>)> {
    let mut entrants = Vec::new();
    for &product in &options.products {
        let ours = product == Product::Slotwise;
        if ours || matches!(scenario.rivals, Rivals::Stock) {
            entrants.push((product.name(), (product, &scenario.setup)));
        }
        if ours && let Rivals::Baseline(setup) = &scenario.rivals {
            entrants.push((BASELINE, (product, setup)));
        }
    }
    entrants
}

fn run_rounds<'a>(
    scenario: &Scenario,
    entrants: &[(&'static str, Recipe<'a>)],
    pool: &mut Pool<'a>,
    options: &Options,
) -> Vec<Column> {
    let wanted = |recipe: &Recipe| entrants.iter().any(|(_, wanted)| wanted == recipe);
    pool.retain(|(recipe, _)| !scenario.single_use && wanted(recipe));
    let empty_column = |&(server, _): &(&'static str, Recipe)| Column {
        server,
        samples: Ok(Vec::new()),
    };
    let mut columns: Vec<_> = entrants.iter().map(empty_column).collect();
    let rounds = match scenario.single_use {
        true => 1,
        false => options.rounds,
    };
    for round in 0..rounds {
        // A different server goes first in each round.
        for index in (0..entrants.len()).map(|turn| (turn + round) % entrants.len()) {
            let Ok(samples) = &mut columns[index].samples else {
                continue;
            };
            match take_sample(scenario, entrants[index].1, pool, options) {
                Ok(sample) => samples.push(sample),
                Err(error) => columns[index].samples = Err(error.to_string()),
            }
        }
    }
    columns
}

/// A server that fails does not go back to the pool: its data is in doubt.
fn take_sample<'a>(
    scenario: &Scenario,
    recipe: Recipe<'a>,
    pool: &mut Pool<'a>,
    options: &Options,
) -> Result<Sample> {
    let server = match pool.iter().position(|(running, _)| *running == recipe) {
        Some(index) => pool.swap_remove(index).1,
        None => Server::start(recipe.0, recipe.1, options)?,
    };
    server.process.signal(libc::SIGCONT)?;
    affinity::pin(&server.placement.client)?;
    let sample = (scenario.probe)(&server, options)?;
    for (metric, _) in &scenario.targets {
        if !sample.iter().any(|reading| reading.metric == *metric) {
            return Err(format!("nothing was read for {}", metric.name).into());
        }
    }
    if !scenario.single_use {
        server.process.signal(libc::SIGSTOP)?;
        pool.push((recipe, server));
    }
    Ok(sample)
}
