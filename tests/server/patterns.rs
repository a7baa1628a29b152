//! The examples of `docs/patterns.md`, which `patterns.py` extracts and runs.

use crate::support::*;
use std::process::Command;

#[test]
#[ignore = "needs a stock server"]
fn the_examples_work() {
    for threads in [1, 4] {
        let servers = [threads, threads, 1, 1, 1].map(Server::start);
        let output = Command::new("python3")
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .env("PYTHONPATH", stock_program("redis-py"))
            .args(["tests/server/patterns.py", "docs/patterns.md"])
            .args(servers.each_ref().map(|server| server.port().to_string()))
            .output()
            .expect("python3 runs");
        let report = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "at {threads} threads:\n{report}");
    }
}
