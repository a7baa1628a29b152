//! Commands that set up and end a connection.

use super::client::{check_name, set_name};
use crate::engine::prelude::*;
use crate::engine::{ClientFlags, Replies};
use crate::protocol::Protocol;
use crate::server::REDIS_VERSION;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let always = NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY | ENDS_RUN;
    vec![
        row("ping", -1, ping).flags(FAST | SENTINEL).tips("request_policy:all_shards response_policy:all_succeeded").doc("1.0.0", "Answers PONG, or repeats its argument."),
        row("echo", 2, echo).flags(LOADING | STALE | FAST).doc("1.0.0", "Repeats its argument."),
        row("select", 2, select).flags(LOADING | STALE | FAST).doc("1.0.0", "Chooses the connection's database."),
        row("auth", -2, super::acl::auth).flags(always | SENTINEL).doc("1.0.0", "Logs in, as the default user or as a named one."),
        row("hello", -1, hello).flags(always | SENTINEL).doc("6.0.0", "Chooses the protocol, and describes the server."),
        row("quit", -1, quit).flags(always).doc("1.0.0", "Closes the connection."),
        row("reset", 1, reset).flags(always).needs(|core, session, _| session.needs_to_stop_listening(core)).doc("6.2.0", "Puts the connection back as it was when new."),
    ]
}

fn ping(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let reads_messages = call.session.is_subscribed() && !call.session.caller.in_script;
    match args.rest() {
        words @ ([] | [_]) if reads_messages && !out.is_resp3() => {
            out.bulks([b"pong", words.first().copied().unwrap_or_default()]);
        }
        [] => out.raw(b"+PONG\r\n"),
        [message] => out.bulk(message),
        _ => return Err(args.wrong_arity()),
    }
    Ok(())
}

fn echo(_: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk(args.bytes()?);
    Ok(())
}

fn select(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let config = &call.core.policy.config;
    if config.cluster_enabled && args.clone().integer()? != 0 {
        return Err(Error::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    call.session.caller.db = args.database(config.databases)?;
    out.ok();
    Ok(())
}

fn hello(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let not_a_version = "ERR Protocol version is not an integer or out of range";
    let version = args
        .peek()
        .map(|_| args.integer_or(i64::MIN..=i64::MAX, not_a_version));
    let protocol = match version.transpose()? {
        None => out.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
    };
    let (mut name, mut login) = (None, None);
    while let Some(word) = args.word() {
        match word.upper() {
            b"AUTH" if args.len() >= 2 => login = Some((args.bytes()?, args.bytes()?)),
            b"SETNAME" if !args.is_empty() => name = Some(check_name(args.bytes()?)?),
            _ => {
                return Err(Error::quoting(
                    "ERR Syntax error in HELLO option '",
                    word.text,
                    "'",
                ));
            }
        }
    }
    if let Some((user, password)) = login {
        call.log_in(user, password, args.words())?;
    }
    if !call.session.login.is_authenticated {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    name.inspect(|name| set_name(call, name));
    out.protocol = protocol;
    describe_server(call, out);
    Ok(())
}

fn describe_server(call: &Call, out: &mut Reply) {
    let config = &call.core.policy.config;
    let field = |out: &mut Reply, name, value| {
        out.bulk(name);
        out.bulk(value);
    };
    out.map(if config.sentinel_mode { 6 } else { 7 });
    field(out, "server", "redis");
    field(out, "version", REDIS_VERSION);
    out.bulk("proto");
    out.count(if out.is_resp3() { 3 } else { 2 });
    out.bulk("id");
    out.integer(call.session.card.id as i64);
    field(out, "mode", super::info::mode(config));
    if !config.sentinel_mode {
        field(
            out,
            "role",
            if config.replicaof.is_some() {
                "replica"
            } else {
                "master"
            },
        );
    }
    out.bulk("modules");
    out.array(0);
}

fn quit(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    call.session.close_after_reply();
    out.ok();
    Ok(())
}

fn reset(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    (call.session.caller.db, call.session.caller.no_touch) = (0, false);
    call.session.replies = Replies::On;
    call.session.transaction.discard();
    call.stop_listening();
    let switches = ClientFlags::NO_EVICT | ClientFlags::NO_TOUCH | ClientFlags::READONLY;
    call.session.card.set(switches, false);
    call.core.stop_monitoring(&call.session.card);
    call.session.log_out(&call.core.policy.access);
    set_name(call, b"");
    out.protocol = Protocol::Resp2;
    out.simple("RESET");
    Ok(())
}
