//! BITFIELD: a list of operations on integers of any width inside one string.

use super::{SETBIT, offset, pad};
use crate::commands::prelude::*;
use crate::protocol::parse_integer;
use crate::types::bits::{Field, Overflow};
use smallvec::SmallVec;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set,
    Add,
}

struct Operation {
    action: Action,
    field: Field,
    operand: i64,
    overflow: Overflow,
}

impl Operation {
    /// Replies, and says whether the field changed. The string is long enough for a write.
    fn run(&self, string: &mut [u8], out: &mut Reply) -> bool {
        let old = self.field.get(string);
        let wanted = match self.action {
            Action::Get => old.into(),
            Action::Add => i128::from(old) + i128::from(self.operand),
            Action::Set if self.field.signed => self.operand.into(),
            // To Redis, a negative value for an unsigned field is a very large one.
            Action::Set => (self.operand as u64).into(),
        };
        let Some(new) = self.field.fit(wanted, self.overflow) else {
            out.null();
            return false;
        };
        out.integer(if self.action == Action::Set { old } else { new });
        if new != old {
            self.field.set(string, new);
        }
        new != old
    }
}

fn read_field(db: &Db, args: &mut Args) -> Result<Field, Error> {
    let width_up_to = |max, digits| parse_integer(digits).filter(|width| (1..=max).contains(width));
    let (signed, width) = match args.bytes()? {
        [b'i', digits @ ..] => (true, width_up_to(64, digits)),
        [b'u', digits @ ..] => (false, width_up_to(63, digits)),
        _ => (false, None),
    };
    let width = width.ok_or(Error::fixed(
        "ERR Invalid bitfield type. Use something like i16 u8. \
         Note that u64 is not supported but i64 is.",
    ))? as u32;
    let offset = match args.bytes()? {
        [b'#', index @ ..] => offset(db, index, width)?,
        bits => offset(db, bits, 1)?,
    };
    Ok(Field {
        offset,
        width,
        signed,
    })
}

fn read_operations(db: &Db, args: &mut Args) -> Result<SmallVec<[Operation; 8]>, Error> {
    let (mut operations, mut overflow) = (SmallVec::new(), Overflow::Wrap);
    while let Some(word) = args.word() {
        let action = match (word.upper(), args.len()) {
            (b"GET", 2..) => Action::Get,
            (b"SET", 3..) => Action::Set,
            (b"INCRBY", 3..) => Action::Add,
            (b"OVERFLOW", _) => {
                overflow = match args.word().ok_or(Error::SYNTAX)?.upper() {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
                };
                continue;
            }
            _ => return Err(Error::SYNTAX),
        };
        let field = read_field(db, args)?;
        let operand = if action == Action::Get {
            0
        } else {
            args.integer()?
        };
        operations.push(Operation {
            action,
            field,
            operand,
            overflow,
        });
    }
    Ok(operations)
}

/// A BITFIELD that only gets needs only the right to read its key.
pub fn key(words: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut args = Args::new("", words, 2);
    while let Some(word) = args.word() {
        let only_reads = match word.upper() {
            b"GET" => args.take(2).is_ok(),
            b"OVERFLOW" => args.take(1).is_ok(),
            _ => false,
        };
        if !only_reads {
            return visit(1, RW | ACCESS | UPDATE);
        }
    }
    visit(1, RO | ACCESS);
}

pub fn bitfield(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, operations) = (args.bytes()?, read_operations(db, args)?);
    let writes = operations
        .iter()
        .filter(|operation| operation.action != Action::Get);
    let Some(len) = writes.map(|write| write.field.bytes_needed()).max() else {
        return get_all(db, key, &operations, out);
    };
    let mut edit = db.edit_or(key, Vec::new)?;
    let string = &mut *edit;
    let mut changed = pad(string, len);
    out.array(operations.len());
    for operation in &operations {
        changed |= operation.run(string, out);
    }
    if changed {
        edit.changed(SETBIT);
    }
    Ok(())
}

pub fn bitfield_ro(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, operations) = (args.bytes()?, read_operations(db, args)?);
    if operations
        .iter()
        .any(|operation| operation.action != Action::Get)
    {
        return Err(Error::fixed(
            "ERR BITFIELD_RO only supports the GET subcommand",
        ));
    }
    get_all(db, key, &operations, out)
}

fn get_all(db: &mut Db, key: &[u8], gets: &[Operation], out: &mut Reply) -> Outcome {
    let string = db.read_string(key)?.unwrap_or_default();
    out.array(gets.len());
    gets.iter()
        .for_each(|get| out.integer(get.field.get(string)));
    Ok(())
}
