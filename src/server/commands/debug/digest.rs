//! DEBUG DIGEST and DIGEST-VALUE: equal data gives equal digests, whatever its encoding, the order
//! it came in, or the thread count. They are not Redis's digests.

use crate::engine::prelude::*;
use crate::keyspace::{Caller, Db, Entry, Millis};
use crate::types::Value;
use crate::types::table::Keyed;
use sha1_smol::Sha1;

/// All zeroes stands for no data.
type Digest = [u8; 20];

fn in_order(parts: impl IntoIterator<Item: AsRef<[u8]>>) -> Digest {
    let mut hasher = Sha1::new();
    for part in parts {
        hasher.update(&part.as_ref().len().to_le_bytes());
        hasher.update(part.as_ref());
    }
    hasher.digest().bytes()
}

fn in_any_order(distinct: impl Iterator<Item = Digest>) -> Digest {
    distinct.fold(Digest::default(), |sum, next| {
        std::array::from_fn(|at| sum[at] ^ next[at])
    })
}

/// As in Redis, it covers whether there is an expiry, and not its time.
fn of_value(entry: &Entry, now: Millis) -> Digest {
    let content = match entry.value() {
        None | Some(Value::String(_) | Value::SharedString(_)) => in_order(entry.string()),
        Some(Value::List(list)) => in_order(list.iter()),
        Some(Value::Set(set)) => in_any_order(set.iter().map(|member| in_order([member]))),
        Some(Value::Hash(hash)) => in_any_order(
            hash.iter(now)
                .map(|field| in_order([field.name, field.value, &[field.expiry.is_some().into()]])),
        ),
        Some(Value::SortedSet(set)) => {
            // Adding zero makes -0 and 0 one score.
            in_order(
                set.iter()
                    .map(|(member, score)| in_order([member, &(score + 0.0).to_le_bytes()])),
            )
        }
        Some(Value::Stream(stream)) => in_order(stream.entries().iter().map(|entry| {
            let fields = in_order(entry.fields().flat_map(|(name, value)| [name, value]));
            in_order([&u128::from(entry.id).to_le_bytes()[..], &fields])
        })),
        Some(Value::Bloom(filter)) => in_order(filter.layers().iter().map(|layer| &layer.bits)),
    };
    in_order([
        entry.kind().name().as_bytes(),
        &content,
        &[entry.expiry().is_some().into()],
    ])
}

/// A view in which keys that are past their time still count, as they do for DBSIZE.
pub fn stored<'a>(call: &'a mut Call, db: usize) -> Db<'a> {
    let caller = Caller {
        db,
        replays: true,
        ..Caller::default()
    };
    call.core.workspace.db(caller, &[])
}

pub fn dataset(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let databases = (0..call.core.policy.config.databases).map(|index| {
        let db = stored(call, index);
        let of_key = |entry: &Entry| {
            in_order([
                &index.to_le_bytes(),
                entry.key(),
                &of_value(entry, db.now()),
            ])
        };
        in_any_order(db.entries().map(of_key))
    });
    out.simple(hex::encode(in_any_order(databases)));
    Ok(())
}

pub fn values(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let db = stored(call, call.session.caller.db);
    out.array(args.len());
    for key in args.rest() {
        let digest = db.peek(key).map(|entry| of_value(entry, db.now()));
        out.simple(hex::encode(digest.unwrap_or_default()));
    }
    Ok(())
}
