//! A stream, step by step: its nodes, its history, and each group with its consumers.

use super::listpack::Listpack;
use super::sink::Sink;
use super::value::STEP_ELEMENTS;
use crate::rdb::Version;
use crate::rdb::codes::{ABSENT, ACTIVE_TIMES_AUX, MAX_NAME_EXPANSION, entry_flag, opcode};
use crate::types::stream::{Consumer, Entry, Group, Stream, StreamId};
use std::sync::Arc;

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Start,
    NodesFrom(StreamId),
    History,
    Group,
    PendingFrom(StreamId),
    Consumer,
    OwnedFrom(StreamId),
}

/// The group and the consumer in hand are the first whose names are not below these.
#[derive(Clone, Default)]
pub struct StreamPlace {
    stage: Stage,
    group: Arc<[u8]>,
    consumer: Arc<[u8]>,
}

impl StreamPlace {
    fn at(&self, stage: Stage) -> Option<Self> {
        Some(Self {
            stage,
            ..self.clone()
        })
    }
}

/// The lowest name above this one.
fn after(name: &[u8]) -> Arc<[u8]> {
    [name, &[0]].concat().into()
}

fn id_bytes(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn write_id(id: StreamId, sink: &mut Sink) {
    sink.length(id.ms);
    sink.length(id.seq);
}

fn active_time(consumer: &Consumer) -> [u8; 8] {
    consumer.active_time.unwrap_or(ABSENT).to_le_bytes()
}

/// Writes the aux field that holds what version 10 has no room for. Redis skips it.
pub fn write_active_times(stream: &Stream, sink: &mut Sink) {
    let consumers = stream.groups().flat_map(|(_, group)| group.consumers());
    if stream.groups().len() > 0 {
        sink.raw([opcode::AUX]);
        sink.string(ACTIVE_TIMES_AUX);
        sink.built_string(|times| times.extend(consumers.flat_map(active_time)));
    }
}

/// Writes one step, and gives the next if there is one.
pub fn step(
    stream: &Stream,
    version: Version,
    place: &StreamPlace,
    sink: &mut Sink,
) -> Option<StreamPlace> {
    let entries = stream.entries();
    match place.stage {
        Stage::Start => {
            sink.count(entries.node_count());
            place.at(Stage::NodesFrom(StreamId::MIN))
        }
        Stage::NodesFrom(from) => {
            let Some((filed_under, node)) = entries.node_from(from) else {
                return place.at(Stage::History);
            };
            write_node(&Vec::from_iter(node), sink);
            place.at(filed_under
                .successor()
                .map_or(Stage::History, Stage::NodesFrom))
        }
        Stage::History => {
            let history = entries.history();
            sink.count(entries.len());
            for id in [history.last_id, entries.first_id(), history.max_deleted_id] {
                write_id(id, sink);
            }
            sink.length(history.added);
            sink.count(stream.groups().len());
            place.at(Stage::Group)
        }
        _ => {
            let (name, group) = stream.group_from(&place.group)?;
            group_step(name, group, version, place, sink)
        }
    }
}

fn write_node(entries: &[Entry], sink: &mut Sink) {
    let first = entries[0];
    let names = || first.fields().map(|(name, _)| name);
    sink.string(&id_bytes(first.id));
    sink.built_string(|bytes| {
        let mut node = Listpack::new(bytes);
        let deleted = 0;
        for count in [entries.len(), deleted, first.fields().len()] {
            node.integer(count as i64);
        }
        names().for_each(|name| node.string(name));
        node.integer(0);
        let mut alike = 0;
        for entry in entries {
            let is_alike = entry.fields().map(|(name, _)| name).eq(names());
            alike += usize::from(is_alike);
            // Writing the names out now and then keeps any node within what we read.
            let shares_names = is_alike && !alike.is_multiple_of(MAX_NAME_EXPANSION);
            add_entry(&mut node, *entry, first.id, shares_names);
        }
        node.finish();
    });
}

fn add_entry(node: &mut Listpack, entry: Entry, base: StreamId, shares_names: bool) {
    let pairs = entry.fields().len() as i64;
    node.integer(if shares_names {
        entry_flag::SHARES_NAMES
    } else {
        0
    });
    node.integer(entry.id.ms.wrapping_sub(base.ms) as i64);
    node.integer(entry.id.seq.wrapping_sub(base.seq) as i64);
    if !shares_names {
        node.integer(pairs);
    }
    for (name, value) in entry.fields() {
        if !shares_names {
            node.string(name);
        }
        node.string(value);
    }
    node.integer(3 + if shares_names { pairs } else { 1 + 2 * pairs });
}

fn group_step(
    name: &[u8],
    group: &Group,
    version: Version,
    place: &StreamPlace,
    sink: &mut Sink,
) -> Option<StreamPlace> {
    match (place.stage, group.consumer_from(&place.consumer)) {
        (Stage::Group, _) => {
            sink.string(name);
            write_id(group.last_delivered, sink);
            sink.length(group.entries_read.unwrap_or(ABSENT as u64));
            sink.count(group.pending().len());
            place.at(Stage::PendingFrom(StreamId::MIN))
        }
        (Stage::PendingFrom(from), _) => {
            let mut rest = group.pending().range(from..);
            for (id, pending) in rest.by_ref().take(STEP_ELEMENTS) {
                sink.raw(id_bytes(*id));
                sink.raw(pending.delivery.time.to_le_bytes());
                sink.length(pending.delivery.count);
            }
            if let Some((next, _)) = rest.next() {
                return place.at(Stage::PendingFrom(*next));
            }
            sink.count(group.consumers().len());
            place.at(Stage::Consumer)
        }
        (_, Some(consumer)) => consumer_step(consumer, version, place, sink),
        (_, None) => Some(StreamPlace {
            stage: Stage::Group,
            group: after(name),
            consumer: Arc::default(),
        }),
    }
}

fn consumer_step(
    consumer: &Consumer,
    version: Version,
    place: &StreamPlace,
    sink: &mut Sink,
) -> Option<StreamPlace> {
    let Stage::OwnedFrom(from) = place.stage else {
        sink.string(consumer.name());
        sink.raw(consumer.seen_time.to_le_bytes());
        if version > Version::V10 {
            sink.raw(active_time(consumer));
        }
        sink.count(consumer.pending().len());
        return place.at(Stage::OwnedFrom(StreamId::MIN));
    };
    let mut rest = consumer.pending().range(from..);
    (rest.by_ref().take(STEP_ELEMENTS)).for_each(|id| sink.raw(id_bytes(*id)));
    match rest.next() {
        Some(next) => place.at(Stage::OwnedFrom(*next)),
        None => Some(StreamPlace {
            stage: Stage::Consumer,
            group: place.group.clone(),
            consumer: after(consumer.name()),
        }),
    }
}
