//! A master, a replica or a sentinel as a map of fields, with Redis's names in Redis's order.

use crate::protocol::Reply;
use crate::sentinel::machine::context::{Context, Millis};
use crate::sentinel::machine::failover::Progress;
use crate::sentinel::machine::group::Group;
use crate::sentinel::machine::link::Probe;
use crate::sentinel::machine::peers::Peer;
use crate::sentinel::machine::server::Server;

/// What the three kinds have in common.
struct Instance<'a> {
    name: &'a str,
    run_id: Option<&'a str>,
    /// Those that follow `s_down` and `o_down`, and whether each is set.
    flags: &'a [(&'static str, bool)],
    probe: &'a Probe,
    link_users: usize,
    failover_state: Option<&'static str>,
    down_since: Option<Millis>,
    objectively_down_since: Option<Millis>,
}

impl<'a> Instance<'a> {
    fn server(name: &'a str, server: &'a Server, flags: &'a [(&'static str, bool)]) -> Self {
        Self {
            name,
            run_id: server.report.run_id.as_deref(),
            flags,
            probe: &server.probe,
            link_users: 1,
            failover_state: None,
            down_since: server.down_since,
            objectively_down_since: None,
        }
    }

    fn fields(&self, cx: &Context, group: &Group) -> Fields {
        let probe = self.probe;
        let down = [
            ("s_down", self.down_since.is_some()),
            ("o_down", self.objectively_down_since.is_some()),
        ];
        let flags: Vec<&str> = down
            .iter()
            .chain(self.flags)
            .filter(|it| it.1)
            .map(|it| it.0)
            .collect();
        let mut fields = Fields::default();
        fields.add("name", self.name);
        fields.add("ip", cx.host(&probe.address));
        fields.add("port", probe.address.port);
        fields.add("runid", self.run_id.unwrap_or(""));
        fields.add("flags", flags.join(","));
        fields.add("link-pending-commands", probe.link.pending.len());
        fields.add("link-refcount", self.link_users);
        fields.add_if("failover-state", self.failover_state);
        fields.add("last-ping-sent", probe.silence(cx));
        fields.add("last-ok-ping-reply", cx.since(probe.available_at));
        fields.add("last-ping-reply", cx.since(probe.replied_at));
        fields.add_if("s-down-time", self.down_since.map(|then| cx.since(then)));
        fields.add_if(
            "o-down-time",
            self.objectively_down_since.map(|then| cx.since(then)),
        );
        fields.add("down-after-milliseconds", group.options.down_after);
        fields
    }
}

#[derive(Default)]
struct Fields(Vec<(&'static str, String)>);

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.0.push((name, value.to_string()));
    }

    fn add_if(&mut self, name: &'static str, value: Option<impl ToString>) {
        self.0.extend(value.map(|value| (name, value.to_string())));
    }

    fn add_role(&mut self, cx: &Context, server: &Server) {
        self.add("info-refresh", server.info_age(cx).unwrap_or(0));
        self.add("role-reported", server.report.role.name());
        self.add("role-reported-time", cx.since(server.role_since));
    }

    fn write(self, out: &mut Reply) {
        out.map(self.0.len());
        for (name, value) in self.0 {
            out.bulk(name);
            out.bulk(value);
        }
    }
}

pub fn master(cx: &Context, group: &Group, out: &mut Reply) {
    let (server, options, failover) = (&group.master, &group.options, group.failover.as_ref());
    let flags = [
        ("master", true),
        ("disconnected", server.is_disconnected()),
        ("failover_in_progress", failover.is_some()),
        ("force_failover", failover.is_some_and(|it| it.is_forced)),
        ("script_kill_sent", server.script_kill_sent),
        ("master_reboot", group.rebooted_at.is_some()),
    ];
    let instance = Instance {
        failover_state: failover.map(|it| it.phase_name()),
        objectively_down_since: group.objectively_down_since,
        ..Instance::server(&group.name, server, &flags)
    };
    let mut fields = instance.fields(cx, group);
    fields.add_role(cx, server);
    fields.add("config-epoch", group.config_epoch);
    fields.add("num-slaves", group.replicas.len());
    fields.add("num-other-sentinels", group.voters.len());
    fields.add("quorum", options.quorum);
    fields.add("failover-timeout", options.failover_timeout);
    fields.add("parallel-syncs", options.parallel_syncs);
    fields.add_if(
        "notification-script",
        options
            .notification_script
            .as_deref()
            .map(String::from_utf8_lossy),
    );
    fields.add_if(
        "client-reconfig-script",
        options
            .reconfig_script
            .as_deref()
            .map(String::from_utf8_lossy),
    );
    fields.write(out);
}

pub fn replica(cx: &Context, group: &Group, index: usize, out: &mut Reply) {
    let (server, failover) = (&group.replicas[index], group.failover.as_ref());
    let progress = failover.and_then(|it| it.progress(index));
    let flags = [
        ("slave", true),
        ("disconnected", server.is_disconnected()),
        (
            "promoted",
            failover.is_some_and(|it| it.chosen() == Some(index)),
        ),
        ("reconf_sent", matches!(progress, Some(Progress::Sent(_)))),
        ("reconf_inprog", progress == Some(Progress::Syncing)),
        ("reconf_done", progress == Some(Progress::Done)),
        ("script_kill_sent", server.script_kill_sent),
    ];
    let name = cx.endpoint(server.address());
    let (report, upstream) = (&server.report, server.report.upstream.as_ref());
    let mut fields = Instance::server(&name, server, &flags).fields(cx, group);
    fields.add_role(cx, server);
    fields.add("master-link-down-time", report.link_down_for);
    fields.add(
        "master-link-status",
        if report.link_is_up { "ok" } else { "err" },
    );
    fields.add("master-host", upstream.map_or("?", |it| &it.host));
    fields.add("master-port", upstream.map_or(0, |it| it.port));
    fields.add("slave-priority", report.priority);
    fields.add("slave-repl-offset", report.offset);
    fields.add("replica-announced", u8::from(report.is_announced));
    fields.write(out);
}

pub fn sentinel(cx: &Context, group: &Group, id: &str, peer: &Peer, out: &mut Reply) {
    let voter = &group.voters[id];
    let instance = Instance {
        name: id,
        run_id: Some(id),
        flags: &[
            ("sentinel", true),
            ("disconnected", !peer.probe.link.is_open()),
            ("master_down", voter.sees_master_down),
        ],
        probe: &peer.probe,
        link_users: peer.groups,
        failover_state: None,
        down_since: voter.down_since,
        objectively_down_since: None,
    };
    let mut fields = instance.fields(cx, group);
    fields.add("last-hello-message", cx.since(voter.heard_at));
    fields.add("voted-leader", voter.leader.as_deref().unwrap_or("?"));
    fields.add("voted-leader-epoch", voter.leader_epoch);
    fields.write(out);
}
