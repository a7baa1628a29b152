//! One user: passwords, and the selectors that say what the user may do.

use super::rule_error::RuleError;
use super::selector::Selector;
use super::{Catalog, Channel, Denial, KeyAccess, Request};
use crate::config::ChannelDefault;
use crate::protocol::{Reply, quote, split_words};
use sha2::{Digest, Sha256};

type PasswordHash = [u8; 32];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    name: Vec<u8>,
    is_enabled: bool,
    /// `None` takes any password, and an empty list none.
    passwords: Option<Vec<PasswordHash>>,
    /// Only remembered: payloads are always checked.
    skips_payload_checks: bool,
    root: Selector,
    other_selectors: Vec<Selector>,
    is_unrestricted: bool,
}

impl User {
    pub(super) fn new(name: &[u8], channels: ChannelDefault) -> Self {
        Self {
            name: name.to_vec(),
            is_enabled: false,
            passwords: Some(Vec::new()),
            skips_payload_checks: false,
            root: Selector::new(channels),
            other_selectors: Vec::new(),
            is_unrestricted: false,
        }
    }

    /// Enabled, with no password and no limits.
    pub(super) fn open(name: &[u8]) -> Self {
        Self {
            is_enabled: true,
            passwords: None,
            root: Selector::unrestricted(),
            is_unrestricted: true,
            ..Self::new(name, ChannelDefault::AllChannels)
        }
    }

    pub(super) fn set_only_password(&mut self, password: Option<&[u8]>) {
        self.passwords = password.map(|password| vec![hash(password)]);
    }

    pub(super) fn apply(
        &mut self,
        rule: &[u8],
        catalog: &Catalog,
        channels: ChannelDefault,
    ) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"sanitize-payload" => self.skips_payload_checks = false,
            b"skip-sanitize-payload" => self.skips_payload_checks = true,
            b"nopass" => self.passwords = None,
            b"resetpass" => self.passwords = Some(Vec::new()),
            b"clearselectors" => self.other_selectors.clear(),
            b"reset" => *self = Self::new(&self.name, channels),
            [b'>', ..] => self.add_password(hash(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(hash(&rule[1..]))?,
            [b'!', ..] => self.remove_password(parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let mut selector = Selector::new(channels);
                let inside = Some(&rule[1..rule.len() - 1]).filter(|inside| !inside.contains(&0));
                for rule in inside.and_then(split_words).ok_or(RuleError::Syntax)? {
                    selector.apply(&rule, catalog)?;
                }
                self.other_selectors.push(selector);
            }
            _ => self.root.apply(rule, catalog)?,
        }
        self.is_unrestricted = self.root.is_unrestricted();
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let passwords = self
            .passwords
            .as_mut()
            .filter(|passwords| passwords.contains(&hash));
        passwords
            .ok_or(RuleError::NoSuchPassword)?
            .retain(|known| *known != hash);
        Ok(())
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// The `nopass` flag.
    pub fn takes_any_password(&self) -> bool {
        self.passwords.is_none()
    }

    /// Whether the user may log in with this password.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let is_known = |known: &Vec<PasswordHash>| {
            known.iter().fold(false, |found, known| {
                found | equal_in_constant_time(known, &given)
            })
        };
        self.passwords.as_ref().is_none_or(is_known) && self.is_enabled
    }

    /// If so, every `check` passes, and a caller need not build a `Request`.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    fn selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.other_selectors)
    }

    /// If every selector refuses, the denial is that of the one that got furthest.
    pub fn check<'a>(&self, request: &Request<'a>) -> Result<(), Denial<'a>> {
        let Some(mut furthest) = self.root.first_denial(request) else {
            return Ok(());
        };
        for selector in &self.other_selectors {
            let Some((position, denial)) = selector.first_denial(request) else {
                return Ok(());
            };
            if (denial.reason, position) > (furthest.1.reason, furthest.0) {
                furthest = (position, denial);
            }
        }
        Err(furthest.1)
    }

    /// Whether the request may also reach keys that it does not name, as SORT's BY and GET do.
    pub fn may_reach_every_key(&self, request: &Request, access: KeyAccess) -> bool {
        self.selectors().any(|selector| {
            selector.allows_every_key(access) && selector.first_denial(request).is_none()
        })
    }

    /// Whether a subscription may go on. A subscriber that loses one is disconnected.
    pub fn may_stay_subscribed(&self, channel: Channel) -> bool {
        self.selectors()
            .any(|selector| selector.allows_channel(channel))
    }

    fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.takes_any_password().then_some("nopass"));
        flags.push(if self.skips_payload_checks {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    fn password_hashes(&self) -> Vec<String> {
        self.passwords.iter().flatten().map(hex::encode).collect()
    }

    /// The name, and then the rules that make this user. Each further selector is one word.
    pub(super) fn words(&self) -> Vec<Vec<u8>> {
        let mut words = vec![self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(
            self.password_hashes()
                .iter()
                .map(|hash| format!("#{hash}").into()),
        );
        words.extend(self.root.words());
        words.extend(self.other_selectors.iter().map(|selector| {
            let rules: Vec<_> = selector
                .words()
                .into_iter()
                .map(fit_for_parentheses)
                .collect();
            [b"(", &rules.join(&b' ')[..], b")"].concat()
        }));
        words
    }

    /// A line of ACL LIST and of the ACL file.
    pub fn description(&self) -> Vec<u8> {
        [b"user ", &self.words().join(&b' ')[..]].concat()
    }

    /// The reply to ACL GETUSER.
    pub fn write_details(&self, reply: &mut Reply) {
        reply.map(6);
        reply.bulk("flags");
        let flags = self.flags();
        reply.set(flags.len());
        flags.iter().for_each(|flag| reply.bulk(flag));
        reply.bulk("passwords");
        reply.bulks(self.password_hashes());
        self.root.write_fields(reply);
        reply.bulk("selectors");
        reply.array(self.other_selectors.len());
        for selector in &self.other_selectors {
            reply.map(3);
            selector.write_fields(reply);
        }
    }
}

/// Quotes a rule that would otherwise end its selector early, or open a quote inside it.
fn fit_for_parentheses(rule: Vec<u8>) -> Vec<u8> {
    match rule.ends_with(b")") || rule.iter().any(|byte| b"\"'".contains(byte)) {
        true => quote(&rule).into(),
        false => rule,
    }
}

/// Joins the words of each selector into one rule. The error is the word that opened one in vain.
pub fn join_selectors(words: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, &[u8]> {
    let mut words = words.iter().map(AsRef::as_ref);
    let mut rules = Vec::new();
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            rule.push(b' ');
            rule.extend_from_slice(words.next().ok_or(first)?);
        }
        rules.push(rule);
    }
    Ok(rules)
}

fn hash(password: &[u8]) -> PasswordHash {
    Sha256::digest(password).into()
}

fn parse_hash(text: &[u8]) -> Result<PasswordHash, RuleError> {
    let mut hash = PasswordHash::default();
    match hex::decode_to_slice(text, &mut hash) {
        Ok(()) if !text.iter().any(u8::is_ascii_uppercase) => Ok(hash),
        _ => Err(RuleError::MalformedHash),
    }
}

fn equal_in_constant_time(a: &PasswordHash, b: &PasswordHash) -> bool {
    let differences = a.iter().zip(b).map(|(a, b)| a ^ b);
    // `black_box` keeps the compiler from stopping at the first difference.
    differences.fold(0, |all, difference| std::hint::black_box(all | difference)) == 0
}
