//! The hello message, by which sentinels find each other and spread the newest configuration.
//!
//! It is published on every watched server, and sent straight to every known sentinel:
//!
//! ```text
//! host,port,id,current epoch,master name,master host,master port,config epoch
//! ```

use super::Machine;
use super::address::{Address, Lookup};
use super::context::{Context, Epoch, Millis};
use super::election::Voter;
use super::group::{Group, Member};
use super::link::{Link, Request};
use super::peers::{Peers, parse_id};
use super::settings::{Renames, parse_at_least};
use log::Level;
use std::iter;

pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

/// Any client of a watched server can publish a hello, so what hellos add needs a bound.
const MAX_VOTERS: usize = 256;
/// Hellos that wait for a name to be resolved. One that is dropped comes again in two seconds.
const MAX_DEFERRED_HELLOS: usize = 64;

pub struct Hello {
    sender: Address,
    id: String,
    epoch: Epoch,
    group: String,
    master: Address,
    config_epoch: Epoch,
}

impl Hello {
    pub fn parse(message: &[u8]) -> Option<Self> {
        let fields: Vec<&str> = str::from_utf8(message).ok()?.splitn(9, ',').collect();
        let [
            host,
            port,
            id,
            epoch,
            group,
            master_host,
            master_port,
            config_epoch,
        ] = fields[..]
        else {
            return None;
        };
        Some(Self {
            sender: Address::parse(host, port)?,
            id: parse_id(id.as_bytes())?,
            epoch: parse_at_least(0, epoch.as_bytes())?,
            group: group.to_owned(),
            master: Address::parse(master_host, master_port)?,
            config_epoch: parse_at_least(0, config_epoch.as_bytes())?,
        })
    }
}

impl Machine {
    pub(super) fn hello_received(&mut self, hello: Hello) {
        if hello.id == self.cx.id || !self.groups.contains_key(&hello.group) {
            return;
        }
        let lookups = [&hello.sender, &hello.master].map(|it| self.cx.look_up(it));
        if lookups.contains(&Lookup::Refused) {
            let (sender, master) = (hello.sender.host, hello.master.host);
            return log::warn!(
                "Ignoring a hello from {sender} about {master}: is resolve-hostnames on?"
            );
        }
        if lookups.contains(&Lookup::Pending) {
            if self.deferred_hellos.len() < MAX_DEFERRED_HELLOS {
                self.deferred_hellos.push(hello);
            }
            return;
        }
        self.evict_predecessors(&hello);
        let Self {
            groups, peers, cx, ..
        } = self;
        let group = groups.get_mut(&hello.group).expect("checked above");
        if group.meet(cx, peers, &hello) {
            group.raise_epoch(cx, hello.epoch.max(hello.config_epoch));
            group.adopt_config(cx, peers, hello);
        }
    }

    /// A sentinel that came back with a new id must not be counted under the old one too.
    fn evict_predecessors(&mut self, hello: &Hello) {
        let Self {
            groups, peers, cx, ..
        } = self;
        for id in peers.others_at(cx, &hello.sender, &hello.id) {
            let group = &groups[&hello.group];
            let text = group.describe_voter(cx, peers, &id);
            group.emit(cx, Level::Info, "+sentinel-invalid-addr", &text);
            for group in groups.values_mut() {
                if group.voters.remove(&id).is_some() {
                    peers.release(cx, &id);
                }
            }
            cx.unsaved = true;
        }
    }
}

impl Group {
    /// Notes the sender as a voter, at the address that it gave. False if there is no room for it.
    fn meet(&mut self, cx: &mut Context, peers: &mut Peers, hello: &Hello) -> bool {
        let Hello { id, sender, .. } = hello;
        if peers.contains(id) && peers.get(id).probe.address != *sender {
            self.move_peer(cx, peers, id, sender);
        }
        if !self.voters.contains_key(id) {
            if self.voters.len() >= MAX_VOTERS {
                return false;
            }
            self.add_voter(cx, peers, id, sender);
            self.emit(
                cx,
                Level::Info,
                "+sentinel",
                &self.describe_voter(cx, peers, id),
            );
            cx.unsaved = true;
        }
        self.voters.get_mut(id).expect("it was just added").heard_at = cx.now;
        true
    }

    fn move_peer(&self, cx: &mut Context, peers: &mut Peers, id: &str, address: &Address) {
        let peer = peers.get_mut(id);
        let old = std::mem::replace(&mut peer.probe.address, address.clone());
        if cx.is_same(&old, address) {
            return;
        }
        peer.probe.close(cx);
        cx.unsaved = true;
        let others = peer.groups - usize::from(self.voters.contains_key(id));
        let master = self.describe(cx, Member::Master);
        let text = format!(
            "{master} ip {} port {} for {id}",
            address.host, address.port
        );
        self.emit(cx, Level::Info, "+sentinel-address-switch", &text);
        if others > 0 {
            let voter = self.describe_voter(cx, peers, id);
            let text = format!("{voter} {others} additional matching instances");
            self.emit(cx, Level::Info, "+sentinel-address-update", &text);
        }
    }

    pub fn add_voter(&mut self, cx: &Context, peers: &mut Peers, id: &str, address: &Address) {
        peers.retain(cx, id, address);
        self.voters.insert(id.to_owned(), Voter::new(cx.now));
    }

    pub fn forget_voters(&mut self, cx: &mut Context, peers: &mut Peers) {
        for id in std::mem::take(&mut self.voters).keys() {
            peers.release(cx, id);
        }
    }

    fn adopt_config(&mut self, cx: &mut Context, peers: &Peers, hello: Hello) {
        if hello.config_epoch <= self.config_epoch {
            return;
        }
        self.config_epoch = hello.config_epoch;
        cx.unsaved = true;
        // A failover of ours from an earlier epoch has lost, even to the master that it replaces.
        let has_lost = self
            .failover
            .as_ref()
            .is_some_and(|it| it.epoch <= hello.config_epoch);
        if has_lost || !cx.is_same(self.master.address(), &hello.master) {
            let sender = self.describe_voter(cx, peers, &hello.id);
            self.emit(cx, Level::Warn, "+config-update-from", &sender);
            self.run_reconfig_script(cx, "observer", &hello.master);
            self.switch_master(cx, hello.master);
        }
    }

    /// Makes every hello due at once.
    pub fn hurry_hellos(&mut self) {
        self.servers_mut()
            .for_each(|server| server.hello_sent_at = None);
        self.voters
            .values_mut()
            .for_each(|voter| voter.hello_sent_at = None);
    }

    pub fn send_hellos(&mut self, cx: &mut Context, peers: &mut Peers) {
        let master = self.current_master().clone();
        let (name, config_epoch) = (&self.name, self.config_epoch);
        let mut send = |link: &mut Link, users, sent_at: &mut Option<Millis>, renames| {
            let is_due = link.has_room(users) && cx.is_due(*sent_at, cx.timing.publish_period);
            let Some(ip) = link.local_ip().filter(|_| is_due) else {
                return;
            };
            let host = cx.settings.announce_ip.clone().unwrap_or(ip.to_string());
            let port = match cx.settings.announce_port {
                0 => cx.port,
                port => port,
            };
            let sender = format!("{host},{port},{},{}", cx.id, cx.epoch);
            let (host, port) = (cx.host(&master), master.port);
            let hello = format!("{sender},{name},{host},{port},{config_epoch}");
            link.send(
                cx,
                renames,
                Request::Unchecked,
                &["PUBLISH", HELLO_CHANNEL, &hello],
            );
            *sent_at = Some(cx.now);
        };
        let no_renames = Renames::NONE;
        for (id, voter) in &mut self.voters {
            let peer = peers.get_mut(id);
            send(
                &mut peer.probe.link,
                peer.groups,
                &mut voter.hello_sent_at,
                &no_renames,
            );
        }
        for server in iter::once(&mut self.master).chain(&mut self.replicas) {
            send(
                &mut server.probe.link,
                1,
                &mut server.hello_sent_at,
                &self.options.renames,
            );
        }
    }
}
