//! From the command line to a serving process.

use super::acceptor::{Acceptor, Signals};
use super::{VERSION, commands, cores, host, listeners};
use crate::config::{self, Config};
use crate::engine::Policy;
use crate::stats::logging;
use std::convert::Infallible;
use std::fmt::Display;
use std::process::ExitCode;

/// Why the server cannot start: one line with the cause and the remedy.
pub struct StartupError(pub String);

impl<T: Display> From<T> for StartupError {
    fn from(error: T) -> Self {
        Self(error.to_string())
    }
}

/// Runs the server with the process's arguments. It returns only if the server cannot start.
pub fn run() -> ExitCode {
    let Err(StartupError(line)) = serve();
    eprintln!("slotwise: {line}");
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
    abort_on_panic();
    // Before any thread exists, so that all inherit the mask.
    let signals = Signals::take_over()?;
    host::check_kernel()?;
    if config.threads == 0 {
        config.threads = host::usable_cores().min(config::MAX_THREADS);
    }
    host::raise_file_limit(&mut config)?;
    let listeners = listeners::bind_all(&config)?;
    let notice = config.no_effect_notice(&Config::default());

    let threads = config.threads;
    let shared = cores::start(commands::table(), Policy::new(config, threads))?;
    log::info!("Slotwise {VERSION} runs on {threads} threads");
    notice.inspect(|notice| log::warn!("{notice}"));
    for listener in &listeners {
        log::info!("Ready to accept connections {listener}");
    }
    Acceptor::new(shared, listeners, signals).run()
}

/// A broken invariant on one core must not leave the others serving half a keyspace.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("Slotwise has met a bug of its own, and stops: {panic}");
        eprintln!("{panic}\n{}", std::backtrace::Backtrace::force_capture());
        std::process::abort();
    }));
}
