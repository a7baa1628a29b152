//! DEBUG DIGEST and DIGEST-VALUE.

use crate::engine::prelude::*;
use crate::keyspace::{Caller, Db};
use crate::rdb::Digest;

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
    let mut digest = Digest::default();
    for index in 0..call.core.policy.config.databases {
        digest = digest.then_database(index, stored(call, index).entries());
    }
    out.simple(hex::encode(digest));
    Ok(())
}

pub fn values(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let db = stored(call, call.session.caller.db);
    out.array(args.len());
    for key in args.rest() {
        let digest = db.peek(key).map(Digest::of_value);
        out.simple(hex::encode(digest.unwrap_or_default()));
    }
    Ok(())
}
