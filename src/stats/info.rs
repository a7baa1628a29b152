//! The text of INFO: titled sections of `name:value` lines.

use std::fmt::Display;

#[derive(Default)]
pub struct Info(String);

impl Info {
    pub fn section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        self.0.extend([gap, "# ", title, "\r\n"]);
    }

    /// Either part may come from a client, so neither can start a line or a field of its own.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let name = name.to_string().replace([':', '#', '\r', '\n'], "_");
        let value = value.to_string().replace(['\r', '\n'], " ");
        self.0.extend([&name, ":", &value, "\r\n"]);
    }

    pub fn text(&self) -> &str {
        &self.0
    }
}
