//! Values with a syntax of their own, most of them several words long.

use super::choices::{choose, not_among};
use super::syntax::{
    LONG, Refusal, Syntax, WRONG_COUNT, is_plain_word, only_word, parse_as, parse_size,
    quote_if_needed, size_with_unit, within,
};
use super::table::Word;
use crate::protocol::{parse_double, parse_integer, quote};
use std::fmt;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

/// The syntax of each type in this file.
pub struct Compound;

/// As in Redis.
const MAX_BIND_ADDRESSES: usize = 16;

/// A list is emptied by giving it the one word `""`.
fn list_items(words: &[Word]) -> &[Word] {
    match words {
        [word] if word.is_empty() => &[],
        _ => words,
    }
}

fn spaced<T: ToString>(items: impl IntoIterator<Item = T>) -> Vec<u8> {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(" ").into()
}

fn read_host(word: &[u8]) -> Result<String, Refusal> {
    match is_plain_word(word) {
        true => Ok(String::from_utf8_lossy(word).into_owned()),
        false => Err(format!("{} is not an IP address or a host name", quote(word)).into()),
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address, a host name, `*` for all of IPv4, or `::*` for all of IPv6.
    pub host: String,
    /// Written with a leading `-`: the server starts even if this host has no such address.
    pub optional: bool,
}

impl BindAddress {
    pub fn everywhere() -> Vec<Self> {
        let address = |host: &str, optional| Self {
            host: host.to_owned(),
            optional,
        };
        vec![address("*", false), address("::*", true)]
    }

    /// Blocks while a host name is looked up. As in Redis, a name means its IPv4 address.
    pub fn resolve(&self, port: u16) -> io::Result<SocketAddr> {
        match self.host.as_str() {
            "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
            "::*" => Ok((Ipv6Addr::UNSPECIFIED, port).into()),
            host => (host, port)
                .to_socket_addrs()?
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or_else(|| io::ErrorKind::AddrNotAvailable.into()),
        }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

impl Syntax<Vec<BindAddress>> for Compound {
    fn takes_several_words(&self) -> bool {
        true
    }

    fn read(&self, words: &[Word], value: &mut Vec<BindAddress>) -> Result<(), Refusal> {
        if words.len() > MAX_BIND_ADDRESSES {
            return Err("Too many bind addresses specified.".into());
        }
        let read_address = |word: &Word| {
            let after_dash = word.strip_prefix(b"-");
            let optional = after_dash.is_some();
            read_host(after_dash.unwrap_or(word)).map(|host| BindAddress { host, optional })
        };
        *value = list_items(words)
            .iter()
            .map(read_address)
            .collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<BindAddress>) -> Vec<u8> {
        spaced(value)
    }
}

/// A snapshot is due after this many seconds, if there were this many changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

impl SavePoint {
    pub fn defaults() -> Vec<Self> {
        let point = |(seconds, changes)| Self { seconds, changes };
        [(3600, 1), (300, 100), (60, 10_000)].map(point).into()
    }
}

impl fmt::Display for SavePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.seconds, self.changes)
    }
}

impl Syntax<Vec<SavePoint>> for Compound {
    fn takes_several_words(&self) -> bool {
        true
    }

    fn read(&self, words: &[Word], value: &mut Vec<SavePoint>) -> Result<(), Refusal> {
        let read_point = |pair: &[Word]| {
            let seconds = parse_as(&pair[0]).filter(|&seconds| seconds > 0)?;
            let changes = parse_as(pair.get(1)?)?;
            Some(SavePoint { seconds, changes })
        };
        let points: Option<_> = list_items(words).chunks(2).map(read_point).collect();
        *value = points.ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        spaced(value)
    }

    fn file_values(&self, value: &Vec<SavePoint>) -> Vec<String> {
        match value.is_empty() {
            true => vec![quote(b"")],
            false => value.iter().map(SavePoint::to_string).collect(),
        }
    }
}

/// How much unsent output closes a connection. Zero bytes means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        let limit = |hard_mb: u64, soft_mb: u64, soft_seconds| OutputLimit {
            hard_bytes: hard_mb << 20,
            soft_bytes: soft_mb << 20,
            soft_seconds,
        };
        Self {
            normal: limit(0, 0, 0),
            replica: limit(256, 64, 60),
            pubsub: limit(32, 8, 60),
        }
    }
}

impl OutputLimits {
    fn describe(&self, replica_class: &str, size: fn(u64) -> String) -> [String; 3] {
        let classes = [
            ("normal", self.normal),
            (replica_class, self.replica),
            ("pubsub", self.pubsub),
        ];
        classes.map(|(class, limit)| {
            let (hard, soft) = (size(limit.hard_bytes), size(limit.soft_bytes));
            format!("{class} {hard} {soft} {}", limit.soft_seconds)
        })
    }
}

impl Syntax<OutputLimits> for Compound {
    fn takes_several_words(&self) -> bool {
        true
    }

    /// Classes that are not named keep their limits.
    fn read(&self, words: &[Word], value: &mut OutputLimits) -> Result<(), Refusal> {
        let refusal = |fault: &str| format!("{fault} in buffer limit configuration.");
        let (groups, []) = words.as_chunks::<4>() else {
            return Err(refusal("Wrong number of arguments").into());
        };
        let mut limits = *value;
        for [class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err(refusal("Invalid client class specified").into()),
            };
            let bad_number = || refusal("Error in hard, soft or soft_seconds setting");
            *limit = OutputLimit {
                hard_bytes: parse_size(hard).ok_or_else(bad_number)?,
                soft_bytes: parse_size(soft).ok_or_else(bad_number)?,
                soft_seconds: parse_as::<u32>(seconds).ok_or_else(bad_number)?.into(),
            };
        }
        *value = limits;
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        spaced(value.describe("slave", |bytes| bytes.to_string()))
    }

    fn file_values(&self, value: &OutputLimits) -> Vec<String> {
        value.describe("replica", size_with_unit).into()
    }
}

/// The memory that all clients' buffers may take together. Zero bytes means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemoryLimit {
    Bytes(u64),
    PercentOfMaxmemory(u8),
}

impl Syntax<ClientMemoryLimit> for Compound {
    fn read(&self, words: &[Word], value: &mut ClientMemoryLimit) -> Result<(), Refusal> {
        let word = only_word(words)?;
        *value = match (
            parse_size(word),
            word.strip_suffix(b"%").and_then(parse_integer),
        ) {
            (Some(bytes), _) => ClientMemoryLimit::Bytes(within(bytes.into(), 0, LONG)?),
            (_, Some(0)) => ClientMemoryLimit::Bytes(0),
            (_, Some(percent @ 1..=100)) => ClientMemoryLimit::PercentOfMaxmemory(percent as u8),
            (_, Some(101..)) => {
                return Err("percentage argument must be less or equal to 100".into());
            }
            _ => return Err("argument must be a memory or percent value".into()),
        };
        Ok(())
    }

    fn show(&self, value: &ClientMemoryLimit) -> Vec<u8> {
        match value {
            ClientMemoryLimit::Bytes(bytes) => bytes.to_string().into(),
            ClientMemoryLimit::PercentOfMaxmemory(percent) => format!("{percent}%").into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MasterAddress {
    pub host: String,
    pub port: u16,
}

impl Syntax<Option<MasterAddress>> for Compound {
    fn takes_several_words(&self) -> bool {
        true
    }

    fn read(&self, words: &[Word], value: &mut Option<MasterAddress>) -> Result<(), Refusal> {
        let [host, port] = words else {
            return Err(WRONG_COUNT.into());
        };
        *value = match host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            true => None,
            false => Some(MasterAddress {
                port: parse_as(port).ok_or("Invalid master port")?,
                host: read_host(host)?,
            }),
        };
        Ok(())
    }

    fn show(&self, value: &Option<MasterAddress>) -> Vec<u8> {
        spaced(
            value
                .iter()
                .map(|master| format!("{} {}", master.host, master.port)),
        )
    }

    /// The host may come from a client's REPLICAOF.
    fn file_values(&self, value: &Option<MasterAddress>) -> Vec<String> {
        let line = |master: &MasterAddress| {
            format!(
                "{} {}",
                quote_if_needed(master.host.as_bytes()),
                master.port
            )
        };
        value.iter().map(line).collect()
    }
}

/// Percentiles.
impl Syntax<Vec<f64>> for Compound {
    fn takes_several_words(&self) -> bool {
        true
    }

    fn read(&self, words: &[Word], value: &mut Vec<f64>) -> Result<(), Refusal> {
        let read_percentile = |word: &Word| match parse_double(word) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile),
            Some(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]")
            }
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        *value = list_items(words)
            .iter()
            .map(read_percentile)
            .collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        spaced(value.iter().map(|percentile| {
            let text = format!("{percentile:.6}");
            text.trim_end_matches('0').trim_end_matches('.').to_owned()
        }))
    }
}

/// Out-of-memory scores.
impl Syntax<[i32; 3]> for Compound {
    fn takes_several_words(&self) -> bool {
        true
    }

    fn read(&self, words: &[Word], value: &mut [i32; 3]) -> Result<(), Refusal> {
        let [master, replica, child] = words else {
            return Err(WRONG_COUNT.into());
        };
        let score = |word: &Word| {
            parse_as(word)
                .filter(|score| (-2000..=2000).contains(score))
                .ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")
        };
        *value = [score(master)?, score(replica)?, score(child)?];
        Ok(())
    }

    fn show(&self, value: &[i32; 3]) -> Vec<u8> {
        spaced(value)
    }
}

bitflags::bitflags! {
    /// The options of SHUTDOWN.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

const SHUTDOWN_NAMES: [(&str, ShutdownFlags); 5] = [
    ("default", ShutdownFlags::empty()),
    ("save", ShutdownFlags::SAVE),
    ("nosave", ShutdownFlags::NOSAVE),
    ("now", ShutdownFlags::NOW),
    ("force", ShutdownFlags::FORCE),
];

impl Syntax<ShutdownFlags> for Compound {
    fn takes_several_words(&self) -> bool {
        true
    }

    fn read(&self, words: &[Word], value: &mut ShutdownFlags) -> Result<(), Refusal> {
        if words.is_empty() {
            return Err(not_among(&SHUTDOWN_NAMES));
        }
        let flags = words.iter().map(|word| choose(&SHUTDOWN_NAMES, word));
        let flags: ShutdownFlags = flags.collect::<Result<_, _>>()?;
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        *value = flags;
        Ok(())
    }

    fn show(&self, value: &ShutdownFlags) -> Vec<u8> {
        let is_set = |(_, flag): &&(&str, ShutdownFlags)| flag == value || value.intersects(*flag);
        spaced(SHUTDOWN_NAMES.iter().filter(is_set).map(|(name, _)| name))
    }
}

bitflags::bitflags! {
    /// Which keyspace events are published, and on which of the two kinds of channel.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW = 1 << 10;
        const KEYSPACE = 1 << 11;
        const KEYEVENT = 1 << 12;
        const KEY_MISS = 1 << 13;
    }
}

/// In the order in which CONFIG GET shows them. `A` stands for `GENERIC` to `MODULE`.
const EVENT_LETTERS: [(u8, EventClasses); 15] = [
    (
        b'A',
        EventClasses::from_bits_retain(EventClasses::NEW.bits() - 1),
    ),
    (b'g', EventClasses::GENERIC),
    (b'$', EventClasses::STRING),
    (b'l', EventClasses::LIST),
    (b's', EventClasses::SET),
    (b'h', EventClasses::HASH),
    (b'z', EventClasses::SORTED_SET),
    (b'x', EventClasses::EXPIRED),
    (b'e', EventClasses::EVICTED),
    (b't', EventClasses::STREAM),
    (b'd', EventClasses::MODULE),
    (b'n', EventClasses::NEW),
    (b'K', EventClasses::KEYSPACE),
    (b'E', EventClasses::KEYEVENT),
    (b'm', EventClasses::KEY_MISS),
];

impl Syntax<EventClasses> for Compound {
    fn read(&self, words: &[Word], value: &mut EventClasses) -> Result<(), Refusal> {
        let class = |letter: &u8| Some(EVENT_LETTERS.iter().find(|(known, _)| known == letter)?.1);
        let classes: Option<_> = only_word(words)?.iter().map(class).collect();
        *value = classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        Ok(())
    }

    /// Redis leaves `n` out after `A`. We keep it, or a rewritten file would lose it.
    fn show(&self, value: &EventClasses) -> Vec<u8> {
        let mut unshown = *value;
        let mut letters = Vec::new();
        for (letter, classes) in EVENT_LETTERS {
            if unshown.contains(classes) {
                unshown.remove(classes);
                letters.push(letter);
            }
        }
        letters
    }
}
