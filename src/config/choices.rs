//! Settings whose value is one of a few names.

use super::syntax::{Refusal, Syntax, only_word};
use super::table::Word;

pub trait Choice: Copy + PartialEq + 'static {
    /// In the order of Redis's error text. A value with two names is shown by its first.
    const NAMES: &[(&str, Self)];
}

pub fn choose<T: Copy>(names: &[(&str, T)], word: &[u8]) -> Result<T, Refusal> {
    let chosen = names
        .iter()
        .find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(word));
    chosen
        .map(|(_, value)| *value)
        .ok_or_else(|| not_among(names))
}

pub fn not_among<T>(names: &[(&str, T)]) -> Refusal {
    let names: Vec<_> = names.iter().map(|(name, _)| *name).collect();
    format!(
        "argument(s) must be one of the following: {}",
        names.join(", ")
    )
    .into()
}

fn name_of<T: Choice>(value: T) -> &'static str {
    let named = T::NAMES.iter().find(|(_, known)| *known == value);
    named.expect("every variant is declared with a name").0
}

pub struct OneOf;

impl<T: Choice> Syntax<T> for OneOf {
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Refusal> {
        *value = choose(T::NAMES, only_word(words)?)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        name_of(*value).into()
    }
}

macro_rules! choices {
    ($($(#[$doc:meta])* $choice:ident { $($variant:ident = $($name:literal)|+),+ $(,)? })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $choice { $($variant),+ }

        impl Choice for $choice {
            const NAMES: &[(&str, Self)] = &[$($(($name, Self::$variant)),+),+];
        }
    )+};
}

choices! {
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random", VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru", AllKeysLfu = "allkeys-lfu", AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
    LogLevel {
        Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning",
        Nothing = "nothing",
    }
    SyslogFacility {
        User = "user", Local0 = "local0", Local1 = "local1", Local2 = "local2", Local3 = "local3",
        Local4 = "local4", Local5 = "local5", Local6 = "local6", Local7 = "local7",
    }
    Supervisor { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    AppendFsync { EverySecond = "everysec", Always = "always", No = "no" }
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb" }
    TlsClientAuth { No = "no", Yes = "yes", Optional = "optional" }
    OomScoreAdjust { No = "no", Relative = "yes" | "relative", Absolute = "absolute" }
    /// The channels that a new user starts with.
    ChannelDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    /// Who may do something dangerous.
    Permission { No = "no", Yes = "yes", Local = "local" }
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
    PropagationErrorBehavior {
        Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas",
    }
    PayloadChecks { No = "no", Yes = "yes", Clients = "clients" }
}

impl MaxmemoryPolicy {
    pub fn name(self) -> &'static str {
        name_of(self)
    }

    pub fn is_lru(self) -> bool {
        matches!(self, Self::VolatileLru | Self::AllKeysLru)
    }

    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }
}

impl LogLevel {
    pub fn filter(self) -> log::LevelFilter {
        match self {
            Self::Debug => log::LevelFilter::Trace,
            Self::Verbose => log::LevelFilter::Debug,
            Self::Notice => log::LevelFilter::Info,
            Self::Warning => log::LevelFilter::Warn,
            Self::Nothing => log::LevelFilter::Off,
        }
    }
}

impl SyslogFacility {
    pub fn code(self) -> libc::c_int {
        match self {
            Self::User => libc::LOG_USER,
            Self::Local0 => libc::LOG_LOCAL0,
            Self::Local1 => libc::LOG_LOCAL1,
            Self::Local2 => libc::LOG_LOCAL2,
            Self::Local3 => libc::LOG_LOCAL3,
            Self::Local4 => libc::LOG_LOCAL4,
            Self::Local5 => libc::LOG_LOCAL5,
            Self::Local6 => libc::LOG_LOCAL6,
            Self::Local7 => libc::LOG_LOCAL7,
        }
    }
}

impl Permission {
    pub fn allows(self, client_is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && client_is_local)
    }
}
