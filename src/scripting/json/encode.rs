//! `cjson.encode`.

use super::{JsonSettings, OFF, ON, Setting, expect_one_argument};
use crate::scripting::lua::{Kind, Lua, Outcome, Raise, Return};
use crate::scripting::{check_encoded_size, table_shape};

pub fn encode(lua: &Lua) -> Outcome {
    expect_one_argument(lua)?;
    let mut encoder = Encoder {
        lua,
        settings: JsonSettings::current(lua),
        json: Vec::with_capacity(256),
    };
    encoder.value(1, 0)?;
    lua.push_bytes(encoder.json);
    Return::ONE
}

struct Encoder<'a> {
    lua: &'a Lua,
    settings: JsonSettings,
    json: Vec<u8>,
}

fn cannot_serialise(kind: Kind, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder<'_> {
    fn write(&mut self, text: &str) {
        self.json.extend_from_slice(text.as_bytes());
    }

    fn value(&mut self, index: i32, depth: usize) -> Result<(), Raise> {
        let lua = self.lua;
        match lua.kind(index) {
            Kind::String => self.string(lua.bytes_argument(index)?)?,
            Kind::Number => self.number(lua.number_argument(index)?)?,
            Kind::Boolean => self.write(if lua.is_true(index) { "true" } else { "false" }),
            Kind::Nil | Kind::Null => self.write("null"),
            Kind::Table => self.table(index, depth + 1)?,
            other => return Err(cannot_serialise(other, "type not supported")),
        }
        check_encoded_size(&self.json)
    }

    fn string(&mut self, text: &[u8]) -> Result<(), Raise> {
        self.json.reserve(text.len() + 2);
        self.json.push(b'"');
        for &byte in text {
            match byte {
                b'"' | b'\\' | b'/' => self.json.extend([b'\\', byte]),
                0x08 => self.write("\\b"),
                b'\t' => self.write("\\t"),
                b'\n' => self.write("\\n"),
                0x0c => self.write("\\f"),
                b'\r' => self.write("\\r"),
                ..0x20 | 0x7f => {
                    self.write(&format!("\\u{byte:04x}"));
                    check_encoded_size(&self.json)?;
                }
                _ => self.json.push(byte),
            }
        }
        self.json.push(b'"');
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<(), Raise> {
        let precision = self.settings[Setting::Precision];
        let whole = number as i64;
        if whole != 0 && whole as f64 == number && number.abs() < 10f64.powi(precision) {
            self.write(itoa::Buffer::new().format(whole));
        } else if number.is_finite() {
            self.write(&significant_digits(number, precision));
        } else {
            match self.settings[Setting::EncodeInvalidNumbers] {
                OFF => return Err(cannot_serialise(Kind::Number, "must not be NaN or Inf")),
                ON => self.write(&number.to_string().to_lowercase()),
                _ => self.write("null"),
            }
        }
        Ok(())
    }

    fn table(&mut self, table: i32, depth: usize) -> Result<(), Raise> {
        if !self.settings.allows_depth(Setting::EncodeDepth, depth) || !self.lua.reserve(3) {
            let problem = format!("Cannot serialise, excessive nesting ({depth})");
            return Err(Raise::message(problem));
        }
        let (entries, Some(len @ 1..)) = table_shape(self.lua, table) else {
            return self.object(table, depth);
        };
        let ratio = self.settings[Setting::SparseRatio] as usize;
        let safe_len = self.settings[Setting::SparseSafeLength] as usize;
        if ratio == 0 || len <= safe_len.max(entries * ratio) {
            self.array(table, len, depth)
        } else if self.settings[Setting::SparseAsObject] == ON {
            self.object(table, depth)
        } else {
            Err(cannot_serialise(Kind::Table, "excessively sparse array"))
        }
    }

    fn array(&mut self, table: i32, len: usize, depth: usize) -> Result<(), Raise> {
        let item = self.lua.top() + 1;
        for position in 1..=len {
            self.json.push(if position == 1 { b'[' } else { b',' });
            self.lua.get_item(table, position as i32);
            self.value(item, depth)?;
            self.lua.pop(1);
        }
        self.json.push(b']');
        Ok(())
    }

    fn object(&mut self, table: i32, depth: usize) -> Result<(), Raise> {
        let lua = self.lua;
        let key = lua.top() + 1;
        let mut separator = "";
        self.json.push(b'{');
        lua.push_nil();
        while lua.next(table) {
            self.write(std::mem::replace(&mut separator, ","));
            match lua.kind(key) {
                Kind::String => self.value(key, depth)?,
                Kind::Number => {
                    self.json.push(b'"');
                    self.value(key, depth)?;
                    self.json.push(b'"');
                }
                other => {
                    let reason = "table key must be a number or string";
                    return Err(cannot_serialise(other, reason));
                }
            }
            self.json.push(b':');
            self.value(key + 1, depth)?;
            lua.pop(1);
        }
        self.json.push(b'}');
        Ok(())
    }
}

/// A finite number as C's `%.*g` prints it.
fn significant_digits(number: f64, precision: i32) -> String {
    fn trimmed(digits: &str) -> &str {
        match digits.contains('.') {
            true => digits.trim_end_matches('0').trim_end_matches('.'),
            false => digits,
        }
    }
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("`e` prints an exponent");
    let exponent: i32 = exponent.parse().expect("the exponent is decimal");
    if (-4..precision).contains(&exponent) {
        let decimals = (precision - 1 - exponent) as usize;
        trimmed(&format!("{number:.decimals$}")).to_owned()
    } else {
        format!("{}e{exponent:+03}", trimmed(mantissa))
    }
}
