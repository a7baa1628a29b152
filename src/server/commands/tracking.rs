//! The subcommands of CLIENT for client-side caching.

use crate::config::Config;
use crate::engine::prelude::*;
use crate::engine::{Card, ClientFlags, Core, Mode, Session, Tracking};
use crate::stats::info::Info;
use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let client = |name, arity, handler| row(name, arity, handler).flags(NOSCRIPT | LOADING | STALE | SENTINEL);
    vec![
        client("client|tracking", -3, tracking).reach(Reach::AllShards).usage("(ON|OFF) [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN] [OPTOUT] [NOLOOP]").doc("6.0.0", "Asks to be told when cached keys change."),
        client("client|caching", 3, caching).usage("(YES|NO)").doc("6.0.0", "Says whether the next command's keys are tracked, under OPTIN or OPTOUT."),
        client("client|getredir", 2, getredir).doc("6.0.0", "Gives the id of the client that gets this one's invalidations."),
        client("client|trackinginfo", 2, trackinginfo).doc("6.2.0", "Describes how the connection tracks keys."),
    ]
}

#[derive(Default)]
struct Options<'a> {
    redirect: Option<Arc<Card>>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Options<'a> {
    fn read(core: &Core, args: &mut Args<'a>) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(word) = args.word() {
            match word.upper() {
                b"REDIRECT" if !args.is_empty() && options.redirect.is_some() => {
                    let error = "ERR A client can only redirect to a single other client";
                    return Err(Error::fixed(error));
                }
                b"REDIRECT" => {
                    let id = args.integer()? as u64;
                    let card = core.shared.directory.lock().get(&id).cloned();
                    let error = "ERR The client ID you want redirect to does not exist";
                    let card = card.filter(|card| !card.is_internal());
                    options.redirect = Some(card.ok_or(Error::fixed(error))?);
                }
                b"PREFIX" => options.prefixes.push(args.bytes()?),
                b"BCAST" => options.broadcast = true,
                b"OPTIN" => options.opt_in = true,
                b"OPTOUT" => options.opt_out = true,
                b"NOLOOP" => options.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn mode_after(&self, old: Option<Mode>) -> Result<Mode, Error> {
        let refusal = |what| {
            Error::new(format!(
                "ERR You can't switch {what} before disabling tracking for this client, and then \
                 re-enabling it with a different mode."
            ))
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            let error = "ERR PREFIX option requires BCAST mode to be enabled";
            return Err(Error::fixed(error));
        }
        if old.is_some_and(|old| (old == Mode::Broadcast) != self.broadcast) {
            return Err(refusal("BCAST mode on/off"));
        }
        match (self.broadcast, self.opt_in, self.opt_out, old) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(Error::fixed(
                "ERR OPTIN and OPTOUT are not compatible with BCAST",
            )),
            (_, true, true, _) => Err(Error::fixed(
                "ERR You can't specify both OPTIN mode and OPTOUT mode",
            )),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(refusal("OPTIN/OPTOUT mode"))
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::AllReads),
        }
    }
}

type Prefixes = BTreeSet<Arc<[u8]>>;

/// Among prefixes that do not overlap each other, only a neighbour can overlap a new one.
fn overlapping<'p>(prefixes: &'p Prefixes, new: &[u8]) -> Option<&'p [u8]> {
    let mut before = prefixes.range::<[u8], _>((Unbounded, Included(new)));
    let mut after = prefixes.range::<[u8], _>((Included(new), Unbounded));
    let shorter = before.next_back().filter(|old| new.starts_with(old));
    let found = shorter.or(after.next().filter(|old| old.starts_with(new)));
    found.map(|old| &**old)
}

fn check_overlaps(existing: &Prefixes, new: &[&[u8]]) -> Result<Prefixes, Error> {
    let refusal = |first: &[u8], which: &str, second: &[u8]| {
        let middle = format!("' overlaps with {which} prefix '");
        let end = b"'. Prefixes for a single client must not overlap.";
        Error::new([b"ERR Prefix '", first, middle.as_bytes(), second, end].concat())
    };
    let mut added = Prefixes::new();
    for &prefix in new {
        if let Some(old) = overlapping(existing, prefix) {
            return Err(refusal(prefix, "an existing", old));
        }
        if let Some(earlier) = overlapping(&added, prefix) {
            return Err(refusal(earlier, "another provided", prefix));
        }
        added.insert(prefix.into());
    }
    Ok(added)
}

fn tracking(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let switch = args.word().ok_or(Error::SYNTAX)?;
    let options = Options::read(call.core, args)?;
    let tracking = match switch.upper() {
        b"OFF" => None,
        b"ON" => {
            let old = call.session.tracking();
            let mode = options.mode_after(old.map(|old| old.mode))?;
            let mut prefixes = old.map(|old| old.prefixes.clone()).unwrap_or_default();
            prefixes.extend(check_overlaps(&prefixes, &options.prefixes)?);
            if options.broadcast && options.prefixes.is_empty() {
                prefixes.insert(Arc::default());
            }
            Some(Tracking {
                mode,
                no_loop: options.no_loop,
                redirect: options.redirect,
                prefixes,
            })
        }
        _ => return Err(Error::SYNTAX),
    };
    call.set_tracking(tracking);
    out.ok();
    Ok(())
}

fn caching(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let tracking = call.session.tracking().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    let (answer, mode, name) = match args.word().ok_or(Error::SYNTAX)?.upper() {
        b"YES" => ("YES", Mode::OptIn, "OPTIN"),
        b"NO" => ("NO", Mode::OptOut, "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if tracking.mode != mode {
        return Err(Error::new(format!(
            "ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {name} mode."
        )));
    }
    call.session.make_caching_exception(true);
    out.ok();
    Ok(())
}

fn redirect_id(session: &Session) -> i64 {
    let id_of = |tracking: &Tracking| tracking.redirect.as_ref().map_or(0, |to| to.id as i64);
    session.tracking().map_or(-1, id_of)
}

fn getredir(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.integer(redirect_id(call.session));
    Ok(())
}

fn trackinginfo(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let (session, tracking) = (&*call.session, call.session.tracking());
    let is = |mode| tracking.is_some_and(|tracking| tracking.mode == mode);
    let has_exception = session.makes_caching_exception();
    let is_broken = session.card.has(ClientFlags::BROKEN_REDIRECT);
    let flags = [
        ("on", tracking.is_some()),
        ("off", tracking.is_none()),
        ("bcast", is(Mode::Broadcast)),
        ("optin", is(Mode::OptIn)),
        ("caching-yes", is(Mode::OptIn) && has_exception),
        ("optout", is(Mode::OptOut)),
        ("caching-no", is(Mode::OptOut) && has_exception),
        ("noloop", tracking.is_some_and(|it| it.no_loop)),
        ("broken_redirect", is_broken),
    ];
    let flags = flags.iter().filter(|(_, is_set)| *is_set);
    out.map(3);
    out.bulk("flags");
    out.set(flags.clone().count());
    flags.for_each(|(name, _)| out.bulk(name));
    out.bulk("redirect");
    out.integer(redirect_id(session));
    out.bulk("prefixes");
    out.bulks(tracking.map_or(&Prefixes::new(), |tracking| &tracking.prefixes));
    Ok(())
}

pub fn follow_config(core: &mut Core, _: &Config, _: &Config) {
    core.trim_tracked_keys();
}

pub fn info(core: &mut Core, info: &mut Info) {
    let tables = || core.workspace.shards().map(|shard| &shard.tracked);
    let keys: usize = tables().map(|table| table.keys()).sum();
    let readers: usize = tables().map(|table| table.readers()).sum();
    info.field("tracking_total_keys", keys);
    info.field("tracking_total_items", readers);
    info.field("tracking_total_prefixes", core.count_tracked_prefixes());
}
