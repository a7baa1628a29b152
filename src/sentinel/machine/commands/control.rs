//! The subcommands that take part in a failover, or start one.

use super::{Call, Outcome, find};
use crate::protocol::{Error, Reply, glob_matches, parse_integer};
use crate::sentinel::machine::address::Address;
use crate::sentinel::machine::context::{Crashes, Epoch, Millis};
use crate::sentinel::machine::group::Member;
use crate::sentinel::machine::hello::{HELLO_CHANNEL, Hello};
use crate::sentinel::machine::{Machine, peers::parse_id};

pub fn is_master_down(call: &mut Call) -> Outcome {
    let port = parse_integer(call.args[1]).ok_or(Error::NOT_AN_INTEGER)?;
    let epoch = parse_integer(call.args[2]).ok_or(Error::NOT_AN_INTEGER)?;
    let address = u16::try_from(port)
        .ok()
        .and_then(|port| Address::new(call.args[0], port));
    let Machine { cx, groups, .. } = call.machine;
    let group = address.and_then(|address| {
        cx.look_up(&address);
        groups
            .values_mut()
            .find(|it| cx.is_same(it.master.address(), &address))
    });
    let is_down = cx.tilt_since.is_none() && group.as_ref().is_some_and(|it| it.master.is_down());
    let mut vote = (None, 0);
    if let (Some(group), Some(candidate)) = (group, parse_id(call.args[3])) {
        group.consider_vote(cx, candidate, Epoch::try_from(epoch).unwrap_or(0));
        let name = group.name.clone();
        if group.vote.is_unsaved {
            call.machine.save(call.host);
        }
        vote = call.machine.groups[&name].vote.saved();
    }
    call.out.array(3);
    call.out.flag(is_down);
    call.out.bulk(vote.0.unwrap_or("*"));
    call.out.integer(vote.1.cast_signed());
    Ok(())
}

pub fn failover(call: &mut Call) -> Outcome {
    let Machine {
        cx, groups, peers, ..
    } = call.machine;
    let group = find(groups, call.args[0])?;
    if group.failover.is_some() {
        return Err(Error::fixed("INPROG Failover already in progress"));
    }
    if group.best_replica(cx).is_none() {
        return Err(Error::fixed("NOGOODSLAVE No suitable replica to promote"));
    }
    log::info!("Failing over '{}' at a client's request", group.name);
    group.stand(cx, true);
    group.advance(cx, peers);
    call.out.ok();
    Ok(())
}

pub fn reset(call: &mut Call) -> Outcome {
    let Machine {
        cx, groups, peers, ..
    } = call.machine;
    let mut count = 0;
    for group in groups
        .values_mut()
        .filter(|it| glob_matches(call.args[0], it.name.as_bytes()))
    {
        group.reset(cx, group.current_master().clone());
        group.forget_voters(cx, peers);
        group.warn(cx, "+reset-master", Member::Master);
        count += 1;
    }
    call.out.count(count);
    Ok(())
}

pub fn simulate_failure(call: &mut Call) -> Outcome {
    let mut crashes = Crashes::default();
    for word in call.args {
        match &word.to_ascii_lowercase()[..] {
            b"crash-after-election" => crashes.after_election = true,
            b"crash-after-promotion" => crashes.after_promotion = true,
            b"help" => {
                call.machine.cx.crashes = crashes;
                call.out
                    .bulks(["crash-after-election", "crash-after-promotion"]);
                return Ok(());
            }
            _ => return Err(Error::fixed("ERR Unknown failure simulation specified")),
        }
    }
    log::warn!("This sentinel will exit during its next failover, as SIMULATE-FAILURE asked");
    call.machine.cx.crashes = crashes;
    call.out.ok();
    Ok(())
}

impl Machine {
    /// PUBLISH, by which other sentinels greet us directly.
    pub fn publish(
        &mut self,
        now: Millis,
        channel: &[u8],
        message: &[u8],
        out: &mut Reply,
    ) -> Outcome {
        if channel != HELLO_CHANNEL.as_bytes() {
            return Err(Error::fixed(
                "ERR Only HELLO messages are accepted by Sentinel instances.",
            ));
        }
        self.set_time(now);
        if let Some(hello) = Hello::parse(message) {
            self.hello_received(hello);
        }
        out.count(1);
        Ok(())
    }
}
