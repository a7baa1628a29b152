//! Our server and a reference, given the same commands.

use super::known::Reference;
use super::request::Request;
use super::{dialogues, unspecified};
use crate::support::*;
use std::time::{Duration, Instant};

/// The databases that `commands.txt` uses.
const DATABASES: [u32; 2] = [0, 1];

/// How two servers differed.
pub struct Mismatch {
    pub command: Words,
    pub ours: String,
    pub theirs: String,
}

impl Mismatch {
    pub fn new(command: &Words, ours: impl ToString, theirs: impl ToString) -> Mismatch {
        Mismatch {
            command: command.clone(),
            ours: ours.to_string(),
            theirs: theirs.to_string(),
        }
    }
}

pub type Outcome = Result<(), Mismatch>;

pub struct Pair {
    pub ours: Client,
    pub theirs: Client,
    reference: Reference,
    /// The longest that any exchange with both servers has taken.
    lag: Duration,
}

impl Pair {
    pub fn new(ours: Client, theirs: Client, reference: Reference) -> Pair {
        Pair {
            ours,
            theirs,
            reference,
            lag: Duration::ZERO,
        }
    }

    /// Runs the commands on empty servers, in pipelines of `depth`, and then compares the data.
    pub fn run(&mut self, commands: &[Words], depth: usize) -> Outcome {
        self.lag = Duration::ZERO;
        self.compare(&[args!["FLUSHALL"], args!["SELECT", 0]])?;
        let mut pipeline = Vec::new();
        for command in commands {
            if command.is("SORT SORT_RO") {
                // Once a number has been out of range, Redis 7.2 refuses to sort by number until
                // it has read a good one.
                pipeline.push(args!["ZADD", "never-made", "XX", 1, "member"]);
            }
            let dialogue = dialogues::for_command(command);
            if dialogue.is_some() || pipeline.len() >= depth {
                self.compare(&std::mem::take(&mut pipeline))?;
            }
            match dialogue {
                Some(dialogue) => dialogue(self, command)?,
                None => pipeline.push(command.clone()),
            }
            if command.is("SET") && (command.has("EXAT") || command.has("PXAT")) {
                // A key born expired may count in DBSIZE until something looks at it.
                pipeline.push(args!["EXISTS", command[1]]);
            }
        }
        self.compare(&pipeline)?;
        self.compare_data()
    }

    /// Sends the commands to both servers as one pipeline, and returns the pairs of replies.
    pub fn exchange(&mut self, commands: &[Words]) -> Vec<(Value, Value)> {
        let started = Instant::now();
        self.ours.send_all(commands);
        self.theirs.send_all(commands);
        let mut replies = Vec::new();
        for command in commands {
            match (self.ours.try_read(), self.theirs.try_read()) {
                (Ok(ours), Ok(theirs)) => replies.push((ours, theirs)),
                lost => panic!("no reply to {}: {lost:?}", show(command)),
            }
        }
        self.lag = self.lag.max(started.elapsed());
        replies
    }

    pub fn ask(&mut self, command: &Words) -> (Value, Value) {
        self.exchange(std::slice::from_ref(command)).remove(0)
    }

    pub fn compare(&mut self, commands: &[Words]) -> Outcome {
        let replies = self.exchange(commands);
        let mut exchanges = commands.iter().zip(&replies);
        exchanges.try_for_each(|(command, (ours, theirs))| self.judge(command, ours, theirs))
    }

    pub fn judge(&self, command: &Words, ours: &Value, theirs: &Value) -> Outcome {
        if unspecified::agree(command, ours, theirs, self.lag, self.reference)
            || self.reference.is_known_to_differ(command, ours, theirs)
        {
            return Ok(());
        }
        Err(Mismatch::new(command, ours, theirs))
    }

    /// Compares every key's type, expiry and content.
    pub fn compare_data(&mut self) -> Outcome {
        for database in DATABASES {
            self.compare(&[
                args!["SELECT", database],
                args!["KEYS", "*"],
                args!["DBSIZE"],
            ])?;
            for key in self.theirs.call("KEYS *").sorted().items() {
                let reads = self.reads_of(key.bytes());
                self.compare(&reads)?;
            }
        }
        Ok(())
    }

    pub fn reads_of(&mut self, key: &[u8]) -> Vec<Words> {
        let content = match self.theirs.call(args!["TYPE", key]).text().as_str() {
            "string" => args!["GET", key],
            "list" => args!["LRANGE", key, 0, -1],
            "set" => args!["SMEMBERS", key],
            "hash" => args!["HGETALL", key],
            "zset" => args!["ZRANGE", key, 0, -1, "WITHSCORES"],
            "stream" => args!["XINFO", "STREAM", key, "FULL", "COUNT", 0],
            other => panic!("no way to read a {other}"),
        };
        let mut reads = vec![args!["TYPE", key], args!["PEXPIRETIME", key]];
        if content.is("HGETALL") && self.reference == Reference::Redis82 {
            let fields = self.theirs.call(args!["HKEYS", key]);
            let mut read = args!["HPEXPIRETIME", key, "FIELDS", fields.items().len()];
            read.extend(fields.items().iter().map(|field| field.bytes().to_vec()));
            reads.push(read);
        }
        reads.push(content);
        reads
    }
}
