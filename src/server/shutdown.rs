//! Stopping the process, between units.

use crate::engine::{Needs, Shared};
use crate::keyspace::ShardId;

pub fn on_signal(shared: &Shared, signal: i32) {
    let name = if signal == libc::SIGINT {
        "SIGINT"
    } else {
        "SIGTERM"
    };
    log::warn!("Received {name}, and shutting down");
    shared.inject(ShardId::default(), |core| {
        core.submit(Needs::EXCLUSIVE, |_| {
            log::warn!("Slotwise is now ready to exit, bye bye...");
            std::process::exit(0);
        });
    });
}
