//! Set commands. The keys `a` to `d` lie on different shards.

use crate::support::*;
use std::collections::BTreeSet;

const AS_TABLES: &str = "--set-max-intset-entries 0 --set-max-listpack-entries 0";

fn small_and_large(table: &str) {
    at_1_and_4_threads(|server| server.client().check(table));
    let server = Server::builder().args(AS_TABLES).start();
    server.client().check(table);
}

#[test]
fn members_are_added_moved_and_removed() {
    small_and_large(
        r#"
        SADD a 1 2 2 -70000     => 3
        SADD a 01 2             => 1
        SMISMEMBER a 1 01 +1    => [1, 1, 0]
        SISMEMBER b 1           => 0
        SET d text
        SMOVE a d 1             => -WRONGTYPE ...
        SMOVE c d 1             => 0
        SMOVE a a 1             => 1
        SMOVE a b 9             => 0
        SMOVE a b 1             => 1
        SMEMBERS a              => sorted ["-70000", "01", "2"]
        SREM b 1 9              => 1
        EXISTS b                => 0
        SCARD a                 => 3
        "#,
    );
}

#[test]
fn algebra_spans_shards() {
    small_and_large(
        r#"
        SADD a 1 2 3 x
        SADD b 2 3 4
        SINTER a b a                 => sorted ["2", "3"]
        SINTER a c                   => []
        SUNION a b c                 => sorted ["1", "2", "3", "4", "x"]
        SDIFF a c b                  => sorted ["1", "x"]
        SDIFF a b a                  => []
        SINTERCARD 2 a b             => 2
        SINTERCARD 2 a b LIMIT 1     => 1
        SINTERCARD 3 a b             => -ERR Number of keys can't be greater than number of args
        SINTERCARD 1 a LIMIT -1      => -ERR LIMIT can't be negative
        SET d text EX 100
        SINTERSTORE a c d            => -WRONGTYPE ...
        SUNIONSTORE d a b            => 5
        TTL d                        => -1
        SDIFFSTORE d d b             => 2
        SINTERSTORE d d b            => 0
        EXISTS d                     => 0
        "#,
    );
}

#[test]
fn a_difference_with_many_small_sets_is_right() {
    let server = Server::start(4);
    let mut client = server.client();
    client.check("SADD a 0 1 2 3 4 5 6 7 8 9");
    client.pipeline((1..9).map(|member| format!("SADD k{member} {member}")));
    client.check(r#"SDIFF a k1 k2 k3 k4 k5 k6 k7 k8 => sorted ["0", "9"]"#);
}

#[test]
fn random_picks_obey_their_counts() {
    small_and_large(
        r#"
        SADD a x
        SRANDMEMBER a         => "x"
        SRANDMEMBER a -3      => ["x", "x", "x"]
        SRANDMEMBER a 9223372036854775807 => ["x"]
        SRANDMEMBER a 0       => []
        SRANDMEMBER b -3      => []
        SRANDMEMBER a 1 1     => -ERR syntax error
        SPOP a -1             => -ERR value is out of range, must be positive
        SPOP a 0              => []
        SPOP a 9223372036854775807 => ["x"]
        SPOP a                => nil
        "#,
    );
}

#[test]
fn an_endless_sample_is_refused() {
    Server::start(1).client().check(
        r#"
        SADD a x
        HSET b x y
        SRANDMEMBER a -9223372036854775807 => -ERR reply would exceed 512 MB
        HRANDFIELD b -1000000000 WITHVALUES => -ERR reply would exceed 512 MB
        "#,
    );
}

#[test]
fn a_large_set_is_sampled_scanned_and_popped_without_repeats() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        let all: BTreeSet<_> = (0..3000).map(|member| format!("m{member}")).collect();
        client.pipeline(all.iter().map(|member| args!["SADD", "a", member]));
        for count in [300, 2000] {
            let picks = BTreeSet::from_iter(client.call(args!["SRANDMEMBER", "a", count]).texts());
            assert!(picks.len() == count && picks.is_subset(&all));
        }
        let (mut cursor, mut seen) = ("0".to_owned(), Vec::new());
        loop {
            let reply = client.call(args!["SSCAN", "a", &cursor, "MATCH", "m*", "COUNT", 200]);
            seen.extend(reply.items()[1].texts());
            cursor = reply.items()[0].text();
            if cursor == "0" {
                break;
            }
            client.pipeline((0..100).map(|new| format!("SADD a {cursor}-{new}")));
        }
        assert_eq!(BTreeSet::from_iter(seen), all);
        let len = client.call("SCARD a").int() as usize;
        let mut popped = BTreeSet::from_iter(client.call(args!["SPOP", "a", len - 1]).texts());
        popped.insert(client.call("SPOP a").text());
        assert!(popped.len() == len && popped.is_superset(&all));
    });
}

#[test]
fn resp3_gets_sets_except_for_samples() {
    Server::start(4).client3().check(
        r#"
        SADD a 1
        SMEMBERS a      => ~["1"]
        SUNION a b      => ~["1"]
        SINTER a b      => ~[]
        SRANDMEMBER a 1 => ["1"]
        SPOP a 1        => ~["1"]
        SPOP a 1        => ~[]
        SPOP a          => null
        "#,
    );
}

#[test]
fn the_size_settings_move_the_changes_of_encoding() {
    let limits =
        "--set-max-intset-entries 3 --set-max-listpack-entries 3 --set-max-listpack-value 2";
    Server::builder().args(limits).start().client().check(
        r#"
        SADD a 1 2
        OBJECT ENCODING a => "intset"
        SADD a xx
        OBJECT ENCODING a => "listpack"
        SADD a y
        OBJECT ENCODING a => "hashtable"
        SADD b 1 2 3 4
        OBJECT ENCODING b => "hashtable"
        SADD c xxx
        OBJECT ENCODING c => "hashtable"
        SINTERSTORE d a b
        OBJECT ENCODING d => "intset"
        "#,
    );
}
