//! The structure of the source: imports point down the layers only.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. Modules on one line may not import those before them.
const LAYERS: &str = "server
    cluster sentinel replication persistence
    engine
    control
    scripting commands rdb keyspace types
    acl tls stats config protocol";

/// What only the engine and the layers above it may name.
const OUTSIDE_WORLD: [&str; 6] = [
    "glommio",
    "io_uring::",
    "socket2",
    "TcpStream",
    "Instant::now",
    "SystemTime",
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn imports_point_down() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let order: Vec<_> = LAYERS.split_whitespace().collect();
    let rank = |module: &str| order.iter().position(|name| *name == module);
    let mut faults = Vec::new();
    for path in sources(&root)
        .iter()
        .filter(|path| !path.ends_with("src/lib.rs") && !path.ends_with("src/main.rs"))
    {
        let module = path.strip_prefix(&root).unwrap().iter().next().unwrap();
        let own = rank(module.to_str().unwrap().trim_end_matches(".rs"))
            .unwrap_or_else(|| panic!("{module:?} is in no layer"));
        let text = fs::read_to_string(path).unwrap();
        let mut banned: Vec<_> = order[..own]
            .iter()
            .map(|above| format!("crate::{above}::"))
            .collect();
        banned.push("crate::{".to_owned());
        if (rank("scripting")..=rank("types")).contains(&Some(own)) {
            banned.extend(OUTSIDE_WORLD.map(str::to_owned));
        }
        let found = banned.iter().filter(|name| text.contains(*name));
        faults.extend(found.map(|name| format!("{} names {name}", path.display())));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
