//! What the server needs of its host, and what to tell an operator when it is missing.

use super::startup::StartupError;
use crate::config::{Config, MAX_THREADS};
use crate::protocol::parse_integer;
use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

const OLDEST_KERNEL: (u32, u32) = (5, 8);
/// glommio refuses to start with less.
const MIN_LOCKED_BYTES: u64 = 512 * 1024;
/// A core's four rings and the buffer that glommio registers with three of them, rounded up.
const LOCKED_BYTES_PER_CORE: u64 = 320 * 1024;
/// Descriptors for listeners, logs and data files, and those of each core's rings and files.
const RESERVED_FILES: u64 = 32;
const RESERVED_FILES_PER_CORE: u64 = 14;

pub struct Kernel {
    pub name: String,
    pub release: String,
    pub machine: String,
}

pub fn kernel() -> Kernel {
    // SAFETY: `utsname` is plain data, which `uname` fills with NUL-terminated strings.
    unsafe {
        let mut names: libc::utsname = std::mem::zeroed();
        libc::uname(&mut names);
        let text = |field: &[libc::c_char]| {
            CStr::from_ptr(field.as_ptr())
                .to_string_lossy()
                .into_owned()
        };
        Kernel {
            name: text(&names.sysname),
            release: text(&names.release),
            machine: text(&names.machine),
        }
    }
}

pub fn check_kernel() -> Result<(), StartupError> {
    let release = kernel().release;
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map(str::parse::<u32>);
    if let (Some(Ok(major)), Some(Ok(minor))) = (numbers.next(), numbers.next())
        && (major, minor) < OLDEST_KERNEL
    {
        let (major, minor) = OLDEST_KERNEL;
        return Err(format!("Linux {release} is too old for io_uring as used here; upgrade to {major}.{minor} or later").into());
    }
    if raise_limit(libc::RLIMIT_MEMLOCK as _, u64::MAX) < MIN_LOCKED_BYTES {
        return Err(too_little_locked_memory());
    }
    io_uring::IoUring::new(2)
        .map(drop)
        .map_err(explain_ring_failure)
}

fn too_little_locked_memory() -> StartupError {
    let kilobytes = raise_limit(libc::RLIMIT_MEMLOCK as _, 0) / 1024;
    StartupError(format!(
        "the limit on locked memory, {kilobytes} KB, is too low for io_uring; allow 1 MB a thread \
         with `ulimit -l`, systemd's LimitMEMLOCK= or Docker's --ulimit memlock=, or lower --threads"
    ))
}

pub fn explain_ring_failure(error: io::Error) -> StartupError {
    StartupError(match error.raw_os_error() {
        Some(libc::ENOMEM) => return too_little_locked_memory(),
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => format!(
            "io_uring is blocked or absent ({error}); set the sysctl kernel.io_uring_disabled=0, and in a \
             container use a seccomp profile that allows io_uring_setup, io_uring_enter and io_uring_register"
        ),
        Some(libc::EMFILE) => {
            "there are too few file descriptors for io_uring; raise `ulimit -n`, or lower --threads"
                .into()
        }
        _ => format!(
            "io_uring cannot be set up ({error}); try --modern-io-uring no, or fewer --threads"
        ),
    })
}

/// Raises a soft limit toward `wanted`, as far as the hard limit allows, and returns it.
fn raise_limit(resource: u32, wanted: u64) -> u64 {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls take a valid `rlimit`.
    unsafe {
        libc::getrlimit(resource as _, &mut limit);
        let raised = libc::rlimit {
            rlim_cur: wanted.min(limit.rlim_max),
            ..limit
        };
        if raised.rlim_cur > limit.rlim_cur && libc::setrlimit(resource as _, &raised) == 0 {
            return raised.rlim_cur;
        }
    }
    limit.rlim_cur
}

/// How many clients the limit on open files has room for, up to `maxclients`.
pub fn room_for_clients(config: &Config) -> usize {
    let reserved = RESERVED_FILES + RESERVED_FILES_PER_CORE * config.threads as u64;
    let limit = raise_limit(
        libc::RLIMIT_NOFILE as _,
        config.maxclients as u64 + reserved,
    );
    config
        .maxclients
        .min(limit.saturating_sub(reserved) as usize)
}

pub fn raise_file_limit(config: &mut Config) -> Result<(), StartupError> {
    match room_for_clients(config) {
        0 => return Err("the limit on open files leaves no room for clients; raise `ulimit -n`, or lower --threads".into()),
        room if room < config.maxclients => {
            log::warn!("maxclients is lowered to {room}, to fit the limit on open files; raise `ulimit -n` for more");
            config.maxclients = room;
        }
        _ => {}
    }
    Ok(())
}

/// A thread for each core that affinity and cgroups allow, as far as there is locked memory for them.
pub fn automatic_threads() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let cores = cores.min(MAX_THREADS);
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let is_exempt = may_lock_freely(&read("/proc/self/status"), &read("/proc/self/uid_map"));
    let limit = raise_limit(libc::RLIMIT_MEMLOCK as _, 0);
    let threads = if is_exempt {
        cores
    } else {
        cores.min(room_for_threads(limit))
    };
    if threads < cores {
        log::warn!(
            "threads is lowered from {cores} to {threads}, to fit the limit on locked memory; \
             allow 1 MB a thread with `ulimit -l` for more"
        );
    }
    threads
}

fn room_for_threads(locked_bytes: u64) -> usize {
    (locked_bytes / LOCKED_BYTES_PER_CORE).clamp(1, MAX_THREADS as u64) as usize
}

/// The capability counts only in the first user namespace, which maps every id to itself.
fn may_lock_freely(process_status: &str, uid_map: &str) -> bool {
    const CAP_IPC_LOCK: u64 = 1 << 14;
    let mut lines = process_status.lines();
    let capabilities = lines.find_map(|line| line.strip_prefix("CapEff:"));
    let capabilities = capabilities.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    capabilities.is_some_and(|all| all & CAP_IPC_LOCK != 0)
        && uid_map.split_whitespace().eq(["0", "0", "4294967295"])
}

/// The CPUs that the process may run on.
pub fn allowed_cpus() -> Vec<usize> {
    // SAFETY: `cpu_set_t` is plain data, and the call is given its size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..libc::CPU_SETSIZE as usize)
            .filter(|&cpu| libc::CPU_ISSET(cpu, &set))
            .collect()
    }
}

/// The CPU time that this thread has used.
pub fn thread_cpu_time() -> std::time::Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call takes a valid `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// How long the thread that made it has been ready to run, and had no CPU.
pub struct QueueClock(Option<File>);

impl Default for QueueClock {
    fn default() -> Self {
        Self(File::open("/proc/thread-self/schedstat").ok())
    }
}

impl QueueClock {
    /// Always 0 on a kernel that does not say.
    pub fn nanos(&self) -> u64 {
        let mut text = [0; 64];
        let len = self
            .0
            .as_ref()
            .and_then(|file| file.read_at(&mut text, 0).ok());
        let mut fields = text[..len.unwrap_or(0)].split(|&byte| byte == b' ');
        fields.nth(1).and_then(parse_integer).unwrap_or(0) as u64
    }
}

/// The system and user time of the process, of its children or of this thread.
pub fn cpu_seconds(who: libc::c_int) -> (f64, f64) {
    // SAFETY: `rusage` is plain data, which the call fills.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    (seconds(usage.ru_stime), seconds(usage.ru_utime))
}

pub fn memory_bytes() -> u64 {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES) * libc::sysconf(libc::_SC_PAGESIZE)) as u64 }
}

pub fn refuse_huge_pages() {
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locked_memory_bounds_the_threads() {
        assert_eq!(
            [0, 8 << 20, u64::MAX].map(room_for_threads),
            [1, 25, MAX_THREADS]
        );
    }

    #[test]
    fn only_the_hosts_own_root_is_exempt_from_the_limit() {
        let (user, root) = (
            "Pid:\t7\nCapEff:\t0000000000000000\n",
            "CapEff:\t000001ffffffffff\n",
        );
        let (host, container) = ("  0  0 4294967295\n", "  0  100000  65536\n");
        assert!(may_lock_freely(root, host));
        assert!(!may_lock_freely(root, container));
        assert!(!may_lock_freely(user, host));
        assert!(!may_lock_freely("", ""));
    }
}
