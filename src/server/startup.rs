//! From the command line to a serving process.

use super::acceptor::Acceptor;
use super::listeners::{Kind, Listeners};
use super::signals::Signals;
use super::{VERSION, commands, cores, hooks, host, listeners, process};
use crate::config::{self, Config};
use crate::engine::{Core, Needs, Policy, Rank, Shared};
use crate::keyspace::ShardId;
use crate::persistence;
use crate::sentinel;
use crate::stats::{logging, memory};
use crate::tls;
use std::convert::Infallible;
use std::fmt::Display;
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;

/// How often start-up looks whether the data has been loaded.
const LOADING_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Why the server cannot start: one line with the cause and the remedy.
pub struct StartupError(pub String);

impl<T: Display> From<T> for StartupError {
    fn from(error: T) -> Self {
        Self(error.to_string())
    }
}

/// Runs the server, or the tool that the process's arguments name. A server that starts never returns.
pub fn run() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    let line = match persistence::tools::run(&arguments, start_for_tool) {
        Some(Ok(())) => return ExitCode::SUCCESS,
        Some(Err(line)) => line,
        None => match serve() {
            Err(StartupError(line)) => line,
        },
    };
    eprintln!("slotwise: {line}");
    if logging::is_diverted() {
        log::error!("{line}");
    }
    process::remove_pid_file();
    ExitCode::FAILURE
}

fn serve() -> Result<Infallible, StartupError> {
    let mut config = config::from_command_line(std::env::args_os())?;
    std::env::set_current_dir(&config.dir).map_err(|error| {
        format!(
            "cannot enter {:?}: {error}; choose another with --dir",
            config.dir
        )
    })?;
    let syslog = config.syslog_enabled.then(|| logging::Syslog {
        ident: &config.syslog_ident,
        facility: config.syslog_facility.code(),
    });
    logging::start(config.loglevel.filter(), config.logfile.as_deref(), syslog)?;
    if config.replicaof.is_some() {
        logging::set_role(logging::Role::Replica);
    }
    abort_on_panic();
    // Before any thread exists, so that all inherit the mask.
    let signals = Signals::take_over()?;
    host::check_kernel()?;
    memory::release_promptly(config.maxmemory > 0);
    if config.disable_thp {
        host::refuse_huge_pages();
    }
    let sentinel_config = config.sentinel_mode.then(|| sentinel::prepare(&mut config));
    if config.threads == 0 {
        config.threads_are_automatic = true;
        config.threads = host::automatic_threads();
    }
    host::raise_file_limit(&mut config)?;
    let commands = commands::table(&config)?;
    tls::put_in_force(tls::load(&config)?);
    let listeners = listeners::bind_all(&config)?;
    process::settle(&config).map_err(|error| format!("cannot go into the background: {error}"))?;
    memory::start_releasing().map_err(|error| format!("cannot start a thread: {error}"))?;
    let notice = config.no_effect_notice(&Config::default());

    let threads = config.threads;
    let shared = cores::start(commands, Policy::new(config, threads))?;
    // Scripts that start Redis wait for the process id and then for the second line.
    log::info!(
        "Slotwise {VERSION} runs on {threads} threads, with PID: {}",
        std::process::id()
    );
    log::info!("Server initialized");
    notice.inspect(|notice| log::warn!("{notice}"));
    let acceptor = Acceptor::new(shared, listeners, signals)?;
    memory::startup_bytes();
    start_layers(shared)?;
    // After the users are loaded, because it writes them back.
    if let Some(config) = sentinel_config {
        sentinel::start(shared, config)?;
    }
    persistence::wait_for_quick_load(shared);
    shared.inject(ShardId::default(), announce_once_loaded);
    acceptor.run()
}

fn start_for_tool(mut config: Config) -> Result<&'static Shared, String> {
    logging::start(log::LevelFilter::Warn, None, None).map_err(|error| error.to_string())?;
    abort_on_panic();
    (config.threads, config.save) = (1, Vec::new());
    (config.appendonly, config.cluster_enabled) = (false, false);
    let commands = commands::table(&config).map_err(|error| error.to_string())?;
    let started = cores::start(commands, Policy::new(config, 1));
    started.map_err(|StartupError(line)| line)
}

fn start_layers(shared: &Shared) -> Result<(), StartupError> {
    let (report, started) = mpsc::channel();
    shared.inject(ShardId::default(), |core| {
        core.submit(Needs::EXCLUSIVE, move |core| {
            let outcome = hooks::START.iter().try_for_each(|start| start(core));
            report.send(outcome).expect("start-up waits for the layers");
        });
    });
    Ok(started.recv()??)
}

fn announce_once_loaded(core: &mut Core) {
    if core.policy.guards.has(Rank::Loading) {
        core.timers
            .start(core.now + LOADING_POLL_INTERVAL, announce_once_loaded);
        return;
    }
    for listener in core.shared.singleton::<Listeners>().all() {
        match listener.kind {
            Kind::Metrics => log::info!("Serving {listener}"),
            _ => log::info!("Ready to accept connections {listener}"),
        }
    }
    process::announce_readiness(&core.policy.config);
}

/// A broken invariant on one core must not leave the others serving half a keyspace.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("Slotwise has met a bug of its own, and stops: {panic}");
        eprintln!("{panic}\n{}", std::backtrace::Backtrace::force_capture());
        std::process::abort();
    }));
}
