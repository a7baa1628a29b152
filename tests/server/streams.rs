//! Streams without consumer groups: adding, reading, trimming and waiting.

use crate::support::*;

/// Fills a stream with the entries `1-0` to `count-0`.
pub fn fill(client: &mut Client, key: &str, count: usize, value: &str) {
    let replies = client.pipeline((1..=count).map(|ms| args!["XADD", key, ms, "f", value]));
    assert!(!replies.iter().any(Value::is_error));
}

#[test]
fn ids_only_rise() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            XADD a 0-0 f v            => -ERR The ID specified in XADD must be greater than 0-0
            XADD a NOMKSTREAM * f v   => nil
            XADD a 1 f v g            => -ERR wrong number of arguments for 'xadd' command
            XADD a 1-x f v            => -ERR Invalid stream ID specified as stream command argument
            XADD a + f v              => -ERR Invalid stream ID ...
            XADD a 18446744073709551616 f v => -ERR Invalid stream ID ...
            EXISTS a                  => 0
            XADD a 0-* f v            => "0-1"
            XADD a 05 f v             => "5-0"
            XADD a 5-* f v            => "5-1"
            XADD a 4-* f v            => -ERR The ID specified in XADD is equal or smaller than the target stream top item
            XADD a 5-1 f v            => -ERR The ID specified in XADD is equal or smaller ...
            XADD a * f v              => "...-0"
            XLEN a                    => 4
            TYPE a                    => stream
            XADD b 99999999999999-18446744073709551615 f v
            XADD b 99999999999999-* f v => -ERR The ID specified in XADD is equal or smaller ...
            XADD b * f v              => "100000000000000-0"
            XADD b 18446744073709551615-18446744073709551615 f v
            XADD b * f v              => -ERR The stream has exhausted the last possible ID, unable to add more items
            XREAD STREAMS b $         => nil-array
            SET c text
            XADD c * f v              => -WRONGTYPE ...
            "#,
        );
    });
}

#[test]
fn ranges_run_both_ways_and_skip_deleted_entries() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            XADD a 1-1 f 1
            XADD a 1-2 g 2 g ""
            XADD a 2-0 f 3
            XRANGE a - +              => [["1-1", ["f", "1"]], ["1-2", ["g", "2", "g", ""]], ["2-0", ["f", "3"]]]
            XRANGE a (1-1 1           => [["1-2", ["g", "2", "g", ""]]]
            XREVRANGE a + - COUNT 1   => [["2-0", ["f", "3"]]]
            XRANGE a 2 1              => []
            XRANGE a - + COUNT 0      => nil-array
            XRANGE b - + COUNT 0      => []
            XRANGE a - (0-0           => -ERR invalid end ID for the interval
            XRANGE a (- +             => -ERR Invalid stream ID ...
            XRANGE a - + COUNT        => -ERR syntax error
            XDEL a 1-2 x              => -ERR Invalid stream ID ...
            XDEL a 1-2 1-2 9-9        => 1
            XREVRANGE a (2-0 -        => [["1-1", ["f", "1"]]]
            XDEL a 1-1 2              => 2
            EXISTS a                  => 1
            XADD a 2-0 f v            => -ERR The ID specified in XADD is equal or smaller ...
            "#,
        );
    });
}

#[test]
fn trimming_is_exact_or_by_whole_nodes() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "a", 1000, "v");
        fill(&mut client, "b", 200, &"v".repeat(100));
        client.check(
            r#"
            XTRIM a MAXLEN ~ 901             => 0
            XTRIM a MAXLEN ~ 0 LIMIT 150     => 100
            XTRIM a MINID ~ 350              => 200
            XTRIM a MINID = 350              => 49
            XTRIM a MAXLEN 600               => 51
            XADD a MAXLEN 1 1001 f v         => "1001-0"
            XRANGE a - +                     => [["1001-0", ["f", "v"]]]
            XADD a MINID 2000 1002 f v       => "1002-0"
            XLEN a                           => 0
            # These nodes end at the limit on bytes.
            XTRIM b MAXLEN ~ 150             => 36
            XTRIM c MAXLEN 0                 => 0
            XTRIM b MAXLEN -1                => -ERR The MAXLEN argument must be >= 0.
            XTRIM b MAXLEN ~ 1 LIMIT -1      => -ERR The LIMIT argument must be >= 0.
            XTRIM b MAXLEN 1 LIMIT 1         => -ERR syntax error, LIMIT cannot be used without the special ~ option
            XTRIM b MAXLEN 1 MINID 1         => -ERR syntax error, MAXLEN and MINID options at the same time are not compatible
            XTRIM b LIMIT 1                  => -ERR syntax error, LIMIT cannot be used without specifying a trimming strategy
            XTRIM b LIMIT 0                  => -ERR syntax error, XTRIM must be called with a trimming strategy
            XLEN b                           => 164
            "#,
        );
    });
}

#[test]
fn the_node_settings_decide_what_an_approximate_trim_takes() {
    let builder = Server::builder().args("--stream-node-max-entries 7");
    builder.at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "a", 20, "v");
        client.check("XTRIM a MAXLEN ~ 1 => 14");
    });
}

#[test]
fn xsetid_rewrites_what_xinfo_shows() {
    at_1_and_4_threads(|server| {
        let mut client = server.client3();
        fill(&mut client, "a", 3, "v");
        client.check(
            r#"
            XSETID b 1                       => -ERR no such key
            XSETID a 2                       => -ERR The ID specified in XSETID is smaller than the target stream top item
            XSETID a 9 ENTRIESADDED 2        => -ERR The entries_added specified in XSETID is smaller than the target stream length
            XSETID a 9 ENTRIESADDED -1       => -ERR entries_added must be positive
            XSETID a 9 MAXDELETEDID 10       => -ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id
            XSETID a 9 ENTRIESADDED 7 MAXDELETEDID 8 => OK
            XSETID a 7                       => -ERR The ID specified in XSETID is smaller than current max_deleted_entry_id
            XINFO STREAM a                   => {"length": 3, "radix-tree-keys": 1, "radix-tree-nodes": 2, "last-generated-id": "9-0", "max-deleted-entry-id": "8-0", "entries-added": 7, "recorded-first-entry-id": "1-0", "groups": 0, "first-entry": ["1-0", ["f", "v"]], "last-entry": ["3-0", ["f", "v"]]}
            XINFO STREAM a FULL COUNT 1      => {"length": 3, ..., "entries": [["1-0", ["f", "v"]]], "groups": []}
            XINFO STREAM a FULL COUNT        => -ERR unknown subcommand or wrong number of arguments for 'STREAM'. Try XINFO HELP.
            XINFO STREAM b                   => -ERR no such key
            "#,
        );
    });
}

#[test]
fn xread_reads_streams_of_several_shards() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            XADD a 1 f 1
            XADD a 2 f 2
            XADD c 3 f 3
            XREAD COUNT 1 STREAMS a b c 0 0 0 => [["a", [["1-0", ["f", "1"]]]], ["c", [["3-0", ["f", "3"]]]]]
            XREAD STREAMS a c 2 $             => nil-array
            XREAD BLOCK 1 STREAMS a c 2 $     => nil-array
            XREAD STREAMS a b 0               => -ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be specified.
            XREAD STREAMS a >                 => -ERR The > ID can be specified only when calling XREADGROUP ...
            XREAD NOACK STREAMS a 0           => -ERR The NOACK option is only supported by XREADGROUP. You called XREAD instead.
            XREAD BLOCK -1 STREAMS a 0        => -ERR timeout is negative
            XREAD BLOCK 0.5 STREAMS a 0       => -ERR timeout is not an integer or out of range
            XREAD COUNT 1 COUNT 2             => -ERR syntax error
            SET d text
            XREAD STREAMS a d 0 0             => -WRONGTYPE ...
            "#,
        );
        server.client3().check(
            r#"
            XREAD STREAMS a c 1 3             => {"a": [["2-0", ["f", "2"]]]}
            XREAD STREAMS a 2                 => null
            "#,
        );
    });
}

#[test]
fn every_blocked_reader_gets_the_entry_that_follows_its_id() {
    at_1_and_4_threads(|server| {
        let [mut writer, mut first, mut second, mut far] = [(); 4].map(|()| server.client());
        writer.check("XADD c 1 f old");
        first.send("XREAD BLOCK 0 STREAMS a b c $ $ $");
        second.send("XREAD BLOCK 0 STREAMS c $");
        far.send("XREAD BLOCK 0 STREAMS d c 0 5");
        writer.wait_for_info("blocked_clients", 3);
        writer.check("XADD c 2 f new");
        first.expect(r#"[["c", [["2-0", ["f", "new"]]]]]"#);
        second.expect(r#"[["c", [["2-0", ["f", "new"]]]]]"#);
        writer.check("DEL c \n SET c text \n DEL c \n XADD c 6 f later");
        far.expect(r#"[["c", [["6-0", ["f", "later"]]]]]"#);
    });
}

#[test]
fn a_blocked_reader_sees_all_that_a_transaction_added() {
    at_1_and_4_threads(|server| {
        let (mut writer, mut reader) = (server.client(), server.client());
        reader.send("XREAD BLOCK 0 STREAMS a b $ $");
        writer.wait_for_info("blocked_clients", 1);
        writer.check("MULTI \n XADD b 1 f v \n XADD a 2 f v \n EXEC");
        reader.expect(r#"[["a", [["2-0", ["f", "v"]]]], ["b", [["1-0", ["f", "v"]]]]]"#);
    });
}

#[test]
fn a_reader_of_many_streams_is_woken_by_the_last() {
    at_1_and_4_threads(|server| {
        let (mut writer, mut reader) = (server.client(), server.client());
        let keys: String = (0..100).map(|n| format!("s{n} ")).collect();
        reader.send(format!("XREAD BLOCK 0 STREAMS {keys} {}", "$ ".repeat(100)));
        writer.wait_for_info("blocked_clients", 1);
        writer.check("XADD s99 1 f v");
        reader.expect(r#"[["s99", [["1-0", ["f", "v"]]]]]"#);
    });
}
