//! The ACL file: one `user` line for each user. As in Redis, quotes in it are plain characters.

use super::rule_error::{RuleError, one_word};
use super::user::join_selectors;
use super::{Catalog, User, Users};
use crate::config::{ChannelDefault, content_lines, os_reason, read_text_file, write_atomically};
use crate::protocol::Error;
use std::collections::BTreeSet;
use std::path::Path;

/// Enough to start mending a file with, while the reply stays readable.
const MAX_REPORTED_FAULTS: usize = 20;

impl Users {
    /// ACL LOAD: replaces every user, or none. A default user that the file omits starts afresh.
    pub fn load_file(&mut self, path: &Path, channels: ChannelDefault) -> Result<(), Error> {
        let file = path.display();
        let text = read_text_file(path).map_err(|error| {
            Error::new(format!(
                "ERR Error loading ACLs, opening file '{file}': {}",
                os_reason(&error)
            ))
        })?;
        let mut loaded = Self::new(self.catalog().clone());
        let mut names = BTreeSet::new();
        let mut faults = Vec::new();
        for (number, line) in content_lines(&text) {
            match read_user(line, self.catalog(), channels) {
                Ok(user) if names.insert(user.name().to_vec()) => loaded.insert(user),
                Ok(user) => {
                    let name = String::from_utf8_lossy(user.name());
                    faults.push(format!(
                        "WARNING: Duplicate user '{name}' found on line {number}. "
                    ));
                }
                Err(fault) => faults.push(format!("{file}:{number}{fault}. ")),
            }
            if faults.len() == MAX_REPORTED_FAULTS {
                break;
            }
        }
        if !faults.is_empty() {
            return Err(Error::new(format!(
                "ERR {}WARNING: ACL errors detected, no change to the previously active ACL rules was performed",
                faults.concat()
            )));
        }
        *self = loaded;
        Ok(())
    }

    /// ACL SAVE. Blocks until the file is synced.
    pub fn save_file(&self, path: &Path) -> Result<(), Error> {
        let lines = self
            .iter()
            .flat_map(|user| user.description().into_iter().chain([b'\n']));
        write_atomically(path, &lines.collect::<Vec<_>>()).map_err(|error| {
            log::warn!("Can't save the ACL file {path:?}: {error}");
            Error::fixed(
                "ERR There was an error trying to save the ACLs. Please check the server logs for more information",
            )
        })
    }
}

/// The error is what follows the line's number in the report.
fn read_user(line: &[u8], catalog: &Catalog, channels: ChannelDefault) -> Result<User, String> {
    let mut words: Vec<_> = line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
        .collect();
    // This is how a user whose name is empty is saved.
    if line.starts_with(b"user  on ") || line.starts_with(b"user  off ") {
        words.insert(1, b"");
    }
    let (name, rules) = match &words[..] {
        [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => (name, rules),
        _ => return Err(" should start with user keyword followed by the username".into()),
    };
    one_word(name).map_err(|_| ": username contains invalid characters")?;
    let mut user = User::new(name, channels);
    for rule in
        join_selectors(rules).map_err(|_| ": Unmatched parenthesis in selector definition")?
    {
        user.apply(&rule, catalog, channels)
            .map_err(|error| match error {
                RuleError::UnknownCommand => {
                    let rule = String::from_utf8_lossy(&rule);
                    format!(": Error in applying operation '{rule}': {}", error.text())
                }
                // Any other rule may be a mistyped password.
                _ => format!(": {}", error.text()),
            })?;
    }
    Ok(user)
}
