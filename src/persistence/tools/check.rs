//! `slotwise check`: finds damage, and repairs it by giving up what follows it.

use super::{Place, read_rdb};
use crate::config::{Config, os_reason};
use crate::persistence::aof::lineage;
use crate::persistence::fault::Fault;
use crate::persistence::manifest::Manifest;
use crate::persistence::source::{Ending, Source};
use crate::persistence::store::{sync_path, total_bytes};
use crate::rdb::{self, Version};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

enum Repair {
    /// Ends an RDB file after this many bytes.
    EndRdb(PathBuf, u64),
    Truncate(PathBuf, u64),
    /// A manifest whose log ends where it stops being whole.
    Commit(Manifest),
}

#[derive(Default)]
struct Findings {
    repairs: Vec<Repair>,
    is_hopeless: bool,
}

pub fn run(place: &Place, fixes: bool) -> Result<(), String> {
    let mut outcome = Ok(());
    for source in place.sources()? {
        let _lock = fixes.then(|| source.store.lock()).transpose()?;
        source.notice.iter().for_each(|notice| println!("{notice}"));
        let (name, findings) = (source.name(), examine(&source, &place.config));
        if findings.is_hopeless {
            outcome = Err(format!(
                "{name:?} cannot be loaded, and no repair would help"
            ));
        } else if findings.repairs.is_empty() {
            println!("{name:?} is sound.");
        } else if fixes {
            let failed = |error| format!("cannot repair {name:?}: {}", os_reason(&error));
            let copy = keep_copy(&source).map_err(failed)?;
            disown_stream(&source).map_err(failed)?;
            findings
                .repairs
                .into_iter()
                .try_for_each(|it| repair(&source, it))
                .map_err(failed)?;
            println!("{name:?} is repaired. Its files as they were are in {copy:?}.");
        } else {
            outcome = Err(format!(
                "{name:?} is not sound; `slotwise check --fix` repairs it"
            ));
        }
    }
    outcome
}

fn examine(source: &Source, config: &Config) -> Findings {
    let (mut findings, mut base_end) = (Findings::default(), 0);
    for path in &source.bases {
        let report = read_rdb(path, config, drop);
        let (keys, lost) = (report.keys, bytes_past(path, report.good_bytes));
        base_end = report.good_bytes;
        let Some(fault) = report.fault else {
            println!("{path:?} has {keys} keys.");
            continue;
        };
        println!("{fault}.");
        findings.is_hopeless |= !report.is_repairable;
        if report.is_repairable {
            println!(
                "  A repair would keep its first {keys} keys, which no checksum vouches for, and lose the rest: {lost} bytes."
            );
            findings
                .repairs
                .push(Repair::EndRdb(path.clone(), report.good_bytes));
            // Commands that follow in the same file go with the rest of it.
            base_end += lost;
        }
    }
    if source.store.is_aof() && !findings.is_hopeless {
        examine_log(
            source,
            source.read_commands(base_end, &mut |_, _| true),
            &mut findings,
        );
    }
    findings
}

fn examine_log(source: &Source, ending: Ending, findings: &mut Findings) {
    if ending.unreached > 0 {
        let count = ending.unreached;
        println!(
            "{count} batches of writes lie past a gap, as a crash leaves them, and will not load."
        );
    }
    let Some(fault) = ending.damage.or(ending.torn) else {
        return;
    };
    println!("{fault}.");
    let Fault { file, offset, .. } = fault;
    match (ending.manifest, offset) {
        (Some(manifest), _) => {
            let lost = total_bytes(&source.logs).saturating_sub(ending.bytes);
            println!(
                "  A repair would keep the writes before it, and lose all later ones on every core: about {lost} bytes."
            );
            findings.repairs.push(Repair::Commit(manifest));
        }
        (None, Some(offset)) => {
            let later = source.logs.iter().skip_while(|path| **path != file).skip(1);
            let later: Vec<_> = later.cloned().collect();
            let lost = bytes_past(&file, offset) + total_bytes(&later);
            println!(
                "  A repair would keep the commands before it, and lose all later ones: {lost} bytes."
            );
            findings
                .repairs
                .extend(later.into_iter().map(|path| Repair::Truncate(path, 0)));
            findings.repairs.push(Repair::Truncate(file, offset));
        }
        (None, None) => findings.is_hopeless = true,
    }
}

fn bytes_past(path: &Path, offset: u64) -> u64 {
    total_bytes(&[path.to_owned()]).saturating_sub(offset)
}

/// Copies all of the source's files to a new directory.
fn keep_copy(source: &Source) -> io::Result<PathBuf> {
    let directory = source.store.make_attic("before-fix")?;
    for path in source.files().into_iter().chain([source.name()]) {
        if let Some(name) = path.file_name().filter(|_| path.exists()) {
            fs::copy(&path, directory.join(name))?;
            sync_path(&directory.join(name))?;
        }
    }
    sync_path(&directory).map(|()| directory)
}

/// What is left after a repair stands for no place in a replication stream.
fn disown_stream(source: &Source) -> io::Result<()> {
    match fs::remove_file(lineage::path(&source.store)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

fn repair(source: &Source, repair: Repair) -> io::Result<()> {
    let (path, len, mut end) = match repair {
        Repair::Commit(mut manifest) => return source.store.commit(&mut manifest),
        Repair::Truncate(path, len) => (path, len, None),
        Repair::EndRdb(path, len) => (path, len, Some(Vec::new())),
    };
    if let Some(end) = &mut end {
        if len == 0 {
            rdb::write_header(Version::V10, end);
        }
        // So that a replica does not take the data for whole, and go on from its offset.
        rdb::write_aux("repl-id", b"", end);
        rdb::write_end(None, end);
    }
    let mut file = File::options().append(true).create(true).open(path)?;
    file.set_len(len)?;
    file.write_all(&end.unwrap_or_default())?;
    file.sync_all()
}
