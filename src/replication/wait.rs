//! WAIT and WAITAOF: a client waits until all that it has written or read is elsewhere too.

use super::service::Replication;
use super::state::{State, state};
use crate::engine::prelude::*;
use crate::engine::{Client, ClientRef, Core, TimerId};
use crate::keyspace::{LogNumber, Millis};
use crate::persistence::synced_log_number;
use std::time::Duration;

const NO_AOF: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let waiting = |name, arity, handler| row(name, arity, handler).flags(ENDS_RUN).acl(Categories::CONNECTION).tips("request_policy:all_shards response_policy:agg_min");
    vec![
        waiting("wait", 3, wait).doc("3.0.0", "Waits until replicas have the connection's writes."),
        waiting("waitaof", 4, waitaof).flags(NOSCRIPT).doc("7.2.0", "Waits until the connection's writes are synced to AOFs."),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Memory,
    /// Synced to the AOF, and to this server's too if `local`.
    Disk {
        local: bool,
    },
}

struct Waiter {
    client: ClientRef,
    place: Place,
    replicas: i64,
    horizon: LogNumber,
    /// That of the horizon, once the stream has reached it.
    offset: Option<u64>,
    timer: Option<TimerId>,
}

/// One core's.
#[derive(Default)]
pub struct Waiters {
    all: Vec<Waiter>,
    /// The core is among the state's `waiting_cores`, or should be.
    are_listed: bool,
}

/// Where a waiter's writes are.
struct Copies {
    local: bool,
    replicas: usize,
}

impl Waiter {
    fn count(&mut self, core: &Core, state: &State) -> Copies {
        self.offset = (self.offset).or_else(|| state.history.offset_after(self.horizon));
        let on_disk = self.place != Place::Memory;
        let reached = state.replicas.iter().map(|it| match on_disk {
            true => it.synced,
            false => it.applied,
        });
        let has_it = |reached: &Option<u64>| self.offset.is_some() && *reached >= self.offset;
        Copies {
            local: on_disk && synced_log_number(core) >= Some(self.horizon),
            replicas: reached.filter(has_it).count(),
        }
    }

    fn needs_aof(&self) -> bool {
        self.place == Place::Disk { local: true }
    }

    fn is_content(&self, copies: &Copies) -> bool {
        copies.replicas as i64 >= self.replicas && (copies.local || !self.needs_aof())
    }

    fn reply(&self, copies: &Copies, out: &mut Reply) {
        if self.place != Place::Memory {
            out.array(2);
            out.flag(copies.local);
        }
        out.count(copies.replicas);
    }
}

impl Waiters {
    #[inline]
    pub fn are_listed(&self) -> bool {
        self.are_listed
    }

    pub fn review(&mut self, core: &mut Core, state: &mut State) {
        let before = state.history.offset;
        self.all.retain_mut(|waiter| {
            let goes_on = goes_on_waiting(waiter, core, state);
            if let Some(timer) = waiter.timer.filter(|_| !goes_on) {
                core.timers.cancel(timer);
            }
            goes_on
        });
        self.are_listed = !self.all.is_empty();
        state.waiting_cores = state.waiting_cores.without(core.id);
        if self.are_listed {
            state.waiting_cores |= core.id;
        }
        if state.history.offset > before {
            state.stream_grew(core);
        }
    }
}

fn goes_on_waiting(waiter: &mut Waiter, core: &mut Core, state: &mut State) -> bool {
    if !(core.clients.get(waiter.client)).is_some_and(Client::is_waiting) {
        return false;
    }
    if waiter.needs_aof() && !core.policy.config.appendonly {
        core.stats.count_error(NO_AOF.code());
        core.resume(waiter.client, |out| out.error(&NO_AOF));
        return false;
    }
    let copies = waiter.count(core, state);
    if waiter.is_content(&copies) {
        core.resume(waiter.client, |out| waiter.reply(&copies, out));
        return false;
    }
    // A pause promises that the offset stands still.
    let may_ask = waiter.replicas > 0 && !state.replicas.is_empty() && !core.policy.pauses.any();
    if let Some(offset) = waiter.offset.filter(|_| may_ask) {
        state.history.ask_about(offset);
    }
    true
}

fn give_up(core: &mut Core, client: ClientRef, out: &mut Reply) {
    let service = Replication::of(core);
    let all = &mut service.waiters.borrow_mut().all;
    for mut waiter in all.extract_if(.., |waiter| waiter.client == client) {
        let copies = waiter.count(core, &state(core));
        waiter.reply(&copies, out);
        waiter.timer.inspect(|timer| core.timers.cancel(*timer));
    }
}

fn time_out(core: &mut Core, client: ClientRef) {
    if let Some(protocol) = core.clients.get(client).map(|it| it.output.protocol) {
        let mut reply = Reply::new(protocol);
        give_up(core, client, &mut reply);
        core.resume(client, |out| out.raw(reply.bytes()));
    }
}

fn begin(call: &mut Call, place: Place, replicas: i64, deadline: Option<Millis>, out: &mut Reply) {
    let (core, client) = (&mut *call.core, call.session.card.client);
    let mut waiter = Waiter {
        client,
        place,
        replicas,
        horizon: core.horizon_of(client),
        offset: None,
        timer: None,
    };
    let copies = waiter.count(core, &state(core));
    if waiter.is_content(&copies) || !call.session.caller.may_block {
        return waiter.reply(&copies, out);
    }
    let left = deadline.map(|at| Duration::from_millis(at.saturating_sub(core.clock)));
    let end = left.and_then(|left| core.now.checked_add(left));
    waiter.timer = end.map(|end| core.timers.start(end, move |core| time_out(core, client)));
    let service = Replication::of(core);
    let mut waiters = service.waiters.borrow_mut();
    waiters.all.push(waiter);
    waiters.are_listed = true;
    call.session.suspend_interruptibly(give_up);
}

fn wait(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if call.core.policy.config.replicaof.is_some() {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 \
             if a replica is configured to be writable (which is not the default) writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let (replicas, deadline) = (args.integer()?, args.deadline_from_millis(call.core.clock)?);
    begin(call, Place::Memory, replicas, deadline, out);
    Ok(())
}

fn waitaof(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let local = args.integer_in(0..=1)? == 1;
    let replicas = args.count()? as i64;
    let deadline = args.deadline_from_millis(call.core.clock)?;
    let config = &call.core.policy.config;
    if config.replicaof.is_some() {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if local && !config.appendonly {
        return Err(NO_AOF);
    }
    begin(call, Place::Disk { local }, replicas, deadline, out);
    Ok(())
}
