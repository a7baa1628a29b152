//! `maxmemory-clients`: closes the clients with the largest buffers while all together hold too much.
//!
//! Buffers grow only for clients that have input to parse or output to send, so a tick looks at
//! those alone, and takes their growth off an allowance. All cards are read when that is spent.

use super::{Card, ClientFlags, Core};
use parking_lot::Mutex;
use std::cmp::Reverse;
use std::sync::Arc;

/// Held while choosing, or two cores would each close clients for the same excess.
#[derive(Default)]
struct Choosing(Mutex<()>);

impl Core {
    pub(super) fn limit_client_memory(&mut self) {
        if self.memory.client_limit == 0 {
            return;
        }
        let mut growth = 0;
        for which in self.ready.iter().chain(&self.attention) {
            let Some(client) = self.clients.get_mut(*which) else {
                continue;
            };
            client.publish();
            if let Some(bytes) = client.session.as_ref().map(|it| it.card.memory_bytes()) {
                growth += bytes.saturating_sub(std::mem::replace(&mut client.counted_bytes, bytes));
            }
        }
        let allowance = &self.shared.memory.clients;
        if growth > 0 {
            allowance.take(growth as i64);
        }
        allowance.renew(|| self.evict_clients());
    }

    /// Returns the room that is left.
    fn evict_clients(&mut self) -> i64 {
        let _choosing = self.shared.singleton::<Choosing>().0.lock();
        let is_counted = |card: &Arc<Card>| !card.has(ClientFlags::MASTER | ClientFlags::REPLICA);
        let cards = self.cards().into_iter().filter(is_counted);
        let mut sizes = Vec::from_iter(cards.map(|card| (card.memory_bytes() as i64, card)));
        let mut room = self.memory.client_limit as i64 - sizes.iter().map(|it| it.0).sum::<i64>();
        if room < 0 {
            sizes.retain(|(_, card)| !card.has(ClientFlags::NO_EVICT));
            sizes.sort_by_key(|(bytes, _)| Reverse(*bytes));
            let mut largest = sizes.iter();
            while room < 0
                && let Some((bytes, card)) = largest.next()
            {
                let (id, address) = (card.id, &card.peer.address);
                log::info!("Evicting client: id={id} addr={address} tot-mem={bytes}");
                self.stats.counters.evicted_clients.add(1);
                self.kill(card);
                room += bytes;
            }
        }
        room
    }
}
