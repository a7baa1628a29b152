//! What nodes say to each other. `wire.rs` has the bytes.

use super::{Address, Name, NodeFlags, SlotSet};

/// The kinds of message by their numbers on the bus, as CLUSTER INFO names them.
pub const KINDS: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Marks: u8 {
        /// The master takes no writes, so its offset is final.
        const PAUSED = 1;
        /// Vote although the master has not failed.
        const FORCED = 1 << 1;
        const EXTENSIONS = 1 << 2;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub sender: Name,
    /// It has an IP only if the sender announces one.
    pub address: Address,
    pub flags: NodeFlags,
    pub master: Option<Name>,
    pub current_epoch: u64,
    /// A replica gives its master's epoch and slots.
    pub epoch: u64,
    pub slots: SlotSet,
    pub offset: u64,
    pub is_up: bool,
    pub marks: Marks,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Beat, Vec<Rumor>, Extensions),
    Fail(Name),
    Publish(Publication),
    VoteRequest,
    Vote,
    /// Tells a node with an old claim who has those slots now.
    Update {
        owner: Name,
        epoch: u64,
        slots: SlotSet,
    },
    /// A replica asks its master to stop writes, for a manual failover.
    HandoverRequest,
    Unknown(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that a node accepts from one that it does not know.
    Meet,
}

/// What the sender knows of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rumor {
    pub name: Name,
    pub address: Address,
    pub flags: NodeFlags,
    pub pinged_at_seconds: u32,
    pub answered_at_seconds: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    pub hostname: String,
    pub nickname: String,
    /// Each with the seconds for which it must not be learned again.
    pub forgotten: Vec<(Name, u64)>,
    pub shard: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub is_sharded: bool,
    pub channel: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Body {
    pub fn kind(&self) -> u16 {
        match self {
            Self::Heartbeat(Beat::Ping, ..) => 0,
            Self::Heartbeat(Beat::Pong, ..) => 1,
            Self::Heartbeat(Beat::Meet, ..) => 2,
            Self::Fail(_) => 3,
            Self::Publish(publication) if publication.is_sharded => 10,
            Self::Publish(_) => 4,
            Self::VoteRequest => 5,
            Self::Vote => 6,
            Self::Update { .. } => 7,
            Self::HandoverRequest => 8,
            Self::Unknown(kind) => *kind,
        }
    }
}
