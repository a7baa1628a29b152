//! CONFIG GET and CONFIG SET.

use super::Config;
use super::table::{self, Flags, Setting};
use crate::protocol::{Error, glob_matches_ignoring_case};

/// Who asks for a change, and when.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// Connected over loopback or a Unix socket.
    pub is_local: bool,
    pub server_is_loading: bool,
}

/// The reply to a CONFIG SET whose value cannot be taken or applied.
pub fn change_refused(name: &[u8], reason: &str) -> Error {
    let before = "ERR CONFIG SET failed (possibly related to argument '";
    Error::quoting(before, name, &format!("') - {reason}"))
}

/// Whether the setting's value must stay out of the slow log and MONITOR.
pub fn is_sensitive(name: &[u8]) -> bool {
    table::find(name).is_some_and(|setting| setting.flags.contains(Flags::SENSITIVE))
}

impl Config {
    fn changeable(&self, name: &[u8], value: &[u8]) -> Result<&'static Setting, Error> {
        let unknown = "ERR Unknown option or number of arguments for CONFIG SET - '";
        let setting = table::find(name).ok_or_else(|| Error::quoting(unknown, name, "'"))?;
        let is_excused = setting.flags.contains(Flags::OURS) && (setting.show)(self) == value;
        match setting.flags.contains(Flags::IMMUTABLE) && !is_excused {
            true => Err(change_refused(name, "can't set immutable config")),
            false => Ok(setting),
        }
    }

    /// The names that match, aliases included, and their values.
    pub fn get(&self, pattern: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
        let mut found = Vec::new();
        for setting in table::all() {
            let is_match = |name: &&str| match setting.flags.contains(Flags::HIDDEN) {
                true => name.as_bytes().eq_ignore_ascii_case(pattern),
                false => glob_matches_ignoring_case(pattern, name.as_bytes()),
            };
            let names = setting.names().filter(is_match);
            found.extend(names.map(|name| (name, (setting.show)(self))));
        }
        found
    }

    /// Refuses the changes that this caller may not make now. CONFIG SET asks this first.
    pub fn check_may_change(
        &self,
        pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
        caller: Caller,
    ) -> Result<(), Error> {
        let may_change_protected = self.enable_protected_configs.allows(caller.is_local);
        for (name, value) in pairs {
            let flags = self.changeable(name.as_ref(), value.as_ref())?.flags;
            if flags.contains(Flags::PROTECTED) && !may_change_protected {
                return Err(change_refused(name.as_ref(), "can't set protected config"));
            }
            if flags.contains(Flags::NOT_WHILE_LOADING) && caller.server_is_loading {
                return Err(Error::fixed(
                    "LOADING Redis is loading the dataset in memory",
                ));
            }
        }
        Ok(())
    }

    /// A copy with every pair of name and value taken, or the first reason why not.
    pub fn with_changes(
        &self,
        pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<Self, Error> {
        let mut settings: Vec<&Setting> = Vec::new();
        for (name, value) in pairs {
            let setting = self.changeable(name.as_ref(), value.as_ref())?;
            if settings.iter().any(|earlier| earlier.name == setting.name) {
                return Err(change_refused(name.as_ref(), "duplicate parameter"));
            }
            settings.push(setting);
        }
        let mut changed = self.clone();
        for (setting, (name, value)) in settings.iter().zip(pairs) {
            let assigned = setting.assign(&mut changed, &[value.as_ref().to_vec()]);
            assigned
                .map_err(|reason| change_refused(&name.as_ref().to_ascii_lowercase(), &reason))?;
        }
        Ok(changed)
    }
}
