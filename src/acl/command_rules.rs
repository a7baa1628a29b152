//! The commands that a selector allows.
//!
//! The rules are kept as text beside their outcome, and replaying the text gives that outcome.

use super::rule_error::{RuleError, one_word};
use super::{Catalog, Categories, CommandInfo, Request};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CommandRules {
    starts_from_all: bool,
    /// The rules after `+@all` or `-@all`, signs included, without those that later ones undid.
    rules: Vec<Vec<u8>>,
    /// By command id, where the answer differs from `starts_from_all`.
    is_exception: Vec<bool>,
    /// Command ids that are allowed with one first argument, as after `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
}

impl CommandRules {
    pub fn all() -> Self {
        Self {
            starts_from_all: true,
            ..Self::default()
        }
    }

    pub fn allows_all(&self) -> bool {
        self.starts_from_all && !self.is_exception.contains(&true)
    }

    pub fn allows(&self, request: &Request) -> bool {
        let command = request.command;
        let allows_argument = |(id, allowed): &(usize, Vec<u8>)| {
            *id == command.id
                && request
                    .first_argument
                    .is_some_and(|given| given.eq_ignore_ascii_case(allowed))
        };
        let is_exception = self.is_exception.get(command.id) == Some(&true);
        self.starts_from_all != is_exception
            || command.is_always_allowed
            || self.first_arguments.iter().any(allows_argument)
    }

    /// Takes a rule without its sign, in lower case.
    pub fn change(
        &mut self,
        allow: bool,
        target: &[u8],
        catalog: &Catalog,
    ) -> Result<(), RuleError> {
        let last_bar = memchr::memrchr(b'|', target);
        match (target, catalog.find(target), last_bar) {
            (b"@all", ..) => {
                *self = Self {
                    starts_from_all: allow,
                    ..Self::default()
                };
                return Ok(());
            }
            ([b'@', name @ ..], ..) => {
                let category = Categories::named(name).ok_or(RuleError::UnknownCommand)?;
                for command in catalog.in_category(category) {
                    self.set(command, allow, catalog);
                }
            }
            (_, Some(command), _) => self.set(command, allow, catalog),
            (_, None, Some(bar)) if allow => {
                self.allow_first_argument(&target[..bar], &target[bar + 1..], catalog)?
            }
            _ => return Err(RuleError::UnknownCommand),
        }
        self.rules
            .retain(|rule| !matches!(rule[1..].strip_prefix(target), Some([] | [b'|', ..])));
        self.rules
            .push([if allow { b"+" } else { b"-" }, target].concat());
        Ok(())
    }

    fn set(&mut self, command: &CommandInfo, allow: bool, catalog: &Catalog) {
        self.first_arguments.retain(|(id, _)| *id != command.id);
        for CommandInfo { id, .. } in catalog.subcommands(command).iter().chain([command]) {
            if self.is_exception.len() <= *id {
                self.is_exception.resize(id + 1, false);
            }
            self.is_exception[*id] = allow != self.starts_from_all;
        }
    }

    fn allow_first_argument(
        &mut self,
        name: &[u8],
        argument: &[u8],
        catalog: &Catalog,
    ) -> Result<(), RuleError> {
        let command = catalog.find(name).ok_or(RuleError::UnknownCommand)?;
        if name.contains(&b'|') {
            return Err(RuleError::ArgumentOfSubcommand);
        }
        if argument.is_empty() {
            return Err(RuleError::Syntax);
        }
        if !catalog.subcommands(command).is_empty() {
            return Err(RuleError::UnknownCommand);
        }
        let entry = (command.id, one_word(argument)?.to_vec());
        if !self.first_arguments.contains(&entry) {
            self.first_arguments.push(entry);
        }
        Ok(())
    }

    pub fn words(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_from_all {
            b"+@all"
        } else {
            b"-@all"
        };
        [&[start.to_vec()], &self.rules[..]].concat()
    }
}
