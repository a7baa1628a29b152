//! The other sentinels. Each has one link, however many masters we watch together.

use super::address::Address;
use super::context::{Context, Millis};
use super::link::{Owner, Probe};
use super::settings::{Login, Renames};
use std::collections::BTreeMap;
use std::net::IpAddr;

pub struct Peer {
    pub probe: Probe,
    /// How many groups have it as a voter. Never 0.
    pub groups: usize,
}

#[derive(Default)]
pub struct Peers(BTreeMap<String, Peer>);

impl Peers {
    /// `id` must be a voter of some group.
    pub fn get(&self, id: &str) -> &Peer {
        &self.0[id]
    }

    pub fn get_mut(&mut self, id: &str) -> &mut Peer {
        self.0.get_mut(id).expect("every voter has a peer")
    }

    pub fn contains(&self, id: &str) -> bool {
        self.0.contains_key(id)
    }

    /// The ids, other than `id`, that we have at `address`.
    pub fn others_at(&self, cx: &Context, address: &Address, id: &str) -> Vec<String> {
        let peers = self.0.iter();
        let there =
            peers.filter(|(other, it)| *other != id && cx.is_same(&it.probe.address, address));
        there.map(|(other, _)| other.clone()).collect()
    }

    pub fn retain(&mut self, cx: &Context, id: &str, address: &Address) {
        let peer = self.0.entry(id.to_owned()).or_insert_with(|| Peer {
            probe: Probe::new(address.clone(), cx.now),
            groups: 0,
        });
        peer.groups += 1;
    }

    pub fn release(&mut self, cx: &mut Context, id: &str) {
        let peer = self.get_mut(id);
        peer.groups -= 1;
        if peer.groups == 0 {
            peer.probe.close(cx);
            self.0.remove(id);
        }
    }

    pub fn poll(&mut self, cx: &mut Context, id: &str, down_after: Millis) {
        let Peer { probe, groups } = self.get_mut(id);
        probe.keep_connected(cx, down_after, || Owner::Peer(id.to_owned()));
        if probe.link.has_room(*groups) {
            probe.ping_if_due(cx, down_after, &Renames::NONE);
        }
    }

    pub fn connected(&mut self, cx: &mut Context, id: &str, ip: IpAddr) {
        let login = match cx.settings.login.password {
            Some(_) => cx.settings.login.clone(),
            None => Login {
                user: None,
                password: cx.password.clone(),
            },
        };
        let link = &mut self.get_mut(id).probe.link;
        link.opened(cx, ip, &login, &Renames::NONE, "cmd");
    }

    pub fn close_all(&mut self, cx: &mut Context) {
        self.0.values_mut().for_each(|peer| peer.probe.close(cx));
    }
}

/// A sentinel's id as another sentinel gave it. It will stand in events and the config file.
pub fn parse_id(text: &[u8]) -> Option<String> {
    /// Real ids have 40 characters.
    const MAX_ID_BYTES: usize = 128;
    let valid = (1..=MAX_ID_BYTES).contains(&text.len()) && text.iter().all(u8::is_ascii_graphic);
    (valid && text != b"*").then(|| String::from_utf8_lossy(text).into_owned())
}
