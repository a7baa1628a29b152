//! What an operator can set: for one master, for the whole sentinel, and the protocol's periods.

use super::address::Address;
use super::context::{Host, Millis};

/// The settings of one master.
#[derive(Clone)]
pub struct Options {
    pub quorum: usize,
    pub down_after: Millis,
    pub failover_timeout: Millis,
    pub parallel_syncs: usize,
    /// How long a restarted master may load its data before it counts as down. 0 is for ever.
    pub reboot_down_after: Millis,
    pub login: Login,
    pub notification_script: Option<Vec<u8>>,
    pub reconfig_script: Option<Vec<u8>>,
    pub renames: Renames,
}

impl Options {
    pub fn new(quorum: usize, timing: &Timing) -> Self {
        Self {
            quorum,
            down_after: timing.default_down_after,
            failover_timeout: timing.default_failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: 0,
            login: Login::default(),
            notification_script: None,
            reconfig_script: None,
            renames: Renames::NONE,
        }
    }

    /// Sets an option that takes one value. `name` is in lower case.
    pub fn set(&mut self, name: &[u8], value: &[u8], host: &dyn Host) -> Result<(), Refusal> {
        let script = |what| match value.is_empty() || host.is_executable(value) {
            true => Ok(non_empty(value)),
            false => Err(Refusal::NotExecutable(what)),
        };
        match name {
            b"quorum" => self.quorum = number(1, value)?,
            b"down-after-milliseconds" => self.down_after = number(1, value)?,
            b"failover-timeout" => self.failover_timeout = number(1, value)?,
            b"parallel-syncs" => self.parallel_syncs = number(1, value)?,
            b"master-reboot-down-after-period" => self.reboot_down_after = number(0, value)?,
            b"auth-user" => self.login.user = non_empty(value),
            b"auth-pass" => self.login.password = non_empty(value),
            b"notification-script" => self.notification_script = script("Notification")?,
            b"client-reconfig-script" => self.reconfig_script = script("Client reconfiguration")?,
            _ => return Err(Refusal::Unknown),
        }
        Ok(())
    }

    /// The options that have a config line of their own. An unset one is empty.
    pub fn by_name(&self) -> [(&'static str, Vec<u8>); 8] {
        let text = |value: &Option<Vec<u8>>| value.clone().unwrap_or_default();
        [
            (
                "down-after-milliseconds",
                self.down_after.to_string().into(),
            ),
            ("failover-timeout", self.failover_timeout.to_string().into()),
            ("parallel-syncs", self.parallel_syncs.to_string().into()),
            ("notification-script", text(&self.notification_script)),
            ("client-reconfig-script", text(&self.reconfig_script)),
            ("auth-pass", text(&self.login.password)),
            ("auth-user", text(&self.login.user)),
            (
                "master-reboot-down-after-period",
                self.reboot_down_after.to_string().into(),
            ),
        ]
    }
}

/// Why a setting was not taken. The config file and the commands word it differently.
pub enum Refusal {
    Unknown,
    /// With what the value should be.
    Invalid(&'static str),
    /// With the kind of script.
    NotExecutable(&'static str),
}

fn number<T: TryFrom<i64>>(min: i64, value: &[u8]) -> Result<T, Refusal> {
    let expected = if min == 0 {
        "a whole number"
    } else {
        "a whole number above 0"
    };
    parse_at_least(min, value).ok_or(Refusal::Invalid(expected))
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Login {
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
}

/// The other names under which a master's servers know commands.
#[derive(Clone)]
pub struct Renames(pub Vec<(Vec<u8>, Vec<u8>)>);

impl Renames {
    pub const NONE: Self = Self(Vec::new());

    pub fn get(&self, command: &[u8]) -> Option<&[u8]> {
        let mut renames = self.0.iter();
        let (_, new) = renames.find(|(old, _)| old.eq_ignore_ascii_case(command))?;
        Some(new)
    }

    /// Renaming a command to itself undoes a rename.
    pub fn set(&mut self, command: &[u8], new: &[u8]) {
        self.0.retain(|(old, _)| !old.eq_ignore_ascii_case(command));
        if !command.eq_ignore_ascii_case(new) {
            self.0.push((command.to_vec(), new.to_vec()));
        }
    }
}

/// The settings of the whole sentinel.
#[derive(Clone, Default)]
pub struct Settings {
    pub announce_ip: Option<String>,
    /// 0 stands for the port that we listen on.
    pub announce_port: u16,
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub allow_scripts_reconfig: bool,
    /// For other sentinels.
    pub login: Login,
}

impl Settings {
    /// `name` is in lower case.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        let yes_no = || match &value.to_ascii_lowercase()[..] {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err(Refusal::Invalid("yes or no")),
        };
        match name {
            b"resolve-hostnames" => self.resolve_hostnames = yes_no()?,
            b"announce-hostnames" => self.announce_hostnames = yes_no()?,
            b"deny-scripts-reconfig" => self.allow_scripts_reconfig = !yes_no()?,
            b"announce-ip" if value.is_empty() => self.announce_ip = None,
            b"announce-ip" => {
                let address = Address::new(value, 0)
                    .ok_or(Refusal::Invalid("an IP address or a host name"))?;
                self.announce_ip = Some(address.host);
            }
            b"announce-port" => {
                self.announce_port =
                    parse_at_least(0, value).ok_or(Refusal::Invalid("from 0 to 65535"))?;
            }
            b"sentinel-user" => self.login.user = non_empty(value),
            b"sentinel-pass" => self.login.password = non_empty(value),
            _ => return Err(Refusal::Unknown),
        }
        Ok(())
    }

    /// The settings that SENTINEL CONFIG reaches. An unset one is empty.
    pub fn by_name(&self) -> [(&'static str, Vec<u8>); 6] {
        let yes_no = |yes| Vec::from(if yes { "yes" } else { "no" });
        [
            ("resolve-hostnames", yes_no(self.resolve_hostnames)),
            ("announce-hostnames", yes_no(self.announce_hostnames)),
            (
                "announce-ip",
                self.announce_ip.clone().unwrap_or_default().into(),
            ),
            ("announce-port", self.announce_port.to_string().into()),
            ("sentinel-user", self.login.user.clone().unwrap_or_default()),
            (
                "sentinel-pass",
                self.login.password.clone().unwrap_or_default(),
            ),
        ]
    }
}

/// The protocol's periods, which SENTINEL DEBUG changes until the next restart.
#[derive(Clone)]
pub struct Timing {
    pub info_period: Millis,
    pub ping_period: Millis,
    pub ask_period: Millis,
    pub publish_period: Millis,
    pub default_down_after: Millis,
    pub default_failover_timeout: Millis,
    pub tilt_trigger: Millis,
    pub tilt_period: Millis,
    pub repoint_timeout: Millis,
    pub min_link_age: Millis,
    pub election_timeout: Millis,
    pub script_max_runtime: Millis,
    pub script_retry_delay: Millis,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            info_period: 10_000,
            ping_period: 1000,
            ask_period: 1000,
            publish_period: 2000,
            default_down_after: 30_000,
            default_failover_timeout: 180_000,
            tilt_trigger: 2000,
            tilt_period: 30_000,
            repoint_timeout: 10_000,
            min_link_age: 15_000,
            election_timeout: 10_000,
            script_max_runtime: 60_000,
            script_retry_delay: 30_000,
        }
    }
}

impl Timing {
    pub fn by_name(&mut self) -> [(&'static str, &mut Millis); 13] {
        [
            ("INFO-PERIOD", &mut self.info_period),
            ("PING-PERIOD", &mut self.ping_period),
            ("ASK-PERIOD", &mut self.ask_period),
            ("PUBLISH-PERIOD", &mut self.publish_period),
            ("DEFAULT-DOWN-AFTER", &mut self.default_down_after),
            (
                "DEFAULT-FAILOVER-TIMEOUT",
                &mut self.default_failover_timeout,
            ),
            ("TILT-TRIGGER", &mut self.tilt_trigger),
            ("TILT-PERIOD", &mut self.tilt_period),
            ("SLAVE-RECONF-TIMEOUT", &mut self.repoint_timeout),
            ("MIN-LINK-RECONNECT-PERIOD", &mut self.min_link_age),
            ("ELECTION-TIMEOUT", &mut self.election_timeout),
            ("SCRIPT-MAX-RUNTIME", &mut self.script_max_runtime),
            ("SCRIPT-RETRY-DELAY", &mut self.script_retry_delay),
        ]
    }
}

/// An empty value unsets a setting.
fn non_empty(value: &[u8]) -> Option<Vec<u8>> {
    (!value.is_empty()).then(|| value.to_vec())
}

/// A decimal integer of at least `min` that fits `T`.
pub fn parse_at_least<T: TryFrom<i64>>(min: i64, value: &[u8]) -> Option<T> {
    let number = crate::protocol::parse_integer(value)?;
    T::try_from(number).ok().filter(|_| number >= min)
}
