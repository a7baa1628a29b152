//! What a command is about to touch, and why it may not.

use super::{CommandInfo, User};
use crate::protocol::Error;

bitflags::bitflags! {
    /// What a command does with a key's value. Neither is needed to learn a key's type or size.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyAccess: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Channel<'a> {
    Name(&'a [u8]),
    /// From PSUBSCRIBE. It is allowed only by a rule with the very same text.
    Pattern(&'a [u8]),
}

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The subcommand, where there is one.
    pub command: &'a CommandInfo,
    /// The word after the command's name.
    pub first_argument: Option<&'a [u8]>,
    pub keys: &'a [(&'a [u8], KeyAccess)],
    /// Those published or subscribed to. Unsubscribing needs no permission.
    pub channels: &'a [Channel<'a>],
}

/// In the order in which a request is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denial<'a> {
    pub reason: Reason,
    /// The command's name, the key or the channel.
    pub object: &'a [u8],
}

impl Denial<'_> {
    /// The text for ACL DRYRUN, which names the key or channel.
    pub fn explanation(&self, user: &User) -> Vec<u8> {
        let verb = if self.reason == Reason::Command {
            "run"
        } else {
            "access"
        };
        let middle = format!(" has no permissions to {verb} the '");
        let kind = self.reason.name().as_bytes();
        [
            b"User ",
            user.name(),
            middle.as_bytes(),
            self.object,
            b"' ",
            kind,
        ]
        .concat()
    }

    /// The text for the client, after `NOPERM ` or a script's `ERR ACL failure in script: `.
    pub fn message(&self, user: &User) -> Vec<u8> {
        match self.reason {
            Reason::Command => self.explanation(user),
            reason => format!("No permissions to access a {}", reason.name()).into(),
        }
    }

    pub fn error(&self, user: &User) -> Error {
        Error::new([&b"NOPERM "[..], &self.message(user)].concat())
    }
}
