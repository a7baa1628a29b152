//! A core's own shard: where it is, and the turns that wait for it.

use super::Core;
use super::mesh::Message;
use super::scattered::Part;
use crate::keyspace::{Shard, ShardId};
use std::collections::VecDeque;

pub(super) enum Turn {
    Part(Box<Part>),
    Loan { to: ShardId, unit: u64 },
}

enum Whereabouts {
    Here(Box<Shard>),
    /// Left in its berth, from which others may borrow it.
    Berthed,
    /// Lent. It will be sent back.
    Away,
}

pub(super) struct Home {
    shard: Whereabouts,
    /// In the order of their numbers, which may have gaps.
    turns: VecDeque<(u64, Turn)>,
}

impl Home {
    pub fn new(shard: Shard) -> Self {
        Self {
            shard: Whereabouts::Here(Box::new(shard)),
            turns: VecDeque::new(),
        }
    }

    #[inline]
    pub fn enqueue(&mut self, number: u64, turn: Turn) {
        let place = self.turns.iter().rposition(|(other, _)| *other < number);
        self.turns
            .insert(place.map_or(0, |before| before + 1), (number, turn));
    }

    /// Takes a unit's part out of the queue, with its turn, which nothing else can use.
    pub fn withdraw(&mut self, origin: ShardId, unit: u64) -> Option<(u64, Box<Part>)> {
        let is_wanted = |turn: &Turn| matches!(turn, Turn::Part(part) if part.is_of(origin, unit));
        let place = self.turns.iter().position(|(_, turn)| is_wanted(turn))?;
        match self.turns.remove(place)? {
            (number, Turn::Part(part)) => Some((number, part)),
            (_, Turn::Loan { .. }) => None,
        }
    }

    #[inline]
    pub fn take_back(&mut self, shard: Box<Shard>) {
        self.shard = Whereabouts::Here(shard);
    }

    /// The shard, if it is here. It stays in its berth if it is there.
    #[inline]
    pub fn shard(&mut self) -> Option<&mut Shard> {
        match &mut self.shard {
            Whereabouts::Here(shard) => Some(shard),
            _ => None,
        }
    }

    #[inline]
    fn take_shard(&mut self) -> Option<Box<Shard>> {
        self.shard()?;
        match std::mem::replace(&mut self.shard, Whereabouts::Away) {
            Whereabouts::Here(shard) => Some(shard),
            _ => None,
        }
    }
}

impl Core {
    /// The core's own shard between units, unless it is lent. Keys may change only in a unit.
    #[inline]
    pub fn own_shard(&mut self) -> Option<&mut Shard> {
        if matches!(self.home.shard, Whereabouts::Berthed) {
            let reclaimed = self.shared.port(self.id).berth.reclaim();
            self.home.shard = reclaimed.map_or(Whereabouts::Away, Whereabouts::Here);
        }
        self.home.shard()
    }

    /// Runs the turn that is next on the core's own shard, if it can.
    #[inline]
    pub(super) fn run_turn(&mut self) -> Option<()> {
        let number = self.home.turns.front()?.0;
        self.own_shard().filter(|shard| shard.next_turn == number)?;
        // A shard that is lent again and again may never be here at the end of a tick.
        self.collect_log();
        let mut shard = self.home.take_shard()?;
        shard.next_turn += 1;
        match self.home.turns.pop_front()?.1 {
            Turn::Part(mut part) => {
                let shard = self.run_part(&mut part, shard);
                self.home.take_back(shard);
                self.report_growth();
                self.send(part.origin, Message::PartDone(part));
            }
            Turn::Loan { to, unit } => self.send(to, Message::Loan { unit, shard }),
        }
        // Somebody waits for this, and the next turn may take a while.
        self.ring_peers();
        Some(())
    }

    /// Leaves the shard where others can use it, if this core has nothing to do on it.
    #[inline]
    pub(super) fn berth_shard(&mut self) {
        if self.shared.ports.len() > 1
            && self.home.turns.is_empty()
            && let Some(shard) = self.home.take_shard()
        {
            self.shared.port(self.id).berth.leave(shard);
            self.home.shard = Whereabouts::Berthed;
        }
    }

    /// Takes a sleeping core's shard for this turn, which saves waking that core.
    #[inline]
    pub(super) fn borrow_berthed(&self, shard: ShardId, turn: u64) -> Option<Box<Shard>> {
        let port = self.shared.port(shard);
        let asleep = shard != self.id && port.doorbell.is_asleep();
        let mut shard = asleep.then(|| port.berth.borrow(turn))??;
        shard.next_turn += 1;
        Some(shard)
    }

    #[inline]
    pub(super) fn return_to_berth(&mut self, shard: Box<Shard>) {
        if let Some(wanted) = self.shared.port(shard.id).berth.put_back(shard) {
            self.send(wanted.id, Message::Return(wanted));
        }
    }
}
