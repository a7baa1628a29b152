//! The process: start-up, listeners, sockets and signals, and the commands about the server itself.
//!
//! The main thread accepts connections and takes signals. Each core is a thread with a glommio
//! executor, whose one lasting task ticks the engine and moves bytes on a socket ring of its own.

mod acceptor;
mod commands;
mod cores;
mod hooks;
mod host;
mod housekeeping;
mod listeners;
mod metrics;
mod placement;
mod process;
mod shutdown;
mod signals;
mod sockets;
mod startup;

pub use startup::run;

use crate::REDIS_VERSION;

const VERSION: &str = env!("CARGO_PKG_VERSION");
