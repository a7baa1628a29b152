//! The sections that count what the server has done.

use super::never_happens;
use crate::engine::{Command, Core};
use crate::server::housekeeping::{Rate, Rates};
use crate::stats::counters::{CommandCounters, CoreStats, Counter, Counters};
use crate::stats::info::Info;
use hdrhistogram::Histogram;
use std::collections::BTreeMap;

type Total = (&'static str, fn(&Counters) -> &Counter);

#[rustfmt::skip]
const TOTALS: &[Total] = &[
    ("total_connections_received", |all| &all.connections_received),
    ("total_net_input_bytes", |all| &all.bytes_in),
    ("total_net_output_bytes", |all| &all.bytes_out),
    ("rejected_connections", |all| &all.connections_rejected),
    ("expired_keys", |all| &all.expired_keys),
    ("expired_subkeys", |all| &all.expired_fields),
    ("expired_time_cap_reached_count", |all| &all.sweeps_cut_short),
    ("keyspace_hits", |all| &all.hits),
    ("keyspace_misses", |all| &all.misses),
    ("total_error_replies", |all| &all.error_replies),
    ("total_reads_processed", |all| &all.reads),
    ("total_writes_processed", |all| &all.writes),
    ("client_query_buffer_limit_disconnections", |all| &all.query_buffer_disconnections),
    ("client_output_buffer_limit_disconnections", |all| &all.output_buffer_disconnections),
    ("reply_buffer_shrinks", |all| &all.buffer_shrinks),
    ("eventloop_cycles", |all| &all.ticks),
    ("total_scattered_commands", |all| &all.scattered_commands),
    ("total_cross_core_commands", |all| &all.crossing_commands),
    ("total_gathered_commands", |all| &all.borrowing_commands),
];

pub fn stats(core: &mut Core, info: &mut Info) {
    let shared = core.shared;
    let total = |counter: fn(&Counters) -> &Counter| shared.total(|it| counter(&it.counters).get());
    let rate = |rate| shared.singleton::<Rates>().per_second(rate);
    info.field("total_commands_processed", shared.total(CoreStats::calls));
    info.field("instantaneous_ops_per_sec", rate(Rate::Commands) as u64);
    info.field(
        "instantaneous_input_kbps",
        format_args!("{:.2}", rate(Rate::BytesIn) / 1024.0),
    );
    info.field(
        "instantaneous_output_kbps",
        format_args!("{:.2}", rate(Rate::BytesOut) / 1024.0),
    );
    for &(name, counter) in TOTALS {
        info.field(name, total(counter));
    }
    let command_nanos = shared.total(|stats| stats.commands.iter().map(|it| it.nanos.get()).sum());
    let tick_micros = rate(Rate::TickNanos) / rate(Rate::Ticks).max(1.0) / 1000.0;
    info.field(
        "expire_cycle_cpu_milliseconds",
        total(|all| &all.sweep_nanos) / 1_000_000,
    );
    info.field(
        "eventloop_duration_sum",
        total(|all| &all.tick_nanos) / 1000,
    );
    info.field("eventloop_duration_cmd_sum", command_nanos / 1000);
    info.field(
        "instantaneous_eventloop_cycles_per_sec",
        rate(Rate::Ticks) as u64,
    );
    info.field("instantaneous_eventloop_duration_usec", tick_micros as u64);
    never_happens(
        info,
        "latest_fork_usec total_forks active_defrag_hits active_defrag_misses \
         active_defrag_key_hits active_defrag_key_misses total_active_defrag_time \
         current_active_defrag_time io_threaded_reads_processed io_threaded_writes_processed",
    );
    if core.policy.config.measure_ticks {
        let longest = shared
            .ports
            .iter()
            .map(|port| port.stats.counters.longest_tick_cpu_micros.get());
        info.field("longest_tick_cpu_usec", longest.max().unwrap_or(0));
    }
}

pub fn commandstats(core: &mut Core, info: &mut Info) {
    for command in core.shared.commands.all() {
        let total = |counter: fn(&CommandCounters) -> u64| {
            core.shared
                .total(|stats| counter(&stats.commands[command.id]))
        };
        let (calls, nanos) = (total(|c| c.calls.get()), total(|c| c.nanos.get()));
        let (rejected, failed) = (total(|c| c.rejected.get()), total(|c| c.failed.get()));
        if calls + rejected + failed > 0 {
            let (micros, each) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
            info.field(
                format_args!("cmdstat_{}", command.spec.name),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

pub fn errorstats(core: &mut Core, info: &mut Info) {
    let mut counts = BTreeMap::<String, u64>::new();
    for port in &core.shared.ports {
        for (code, count) in port.stats.errors.lock().iter() {
            *counts
                .entry(String::from_utf8_lossy(code).into())
                .or_default() += count;
        }
    }
    for (code, count) in counts {
        info.field(
            format_args!("errorstat_{code}"),
            format_args!("count={count}"),
        );
    }
}

/// A command's times on all cores, in nanoseconds, if it has been called.
pub fn histogram_of(core: &mut Core, command: &Command) -> Option<Box<Histogram<u64>>> {
    core.record_samples();
    let mut sum = None;
    for port in &core.shared.ports {
        port.stats.histograms.lock().add_to(command.id, &mut sum);
    }
    sum
}

pub fn latencystats(core: &mut Core, info: &mut Info) {
    let config = core.policy.config.clone();
    for command in core
        .shared
        .commands
        .all()
        .iter()
        .filter(|_| config.latency_tracking)
    {
        if let Some(histogram) = histogram_of(core, command) {
            let percentiles = config
                .latency_tracking_info_percentiles
                .iter()
                .map(|&percentile| {
                    let micros = histogram.value_at_percentile(percentile) as f64 / 1000.0;
                    format!("p{percentile}={micros:.3}")
                });
            let name = format_args!("latency_percentiles_usec_{}", command.spec.name);
            info.field(name, Vec::from_iter(percentiles).join(","));
        }
    }
}
