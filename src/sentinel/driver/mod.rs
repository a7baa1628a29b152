//! Connects the state machine to the world.
//!
//! Clients are served by the ordinary server. Its SENTINEL handlers and one control thread, which
//! has the outgoing links, the timer and the scripts, share the machine behind a lock. Only that
//! thread carries out effects, so they keep their order.

mod child;
mod commands;
mod control_thread;
mod process;

pub use commands::{command_table, info};

use super::machine::{Identity, Machine, Millis};
use crate::config::{Config, ConfigError};
use crate::control::{Connections, Dialing, Waker};
use crate::engine::Shared;
use crate::stats::logging::{self, Role};
use control_thread::ControlThread;
use parking_lot::Mutex;
use process::Process;
use std::sync::OnceLock;

struct Sentinel {
    state: Mutex<State>,
    waker: Waker,
}

struct State {
    machine: Machine,
    process: Process,
}

impl Sentinel {
    fn of(shared: &Shared) -> &'static OnceLock<Self> {
        shared.singleton()
    }

    /// Lends the machine to a command, and has the control thread see to the effects.
    fn lend<T>(shared: &Shared, work: impl FnOnce(&mut State, Millis) -> T) -> T {
        let sentinel = Self::of(shared)
            .get()
            .expect("it starts before clients are accepted");
        let result = work(&mut sentinel.state.lock(), now());
        sentinel.waker.wake().expect("an eventfd takes a write");
        result
    }
}

/// Fits the server's settings to a process that has no data. Returns them as the operator gave
/// them, which is how they are written back.
pub fn prepare(config: &mut Config) -> Config {
    logging::set_role(Role::Sentinel);
    let given = config.clone();
    if config.appendonly || config.cluster_enabled || config.replicaof.is_some() {
        log::warn!("appendonly, cluster-enabled and replicaof have no effect on a sentinel");
    }
    (config.appendonly, config.cluster_enabled) = (false, false);
    config.replicaof = None;
    config.save.clear();
    config.threads = config.threads.max(1);
    given
}

/// Loads the `sentinel` lines, proves that the file can be written, and starts to watch.
pub fn start(shared: &'static Shared, config: Config) -> Result<(), ConfigError> {
    let Some(file) = &config.file else {
        return Err(ConfigError::new(
            "a sentinel needs a config file to keep its state in; run `slotwise sentinel.conf --sentinel`",
        ));
    };
    let mut process = Process::new(shared, config.clone());
    let mut machine = Machine::load(
        &config.sentinel_directives,
        identity(&config),
        now(),
        &mut process,
    )?;
    if !machine.save(&mut process) {
        return Err(ConfigError::new(format!(
            "a sentinel must be able to replace {file:?}; make it and its directory writable"
        )));
    }
    log::info!("Sentinel ID is {}", machine.id());

    let failed = |error| ConfigError::new(format!("cannot start the sentinel's thread: {error}"));
    let (connections, waker) = Connections::new().map_err(failed)?;
    let state = Mutex::new(State { machine, process });
    let sentinel = Sentinel::of(shared).get_or_init(|| Sentinel { state, waker });
    let dialing = dialing(&config)?;
    ControlThread::spawn(shared, sentinel, connections, dialing).map_err(failed)
}

fn dialing(config: &Config) -> Result<Dialing, ConfigError> {
    let source = config.bind_source_addr.as_deref().map(|name| {
        process::resolve(name)
            .ok_or_else(|| ConfigError::new(format!("bind-source-addr {name:?} is not an address")))
    });
    Ok(Dialing {
        source: source.transpose()?,
        tls: crate::tls::client_if(config.tls_replication),
    })
}

fn identity(config: &Config) -> Identity {
    let is_tls = config.tls_replication && config.tls_port != 0;
    Identity {
        port: if is_tls { config.tls_port } else { config.port },
        password: config.requirepass.clone(),
        seed: std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()),
    }
}

/// Unlike `Instant`, this clock runs on while the machine is suspended, which must lead to TILT.
fn now() -> Millis {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call takes a valid `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
    time.tv_sec as Millis * 1000 + time.tv_nsec as Millis / 1_000_000
}
