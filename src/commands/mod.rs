//! The commands on data, one module for each family.
//!
//! A command is one row and one plain synchronous function over a [`Db`], which may span shards.
//! A handler checks everything before it changes anything. If it returns an error, whatever it
//! wrote to the reply is taken back.

mod args;
mod key_spec;
mod multi_pop;
mod row;
mod sample;
mod scan;

mod bitmap;
mod bloom;
mod dump;
mod expire;
mod geo;
mod hash;
mod hyperloglog;
mod keys;
mod list;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;

pub use args::Args;
pub use key_spec::{KeyFlags, KeySpec};
pub use keys::flushall;
pub use row::{Flags, Gather, Group, Reach, Row, Spec};

use crate::keyspace::Db;
use crate::protocol::{Error, Reply};

pub type Outcome = Result<(), Error>;
pub type Handler = fn(&mut Db, &mut Args, &mut Reply) -> Outcome;

pub fn rows() -> Vec<Row<Handler>> {
    let families = [
        (Group::Generic, keys::rows()),
        (Group::Generic, expire::rows()),
        (Group::Generic, dump::rows()),
        (Group::Generic, sort::rows()),
        (Group::String, string::rows()),
        (Group::List, list::rows()),
        (Group::Set, set::rows()),
        (Group::Hash, hash::rows()),
        (Group::Bitmap, bitmap::rows()),
        (Group::HyperLogLog, hyperloglog::rows()),
        (Group::Stream, stream::rows()),
        (Group::Bloom, bloom::rows()),
        (Group::SortedSet, sorted_set::rows()),
        (Group::Geo, geo::rows()),
    ];
    families
        .into_iter()
        .flat_map(|(group, rows)| group.of(rows))
        .collect()
}

/// What every family needs.
mod prelude {
    pub use super::key_spec::{KeyFlags, KeySpec, key, keys_after_count, keys_from};
    pub use super::row::flags::*;
    pub use super::{Args, Gather, Handler, Outcome, Reach, Row};
    pub use crate::acl::Categories;
    pub use crate::keyspace::{Db, Event};
    pub use crate::protocol::{Error, Reply};

    pub fn row(name: &'static str, arity: i32, handler: Handler) -> Row<Handler> {
        Row::new(name, arity, handler)
    }
}

/// The vocabulary of rows, for the commands that upper layers declare.
pub mod vocabulary {
    pub use super::key_spec::{key, keys_after_count, keys_from};
    pub use super::row::flags::*;
}

#[cfg(test)]
mod replay_tests;
