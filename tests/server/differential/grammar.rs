//! Turns the lines of `commands.txt` into random commands.
//!
//! `== name` opens a family, `name = ...` defines a rule, and any other line is a command's form.
//!
//! | notation | gives |
//! | --- | --- |
//! | `WORD`, `"any \xff bytes"` | that word |
//! | `<name>`, `<1..9>` | what the rule gives; an integer, ends included |
//! | `<next>`, `<recent>` | a number that rises with each use; one that it gave lately |
//! | `(a \| 3: b)` | one of them, `b` three times as often; a form takes a weight too |
//! | `[a]` | `a` or nothing |
//! | `{a}`, `#{a}`, `={a}` | `a` repeated; after its count; as often as the repetition before |
//! | `a~b` | one word, joined from both |

use crate::support::{Arg, Command, Words};
use fastrand::Rng;
use std::collections::{BTreeSet, HashMap};
use std::iter::Peekable;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

/// One command in this many is damaged after it is generated.
const DAMAGED_ONE_IN: u32 = 10;

/// None of these is a number, so damage never makes a wait, a size, a score or a short expiry.
const BAD_WORDS: [&str; 6] = ["", "junk", "1.5x", "1e99999", "-", "\r\n"];

type Choice = Vec<(u32, Vec<Part>)>;

enum Part {
    Word(Vec<u8>),
    Rule(String),
    Integer(RangeInclusive<i64>),
    OneOf(Choice),
    Optional(Choice),
    Repeated(Repetition, Choice),
    Joined(Box<Part>),
}

#[derive(PartialEq)]
enum Repetition {
    Plain,
    Counted,
    AsBefore,
}

#[derive(Default)]
struct Grammar {
    rules: HashMap<&'static str, Choice>,
    families: HashMap<&'static str, Choice>,
}

static GRAMMAR: LazyLock<Grammar> = LazyLock::new(|| {
    let mut grammar = Grammar::default();
    let mut family = "";
    let lines = include_str!("commands.txt").lines();
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with("//")) {
        if let Some(name) = line.strip_prefix("== ") {
            family = name;
        } else if let Some((name, rule)) = line.split_once(" = ") {
            let earlier = grammar.rules.insert(name, parse(rule));
            assert!(earlier.is_none(), "<{name}> is defined twice");
        } else {
            let forms = grammar.families.entry(family).or_default();
            forms.extend(parse(line));
        }
    }
    grammar
});

fn parse(line: &'static str) -> Choice {
    parse_choice(&mut tokens(line).peekable(), None)
}

fn tokens(mut line: &'static str) -> impl Iterator<Item = &'static str> {
    const MARKS: &str = "()[]{}|~";
    std::iter::from_fn(move || {
        line = line.trim_start();
        let length = match line.as_bytes() {
            [] => return None,
            [b'#' | b'=', b'{', ..] => 2,
            [b'"', ..] => 2 + line[1..].find('"').expect("a closing quote"),
            [mark, ..] if MARKS.as_bytes().contains(mark) => 1,
            _ => line
                .find(|next| next == ' ' || MARKS.contains(next))
                .unwrap_or(line.len()),
        };
        let token;
        (token, line) = line.split_at(length);
        Some(token)
    })
}

fn parse_choice(
    tokens: &mut Peekable<impl Iterator<Item = &'static str>>,
    end: Option<&str>,
) -> Choice {
    let mut choice = Choice::new();
    loop {
        let weight = tokens.next_if(|token| token.ends_with(':'));
        let weight = weight.map_or(1, |it| it.trim_end_matches(':').parse().expect("a weight"));
        let mut parts = Vec::new();
        while tokens
            .peek()
            .is_some_and(|next| !["|", ")", "]", "}"].contains(next))
        {
            parts.push(parse_part(tokens));
        }
        choice.push((weight, parts));
        if tokens.next_if_eq(&"|").is_none() {
            assert_eq!(tokens.next(), end, "unbalanced brackets");
            return choice;
        }
    }
}

fn parse_part(tokens: &mut Peekable<impl Iterator<Item = &'static str>>) -> Part {
    match tokens.next().expect("a word after ~") {
        "(" => Part::OneOf(parse_choice(tokens, Some(")"))),
        "[" => Part::Optional(parse_choice(tokens, Some("]"))),
        "{" => Part::Repeated(Repetition::Plain, parse_choice(tokens, Some("}"))),
        "#{" => Part::Repeated(Repetition::Counted, parse_choice(tokens, Some("}"))),
        "={" => Part::Repeated(Repetition::AsBefore, parse_choice(tokens, Some("}"))),
        "~" => Part::Joined(parse_part(tokens).into()),
        word => match word.strip_prefix('<').and_then(|it| it.strip_suffix('>')) {
            None => Part::Word(word.words().remove(0)),
            Some(name) => match name.split_once("..") {
                None => Part::Rule(name.to_owned()),
                Some((low, high)) => Part::Integer(low.parse().unwrap()..=high.parse().unwrap()),
            },
        },
    }
}

pub struct Generator<'a> {
    rng: &'a mut Rng,
    words: Words,
    repetitions: usize,
    next: u64,
}

impl Generator<'_> {
    pub fn new(rng: &mut Rng) -> Generator<'_> {
        Generator {
            rng,
            words: Words::new(),
            repetitions: 0,
            next: 0,
        }
    }

    /// A command of one of the families, or now and then of the background, and maybe damaged.
    pub fn command(&mut self, families: &[&str]) -> Words {
        let family = match self.rng.u32(..6) {
            0 => "background",
            _ => families[self.rng.usize(..families.len())],
        };
        let mut words = self.intact_command(family);
        if self.rng.u32(..DAMAGED_ONE_IN) == 0 {
            damage(&mut words, self.rng);
        }
        words
    }

    pub fn intact_command(&mut self, family: &str) -> Words {
        self.choose(&GRAMMAR.families[family]);
        std::mem::take(&mut self.words)
    }

    fn choose(&mut self, choice: &Choice) {
        let mut ticket = self.rng.u32(..choice.iter().map(|it| it.0).sum::<u32>());
        for (weight, parts) in choice {
            match ticket.checked_sub(*weight) {
                Some(rest) => ticket = rest,
                None => return parts.iter().for_each(|part| self.emit(part)),
            }
        }
    }

    fn emit(&mut self, part: &Part) {
        match part {
            Part::Word(word) => self.words.push(word.clone()),
            Part::Integer(range) => self.words.push(self.rng.i64(range.clone()).to_word()),
            Part::Rule(name) => self.emit_rule(name),
            Part::OneOf(choice) => self.choose(choice),
            Part::Optional(choice) if self.rng.u32(..5) < 2 => self.choose(choice),
            Part::Optional(_) => {}
            Part::Repeated(repetition, choice) => {
                if *repetition != Repetition::AsBefore {
                    let most = if self.rng.u32(..25) == 0 { 40 } else { 3 };
                    self.repetitions = self.rng.usize(1..=most);
                }
                if *repetition == Repetition::Counted {
                    self.words.push(self.repetitions.to_word());
                }
                (0..self.repetitions).for_each(|_| self.choose(choice));
            }
            Part::Joined(part) => {
                self.emit(part);
                let tail = self.words.pop().expect("a word after ~");
                self.words.last_mut().expect("a word before ~").extend(tail);
            }
        }
    }

    fn emit_rule(&mut self, name: &str) {
        match name {
            "next" => {
                self.next += 1;
                self.words.push(self.next.to_word());
            }
            "recent" => {
                let recent = self.next.saturating_sub(self.rng.u64(..10));
                self.words.push(recent.to_word());
            }
            _ => match GRAMMAR.rules.get(name) {
                Some(rule) => self.choose(rule),
                None => panic!("no rule <{name}>"),
            },
        }
    }
}

fn damage(words: &mut Words, rng: &mut Rng) {
    let bad_word = BAD_WORDS[rng.usize(..BAD_WORDS.len())].to_word();
    if words.len() == 1 {
        return words.push(bad_word);
    }
    let at = rng.usize(1..words.len());
    match rng.u32(..7) {
        0 => words.truncate(at),
        1 => drop(words.remove(at)),
        2 => words.push(bad_word),
        3 => words.insert(at, words[at].clone()),
        4 => words.iter_mut().for_each(|it| it.make_ascii_lowercase()),
        _ => words[at] = bad_word,
    }
}

/// The names that the families' forms start with, as COMMAND writes them: `get`, `xinfo|groups`.
pub fn generated_names(families: &[&str]) -> BTreeSet<String> {
    let mut rng = Rng::with_seed(1);
    let mut generator = Generator::new(&mut rng);
    let mut names = BTreeSet::new();
    for family in families {
        for _ in 0..3000 {
            let words = generator.intact_command(family);
            for length in 1..=words.len().min(2) {
                let name = words[..length].join(&b'|').to_ascii_lowercase();
                names.insert(name.escape_ascii().to_string());
            }
        }
    }
    names
}
