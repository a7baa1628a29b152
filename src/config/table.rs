//! The rows of `settings.rs` and `no_effect.rs` as one table, searchable by name.

use super::syntax::Refusal;
use super::{Config, no_effect, settings};
use crate::protocol::split_words;
use std::sync::LazyLock;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u8 {
        /// CONFIG SET refuses it.
        const IMMUTABLE = 1;
        /// CONFIG SET needs `enable-protected-configs`.
        const PROTECTED = 1 << 1;
        /// Its value stays out of error messages and the slow log.
        const SENSITIVE = 1 << 2;
        /// CONFIG GET shows it only when asked by its exact name.
        const HIDDEN = 1 << 3;
        const NOT_WHILE_LOADING = 1 << 4;
        const NO_EFFECT = 1 << 5;
        /// Tools that set all that CONFIG GET shows know to skip only Redis's immutable settings.
        /// So one that Redis lacks may be set to the value it has.
        const OURS = 1 << 6;
    }
}

pub type Word = Vec<u8>;

pub struct Setting {
    pub name: String,
    pub alias: Option<&'static str>,
    pub flags: Flags,
    #[cfg_attr(
        not(test),
        expect(dead_code, reason = "a test writes the manual from it")
    )]
    pub section: &'static str,
    pub description: &'static str,
    pub takes_several_words: bool,
    pub read: fn(&mut Config, &[Word]) -> Result<(), Refusal>,
    /// The value as CONFIG GET shows it.
    pub show: fn(&Config) -> Vec<u8>,
    /// What follows the name on each of its lines in a file.
    pub file_values: fn(&Config) -> Vec<String>,
}

impl Setting {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name.as_str()).chain(self.alias)
    }

    /// A setting of several words also takes them all inside one.
    pub fn assign(&self, config: &mut Config, words: &[Word]) -> Result<(), Refusal> {
        match words {
            [word] if self.takes_several_words && !word.is_empty() => {
                (self.read)(config, &split_words(word).ok_or("unbalanced quotes")?)
            }
            _ => (self.read)(config, words),
        }
    }
}

pub fn all() -> &'static [Setting] {
    static TABLE: LazyLock<Vec<Setting>> = LazyLock::new(|| {
        settings::rows()
            .into_iter()
            .chain(no_effect::rows())
            .collect()
    });
    &TABLE
}

pub fn find(name: &[u8]) -> Option<&'static Setting> {
    let is_wanted = |known: &str| known.as_bytes().eq_ignore_ascii_case(name);
    all().iter().find(|setting| setting.names().any(is_wanted))
}
