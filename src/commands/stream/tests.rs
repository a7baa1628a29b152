//! The log of any run of stream commands rebuilds the same stream, later and with other nodes.

use crate::commands::{Args, Handler, Row};
use crate::config::Config;
use crate::keyspace::{Caller, Expired, LogPart, Millis, Shard, ShardId, SlotMap, Workspace};
use crate::protocol::{Frame, Reply};
use crate::types::stream::Stream;
use proptest::prelude::*;
use std::fmt::Write;
use std::sync::Arc;

/// Each `#` becomes a small number.
const TEMPLATES: &[&str] = &[
    "XADD s * f #",
    "XADD s * f #",
    "XADD s #-* g #",
    "XADD s MAXLEN ~ 1# * f #",
    "XADD s MINID ~ # LIMIT # * f #",
    "XTRIM s MAXLEN ~ #",
    "XTRIM s MINID #",
    "XDEL s # #-1",
    "XGROUP CREATE s g $ MKSTREAM",
    "XGROUP SETID s g #",
    "XGROUP DELCONSUMER s g #",
    "XREADGROUP GROUP g # COUNT # STREAMS s >",
    "XREADGROUP GROUP g # COUNT 1 NOACK STREAMS s >",
    "XREADGROUP GROUP g # STREAMS s #",
    "XACK s g # #-1",
    "XCLAIM s g # # # #-1 #-2 IDLE #",
    "XCLAIM s g # 1 # #-1 FORCE JUSTID LASTID #",
    "XAUTOCLAIM s g # 1 # COUNT #",
];

struct Node {
    workspace: Workspace,
    rows: Vec<Row<Handler>>,
    caller: Caller,
}

impl Node {
    fn new(stream_node_max_entries: usize, replays: bool) -> Self {
        let slots = Arc::new(SlotMap::even(1));
        let config = Config {
            stream_node_max_entries,
            ..Config::default()
        };
        let mut workspace = Workspace::new(slots.clone(), config.into(), Arc::default());
        workspace.hold(Box::new(Shard::new(ShardId::new(0), &slots, 1)));
        let caller = Caller {
            replays,
            ..Caller::default()
        };
        Self {
            workspace,
            rows: super::rows(),
            caller,
        }
    }

    /// Whether the command was accepted, and its effects in the log.
    fn run(&mut self, words: &[&[u8]], time: Millis) -> (bool, Vec<u8>) {
        const PART_HEADER_BYTES: usize = 20;
        let name_words = if words[0] == b"XGROUP" { 2 } else { 1 };
        let name = words[..name_words].join(&b'|').to_ascii_lowercase();
        let row = self
            .rows
            .iter()
            .find(|row| row.spec.name.as_bytes() == name)
            .unwrap();
        assert!(row.spec.accepts(words.len()));
        let (workspace, shard) = (&mut self.workspace, ShardId::new(0));
        workspace.begin(time, true, Expired::Delete);
        let args = &mut Args::new(row.spec.name, words, name_words);
        let outcome = (row.handler)(
            &mut workspace.db(self.caller, &[]),
            args,
            &mut Reply::default(),
        );
        workspace.effects.end_command(0, words);
        workspace.end(Some((
            shard,
            LogPart {
                number: 1,
                parts: 1,
            },
        )));
        let mut part = std::mem::take(workspace.shard_mut(shard).log.unread());
        (outcome.is_ok(), part.split_off(PART_HEADER_BYTES))
    }

    fn replay(&mut self, mut effects: &[u8], time: Millis) {
        const EFFECT_HEADER_BYTES: usize = 20;
        while let Some(command) = effects.get(EFFECT_HEADER_BYTES..) {
            let Ok(Some((Frame::Array(words), len))) = Frame::parse(command) else {
                panic!("an effect is a command");
            };
            let word = |frame| match frame {
                Frame::Bulk(word) => word,
                other => panic!("{other:?} is not a word"),
            };
            let words: Vec<_> = words.into_iter().map(word).collect();
            assert!(
                self.run(&words, time).0,
                "{}",
                command[..len].escape_ascii()
            );
            effects = &command[len..];
        }
    }

    /// All of the stream but the times when consumers were seen, which are each server's own.
    fn describe(&mut self) -> Option<String> {
        let db = self.workspace.db(self.caller, &[]);
        let stream = db.peek_as::<Stream>(b"s").unwrap()?;
        let mut text = format!("{:?}", stream.entries().history());
        let mut note = |fact: &dyn std::fmt::Debug| writeln!(text, "{fact:?}").unwrap();
        for entry in stream.entries().iter() {
            note(&(entry.id, entry.fields().collect::<Vec<_>>()));
        }
        for (name, group) in stream.groups() {
            note(&(name, group.last_delivered, group.entries_read));
            group
                .consumers()
                .for_each(|consumer| note(&consumer.name()));
            for (id, pending) in group.pending() {
                note(&(id, pending.owner(), pending.delivery));
            }
        }
        Some(text)
    }
}

proptest! {
    #![proptest_config(crate::seeded(48))]
    #[test]
    fn the_log_rebuilds_the_stream(
        steps in prop::collection::vec((prop::sample::select(TEMPLATES), any::<u64>()), 0..100),
    ) {
        let (mut master, mut replica) = (Node::new(2, false), Node::new(5, true));
        for (step, (template, seed)) in (0..).zip(steps) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let fill = |byte| if byte == b'#' { rng.u8(b'0'..=b'7') } else { byte };
            let command: Vec<u8> = template.bytes().map(fill).collect();
            let words: Vec<_> = command.split(|&byte| byte == b' ').collect();
            let (accepted, effects) = master.run(&words, step / 12);
            prop_assert!(accepted || effects.is_empty());
            replica.replay(&effects, 1000 + step);
            prop_assert_eq!(master.describe(), replica.describe(), "{}", command.escape_ascii());
        }
    }
}
