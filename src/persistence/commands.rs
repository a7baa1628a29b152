//! SAVE, BGSAVE, BGREWRITEAOF, LASTSAVE, what FLUSHALL owes the disk, and DEBUG's reloads.

use super::load::{self, Loader};
use super::source::Source;
use super::state::{JobKind, changes, state};
use super::store::Store;
use super::{aof, lifecycle, save, schedule};
use crate::commands::{Handler, Row};
use crate::engine::prelude::*;
use crate::engine::{Core, Needs, Rank, until, with_core};

const SAVE_IN_PROGRESS: Error = Error::fixed("ERR Background save already in progress");

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let admin = ADMIN | NOSCRIPT | NO_ASYNC_LOADING;
    vec![
        row("save", 1, save).flags(admin | NO_MULTI | ENDS_RUN).reach(Reach::AllShards).doc("1.0.0", "Saves a snapshot, and replies when it is on disk."),
        row("bgsave", -1, bgsave).flags(admin).reach(Reach::AllShards).doc("1.0.0", "Starts saving a snapshot."),
        row("bgrewriteaof", 1, bgrewriteaof).flags(admin).reach(Reach::AllShards).doc("1.0.0", "Starts replacing the AOF with a new base."),
        row("lastsave", 1, lastsave).flags(LOADING | STALE | FAST).acl(Categories::ADMIN | Categories::DANGEROUS).tips("nondeterministic_output").doc("1.0.0", "Gives the Unix time of the last good snapshot."),
    ]
}

/// Takes FLUSHALL out of the commands on data, and makes of it one that also saves.
pub fn saving_flushall(data: &mut Vec<Row<Handler>>) -> ServerRow {
    let place = data.iter().position(|row| row.spec.name == "flushall");
    let plain = data.remove(place.expect("FLUSHALL is a command on data"));
    let needs = |core: &Core, _: &_, _: &[&[u8]]| Needs {
        exclusive: !core.policy.config.save.is_empty(),
        ..Needs::default()
    };
    let mut row = row("flushall", plain.spec.arity, flushall).needs(needs);
    row.spec = plain.spec;
    row
}

fn flushall(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    crate::commands::flushall(&mut call.db(), args, out)?;
    let core = &mut *call.core;
    if core.policy.config.save.is_empty() || core.policy.guards.has(Rank::Loading) {
        save::cancel(core, JobKind::BackgroundSave);
    } else if call.session.caller.may_block && core.is_exclusive() {
        // As in Redis, a failure is logged and is no failure of the command.
        let _ = save::on_the_spot(core, &Default::default());
    } else {
        // A snapshot must not hold half of a transaction.
        save::cancel(core, JobKind::BackgroundSave);
        state(core).saves.is_scheduled = true;
        schedule::soon(core);
    }
    Ok(())
}

fn save(call: &mut Call, _: &mut Args, _: &mut Reply) -> Outcome {
    if state(call.core).job_of(JobKind::BackgroundSave).is_some() {
        return Err(SAVE_IN_PROGRESS);
    }
    let begin = |core: &mut Core, holds_all| {
        let mut state = state(core);
        let job = (state.job.is_none()).then(|| state.begin_job(JobKind::Save))?;
        drop(state);
        Some(save::in_background(core, job, holds_all))
    };
    let (client, begun) = (call.session.card.client, begin(call.core, true));
    call.session.suspend();
    call.core.spawn(async move {
        let is_saved = match begun {
            Some(saving) => saving.await,
            None => until(|core| begin(core, false)).await.await,
        };
        let reply = |out: &mut Reply| {
            if is_saved {
                out.ok()
            } else {
                out.error(&Error::fixed("ERR"))
            }
        };
        with_core(|core| core.resume(client, reply));
    });
    Ok(())
}

fn bgsave(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let in_transaction = !call.session.caller.may_block;
    let may_wait = args.keyword("schedule") || in_transaction;
    args.finish()?;
    let mut state = state(call.core);
    match state.job.as_ref().map(|job| job.kind) {
        Some(JobKind::BackgroundSave) => return Err(SAVE_IN_PROGRESS),
        Some(JobKind::Rewrite) if !may_wait => {
            return Err(Error::fixed(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
                 SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        None if !in_transaction => {
            schedule::start(call.core, state, JobKind::BackgroundSave, true);
            out.simple("Background saving started");
        }
        _ => {
            state.saves.is_scheduled = true;
            schedule::soon(call.core);
            out.simple("Background saving scheduled");
        }
    }
    Ok(())
}

fn bgrewriteaof(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let mut state = state(call.core);
    if state
        .job_of(JobKind::Rewrite)
        .is_some_and(|job| !job.is_cancelled())
    {
        return Err(Error::fixed(
            "ERR Background append only file rewriting already in progress",
        ));
    }
    let config = &call.core.policy.config;
    let (is_on, store) = (config.appendonly, Store::of_aof(config));
    let is_stopping = state.aof.as_mut().is_some_and(|open| {
        // After a change of `dir`, the AOF is closed and then made anew there.
        if open.journal.store != store && !std::mem::replace(&mut open.is_stopping, true) {
            call.core.spawn(aof::stop());
        }
        open.is_stopping || !is_on
    });
    if state.job.is_none() && call.session.caller.may_block && !is_stopping {
        schedule::start(call.core, state, JobKind::Rewrite, true);
        out.simple("Background append only file rewriting started");
    } else {
        state.rewrites.is_scheduled = true;
        schedule::soon(call.core);
        out.simple("Background append only file rewriting scheduled");
    }
    Ok(())
}

fn lastsave(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.integer(state(call.core).last_save_time as i64);
    Ok(())
}

fn refuse_while_loading(core: &Core) -> Outcome {
    match core.policy.guards.has(Rank::Loading) {
        true => Err(load::LOADING),
        false => Ok(()),
    }
}

pub fn reload(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (mut merges, mut flushes, mut saves) = (false, true, true);
    while let Some(option) = args.word() {
        match option.upper() {
            b"MERGE" => merges = true,
            b"NOFLUSH" => flushes = false,
            b"NOSAVE" => saves = false,
            _ => {
                return Err(Error::fixed(
                    "ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.",
                ));
            }
        }
    }
    let core = &mut *call.core;
    refuse_while_loading(core)?;
    // A key that went with no deletion in the log would live on in the AOF and on replicas.
    let keeps_expired = core.policy.logging;
    if saves {
        let options = super::snapshot::Options {
            keeps_expired,
            ..Default::default()
        };
        save::on_the_spot(core, &options).map_err(|_| Error::fixed("ERR"))?;
    }
    let failed = |reason: &dyn std::fmt::Display| {
        log::warn!("DEBUG RELOAD failed: {reason}");
        Error::fixed("ERR Error trying to load the RDB dump, check server logs.")
    };
    let source =
        Source::find(&Store::of_snapshot(&core.policy.config)).map_err(|it| failed(&it))?;
    let source = source.ok_or_else(|| failed(&"there is no snapshot"))?;
    let loaded = Loader::new(core, keeps_expired)
        .files(&source.bases)
        .map_err(|it| failed(&it))?;
    let installed = if flushes {
        loaded.install(core)
    } else {
        loaded.merge(core, merges)
    };
    installed.map_err(|error| failed(&String::from_utf8_lossy(error.text())))?;
    match saves {
        true => state(core).changes_at_last_save = changes(core.shared),
        false => aof::restart_aof(core),
    }
    log::info!("DB reloaded by DEBUG RELOAD");
    out.ok();
    Ok(())
}

pub fn loadaof(call: &mut Call, _: &mut Args, _: &mut Reply) -> Outcome {
    refuse_while_loading(call.core)?;
    if !call.session.caller.may_block {
        return Err(Error::fixed("ERR Command not allowed inside a transaction"));
    }
    let client = call.session.card.client;
    call.session.suspend();
    load::begin(call.core, 0);
    call.core.spawn(async move {
        until(|core| state(core).job_of(JobKind::Rewrite).is_none().then_some(())).await;
        let store = with_core(|core| {
            let open = state(core)
                .aof
                .as_ref()
                .map(|aof| aof.journal.store.clone());
            open.unwrap_or_else(|| Store::of_aof(&core.policy.config))
        });
        aof::stop().await;
        let source = Source::find(&store).inspect_err(|fault| log::warn!("{fault}"));
        let source = source.ok().flatten();
        let reply = match source {
            Some(_) => Reply::ok,
            None => |out: &mut Reply| {
                out.error(&Error::fixed(
                    "ERR Error trying to load the AOF files, check server logs.",
                ))
            },
        };
        lifecycle::recover_or_exit(source).await;
        with_core(|core| core.resume(client, reply));
    });
    Ok(())
}
