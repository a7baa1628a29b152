//! What cores send each other.

use super::scattered::Part;
use super::{ClientRef, Core};
use crate::keyspace::{LogNumber, Shard};

pub type Links = super::channels::Links<Message>;
pub type Task = Box<dyn FnOnce(&mut Core) + Send>;

pub enum Message {
    Part {
        turn: u64,
        part: Box<Part>,
    },
    PartDone(Box<Part>),
    /// Asks for the shard at this turn, for a gathered unit of the sender.
    Borrow {
        turn: u64,
        unit: u64,
    },
    Loan {
        unit: u64,
        shard: Box<Shard>,
    },
    Return(Box<Shard>),
    /// The reply for a blocked client.
    Served {
        client: ClientRef,
        reply: Vec<u8>,
        horizon: LogNumber,
    },
    Task(Task),
}
