//! Sentinel as a state machine, with no socket, file or clock.
//!
//! The driver tells it the time and what happened on its links, then calls `commit`, which puts any
//! changed state on disk and only then hands over the effects to carry out.

mod address;
mod commands;
mod context;
mod election;
mod failover;
mod group;
mod hello;
mod link;
mod peers;
mod reports;
mod scripts;
mod server;
mod settings;
mod state_file;

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

pub use commands::{SUBCOMMANDS, Subcommand};
pub use context::{Effect, Host, Line, Millis};
pub use link::LinkId;
pub use scripts::{Exit, JobId};

use crate::protocol::Frame;
use context::Context;
use group::{Group, Member};
use hello::Hello;
use link::{Owner, Request};
use log::Level;
use peers::Peers;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

/// The time between ticks. It varies so that sentinels do not act in step and split their votes.
const TICK_PERIOD_MS: Range<Millis> = 50..100;
/// How soon a config file that could not be written is tried again.
const SAVE_RETRY_MS: Millis = 1000;

/// What the machine needs to know of the process that it runs in.
pub struct Identity {
    pub port: u16,
    /// Our `requirepass`.
    pub password: Option<Vec<u8>>,
    /// For the id of a new sentinel, and for jitter.
    pub seed: u64,
}

pub struct Machine {
    cx: Context,
    groups: BTreeMap<String, Group>,
    peers: Peers,
    deferred_hellos: Vec<Hello>,
    /// `None` before the first tick.
    ticked_at: Option<Millis>,
    save_failed_at: Option<Millis>,
}

impl Machine {
    pub fn id(&self) -> &str {
        &self.cx.id
    }

    /// Does what is due, and returns when to call it next.
    pub fn tick(&mut self, now: Millis) -> Millis {
        self.set_time(now);
        let Self {
            cx, groups, peers, ..
        } = self;
        if self.ticked_at.replace(now).is_none() {
            groups
                .values()
                .for_each(|group| group.announce_monitoring(cx));
        }
        if cx.tilt_since.is_some() && cx.is_due(cx.tilt_since, cx.timing.tilt_period) {
            cx.tilt_since = None;
            cx.event(Level::Warn, "-tilt", "#tilt mode exited", None);
        }
        groups.values_mut().for_each(|group| group.tick(cx, peers));
        cx.names.forget_unused(now);
        now + cx.random.u64(TICK_PERIOD_MS)
    }

    /// Every input passes here, so that nothing is decided on timers that ran while we stood still.
    fn set_time(&mut self, now: Millis) {
        let cx = &mut self.cx;
        cx.now = cx.now.max(now);
        if self
            .ticked_at
            .is_some_and(|then| cx.since(then) > cx.timing.tilt_trigger)
        {
            self.ticked_at = Some(cx.now);
            cx.tilt_since = Some(cx.now);
            cx.event(Level::Warn, "+tilt", "#tilt mode entered", None);
        }
    }

    /// `ip` is the address of our end of the link.
    pub fn connected(&mut self, now: Millis, link: LinkId, ip: IpAddr) {
        self.set_time(now);
        match self.end_of(link) {
            Some((End::Peer(id), cx, peers)) => peers.connected(cx, &id, ip),
            Some((End::Server(group, member), cx, _)) => {
                let (server, options) = group.server_mut(member);
                server.connected(cx, link, ip, options);
            }
            None => {}
        }
    }

    /// The link failed to connect, or broke.
    pub fn disconnected(&mut self, now: Millis, link: LinkId, reason: &str) {
        self.set_time(now);
        let Some((end, cx, peers)) = self.end_of(link) else {
            return;
        };
        let address = match end {
            End::Peer(id) => {
                let probe = &mut peers.get_mut(&id).probe;
                probe.close(cx);
                &probe.address
            }
            End::Server(group, member) => {
                let (server, _) = group.server_mut(member);
                server.disconnected(cx, link);
                server.address()
            }
        };
        log::debug!("Lost a link to {}: {reason}", cx.endpoint(address));
    }

    pub fn received(&mut self, now: Millis, link: LinkId, reply: &Frame) {
        self.set_time(now);
        match self.end_of(link) {
            Some((End::Peer(id), ..)) => self.peer_replied(&id, reply),
            Some((End::Server(group, member), cx, peers)) => {
                let (server, _) = group.server_mut(member);
                if server.listener.id() != Some(link) {
                    return group.server_replied(cx, peers, member, reply);
                }
                if let Some(hello) = server.listener_received(cx, reply).and_then(Hello::parse) {
                    self.hello_received(hello);
                }
            }
            None => {}
        }
    }

    fn peer_replied(&mut self, id: &str, reply: &Frame) {
        let Self {
            cx, groups, peers, ..
        } = self;
        if let Some(Request::Opinion { group, view }) = peers.get_mut(id).probe.answered(cx, reply)
            && let Some(group) = groups.get_mut(&group).filter(|it| it.view == view)
        {
            group.opinion_received(cx, id, reply);
            group.advance(cx, peers);
        }
    }

    /// `None` for a link that we have closed.
    fn end_of(&mut self, link: LinkId) -> Option<(End<'_>, &mut Context, &mut Peers)> {
        let end = match self.cx.owners.get(&link)? {
            Owner::Peer(id) => End::Peer(id.clone()),
            Owner::Group(name) => {
                let group = self.groups.get_mut(name)?;
                let member = group.members().find(|it| group.server(*it).owns(link))?;
                End::Server(group, member)
            }
        };
        Some((end, &mut self.cx, &mut self.peers))
    }

    pub fn resolved(&mut self, now: Millis, name: &str, ip: Option<IpAddr>) {
        self.set_time(now);
        self.cx.names.record(name, ip, now);
        for hello in std::mem::take(&mut self.deferred_hellos) {
            self.hello_received(hello);
        }
    }

    pub fn script_started(&mut self, job: JobId, pid: u32) {
        self.cx.scripts.started(job, pid);
    }

    pub fn script_ended(&mut self, now: Millis, job: JobId, exit: Exit) {
        self.set_time(now);
        self.cx.script_ended(job, exit);
    }

    /// Saves what has changed, then gives up the effects that have gathered.
    ///
    /// While the disk fails we go on watching, but our votes stay unsaid and uncounted.
    pub fn commit(&mut self, host: &mut dyn Host) -> Vec<Effect> {
        if self.cx.unsaved && self.cx.is_due(self.save_failed_at, SAVE_RETRY_MS) {
            self.save(host);
        }
        self.cx.tend_scripts();
        std::mem::take(&mut self.cx.effects)
    }

    /// Whether the state is now on disk.
    pub fn save(&mut self, host: &mut dyn Host) -> bool {
        loop {
            self.cx.unsaved = !host.save(self.state_lines());
            self.save_failed_at = self.cx.unsaved.then_some(self.cx.now);
            if self.cx.unsaved {
                return false;
            }
            for group in self.groups.values_mut().filter(|it| it.vote.is_unsaved) {
                group.vote.is_unsaved = false;
                // Ours may be the vote that decides.
                group.advance(&mut self.cx, &mut self.peers);
            }
            if !self.cx.unsaved {
                return true;
            }
        }
    }
}

/// Who is at the other end of a link.
enum End<'a> {
    Peer(String),
    Server(&'a mut Group, Member),
}
