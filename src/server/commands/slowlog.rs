//! SLOWLOG.

use crate::engine::prelude::*;

const DEFAULT_COUNT: i64 = 10;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let slowlog = |name, arity, handler| row(name, arity, handler).flags(ADMIN | LOADING | STALE);
    vec![
        slowlog("slowlog|get", -2, get).tips("request_policy:all_nodes nondeterministic_output").usage("[<count>]").doc("2.2.12", "Gives the latest slow commands: 10, or all for a count of -1."),
        slowlog("slowlog|len", 2, len).tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output").doc("2.2.12", "Counts the entries of the slow log."),
        slowlog("slowlog|reset", 2, reset).tips("request_policy:all_nodes response_policy:all_succeeded").doc("2.2.12", "Empties the slow log."),
    ]
}

fn get(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let count = match args.len() {
        0 => DEFAULT_COUNT,
        1 => args.integer_or(
            -1..=i64::MAX,
            "ERR count should be greater than or equal to -1",
        )?,
        _ => return Err(args.subcommand_syntax()),
    };
    let entries = call
        .core
        .shared
        .slowlog
        .newest(count.try_into().unwrap_or(usize::MAX));
    out.array(entries.len());
    for entry in entries {
        out.array(6);
        for number in [entry.id, entry.unix_seconds, entry.micros] {
            out.integer(number as i64);
        }
        out.bulks(&entry.words);
        out.bulk(entry.address);
        out.bulk(entry.client_name);
    }
    Ok(())
}

fn len(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.count(call.core.shared.slowlog.len());
    Ok(())
}

fn reset(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    call.core.shared.slowlog.clear();
    out.ok();
    Ok(())
}
