//! The text of INFO: titled sections of `name:value` lines.

use std::fmt::Display;

/// One section's fields, in the order in which they were first given.
#[derive(Default)]
pub struct Info(Vec<(String, String)>);

impl Info {
    /// Adds a field, or replaces the value of an earlier one of that name.
    /// Either part may come from a client, so neither can start a line or a field of its own.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let name = name.to_string().replace([':', '#', '\r', '\n'], "_");
        let value = value.to_string().replace(['\r', '\n'], " ");
        match self.0.iter_mut().find(|(other, _)| *other == name) {
            Some(earlier) => earlier.1 = value,
            None => self.0.push((name, value)),
        }
    }

    /// A size, and then the same for people as `name_human`.
    pub fn bytes(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), human_bytes(bytes));
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    pub fn append_to(&self, text: &mut String, title: &str) {
        let gap = if text.is_empty() { "" } else { "\r\n" };
        text.extend([gap, "# ", title, "\r\n"]);
        for (name, value) in self.fields() {
            text.extend([name, ":", value, "\r\n"]);
        }
    }
}

pub fn human_bytes(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(5) {
        0 => format!("{bytes}B"),
        power => {
            let unit = ["K", "M", "G", "T", "P"][power as usize - 1];
            format!("{:.2}{unit}", bytes as f64 / 1024_u64.pow(power) as f64)
        }
    }
}
