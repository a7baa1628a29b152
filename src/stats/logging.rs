//! The server's log, in Redis's format: `4711:M 05 Mar 2026 09:07:01.042 * Ready`.
//!
//! Redis's debug, verbose, notice and warning are `trace!`, `debug!`, `info!` and `warn!`.
//! A message is always one line, whatever a client put into it.

use log::{Level, LevelFilter, Log, Metadata, Record};
use std::ffi::CString;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

/// Room for any message of ours; it stops a client's huge argument from filling the disk.
const MAX_MESSAGE_BYTES: usize = 4096;
const MONTHS: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];

/// The letter after the process id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Role {
    Master = b'M',
    Replica = b'S',
    Sentinel = b'X',
}

static ROLE: AtomicU8 = AtomicU8::new(Role::Master as u8);

static IS_DIVERTED: AtomicBool = AtomicBool::new(false);

/// Whether the log goes to a file or to syslog, and so not only to the terminal.
pub fn is_diverted() -> bool {
    IS_DIVERTED.load(Relaxed)
}

pub fn set_role(role: Role) {
    ROLE.store(role as u8, Relaxed);
}

pub fn set_level(level: LevelFilter) {
    log::set_max_level(level);
}

pub struct Syslog<'a> {
    pub ident: &'a str,
    pub facility: libc::c_int,
}

/// Starts logging to `file`, or to standard output. The error is one line for the operator.
pub fn start(level: LevelFilter, file: Option<&Path>, syslog: Option<Syslog>) -> io::Result<()> {
    let mut logger = Logger::new(file)?;
    if let Some(Syslog { ident, facility }) = syslog {
        let ident = CString::new(ident)?.into_raw();
        // SAFETY: syslog keeps the pointer, and the string is never freed.
        unsafe { libc::openlog(ident, libc::LOG_PID | libc::LOG_NDELAY, facility) };
        logger.uses_syslog = true;
    }
    IS_DIVERTED.store(file.is_some() || logger.uses_syslog, Relaxed);
    log::set_boxed_logger(Box::new(logger)).map_err(io::Error::other)?;
    set_level(level);
    Ok(())
}

struct Logger {
    file: Option<PathBuf>,
    uses_syslog: bool,
}

impl Logger {
    fn new(file: Option<&Path>) -> io::Result<Self> {
        // Absolute, so that a change of `dir` does not move the log.
        let file = file.map(std::path::absolute).transpose()?;
        if let Some(path) = &file {
            open_for_appending(path).map_err(|error| {
                let remedy = "set logfile to a path that this user can write";
                io::Error::new(
                    error.kind(),
                    format!("Can't open the log file {path:?}: {error}; {remedy}"),
                )
            })?;
        }
        Ok(Self {
            file,
            uses_syslog: false,
        })
    }
}

fn open_for_appending(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

impl Log for Logger {
    /// Libraries are heard only when they warn.
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= Level::Warn || metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (mark, priority) = match record.level() {
            Level::Trace => ('.', libc::LOG_DEBUG),
            Level::Debug => ('-', libc::LOG_INFO),
            Level::Info => ('*', libc::LOG_NOTICE),
            Level::Warn | Level::Error => ('#', libc::LOG_WARNING),
        };
        let mut message = OneLine::default();
        if message.write_fmt(*record.args()).is_err() {
            message.0.push_str("...");
        }
        let (process, role) = (std::process::id(), char::from(ROLE.load(Relaxed)));
        let line = format!("{process}:{role} {} {mark} {}\n", local_time(), message.0);
        // Opening the file for each line is what lets it be rotated with no signal.
        let written = match &self.file {
            Some(path) => {
                open_for_appending(path).and_then(|mut file| file.write_all(line.as_bytes()))
            }
            None => io::stdout().write_all(line.as_bytes()),
        };
        if written.is_err() {
            // If this fails too, there is nowhere left to say so.
            let _ = io::stderr().write_all(line.as_bytes());
        }
        if self.uses_syslog
            && let Ok(message) = CString::new(message.0)
        {
            // SAFETY: the format takes one C string, and gets one.
            unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
        }
    }

    fn flush(&self) {}
}

/// Escapes control characters, and fails once it is full.
#[derive(Default)]
struct OneLine(String);

impl fmt::Write for OneLine {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            match character {
                _ if self.0.len() >= MAX_MESSAGE_BYTES => return Err(fmt::Error),
                _ if character.is_control() => self.0.extend(character.escape_default()),
                _ => self.0.push(character),
            }
        }
        Ok(())
    }
}

fn local_time() -> String {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    // SAFETY: all zeroes is a valid `tm`, and both pointers are valid for the call.
    let time = unsafe {
        let mut time = std::mem::zeroed();
        libc::localtime_r(&(now.as_secs() as _), &mut time);
        time
    };
    let (day, month, year) = (
        time.tm_mday,
        MONTHS[time.tm_mon as usize],
        time.tm_year + 1900,
    );
    let (hour, minute, second) = (time.tm_hour, time.tm_min, time.tm_sec);
    format!(
        "{day:02} {month} {year} {hour:02}:{minute:02}:{second:02}.{:03}",
        now.subsec_millis()
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::glob_matches;
    use std::fs;

    fn log(logger: &Logger, target: &str, level: Level, message: &str) {
        logger.log(
            &Record::builder()
                .target(target)
                .level(level)
                .args(format_args!("{message}"))
                .build(),
        );
    }

    #[test]
    fn a_message_is_one_bounded_line_in_the_format_of_redis() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let logger = Logger::new(Some(file.path())).unwrap();
        log(&logger, module_path!(), Level::Info, "a\r\nb\x1b[0m");
        log(&logger, "rustls", Level::Info, "chatter");
        log(&logger, "rustls", Level::Warn, &"x".repeat(1 << 20));

        let text = fs::read_to_string(file.path()).unwrap();
        let [first, second] = text.lines().collect::<Vec<_>>()[..] else {
            panic!("{text}")
        };
        let shape = format!(
            "{}:M [0-3][0-9] [A-S]?? 2??? ??:??:??.??? *",
            std::process::id()
        );
        assert!(glob_matches(shape.as_bytes(), first.as_bytes()), "{first}");
        assert!(first.ends_with(r" * a\r\nb\u{1b}[0m"), "{first}");
        assert!(second.ends_with(&format!(" # {}...", "x".repeat(MAX_MESSAGE_BYTES))));
    }

    #[test]
    fn a_rotated_file_is_made_again() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let logger = Logger::new(Some(&path)).unwrap();
        log(&logger, module_path!(), Level::Debug, "old");
        fs::rename(&path, directory.path().join("log.1")).unwrap();
        log(&logger, module_path!(), Level::Trace, "new");
        let text = fs::read_to_string(&path).unwrap();
        assert!(
            text.ends_with(" . new\n") && !text.contains("old"),
            "{text}"
        );
    }

    #[test]
    fn a_file_that_cannot_be_opened_is_named() {
        let directory = tempfile::tempdir().unwrap();
        let error = Logger::new(Some(&directory.path().join("missing/log")))
            .err()
            .unwrap();
        assert!(
            error.to_string().contains("missing/log\": No such file"),
            "{error}"
        );
    }
}
