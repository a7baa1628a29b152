//! The subcommands that only read, and the sentinel's part of INFO and ROLE.

use super::{Call, Outcome, describe, find};
use crate::protocol::{Error, Reply};
use crate::sentinel::machine::Machine;
use crate::sentinel::machine::context::Millis;
use crate::sentinel::machine::scripts::JobState;

pub fn my_id(call: &mut Call) -> Outcome {
    call.out.bulk(&call.machine.cx.id);
    Ok(())
}

pub fn masters(call: &mut Call) -> Outcome {
    let Machine { cx, groups, .. } = call.machine;
    call.out.array(groups.len());
    groups
        .values()
        .for_each(|group| describe::master(cx, group, call.out));
    Ok(())
}

pub fn master(call: &mut Call) -> Outcome {
    let Machine { cx, groups, .. } = call.machine;
    describe::master(cx, find(groups, call.args[0])?, call.out);
    Ok(())
}

pub fn replicas(call: &mut Call) -> Outcome {
    let Machine { cx, groups, .. } = call.machine;
    let group = &*find(groups, call.args[0])?;
    let announced = (0..group.replicas.len()).filter(|it| group.replicas[*it].report.is_announced);
    call.out.array(announced.clone().count());
    announced.for_each(|index| describe::replica(cx, group, index, call.out));
    Ok(())
}

pub fn sentinels(call: &mut Call) -> Outcome {
    let Machine {
        cx, groups, peers, ..
    } = call.machine;
    let group = &*find(groups, call.args[0])?;
    call.out.array(group.voters.len());
    for id in group.voters.keys() {
        describe::sentinel(cx, group, id, peers.get(id), call.out);
    }
    Ok(())
}

pub fn master_address(call: &mut Call) -> Outcome {
    let Machine { cx, groups, .. } = call.machine;
    match find(groups, call.args[0]).map(|group| group.current_master()) {
        Ok(address) => call.out.bulks([cx.host(address), address.port.to_string()]),
        Err(_) => call.out.null_array(),
    }
    Ok(())
}

pub fn check_quorum(call: &mut Call) -> Outcome {
    let group = find(&mut call.machine.groups, call.args[0])?;
    let usable = 1 + group
        .voters
        .values()
        .filter(|it| it.down_since.is_none())
        .count();
    let needs = [
        (group.options.quorum, "the specified quorum for this master"),
        (group.majority(), "the majority and authorize a failover"),
    ];
    let unmet = needs.iter().filter(|(count, _)| usable < *count);
    let unmet: Vec<String> = unmet
        .map(|(_, need)| format!("Not enough available Sentinels to reach {need}"))
        .collect();
    if !unmet.is_empty() {
        return Err(Error::new(format!(
            "NOQUORUM {usable} usable Sentinels. {}",
            unmet.join(". ")
        )));
    }
    call.out.simple(format!(
        "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
    ));
    Ok(())
}

pub fn info_cache(call: &mut Call) -> Outcome {
    let Machine { cx, groups, .. } = call.machine;
    let named = groups
        .values()
        .filter(|group| call.args.contains(&group.name.as_bytes()));
    call.out.array(2 * named.clone().count());
    for group in named {
        call.out.bulk(&group.name);
        call.out.array(1 + group.replicas.len());
        for server in group.members().map(|member| group.server(member)) {
            call.out.array(2);
            call.out
                .integer(server.info_age(cx).unwrap_or(0).cast_signed());
            call.out
                .bulk_or_null(server.info.as_ref().map(|info| &info.text));
        }
    }
    Ok(())
}

pub fn pending_scripts(call: &mut Call) -> Outcome {
    let (cx, out) = (&call.machine.cx, &mut *call.out);
    out.array(cx.scripts.jobs.len());
    for job in &cx.scripts.jobs {
        let (state, pid, timer, time) = match job.state {
            JobState::Running { since, pid, .. } => ("running", pid, "run-time", cx.since(since)),
            JobState::Scheduled { not_before } => (
                "scheduled",
                0,
                "run-delay",
                not_before.saturating_sub(cx.now),
            ),
        };
        out.map(5);
        out.bulk("argv");
        out.bulks(&job.argv);
        let (pid, time, runs) = (pid.to_string(), time.to_string(), job.runs.to_string());
        for word in [
            "flags",
            state,
            "pid",
            &pid,
            timer,
            &time,
            "retry-num",
            &runs,
        ] {
            out.bulk(word);
        }
    }
    Ok(())
}

impl Machine {
    pub fn role(&self, out: &mut Reply) {
        out.array(2);
        out.bulk("sentinel");
        out.bulks(self.groups.keys());
    }

    /// The fields of INFO's `Sentinel` section.
    pub fn info_fields(&mut self, now: Millis) -> Vec<(String, String)> {
        self.set_time(now);
        let cx = &self.cx;
        let tilt_seconds = cx
            .tilt_since
            .map_or(-1, |then| cx.since(then).cast_signed() / 1000);
        let crashes =
            u8::from(cx.crashes.after_election) | u8::from(cx.crashes.after_promotion) << 1;
        let totals = [
            ("masters", self.groups.len().to_string()),
            ("tilt", u8::from(cx.tilt_since.is_some()).to_string()),
            ("tilt_since_seconds", tilt_seconds.to_string()),
            ("running_scripts", cx.scripts.running().to_string()),
            ("scripts_queue_length", cx.scripts.jobs.len().to_string()),
            ("simulate_failure_flags", crashes.to_string()),
        ];
        let mut fields = Vec::from(totals.map(|(name, value)| (format!("sentinel_{name}"), value)));
        for (index, (name, group)) in self.groups.iter().enumerate() {
            let status = match group.objectively_down_since {
                Some(_) => "odown",
                None if group.master.is_down() => "sdown",
                None => "ok",
            };
            let (host, port) = (cx.host(group.master.address()), group.master.address().port);
            let (replicas, sentinels) = (group.replicas.len(), group.voters.len() + 1);
            let counts = format!("slaves={replicas},sentinels={sentinels}");
            let value = format!("name={name},status={status},address={host}:{port},{counts}");
            fields.push((format!("master{index}"), value));
        }
        fields
    }
}
