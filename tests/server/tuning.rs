//! What `tuning/` ships.

use crate::support::*;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tuning")
        .join(name)
}

#[test]
fn each_profile_loads_and_serves() {
    for (profile, setting, value) in [
        ("cache.conf", "maxmemory-policy", "allkeys-lfu"),
        ("durable.conf", "appendfsync", "always"),
        ("low-latency.conf", "pin-threads", "yes"),
    ] {
        let server = Server::builder()
            .config(format!("include {:?}", shipped(profile)))
            .start();
        server.client().check(&format!(
            "SET a 1 => OK\nCONFIG GET {setting} => [{setting:?}, {value:?}]"
        ));
        assert!(!server.log().contains("no effect"), "{profile}");
    }
}

/// The exit code and the report of the host check, on a made-up host.
fn check_host(
    release: &str,
    io_uring_disabled: &str,
    locked: &str,
    somaxconn: &str,
) -> (Option<i32>, String) {
    let root = tempfile::tempdir().unwrap();
    let limits = format!(
        "Max open files   1024   524288   files\nMax locked memory   1   {locked}   bytes\n"
    );
    for (path, content) in [
        ("proc/sys/kernel/osrelease", release),
        ("proc/sys/kernel/io_uring_disabled", io_uring_disabled),
        ("proc/sys/net/core/somaxconn", somaxconn),
        (
            "proc/self/status",
            "Seccomp:\t0\nCpus_allowed_list:\t0-3,8\n",
        ),
        ("proc/self/limits", &limits),
    ] {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    let output = Command::new(shipped("check-host"))
        .env("HOST_ROOT", root.path())
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    (
        output.status.code(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

#[test]
fn the_host_check_tells_a_good_host_from_a_bad_one() {
    let (code, report) = check_host("6.8.0-45-generic", "0", "unlimited", "4096");
    assert!(
        code == Some(0) && report.lines().all(|line| line.starts_with("ok")),
        "{report}"
    );
    assert!(report.contains("5 CPUs"), "{report}");

    let (code, report) = check_host("5.4.0", "2", "65536", "128");
    assert_eq!(code, Some(1));
    for finding in [
        "STOP  Linux 5.4.0",
        "STOP  io_uring",
        "STOP  locked memory",
        "note  net.core.somaxconn is 128",
    ] {
        assert!(report.contains(finding), "{report}");
    }
}
