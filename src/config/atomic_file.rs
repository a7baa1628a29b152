//! Replacing a small file so that a crash leaves the old one or the new one, whole.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

/// Blocks until the file and its directory are synced. An existing file keeps its mode and
/// owner, and a symbolic link keeps pointing at it.
pub fn write_atomically(path: &Path, contents: &[u8]) -> io::Result<()> {
    let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let directory = target.parent().ok_or(io::ErrorKind::IsADirectory)?;
    let temporary = directory.join(format!("temp-{:016x}.tmp", fastrand::u64(..)));
    let replaced = write_new(&temporary, contents, fs::metadata(&target).ok())
        .and_then(|()| fs::rename(&temporary, &target));
    if replaced.is_err() {
        // The first failure is the one to report.
        let _ = fs::remove_file(&temporary);
    }
    replaced?;
    File::open(directory)?.sync_all()
}

fn write_new(path: &Path, contents: &[u8], like: Option<Metadata>) -> io::Result<()> {
    // The old file may be private, so its successor is private until it has the same mode.
    let mode = if like.is_some() { 0o600 } else { 0o644 };
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)?;
    if let Some(old) = like {
        // Only root may give a file away, and the system call filter of Debian's unit for Redis kills
        // a process that tries. Anyone else becomes its owner.
        let new = file.metadata()?;
        if new.uid() == 0 && (old.uid(), old.gid()) != (0, new.gid()) {
            let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
        }
        file.set_permissions(old.permissions())?;
    }
    file.write_all(contents)?;
    file.sync_all()
}
