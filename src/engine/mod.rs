//! The engine: how many cores keep one order. It takes bytes and gives bytes, and has no socket.
//!
//! In a *tick*, a core parses what its clients have sent into *runs*, one for each client, and puts
//! the runs into *units*. The sequencer gives a unit a *turn* on each shard that it touches, and
//! each shard runs its turns in order. A *scattered* unit sends a part to each shard. A *gathered*
//! unit borrows the shards and runs on its own core. `docs/architecture.md` has the reasons.

mod access;
mod admission;
mod batch;
mod berth;
mod blocking;
mod busy;
mod call;
mod card;
mod channels;
mod chores;
mod client;
mod client_memory;
mod clients;
mod core;
mod gathered;
mod guard;
mod halt;
mod large_input;
mod log_feed;
mod memory_limit;
mod mesh;
mod monitor;
mod moving;
mod output;
mod pause;
mod post;
mod redaction;
mod replay;
mod routing;
mod scattered;
mod scripts;
mod sequencer;
mod session;
mod shared;
mod table;
mod tasks;
mod timers;
mod timing;
mod transaction;
mod turns;

pub use self::core::{Core, Rest, Service, Transport};
pub use access::{Access, Denials};
pub use call::Call;
pub use card::{Card, ClientFlags, Peer};
pub use client::{Client, ClientRef, Ending};
pub use guard::{Attempt, Rank, Stage};
pub use log_feed::LogReader;
pub use mesh::Links;
pub use pause::{PauseScope, Pauser};
pub use post::{Mode, Topic, Tracking};
pub use replay::{BadStream, Piece, Replayer, Splitter};
pub use routing::Needs;
pub use scripts::{describe_memory as describe_script_memory, rows as scripting_rows};
pub use session::{Replies, Session};
pub use shared::{Policy, Shared, random_id};
pub use table::{Command, CommandTable, ServerHandler, ServerRow};
pub use tasks::{file_io, in_unit, off_core, sleep, until, with_core};
pub use timers::TimerId;
pub use transaction::rows as transaction_rows;

/// What a module that declares server commands needs.
pub mod prelude {
    pub use super::{Call, ServerRow};
    pub use crate::acl::Categories;
    pub use crate::commands::vocabulary::*;
    pub use crate::commands::{Args, Outcome, Reach};
    pub use crate::protocol::{Error, Reply};

    pub fn row(
        name: &'static str,
        arity: i32,
        run: fn(&mut Call, &mut Args, &mut Reply) -> Outcome,
    ) -> ServerRow {
        ServerRow::new(name, arity, super::ServerHandler { run, needs: None })
    }
}

#[cfg(test)]
mod simulation;
