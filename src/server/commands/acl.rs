//! AUTH and ACL, and the users' part in start-up, CONFIG and INFO.

use super::client::describe;
use crate::acl::{DEFAULT_USER, Reason, User, Users};
use crate::config::{Config, DirectiveLines};
use crate::engine::prelude::*;
use crate::engine::{Access, Core, Denials};
use crate::stats::info::Info;
use std::path::PathBuf;
use std::sync::Arc;

const MAX_PASSWORD_BITS: i64 = 4096;
const DEFAULT_PASSWORD_BITS: i64 = 256;
const DEFAULT_LOG_ENTRIES: i64 = 10;
/// An error repeats at most this much of an unknown category.
const MAX_QUOTED_BYTES: usize = 128;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let acl = |name, arity, handler| row(name, arity, handler).flags(NOSCRIPT | LOADING | STALE | SENTINEL);
    let admin = |name, arity, handler| acl(name, arity, handler).flags(ADMIN);
    let changing = |name, arity, handler| admin(name, arity, handler).reach(Reach::Exclusive);
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    vec![
        acl("acl|cat", -2, cat).usage("[<category>]").doc("6.0.0", "Names the categories, or the commands in one."),
        changing("acl|deluser", -3, deluser).tips(everywhere).usage("<user> [<user> ...]").doc("6.0.0", "Removes users, and closes their connections."),
        admin("acl|dryrun", -4, dryrun).usage("<user> <command> [<argument> ...]").doc("7.0.0", "Says whether a user could run a command, and does not run it."),
        acl("acl|genpass", -2, genpass).usage("[<bits>]").doc("6.0.0", "Makes a random password, of 256 bits unless told otherwise."),
        admin("acl|getuser", 3, getuser).usage("<user>").doc("6.0.0", "Describes a user."),
        admin("acl|list", 2, list).doc("6.0.0", "Gives each user as a line of the ACL file."),
        changing("acl|load", 2, load).doc("6.0.0", "Replaces all users with those in the ACL file."),
        admin("acl|log", -2, log).usage("[<count> | RESET]").doc("6.0.0", "Gives the latest refusals, or forgets them."),
        changing("acl|save", 2, save).tips(everywhere).doc("6.0.0", "Writes all users to the ACL file."),
        changing("acl|setuser", -3, setuser).tips(everywhere).usage("<user> [<rule> ...]").doc("6.0.0", "Makes or changes a user: by all of the rules, or by none."),
        admin("acl|users", 2, users).doc("6.0.0", "Names the users."),
        acl("acl|whoami", 2, whoami).doc("6.0.0", "Names the connection's user."),
    ]
}

/// The users at start-up.
pub fn start(core: &mut Core) -> Result<(), String> {
    let access = Access::new(core.shared.commands.all(), describe);
    let users = Users::from_config(Arc::clone(access.users.catalog()), &core.policy.config);
    core.change_policy(|policy| policy.access = Arc::new(access));
    core.set_users(users.map_err(|error| error.to_string())?);
    Ok(())
}

pub fn follow_config(core: &mut Core, old: &Config, new: &Config) {
    if old.requirepass != new.requirepass {
        let mut users = core.policy.access.users.clone();
        users.set_default_password(new.requirepass.as_deref());
        core.set_users(users);
    }
}

pub fn config_lines(core: &mut Core) -> Option<DirectiveLines> {
    Some(core.policy.access.users.config_lines(&core.policy.config))
}

pub fn info(core: &mut Core, info: &mut Info) {
    let log = core.shared.singleton::<Denials>().lock();
    info.field("acl_access_denied_auth", log.total(Reason::Auth));
    info.field("acl_access_denied_cmd", log.total(Reason::Command));
    info.field("acl_access_denied_key", log.total(Reason::Key));
    info.field("acl_access_denied_channel", log.total(Reason::Channel));
}

pub fn reset_stats(core: &mut Core) {
    core.shared.singleton::<Denials>().lock().reset_totals();
}

pub fn auth(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let default = call.core.policy.access.users.default_user();
    let (name, password) = match *args.rest() {
        [_] if default.takes_any_password() => {
            return Err(Error::fixed(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        [password] => (DEFAULT_USER, password),
        [name, password] => (name, password),
        _ => return Err(Error::SYNTAX),
    };
    call.log_in(name, password, args.words())?;
    out.ok();
    Ok(())
}

/// The one argument that may follow a subcommand.
fn optional_argument<'a>(args: &mut Args<'a>) -> Result<Option<&'a [u8]>, Error> {
    match args.len() {
        0 | 1 => Ok(args.peek()),
        _ => Err(args.subcommand_syntax()),
    }
}

fn cat(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let Some(name) = optional_argument(args)? else {
        out.bulks(Vec::from_iter(Categories::all().names()));
        return Ok(());
    };
    let quoted = &name[..name.len().min(MAX_QUOTED_BYTES)];
    let category = Categories::named(name)
        .ok_or_else(|| Error::quoting("ERR Unknown category '", quoted, "'"))?;
    let members = call.core.policy.access.users.catalog();
    out.bulks(Vec::from_iter(
        members.in_category(category).map(|it| &it.name),
    ));
    Ok(())
}

fn setuser(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let policy = &call.core.policy;
    let mut users = policy.access.users.clone();
    users.set_user(args.bytes()?, args.rest(), policy.config.acl_pubsub_default)?;
    replace_users(call, users, |_| false);
    out.ok();
    Ok(())
}

fn deluser(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut users = call.core.policy.access.users.clone();
    out.count(users.delete(args.rest())?);
    replace_users(call, users, |_| false);
    Ok(())
}

/// Closes the connections whose user has gone or `is_new`, and the subscribers who lose a channel.
fn replace_users(call: &mut Call, users: Users, is_new: impl Fn(&User) -> bool) {
    for card in call.core.cards() {
        let user = users.get(card.labels.lock().user());
        if user.is_some_and(|user| !is_new(user) && !card.has_channel_forbidden_to(user)) {
            continue;
        }
        match card.id == call.session.card.id {
            true => call.session.close_after_reply(),
            false => call.core.kill(&card),
        }
    }
    call.core.set_users(users);
}

fn acl_file(call: &Call) -> Result<PathBuf, Error> {
    call.core.policy.config.aclfile.clone().ok_or(Error::fixed(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify \
         users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a \
         Redis configuration file set) in order to store users in the Redis configuration.",
    ))
}

fn load(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let policy = &call.core.policy;
    let mut users = policy.access.users.clone();
    users.load_file(&acl_file(call)?, policy.config.acl_pubsub_default)?;
    // As in Redis 7.2, the file's users are new ones, even under the old names.
    replace_users(call, users, |user| user.name() != DEFAULT_USER);
    out.ok();
    Ok(())
}

fn save(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    call.core.policy.access.users.save_file(&acl_file(call)?)?;
    out.ok();
    Ok(())
}

fn getuser(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    match call.core.policy.access.users.get(args.bytes()?) {
        Some(user) => user.write_details(out),
        None => out.null(),
    }
    Ok(())
}

fn list(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let users = call.core.policy.access.users.iter();
    out.bulks(users.map(|user| user.description()));
    Ok(())
}

fn users(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.bulks(call.core.policy.access.users.iter().map(|it| it.name()));
    Ok(())
}

fn whoami(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk(call.session.card.labels.lock().user());
    Ok(())
}

fn genpass(_: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let bits = match optional_argument(args)? {
        Some(_) => args.integer()?,
        None => DEFAULT_PASSWORD_BITS,
    };
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        return Err(Error::new(format!(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to {MAX_PASSWORD_BITS}"
        )));
    }
    let mut secret = vec![0; (bits as usize).div_ceil(8)];
    let random = crate::tls::crypto().secure_random;
    (random.fill(&mut secret)).map_err(|_| Error::fixed("ERR The system gave no random bytes"))?;
    out.bulk(&hex::encode(secret)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

fn log(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let log = call.core.shared.singleton::<Denials>();
    let count = match optional_argument(args)? {
        None => DEFAULT_LOG_ENTRIES,
        Some(_) if args.keyword("RESET") => {
            log.lock().clear();
            out.ok();
            return Ok(());
        }
        Some(_) => args.integer()?,
    };
    let now = call.core.clock as i64;
    log.lock().write_latest(count.max(0) as usize, now, out);
    Ok(())
}

fn dryrun(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (access, name, words) = (&call.core.policy.access, args.bytes()?, args.rest());
    let user = (access.users.get(name))
        .ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let command = (call.core.shared.commands.find_by_any_name(words))
        .ok_or_else(|| Error::quoting("ERR Command '", words[0], "' not found"))?;
    if !command.spec.accepts(words.len()) {
        return Err(Error::wrong_arity(command.spec.name));
    }
    match access.permits(user, command, words, |it| Error::new(it.explanation(user))) {
        Ok(()) => out.ok(),
        Err(refusal) => out.bulk(refusal.text()),
    }
    Ok(())
}
