//! One watched master, with its replicas and the sentinels that watch it too.
//!
//! Replicas are only ever added, or all replaced together with the end of any failover, so an
//! index names a replica for as long as a failover lasts.

use super::address::Address;
use super::context::{Context, Epoch, Millis};
use super::election::{Restraint, Vote, Voter};
use super::failover::{Failover, Phase};
use super::peers::Peers;
use super::server::{Role, Server, URGENT_INFO_PERIOD_MS};
use super::settings::Options;
use log::Level;
use std::collections::BTreeMap;
use std::iter;

/// How often INFO is read from a replica that a failover is waiting for.
const AWAITED_INFO_PERIOD_MS: Millis = 100;

/// A server of a group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Member {
    Master,
    Replica(usize),
}

pub struct Group {
    pub name: String,
    pub options: Options,
    /// The epoch of the failover that chose the master. The highest one wins everywhere.
    pub config_epoch: Epoch,
    /// Changes with the master, so that late answers about the last one are known.
    pub view: u64,
    pub master: Server,
    pub replicas: Vec<Server>,
    /// The other sentinels, by id.
    pub voters: BTreeMap<String, Voter>,
    pub objectively_down_since: Option<Millis>,
    /// Set from a restart of the master until it has loaded its data.
    pub rebooted_at: Option<Millis>,
    pub vote: Vote,
    pub restraint: Restraint,
    pub failover: Option<Failover>,
}

impl Group {
    pub fn new(cx: &mut Context, name: String, address: Address, quorum: usize) -> Self {
        Self {
            name,
            options: Options::new(quorum, &cx.timing),
            config_epoch: 0,
            view: cx.serial(),
            master: Server::new(address, Role::Master, cx.now),
            replicas: Vec::new(),
            voters: BTreeMap::new(),
            objectively_down_since: None,
            rebooted_at: None,
            vote: Vote::default(),
            restraint: Restraint::None,
            failover: None,
        }
    }

    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        iter::once(Member::Master).chain((0..self.replicas.len()).map(Member::Replica))
    }

    pub fn server(&self, member: Member) -> &Server {
        match member {
            Member::Master => &self.master,
            Member::Replica(index) => &self.replicas[index],
        }
    }

    /// A server, and the options that are needed to talk to it.
    pub fn server_mut(&mut self, member: Member) -> (&mut Server, &Options) {
        match member {
            Member::Master => (&mut self.master, &self.options),
            Member::Replica(index) => (&mut self.replicas[index], &self.options),
        }
    }

    pub fn servers_mut(&mut self) -> impl Iterator<Item = &mut Server> {
        iter::once(&mut self.master).chain(&mut self.replicas)
    }

    pub fn has_server_at(&self, cx: &Context, address: &Address) -> bool {
        self.members()
            .any(|it| cx.is_same(self.server(it).address(), address))
    }

    /// Where clients should write: a promoted replica counts before its failover has ended.
    pub fn current_master(&self) -> &Address {
        match self.failover.as_ref().map(|failover| &failover.phase) {
            Some(Phase::Repointing { promoted, .. }) => self.replicas[*promoted].address(),
            _ => self.master.address(),
        }
    }

    /// Every server that is not to be `master`.
    pub fn replicas_under(&self, cx: &Context, master: &Address) -> Vec<Address> {
        let all = self
            .replicas
            .iter()
            .chain([&self.master])
            .map(Server::address);
        all.filter(|it| !cx.is_same(it, master)).cloned().collect()
    }

    pub fn tick(&mut self, cx: &mut Context, peers: &mut Peers) {
        for server in iter::once(&mut self.master).chain(&mut self.replicas) {
            server.keep_connected(cx, &self.name, &self.options);
        }
        for member in self.members() {
            let period = self.info_period(cx, member);
            let (server, options) = self.server_mut(member);
            server.poll(cx, options, period);
        }
        for id in self.voters.keys() {
            peers.poll(cx, id, self.options.down_after);
        }
        if cx.tilt_since.is_none() {
            self.members()
                .for_each(|member| self.judge_server(cx, member));
            self.judge_voters(cx, peers);
        }
        self.advance(cx, peers);
    }

    /// Takes every step that is possible now, so that a failover waits for answers and not ticks.
    pub fn advance(&mut self, cx: &mut Context, peers: &mut Peers) {
        if cx.tilt_since.is_none() {
            self.judge_objectively(cx);
            self.stand_if_needed(cx);
            self.advance_failover(cx);
            self.ask_voters(cx, peers);
        }
        self.send_hellos(cx, peers);
    }

    fn info_period(&self, cx: &Context, member: Member) -> Millis {
        let Member::Replica(index) = member else {
            return cx.timing.info_period;
        };
        let replica = &self.replicas[index];
        let is_settled = replica.report.role == Role::Replica && replica.report.link_is_up;
        match &self.failover {
            Some(failover) if failover.awaits(index) => AWAITED_INFO_PERIOD_MS,
            None if is_settled && !self.master.is_down() => cx.timing.info_period,
            _ => URGENT_INFO_PERIOD_MS.min(cx.timing.info_period),
        }
    }

    fn judge_server(&mut self, cx: &mut Context, member: Member) {
        let is_silent = self.server(member).probe.silence(cx) > self.options.down_after;
        let is_down = is_silent || (member == Member::Master && self.master_is_unfit(cx));
        let (server, _) = self.server_mut(member);
        if is_down == server.is_down() {
            return;
        }
        server.down_since = is_down.then_some(cx.now);
        server.last_down_at = server.down_since.or(server.last_down_at);
        server.script_kill_sent = false;
        self.warn(cx, if is_down { "+sdown" } else { "-sdown" }, member);
    }

    /// It answers, but it has long called itself a replica, or is slow to load after a restart.
    fn master_is_unfit(&self, cx: &Context) -> bool {
        let two_reports = cx.timing.info_period.saturating_mul(2);
        let grace = self.options.down_after.saturating_add(two_reports);
        let is_slow = |then| cx.since(then) > self.options.reboot_down_after;
        (self.master.report.role == Role::Replica && cx.since(self.master.role_since) > grace)
            || self.rebooted_at.is_some_and(is_slow)
    }

    fn judge_voters(&mut self, cx: &mut Context, peers: &Peers) {
        let mut changes = Vec::new();
        for (id, voter) in &mut self.voters {
            let is_down = peers.get(id).probe.silence(cx) > self.options.down_after;
            if is_down != voter.down_since.is_some() {
                voter.down_since = is_down.then_some(cx.now);
                changes.push((id.clone(), if is_down { "+sdown" } else { "-sdown" }));
            }
        }
        for (id, channel) in changes {
            self.emit(
                cx,
                Level::Warn,
                channel,
                &self.describe_voter(cx, peers, &id),
            );
        }
    }

    /// Starts afresh with a master at `address` and no replicas. Epochs are kept.
    pub fn reset(&mut self, cx: &mut Context, address: Address) {
        self.close(cx);
        self.view = cx.serial();
        self.master = Server::new(address, Role::Master, cx.now);
        self.replicas.clear();
        self.voters.values_mut().for_each(Voter::forget_opinion);
        self.objectively_down_since = None;
        self.rebooted_at = None;
        self.vote.leader = None;
        self.restraint = Restraint::None;
        self.failover = None;
        cx.unsaved = true;
    }

    /// Takes `address` as the master, and every other server as its replica.
    pub fn switch_master(&mut self, cx: &mut Context, address: Address) {
        let (old, new) = (cx.words(self.master.address()), cx.words(&address));
        if old != new {
            let text = format!("{} {old} {new}", self.name);
            self.emit(cx, Level::Warn, "+switch-master", &text);
        }
        let replicas = self.replicas_under(cx, &address);
        self.reset(cx, address);
        replicas.into_iter().for_each(|it| self.add_replica(cx, it));
    }

    pub fn add_replica(&mut self, cx: &mut Context, address: Address) {
        self.replicas
            .push(Server::new(address, Role::Replica, cx.now));
        self.notice(cx, "+slave", Member::Replica(self.replicas.len() - 1));
        cx.unsaved = true;
    }

    pub fn close(&mut self, cx: &mut Context) {
        self.servers_mut().for_each(|server| server.close(cx));
    }

    /// Queues the script that tells clients of a new master. `part` is the one we played.
    pub fn run_reconfig_script(&self, cx: &mut Context, part: &str, new: &Address) {
        let Some(script) = &self.options.reconfig_script else {
            return;
        };
        let [(old_host, old_port), (host, port)] =
            [self.master.address(), new].map(|it| (cx.host(it), it.port.to_string()));
        let arguments = [
            &self.name, part, "start", &old_host, &old_port, &host, &port,
        ];
        cx.scripts.enqueue(script, &arguments);
    }

    /// A server as events name it.
    pub fn describe(&self, cx: &Context, member: Member) -> String {
        let address = self.server(member).address();
        match member {
            Member::Master => format!("master {} {}", self.name, cx.words(address)),
            Member::Replica(_) => self.describe_other(cx, "slave", &cx.endpoint(address), address),
        }
    }

    pub fn describe_voter(&self, cx: &Context, peers: &Peers, id: &str) -> String {
        self.describe_other(cx, "sentinel", id, &peers.get(id).probe.address)
    }

    fn describe_other(&self, cx: &Context, kind: &str, name: &str, address: &Address) -> String {
        let (address, master) = (cx.words(address), cx.words(self.master.address()));
        format!("{kind} {name} {address} @ {} {master}", self.name)
    }

    pub fn emit(&self, cx: &mut Context, level: Level, channel: &'static str, text: &str) {
        cx.event(
            level,
            channel,
            text,
            self.options.notification_script.as_deref(),
        );
    }

    pub fn warn(&self, cx: &mut Context, channel: &'static str, member: Member) {
        self.emit(cx, Level::Warn, channel, &self.describe(cx, member));
    }

    pub fn notice(&self, cx: &mut Context, channel: &'static str, member: Member) {
        self.emit(cx, Level::Info, channel, &self.describe(cx, member));
    }

    /// A warning about the master, with `detail` after its name and address.
    pub fn warn_with(&self, cx: &mut Context, channel: &'static str, detail: &str) {
        let text = format!("{} {detail}", self.describe(cx, Member::Master));
        self.emit(cx, Level::Warn, channel, &text);
    }

    pub fn announce_monitoring(&self, cx: &mut Context) {
        self.warn_with(cx, "+monitor", &format!("quorum {}", self.options.quorum));
    }
}
