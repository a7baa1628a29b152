//! What lists, sets, hashes and SORT put in the log, and how hash fields expire, on a made-up clock.

use super::{Args, Handler, Row, rows};
use crate::config::{Config, EventClasses};
use crate::keyspace::{Caller, Expired, LogPart, Millis, Notice, Shard, ShardId, SlotMap};
use crate::keyspace::{Sweep, Workspace};
use crate::protocol::{Reply, split_words};
use crate::stats::counters::CoreStats;
use crate::types::Value;
use std::sync::Arc;

/// A server of one shard, whose log is always on.
struct Node {
    workspace: Workspace,
    rows: Vec<Row<Handler>>,
    expired: Expired,
    now: Millis,
}

impl Node {
    fn new(expired: Expired) -> Self {
        let config = Config {
            notify_keyspace_events: EventClasses::HASH | EventClasses::GENERIC,
            hash_max_listpack_entries: 3,
            set_max_listpack_entries: 3,
            ..Config::default()
        };
        let slots = Arc::new(SlotMap::even(1));
        let shard = Shard::new(ShardId::new(0), &slots, 1);
        let mut workspace = Workspace::new(slots, Arc::new(config), Arc::new(CoreStats::new(0)));
        workspace.hold(Box::new(shard));
        Self {
            workspace,
            rows: rows(),
            expired,
            now: 1000,
        }
    }

    /// Runs `work` as one unit, and returns the commands that it logged.
    fn unit(&mut self, work: impl FnOnce(&mut Workspace, &[Row<Handler>])) -> Vec<String> {
        let (shard, part) = (
            ShardId::new(0),
            LogPart {
                number: 1,
                parts: 1,
            },
        );
        self.workspace.begin(self.now, true, self.expired);
        work(&mut self.workspace, &self.rows);
        self.workspace.end(Some((shard, part)));
        let log = std::mem::take(self.workspace.shard_mut(shard).log.unread());
        let (mut effects, mut commands) = (&log[20..], Vec::new());
        while let Some((header, rest)) = effects.split_first_chunk::<20>() {
            let len = usize::from_le_bytes(*header.last_chunk().unwrap());
            let lines = std::str::from_utf8(&rest[..len]).unwrap().lines();
            commands.push(lines.skip(2).step_by(2).collect::<Vec<_>>().join(" "));
            effects = &rest[len..];
        }
        commands
    }

    /// Returns the reply on one line, and what was logged.
    fn run(&mut self, command: &str) -> (String, Vec<String>) {
        let words = split_words(command.as_bytes()).unwrap();
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        let mut out = Reply::default();
        let logged = self.unit(|workspace, rows| {
            let named = |row: &&Row<_>| words[0].eq_ignore_ascii_case(row.spec.name.as_bytes());
            let row = rows.iter().find(named).unwrap();
            let mut args = Args::new(row.spec.name, &words, 1);
            let mut db = workspace.db(Caller::default(), &[]);
            (row.handler)(&mut db, &mut args, &mut out).unwrap_or_else(|error| out.error(&error));
            workspace.effects.end_command(0, &words);
        });
        let reply = String::from_utf8_lossy(out.bytes()).replace("\r\n", " ");
        (reply.trim_end().to_owned(), logged)
    }

    fn sweep(&mut self) -> (Sweep, Vec<String>) {
        let mut outcome = Sweep::Sparse;
        let logged = self.unit(|workspace, _| {
            outcome = workspace.db(Caller::default(), &[]).sweep(ShardId::new(0));
        });
        (outcome, logged)
    }

    fn take_events(&mut self) -> Vec<&'static str> {
        let name = |notice| match notice {
            Notice::Event { event, .. } => Some(event.name),
            _ => None,
        };
        self.workspace
            .effects
            .notices
            .drain(..)
            .filter_map(name)
            .collect()
    }

    /// Everything that a key holds, due or not.
    fn contents(&mut self, key: &str) -> Option<(Option<Millis>, Vec<String>)> {
        let db = self.workspace.db(Caller::default(), &[]);
        let entry = db.peek(key.as_bytes())?;
        let mut items: Vec<_> = match entry.value()? {
            Value::List(list) => vec![format!("{:?}", list.iter().collect::<Vec<_>>())],
            Value::Set(set) => set.iter().map(|member| format!("{:?}", &*member)).collect(),
            Value::Hash(hash) => hash.iter(0).map(|field| format!("{field:?}")).collect(),
            _ => unreachable!("no command here makes another kind"),
        };
        items.sort();
        Some((entry.expiry(), items))
    }
}

/// `?` stands for any digit from 0 to 5.
const COMMANDS: &str = "HSET h f? ?; HSETNX h f? ?; HINCRBY h f? 1; HINCRBYFLOAT h f? 1; HDEL h f?; \
    HGET h f?; HPEXPIRE h ? FIELDS 3 f? f? f?; HPEXPIRE h ? GT FIELDS 1 f?; HPERSIST h FIELDS 1 f?; \
    HSETEX h PX ? FIELDS 2 f? 1 f? 2; HSETEX h FNX KEEPTTL FIELDS 1 f? 3; HGETDEL h FIELDS 1 f?; \
    HGETEX h PX ? FIELDS 2 f? f?; HGETEX h PERSIST FIELDS 1 f?; PEXPIRE h 100000; \
    SADD s f? f? f? f?; SPOP s; SPOP s ?; SORT s BY none* ALPHA LIMIT 0 3 STORE l; \
    RPUSH l ? ? ?; BLPOP m l 0; BLMPOP 0 2 m l RIGHT COUNT 2; BRPOPLPUSH l m 0; \
    BLMOVE m l LEFT RIGHT 0; LMPOP 1 m LEFT COUNT 9";

#[test]
fn a_late_replay_of_the_log_gives_the_same_data() {
    let (mut master, mut replica) = (Node::new(Expired::Delete), Node::new(Expired::Keep));
    replica.now = 1 << 40;
    let (mut rng, commands) = (
        fastrand::Rng::with_seed(1),
        Vec::from_iter(COMMANDS.split("; ")),
    );
    for step in 1..=3000 {
        master.now += rng.u64(..2);
        let command: String = (rng.choice(&commands).unwrap().chars())
            .map(|letter| {
                if letter == '?' {
                    rng.char('0'..='5')
                } else {
                    letter
                }
            })
            .collect();
        let mut logged = master.run(&command).1;
        if step % 10 == 0 {
            logged.extend(master.sweep().1);
        }
        for effect in &logged {
            assert!(!effect.starts_with('B'), "{effect} could block");
            replica.run(effect);
        }
        for key in ["h", "s", "l", "m"] {
            assert_eq!(
                replica.contents(key),
                master.contents(key),
                "{command} as {logged:?}"
            );
        }
    }
}

#[test]
fn a_due_field_is_hidden_where_it_may_not_be_removed() {
    for fields in ["1 f 1", "4 f 1 x 1 y 1 z 1"] {
        let mut node = Node::new(Expired::Hide);
        node.run(&format!("HSETEX h PX 5 FIELDS {fields}"));
        node.run("HSET h g 2");
        node.now += 5;
        assert_eq!(node.run("HGET h f").0, "$1 1");
        node.now += 1;
        for (command, reply) in [
            ("HGET h f", "$-1"),
            ("HTTL h FIELDS 1 f", "*1 :-2"),
            ("HGETALL h", "*2 $1 g $1 2"),
            ("HSCAN h 0", "*2 $1 0 *2 $1 g $1 2"),
            ("HRANDFIELD h", "$1 g"),
            ("HRANDFIELD h -2", "*2 $1 g $1 g"),
        ] {
            assert_eq!(node.run(command), (reply.to_owned(), vec![]), "{command}");
        }
        assert_eq!(node.run("HINCRBY h f 7").0, ":7");
    }
}

#[test]
fn a_hash_goes_with_its_last_field_and_takes_its_expiry_along() {
    let mut node = Node::new(Expired::Delete);
    node.run("HSETEX h PX 5 FIELDS 1 f 1");
    node.run("EXPIRE h 100");
    node.now += 6;
    assert_eq!(node.run("HSET h f 2").1, ["HDEL h f", "HSET h f 2"]);
    assert_eq!(node.run("TTL h").0, ":-1");
    assert_eq!(
        node.take_events(),
        ["hset", "hexpire", "expire", "hexpired", "del", "hset"]
    );
}

#[test]
fn one_pass_of_the_sweep_empties_a_large_hash_in_slices() {
    let mut node = Node::new(Expired::Delete);
    let fields: String = (0..5000).map(|field| format!(" {field} v")).collect();
    node.run(&format!("HSETEX h PX 5 FIELDS 5000{fields}"));
    node.now += 6;
    loop {
        let (outcome, logged) = node.sweep();
        assert!(logged.concat().split(' ').count() < 1100);
        if outcome == Sweep::Finished {
            break;
        }
    }
    assert_eq!(node.contents("h"), None);
}
