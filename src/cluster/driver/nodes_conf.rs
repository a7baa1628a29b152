//! The file in which a node keeps its view of the cluster.

use crate::config::write_atomically;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

pub struct NodesConf {
    /// Absolute, so that it outlasts a change of `dir`.
    path: PathBuf,
    /// On a file of its own, since each save puts a new file in the other's place.
    _lock: File,
}

impl NodesConf {
    /// Locks the file, and returns its text, which is empty for a new node.
    pub fn open(path: &Path) -> Result<(Self, String), String> {
        let failed = |error: io::Error| {
            format!(
                "cannot open {path:?}: {error}; choose a --cluster-config-file that this user can write"
            )
        };
        let absolute = path.canonicalize().or_else(|_| std::path::absolute(path));
        let absolute = absolute.map_err(failed)?;
        let lock = File::create(absolute.with_added_extension("lock")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                format!("another node is using {path:?}; give each its own --cluster-config-file")
            }
            TryLockError::Error(error) => failed(error),
        })?;
        let text = match fs::read_to_string(&absolute) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            read => read.map_err(failed)?,
        };
        let (path, _lock) = (absolute, lock);
        Ok((Self { path, _lock }, text))
    }

    pub fn write(&self, text: &str) -> Result<(), String> {
        write_atomically(&self.path, text.as_bytes()).map_err(|error| {
            let remedy = "give its directory room, and make it writable";
            format!("cannot save {:?}: {error}; {remedy}", self.path)
        })
    }

    pub fn damaged(&self, problem: &str) -> String {
        let remedy = "repair it, or remove it to start as a new node";
        format!("cannot use {:?}: {problem}; {remedy}", self.path)
    }
}
