//! Slots that move between nodes, and between the shards of one node.

use super::*;

#[test]
fn a_moving_slot_asks_and_its_waiters_and_subscribers_are_sent_on() {
    for threads in [1, 4] {
        let [source, target] = &cluster(threads, 2);
        let (mut old, mut new) = (source.client(), target.client());
        let (mut blocked, mut subscriber, mut late) =
            (source.client(), source.client(), source.client());
        let (here, there, to) = (at(source), at(target), id(target));
        let migrate = format!("MIGRATE 127.0.0.1 {}", target.port());
        blocked.send("BLPOP {b}list 0");
        subscriber.check("SSUBSCRIBE b\nSSUBSCRIBE c");
        late.check("MULTI\nGET b");
        old.wait_for_info("blocked_clients", 1);
        new.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(source)));
        old.check(&format!(
            r#"
            MSET b 1 {{b}}2 2
            CLUSTER SETSLOT 9000 MIGRATING {to} => -ERR I'm not the owner of hash slot 9000
            CLUSTER SETSLOT 3300 MIGRATING {to} => OK
            {migrate} b 0 20000                 => OK
            {migrate} b 0 20000                 => NOKEY
            GET b                               => -ASK 3300 {there}
            GET {{b}}2                          => "2"
            MGET b {{b}}2                       => -TRYAGAIN Multiple keys request during rehashing of slot
            CLUSTER SETSLOT 3300 NODE {to}      => -ERR Can't assign hashslot 3300 to a different node while I still hold keys for this hash slot.
            "#
        ));
        late.check(&format!("EXEC => -ASK 3300 {there}"));
        new.check(&format!(
            r#"
            GET b         => -MOVED 3300 {here}
            ASKING
            GET b         => "1"
            GET b         => -MOVED 3300 {here}
            ASKING
            GET a         => nil
            GET b         => -MOVED 3300 {here}
            ASKING
            MGET b {{b}}2 => -TRYAGAIN Multiple keys request during rehashing of slot
            ASKING
            MULTI
            INCR b
            INCR b
            EXEC          => [2, 3]
            GET b         => -MOVED 3300 {here}
            "#
        ));
        old.check(&format!("{migrate} {{b}}2 0 20000 => OK"));
        new.check(&format!(
            "CLUSTER SETSLOT 3300 NODE {to}\nMGET b {{b}}2 => [\"3\", \"2\"]"
        ));
        blocked.expect(&format!("-MOVED 3300 {there}"));
        subscriber.expect(r#"["sunsubscribe", "b", 1]"#);
        old.check(&format!(
            "GET b => -MOVED 3300 {there}\nPUBSUB SHARDCHANNELS => [\"c\"]"
        ));
    }
}

#[test]
fn the_keys_of_a_slot_that_is_taken_away_are_deleted_on_the_replica_too() {
    let [source, target, replica] = &cluster(4, 2);
    let mut client = source.client();
    client.pipeline((0..3000).map(|n| format!("SET {{b}}{n} 1")));
    client.check("SET c 1\nWAIT 1 30000 => 1");
    // The slot of `c` is on its way to the taker, so that key can still follow.
    client.check(&format!("CLUSTER SETSLOT 7365 MIGRATING {}", id(target)));
    for slot in [7365, 3300] {
        (target.client()).check(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)));
        (target.client()).check(&format!("CLUSTER SETSLOT {slot} NODE {}", id(target)));
    }
    client.wait_for("KEYS *", r#"["c"]"#);
    replica.client().wait_for("KEYS *", r#"["c"]"#);
}

#[test]
fn no_news_from_the_bus_falls_inside_a_transaction() {
    let [taker, owner] = &cluster(4, 2);
    let mut client = taker.client();
    client.check("MULTI\nCLUSTER DELSLOTS 15495\nCLUSTER ADDSLOTS 15495");
    // Long enough for the owner, with its higher epoch, to claim the slot again.
    client.check("EVAL 'for i = 1, 3e7 do end' 0");
    client.pipeline(["PUBLISH news x"; 1100]);
    client.check("CLUSTER BUMPEPOCH\nEXEC\nGET a => nil");
    (owner.client()).wait_for("GET a", &format!("-MOVED 15495 {}", at(taker)));
}

pub fn shard_numbers(client: &mut Client, field: &str) -> [usize; 4] {
    let info = client.call("INFO shards").text();
    let mut values = info
        .split([',', ':'])
        .filter_map(|it| it.strip_prefix(field));
    [(); 4].map(|()| values.next().unwrap().parse().unwrap())
}

fn is_even(numbers: [usize; 4]) -> bool {
    let total: usize = numbers.iter().sum();
    total > 0
        && numbers
            .iter()
            .all(|&it| (20..30).contains(&(100 * it / total)))
}

#[track_caller]
fn expect_even_use(node: &Server, keys: &[String]) {
    let mut client = node.client();
    client.wait_for("DBSIZE", &keys.len().to_string());
    wait_until("the keys are spread", || {
        is_even(shard_numbers(&mut client, "keys="))
    });
    client.check("READONLY\nCONFIG RESETSTAT");
    let before = shard_numbers(&mut client, "operations=");
    let values = client.pipeline(keys.iter().map(|key| format!("GET {key}")));
    assert!(values.iter().map(Value::text).eq(keys.iter().cloned()));
    let after = shard_numbers(&mut client, "operations=");
    assert!(
        is_even([0, 1, 2, 3].map(|it| after[it] - before[it])),
        "{after:?}"
    );
    let keyspace = format!("keys={0},expires={0},", keys.len());
    assert!(client.info("db0").starts_with(&keyspace));
}

#[test]
fn a_third_of_the_slots_uses_all_shards_evenly_before_and_after_a_reshard() {
    let mut nodes: [Server; 4] = cluster(4, 3);
    let keys_in = |slots: std::ops::Range<usize>| {
        let keys = (0..12_000).map(|n| format!("key{n}"));
        Vec::from_iter(keys.filter(|key| slots.contains(&slot_of(key))))
    };
    let fill = |client: &mut Client, keys: &[String]| {
        client.pipeline(keys.iter().map(|key| format!("SET {key} {key} EX 1000")));
    };
    let mut client = nodes[0].client();
    fill(&mut client, &keys_in(0..5461));
    for node in [&nodes[0], &nodes[3]] {
        expect_even_use(node, &keys_in(0..5461));
    }
    let shards = client.call("INFO shards").text();
    assert_eq!(shards.matches(",slots=136").count(), 4, "{shards}");
    // The shards' snapshot marks come to differ from their first ones.
    client.check("SAVE\nCONFIG SET cluster-require-full-coverage no");

    // Slot 3300 is about to go from the third shard to the second.
    let (mut blocked, mut watcher, mut cacher) =
        (nodes[0].client(), nodes[0].client(), nodes[0].client3());
    blocked.send("BLPOP {b}list 0");
    watcher.check("WATCH b");
    cacher.check("CLIENT TRACKING ON\nGET b");
    client.wait_for_info("blocked_clients", 1);
    client.check("MULTI\nCLUSTER DELSLOTSRANGE 5461 10921\nCLUSTER ADDSLOTSRANGE 5461 10921\nCLUSTER BUMPEPOCH\nEXEC");
    fill(&mut client, &keys_in(5461..10922));
    for node in [&nodes[0], &nodes[3]] {
        expect_even_use(node, &keys_in(0..10922));
    }
    client.check("SET b 1 PX 1\nRPUSH {b}list x");
    blocked.expect(r#"["{b}list", "x"]"#);
    watcher.check("MULTI\nEXEC => nil-array");
    cacher.expect(r#">["invalidate", ["b"]]"#);
    client.wait_for_info("expired_keys", 1);

    client.check("SAVE");
    nodes[0].kill();
    nodes[0].restart();
    wait_until_up(&nodes[0]);
    expect_even_use(&nodes[0], &keys_in(0..10922));
}
