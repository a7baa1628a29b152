//! Where the snapshot or the AOF lies: its files' names, its manifest, and the lock on it.
//!
//! Every file of ours starts with `<name>.slotwise`, which no file of Redis does. All calls block.

use super::aof::stage_beside;
use super::fault::Fault;
use super::manifest::{Generation, Manifest};
use super::redis_files;
use super::state::unix_seconds;
use crate::config::{Config, os_reason, write_atomically};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

/// Thousands of restarts with no rewrite still make a far smaller manifest.
const MAX_MANIFEST_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Store {
    /// The server's directory.
    pub dir: PathBuf,
    /// The AOF's own directory in that.
    pub subdir: Option<PathBuf>,
    pub name: PathBuf,
}

impl Store {
    pub fn of_snapshot(config: &Config) -> Self {
        Self {
            dir: config.dir.clone(),
            subdir: None,
            name: config.dbfilename.clone(),
        }
    }

    pub fn of_aof(config: &Config) -> Self {
        Self {
            dir: config.dir.clone(),
            subdir: Some(config.appenddirname.clone()),
            name: config.appendfilename.clone(),
        }
    }

    pub fn is_aof(&self) -> bool {
        self.subdir.is_some()
    }

    pub fn home(&self) -> PathBuf {
        (self.subdir.as_ref()).map_or_else(|| self.dir.clone(), |subdir| self.dir.join(subdir))
    }

    /// The file whose name is the store's, and then `suffix`.
    pub fn path(&self, suffix: &str) -> PathBuf {
        let mut name = OsString::from(&self.name);
        name.push(suffix);
        self.home().join(name)
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.path(".slotwise")
    }

    pub fn base_path(&self, generation: Generation, index: usize) -> PathBuf {
        self.path(&format!(".slotwise-{generation}-{index}.rdb"))
    }

    pub fn log_path(&self, generation: Generation, lane: usize) -> PathBuf {
        self.path(&format!(".slotwise-{generation}-{lane}.log"))
    }

    pub fn base_paths(&self, manifest: &Manifest) -> Vec<PathBuf> {
        let indexes = 0..manifest.base_files;
        indexes
            .map(|it| self.base_path(manifest.base, it))
            .collect()
    }

    pub fn log_paths(&self, manifest: &Manifest) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for span in &manifest.spans {
            for generation in &span.generations {
                paths.extend((0..span.lanes).map(|lane| self.log_path(*generation, lane)));
            }
        }
        paths
    }

    /// The stages that the logs have: those in use, and those that a crash has left.
    pub fn stage_paths(&self, manifest: &Manifest) -> Vec<PathBuf> {
        let logs = self.log_paths(manifest);
        Vec::from_iter(
            logs.iter()
                .map(|log| stage_beside(log))
                .filter(|path| path.exists()),
        )
    }

    pub fn read_manifest(&self) -> Result<Option<Manifest>, Fault> {
        let path = self.manifest_path();
        let Some(text) = read_if_present(&path)? else {
            return Ok(None);
        };
        let manifest = Manifest::parse(&String::from_utf8_lossy(&text));
        (manifest.map(Some)).map_err(|(offset, reason)| Fault::at(&path, offset as u64, reason))
    }

    pub fn make_home(&self) -> io::Result<()> {
        match fs::create_dir(self.home()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made.and_then(|()| sync_path(&self.dir)),
        }
    }

    /// Makes the manifest's files, which must be synced, the store's data, and deletes our others.
    pub fn commit(&self, manifest: &mut Manifest) -> io::Result<()> {
        let beside = redis_files::fingerprint(self);
        manifest.beside = beside.map_err(|fault| io::Error::other(fault.to_string()))?;
        sync_path(&self.home())?;
        write_atomically(&self.manifest_path(), manifest.text().as_bytes())?;
        self.delete_files(Some(manifest), None);
        Ok(())
    }

    /// Makes one synced RDB file the snapshot, under the store's own name.
    pub fn commit_single_file(&self, generation: Generation) -> io::Result<()> {
        fs::rename(self.base_path(generation, 0), self.path(""))?;
        sync_path(&self.dir)?;
        if fs::remove_file(self.manifest_path()).is_ok() {
            sync_path(&self.dir)?;
        }
        self.delete_files(None, None);
        Ok(())
    }

    /// Makes a directory for files that are kept only in case somebody wants them back.
    pub fn make_attic(&self, label: &str) -> io::Result<PathBuf> {
        let named = |attempt| {
            self.dir
                .join(format!("{label}-{}-{attempt}", unix_seconds()))
        };
        let attic = (1..).map(named).find(|path| !path.exists());
        let attic = attic.unwrap_or_default();
        fs::create_dir(&attic)?;
        sync_path(&self.dir).map(|()| attic)
    }

    /// Moves a manifest and its files to an attic, where no commit will delete them.
    pub fn set_aside(&self, manifest: &Manifest) -> io::Result<PathBuf> {
        let attic = self.make_attic("superseded")?;
        let files = [
            self.base_paths(manifest),
            self.log_paths(manifest),
            self.stage_paths(manifest),
            vec![self.manifest_path()],
        ];
        for path in files.iter().flatten().filter(|path| path.exists()) {
            let moved = attic.join(path.file_name().unwrap_or_default());
            // The AOF's directory may be on another filesystem.
            fs::rename(path, &moved).or_else(|_| fs::copy(path, &moved).map(drop))?;
            sync_path(&moved)?;
        }
        sync_path(&attic).map(|()| attic)
    }

    /// Deletes the files of a generation that failed, but for any that the manifest names after all.
    pub fn discard(&self, failed: Generation) {
        if let Ok(manifest) = self.read_manifest() {
            self.delete_files(manifest.as_ref(), Some(failed));
        }
    }

    /// Deletes our files that `kept` does not name, of one generation or of any. One that cannot be
    /// deleted only wastes space, and the next commit tries again.
    pub fn delete_files(&self, kept: Option<&Manifest>, only: Option<Generation>) {
        let prefix = self.path(".slotwise-");
        let kept = kept.map(|it| [self.base_paths(it), self.log_paths(it)].concat());
        let mut kept = kept.unwrap_or_default();
        kept.extend(Vec::from_iter(kept.iter().map(|path| stage_beside(path))));
        let is_meant = |generation| only.is_none_or(|only| only == generation);
        for entry in fs::read_dir(self.home()).into_iter().flatten().flatten() {
            let path = entry.path();
            if generation_of(&path, &prefix).is_some_and(is_meant) && !kept.contains(&path) {
                let _ = fs::remove_file(path);
            }
        }
    }

    /// Keeps other processes from the store for as long as the result lives.
    ///
    /// It is a shared lock on one byte of the directory, chosen by the store's name. That needs no
    /// file, and the kernel lets go of it however the process ends.
    pub fn lock(&self) -> Result<Lock, String> {
        let path = self.path("");
        let failed = |error| format!("cannot lock {path:?}: {}", os_reason(&error));
        let directory = File::open(&self.dir).map_err(failed)?;
        let name = self.subdir.clone().unwrap_or_default().join(&self.name);
        let byte = super::aof::CRC32C.checksum(name.as_os_str().as_encoded_bytes()) >> 1;
        lock_byte(&directory, libc::F_OFD_SETLK, libc::F_RDLCK, byte).map_err(failed)?;
        match lock_byte(&directory, libc::F_OFD_GETLK, libc::F_WRLCK, byte).map_err(failed)? {
            libc::F_UNLCK => Ok(Lock {
                store: self.clone(),
                _directory: directory,
            }),
            _ => Err(format!(
                "another server is using {path:?}; stop it, or give this one its own --dir"
            )),
        }
    }
}

pub struct Lock {
    pub store: Store,
    _directory: File,
}

/// Returns the kind of lock that the call leaves in its argument.
fn lock_byte(file: &File, call: i32, kind: i32, byte: u32) -> io::Result<i32> {
    // SAFETY: zeroes are a valid `flock`, and the call reads and writes nothing else.
    unsafe {
        let mut lock: libc::flock = std::mem::zeroed();
        (lock.l_type, lock.l_start, lock.l_len) = (kind as _, byte as _, 1);
        match libc::fcntl(file.as_raw_fd(), call, &raw mut lock) {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(lock.l_type.into()),
        }
    }
}

fn generation_of(path: &Path, prefix: &Path) -> Option<Generation> {
    let prefix = prefix.as_os_str().as_encoded_bytes();
    let rest = path.as_os_str().as_encoded_bytes().strip_prefix(prefix)?;
    let (generation, rest) = str::from_utf8(rest).ok()?.split_once('-')?;
    let (index, extension) = rest.split_once('.')?;
    let is_data = index.parse::<usize>().is_ok() && ["rdb", "log", "stage"].contains(&extension);
    Generation::parse(generation).filter(|_| is_data)
}

pub fn sync_path(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// The sum of the lengths of those files that are there.
pub fn total_bytes(paths: &[PathBuf]) -> u64 {
    let found = paths.iter().filter_map(|path| path.metadata().ok());
    found.map(|metadata| metadata.len()).sum()
}

/// Reads a manifest, ours or Redis's.
pub fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>, Fault> {
    let mut text = Vec::new();
    match File::open(path).and_then(|it| it.take(MAX_MANIFEST_BYTES).read_to_end(&mut text)) {
        Ok(_) => Ok(Some(text)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Fault::unreadable(path)(error)),
    }
}
