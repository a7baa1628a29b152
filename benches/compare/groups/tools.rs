//! redis-benchmark and memtier_benchmark, with their defaults but for the number of requests,
//! which follows `--duration`.

use crate::Result;
use crate::host::{self, Process};
use crate::options::{Options, stock_program};
use crate::scenario::Target::Times;
use crate::scenario::{CLIENT_BUSY, LEVEL, P99, Reading, Sample, Scenario, THROUGHPUT, scenario};
use crate::server::{Server, Threads};
use crate::workload::once;
use std::fs::{self, File};
use std::process::Command;
use std::time::Instant;

const MEMTIER: &str = "memtier_benchmark";
/// Its default of 4 threads with 50 each.
const MEMTIER_CONNECTIONS: u128 = 200;

pub fn get_and_set() -> Vec<Scenario> {
    let pinned = |row: Scenario| row.target(THROUGHPUT, Times(1.2)).target(P99, LEVEL);
    let unpinned =
        |row: Scenario, target| row.threads(Threads::Unpinned).target(THROUGHPUT, target);
    let plain = |name| redis_benchmark(name, "-t set,get", 125);
    let pipelined = |name| redis_benchmark(name, "-t set,get -P 16", 1000);
    vec![
        pinned(plain("redis-benchmark")),
        pinned(memtier("memtier_benchmark")),
        unpinned(plain("redis-benchmark, unpinned"), LEVEL),
        unpinned(memtier("memtier_benchmark, unpinned"), LEVEL),
        unpinned(pipelined("redis-benchmark -P 16, unpinned"), Times(1.5)),
    ]
}

pub fn every_test() -> Vec<Scenario> {
    let row = redis_benchmark("redis-benchmark", "", 50).after(once("FLUSHALL", "+OK"));
    vec![row.target(THROUGHPUT, LEVEL)]
}

fn redis_benchmark(name: &str, arguments: &'static str, requests_per_ms: u128) -> Scenario {
    scenario(name, move |server, options| {
        let requests = requests_per_ms * options.duration.as_millis();
        let mut command = Command::new(stock_program("redis-benchmark")?);
        command.args(["-h", "127.0.0.1", "--csv", "-n", &requests.to_string()]);
        command.args(arguments.split_whitespace());
        let ToolRun {
            output,
            errors,
            busy,
        } = run_tool(command, server)?;
        if let Some(complaint) = errors.lines().next() {
            return Err(complaint.into());
        }
        let mut sample = Sample::new();
        for line in output.lines().skip(1) {
            let fields: Vec<_> = line.trim_matches('"').split("\",\"").collect();
            let [test, rate, _mean, _least, _p50, _p95, p99, _most] = fields[..] else {
                return Err(format!("redis-benchmark printed: {line}").into());
            };
            sample.extend(readings(test, rate, p99)?);
            sample.push(Reading {
                part: test.to_owned(),
                metric: CLIENT_BUSY,
                value: busy,
            });
        }
        Ok(sample)
    })
}

fn memtier(name: &str) -> Scenario {
    let probe = |server: &Server, options: &Options| {
        let requests_each = (400 * options.duration.as_millis()).div_ceil(MEMTIER_CONNECTIONS);
        let mut command = Command::new(MEMTIER);
        command.args(["-s", "127.0.0.1", "--hide-histogram"]);
        command.args(["-n", &requests_each.to_string()]);
        // Its share of a CPU says nothing, because it sleeps to the end of its last second.
        let ToolRun { output, errors, .. } = run_tool(command, server)?;
        if let Some(complaint) = errors.lines().find(|line| line.contains("error")) {
            return Err(complaint.into());
        }
        let mut sample = Sample::new();
        for line in output.lines() {
            let fields: Vec<_> = line.split_whitespace().collect();
            if let [test @ ("Sets" | "Gets"), rate, _, _, _mean, _p50, p99, ..] = fields[..] {
                sample.extend(readings(test, rate, p99)?);
            }
        }
        Ok(sample)
    };
    scenario(name, probe).needs(MEMTIER)
}

fn readings(test: &str, rate: &str, p99_ms: &str) -> Result<[Reading; 2]> {
    let values = [
        (THROUGHPUT, rate.parse()?),
        (P99, p99_ms.parse::<f64>()? * 1e3),
    ];
    Ok(values.map(|(metric, value)| Reading {
        part: test.to_owned(),
        metric,
        value,
    }))
}

struct ToolRun {
    output: String,
    errors: String,
    /// The percentage of a CPU that the tool took, which shows whether it or the server set the pace.
    busy: f64,
}

/// Runs a tool on the client's cores.
fn run_tool(mut command: Command, server: &Server) -> Result<ToolRun> {
    let [output, errors] = ["output", "errors"].map(|name| server.folder.path().join(name));
    command.args(["-p", &server.port.number().to_string()]);
    command.stdout(File::create(&output)?);
    command.stderr(File::create(&errors)?);
    let (start, cpu_before) = (Instant::now(), host::cpu_time_of_ended_children());
    let mut tool = Process::spawn(&mut command, &server.placement.client)?;
    host::wait_until("the tool to finish", || Ok(tool.exit_status()?.is_some()))?;
    let cpu = host::cpu_time_of_ended_children() - cpu_before;
    let busy = 100.0 * cpu.div_duration_f64(start.elapsed());
    let (output, errors) = (fs::read_to_string(output)?, fs::read_to_string(errors)?);
    match tool.exit_status()? {
        Some(status) if status.success() => Ok(ToolRun {
            output,
            errors,
            busy,
        }),
        _ => Err(errors.lines().last().unwrap_or("the tool failed").into()),
    }
}
