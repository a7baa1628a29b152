//! The scripts and libraries of the whole process. It holds only text and flags: each core compiles
//! what it runs, and keeps the scripts it has seen, so that calling one takes no lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::HashMap;
use parking_lot::RwLock;

use super::library::{Function, Library};
use super::script::{Digest, Script};
use crate::protocol::Error;

#[derive(Default)]
pub struct Catalog {
    scripts: RwLock<HashMap<Digest, Arc<Script>>>,
    script_flushes: AtomicU64,
    libraries: RwLock<Libraries>,
}

/// What to do about libraries that are there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InstallPolicy {
    /// Refuse a library whose name is taken.
    Append,
    /// Replace those of the same names.
    Replace,
    /// Delete them all.
    Flush,
}

/// A function, with the library that it keeps alive.
#[derive(Clone)]
pub struct Callable {
    pub library: Arc<Library>,
    position: usize,
}

impl Callable {
    pub fn function(&self) -> &Function {
        &self.library.functions[self.position]
    }
}

#[derive(Clone, Default)]
struct Libraries {
    by_name: BTreeMap<String, Arc<Library>>,
    /// By name in lower case: a call may spell it either way.
    functions: HashMap<Vec<u8>, Callable>,
}

impl Libraries {
    fn remove(&mut self, name: &str) -> bool {
        let removed = self.by_name.remove(name);
        for function in removed.iter().flat_map(|library| &library.functions) {
            self.functions
                .remove(&function.name.as_bytes().to_ascii_lowercase());
        }
        removed.is_some()
    }

    fn add(&mut self, library: &Arc<Library>) -> Result<(), Error> {
        let name = &library.name;
        if self.by_name.insert(name.clone(), library.clone()).is_some() {
            return Err(Error::new(format!("ERR Library {name} already exists")));
        }
        for (position, Function { name, .. }) in library.functions.iter().enumerate() {
            let library = library.clone();
            let key = name.as_bytes().to_ascii_lowercase();
            if self
                .functions
                .insert(key, Callable { library, position })
                .is_some()
            {
                return Err(Error::new(format!("ERR Function {name} already exists")));
            }
        }
        Ok(())
    }
}

impl Catalog {
    pub fn script(&self, digest: &Digest) -> Option<Arc<Script>> {
        self.scripts.read().get(digest).cloned()
    }

    pub(super) fn add_script(&self, script: Script) -> Arc<Script> {
        let mut scripts = self.scripts.write();
        let entry = scripts.entry(script.digest);
        entry.or_insert_with(|| Arc::new(script)).clone()
    }

    pub fn flush_scripts(&self) {
        let mut scripts = self.scripts.write();
        *scripts = HashMap::new();
        self.script_flushes.fetch_add(1, Ordering::Release);
    }

    pub(super) fn script_flushes(&self) -> u64 {
        self.script_flushes.load(Ordering::Acquire)
    }

    /// The number of scripts, and the bytes of their text.
    pub fn script_usage(&self) -> (usize, usize) {
        let scripts = self.scripts.read();
        let bytes = scripts.values().map(|script| script.source.len()).sum();
        (scripts.len(), bytes)
    }

    pub fn function(&self, name: &[u8]) -> Option<Callable> {
        let functions = &self.libraries.read().functions;
        match name.iter().any(u8::is_ascii_uppercase) {
            true => functions.get(&name.to_ascii_lowercase()).cloned(),
            false => functions.get(name).cloned(),
        }
    }

    pub fn has_library(&self, name: &str) -> bool {
        self.libraries.read().by_name.contains_key(name)
    }

    /// In order of name.
    pub fn libraries(&self) -> Vec<Arc<Library>> {
        self.libraries.read().by_name.values().cloned().collect()
    }

    /// Installs all of `libraries`, or none.
    pub fn install(&self, libraries: &[Arc<Library>], policy: InstallPolicy) -> Result<(), Error> {
        let mut current = self.libraries.write();
        let mut next = match policy {
            InstallPolicy::Flush => Libraries::default(),
            InstallPolicy::Append | InstallPolicy::Replace => current.clone(),
        };
        if policy == InstallPolicy::Replace {
            for library in libraries {
                next.remove(&library.name);
            }
        }
        libraries.iter().try_for_each(|library| next.add(library))?;
        *current = next;
        Ok(())
    }

    pub fn delete_library(&self, name: &[u8]) -> bool {
        str::from_utf8(name).is_ok_and(|name| self.libraries.write().remove(name))
    }

    pub fn flush_libraries(&self) {
        *self.libraries.write() = Libraries::default();
    }
}
