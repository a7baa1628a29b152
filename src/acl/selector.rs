//! One set of commands, keys and channels. A request must fit wholly into one selector.

use super::command_rules::CommandRules;
use super::rule_error::{RuleError, one_word};
use super::{Catalog, Channel, Denial, KeyAccess, Reason, Request};
use crate::config::ChannelDefault;
use crate::protocol::{Reply, glob_matches};

#[derive(Clone, Debug, PartialEq, Eq)]
enum Allowed<Pattern> {
    All,
    Matching(Vec<Pattern>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    commands: CommandRules,
    keys: Allowed<(Vec<u8>, KeyAccess)>,
    channels: Allowed<Vec<u8>>,
}

impl Selector {
    pub fn new(channels: ChannelDefault) -> Self {
        Self {
            commands: CommandRules::default(),
            keys: Allowed::Matching(Vec::new()),
            channels: match channels {
                ChannelDefault::AllChannels => Allowed::All,
                ChannelDefault::ResetChannels => Allowed::Matching(Vec::new()),
            },
        }
    }

    pub fn unrestricted() -> Self {
        Self {
            commands: CommandRules::all(),
            keys: Allowed::All,
            channels: Allowed::All,
        }
    }

    pub fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = Allowed::All,
            b"resetkeys" => self.keys = Allowed::Matching(Vec::new()),
            b"allchannels" | b"&*" => self.channels = Allowed::All,
            b"resetchannels" => self.channels = Allowed::Matching(Vec::new()),
            b"allcommands" => self.commands = CommandRules::all(),
            b"nocommands" => self.commands = CommandRules::default(),
            [sign @ (b'+' | b'-'), target @ ..] => {
                self.commands.change(*sign == b'+', target, catalog)?
            }
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => self.add_channel_pattern(&rule[1..])?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let Allowed::Matching(patterns) = &mut self.keys else {
            return Err(RuleError::KeyAfterAllKeys);
        };
        let mut parts = one_word(rule)?.splitn(2, |&byte| byte == b'~');
        let access = match &parts.next().unwrap_or_default().to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => KeyAccess::all(),
            b"%R" => KeyAccess::READ,
            b"%W" => KeyAccess::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        let pattern = parts.next().unwrap_or_default();
        match patterns.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, granted)) => granted.insert(access),
            None => patterns.push((pattern.to_vec(), access)),
        }
        Ok(())
    }

    fn add_channel_pattern(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let Allowed::Matching(patterns) = &mut self.channels else {
            return Err(RuleError::ChannelAfterAllChannels);
        };
        let pattern = one_word(pattern)?.to_vec();
        if !patterns.contains(&pattern) {
            patterns.push(pattern);
        }
        Ok(())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.commands.allows_all() && self.keys == Allowed::All && self.channels == Allowed::All
    }

    /// The first thing that is not allowed, and its position among the keys or the channels.
    pub fn first_denial<'a>(&self, request: &Request<'a>) -> Option<(usize, Denial<'a>)> {
        let denial = |position, reason, object| Some((position, Denial { reason, object }));
        if !self.commands.allows(request) {
            return denial(0, Reason::Command, request.command.name.as_bytes());
        }
        let is_forbidden = |&(key, access): &(&[u8], KeyAccess)| {
            !self.has_key_pattern(access, |pattern| glob_matches(pattern, key))
        };
        if let Some(position) = request.keys.iter().position(is_forbidden) {
            return denial(position, Reason::Key, request.keys[position].0);
        }
        let position = request
            .channels
            .iter()
            .position(|&channel| !self.allows_channel(channel))?;
        let (Channel::Name(name) | Channel::Pattern(name)) = request.channels[position];
        denial(position, Reason::Channel, name)
    }

    fn has_key_pattern(&self, access: KeyAccess, is_wanted: impl Fn(&[u8]) -> bool) -> bool {
        let Allowed::Matching(patterns) = &self.keys else {
            return true;
        };
        patterns
            .iter()
            .any(|(pattern, granted)| granted.contains(access) && is_wanted(pattern))
    }

    pub fn allows_every_key(&self, access: KeyAccess) -> bool {
        self.has_key_pattern(access, |pattern| pattern == b"*")
    }

    pub fn allows_channel(&self, channel: Channel) -> bool {
        let Allowed::Matching(patterns) = &self.channels else {
            return true;
        };
        patterns.iter().any(|pattern| match channel {
            Channel::Name(name) => glob_matches(pattern, name),
            Channel::Pattern(wanted) => pattern == wanted,
        })
    }

    fn key_words(&self) -> Vec<Vec<u8>> {
        let word = |(pattern, access): &(Vec<u8>, KeyAccess)| match *access {
            KeyAccess::READ => [b"%R~", &pattern[..]].concat(),
            KeyAccess::WRITE => [b"%W~", &pattern[..]].concat(),
            _ => [b"~", &pattern[..]].concat(),
        };
        match &self.keys {
            // `%RW~*` is written `~*`, after which no other pattern could be read back.
            Allowed::Matching(patterns) if !self.allows_every_key(KeyAccess::all()) => {
                patterns.iter().map(word).collect()
            }
            _ => vec![b"~*".to_vec()],
        }
    }

    fn channel_words(&self) -> Vec<Vec<u8>> {
        match &self.channels {
            Allowed::All => vec![b"&*".to_vec()],
            Allowed::Matching(patterns) => patterns
                .iter()
                .map(|pattern| [b"&", &pattern[..]].concat())
                .collect(),
        }
    }

    /// The rules that make this selector, whatever `acl-pubsub-default` is.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut words = self.key_words();
        if self.channels != Allowed::All {
            words.push(b"resetchannels".to_vec());
        }
        [words, self.channel_words(), self.commands.words()].concat()
    }

    /// Three pairs of an ACL GETUSER map.
    pub fn write_fields(&self, reply: &mut Reply) {
        let fields = [
            ("commands", self.commands.words()),
            ("keys", self.key_words()),
            ("channels", self.channel_words()),
        ];
        for (name, words) in fields {
            reply.bulk(name);
            reply.bulk(words.join(&b' '));
        }
    }
}
