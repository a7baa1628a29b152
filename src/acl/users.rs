//! All the users. A change is made whole or not at all, and the default user always exists.

use super::rule_error::{RuleError, one_word};
use super::user::join_selectors;
use super::{Catalog, User};
use crate::config::{ChannelDefault, Config, ConfigError, Directive, DirectiveLines};
use crate::protocol::Error;
use std::collections::BTreeMap;
use std::sync::Arc;

pub const DEFAULT_USER: &[u8] = b"default";
const BAD_NAME: &str = "Usernames can't contain spaces or null characters";

/// A clone shares its users with the original.
#[derive(Clone, Debug)]
pub struct Users {
    catalog: Arc<Catalog>,
    by_name: BTreeMap<Vec<u8>, Arc<User>>,
}

impl Users {
    /// Only the default user, who needs no password and may do everything.
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let mut users = Self {
            catalog,
            by_name: BTreeMap::new(),
        };
        users.insert(User::open(DEFAULT_USER));
        users
    }

    /// The users at start-up: from `aclfile`, or else from `requirepass` and the `user` lines.
    pub fn from_config(catalog: Arc<Catalog>, config: &Config) -> Result<Self, ConfigError> {
        let mut users = Self::new(catalog);
        users.set_default_password(config.requirepass.as_deref());
        if let Some(path) = &config.aclfile {
            users
                .load_file(path, config.acl_pubsub_default)
                .map_err(|error| {
                    let reason = String::from_utf8_lossy(&error.text()["ERR ".len()..]);
                    ConfigError::new(format_args!(
                        "Aborting startup because of ACL errors: {reason}"
                    ))
                })?;
        }
        for (index, line) in config.users.iter().enumerate() {
            let has_same_name = |earlier: &Directive| earlier.arguments[0] == line.arguments[0];
            if config.users[..index].iter().any(has_same_name) {
                let reason =
                    "Duplicate user found. A user can only be defined once in config files";
                return Err(declaration_error(line, &line.arguments[0], reason));
            }
            users.insert(users.declared(line, config.acl_pubsub_default)?);
        }
        if config.requirepass.as_ref().is_some_and(|password| {
            users.default_user().takes_any_password() || !users.default_user().accepts(password)
        }) {
            log::warn!(
                "requirepass is ignored: the default user comes from aclfile or a user line"
            );
        }
        Ok(users)
    }

    fn declared(&self, line: &Directive, channels: ChannelDefault) -> Result<User, ConfigError> {
        let (name, words) = line
            .arguments
            .split_first()
            .expect("a user line has a name");
        one_word(name).map_err(|_| declaration_error(line, name, BAD_NAME))?;
        let rules = join_selectors(words)
            .map_err(|word| declaration_error(line, word, "Unmatched parenthesis"))?;
        let mut user = User::new(name, channels);
        for rule in &rules {
            user.apply(rule, &self.catalog, channels).map_err(|error| {
                // Any other rule may be a mistyped password.
                let shown = if error == RuleError::UnknownCommand {
                    rule
                } else {
                    name
                };
                declaration_error(line, shown, error.text())
            })?;
        }
        Ok(user)
    }

    pub(super) fn insert(&mut self, user: User) {
        self.by_name.insert(user.name().to_vec(), Arc::new(user));
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Result<&Arc<User>, Error> {
        let user = self.get(name).filter(|user| user.accepts(password));
        user.ok_or(Error::fixed(
            "WRONGPASS invalid username-password pair or user is disabled.",
        ))
    }

    /// What setting `requirepass` does.
    pub fn set_default_password(&mut self, password: Option<&[u8]>) {
        let mut user = User::clone(self.default_user());
        user.set_only_password(password);
        self.insert(user);
    }

    /// ACL SETUSER.
    pub fn set_user(
        &mut self,
        name: &[u8],
        words: &[impl AsRef<[u8]>],
        channels: ChannelDefault,
    ) -> Result<(), Error> {
        one_word(name).map_err(|_| Error::new(format!("ERR {BAD_NAME}")))?;
        let rules = join_selectors(words).map_err(|word| {
            Error::quoting(
                "ERR Unmatched parenthesis in acl selector starting at '",
                word,
                "'.",
            )
        })?;
        let mut user = self
            .get(name)
            .map_or_else(|| User::new(name, channels), |user| User::clone(user));
        for rule in rules {
            user.apply(&rule, &self.catalog, channels)
                .map_err(|error| {
                    Error::quoting(
                        "ERR Error in ACL SETUSER modifier '",
                        &rule,
                        &format!("': {}", error.text()),
                    )
                })?;
        }
        self.insert(user);
        Ok(())
    }

    /// ACL DELUSER. Returns how many of the users existed.
    pub fn delete(&mut self, names: &[impl AsRef<[u8]>]) -> Result<usize, Error> {
        if names.iter().any(|name| name.as_ref() == DEFAULT_USER) {
            return Err(Error::fixed("ERR The 'default' user cannot be removed"));
        }
        Ok(names
            .iter()
            .filter_map(|name| self.by_name.remove(name.as_ref()))
            .count())
    }

    /// The `user` lines for CONFIG REWRITE. There are none if users are kept in `aclfile`.
    pub fn config_lines(&self, config: &Config) -> DirectiveLines {
        let users = self.iter().filter(|_| config.aclfile.is_none());
        DirectiveLines {
            name: "user",
            lines: users.map(|user| user.words()).collect(),
        }
    }
}

fn declaration_error(line: &Directive, word: &[u8], reason: &str) -> ConfigError {
    line.error(format_args!(
        "Error in user declaration '{}': {reason}",
        String::from_utf8_lossy(word)
    ))
}
