//! The results file: a line with its version, a header, then tab-separated rows.
//!
//! A row gives one metric of one server in one scenario: the median, and every round's value
//! in ascending order. A server that failed has one row, with `failed` for a metric.

use crate::Result;
use crate::runner::Outcome;

const PREAMBLE: &str = "slotwise-compare 1\nscenario\theadline\tserver\tmetric\tmedian\trounds\n";

pub fn encode(outcomes: &[Outcome]) -> String {
    let mut text = PREAMBLE.to_owned();
    for outcome in outcomes {
        for column in &outcome.columns {
            let (headline, server) = (outcome.scenario.headline, column.server);
            let key = |part| format!("{}\t{headline}\t{server}", outcome.title(part));
            if column.samples.is_err() {
                text += &format!("{}\tfailed\t\t\n", key(""));
            }
            for (part, metric) in outcome.measures() {
                if let Some(median) = column.median(part, metric) {
                    let values = column.values(part, metric);
                    let rounds: Vec<_> = values.iter().map(f64::to_string).collect();
                    let (name, rounds) = (metric.name, rounds.join(","));
                    text += &format!("{}\t{name}\t{median}\t{rounds}\n", key(part));
                }
            }
        }
    }
    text
}

pub struct Median<'a> {
    pub scenario: &'a str,
    pub server: &'a str,
    pub value: f64,
}

/// The medians of `metric` in the headline scenarios.
pub fn headlines<'a>(text: &'a str, metric: &str) -> Result<Vec<Median<'a>>> {
    let rows = text.strip_prefix(PREAMBLE);
    let mut medians = Vec::new();
    for row in rows.ok_or("not a results file of version 1")?.lines() {
        let fields: Vec<_> = row.split('\t').collect();
        let [scenario, headline, server, name, median, _] = fields[..] else {
            return Err(format!("not a row of results: {row}").into());
        };
        if headline == "true" && name == metric {
            medians.push(Median {
                scenario,
                server,
                value: median.parse()?,
            });
        }
    }
    Ok(medians)
}
