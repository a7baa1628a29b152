//! Starts the cores, and is the loop that each one runs.

use super::host;
use super::sockets::{Sockets, Waker};
use super::startup::StartupError;
use crate::engine::{CommandTable, Core, Links, Policy, Service, Shared};
use crate::keyspace::ShardId;
use crate::scripting::STACK_BYTES;
use glommio::{GlommioError, LocalExecutor, LocalExecutorBuilder, Placement};
use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// The executor's own rings carry only file I/O. Both of these count as locked memory.
const EXECUTOR_RING_DEPTH: usize = 64;
const EXECUTOR_IO_BYTES: usize = 64 * 1024;
/// In effect never. If this timer fires while the executor is being entered, as it can on a thread
/// that is kept off its CPU, glommio goes to sleep for good with our loop ready to run.
const EXECUTOR_PREEMPTION: Duration = Duration::from_secs(365 * 24 * 3600);

/// Returns once every core is ready for clients.
pub fn start(commands: CommandTable, policy: Policy) -> Result<&'static Shared, StartupError> {
    let (threads, pinned) = (policy.config.threads, policy.config.pin_threads);
    let wakers = (0..threads).map(|_| Waker::new().map(Arc::new));
    let wakers = wakers
        .collect::<Result<Vec<_>, _>>()
        .map_err(host::explain_ring_failure)?;
    let wake = |waker: &Arc<Waker>| -> Box<dyn Fn() + Send + Sync> {
        let waker = Arc::clone(waker);
        Box::new(move || waker.wake())
    };
    let shared = Shared::new(commands, policy, wakers.iter().map(wake).collect());
    let mut cpus = host::allowed_cpus().into_iter().cycle();
    for ((id, links), waker) in shared.cores().iter().zip(Links::mesh(threads)).zip(wakers) {
        let placement = cpus
            .next()
            .filter(|_| pinned)
            .map_or(Placement::Unbound, Placement::Fixed);
        let (report, started) = mpsc::channel();
        let thread = std::thread::Builder::new().name(format!("core-{}", id.index()));
        let spawned = thread.stack_size(STACK_BYTES).spawn(move || {
            match prepare(id, shared, links, waker, placement) {
                Ok((executor, mut core)) => {
                    let _ = report.send(Ok(()));
                    run(&executor, &mut core);
                }
                Err(error) => drop(report.send(Err(error))),
            }
        });
        spawned.map_err(|error| format!("cannot start a thread ({error}); lower --threads"))?;
        started.recv()??;
    }
    Ok(shared)
}

fn prepare(
    id: ShardId,
    shared: &'static Shared,
    links: Links,
    waker: Arc<Waker>,
    placement: Placement,
) -> Result<(LocalExecutor, Box<Core>), StartupError> {
    let earlier_rings = ring_descriptors();
    let builder = LocalExecutorBuilder::new(placement).ring_depth(EXECUTOR_RING_DEPTH);
    let executor = builder
        .io_memory(EXECUTOR_IO_BYTES)
        .preempt_timer(EXECUTOR_PREEMPTION)
        .make()
        .map_err(|error| match error {
            GlommioError::IoError(error) => host::explain_ring_failure(error),
            other => host::explain_ring_failure(other.into()),
        })?;
    // Cores start one at a time, and an executor makes the ring for files first.
    let file_ring = ring_descriptors()
        .difference(&earlier_rings)
        .next()
        .copied();
    let sockets = Sockets::new(waker, file_ring, shared.config().modern_io_uring);
    let sockets = sockets.map_err(host::explain_ring_failure)?;
    let mut core = Box::new(Core::new(id, shared, links, services()));
    core.attach(Box::new(sockets));
    Ok((executor, core))
}

/// The process's rings. Without /proc there seem to be none, and files are looked at by the clock.
fn ring_descriptors() -> BTreeSet<RawFd> {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten();
    let ring = |entry: std::fs::DirEntry| {
        let target = std::fs::read_link(entry.path()).ok()?;
        let is_ring = target.as_os_str() == "anon_inode:[io_uring]";
        is_ring.then(|| entry.file_name().to_str()?.parse().ok())?
    };
    open.flatten().filter_map(ring).collect()
}

/// Each core's share of the layers above the engine.
#[rustfmt::skip]
fn services() -> Vec<Rc<dyn Service>> {
    vec![
        Rc::new(super::housekeeping::Housekeeping),
        Rc::new(super::placement::Placement::default()),
        Rc::new(crate::persistence::Scheduler),
        Rc::new(crate::replication::Replication::default()),
    ]
}

/// The executor submits and collects file operations each time that it is entered. So the loop
/// leaves it when they need that, and a core with no file operation never does.
fn run(executor: &LocalExecutor, core: &mut Core) -> ! {
    let (mut has_ticked, mut cpu_time) = (false, None);
    loop {
        executor.run(async {
            loop {
                if has_ticked {
                    let rest = core.rest();
                    core.exchange(rest);
                    let measures = core.policy.config.measure_ticks;
                    cpu_time = measures.then(|| measure_tick(core, cpu_time));
                } else {
                    core.tick();
                }
                has_ticked = !has_ticked;
                if core.takes_executor_turn() {
                    break;
                }
            }
        });
    }
}

fn measure_tick(core: &Core, before: Option<Duration>) -> Duration {
    let now = host::thread_cpu_time();
    let longest = &core.stats.counters.longest_tick_cpu_micros;
    longest.set(
        longest
            .get()
            .max((now - before.unwrap_or(now)).as_micros() as u64),
    );
    now
}
