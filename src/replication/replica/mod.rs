//! The side that follows a master.
//!
//! A task on one core makes attempt after attempt. In each, a thread has the socket, other threads
//! load a snapshot beside the old data if one comes, and the task then applies the stream.

mod apply;
mod handshake;
mod receiver;
mod sync;
mod wire;

pub use apply::Applying;
pub use sync::run;

use super::state::{Gauges, LinkHealth};
use crate::config::MasterAddress;
use crate::engine::{Card, Core};
use handshake::Framing;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;
use wire::Wire;

/// A replica's link to its master, up or not.
pub struct Link {
    pub master: MasterAddress,
    stage: Stage,
    down_since: Option<Instant>,
}

enum Stage {
    /// Between attempts.
    Idle,
    Greeting(Arc<Wire>),
    Syncing(Arc<Wire>),
    Up {
        wire: Arc<Wire>,
        /// Of the client that applies the stream.
        card: Arc<Card>,
        /// What to add, wrapping, to an offset of the wire's tape to get one of the stream.
        shift: u64,
    },
}

impl Stage {
    fn wire(&self) -> Option<&Wire> {
        match self {
            Self::Idle => None,
            Self::Greeting(wire) | Self::Syncing(wire) | Self::Up { wire, .. } => Some(wire),
        }
    }
}

/// How far a full sync is.
pub struct TransferProgress {
    pub total_bytes: Option<u64>,
    pub read_bytes: u64,
    pub last_heard: Instant,
}

impl Link {
    pub fn new(master: MasterAddress) -> Self {
        Self {
            master,
            stage: Stage::Idle,
            down_since: None,
        }
    }

    /// In an exclusive unit. Nothing more from this master is applied.
    pub fn cut(self, core: &mut Core) {
        let gauges = core.shared.singleton::<Gauges>();
        gauges.link_is_up.store(false, SeqCst);
        self.stage.wire().inspect(|wire| wire.cut());
        if let Stage::Up { card, .. } = &self.stage {
            core.kill(card);
        }
    }

    /// How much has come from the master since the last call.
    pub fn take_received_bytes(&self) -> u64 {
        let take = |wire: &Wire| std::mem::take(&mut wire.news.lock().uncounted_bytes);
        self.stage.wire().map_or(0, take)
    }

    /// What has come from the master and waits in memory.
    pub fn unapplied_bytes(&self) -> u64 {
        self.stage
            .wire()
            .map_or(0, |it| it.tape.memory_from(it.tape.start()))
    }

    pub fn is_up(&self) -> bool {
        matches!(self.stage, Stage::Up { .. })
    }

    pub fn health(&self) -> LinkHealth {
        match (&self.stage, self.down_since) {
            (Stage::Up { wire, .. }, _) => LinkHealth::Up {
                last_heard: wire.news.lock().last_heard,
            },
            (_, Some(since)) => LinkHealth::Down { since },
            (_, None) => LinkHealth::NeverUp,
        }
    }

    /// As ROLE has it.
    pub fn stage_name(&self) -> &'static str {
        match &self.stage {
            Stage::Idle => "connect",
            Stage::Greeting(wire) if wire.news.lock().peer.is_none() => "connecting",
            Stage::Greeting(_) => "handshake",
            Stage::Syncing(_) => "sync",
            Stage::Up { .. } => "connected",
        }
    }

    pub fn received_offset(&self) -> Option<u64> {
        match &self.stage {
            Stage::Up { wire, shift, .. } => Some(wire.tape.end().wrapping_add(*shift)),
            _ => None,
        }
    }

    pub fn transfer(&self) -> Option<TransferProgress> {
        let Stage::Syncing(wire) = &self.stage else {
            return None;
        };
        let news = wire.news.lock();
        let total_bytes = match news.framing {
            Some(Framing::Length(bytes)) => Some(bytes),
            Some(Framing::Mark(_)) | None => None,
        };
        Some(TransferProgress {
            total_bytes,
            read_bytes: wire.tape.end().min(total_bytes.unwrap_or(u64::MAX)),
            last_heard: news.last_heard,
        })
    }
}
