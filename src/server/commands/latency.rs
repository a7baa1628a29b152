//! LATENCY: the spikes that the latency monitor has kept, and each command's histogram.

use super::info::histogram_of;
use crate::engine::prelude::*;
use crate::stats::latency::History;
use hdrhistogram::Histogram;
use std::collections::HashSet;

const GRAPH_ROWS: u64 = 4;
const GRAPH_COLUMNS: usize = 80;
/// The first bucket of HISTOGRAM ends here, and each later one at twice the last.
const FIRST_BUCKET_NANOS: u64 = 1024;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let tips = "nondeterministic_output request_policy:all_nodes response_policy:special";
    let latency = |name, arity, handler| row(name, arity, handler).flags(ADMIN | NOSCRIPT | LOADING | STALE).tips(tips);
    vec![
        latency("latency|latest", 2, latest).doc("2.8.13", "Gives the latest and the worst spike of each event."),
        latency("latency|history", 3, history).usage("<event>").doc("2.8.13", "Gives an event's spikes."),
        latency("latency|graph", 3, graph).usage("<event>").doc("2.8.13", "Draws an event's spikes."),
        latency("latency|doctor", 2, doctor).doc("2.8.13", "Sums up the spikes, with advice."),
        latency("latency|reset", -2, reset).tips("request_policy:all_nodes response_policy:agg_sum").usage("[<event> ...]").doc("2.8.13", "Forgets the spikes of some events, or of all."),
        latency("latency|histogram", -2, histogram).usage("[<command> ...]").doc("7.0.0", "Counts commands' calls by how long they took."),
    ]
}

fn latest(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let events = &call.core.shared.latency_events.lock().0;
    out.array(events.len());
    for (event, history) in events {
        let last = history.spikes.back().copied().unwrap_or_default();
        out.array(4);
        out.bulk(event);
        for number in [last.unix_seconds, last.millis, history.worst_millis] {
            out.integer(number as i64);
        }
    }
    Ok(())
}

fn history(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let events = &call.core.shared.latency_events.lock().0;
    let history = events.get(&*String::from_utf8_lossy(args.bytes()?));
    out.array(history.map_or(0, |history| history.spikes.len()));
    for spike in history.iter().flat_map(|history| &history.spikes) {
        out.array(2);
        out.integer(spike.unix_seconds as i64);
        out.integer(spike.millis as i64);
    }
    Ok(())
}

fn graph(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (events, name) = (&call.core.shared.latency_events.lock().0, args.bytes()?);
    let Some((event, history)) = events.get_key_value(&*String::from_utf8_lossy(name)) else {
        return Err(Error::quoting(
            "ERR No samples available for event '",
            name,
            "'",
        ));
    };
    let shown = history.spikes.iter().rev().take(GRAPH_COLUMNS).rev();
    let millis = || shown.clone().map(|spike| spike.millis);
    let (low, high) = (millis().min().unwrap_or(0), millis().max().unwrap_or(0));
    let (worst, rule) = (history.worst_millis, "-".repeat(GRAPH_COLUMNS));
    let mut text =
        format!("{event} - high {high} ms, low {low} ms (all time high {worst} ms)\n{rule}\n");
    for row in (0..GRAPH_ROWS).rev() {
        text.extend(millis().map(|it| {
            if it * GRAPH_ROWS > row * high {
                '#'
            } else {
                ' '
            }
        }));
        text.push('\n');
    }
    let oldest = shown.map(|spike| spike.unix_seconds).min().unwrap_or(0);
    let age = (call.core.clock / 1000).saturating_sub(oldest);
    out.text(text + &format!("One column for each spike. The first was {age} seconds ago.\n"));
    Ok(())
}

fn doctor(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let events = &call.core.shared.latency_events.lock().0;
    let mut report = String::from_iter(
        events
            .iter()
            .map(|(event, history)| diagnose(event, history)),
    );
    if call.core.policy.config.latency_monitor_threshold == 0 {
        report += "The latency monitor is off. Turn it on with CONFIG SET latency-monitor-threshold <milliseconds>.\n";
    } else if events.is_empty() {
        report += "Nothing has taken as long as latency-monitor-threshold.\n";
    }
    out.text(report);
    Ok(())
}

fn diagnose(event: &str, history: &History) -> String {
    let (count, worst) = (history.spikes.len() as u64, history.worst_millis);
    let mean = history.spikes.iter().map(|spike| spike.millis).sum::<u64>() / count;
    let advice = match event {
        "command" => "SLOWLOG GET shows the commands. Split large values, or read them in parts.",
        "fast-command" => {
            "These commands do little work, so look for swapping or for too few CPUs."
        }
        "expire-cycle" | "eviction-cycle" => "Check that the lazyfree-* settings are on.",
        _ => "Look at the disk's latency, and at what else uses the disk.",
    };
    format!(
        "{event}: {count} spikes, of {mean} ms on average. The worst took {worst} ms.\n  {advice}\n"
    )
}

fn reset(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (events, names) = (&mut call.core.shared.latency_events.lock().0, args.rest());
    let before = events.len();
    let is_named = |event: &str| {
        names
            .iter()
            .any(|it| it.eq_ignore_ascii_case(event.as_bytes()))
    };
    events.retain(|event, _| !names.is_empty() && !is_named(event));
    out.count(before - events.len());
    Ok(())
}

fn histogram(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let table = call.core.shared.commands;
    let commands = match args.rest() {
        [] => Vec::from_iter(table.all()),
        names => (names.iter().filter_map(|name| table.named(name)))
            .flat_map(|command| std::iter::once(command).chain(table.subcommands_of(command)))
            .collect(),
    };
    let mut seen = HashSet::new();
    let found = commands
        .into_iter()
        .filter(|command| seen.insert(command.id));
    let found = found.filter_map(|it| Some((it.spec.name, histogram_of(call.core, it)?)));
    let found = Vec::from_iter(found);
    out.map(found.len());
    for (name, histogram) in found {
        out.bulk(name);
        describe_histogram(&histogram, out);
    }
    Ok(())
}

/// Each bucket has the calls up to its end. One that adds none is left out.
fn describe_histogram(histogram: &Histogram<u64>, out: &mut Reply) {
    let (mut buckets, mut calls) = (Vec::new(), 0);
    for bucket in histogram.iter_log(FIRST_BUCKET_NANOS, 2.0) {
        if bucket.count_since_last_iteration() > 0 {
            calls += bucket.count_since_last_iteration();
            buckets.push([bucket.value_iterated_to() / 1000, calls]);
        }
    }
    out.map(2);
    out.bulk("calls");
    out.integer(histogram.len() as i64);
    out.bulk("histogram_usec");
    out.map(buckets.len());
    buckets
        .as_flattened()
        .iter()
        .for_each(|&number| out.integer(number as i64));
}
