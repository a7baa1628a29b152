//! A master or a replica that we watch: its two links, and what its INFO last said.

use super::address::Address;
use super::context::{Context, Millis};
use super::hello::HELLO_CHANNEL;
use super::link::{Link, LinkId, Owner, Probe, Request};
use super::settings::Options;
use crate::protocol::Frame;
use std::net::IpAddr;

const DEFAULT_PRIORITY: u64 = 100;
/// How often INFO is read from a server whose state matters now, or that failed to give it.
pub const URGENT_INFO_PERIOD_MS: Millis = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    Replica,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Replica => "slave",
        }
    }
}

/// The fields of INFO that we act on. A field that a later INFO lacks keeps its value.
#[derive(Clone)]
pub struct Report {
    pub run_id: Option<String>,
    pub role: Role,
    /// The master that it replicates.
    pub upstream: Option<Address>,
    pub link_is_up: bool,
    /// In milliseconds. Negative if the link has never been up.
    pub link_down_for: i64,
    pub priority: u64,
    pub offset: u64,
    pub is_announced: bool,
}

impl Report {
    /// Takes in the text of INFO, and returns the replicas that it lists.
    fn update(&mut self, info: &str) -> Vec<Address> {
        let mut replicas = Vec::new();
        let (mut host, mut port) = (None, None);
        self.link_down_for = 0;
        for (name, value) in info.lines().filter_map(|line| line.split_once(':')) {
            match name {
                "run_id" => self.run_id = Some(value.to_owned()),
                "role" if value == "master" => self.role = Role::Master,
                "role" if value == "slave" => self.role = Role::Replica,
                "master_host" => host = Some(value),
                "master_port" => port = Some(value),
                "master_link_status" => self.link_is_up = value == "up",
                "master_link_down_since_seconds" => {
                    self.link_down_for = value.parse().unwrap_or(0i64).saturating_mul(1000);
                }
                "slave_priority" => self.priority = value.parse().unwrap_or(0),
                "slave_repl_offset" => self.offset = value.parse().unwrap_or(0),
                "replica_announced" => self.is_announced = value != "0",
                _ => replicas.extend(listed_replica(name, value)),
            }
        }
        if let (Some(host), Some(port)) = (host, port) {
            self.upstream = Address::parse(host, port);
        }
        replicas
    }
}

/// Reads a line such as `slave0:ip=10.0.0.2,port=6379,state=online`.
fn listed_replica(name: &str, value: &str) -> Option<Address> {
    name.strip_prefix("slave")?.parse::<u32>().ok()?;
    let field = |key| value.split(',').find_map(|pair| pair.strip_prefix(key));
    Address::parse(field("ip=")?, field("port=")?)
}

pub struct Info {
    pub text: Vec<u8>,
    pub asked_at: Millis,
    pub received_at: Millis,
}

pub struct Server {
    pub probe: Probe,
    /// Subscribed to the hello channel.
    pub listener: Link,
    pub heard_at: Millis,
    pub hello_sent_at: Option<Millis>,
    pub down_since: Option<Millis>,
    /// When it last went down, even if it has come back.
    pub last_down_at: Option<Millis>,
    pub script_kill_sent: bool,
    pub info: Option<Info>,
    /// `None` makes INFO due at once.
    pub info_asked_at: Option<Millis>,
    pub report: Report,
    pub role_since: Millis,
    pub upstream_since: Millis,
}

impl Server {
    pub fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            probe: Probe::new(address, now),
            listener: Link::default(),
            heard_at: now,
            hello_sent_at: None,
            down_since: None,
            last_down_at: None,
            script_kill_sent: false,
            info: None,
            info_asked_at: None,
            report: Report {
                run_id: None,
                role,
                upstream: None,
                link_is_up: false,
                link_down_for: 0,
                priority: DEFAULT_PRIORITY,
                offset: 0,
                is_announced: true,
            },
            role_since: now,
            upstream_since: now,
        }
    }

    pub fn address(&self) -> &Address {
        &self.probe.address
    }

    pub fn owns(&self, link: LinkId) -> bool {
        [self.probe.link.id(), self.listener.id()].contains(&Some(link))
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn info_age(&self, cx: &Context) -> Option<Millis> {
        self.info.as_ref().map(|info| cx.since(info.received_at))
    }

    /// Whether its report was asked for at `time` or later.
    pub fn has_reported_since(&self, time: Millis) -> bool {
        self.info.as_ref().is_some_and(|info| info.asked_at >= time)
    }

    pub fn follows(&self, cx: &Context, master: &Address) -> bool {
        let upstream = self.report.upstream.as_ref();
        self.report.role == Role::Replica && upstream.is_some_and(|it| cx.is_same(it, master))
    }

    pub fn keep_connected(&mut self, cx: &mut Context, group: &str, options: &Options) {
        let owner = || Owner::Group(group.to_owned());
        self.probe.keep_connected(cx, options.down_after, owner);
        // Our own hellos come back on a subscription that works.
        let is_deaf = cx.since(self.heard_at) > cx.timing.publish_period.saturating_mul(3);
        if is_deaf && self.listener.is_old(cx) {
            self.listener.close(cx);
        }
        let period = cx.timing.ping_period;
        self.listener.dial(cx, &self.probe.address, period, owner);
    }

    pub fn connected(&mut self, cx: &mut Context, link: LinkId, ip: IpAddr, options: &Options) {
        let Options { login, renames, .. } = options;
        if self.listener.id() == Some(link) {
            self.listener.opened(cx, ip, login, renames, "pubsub");
            let subscribe = ["SUBSCRIBE", HELLO_CHANNEL];
            self.listener
                .send(cx, renames, Request::Subscribe, &subscribe);
        } else {
            self.probe.link.opened(cx, ip, login, renames, "cmd");
            // It may have restarted, in another role.
            self.ask_for_info(cx, options);
            self.probe.ping_if_due(cx, options.down_after, renames);
        }
    }

    pub fn disconnected(&mut self, cx: &mut Context, link: LinkId) {
        if self.listener.id() == Some(link) {
            self.listener.close(cx);
        } else {
            self.probe.close(cx);
        }
    }

    /// Takes what came on the subscription, and returns the message if it is one.
    pub fn listener_received<'a>(
        &mut self,
        cx: &mut Context,
        reply: &Frame<'a>,
    ) -> Option<&'a [u8]> {
        self.heard_at = cx.now;
        match (self.listener.pending.pop_front(), reply) {
            (Some(Request::Subscribe), Frame::Error(_)) => self.listener.close(cx),
            (None, Frame::Array(fields)) => {
                if let [Frame::Bulk(b"message"), _, Frame::Bulk(message)] = fields[..] {
                    return Some(message);
                }
            }
            _ => {}
        }
        None
    }

    pub fn is_disconnected(&self) -> bool {
        let is_subscribed = self.listener.is_open() && self.listener.pending.is_empty();
        !self.probe.link.is_open() || !is_subscribed
    }

    /// Sends the INFO and the PING that are due.
    pub fn poll(&mut self, cx: &mut Context, options: &Options, info_period: Millis) {
        if !self.probe.link.has_room(1) {
            return;
        }
        let period = match self.info_asked_at {
            Some(asked_at) if self.has_reported_since(asked_at) => info_period,
            _ => URGENT_INFO_PERIOD_MS,
        };
        if cx.is_due(self.info_asked_at, period) {
            self.ask_for_info(cx, options);
        }
        self.probe
            .ping_if_due(cx, options.down_after, &options.renames);
    }

    pub fn ask_for_info(&mut self, cx: &mut Context, options: &Options) {
        let request = Request::Info { asked_at: cx.now };
        self.probe
            .link
            .send(cx, &options.renames, request, &["INFO"]);
        self.info_asked_at = Some(cx.now);
    }

    /// Returns the replicas that the text lists.
    pub fn record_info(&mut self, text: &[u8], asked_at: Millis, now: Millis) -> Vec<Address> {
        let (role, upstream) = (self.report.role, self.report.upstream.clone());
        let replicas = self.report.update(&String::from_utf8_lossy(text));
        if self.report.role != role {
            self.role_since = now;
        }
        if self.report.role != role || self.report.upstream != upstream {
            self.upstream_since = now;
        }
        self.info = Some(Info {
            text: text.to_vec(),
            asked_at,
            received_at: now,
        });
        replicas
    }

    /// Makes it a replica of `master`, or with `None` a master. It is to remember that, and to drop
    /// its clients so that they ask a sentinel again. The commands are those that published ACL
    /// rules for sentinels allow, hence SLAVEOF.
    pub fn assign(&mut self, cx: &mut Context, options: &Options, master: Option<&Address>) {
        let (host, port) = match master {
            Some(master) => (cx.host(master), master.port.to_string()),
            None => ("NO".to_owned(), "ONE".to_owned()),
        };
        let commands: [&[&str]; 6] = [
            &["MULTI"],
            &["SLAVEOF", &host, &port],
            &["CONFIG", "REWRITE"],
            &["CLIENT", "KILL", "TYPE", "normal"],
            &["CLIENT", "KILL", "TYPE", "pubsub"],
            &["EXEC"],
        ];
        for words in commands {
            let request = Request::Checked("a change of role");
            self.probe.link.send(cx, &options.renames, request, words);
        }
        self.ask_for_info(cx, options);
    }

    pub fn close(&mut self, cx: &mut Context) {
        self.probe.close(cx);
        self.listener.close(cx);
    }
}
