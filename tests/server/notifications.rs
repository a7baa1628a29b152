//! Keyspace notifications.

use crate::support::*;

fn listener(server: &Server, classes: &str) -> Client {
    let mut client = server.client();
    client.check(&format!("CONFIG SET notify-keyspace-events {classes}"));
    client.check("PSUBSCRIBE __key*");
    client
}

/// The events so far, each as `event key`. PING marks their end.
fn heard(listener: &mut Client) -> String {
    listener.send("PING");
    let frames = std::iter::repeat_with(|| listener.read().texts());
    let events = frames.take_while(|frame| frame[0] == "pmessage");
    let describe = |frame: Vec<String>| {
        let (_, subject) = frame[2].split_once("__:").expect("a channel of events");
        format!("{subject} {}", frame[3])
    };
    Vec::from_iter(events.map(describe)).join(", ")
}

/// Runs a table of `COMMAND => events`.
#[track_caller]
fn check_events(server: &Server, classes: &str, table: &str) {
    let (mut listener, mut client) = (listener(server, classes), server.client());
    for (command, events) in table.lines().filter_map(|line| line.split_once("=>")) {
        client.check(command);
        assert_eq!(heard(&mut listener), events.trim(), "{}", command.trim());
    }
}

#[test]
fn each_type_announces_its_changes() {
    at_1_and_4_threads(|server| {
        let table = "
            SET a 1 EX 100            => set a, expire a
            SET a 2 NX                =>
            INCR a                    => incrby a
            APPEND a 0                => append a
            SETBIT a 0 1              => setbit a
            PERSIST a                 => persist a
            RENAME a b                => rename_from a, rename_to b
            COPY b c                  => copy_to c
            MOVE c 1                  => move_from c, move_to c
            EXPIRE b 0                => del b
            MSET d 1 a 1              => set d, set a
            UNLINK a b d              => del a, del d
            RPUSH a 2 1               => rpush a
            SORT a STORE d            => sortstore d
            LMOVE a b LEFT LEFT       => lpush b, lpop a
            LTRIM a 1 0               => ltrim a, del a
            SADD a 1                  => sadd a
            SMOVE a c 1               => srem a, del a, sadd c
            SINTERSTORE d a c         => del d
            HSET a f 1                => hset a
            HINCRBY a f 1             => hincrby a
            HDEL a f                  => hdel a, del a
            ZADD a 1 m                => zadd a
            ZINCRBY a 1 m             => zincr a
            ZUNIONSTORE d 1 a         => zunionstore d
            ZPOPMIN a                 => zpopmin a, del a
            XADD a 1 f v              => xadd a
            XGROUP CREATE a g 0       => xgroup-create a
            XREADGROUP GROUP g c STREAMS a > => xgroup-createconsumer a
            XADD a MAXLEN 1 2 f v     => xadd a, xtrim a
            PFADD e x                 => pfadd e
            FLUSHALL                  =>
        ";
        check_events(server, "EA", table);
    });
}

#[test]
fn new_keys_and_misses_are_classes_of_their_own() {
    at_1_and_4_threads(|server| {
        let table = "
            SET a 1           => new a
            SET a 2           =>
            SADD b 1          => new b
            COPY a b REPLACE  => new b
            RENAME a c        => new c
            MGET d c a        => keymiss d, keymiss a
            XACK a g 1        => keymiss a
            OBJECT ENCODING a =>
            LPOP a            =>
        ";
        check_events(server, "Enm", table);
    });
}

#[test]
fn the_setting_chooses_classes_and_channels() {
    at_1_and_4_threads(|server| {
        check_events(server, "KEl", "SET a 1 =>\nRPUSH b 1 => b rpush, rpush b");
        check_events(server, "K$", "SET a 1 => a set\nDEL a =>");
        check_events(server, "A", "SET a 1 =>");
        check_events(server, "Eg", "SET a 1 =>\nDEL a => del a");
    });
}

#[test]
fn a_key_that_nobody_touches_is_announced_when_it_expires() {
    at_1_and_4_threads(|server| {
        let mut listener = listener(server, "Egx");
        server.client().check("SELECT 3\nSET a 1 PX 10");
        listener.check(
            r#"
            => ["pmessage", "__key*", "__keyevent@3__:expire", "a"]
            => ["pmessage", "__key*", "__keyevent@3__:expired", "a"]
            "#,
        );
    });
}

#[test]
fn an_evicted_key_is_announced_and_invalidated() {
    at_1_and_4_threads(|server| {
        let (mut listener, mut client) = (listener(server, "Ee"), server.client3());
        client.check("SET a 1 EX 100\nCLIENT TRACKING on NOLOOP\nGET a");
        server
            .client()
            .check("CONFIG SET maxmemory-policy volatile-random maxmemory 1");
        listener.expect(r#"["pmessage", "__key*", "__keyevent@0__:evicted", "a"]"#);
        client.expect(r#">["invalidate", ["a"]]"#);
    });
}

#[test]
fn events_keep_the_order_of_a_pipeline_across_shards() {
    at_1_and_4_threads(|server| {
        let (mut listener, mut client) = (listener(server, "E$"), server.client());
        let keys = Vec::from_iter((0..1000).map(|number| format!("key{number}")));
        client.pipeline(keys.iter().map(|key| args!["SET", key, 1]));
        let events = Vec::from_iter(keys.iter().map(|key| format!("set {key}")));
        assert_eq!(heard(&mut listener), events.join(", "));
    });
}

#[test]
fn a_script_s_events_and_messages_come_before_those_of_the_client_that_it_wakes() {
    at_1_and_4_threads(|server| {
        let (mut listener, mut client) = (listener(server, "EA"), server.client());
        let mut waiter = server.client();
        waiter.send("BLPOP a 0");
        client.wait_for_info("blocked_clients", 1);
        let script = "redis.call('rpush', 'a', 1) redis.call('publish', '__key__:own', 'text') \
                      redis.call('set', 'b', 1)";
        client.call(args!["EVAL", script, 0]);
        let events = "rpush a, own text, set b, lpop a, del a";
        assert_eq!(heard(&mut listener), events);
    });
}

/// The writer never pauses, so the subscriber's latest event is never safe yet.
#[test]
fn an_event_leaves_once_its_write_is_in_the_log() {
    let builder = Server::builder().args("--appendonly yes --appendfsync always");
    builder.at_1_and_4_threads(|server| {
        let mut listener = listener(server, "E$");
        let announced = std::thread::scope(|scope| {
            for key in ["a", "b", "c"] {
                let mut writer = server.client();
                scope.spawn(move || while writer.try_call(args!["INCR", key]).is_ok() {});
            }
            let keys = std::iter::repeat_with(|| listener.try_read()).map_while(Result::ok);
            let announced = keys.take(300).count();
            server.kill();
            announced
        });
        assert_eq!(announced, 300);
        server.restart();
        let counts = server.client().call("MGET a b c");
        let counts = counts.items().iter().filter(|count| !count.is_nil());
        assert!(counts.map(Value::int).sum::<i64>() >= 300);
    });
}
