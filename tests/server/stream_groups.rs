//! Consumer groups: delivery, acknowledgement, claiming and lag.

use crate::streams::fill;
use crate::support::*;

#[test]
fn groups_and_consumers_come_and_go() {
    at_1_and_4_threads(|server| {
        server.client3().check(
            r#"
            XGROUP CREATE a g $                   => -ERR The XGROUP subcommand requires the key to exist. ...
            XGROUP CREATE a g x MKSTREAM          => -ERR Invalid stream ID ...
            XGROUP CREATE a g $ ENTRIESREAD -2    => -ERR value for ENTRIESREAD must be positive or -1
            XGROUP CREATE a g $ SOON              => -ERR unknown subcommand or wrong number of arguments for 'CREATE'. Try XGROUP HELP.
            EXISTS a                              => 0
            XGROUP CREATE a g $ MKSTREAM          => OK
            XGROUP CREATE a g 0                   => -BUSYGROUP Consumer Group name already exists
            XGROUP CREATECONSUMER a g ann         => 1
            XGROUP CREATECONSUMER a g ann         => 0
            XGROUP CREATECONSUMER a h ann         => -NOGROUP No such consumer group 'h' for key name 'a'
            XINFO CONSUMERS a g                   => [{"name": "ann", "pending": 0, "idle": ..., "inactive": -1}]
            XADD a 1 f v
            XREADGROUP GROUP g ann STREAMS a >    => {"a": [["1-0", ["f", "v"]]]}
            XINFO GROUPS a                        => [{"name": "g", "consumers": 1, "pending": 1, "last-delivered-id": "1-0", "entries-read": 1, "lag": 0}]
            XINFO STREAM a FULL                   => {..., "groups": [{"name": "g", "last-delivered-id": "1-0", "entries-read": 1, "lag": 0, "pel-count": 1, "pending": [["1-0", "ann", ..., 1]], "consumers": [{"name": "ann", "seen-time": ..., "active-time": ..., "pel-count": 1, "pending": [["1-0", ..., 1]]}]}]}
            XGROUP DELCONSUMER a g ann            => 1
            XGROUP SETID a g -                    => OK
            XINFO GROUPS a                        => [{"name": "g", "consumers": 0, "pending": 0, "last-delivered-id": "0-0", "entries-read": null, "lag": 1}]
            XGROUP DESTROY a g                    => 1
            XGROUP DESTROY a g                    => 0
            "#,
        );
    });
}

#[test]
fn an_entry_is_pending_until_it_is_acknowledged() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "a", 4, "v");
        client.check(
            r#"
            XGROUP CREATE a g 0
            XPENDING a g                                  => [0, nil, nil, nil-array]
            XREADGROUP GROUP g ann STREAMS a b > >        => -NOGROUP No such key 'b' or consumer group 'g' in XREADGROUP with GROUP option
            XREADGROUP GROUP g ann STREAMS a $            => -ERR The $ ID is meaningless in the context of XREADGROUP...
            XINFO CONSUMERS a g                           => []
            XREADGROUP GROUP g ann COUNT 2 STREAMS a >    => [["a", [["1-0", ["f", "v"]], ["2-0", ["f", "v"]]]]]
            XREADGROUP GROUP g bob COUNT 1 STREAMS a >    => [["a", [["3-0", ["f", "v"]]]]]
            XREADGROUP GROUP g cy NOACK STREAMS a >       => [["a", [["4-0", ["f", "v"]]]]]
            XREADGROUP GROUP g cy STREAMS a >             => nil-array
            XREADGROUP GROUP g cy STREAMS a 0             => [["a", []]]
            XPENDING a g                                  => [3, "1-0", "3-0", [["ann", "2"], ["bob", "1"]]]
            XDEL a 1
            XREADGROUP GROUP g ann STREAMS a 0            => [["a", [["1-0", nil-array], ["2-0", ["f", "v"]]]]]
            XPENDING a g (1 + 10 ann                      => [["2-0", "ann", ..., 2]]
            XPENDING a g IDLE 1000000 - + 10              => []
            XPENDING a g + - 10                           => []
            XPENDING a g - +                              => -ERR syntax error
            XPENDING a h                                  => -NOGROUP No such key 'a' or consumer group 'h'
            XACK a g 1 x                                  => -ERR Invalid stream ID ...
            XACK a g 1 2 2 4                              => 2
            XGROUP SETID a g 2
            XREADGROUP GROUP g ann COUNT 1 STREAMS a >    => [["a", [["3-0", ["f", "v"]]]]]
            XPENDING a g                                  => [1, "3-0", "3-0", [["ann", "1"]]]
            "#,
        );
    });
}

#[test]
fn idle_entries_are_claimed_and_deleted_ones_dropped() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "a", 5, "v");
        client.check(
            r#"
            XGROUP CREATE a g 0
            XREADGROUP GROUP g ann COUNT 4 STREAMS a >
            XCLAIM a g bob 1000000 1                      => []
            XCLAIM a g bob 0 1 IDLE 2000000               => [["1-0", ["f", "v"]]]
            XCLAIM a g cy 1000000 1 2 JUSTID              => ["1-0"]
            XPENDING a g - + 1                            => [["1-0", "cy", ..., 2]]
            XCLAIM a g cy 0 5 JUSTID                      => []
            XCLAIM a g cy 9 5 6 FORCE JUSTID RETRYCOUNT 7 LASTID 5 => ["5-0"]
            XPENDING a g 5 + 1                            => [["5-0", "cy", ..., 7]]
            XREADGROUP GROUP g ann STREAMS a >            => nil-array
            XCLAIM a g cy 0 1 IDLE                        => -ERR Unrecognized XCLAIM option 'IDLE'
            XCLAIM a g cy x 1                             => -ERR Invalid min-idle-time argument for XCLAIM
            XDEL a 2 4
            XCLAIM a g cy 0 4                             => []
            XAUTOCLAIM a g dee 0 - COUNT 2                => ["3-0", [["1-0", ["f", "v"]]], ["2-0"]]
            XAUTOCLAIM a g dee 0 3 JUSTID                 => ["0-0", ["3-0", "5-0"], []]
            XAUTOCLAIM a g ann 1000000 -                  => ["0-0", [], []]
            XAUTOCLAIM a g ann 0 - COUNT 0                => -ERR COUNT must be > 0
            XAUTOCLAIM a g ann 0 - COUNT 9223372036854775807 => -ERR COUNT must be > 0
            XPENDING a g                                  => [3, "1-0", "5-0", [["dee", "3"]]]
            "#,
        );
    });
}

#[test]
fn a_blocked_consumer_learns_that_its_group_is_gone() {
    at_1_and_4_threads(|server| {
        let (mut admin, mut reader) = (server.client(), server.client());
        for (removal, error) in [
            ("XGROUP DESTROY b g", "-NOGROUP No such key 'b' ..."),
            ("DEL b", "-NOGROUP No such key 'b' ..."),
            ("FLUSHALL", "-NOGROUP No such key ..."),
            ("SET b text", "-WRONGTYPE ..."),
        ] {
            admin.check("DEL a b \n XGROUP CREATE a g $ MKSTREAM \n XGROUP CREATE b g $ MKSTREAM");
            reader.send("XREADGROUP GROUP g ann BLOCK 0 STREAMS a b > >");
            admin.wait_for_info("blocked_clients", 1);
            admin.check(removal);
            reader.expect(error);
            admin.wait_for_info("blocked_clients", 0);
        }
    });
}

#[test]
fn workers_blocked_on_several_shards_get_each_entry_once() {
    const KEYS: [&str; 4] = ["a", "b", "c", "d"];
    const ENTRIES: usize = 200;
    const WORKERS: usize = 5;
    let work = |mut client: Client, name: usize| {
        let mut got = Vec::new();
        let read = format!("XREADGROUP GROUP g {name} COUNT 2 BLOCK 0 STREAMS a b c d > > > >");
        loop {
            let reply = client.call(&read);
            if reply.is_error() {
                reply.expect("-NOGROUP ...");
                return got;
            }
            let entries = reply.items().iter().flat_map(|of| of.items()[1].items());
            got.extend(entries.map(|entry| entry.items()[0].text()));
        }
    };
    at_1_and_4_threads(|server| {
        let mut writer = server.client();
        writer.pipeline(KEYS.map(|key| args!["XGROUP", "CREATE", key, "g", "$", "MKSTREAM"]));
        let workers: [_; WORKERS] = std::array::from_fn(|name| {
            let client = server.client();
            std::thread::spawn(move || work(client, name))
        });
        writer.wait_for_info("blocked_clients", WORKERS);
        let add = |ms: usize| {
            writer
                .call(args!["XADD", KEYS[ms % 4], ms, "f", "v"])
                .text()
        };
        let mut added: Vec<_> = (1..=ENTRIES).map(add).collect();
        for key in KEYS {
            writer.wait_for(["XPENDING", key, "g"], &format!("[{}, ...]", ENTRIES / 4));
        }
        writer.check("DEL a");
        let mut got = workers.map(|worker| worker.join().unwrap()).concat();
        added.sort();
        got.sort();
        assert_eq!(got, added);
    });
}

#[test]
fn a_wait_on_many_streams_keeps_one_copy_of_a_long_name() {
    at_1_and_4_threads(|server| {
        let (mut reader, mut other) = (server.client(), server.client());
        other.check("XGROUP CREATE a g $ MKSTREAM => OK");
        let before = other.info_number("used_memory");
        let (name, keys, ids) = ("c".repeat(500_000), "a ".repeat(1000), " >".repeat(1000));
        reader.send(format!(
            "XREADGROUP GROUP g {name} BLOCK 0 STREAMS {keys}{ids}"
        ));
        other.wait_for_info("blocked_clients", 1);
        assert!(other.info_number("used_memory") < before + (8 << 20));
        other.call("XADD a 1 f v");
        reader.expect(r#"[["a", [["1-0", ["f", "v"]]]]]"#);
    });
}
