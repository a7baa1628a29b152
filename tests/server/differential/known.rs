//! The servers that we are compared with, and how a known difference from one is allowed for.
//!
//! A test checks that we answer each difference's example as it says and that the reference does
//! not, so an entry neither hides our behaviour nor outlives its reason.

use super::differences::{OURS, THEIRS};
use super::request::Request;
use super::unspecified::same_but;
use crate::support::*;
use Allowance::{Fields, LastDigits, Replies, Withheld, WithheldBeside};
use Reference::{Redis72, Redis82, Valkey91};
use std::collections::BTreeSet;

const PROGRAM_OF_7_2: &str = "SLOTWISE_REFERENCE";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reference {
    Redis72,
    Redis82,
    Valkey91,
}

pub struct Difference {
    pub from: &'static [Reference],
    /// Set-up commands, then one whose reply differs, with ours.
    pub example: &'static str,
    pub allowance: Allowance,
}

pub enum Allowance {
    /// Such commands are not sent.
    Withheld(fn(&Words) -> bool),
    /// Such commands are not sent in a run that has this family.
    WithheldBeside(&'static str, fn(&Words) -> bool),
    /// These fields of a map are not compared.
    Fields(&'static [&'static str]),
    /// A score may end in other digits, if it reads back as the same number.
    LastDigits,
    /// These commands may get any of these replies from us, with any of those from the reference.
    Replies(
        &'static str,
        &'static [&'static str],
        &'static [&'static str],
    ),
}

fn differences() -> impl Iterator<Item = &'static Difference> {
    OURS.iter().chain(THEIRS)
}

impl Reference {
    pub fn nearest_to_7_2() -> Reference {
        std::env::var_os(PROGRAM_OF_7_2).map_or(Valkey91, |_| Redis72)
    }

    pub fn server(self) -> Builder {
        match self {
            Redis72 => Builder::for_program(std::env::var_os(PROGRAM_OF_7_2).expect("a program")),
            Redis82 => Server::stock(Stock::Redis82),
            Valkey91 => Server::stock(Stock::Valkey91),
        }
    }

    fn differences(self) -> impl Iterator<Item = &'static Difference> {
        differences().filter(move |it| it.from.contains(&self))
    }

    fn allowances(self) -> impl Iterator<Item = &'static Allowance> {
        self.differences().map(|difference| &difference.allowance)
    }

    pub fn can_judge(self, families: &[&str], command: &Words) -> bool {
        !self.allowances().any(|allowance| match allowance {
            Withheld(applies) => applies(command),
            WithheldBeside(family, applies) => families.contains(family) && applies(command),
            _ => false,
        })
    }

    pub fn is_known_to_differ(self, command: &Words, ours: &Value, theirs: &Value) -> bool {
        let is_one_of = |reply: &Value, forms: &[&str]| forms.iter().any(|it| reply.matches(it));
        self.allowances().any(|allowance| match allowance {
            Replies(commands, our_forms, their_forms) => {
                command.is(commands) && is_one_of(ours, our_forms) && is_one_of(theirs, their_forms)
            }
            LastDigits => command.name().contains('Z') && same_but(ours, theirs, &is_same_score),
            _ => false,
        })
    }

    pub fn differs_in_field(self, name: &str) -> bool {
        (self.allowances()).any(|it| matches!(it, Fields(names) if names.contains(&name)))
    }
}

fn is_same_score(ours: &Value, theirs: &Value) -> bool {
    const DIGITS_IN_COMMON: usize = 12;
    let ((Value::Bulk(_), Value::Bulk(_)) | (Value::Double(_), Value::Double(_))) = (ours, theirs)
    else {
        return false;
    };
    let read = |score: &Value| {
        let text = score.text();
        Some((
            text.get(..DIGITS_IN_COMMON)?.to_owned(),
            text.parse::<f64>().ok()?,
        ))
    };
    read(ours).is_some() && read(ours) == read(theirs)
}

#[test]
fn we_answer_as_each_example_says() {
    at_1_and_4_threads(|server| {
        for Difference { example, .. } in differences() {
            server
                .client()
                .check(&format!("FLUSHALL; {example}").replace("; ", "\n"));
        }
    });
}

#[test]
#[ignore = "needs a stock server"]
fn each_known_difference_is_real() {
    for reference in BTreeSet::from([Reference::nearest_to_7_2(), Redis82, Valkey91]) {
        let server = reference.server().start();
        let mut client = server.client();
        for Difference { example, .. } in reference.differences() {
            let (set_up, last) = example.rsplit_once("; ").unwrap_or(("", example));
            let (command, ours) = last.split_once(" => ").expect("a reply");
            client.check(&format!("FLUSHALL; {set_up}").replace("; ", "\n"));
            assert!(
                !client.call(command).matches(ours),
                "{reference:?} agrees: {last}"
            );
        }
    }
}
