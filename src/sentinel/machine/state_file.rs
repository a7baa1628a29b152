//! The `sentinel` lines of the config file, which hold both settings and what we have learned.
//!
//! The format is Redis's, so either program starts from a file that the other wrote.

use super::address::Address;
use super::context::{Context, Epoch, Host, Line, Millis};
use super::group::Group;
use super::peers::{Peers, parse_id};
use super::server::{Role, Server};
use super::settings::{Options, Refusal, Settings, Timing, parse_at_least};
use super::{Identity, Machine};
use crate::config::{ConfigError, Directive};
use std::collections::BTreeMap;

const ID_BYTES: usize = 40;
const UNRECOGNIZED: &str = "Unrecognized sentinel configuration statement.";
pub const BAD_QUORUM: &str = "Quorum must be 1 or greater.";
pub const BAD_PORT: &str = "Invalid port number.";
const BAD_HOST: &str =
    "Can't resolve instance hostname. Give an IP address, or add 'sentinel resolve-hostnames yes'.";

impl Machine {
    /// Reads the `sentinel` lines, which may come in any order.
    pub fn load(
        directives: &[Directive],
        identity: Identity,
        now: Millis,
        host: &mut dyn Host,
    ) -> Result<Self, ConfigError> {
        let mut random = fastrand::Rng::with_seed(identity.seed);
        let cx = Context {
            now,
            id: (0..ID_BYTES).map(|_| random.digit(16)).collect(),
            port: identity.port,
            password: identity.password,
            random,
            unsaved: true,
            ..Context::default()
        };
        let mut machine = Self {
            cx,
            groups: BTreeMap::new(),
            peers: Peers::default(),
            deferred_hellos: Vec::new(),
            ticked_at: None,
            save_failed_at: None,
        };
        let mut directives = without_superseded(directives);
        directives.sort_by_key(|it| match &it.arguments[..] {
            [_, _] => 0,
            [name, ..] if name.eq_ignore_ascii_case(b"monitor") => 1,
            _ => 2,
        });
        for directive in directives {
            let words: Vec<&[u8]> = directive.arguments.iter().map(Vec::as_slice).collect();
            let loaded = machine.load_line(&words, host);
            loaded.map_err(|reason| directive.error(reason))?;
        }
        Ok(machine)
    }

    fn load_line(&mut self, words: &[&[u8]], host: &mut dyn Host) -> Result<(), String> {
        let (name, arguments) = words.split_first().ok_or(UNRECOGNIZED)?;
        let name = &name.to_ascii_lowercase()[..];
        let cx = &mut self.cx;
        match (name, arguments) {
            (b"myid", [id]) => {
                let id = parse_id(id).filter(|id| id.len() == ID_BYTES);
                cx.id = id.ok_or("Malformed Sentinel id in myid option.")?;
            }
            (b"current-epoch", [epoch]) => cx.epoch = cx.epoch.max(parse_epoch(epoch)?),
            (_, [value]) => cx
                .settings
                .set(name, value)
                .map_err(|it| explain(name, it))?,
            (b"monitor", [master, ip, port, quorum]) => {
                let quorum = parse_at_least(1, quorum).ok_or(BAD_QUORUM)?;
                let address = read_address(cx, ip, port, host)?;
                self.monitor(master, address, quorum)?;
            }
            (b"monitor", _) | (_, []) => return Err(UNRECOGNIZED.into()),
            (_, [master, values @ ..]) => {
                let group = str::from_utf8(master)
                    .ok()
                    .and_then(|it| self.groups.get_mut(it));
                let group = group.ok_or("No such master with specified name.")?;
                group.load_line(cx, &mut self.peers, name, values, host)?;
            }
        }
        Ok(())
    }

    /// Starts to watch a master.
    pub(super) fn monitor(
        &mut self,
        name: &[u8],
        address: Address,
        quorum: usize,
    ) -> Result<&Group, &'static str> {
        // The name stands between commas in a hello, and on one line of INFO.
        let is_usable = |name: &&str| !name.contains(|it: char| it == ',' || it.is_control());
        let name = str::from_utf8(name).ok().filter(is_usable);
        let name =
            name.ok_or("A master name must be text without commas or control characters.")?;
        if self.groups.contains_key(name) {
            return Err("Duplicate master name.");
        }
        let group = Group::new(&mut self.cx, name.to_owned(), address, quorum);
        Ok(self.groups.entry(name.to_owned()).or_insert(group))
    }

    pub(super) fn state_lines(&self) -> Vec<Line> {
        let cx = &self.cx;
        let mut lines = vec![vec!["myid".into(), cx.id.clone().into()]];
        if cx.settings.allow_scripts_reconfig {
            lines.push(vec!["deny-scripts-reconfig".into(), "no".into()]);
        }
        let changed = differing(cx.settings.by_name(), Settings::default().by_name());
        lines.extend(changed.map(|(name, value)| vec![name.into(), value]));
        for group in self.groups.values() {
            group.write_lines(cx, &self.peers, &mut lines);
        }
        lines.push(vec!["current-epoch".into(), digits(cx.epoch)]);
        lines
    }
}

impl Group {
    fn load_line(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        name: &[u8],
        values: &[&[u8]],
        host: &mut dyn Host,
    ) -> Result<(), String> {
        match (name, values) {
            (b"config-epoch", [epoch]) => self.config_epoch = parse_epoch(epoch)?,
            (b"leader-epoch", [epoch]) => self.vote.epoch = parse_epoch(epoch)?,
            (b"known-replica" | b"known-slave", [ip, port]) => {
                let address = read_address(cx, ip, port, host)?;
                if !self.has_server_at(cx, &address) {
                    self.replicas
                        .push(Server::new(address, Role::Replica, cx.now));
                }
            }
            // Old versions gave no id. The sentinel will introduce itself again.
            (b"known-sentinel", [_, _]) => {}
            (b"known-sentinel", [ip, port, id]) => {
                let address = read_address(cx, ip, port, host)?;
                let id = parse_id(id).ok_or("Malformed Sentinel id in known-sentinel option.")?;
                if id != cx.id && !self.voters.contains_key(&id) {
                    self.add_voter(cx, peers, &id, &address);
                }
            }
            (b"rename-command", [old, _]) if self.options.renames.get(old).is_some() => {
                return Err("Same command renamed multiple times with rename-command.".into());
            }
            (b"rename-command", [old, new]) => self.options.renames.set(old, new),
            // Redis takes this from a file, though not from SENTINEL SET.
            (b"parallel-syncs", [b"0"]) => self.options.parallel_syncs = 0,
            (_, [value]) if name != b"quorum" => {
                self.options
                    .set(name, value, host)
                    .map_err(|it| explain(name, it))?;
            }
            _ => return Err(UNRECOGNIZED.into()),
        }
        cx.epoch = cx.epoch.max(self.config_epoch).max(self.vote.epoch);
        Ok(())
    }

    fn write_lines(&self, cx: &Context, peers: &Peers, lines: &mut Vec<Line>) {
        let mut add = |option: &str, values: &[Vec<u8>]| {
            lines.push([&[option.into(), self.name.clone().into()], values].concat());
        };
        // A name is kept, since what it resolves to may change, unless the next start would refuse it.
        let place = |address: &Address| {
            let ip = cx.ip(address).filter(|_| !cx.settings.resolve_hostnames);
            let host = ip.map_or_else(|| address.host.clone(), |ip| ip.to_string());
            [host.into(), digits(address.port)]
        };
        let (master, options) = (self.current_master(), &self.options);
        let [host, port] = place(master);
        add("monitor", &[host, port, digits(options.quorum)]);
        let defaults = Options::new(options.quorum, &Timing::default());
        for (option, value) in differing(options.by_name(), defaults.by_name()) {
            add(option, &[value]);
        }
        for (old, new) in &options.renames.0 {
            add("rename-command", &[old.clone(), new.clone()]);
        }
        add("config-epoch", &[digits(self.config_epoch)]);
        add("leader-epoch", &[digits(self.vote.epoch)]);
        for replica in self.replicas_under(cx, master) {
            add("known-replica", &place(&replica));
        }
        for id in self.voters.keys() {
            let [host, port] = place(&peers.get(id).probe.address);
            add("known-sentinel", &[host, port, id.clone().into()]);
        }
    }
}

/// Saving copies the lines of included files and of the command line into the main file. Of those
/// that may be given only once, the copy counts, since it has followed every failover.
fn without_superseded(directives: &[Directive]) -> Vec<&Directive> {
    let subject = |directive: &Directive| match &directive.arguments[..] {
        [name, master, ..] if name.eq_ignore_ascii_case(b"monitor") => Some((master.clone(), None)),
        [name, master, old, _] if name.eq_ignore_ascii_case(b"rename-command") => {
            Some((master.clone(), Some(old.to_ascii_lowercase())))
        }
        _ => None,
    };
    let saved = directives.iter().filter(|it| it.is_in_main_file);
    let saved: BTreeMap<_, _> = saved.filter_map(|it| Some((subject(it)?, it))).collect();
    let counts = |directive: &&Directive| {
        let copy = subject(directive).and_then(|subject| saved.get(&subject));
        let copy = copy.filter(|_| !directive.is_in_main_file);
        copy.inspect(|copy| log::info!("{}: superseded by {}", directive.place, copy.place))
            .is_none()
    };
    directives.iter().filter(counts).collect()
}

/// The settings that are not at their defaults.
fn differing<T: PartialEq, const N: usize>(
    settings: [T; N],
    defaults: [T; N],
) -> impl Iterator<Item = T> {
    let pairs = settings.into_iter().zip(defaults);
    pairs.filter_map(|(setting, default)| (setting != default).then_some(setting))
}

fn digits(number: impl ToString) -> Vec<u8> {
    number.to_string().into()
}

/// A name that does not resolve yet is accepted: its server may come up after we do.
fn read_address(
    cx: &mut Context,
    ip: &[u8],
    port: &[u8],
    host: &mut dyn Host,
) -> Result<Address, &'static str> {
    let port = parse_at_least(0, port).ok_or(BAD_PORT)?;
    let address = Address::new(ip, port).ok_or(BAD_HOST)?;
    match cx.resolve_now(&address, host) || cx.settings.resolve_hostnames {
        true => Ok(address),
        false => Err(BAD_HOST),
    }
}

fn parse_epoch(text: &[u8]) -> Result<Epoch, &'static str> {
    parse_at_least(0, text).ok_or("An epoch must be a whole number.")
}

fn explain(name: &[u8], refusal: Refusal) -> String {
    match refusal {
        Refusal::Unknown => UNRECOGNIZED.to_owned(),
        Refusal::Invalid(expected) => format!("{} must be {expected}.", name.escape_ascii()),
        Refusal::NotExecutable(kind) => {
            format!("{kind} script seems non existing or non executable.")
        }
    }
}
