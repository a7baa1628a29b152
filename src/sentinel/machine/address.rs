//! Addresses, and the cache of host names that lets the machine compare them without waiting.

use super::context::{Context, Effect, Host, Millis};
use std::collections::BTreeMap;
use std::net::IpAddr;

/// The longest name that DNS can hold.
const MAX_HOST_BYTES: usize = 255;
/// Names arrive in messages from others, so the cache needs a bound.
const MAX_CACHED_NAMES: usize = 4096;
/// A name that nothing has mentioned for this long is dropped.
const UNUSED_NAME_MS: Millis = 300_000;
/// A name in use is looked up again this often, and sooner when its server cannot be reached.
const NAME_REFRESH_MS: Millis = 30_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// An IP address or a name, as it was given to us.
    pub host: String,
    pub port: u16,
    /// `None` if the host is a name.
    literal_ip: Option<IpAddr>,
}

impl Address {
    /// `None` if `host` could be neither an IP address nor a name.
    pub fn new(host: &[u8], port: u16) -> Option<Self> {
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:".contains(byte);
        let valid = (1..=MAX_HOST_BYTES).contains(&host.len()) && host.iter().all(allowed);
        let host = String::from_utf8_lossy(host).into_owned();
        let literal_ip = host.parse().ok();
        valid.then_some(Self {
            host,
            port,
            literal_ip,
        })
    }

    pub fn parse(host: &str, port: &str) -> Option<Self> {
        Self::new(host.as_bytes(), port.parse().ok()?)
    }
}

/// Whether an address that we were told can be compared with those we know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lookup {
    Ready,
    /// The first look-up of its name is under way.
    Pending,
    /// It has a name, and we do not resolve names.
    Refused,
}

#[derive(Default)]
pub struct Names(BTreeMap<String, Name>);

#[derive(Default)]
struct Name {
    ip: Option<IpAddr>,
    answered_at: Option<Millis>,
    asking: bool,
    used_at: Millis,
}

impl Names {
    /// A failed look-up keeps the last answer: an outage of DNS is not one of the servers.
    pub fn record(&mut self, host: &str, ip: Option<IpAddr>, now: Millis) {
        let name = self.0.entry(host.to_owned()).or_default();
        *name = Name {
            ip: ip.or(name.ip),
            answered_at: Some(now),
            asking: false,
            used_at: now,
        };
    }

    pub fn forget_unused(&mut self, now: Millis) {
        let is_used = |name: &Name| now.saturating_sub(name.used_at) < UNUSED_NAME_MS;
        self.0.retain(|_, name| name.asking || is_used(name));
    }
}

impl Context {
    pub fn look_up(&mut self, address: &Address) -> Lookup {
        self.look_up_within(address, NAME_REFRESH_MS)
    }

    /// Asks for the name to be resolved, unless it was within `max_age`.
    pub fn look_up_within(&mut self, address: &Address, max_age: Millis) -> Lookup {
        if address.literal_ip.is_some() {
            return Lookup::Ready;
        }
        let names = &mut self.names.0;
        if !names.contains_key(&address.host) {
            if !self.settings.resolve_hostnames || names.len() >= MAX_CACHED_NAMES {
                return Lookup::Refused;
            }
            names.insert(address.host.clone(), Name::default());
        }
        let name = names.get_mut(&address.host).expect("it was just added");
        name.used_at = self.now;
        let is_old = |then| self.now.saturating_sub(then) >= max_age;
        if self.settings.resolve_hostnames && !name.asking && name.answered_at.is_none_or(is_old) {
            name.asking = true;
            self.effects.push(Effect::Resolve(address.host.clone()));
        }
        match name.answered_at {
            Some(_) => Lookup::Ready,
            None => Lookup::Pending,
        }
    }

    /// Waits for the answer, which only start-up and an operator's command may do.
    pub fn resolve_now(&mut self, address: &Address, host: &mut dyn Host) -> bool {
        if self.ip(address).is_none() && self.settings.resolve_hostnames {
            self.names
                .record(&address.host, host.resolve(&address.host), self.now);
        }
        address.literal_ip.is_some()
            || (self.settings.resolve_hostnames && self.ip(address).is_some())
    }

    pub fn ip(&self, address: &Address) -> Option<IpAddr> {
        let cached = || self.names.0.get(&address.host)?.ip;
        address.literal_ip.or_else(cached)
    }

    pub fn is_same(&self, a: &Address, b: &Address) -> bool {
        let same_ip = || self.ip(a).is_some_and(|ip| self.ip(b) == Some(ip));
        a.port == b.port && (a.host.eq_ignore_ascii_case(&b.host) || same_ip())
    }

    /// The host as we give it to clients, servers and other sentinels.
    pub fn host(&self, address: &Address) -> String {
        match self.ip(address) {
            Some(ip) if !self.settings.announce_hostnames => ip.to_string(),
            _ => address.host.clone(),
        }
    }

    /// The host and the port as two words.
    pub fn words(&self, address: &Address) -> String {
        format!("{} {}", self.host(address), address.port)
    }

    /// The host and the port as one word, which is a replica's name.
    pub fn endpoint(&self, address: &Address) -> String {
        match self.host(address) {
            host if host.contains(':') => format!("[{host}]:{}", address.port),
            host => format!("{host}:{}", address.port),
        }
    }
}
