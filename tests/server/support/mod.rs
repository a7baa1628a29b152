//! What every test of the running server is written with.
//!
//! ```ignore
//! use crate::support::*;
//!
//! #[test]
//! fn rename_keeps_the_expiry() {
//!     at_1_and_4_threads(|server| {
//!         server.client().check(
//!             r#"
//!             SET a "two words" EX 100 => OK
//!             RENAME a b               => OK
//!             MGET a b                 => [nil, "two words"]
//!             TTL b                    => 90..=100
//!             RENAME a b               => -ERR no such key
//!             "#,
//!         );
//!     });
//! }
//! ```
//!
//! | to | use |
//! | --- | --- |
//! | start a server | [`Server::start`], [`at_1_and_4_threads`], or [`Server::builder`] for settings |
//! | start Redis or Valkey | [`Server::stock`], in a test marked `#[ignore = "needs a stock server"]` |
//! | see a start-up fail | [`Builder::fail_to_start`], [`Server::fail_to_restart`] |
//! | crash, stop, pause | [`Server::kill`], [`Server::stop`], [`Server::freeze`], [`Server::restart`] |
//! | compare replies | [`Client::check`]; [`Value`] shows how each type is written |
//! | use a reply | `client.call("INCR n").int()`, `client.call(args!["SET", key, 7])` |
//! | block, subscribe, pipeline | [`Client::send`], then [`Client::expect`]; [`Client::pipeline`] |
//! | wait | [`wait_until`], [`Client::wait_for`], [`Server::wait_for_log`]; never a sleep |
//! | cross shards | the keys `a`, `b`, `c` and `d` lie on four shards at 4 threads; [`keys_on_each_shard`] |
//! | be random | [`for_seeds`] |
//!
//! Anything unexpected panics at the caller's line, and a failing test prints its servers' logs.
//!
//! | variable | effect |
//! | --- | --- |
//! | `SLOTWISE_STOCK_DIR` | where `tests/stock-servers` put the stock servers |
//! | `SLOTWISE_TEST_AGAINST` | a Redis binary to start in place of ours, to test a test's expectations |
//! | `SLOTWISE_SEED`, `SLOTWISE_SEEDS` | the first seed of a randomized test, and how many it runs |

mod check;
mod client;
mod command;
mod keys;
mod port;
mod process;
mod seeds;
mod server;
mod stock;
mod value;
mod wait;

pub use crate::args;
pub use client::Client;
pub use command::{Arg, Command, Words, encode, show};
pub use keys::{keys_on_each_shard, shard_of, slot_of};
pub use port::Port;
pub use process::{Process, Terminated};
pub use seeds::for_seeds;
pub use server::{Builder, Server, at_1_and_4_threads};
pub use stock::{Stock, stock_program};
pub use value::Value;
pub use wait::{PATIENCE, wait_until};
