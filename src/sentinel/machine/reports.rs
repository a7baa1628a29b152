//! What a group makes of its servers' replies: it finds replicas, and corrects those that stray.

use super::address::{Address, Lookup};
use super::context::{Context, Millis};
use super::group::{Group, Member};
use super::link::{Request, starts_with};
use super::peers::Peers;
use super::server::Role;
use crate::protocol::Frame;
use log::Level;

/// Replicas are remembered until a reset, so a master that keeps listing new ones needs a bound.
const MAX_REPLICAS: usize = 1024;

impl Group {
    pub fn server_replied(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        member: Member,
        reply: &Frame,
    ) {
        match (self.server_mut(member).0.probe.answered(cx, reply), reply) {
            (Some(Request::Ping), _) => self.ping_answered(cx, member, reply),
            (Some(Request::Info { asked_at }), Frame::Bulk(text)) => {
                self.info_received(cx, member, text, asked_at);
                self.advance(cx, peers);
            }
            _ => {}
        }
    }

    fn ping_answered(&mut self, cx: &mut Context, member: Member, reply: &Frame) {
        if member == Member::Master && starts_with(reply, "PONG") {
            self.rebooted_at = None;
        }
        // Ending a runaway script is cheaper than a failover.
        let (server, options) = self.server_mut(member);
        if starts_with(reply, "BUSY") && server.is_down() && !server.script_kill_sent {
            let link = &mut server.probe.link;
            link.send(
                cx,
                &options.renames,
                Request::Unchecked,
                &["SCRIPT", "KILL"],
            );
            server.script_kill_sent = true;
        }
    }

    fn info_received(&mut self, cx: &mut Context, member: Member, text: &[u8], asked_at: Millis) {
        let (server, _) = self.server_mut(member);
        let before = server.report.clone();
        let listed = server.record_info(text, asked_at, cx.now);
        let role = server.report.role;
        if before.run_id.is_some() && before.run_id != server.report.run_id {
            self.notice(cx, "+reboot", member);
            if member == Member::Master && self.options.reboot_down_after != 0 {
                self.rebooted_at = Some(cx.now);
            }
        }
        if role != before.role {
            let is_expected = (role == Role::Master) == (member == Member::Master);
            let channel = if is_expected {
                "+role-change"
            } else {
                "-role-change"
            };
            let server = self.describe(cx, member);
            let text = format!("{server} new reported role is {}", role.name());
            self.emit(cx, Level::Debug, channel, &text);
        }
        match member {
            Member::Master => listed
                .into_iter()
                .for_each(|it| self.discover_replica(cx, it)),
            Member::Replica(index) => self.correct_replica(cx, index),
        }
    }

    fn discover_replica(&mut self, cx: &mut Context, address: Address) {
        match cx.look_up(&address) {
            Lookup::Ready => {}
            Lookup::Pending => return self.master.info_asked_at = None,
            Lookup::Refused => {
                let host = address.host;
                return log::warn!("Cannot watch the replica at {host}: is resolve-hostnames on?");
            }
        }
        if !self.has_server_at(cx, &address) && self.replicas.len() < MAX_REPLICAS {
            self.add_replica(cx, address);
        }
    }

    /// Points a replica back at our master. It may be we who are behind, so this first waits for
    /// long enough to hear of a newer configuration, or for another's failover to end.
    fn correct_replica(&mut self, cx: &mut Context, index: usize) {
        let replica = &self.replicas[index];
        let master = self.master.address().clone();
        let upstream = replica.report.upstream.as_ref();
        let is_resolving = upstream.is_some_and(|it| cx.look_up(it) == Lookup::Pending);
        if is_resolving || replica.follows(cx, &master) || !self.is_sure_of_master(cx) {
            return;
        }
        let (channel, patience) = match replica.report.role {
            Role::Master => (
                "+convert-to-slave",
                cx.timing.publish_period.saturating_mul(4),
            ),
            Role::Replica => ("+fix-slave-config", self.options.failover_timeout),
        };
        if cx.since(replica.upstream_since) > patience && cx.is_due(replica.last_down_at, patience)
        {
            let replica = &mut self.replicas[index];
            replica.assign(cx, &self.options, Some(&master));
            // If it refuses, the next try waits as long again.
            replica.upstream_since = cx.now;
            self.notice(cx, channel, Member::Replica(index));
        }
    }

    fn is_sure_of_master(&self, cx: &Context) -> bool {
        let is_recent = |age| age < cx.timing.info_period.saturating_mul(2);
        cx.tilt_since.is_none()
            && self.failover.is_none()
            && !self.master.is_down()
            && self.master.report.role == Role::Master
            && self.master.info_age(cx).is_some_and(is_recent)
    }
}
