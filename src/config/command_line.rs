//! The command line, read as redis-server reads it: each `--name value...` is a config line.
//!
//! clap cannot split such a line, since a value may itself start with `--`. It prints the help.

use super::error::os_reason;
use super::loader::Loader;
use super::table;
use super::text_file::read_text;
use super::{Config, ConfigError};
use crate::protocol::quote;
use clap::{Arg, ArgAction, Command};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

/// The settings that `--help` shows, and what it calls their values.
const COMMON_SETTINGS: [(&str, &str); 13] = [
    ("port", "PORT"),
    ("bind", "ADDRESS..."),
    ("threads", "COUNT"),
    ("dir", "DIRECTORY"),
    ("save", "SECONDS CHANGES..."),
    ("appendonly", "yes|no"),
    ("maxmemory", "SIZE"),
    ("requirepass", "PASSWORD"),
    ("protected-mode", "yes|no"),
    ("databases", "COUNT"),
    ("replicaof", "HOST PORT"),
    ("loglevel", "LEVEL"),
    ("logfile", "FILE"),
];

const AFTER_HELP: &str = "\
Any setting of redis.conf works as an option, and overrides the file.
docs/configuration.md lists them all.

Examples:
  slotwise --port 7777 --threads 4 --save \"\"
  slotwise /etc/redis/redis.conf --loglevel verbose
  slotwise /etc/redis/sentinel.conf --sentinel";

/// Takes `std::env::args_os()`, program name included. `--help` and `--version` print and exit.
pub fn from_command_line(
    arguments: impl IntoIterator<Item = impl Into<OsString>>,
) -> Result<Config, ConfigError> {
    let mut arguments = arguments
        .into_iter()
        .map(|argument| argument.into().into_vec());
    let program = arguments.next().unwrap_or_default();
    let arguments: Vec<Vec<u8>> = arguments.collect();
    let (file, options) = match arguments.split_first() {
        Some((first, rest)) if !first.starts_with(b"-") => {
            (Some(Path::new(OsStr::from_bytes(first))), rest)
        }
        _ => (None, &arguments[..]),
    };
    let (lines, reads_stdin) = as_config_lines(options)?;
    let sentinel_mode =
        program.ends_with(b"-sentinel") || options.iter().any(|option| option == b"--sentinel");

    let mut loader = Loader::new(sentinel_mode);
    if let Some(file) = file {
        loader.load_files(file)?;
    }
    if reads_stdin {
        let text = read_text(std::io::stdin()).map_err(|error| {
            ConfigError::new(format!("can't read standard input: {}", os_reason(&error)))
        })?;
        loader.load_text(&text, "standard input")?;
    }
    for line in lines {
        loader.load_line(&line, "command line".to_owned())?;
    }
    let file = file.and_then(|file| std::path::absolute(file).ok());
    Ok(Config {
        file,
        ..loader.finish()?
    })
}

/// The options as lines of a config file, and whether `-` asks for standard input.
fn as_config_lines(options: &[Vec<u8>]) -> Result<(Vec<Vec<u8>>, bool), ConfigError> {
    let mut lines: Vec<Vec<u8>> = Vec::new();
    let mut reads_stdin = false;
    let mut needs_value = false;
    for (index, option) in options.iter().enumerate() {
        let is_at_an_end = index == 0 || index + 1 == options.len();
        match (&option[..], lines.last_mut()) {
            (b"-", _) if is_at_an_end => reads_stdin = true,
            (b"--help" | b"--version", _) if !needs_value => print_and_exit(option),
            (b"-h" | b"-v", None) => print_and_exit(option),
            ([b'-', b'-', line @ ..], _) if !needs_value && !line.is_empty() => {
                let may_stand_alone = line.eq_ignore_ascii_case(b"save") || line == b"sentinel";
                needs_value = !may_stand_alone && !line.iter().any(u8::is_ascii_whitespace);
                lines.push(line.to_vec());
            }
            (value, Some(line)) => {
                line.push(b' ');
                line.extend(quote(value).bytes());
                needs_value = false;
            }
            (stray, None) => {
                return Err(ConfigError::new(format!(
                    "unexpected argument {}; give one config file first, then --setting value (see --help)",
                    quote(stray)
                )));
            }
        }
    }
    Ok((lines, reads_stdin))
}

fn print_and_exit(option: &[u8]) -> ! {
    let shown =
        interface().try_get_matches_from([OsStr::new("slotwise"), OsStr::from_bytes(option)]);
    shown
        .expect_err("clap reports help and the version as errors")
        .exit()
}

pub fn interface() -> Command {
    let defaults = Config {
        dir: ".".into(),
        ..Config::default()
    };
    let settings = COMMON_SETTINGS.map(|(name, value_name)| {
        let setting = table::find(name.as_bytes()).expect("the help names real settings");
        let help = match String::from_utf8_lossy(&(setting.show)(&defaults)) {
            default if default.is_empty() => setting.description.to_owned(),
            default => format!("{} [default: {default}]", setting.description),
        };
        Arg::new(name).long(name).value_name(value_name).help(help)
    });
    let switch = |name, action, help| Arg::new(name).long(name).action(action).help(help);
    Command::new("slotwise")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage(
            "slotwise [FILE] [--SETTING VALUE...]... [-]\n       slotwise (check | export) --help",
        )
        .after_help(AFTER_HELP)
        .disable_version_flag(true)
        .arg(Arg::new("FILE").help("A redis.conf. `-` reads one from standard input."))
        .args(settings)
        .arg(switch("sentinel", ArgAction::SetTrue, "Run as a Sentinel."))
        .arg(switch("version", ArgAction::Version, "Print the version.").short('v'))
}
