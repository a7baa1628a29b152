//! A group's outcomes as Markdown: the verdicts, what did not run, then the other readings.

use crate::host::{self, Placement};
use crate::options::Options;
use crate::runner::{Column, Outcome, distinct};
use crate::scenario::{CPU, Metric, THROUGHPUT, Target};
use crate::server::Product;

const ABSENT: &str = "–";

pub fn markdown(group: &str, outcomes: &[Outcome], options: &Options) -> String {
    let blocks = [
        format!("### {group}\n"),
        conditions(options),
        verdicts(outcomes),
        problems(outcomes),
        details(outcomes),
    ];
    let blocks: Vec<_> = blocks.into_iter().filter(|text| !text.is_empty()).collect();
    blocks.join("\n")
}

fn conditions(options: &Options) -> String {
    let placement = match Placement::pinned(&options.cores, options.threads).is_shared() {
        true => "sharing all cores with the client",
        false => "pinned apart from the client",
    };
    let settings = match options.settings.join(" ") {
        settings if settings.is_empty() => settings,
        settings => format!(" Slotwise runs with `{settings}`."),
    };
    format!(
        "{}, {} cores. Unless a row says otherwise: `--threads {}`, {placement}; \
         medians of `--rounds {} --duration {}`.{settings}\n",
        host::describe(),
        options.cores.len(),
        options.threads,
        options.rounds,
        options.duration.as_millis(),
    )
}

fn table(header: Vec<&str>, rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let rule = vec!["---"; header.len()].join(" | ");
    let rows = rows.iter().map(|row| row.join(" | "));
    let lines = [header.join(" | "), rule].into_iter().chain(rows);
    lines.map(|line| format!("| {line} |\n")).collect()
}

fn verdicts(outcomes: &[Outcome]) -> String {
    let columns = outcomes.iter().flat_map(|outcome| &outcome.columns);
    let servers = distinct(columns.map(|column| column.server));
    let mut rows = Vec::new();
    for outcome in outcomes.iter().filter(|outcome| outcome.not_run.is_none()) {
        let mut parts = distinct(outcome.measures().into_iter().map(|(part, _)| part));
        if parts.is_empty() {
            parts.push("");
        }
        for part in parts {
            for &(metric, target) in &outcome.scenario.targets {
                let mut row = vec![outcome.title(part), metric.name.to_owned()];
                row.extend(servers.iter().map(|&server| {
                    let column = outcome.columns.iter().find(|it| it.server == server);
                    column.map_or(ABSENT.to_owned(), |column| cell(column, part, metric))
                }));
                row.extend(judge(outcome, part, metric, target));
                rows.push(row);
            }
        }
    }
    let judgement = vec!["against the best", "target", "verdict"];
    table(
        [vec!["scenario", "measure"], servers, judgement].concat(),
        rows,
    )
}

fn cell(column: &Column, part: &str, metric: Metric) -> String {
    match (column.median(part, metric), column.median(part, THROUGHPUT)) {
        (None, _) => "failed".to_owned(),
        (Some(cpu), Some(rate)) if metric == CPU => format!("{} ({}/s)", figure(cpu), figure(rate)),
        (Some(value), _) => figure(value),
    }
}

/// The ratio to the best rival, the target, and the verdict.
fn judge(outcome: &Outcome, part: &str, metric: Metric, target: Target) -> [String; 3] {
    let is_ours = |column: &&Column| column.server == Product::Slotwise.name();
    let median = |column: &Column| column.median(part, metric);
    let ours = outcome.columns.iter().find(is_ours).and_then(median);
    let rivals = outcome.columns.iter().filter(|column| !is_ours(column));
    let best = rivals
        .filter_map(median)
        .reduce(match metric.higher_is_better {
            true => f64::max,
            false => f64::min,
        });
    let share = ours.zip(best).map(|(ours, best)| ours / best);
    let times = share.map(|share| match metric.higher_is_better {
        true => share,
        false => share.recip(),
    });
    let ratio = match target {
        Target::Times(_) => times.map(|times| format!("{times:.2}× as good")),
        _ => share.map(|share| format!("{share:.2} of it")),
    };
    let (goal, met) = match target {
        Target::Times(goal) => (format!("≥ {goal}×"), times.map(|times| times >= goal)),
        Target::Share(goal) => (format!("≤ {goal} of it"), share.map(|share| share <= goal)),
        Target::Under(goal) => (format!("under {goal}"), ours.map(|ours| ours < goal)),
        Target::Over(goal) => (format!("over {goal}"), ours.map(|ours| ours > goal)),
        Target::Zero => ("0".to_owned(), ours.map(|ours| ours <= 0.0)),
    };
    let verdict = match met {
        _ if outcome.columns.iter().any(|it| median(it).is_none()) => "**failed**",
        Some(true) => "met",
        Some(false) => "**missed**",
        None => ABSENT,
    };
    [ratio.unwrap_or(ABSENT.to_owned()), goal, verdict.to_owned()]
}

fn problems(outcomes: &[Outcome]) -> String {
    let mut lines = String::new();
    for outcome in outcomes {
        let name = &outcome.scenario.name;
        if let Some(reason) = &outcome.not_run {
            lines += &format!("- Not run: {name}: {reason}.\n");
        }
        for Column { server, samples } in &outcome.columns {
            if let Err(error) = samples {
                lines += &format!("- **Failed** on {server}: {name}: {error}\n");
            }
        }
    }
    lines
}

/// The readings that have no target. Latency is that of a whole pipelined batch.
fn details(outcomes: &[Outcome]) -> String {
    let untargeted = |outcome: &Outcome, metric: Metric| {
        let mut targets = outcome.scenario.targets.iter();
        targets.all(|(targeted, _)| *targeted != metric)
    };
    let measures = outcomes.iter().flat_map(|outcome| {
        let measures = outcome.measures().into_iter();
        let measures = measures.filter(|&(_, metric)| untargeted(outcome, metric));
        measures.map(move |(part, metric)| (outcome, part, metric))
    });
    let mut measures: Vec<_> = measures.collect();
    let metrics = distinct(measures.iter().map(|&(_, _, metric)| metric));
    measures.dedup_by_key(|(outcome, part, _)| outcome.title(part));
    let mut rows = Vec::new();
    for (outcome, part, _) in measures {
        for column in outcome.columns.iter().filter(|it| it.samples.is_ok()) {
            let mut row = vec![outcome.title(part), column.server.to_owned()];
            let medians = metrics.iter().map(|&metric| column.median(part, metric));
            row.extend(medians.map(|median| median.map_or(ABSENT.to_owned(), figure)));
            rows.push(row);
        }
    }
    let mut header = vec!["scenario", "server"];
    header.extend(metrics.iter().map(|metric| metric.name));
    table(header, rows)
}

/// About three digits. A value that is not zero never looks like zero.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        1e6.. => format!("{:.2}M", value / 1e6),
        1e5.. => format!("{:.0}k", value / 1e3),
        1e4.. => format!("{:.1}k", value / 1e3),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        0.01.. => format!("{value:.2}"),
        _ => format!("{value:.1e}"),
    }
}
