//! A script as EVAL and SCRIPT LOAD know it: its text, its digest and the flags on its `#!` line.

use std::sync::Arc;

use super::confinement::{KeyLookup, stays_within_declared_keys};
use crate::protocol::{Error, split_words};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    const WORDS: [(&str, Self); 5] = [
        ("no-writes", Self::NO_WRITES),
        ("allow-oom", Self::ALLOW_OOM),
        ("allow-stale", Self::ALLOW_STALE),
        ("no-cluster", Self::NO_CLUSTER),
        ("allow-cross-slot-keys", Self::ALLOW_CROSS_SLOT_KEYS),
    ];

    pub(super) fn from_word(word: &[u8]) -> Option<Self> {
        let known = Self::WORDS.iter().find(|(name, _)| name.as_bytes() == word);
        known.map(|&(_, flag)| flag)
    }

    pub fn words(self) -> impl Iterator<Item = &'static str> {
        let present = move |(name, flag)| self.contains(flag).then_some(name);
        Self::WORDS.into_iter().filter_map(present)
    }

    /// The flags that a script's first line declares, or `None` if it has no `#!` line.
    pub fn declared_by(source: &[u8]) -> Result<Option<Self>, Error> {
        if !source.starts_with(b"#!") {
            return Ok(None);
        }
        let (line, _) = split_shebang(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
        let words =
            split_words(line).ok_or(Error::fixed("ERR Invalid engine in script shebang"))?;
        let unexpected = |what: &str, word: &[u8]| {
            Error::quoting(
                &format!("ERR Unexpected {what} in script shebang: "),
                word,
                "",
            )
        };
        if words[0] != b"#!lua" {
            return Err(unexpected("engine", &words[0]));
        }
        let mut flags = Self::empty();
        for option in &words[1..] {
            let list = option.strip_prefix(b"flags=");
            let list =
                list.ok_or_else(|| Error::quoting("ERR Unknown lua shebang option: ", option, ""))?;
            for word in list
                .split(|&byte| byte == b',')
                .filter(|_| !list.is_empty())
            {
                flags |= Self::from_word(word).ok_or_else(|| unexpected("flag", word))?;
            }
        }
        Ok(Some(flags))
    }
}

/// The `#!` line and the code, which keeps the line break so that line numbers stay right.
pub(super) fn split_shebang(source: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = memchr::memchr2(b'\n', 0, source).filter(|&end| source[end] == b'\n')?;
    source.starts_with(b"#!").then(|| source.split_at(end))
}

/// The Lua code of a script or library.
pub(super) fn code_of(source: &[u8]) -> &[u8] {
    split_shebang(source).map_or(source, |(_, code)| code)
}

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let mut digits = [0; 40];
        let hash = sha1_smol::Sha1::from(bytes).digest().bytes();
        hex::encode_to_slice(hash, &mut digits).expect("20 bytes make 40 digits");
        Self(digits)
    }

    /// Any 40 bytes will do: those that are not hexadecimal name no script.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut digits: [u8; 40] = text.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A script that is known to compile.
#[derive(Debug)]
pub struct Script {
    pub digest: Digest,
    pub source: Arc<[u8]>,
    /// `None` without a `#!` line: such a script is refused a command at a time, not as a whole.
    pub flags: Option<ScriptFlags>,
    /// Whether its text proves that it touches no key but those in `KEYS`.
    pub is_confined: bool,
}

impl Script {
    pub(super) fn new(source: &[u8], flags: Option<ScriptFlags>, keys_of: KeyLookup) -> Self {
        Self {
            digest: Digest::of(source),
            source: source.into(),
            flags,
            is_confined: stays_within_declared_keys(code_of(source), keys_of),
        }
    }
}
