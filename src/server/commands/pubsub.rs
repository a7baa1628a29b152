//! Publish and subscribe.

use crate::engine::prelude::*;
use crate::engine::{Core, Topic};
use crate::protocol::glob_matches;
use crate::stats::info::Info;
use Topic::{Channel, Pattern, ShardChannel};

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let anytime = PUBSUB | LOADING | STALE;
    let listening = |name, arity, handler| row(name, arity, handler).flags(anytime | NOSCRIPT).reach(Reach::AllShards);
    let sending = |name, handler| row(name, 3, handler).flags(anytime | FAST | MAY_REPLICATE);
    let asking = |name, arity, handler| row(name, arity, handler).flags(anytime);
    vec![
        listening("subscribe", -2, |call, args, out| subscribe(Channel, call, args, out)).flags(SENTINEL).doc("2.0.0", "Listens to channels."),
        listening("psubscribe", -2, |call, args, out| subscribe(Pattern, call, args, out)).flags(SENTINEL).doc("2.0.0", "Listens to the channels that match patterns."),
        listening("ssubscribe", -2, |call, args, out| subscribe(ShardChannel, call, args, out)).keys(keys_from(1, NOT_KEY)).doc("7.0.0", "Listens to shard channels."),
        listening("unsubscribe", -1, |call, args, out| unsubscribe(Channel, call, args, out)).flags(SENTINEL).doc("2.0.0", "Stops listening to some channels, or to all."),
        listening("punsubscribe", -1, |call, args, out| unsubscribe(Pattern, call, args, out)).flags(SENTINEL).doc("2.0.0", "Stops listening to some patterns, or to all."),
        listening("sunsubscribe", -1, |call, args, out| unsubscribe(ShardChannel, call, args, out)).keys(keys_from(1, NOT_KEY)).doc("7.0.0", "Stops listening to some shard channels, or to all."),
        sending("publish", |call, args, out| publish(Channel, call, args, out)).flags(SENTINEL).doc("2.0.0", "Sends a message to a channel's subscribers."),
        sending("spublish", |call, args, out| publish(ShardChannel, call, args, out)).keys(key(1, NOT_KEY)).doc("7.0.0", "Sends a message to a shard channel's subscribers."),
        asking("pubsub|channels", -2, |call, args, out| channels(Channel, call, args, out)).usage("[<pattern>]").doc("2.8.0", "Lists the channels that have subscribers."),
        asking("pubsub|shardchannels", -2, |call, args, out| channels(ShardChannel, call, args, out)).usage("[<pattern>]").doc("7.0.0", "Lists the shard channels that have subscribers."),
        asking("pubsub|numsub", -2, |call, args, out| numsub(Channel, call, args, out)).usage("[<channel> ...]").doc("2.8.0", "Counts the subscribers of channels."),
        asking("pubsub|shardnumsub", -2, |call, args, out| numsub(ShardChannel, call, args, out)).usage("[<channel> ...]").doc("7.0.0", "Counts the subscribers of shard channels."),
        asking("pubsub|numpat", 2, numpat).doc("2.8.0", "Counts the patterns that have subscribers."),
    ]
}

fn confirm(topic: Topic, name: Option<&[u8]>, call: &Call, args: &Args, out: &mut Reply) {
    let count = |topic| call.session.count_subscriptions(topic);
    out.push(3);
    out.bulk(args.name());
    out.bulk_or_null(name);
    out.count(match topic {
        Channel | Pattern => count(Channel) + count(Pattern),
        ShardChannel => count(ShardChannel),
    });
}

fn subscribe(topic: Topic, call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    if topic == ShardChannel && !call.session.caller.may_block {
        return Err(Error::fixed(
            "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client",
        ));
    }
    for name in args.rest() {
        call.subscribe(topic, name);
        confirm(topic, Some(name), call, args, out);
    }
    Ok(())
}

fn unsubscribe(topic: Topic, call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let all = args.is_empty().then(|| call.session.subscriptions(topic));
    if all.as_ref().is_some_and(Vec::is_empty) {
        confirm(topic, None, call, args, out);
    }
    let all = all.iter().flatten().map(|name| &**name);
    for name in all.chain(args.rest().iter().copied()) {
        call.unsubscribe(topic, name);
        confirm(topic, Some(name), call, args, out);
    }
    Ok(())
}

fn publish(topic: Topic, call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    // A message is logged for replicas. One read back from a file was delivered in its day.
    if call.session.caller.replays && call.session.card.is_internal() {
        out.count(0);
        return Ok(());
    }
    out.count(call.core.publish(topic, channel, payload));
    // In a cluster, the bus carries a message and the log does not.
    if call.core.policy.config.cluster_enabled {
        crate::cluster::publish(call.core.shared, topic, channel, payload);
    } else {
        call.db().log_anyway();
    }
    Ok(())
}

fn channels(topic: Topic, call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let pattern = args.optional();
    if !args.is_empty() {
        return Err(args.subcommand_syntax());
    }
    let census = call.core.shared.census();
    let matches = |name: &&[u8]| pattern.is_none_or(|pattern| glob_matches(pattern, name));
    out.bulks(Vec::from_iter(census.names(topic).filter(matches)));
    Ok(())
}

fn numsub(topic: Topic, call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let census = call.core.shared.census();
    out.array(2 * args.len());
    for name in args.rest() {
        out.bulk(name);
        out.count(census.subscribers(topic, name));
    }
    Ok(())
}

fn numpat(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.count(call.core.shared.census().names(Pattern).len());
    Ok(())
}

pub fn info(core: &mut Core, info: &mut Info) {
    let census = core.shared.census();
    info.field("pubsub_channels", census.names(Channel).len());
    info.field("pubsub_patterns", census.names(Pattern).len());
    info.field("pubsubshard_channels", census.names(ShardChannel).len());
}
