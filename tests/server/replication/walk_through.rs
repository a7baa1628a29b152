//! Runs the move that docs/replication.md describes, under a client that keeps writing.

use super::*;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

const PAGE: &str = include_str!("../../../docs/replication.md");

/// One `$ redis-cli` line of the page. One that looks at INFO is repeated until it agrees.
fn run(line: &str, expected: &str, ports: [u16; 2]) {
    let port = |word: &str| match word {
        "6379" => ports[0].to_string(),
        "6380" => ports[1].to_string(),
        other => other.to_owned(),
    };
    let (command, filter) = line.split_once(" | grep ").unwrap_or((line, ""));
    let output = || {
        let mut cli = std::process::Command::new(stock_program("redis-cli"));
        let output = cli.args(command.split(' ').map(port)).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        match filter.strip_prefix("-o ") {
            Some(part) => String::from_iter(text.matches(part)),
            None => String::from_iter(text.lines().filter(|line| line.contains(filter))),
        }
    };
    match filter {
        "" => assert_eq!(output(), expected, "{line}"),
        _ => wait_until(line, || output() == expected),
    }
}

/// Counts up on whichever server takes writes. A lost or repeated write would break the count.
fn write(mut clients: [Client; 2], count: &AtomicI64, is_done: &AtomicBool) {
    while !is_done.load(SeqCst) {
        match clients[0].call("INCR n") {
            reply if reply.matches("-READONLY ...") => clients.swap(0, 1),
            reply => assert_eq!(reply.int(), count.fetch_add(1, SeqCst) + 1),
        }
    }
}

#[test]
#[ignore = "needs a stock server"]
fn the_move_from_redis_and_back_loses_no_write() {
    let lines = Vec::from_iter(PAGE.lines().map(str::trim));
    let steps = lines.windows(2);
    let steps =
        Vec::from_iter(steps.filter_map(|it| Some((it[0].strip_prefix("$ redis-cli ")?, it[1]))));
    assert_eq!(steps.len(), 10);
    for stock in Stock::ALL {
        let servers = [Server::stock(stock).args(SETTINGS), ours(4)].map(|it| it.start());
        let progress = std::sync::Arc::new((AtomicI64::new(0), AtomicBool::new(false)));
        let (clients, shared) = (servers.each_ref().map(Server::client), progress.clone());
        let writer = std::thread::spawn(move || write(clients, &shared.0, &shared.1));
        for (line, expected) in &steps {
            run(line, expected, servers.each_ref().map(Server::port));
            let before = progress.0.load(SeqCst);
            wait_until("writes go on", || progress.0.load(SeqCst) > before);
        }
        progress.1.store(true, SeqCst);
        writer.join().unwrap();
        writes::assert_same_data(&servers[0], &servers[1]);
        assert_eq!(servers.each_ref().map(syncs), [[1, 1], [0, 1]]);
    }
}
