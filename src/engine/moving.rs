//! Moves a client, with its socket, to another core.
//!
//! The new core first reserves a place, which to everything else is a client whose run is under way.
//! Once the transport has let go of the socket, the card is made to name that place and the client
//! follows. So at every moment the directory says where a client can be reached.
//!
//! A card is changed only while nobody else holds it. A client that anything refers to stays put.

use super::client::State;
use super::{Client, ClientFlags, ClientRef, Core, Shared};
use crate::keyspace::ShardId;
use crate::protocol::{Protocol, Reply};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A place that a core keeps for a client. Dropping it gives the place up.
pub struct Reservation {
    shared: &'static Shared,
    core: ShardId,
    place: ClientRef,
    /// In which pushes to the place are written.
    protocol: Protocol,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let place = self.place;
        (self.shared).inject(self.core, move |core| drop(core.clients.remove(place)));
    }
}

impl Client {
    /// Whether nothing on its core is about it, but perhaps a run that is under way.
    pub fn may_move(&self) -> bool {
        let bound = ClientFlags::MONITOR | ClientFlags::REPLICA | ClientFlags::MASTER;
        let is_free = |it: &super::Session| {
            it.listener.is_none() && !it.has_called_function && !it.card.has(bound)
        };
        self.session.as_deref().is_none_or(is_free)
            && self.link.is_some()
            && self.ending.is_none()
            && self.milestone.is_none()
            && !(self.input_ended || self.is_fed || self.is_waiting())
    }
}

impl Core {
    /// Asks the transport to hand these clients over to another core. Some may stay after all.
    pub fn move_clients(&mut self, clients: Vec<ClientRef>, to: ShardId) {
        let from = self.id;
        let speaking = |which| Some((which, self.clients.get(which)?.output.protocol));
        let clients = Vec::from_iter(clients.into_iter().filter_map(speaking));
        self.send_task(to, move |core| {
            let reserve = |(which, protocol)| (which, core.reserve(protocol));
            let reserved = Vec::from_iter(clients.into_iter().map(reserve));
            core.send_task(from, |core| {
                for (which, reservation) in reserved {
                    if let Some(client) = core.clients.get_mut(which) {
                        client.destination = Some(reservation);
                        core.attend(which);
                    }
                }
            });
        });
    }

    fn reserve(&mut self, protocol: Protocol) -> Reservation {
        let vacant = |place| Client {
            state: State::Running,
            output: Reply::new(protocol),
            ..Client::vacant(place, self.now)
        };
        Reservation {
            shared: self.shared,
            core: self.id,
            place: self.clients.insert(vacant),
            protocol,
        }
    }

    /// Follows the transport's putting the socket back in a client that is between runs. If the
    /// client must stay, the transport is asked to take the socket again.
    pub fn hand_over(&mut self, which: ClientRef) {
        let destination = self.clients.running(which).destination.take();
        let Some(reservation) = destination.filter(|it| self.readdress(which, it)) else {
            return self.attend(which);
        };
        let (to, place) = (reservation.core, reservation.place);
        std::mem::forget(reservation);
        self.shared.port(to).clients.fetch_add(1, Relaxed);
        self.shared.port(self.id).clients.fetch_sub(1, Relaxed);
        self.stats.counters.connections_moved.add(1);
        let client = self.clients.remove(which).expect("it was just here");
        self.send_task(to, move |core| core.take_in(client, place));
    }

    fn readdress(&mut self, which: ClientRef, to: &Reservation) -> bool {
        let client = self.clients.running(which);
        let has_same_protocol = client.output.protocol == to.protocol;
        let Some(session) = client.session.as_mut().filter(|_| has_same_protocol) else {
            return false;
        };
        if self.services.iter().any(|it| it.keeps_client(session)) {
            return false;
        }
        let mut directory = self.shared.directory.lock();
        // One that is not listed has been killed.
        if directory.remove(&session.card.id).is_none() {
            return false;
        }
        let card = Arc::get_mut(&mut session.card);
        let is_changed = card.map(|it| (it.core, it.client) = (to.core, to.place));
        directory.insert(session.card.id, Arc::clone(&session.card));
        is_changed.is_some()
    }

    /// The place may have been closed, or been sent pushes, since the card named it.
    fn take_in(&mut self, client: Client, place: ClientRef) {
        let arrived = self.clients.running(place);
        let kept = std::mem::replace(arrived, client);
        (arrived.me, arrived.state) = (place, State::Running);
        (arrived.ending, arrived.wants_attention) = (kept.ending, kept.wants_attention);
        arrived.output.raw(kept.output.bytes());
        arrived.push_horizon = arrived.push_horizon.max(kept.push_horizon);
        self.end_run(place, 0);
    }
}
