//! The CLUSTER subcommands that change something. All but SAVECONFIG run in an exclusive unit.

use super::as_slot;
use crate::cluster::driver::Cluster;
use crate::cluster::machine::{BUS_PORT_OFFSET, Failover, Machine, SlotChange, SlotSet};
use crate::engine::prelude::*;
use crate::keyspace::{Db, Freeing, SLOTS, Slot};
use crate::protocol::parse_integer;

/// Runs a change whose reply is a status.
fn change_with(
    call: &mut Call,
    out: &mut Reply,
    work: impl FnOnce(&mut Machine, &mut Db) -> Result<String, Error>,
) -> Outcome {
    let cluster = Cluster::of(call.core.shared)?;
    if !call.session.caller.may_block {
        cluster.hold_news(call.core);
    }
    let mut machine = cluster.machine();
    let status = work(&mut machine, &mut call.db())?;
    machine.review_state();
    drop(machine);
    cluster.conclude(call, status, out);
    Ok(())
}

fn change(
    call: &mut Call,
    out: &mut Reply,
    work: impl FnOnce(&mut Machine, &mut Db) -> Outcome,
) -> Outcome {
    change_with(call, out, |machine, db| {
        work(machine, db).map(|()| "OK".into())
    })
}

pub fn meet(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| {
        let (ip, port_text, bus_text) = (args.bytes()?, args.bytes()?, args.optional());
        if !args.is_empty() {
            return Err(args.subcommand_syntax());
        }
        let number = |text, kind| {
            let before = format!("ERR Invalid {kind} port specified: ");
            parse_integer(text).ok_or_else(|| Error::quoting(&before, text, ""))
        };
        let port = number(port_text, "base")?;
        let usual = Ok(port.saturating_add(BUS_PORT_OFFSET.into()));
        let bus_port = bus_text.map_or(usual, |text| number(text, "bus"))?;
        let ports = [port, bus_port].map(|it| u16::try_from(it).ok().filter(|&it| it > 0));
        let (Ok(address), [Some(port), Some(bus_port)]) =
            (String::from_utf8_lossy(ip).parse(), ports)
        else {
            let address = [ip, b":", port_text].concat();
            return Err(Error::quoting(
                "ERR Invalid node address specified: ",
                &address,
                "",
            ));
        };
        machine.meet(address, port, bus_port);
        Ok(())
    })
}

pub fn forget(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| machine.forget(args.bytes()?))
}

fn read_slot(word: &[u8]) -> Result<Slot, Error> {
    let slot = parse_integer(word).and_then(as_slot);
    slot.ok_or(Error::fixed("ERR Invalid or out of range slot"))
}

/// Reads slots, or ranges of them. `objection` says what is wrong with a slot, if anything.
fn read_slots(
    args: &mut Args,
    objection: impl Fn(usize) -> Option<&'static str>,
) -> Result<SlotSet, Error> {
    let width = 1 + usize::from(args.name().ends_with("range"));
    if !args.len().is_multiple_of(width) {
        return Err(args.wrong_arity());
    }
    let slots = args
        .rest()
        .iter()
        .map(|word| read_slot(word).map(Slot::index));
    let mut is_named = vec![false; SLOTS];
    for range in slots.collect::<Result<Vec<_>, _>>()?.chunks(width) {
        let (first, last) = (range[0], range[width - 1]);
        if first > last {
            return Err(Error::new(format!(
                "ERR start slot number {first} is greater than end slot number {last}"
            )));
        }
        for (slot, is_named) in (first..).zip(&mut is_named[first..=last]) {
            let repeated = std::mem::replace(is_named, true).then_some("specified multiple times");
            if let Some(problem) = objection(slot).or(repeated) {
                return Err(Error::new(format!("ERR Slot {slot} {problem}")));
            }
        }
    }
    Ok((0..SLOTS).filter(|&slot| is_named[slot]).collect())
}

pub fn add_slots(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| {
        let assigned = machine.assigned();
        let is_busy = |slot| assigned.contains(slot).then_some("is already busy");
        machine.add_slots(&read_slots(args, is_busy)?)
    })
}

pub fn delete_slots(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| {
        let assigned = machine.assigned();
        let is_free = |slot| (!assigned.contains(slot)).then_some("is already unassigned");
        machine.delete_slots(&read_slots(args, is_free)?);
        Ok(())
    })
}

pub fn flush_slots(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, db| {
        if db.len() > 0 {
            return Err(Error::fixed(
                "ERR DB must be empty to perform CLUSTER FLUSHSLOTS.",
            ));
        }
        machine.delete_slots(&machine.myself().slots.clone());
        Ok(())
    })
}

pub fn set_slot(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, db| {
        if machine.myself().is_replica() {
            return Err(Error::fixed("ERR Please use SETSLOT only with masters."));
        }
        let (slot, action) = (
            read_slot(args.bytes()?)?,
            args.bytes()?.to_ascii_uppercase(),
        );
        let change = match (&action[..], args.rest()) {
            (b"MIGRATING", [name]) => SlotChange::Migrating(name),
            (b"IMPORTING", [name]) => SlotChange::Importing(name),
            (b"NODE", [name]) => SlotChange::Owner(name),
            (b"STABLE", []) => SlotChange::Stable,
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
                ));
            }
        };
        machine.set_slot(slot.index(), change, db.count_in_slot(slot) > 0)
    })
}

pub fn replicate(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, db| {
        machine.replicate(args.bytes()?, db.len() > 0)
    })
}

/// The one optional argument in upper case.
fn read_option(args: &mut Args) -> Result<Option<Vec<u8>>, Error> {
    match args.len() {
        0 | 1 => Ok(args.optional().map(<[u8]>::to_ascii_uppercase)),
        _ => Err(args.subcommand_syntax()),
    }
}

pub fn failover(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| {
        machine.fail_over(match read_option(args)?.as_deref() {
            None => Failover::Agreed,
            Some(b"FORCE") => Failover::Forced,
            Some(b"TAKEOVER") => Failover::Seized,
            Some(_) => return Err(Error::SYNTAX),
        })
    })
}

pub fn bump_epoch(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    change_with(call, out, |machine, _| {
        let word = if machine.bump_epoch() {
            "BUMPED"
        } else {
            "STILL"
        };
        Ok(format!("{word} {}", machine.epochs().1))
    })
}

pub fn set_epoch(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| {
        let epoch = args.integer()?;
        let negative = |_| Error::new(format!("ERR Invalid config epoch specified: {epoch}"));
        machine.set_epoch(epoch.try_into().map_err(negative)?)
    })
}

pub fn reset(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, db| {
        let is_hard = match read_option(args)?.as_deref() {
            None | Some(b"SOFT") => false,
            Some(b"HARD") => true,
            Some(_) => return Err(Error::SYNTAX),
        };
        if machine.myself().is_replica() {
            db.flush(Freeing::Lazily);
            db.log_as(&[b"FLUSHALL"]);
        } else if db.len() > 0 {
            return Err(Error::fixed(
                "ERR CLUSTER RESET can't be called with master nodes containing keys",
            ));
        }
        machine.reset(is_hard);
        Ok(())
    })
}

pub fn save(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let before = "ERR error saving the cluster node config: ";
    let saved = Cluster::of(call.core.shared)?.save();
    saved.map_err(|line| Error::quoting(before, line.as_bytes(), ""))?;
    out.ok();
    Ok(())
}

pub fn drop_packets(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| {
        machine.dropped_kind = args.integer()?.try_into().ok();
        Ok(())
    })
}

pub fn kill_links(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    change(call, out, |machine, _| {
        let (action, way) = (args.bytes()?, args.bytes()?.to_ascii_uppercase());
        let is_inbound = match &way[..] {
            _ if !action.eq_ignore_ascii_case(b"kill") => return Err(Error::SYNTAX),
            b"TO" => Some(false),
            b"FROM" => Some(true),
            b"ALL" => None,
            _ => return Err(Error::SYNTAX),
        };
        let node = machine.find(args.bytes()?)?.name;
        for link in Vec::from_iter(machine.link_reports().filter(|link| link.node == node)) {
            if is_inbound.is_none_or(|it| it == link.is_inbound) {
                machine.close(link.id);
            }
        }
        Ok(())
    })
}
