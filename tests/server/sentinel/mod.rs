//! Sentinel, as real processes: alone, in a quorum with stock ones, and over stock servers.

mod commands;
mod config_file;
mod deployment;
mod failover;
mod own_servers;
mod scripts;
mod security;

use crate::support::*;

/// The protocol's periods are cut so that tests are short. TILT is kept out of the way, because a
/// loaded machine can stall a process for seconds.
const QUICK_PERIODS: &str = "SENTINEL DEBUG info-period 200 ping-period 400 ask-period 200 \
                             publish-period 200 tilt-trigger 60000 tilt-period 1";

fn as_sentinel(program: Builder, config: &str) -> Builder {
    program.config(config).args("--sentinel")
}

/// One of ours.
fn sentinel(config: &str) -> Server {
    as_sentinel(Server::builder(), config).start()
}

/// The line that watches `port` under the name `m`.
fn monitor(port: u16, quorum: usize) -> String {
    format!("sentinel monitor m 127.0.0.1 {port} {quorum}\n")
}

/// Waits for a field of SENTINEL MASTER to have a value.
#[track_caller]
fn wait_for_master_field(client: &mut Client, field: &str, value: impl ToString) {
    let expected = format!(r#"[... "{field}", "{}", ...]"#, value.to_string());
    client.wait_for("SENTINEL MASTER m", &expected);
}

/// Reads events from a client that has subscribed to `*`, up to the next one on `channel`.
#[track_caller]
fn next_event(subscriber: &mut Client, channel: &str) -> String {
    loop {
        let message = subscriber.read().texts();
        if message[2] == channel {
            return message[3].clone();
        }
    }
}

fn subscribe(sentinel: &Server) -> Client {
    let mut client = sentinel.client();
    client.call("PSUBSCRIBE *");
    client
}
