//! The files that Redis would load from a store's place. We only ever read them.

use super::fault::Fault;
use super::store::{Store, read_if_present};
use crate::protocol::split_words;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// An RDB file has its time near its start and its checksum at its end, and an AOF only grows.
const FINGERPRINT_BYTES: u64 = 4096;

/// In the order of loading.
pub fn find(store: &Store) -> Result<Vec<PathBuf>, Fault> {
    let manifest = store.path(".manifest");
    if store.is_aof()
        && let Some(text) = read_if_present(&manifest)?
    {
        let names = parse_manifest(&text)
            .map_err(|offset| Fault::at(&manifest, offset, "this is no line of an AOF manifest"))?;
        return Ok(names.iter().map(|name| store.home().join(name)).collect());
    }
    let single = store.dir.join(&store.name);
    let exists = single.try_exists().map_err(Fault::unreadable(&single))?;
    Ok(exists.then_some(single).into_iter().collect())
}

/// The base and then the increments. A failure gives the offset of a line.
fn parse_manifest(text: &[u8]) -> Result<Vec<PathBuf>, u64> {
    let (mut names, mut offset) = (Vec::new(), 0);
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        if !line.starts_with(b"#") && !line.trim_ascii().is_empty() {
            match parse_line(line).ok_or(offset)? {
                (name, b'b') => names.insert(0, name),
                (name, b'i') => names.push(name),
                (_, b'h') => {}
                _ => return Err(offset),
            }
        }
        offset += line.len() as u64;
    }
    Ok(names)
}

fn parse_line(line: &[u8]) -> Option<(PathBuf, u8)> {
    let words = split_words(line)?;
    let field = |name: &[u8]| {
        let pairs = words.as_chunks().0;
        pairs
            .iter()
            .find_map(|[key, value]| (key == name).then_some(value))
    };
    let name = field(b"file").filter(|name| !name.contains(&b'/'))?;
    Some((OsStr::from_bytes(name).into(), *field(b"type")?.first()?))
}

/// Changes when the files do, but not when they are copied. `None` if there are none.
///
/// One that cannot be read is an error: to guess would make old files look new, and they would win.
pub fn fingerprint(store: &Store) -> Result<Option<String>, Fault> {
    let (paths, mut digest) = (find(store)?, sha1_smol::Sha1::new());
    for path in &paths {
        match ends_of(path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            ends => digest.update(&ends.map_err(Fault::unreadable(path))?),
        }
    }
    Ok((!paths.is_empty()).then(|| digest.digest().to_string()))
}

fn ends_of(path: &Path) -> std::io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let len = file.metadata()?.len();
    let each = len.min(FINGERPRINT_BYTES);
    let mut ends = vec![0; 2 * each as usize];
    let (first, last) = ends.split_at_mut(each as usize);
    file.read_exact_at(first, 0)?;
    file.read_exact_at(last, len - each)?;
    ends.extend(len.to_le_bytes());
    Ok(ends)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_gives_its_base_first_and_no_history() {
        let text = b"# note\nfile a.2.incr.aof seq 2 type i startoffset 9\n\
            file \"a b.base.rdb\" seq 2 type b\nfile a.1.incr.aof seq 1 type h\n";
        let names = ["a b.base.rdb", "a.2.incr.aof"].map(PathBuf::from);
        assert_eq!(parse_manifest(text), Ok(names.into()));
        assert_eq!(parse_manifest(b"#\nfile ../a seq 1 type b\n"), Err(2));
        assert_eq!(parse_manifest(b"file a seq 1\n"), Err(0));
    }
}
