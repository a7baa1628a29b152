//! `slotwise check` and `slotwise export`, which work on files and serve nobody.

mod check;
mod export;
mod plain_commands;

use super::fault::Fault;
use super::load::fault_in;
use super::source::{Source, starts_as_rdb};
use super::store::Store;
use crate::config::{self, Config};
use crate::engine::Shared;
use crate::rdb::{Problem, ReadError, Reader, Record};
use std::ffi::OsString;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

const USAGE: &str = "\
usage: slotwise check [--fix] [DIRECTORY | DATA-FILE | CONFIG-FILE] [--SETTING VALUE...]...
       slotwise export (--rdb | --commands) OUTPUT [DIRECTORY | DATA-FILE | CONFIG-FILE] [--SETTING VALUE...]...

check reads the snapshot and the AOF, and says what is damaged and what a repair would lose.
With --fix it repairs them, and keeps a copy. export writes them to a new file: as one RDB file,
or as plain Redis commands.";

/// Starts cores that have no listener.
pub type StartCores = fn(Config) -> Result<&'static Shared, String>;

/// Runs the tool that the process's arguments name, if they name one.
pub fn run(arguments: &[OsString], start_cores: StartCores) -> Option<Result<(), String>> {
    let words: Vec<_> = arguments
        .iter()
        .map(|it| it.to_str().unwrap_or_default())
        .collect();
    let place = |from: usize| Place::from_arguments(&arguments[from..]);
    Some(match words.get(1..)? {
        ["check" | "export", "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        ["check", rest @ ..] => {
            let fixes = rest.contains(&"--fix");
            let others = arguments[2..].iter().filter(|it| *it != "--fix").cloned();
            Place::from_arguments(&Vec::from_iter(others)).and_then(|it| check::run(&it, fixes))
        }
        ["export", "--rdb", _, ..] => {
            place(4).and_then(|it| export::rdb(&it, arguments[3].as_ref(), start_cores))
        }
        ["export", "--commands", _, ..] => {
            place(4).and_then(|it| export::commands(&it, arguments[3].as_ref()))
        }
        ["export", ..] => Err(format!("export needs a form and an output file\n{USAGE}")),
        _ => return None,
    })
}

/// The data that a tool works on.
struct Place {
    config: Config,
    /// One file of Redis, in place of all that the settings lead to.
    file: Option<PathBuf>,
}

impl Place {
    fn from_arguments(arguments: &[OsString]) -> Result<Self, String> {
        let (mut line, mut file) = (vec![OsString::from("slotwise")], None);
        match arguments.split_first() {
            Some((first, _)) if Path::new(first).is_dir() => line.push("--dir".into()),
            Some((first, _)) if is_data_file(first.as_ref()) => file = Some(PathBuf::from(first)),
            _ => {}
        }
        line.extend_from_slice(&arguments[usize::from(file.is_some())..]);
        let config = config::from_command_line(line).map_err(|error| error.to_string())?;
        Ok(Self { config, file })
    }

    /// The AOF, and then the snapshot, of those that are there.
    fn sources(&self) -> Result<Vec<Source>, String> {
        let stores = [
            Store::of_aof(&self.config),
            Store::of_snapshot(&self.config),
        ];
        if let Some(file) = &self.file {
            // An RDB file is an AOF with a base and no commands.
            return Ok(vec![Source::of_redis(&stores[0], vec![file.clone()])]);
        }
        let found = stores
            .iter()
            .filter_map(|store| Source::find(store).transpose());
        match found
            .collect::<Result<Vec<_>, _>>()
            .map_err(|fault| fault.to_string())?
        {
            sources if sources.is_empty() => Err(format!(
                "there is no snapshot or AOF in {:?}",
                self.config.dir
            )),
            sources => Ok(sources),
        }
    }
}

fn is_data_file(path: &Path) -> bool {
    let mut first = [0];
    let is_read = File::open(path)
        .and_then(|mut it| it.read_exact(&mut first))
        .is_ok();
    let is_named = path
        .extension()
        .is_some_and(|it| it == "rdb" || it == "aof");
    is_named || is_read && first == *b"*" || starts_as_rdb(path)
}

/// How far an RDB file could be read.
#[derive(Default)]
struct RdbReport {
    keys: u64,
    /// The end of the last good record, or of the whole.
    good_bytes: u64,
    fault: Option<Fault>,
    /// The fault is damage, and not something that we cannot read or load.
    is_repairable: bool,
}

fn read_rdb(path: &Path, config: &Config, mut visit: impl FnMut(Record)) -> RdbReport {
    let mut report = RdbReport::default();
    let mut source = match File::open(path) {
        Ok(file) => BufReader::new(file),
        Err(error) => {
            report.is_repairable = error.kind() == std::io::ErrorKind::NotFound;
            report.fault = Some(Fault::unreadable(path)(error));
            return report;
        }
    };
    let mut read = || -> Result<(), ReadError> {
        let mut reader = Reader::new(&mut source, config, 0)?;
        while let Some(record) = reader.next().transpose()? {
            report.keys += u64::from(matches!(record, Record::Entry { .. }));
            report.good_bytes = reader.offset();
            visit(record);
        }
        report.good_bytes = reader.offset();
        Ok(())
    };
    if let Err(error) = read() {
        report.is_repairable = matches!(error.problem, Problem::Truncated | Problem::Damaged(_));
        report.fault = Some(fault_in(path, error));
    }
    report
}
