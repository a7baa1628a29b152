//! The process as the system sees it: the background, the pid file, a supervisor, the OOM score.

use super::host;
use crate::config::{Config, OomScoreAdjust, Supervisor, change_refused, os_reason};
use crate::engine::Core;
use crate::protocol::Error;
use crate::stats::logging;
use parking_lot::Mutex;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

const DEFAULT_PID_FILE: &str = "/var/run/redis.pid";
const OOM_SCORE_FILE: &str = "/proc/self/oom_score_adj";

static PID_FILE: OnceLock<PathBuf> = OnceLock::new();

/// The supervisor that is both asked for and present.
pub fn supervisor(config: &Config) -> Supervisor {
    let finds = |supervisor, variable| {
        [Supervisor::Auto, supervisor].contains(&config.supervised)
            && std::env::var_os(variable).is_some()
    };
    if finds(Supervisor::Upstart, "UPSTART_JOB") {
        Supervisor::Upstart
    } else if finds(Supervisor::Systemd, "NOTIFY_SOCKET") {
        Supervisor::Systemd
    } else {
        Supervisor::No
    }
}

/// Takes the process's place in the system. No thread may exist yet.
pub fn settle(config: &Config) -> io::Result<()> {
    let supervisor = supervisor(config);
    if ![supervisor, Supervisor::Auto].contains(&config.supervised) {
        log::warn!("The setting 'supervised' names a supervisor that did not start this process");
    }
    let is_daemon = config.daemonize && supervisor == Supervisor::No;
    if is_daemon {
        daemonize()?;
    }
    let default = is_daemon.then_some(Path::new(DEFAULT_PID_FILE));
    if let Some(path) = config.pidfile.as_deref().or(default) {
        let path = std::path::absolute(path)?;
        match fs::write(&path, format!("{}\n", std::process::id())) {
            Ok(()) => drop(PID_FILE.set(path)),
            Err(error) => log::warn!("Failed to write PID file {path:?}: {error}"),
        }
    }
    follow_oom_score(config);
    Ok(())
}

fn daemonize() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    unsafe {
        match libc::fork() {
            -1 => return Err(io::Error::last_os_error()),
            0 => libc::setsid(),
            _ => libc::_exit(0),
        };
        for standard in 0..3 {
            libc::dup2(null.as_raw_fd(), standard);
        }
    }
    Ok(())
}

pub fn remove_pid_file() {
    if let Some(Err(error)) = PID_FILE.get().map(fs::remove_file) {
        log::warn!("Cannot remove the PID file: {error}");
    }
}

pub fn announce_readiness(config: &Config) {
    tell_supervisor(config, "STATUS=Ready to accept connections\nREADY=1\n");
    if supervisor(config) == Supervisor::Upstart {
        // SAFETY: `raise` has no preconditions. Upstart takes the stop as the sign, and ends it.
        unsafe { libc::raise(libc::SIGSTOP) };
    }
}

/// Sends systemd a notification, if it supervises the process.
pub fn tell_supervisor(config: &Config, state: &str) {
    let is_wanted = supervisor(config) == Supervisor::Systemd;
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|_| is_wanted) else {
        return;
    };
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&socket),
    };
    let sent = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to));
    if let Err(error) = sent {
        log::warn!("Cannot notify systemd at {socket:?}: {error}");
    }
}

/// Keeps the OOM score in step with the server's role. A failure is logged once.
pub fn follow_oom_score(config: &Config) {
    if let Err(error) = set_oom_score(config) {
        log::warn!("Cannot set the process's oom_score_adj: {error}");
    }
}

fn set_oom_score(config: &Config) -> io::Result<()> {
    /// The score that the process started with, and the one that was last asked for.
    static SCORES: Mutex<Option<(i32, i32)>> = Mutex::new(None);
    let mut scores = SCORES.lock();
    if scores.is_none() && config.oom_score_adj != OomScoreAdjust::No {
        let found = fs::read_to_string(OOM_SCORE_FILE).unwrap_or_default();
        let found = found.trim().parse().unwrap_or(0);
        *scores = Some((found, found));
    }
    let Some((original, current)) = &mut *scores else {
        return Ok(());
    };
    let value = config.oom_score_adj_values[usize::from(config.replicaof.is_some())];
    let wanted = match config.oom_score_adj {
        OomScoreAdjust::No => *original,
        OomScoreAdjust::Relative => *original + value,
        OomScoreAdjust::Absolute => value,
    };
    if std::mem::replace(current, wanted) == wanted {
        return Ok(());
    }
    fs::write(OOM_SCORE_FILE, wanted.clamp(-1000, 1000).to_string())
}

pub fn apply(_: &mut Core, old: &Config, new: &Config) -> Result<(), Error> {
    logging::set_level(new.loglevel.filter());
    if new.dir != old.dir {
        let entered = std::env::set_current_dir(&new.dir);
        entered.map_err(|error| change_refused(b"dir", &os_reason(&error)))?;
    }
    if new.maxclients > old.maxclients {
        let room = host::room_for_clients(new);
        if room < new.maxclients {
            let reason = format!(
                "The operating system is not able to handle the specified number of clients, try with {room}"
            );
            return Err(change_refused(b"maxclients", &reason));
        }
    }
    set_oom_score(new).map_err(|error| {
        log::warn!("Cannot set the process's oom_score_adj: {error}");
        let name = match new.oom_score_adj == old.oom_score_adj {
            true => "oom-score-adj-values",
            false => "oom-score-adj",
        };
        let reason = "Failed to set current oom_score_adj. Check server logs.";
        change_refused(name.as_bytes(), reason)
    })
}
