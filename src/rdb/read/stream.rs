//! A stream, in any of its three forms. Its nodes end where they end in the file.

use super::Input;
use super::blob::{Blob, Packing};
use crate::rdb::codes::{ABSENT, MAX_NAME_EXPANSION, entry_flag, form};
use crate::rdb::error::{Problem, Result, ensure};
use crate::types::set::SetMember;
use crate::types::stream::{
    AppendError, Delivery, Entries, Group, History, NodeLimits, Stream, StreamId,
};
use std::collections::BTreeMap;

const NEW_NODE: NodeLimits = NodeLimits {
    entries: 1,
    bytes: 0,
};
const SAME_NODE: NodeLimits = NodeLimits {
    entries: 0,
    bytes: 0,
};

/// `active_times` has those of the consumers, in order, if an aux field gave them.
pub fn stream(input: &mut Input, form: u8, mut active_times: &[u8]) -> Result<Stream> {
    let mut stream = Stream::default();
    for _ in 0..input.count()? {
        let base = input.string()?.try_into().map(id_from_bytes);
        let base = base.map_err(|_| Problem::Damaged("a stream's node has no ID"))?;
        add_node(stream.entries_mut(), base, input.string()?)?;
    }
    read_history(input, form, stream.entries_mut())?;
    for _ in 0..input.count()? {
        let name = input.owned_string()?;
        let last_delivered = id_from_lengths(input)?;
        let entries_read = match form {
            form::STREAM => stream.entries().added_up_to(last_delivered),
            _ => Some(input.length()?).filter(|&read| read as i64 != ABSENT),
        };
        let mut group = Group::new(last_delivered, entries_read);
        read_consumers(input, form, &mut active_times, &mut group)?;
        ensure(stream.add_group(&name, group), "a stream has a group twice")?;
    }
    Ok(stream)
}

fn id_from_bytes(bytes: [u8; 16]) -> StreamId {
    u128::from_be_bytes(bytes).into()
}

fn id_from_lengths(input: &mut Input) -> Result<StreamId> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn add_node(entries: &mut Entries, base: StreamId, listpack: &[u8]) -> Result<()> {
    const DAMAGE: &str = "a stream's node is damaged";
    let mut blob = Blob::open(Packing::Listpack, listpack)?;
    let (live, deleted) = (blob.integer()? as usize, blob.integer()? as usize);
    let names = (0..blob.integer()?).map(|_| Ok(blob.element()?.text()));
    let names: Vec<_> = names.collect::<Result<_>>()?;
    ensure(blob.integer()? == 0, DAMAGE)?;
    let names_bytes: usize = names.iter().map(|name| name.len()).sum();
    let most_sharers = listpack.len() * MAX_NAME_EXPANSION / names_bytes.max(1);

    let (len_before, mut fields, mut sharers) = (entries.len(), Vec::new(), 0);
    for _ in 0..live.saturating_add(deleted) {
        let flags = blob.integer()?;
        let ms = base.ms.wrapping_add_signed(blob.integer()?);
        let id = StreamId::new(ms, base.seq.wrapping_add_signed(blob.integer()?));
        let shares_names = flags & entry_flag::SHARES_NAMES != 0;
        read_fields(&mut blob, shares_names.then_some(&names), &mut fields)?;
        let elements = 3 + if shares_names {
            names.len()
        } else {
            1 + fields.len()
        };
        ensure(
            blob.integer()? == elements as i64 && !fields.is_empty(),
            DAMAGE,
        )?;
        if flags & entry_flag::DELETED == 0 {
            // Our node shares the names of its first entry, so the first sharer must start one.
            let starts_node = entries.len() == len_before || (shares_names && sharers == 0);
            sharers += usize::from(shares_names);
            ensure(
                sharers <= most_sharers,
                "a stream's node repeats its field names too often",
            )?;
            let appended =
                entries.append(id, &fields, if starts_node { NEW_NODE } else { SAME_NODE });
            appended.map_err(|error| match error {
                AppendError::IdTooSmall => Problem::Damaged("a stream's IDs are out of order"),
                AppendError::TooLarge => Problem::Damaged("a stream's entry is over 1 GB"),
            })?;
        }
    }
    ensure(entries.len() - len_before == live, DAMAGE)?;
    blob.finish()
}

fn read_fields<'a>(
    blob: &mut Blob<'a>,
    shared_names: Option<&[SetMember<'a>]>,
    fields: &mut Vec<SetMember<'a>>,
) -> Result<()> {
    fields.clear();
    if let Some(names) = shared_names {
        for name in names {
            fields.extend([*name, blob.element()?.text()]);
        }
    } else {
        for _ in 0..blob.integer()? {
            fields.extend([blob.element()?.text(), blob.element()?.text()]);
        }
    }
    Ok(())
}

fn read_history(input: &mut Input, form: u8, entries: &mut Entries) -> Result<()> {
    ensure(
        input.count()? == entries.len(),
        "a stream's length is wrong",
    )?;
    let mut history = History {
        last_id: id_from_lengths(input)?,
        max_deleted_id: StreamId::MIN,
        added: entries.len() as u64,
    };
    if form != form::STREAM {
        let _first_id = id_from_lengths(input)?;
        history.max_deleted_id = id_from_lengths(input)?;
        history.added = input.length()?;
    }
    ensure(
        entries.set_history(history).is_ok(),
        "a stream's history contradicts its entries",
    )
}

fn read_consumers(
    input: &mut Input,
    form: u8,
    active_times: &mut &[u8],
    group: &mut Group,
) -> Result<()> {
    let mut unowned = BTreeMap::new();
    for _ in 0..input.count()? {
        let (id, time) = (id_from_bytes(input.array()?), input.time()?);
        let count = input.length()?.min(i64::MAX as u64);
        let is_new = unowned.insert(id, Delivery { time, count }).is_none();
        ensure(is_new, "a group has a pending entry twice")?;
    }
    for _ in 0..input.count()? {
        let (name, seen_time) = (input.owned_string()?, input.time()?);
        let active_time = if form == form::STREAM_WITH_ACTIVE_TIMES {
            input.time()?
        } else if let Some((time, rest)) = active_times.split_first_chunk() {
            *active_times = rest;
            i64::from_le_bytes(*time)
        } else {
            seen_time
        };
        let active_time = Some(active_time).filter(|&time| time != ABSENT);
        ensure(
            group.add_consumer(&name, seen_time, active_time),
            "a group has a consumer twice",
        )?;
        for _ in 0..input.count()? {
            let id = id_from_bytes(input.array()?);
            let delivery = unowned.remove(&id);
            let delivery = delivery.ok_or(Problem::Damaged("a consumer's entry is not pending"))?;
            group.assign(id, &name, delivery);
        }
    }
    ensure(unowned.is_empty(), "a pending entry has no consumer")
}
