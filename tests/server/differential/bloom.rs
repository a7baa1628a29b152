//! Generated Bloom filter commands, against a model that keeps every item.
//!
//! The model cannot tell which new items a filter will mistake for old ones. It takes the
//! server's word for those, and bounds how often that may happen.

use super::grammar::Generator;
use super::request::Request;
use super::{COMMANDS_PER_SEED, SEEDS};
use crate::support::*;
use std::collections::{HashMap, HashSet};

/// Holds a string throughout.
const STRING_KEY: &[u8] = b"s1";

/// No generated filter asks for more than 1%. The rest allows for chance and for tiny filters.
const MOST_FALSE_POSITIVES_PERCENT: usize = 3;

#[derive(Clone)]
struct Filter {
    items: HashSet<Vec<u8>>,
    layer_capacities: Vec<i64>,
    expansion: Option<i64>,
}

impl Filter {
    /// An empty filter, unless the command's options are out of range.
    fn from_options(command: &Words) -> Option<Filter> {
        let option = |name, default: &str| match command.find(name) {
            Some(at) if at + 1 < command.len() => command.word(at + 1),
            _ => default.to_owned(),
        };
        let (rate, capacity) = match command.is("BF.RESERVE") {
            true => (command.word(2), command.word(3)),
            false => (option("ERROR", "0.01"), option("CAPACITY", "100")),
        };
        let (rate, capacity): (f64, i64) = (rate.parse().ok()?, capacity.parse().ok()?);
        let expansion = option("EXPANSION", "2").parse().ok()?;
        let is_sound = 0.0 < rate && rate < 1.0 && (1..=1 << 30).contains(&capacity);
        (is_sound && (1..=32_768).contains(&expansion)).then(|| Filter {
            items: HashSet::new(),
            layer_capacities: vec![capacity],
            expansion: (!command.has("NONSCALING")).then_some(expansion),
        })
    }

    fn capacity(&self) -> i64 {
        self.layer_capacities.iter().sum()
    }

    /// Adds a new item, unless the filter is full and may not grow.
    fn insert(&mut self, item: &[u8]) -> bool {
        if self.items.len() as i64 == self.capacity() {
            let Some(expansion) = self.expansion else {
                return false;
            };
            let last = self.layer_capacities.last().expect("a layer");
            self.layer_capacities.push(last * expansion);
        }
        self.items.insert(item.to_vec())
    }
}

#[derive(Default)]
struct Model {
    filters: HashMap<Vec<u8>, Filter>,
    is_resp3: bool,
    new_items_asked: usize,
    false_positives: usize,
}

impl Model {
    /// Applies a command, and returns what its reply must match.
    fn apply(&mut self, command: &Words, reply: &Value) -> String {
        let key = &command[1];
        let filter = self.filters.get(key);
        let name = command.name();
        match (name.as_str(), Filter::from_options(command)) {
            (_, None) => "-...".into(),
            ("BF.EXISTS" | "BF.MEXISTS", _) => self.answer_items(command, reply),
            _ if key == STRING_KEY => "-WRONGTYPE ...".into(),
            ("DEL", _) => u8::from(self.filters.remove(key).is_some()).to_string(),
            ("COPY", _) => {
                let copy = filter.map(|filter| (command[2].clone(), filter.clone()));
                let reply = u8::from(copy.is_some()).to_string();
                self.filters.extend(copy);
                reply
            }
            ("BF.CARD", _) => filter.map_or(0, |it| it.items.len()).to_string(),
            ("BF.INFO", _) => filter.map_or("-ERR not found".into(), |it| self.info(it, command)),
            ("BF.RESERVE", _) if filter.is_some() => "-ERR item exists".into(),
            ("BF.RESERVE", Some(empty)) => {
                self.filters.insert(key.clone(), empty);
                "OK".into()
            }
            _ if filter.is_none() && command.has("NOCREATE") => "-ERR not found".into(),
            (_, Some(empty)) => {
                self.filters.entry(key.clone()).or_insert(empty);
                self.answer_items(command, reply)
            }
        }
    }

    fn answer_items(&mut self, command: &Words, reply: &Value) -> String {
        let items = &command[command.find("ITEMS").unwrap_or(1) + 1..];
        if command.is("BF.ADD BF.EXISTS") {
            return self.answer_item(command, &items[0], Some(reply)).into();
        }
        let mut answers = Vec::new();
        for (index, item) in items.iter().enumerate() {
            answers.push(self.answer_item(command, item, reply.items().get(index)));
            if answers[index].starts_with('-') {
                break;
            }
        }
        format!("[{}]", answers.join(", "))
    }

    fn answer_item(&mut self, command: &Words, item: &[u8], got: Option<&Value>) -> &'static str {
        let [no, yes] = if self.is_resp3 {
            ["false", "true"]
        } else {
            ["0", "1"]
        };
        let Some(filter) = self.filters.get_mut(&command[1]) else {
            return no;
        };
        let adds = !command.is("BF.EXISTS BF.MEXISTS");
        let (seen, unseen) = if adds { (no, yes) } else { (yes, no) };
        if filter.items.contains(item) {
            return seen;
        }
        self.new_items_asked += 1;
        if got.is_some_and(|got| got.matches(seen)) {
            self.false_positives += 1;
            return seen;
        }
        if adds && !filter.insert(item) {
            return "-ERR non scaling filter is full";
        }
        unseen
    }

    fn info(&self, filter: &Filter, command: &Words) -> String {
        let (title, value) = match command.word(2).as_str() {
            "CAPACITY" => ("Capacity", Some(filter.capacity())),
            "FILTERS" => (
                "Number of filters",
                Some(filter.layer_capacities.len() as i64),
            ),
            "ITEMS" => ("Number of items inserted", Some(filter.items.len() as i64)),
            _ => ("Expansion rate", filter.expansion),
        };
        match (self.is_resp3, value) {
            (true, Some(value)) => format!("{{{title}: {value}}}"),
            (true, None) => format!("{{{title}: null}}"),
            (false, Some(value)) => format!("[{value}]"),
            (false, None) => "[nil]".into(),
        }
    }
}

#[test]
fn filters_agree_with_their_model() {
    at_1_and_4_threads(|server| {
        for_seeds(SEEDS, |rng| {
            let mut model = Model::default();
            for (mut client, is_resp3) in [(server.client(), false), (server.client3(), true)] {
                client.pipeline([args!["FLUSHALL"], args!["SET", STRING_KEY, "text"]]);
                model.filters.clear();
                model.is_resp3 = is_resp3;
                let mut generator = Generator::new(rng);
                let commands: Vec<_> = (0..COMMANDS_PER_SEED)
                    .map(|_| generator.intact_command("bloom"))
                    .collect();
                for (command, reply) in commands.iter().zip(client.pipeline(&commands)) {
                    let expected = model.apply(command, &reply);
                    assert!(
                        reply.matches(&expected),
                        "{} gave {reply}, not {expected}",
                        show(command)
                    );
                }
            }
            let (wrong, asked) = (model.false_positives, model.new_items_asked);
            assert!(
                wrong * 100 <= asked * MOST_FALSE_POSITIVES_PERCENT,
                "{wrong} false positives in {asked}"
            );
        });
    });
}
