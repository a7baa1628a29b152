//! The `cjson` library, and its settings.
//!
//! The global `cjson` starts every run with the defaults, so a script behaves alike on every core.
//! An instance from `cjson.new` keeps its own settings in a table that its functions capture.

mod decode;
mod encode;

use std::ops::{Index, RangeInclusive};

use super::MAX_CODEC_DEPTH;
use super::lua::{Kind, Lua, Native, Outcome, Raise, Return};

#[derive(Clone, Copy)]
enum Setting {
    SparseAsObject,
    SparseRatio,
    SparseSafeLength,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    /// A position in [`CHOICES`].
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

const CHOICES: [&str; 3] = ["off", "on", "null"];
const OFF: i32 = 0;
const ON: i32 = 1;

/// A value for each [`Setting`], in order.
#[derive(Clone, Copy)]
pub struct JsonSettings([i32; 9]);

impl Index<Setting> for JsonSettings {
    type Output = i32;

    fn index(&self, setting: Setting) -> &i32 {
        &self.0[setting as usize]
    }
}

impl JsonSettings {
    pub const DEFAULT: Self = Self([OFF, 2, 10, 1000, 1000, 14, ON, OFF, ON]);

    /// The settings of the instance whose function is running.
    fn current(lua: &Lua) -> Self {
        if lua.kind(Lua::CAPTURED) == Kind::Nil {
            return lua.with_job(|job| job.json);
        }
        Self(std::array::from_fn(|setting| {
            lua.get_item(Lua::CAPTURED, setting as i32);
            let value = lua.number(-1).map(|value| value as i32);
            lua.pop(1);
            value.unwrap_or(Self::DEFAULT.0[setting])
        }))
    }

    fn change(lua: &Lua, setting: Setting, value: i32) {
        if lua.kind(Lua::CAPTURED) == Kind::Nil {
            return lua.with_job(|job| job.json.0[setting as usize] = value);
        }
        lua.push_number(value);
        lua.set_item(Lua::CAPTURED, setting as i32);
    }

    fn allows_depth(&self, setting: Setting, depth: usize) -> bool {
        depth <= MAX_CODEC_DEPTH.min(self[setting] as usize)
    }
}

const NATIVES: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", |lua| {
        pad_arguments(lua, 3)?;
        choice(lua, Setting::SparseAsObject, &CHOICES[..2])?;
        integer(lua, 2, Setting::SparseRatio, 0..=i32::MAX)?;
        integer(lua, 3, Setting::SparseSafeLength, 0..=i32::MAX)?;
        Ok(Return::Values(3))
    }),
    ("encode_max_depth", |lua| {
        sole_integer(lua, Setting::EncodeDepth, 1..=i32::MAX)
    }),
    ("decode_max_depth", |lua| {
        sole_integer(lua, Setting::DecodeDepth, 1..=i32::MAX)
    }),
    ("encode_number_precision", |lua| {
        sole_integer(lua, Setting::Precision, 1..=14)
    }),
    ("encode_keep_buffer", |lua| {
        sole_choice(lua, Setting::KeepBuffer, &CHOICES[..2])
    }),
    ("encode_invalid_numbers", |lua| {
        sole_choice(lua, Setting::EncodeInvalidNumbers, &CHOICES)
    }),
    ("decode_invalid_numbers", |lua| {
        sole_choice(lua, Setting::DecodeInvalidNumbers, &CHOICES[..2])
    }),
    ("new", |lua| {
        lua.push_table();
        make_instance(lua);
        Return::ONE
    }),
];

pub fn push_library(lua: &Lua) {
    lua.push_nil();
    make_instance(lua);
}

/// Replaces the top value, a table for settings or nil, by an instance whose functions capture it.
fn make_instance(lua: &Lua) {
    lua.push_table();
    for &(name, native) in NATIVES {
        lua.push_copy(-2);
        lua.push_closure(native);
        lua.set_field(-2, name);
    }
    lua.push_null();
    lua.set_field(-2, "null");
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        lua.push_bytes(text);
        lua.set_field(-2, name);
    }
    lua.replace(-2);
}

fn expect_one_argument(lua: &Lua) -> Result<(), Raise> {
    match lua.top() {
        1 => Ok(()),
        _ => Err(Raise::argument(1, "expected 1 argument")),
    }
}

fn pad_arguments(lua: &Lua, count: i32) -> Result<(), Raise> {
    if lua.top() > count {
        return Err(Raise::argument(count + 1, "found too many arguments"));
    }
    lua.set_top(count);
    Ok(())
}

fn sole_integer(lua: &Lua, setting: Setting, range: RangeInclusive<i32>) -> Outcome {
    pad_arguments(lua, 1)?;
    integer(lua, 1, setting, range)
}

fn sole_choice(lua: &Lua, setting: Setting, choices: &[&str]) -> Outcome {
    pad_arguments(lua, 1)?;
    choice(lua, setting, choices)
}

/// Changes a setting if its argument is given, and pushes its value.
fn integer(lua: &Lua, position: i32, setting: Setting, range: RangeInclusive<i32>) -> Outcome {
    if let Some(value) = lua.optional_integer(position)? {
        if !range.contains(&(value as i32)) {
            let (min, max) = range.into_inner();
            let reason = format!("expected integer between {min} and {max}");
            return Err(Raise::argument(1, reason));
        }
        JsonSettings::change(lua, setting, value as i32);
    }
    lua.push_number(JsonSettings::current(lua)[setting]);
    Return::ONE
}

/// Changes a setting if the first argument is given, and pushes its value.
fn choice(lua: &Lua, setting: Setting, choices: &[&str]) -> Outcome {
    match lua.kind(1) {
        Kind::Nil => {}
        Kind::Boolean => JsonSettings::change(lua, setting, lua.is_true(1).into()),
        _ => {
            let word = String::from_utf8_lossy(lua.bytes_argument(1)?);
            let chosen = choices.iter().position(|choice| *choice == word);
            let chosen = chosen.ok_or(Raise::argument(1, format!("invalid option '{word}'")))?;
            JsonSettings::change(lua, setting, chosen as i32);
        }
    }
    match JsonSettings::current(lua)[setting] {
        value @ (OFF | ON) => lua.push_boolean(value == ON),
        value => lua.push_bytes(choices[value as usize]),
    }
    Return::ONE
}
