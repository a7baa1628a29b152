//! What a scenario is: a setup, a probe that takes a sample, and targets for what it reads.

use crate::Result;
use crate::load::Generator;
use crate::options::Options;
use crate::server::{Server, Setup, Threads};
use crate::workload::Workload;

#[derive(Clone, Copy, PartialEq)]
pub struct Metric {
    /// With its unit.
    pub name: &'static str,
    pub higher_is_better: bool,
}

impl Metric {
    pub const fn cost(name: &'static str) -> Self {
        Self {
            name,
            higher_is_better: false,
        }
    }
}

pub const THROUGHPUT: Metric = Metric {
    name: "ops/s",
    higher_is_better: true,
};
pub const CPU: Metric = Metric::cost("CPU ns/op");
pub const P50: Metric = Metric::cost("p50 µs");
pub const P99: Metric = Metric::cost("p99 µs");
const P999: Metric = Metric::cost("p99.9 µs");
const SERVER_BUSY: Metric = Metric::cost("server busy %");
pub const CLIENT_BUSY: Metric = Metric::cost("client busy %");

pub struct Reading {
    /// Names one of several tests that a probe runs at once; otherwise empty.
    pub part: String,
    pub metric: Metric,
    pub value: f64,
}

pub type Sample = Vec<Reading>;

pub fn reading(metric: Metric, value: f64) -> Reading {
    Reading {
        part: String::new(),
        metric,
        value,
    }
}

#[derive(Clone, Copy)]
pub enum Target {
    /// At least this many times better than the best rival.
    Times(f64),
    /// A cost of at most this multiple of the best rival's.
    Share(f64),
    /// A cost under this, whatever the rivals do.
    Under(f64),
    /// A gain over this, whatever the rivals do.
    Over(f64),
    Zero,
}

pub const LEVEL: Target = Target::Times(1.0);

pub enum Rivals {
    Stock,
    /// Our own server, set up another way.
    Baseline(Setup),
    Nobody,
}

type Probe = dyn Fn(&Server, &Options) -> Result<Sample>;

pub struct Scenario {
    pub name: String,
    pub setup: Setup,
    pub rivals: Rivals,
    pub probe: Box<Probe>,
    pub targets: Vec<(Metric, Target)>,
    /// One sample, from a server that is started for it and not used again.
    pub single_use: bool,
    /// A program that is not ours to fetch. Without it on PATH, the report says "not run".
    pub needs: Option<&'static str>,
    /// Whether the chart shows it.
    pub headline: bool,
}

/// A scenario that takes its samples with `probe`, from empty servers until told otherwise.
pub fn scenario(
    name: impl Into<String>,
    probe: impl Fn(&Server, &Options) -> Result<Sample> + 'static,
) -> Scenario {
    Scenario {
        name: name.into(),
        setup: Setup::default(),
        rivals: Rivals::Stock,
        probe: Box::new(probe),
        targets: Vec::new(),
        single_use: false,
        needs: None,
        headline: false,
    }
}

/// A scenario that puts `workload` on the server.
pub fn under_load(name: impl Into<String>, workload: Workload) -> Scenario {
    scenario(name, move |server, options| {
        sample_load(server, &workload, options)
    })
}

/// Opens connections and runs briefly, so that buffers at both ends have reached their size.
pub fn warmed_up<'a>(
    server: &Server,
    workload: &'a Workload,
    options: &Options,
) -> Result<Generator<'a>> {
    let mut generator = Generator::connect(server, workload)?;
    generator.run(options.duration / 8)?;
    Ok(generator)
}

pub fn sample_load(server: &Server, workload: &Workload, options: &Options) -> Result<Sample> {
    let mut generator = warmed_up(server, workload, options)?;
    let before = server.settled_cpu_time()?;
    let tally = generator.run(options.duration)?;
    let cpu = (server.settled_cpu_time()? - before).as_secs_f64();
    if tally.operations == 0 {
        return Err("the warm-up used all the data: choose a shorter --duration".into());
    }
    let (operations, seconds) = (tally.operations as f64, tally.elapsed.as_secs_f64());
    let microseconds = |quantile| tally.latency.value_at_quantile(quantile) as f64 / 1e3;
    let idle = tally.idle.as_secs_f64();
    Ok(vec![
        reading(CPU, 1e9 * cpu / operations),
        reading(THROUGHPUT, operations / seconds),
        reading(P50, microseconds(0.5)),
        reading(P99, microseconds(0.99)),
        reading(P999, microseconds(0.999)),
        reading(SERVER_BUSY, 100.0 * cpu / seconds),
        reading(CLIENT_BUSY, 100.0 * (1.0 - idle / seconds)),
    ])
}

impl Scenario {
    pub fn on(mut self, data: Workload) -> Self {
        self.setup.data.push(data);
        self
    }

    /// Runs `workload` to its end before each sample, unmeasured.
    pub fn after(mut self, workload: Workload) -> Self {
        let probe = self.probe;
        self.probe = Box::new(move |server, options| {
            server.load(&workload)?;
            probe(server, options)
        });
        self
    }

    pub fn settings(mut self, settings: &'static str) -> Self {
        self.setup.settings = settings;
        self
    }

    pub fn threads(mut self, threads: Threads) -> Self {
        self.setup.threads = threads;
        self
    }

    pub fn target(mut self, metric: Metric, target: Target) -> Self {
        self.targets.push((metric, target));
        self
    }

    pub fn ours_alone(mut self) -> Self {
        self.rivals = Rivals::Nobody;
        self
    }

    /// Compares with our own server, set up as declared so far but for `change`.
    pub fn against_baseline(mut self, change: impl FnOnce(&mut Setup)) -> Self {
        let mut setup = self.setup.clone();
        change(&mut setup);
        self.rivals = Rivals::Baseline(setup);
        self
    }

    pub fn single_use(mut self) -> Self {
        self.single_use = true;
        self
    }

    pub fn needs(mut self, program: &'static str) -> Self {
        self.needs = Some(program);
        self
    }

    pub fn headline(mut self) -> Self {
        self.headline = true;
        self
    }
}
