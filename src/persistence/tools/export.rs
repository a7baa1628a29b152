//! `slotwise export`: all the data as one file that Redis reads. The server may be running.

use super::{Place, StartCores, plain_commands, read_rdb};
use crate::config::{Config, os_reason};
use crate::engine::{Needs, Piece, in_unit};
use crate::keyspace::ShardId;
use crate::persistence::source::Source;
use crate::persistence::store::sync_path;
use crate::persistence::{load, recovery, save};
use crate::protocol::encode_command;
use crate::rdb::Record;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Writes the AOF or the snapshot, whichever was written last, as one RDB file.
pub fn rdb(place: &Place, output: &Path, start_cores: StartCores) -> Result<(), String> {
    let last_written = |source: &Source| {
        let times = source
            .files()
            .into_iter()
            .map(|it| it.metadata()?.modified());
        times.flatten().max()
    };
    let mut sources = place.sources()?;
    if !place.config.appendonly {
        sources.sort_by_key(|source| std::cmp::Reverse(last_written(source)));
    }
    let source = Arc::new(sources.swap_remove(0));
    write_new(output, &Arc::clone(&source), |temporary| {
        let (report, outcome) = flume::bounded(1);
        let path = temporary.to_owned();
        start_cores(place.config.clone())?.inject(ShardId::default(), move |core| {
            core.spawn(async move { drop(report.send(load_and_save(source, path).await)) });
        });
        outcome.recv().map_err(|error| error.to_string())?
    })
}

async fn load_and_save(source: Arc<Source>, path: PathBuf) -> Result<(), String> {
    // Loading never ends here, which also keeps any job from starting.
    let bytes = source.bytes();
    in_unit(Needs::EXCLUSIVE, move |core| load::begin(core, bytes)).await;
    recovery::load(source)
        .await
        .map_err(|fault| fault.to_string())?;
    let written = in_unit(Needs::EXCLUSIVE, |core| {
        save::write_blocking(core, &[path], &Default::default())
    });
    written.await.map_err(|error| os_reason(&error))
}

/// Writes the AOF, or else the snapshot, as commands.
pub fn commands(place: &Place, output: &Path) -> Result<(), String> {
    let source = place.sources()?.swap_remove(0);
    write_new(output, &source, |temporary| {
        let reason = |error| os_reason(&error);
        let mut file = BufWriter::new(File::create(temporary).map_err(reason)?);
        let mut written = Ok(());
        write_commands(&source, &place.config, &mut |bytes| {
            if written.is_ok() {
                written = file.write_all(bytes);
            }
        })?;
        let synced = written.and_then(|()| file.into_inner()?.sync_all());
        synced.map_err(reason)
    })
}

fn write_commands(
    source: &Source,
    config: &Config,
    write: &mut impl FnMut(&[u8]),
) -> Result<(), String> {
    let (mut out, mut selected, mut base_end) = (Vec::new(), 0, 0);
    for path in &source.bases {
        let report = read_rdb(path, config, |record| {
            match record {
                Record::Entry { db, entry } => {
                    if std::mem::replace(&mut selected, db) != db {
                        encode_command(&mut out, &["SELECT", &db.to_string()]);
                    }
                    plain_commands::recreate(&entry, config, &mut out);
                }
                Record::Function(code) => {
                    encode_command(&mut out, &[&b"FUNCTION"[..], b"LOAD", &code])
                }
                Record::Aux { .. } => {}
            }
            write(&out);
            out.clear();
        });
        base_end = report.good_bytes;
        report
            .fault
            .map_or(Ok(()), |fault| Err(fault.to_string()))?;
    }
    encode_command(&mut out, &["SELECT", "0"]);
    write(&out);
    let ending = source.read_commands(base_end, &mut |piece: Piece, _| {
        write(&piece.source);
        true
    });
    ending
        .torn
        .inspect(|torn| println!("{torn}, which is left out."));
    ending.damage.map_or(Ok(()), |fault| Err(fault.to_string()))
}

/// Has `write` fill a temporary file, which gets its name only when it is whole.
fn write_new(
    output: &Path,
    source: &Source,
    write: impl FnOnce(&Path) -> Result<(), String>,
) -> Result<(), String> {
    if output.symlink_metadata().is_ok() {
        return Err(format!("{output:?} exists already; name a new file"));
    }
    let temporary = output.with_added_extension(format!("{}.tmp", std::process::id()));
    let renamed = |()| rename_durably(&temporary, output).map_err(|error| os_reason(&error));
    let name = source.name();
    write(&temporary).and_then(renamed).map_err(|reason| {
        let _ = fs::remove_file(&temporary);
        format!("cannot export {name:?} to {output:?}: {reason}")
    })?;
    println!("Exported {name:?} to {output:?}.");
    Ok(())
}

fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    std::path::absolute(to)?.parent().map_or(Ok(()), sync_path)
}
