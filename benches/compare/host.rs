//! What the benchmark asks of Linux: cores, child processes, and their CPU time and memory.

use crate::Result;
use crate::affinity::{checked, pin};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{fs, io};

/// How long anything may take before we call it hung. Loading 10 million keys fits well.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The cores of a server and of its client.
#[derive(Clone)]
pub struct Placement {
    pub server: Vec<usize>,
    pub client: Vec<usize>,
}

impl Placement {
    /// A core for each server thread and one for the client, if there are that many.
    pub fn pinned(cores: &[usize], threads: usize) -> Self {
        match cores.split_last() {
            Some((&last, others)) if others.len() >= threads => Self {
                server: others[..threads].to_vec(),
                client: vec![last],
            },
            _ => Self::shared(cores),
        }
    }

    pub fn shared(cores: &[usize]) -> Self {
        Self {
            server: cores.to_vec(),
            client: cores.to_vec(),
        }
    }

    pub fn is_shared(&self) -> bool {
        self.server == self.client
    }
}

/// Servers inherit the limit, and both ends need it for 10,000 connections.
pub fn raise_open_file_limit() -> io::Result<()> {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    checked(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: as above.
    checked(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) })
}

/// The processor and the kernel, for a report's heading.
pub fn describe() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = field(&processors, "model name").unwrap_or("An unnamed processor");
    let release = read("/proc/sys/kernel/osrelease");
    let version = release.trim().split('-').next().unwrap_or_default();
    format!("{model}, Linux {version}")
}

/// The value on the line `name: value`, as both /proc and INFO write them.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    Some(pairs.find(|(key, _)| key.trim() == name)?.1.trim())
}

pub fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        if start.elapsed() > PATIENCE {
            return Err(format!("waited {PATIENCE:?} in vain for {what}").into());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

/// The CPU time of all children that have ended and been waited for.
pub fn cpu_time_of_ended_children() -> Duration {
    // SAFETY: zeroes are a valid `rusage`, and the call cannot fail with these arguments.
    let usage = unsafe {
        let mut usage = std::mem::zeroed::<libc::rusage>();
        libc::getrusage(libc::RUSAGE_CHILDREN, &raw mut usage);
        usage
    };
    let micros = |time: libc::timeval| time.tv_sec as u64 * 1_000_000 + time.tv_usec as u64;
    Duration::from_micros(micros(usage.ru_utime) + micros(usage.ru_stime))
}

/// A child that ends when it is dropped, and when the benchmark is killed.
pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command, cores: &[usize]) -> Result<Self> {
        let cores = cores.to_vec();
        // SAFETY: between fork and exec the closure only makes two system calls.
        unsafe {
            command.pre_exec(move || {
                checked(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL))?;
                pin(&cores)
            })
        };
        let child = command.spawn();
        let name = command.get_program().display();
        Ok(Self(child.map_err(|error| format!("{name}: {error}"))?))
    }

    pub fn exit_status(&mut self) -> io::Result<Option<std::process::ExitStatus>> {
        self.0.try_wait()
    }

    pub fn signal(&self, signal: libc::c_int) -> io::Result<()> {
        // SAFETY: `kill` takes no pointers.
        checked(unsafe { libc::kill(self.0.id() as libc::pid_t, signal) })
    }

    /// The time that all its threads have run, in user space and in the kernel.
    pub fn cpu_time(&self) -> io::Result<Duration> {
        let mut clock = 0;
        // SAFETY: the pointer is to a live clock id.
        match unsafe { libc::clock_getcpuclockid(self.0.id() as libc::pid_t, &mut clock) } {
            0 => {}
            code => return Err(io::Error::from_raw_os_error(code)),
        }
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: the pointer is to a live `timespec`.
        checked(unsafe { libc::clock_gettime(clock, &mut time) })?;
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        let totals = fs::read_to_string(format!("/proc/{}/smaps_rollup", self.0.id()))?;
        let resident = field(&totals, "Rss").and_then(|value| value.strip_suffix(" kB"));
        Ok(resident.ok_or("the server has ended")?.parse::<f64>()? * 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if it has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
