//! Sorted set commands, each in both encodings.

use crate::support::*;
use std::collections::BTreeSet;

/// Runs a test on an empty server twice: with packed sets, and with large ones only.
pub fn in_both_encodings(test: impl Fn(&Server)) {
    for entries in [128, 0] {
        let builder = Server::builder().args(args!["--zset-max-listpack-entries", entries]);
        builder.at_1_and_4_threads(|server| test(server));
    }
}

fn check(table: &str) {
    in_both_encodings(|server| server.client().check(table));
}

/// Fills a key with the members `m0`, `m1` and so on, each scored by its number.
fn fill(client: &mut Client, key: &str, members: usize) {
    let replies = client.pipeline((0..members).map(|n| format!("ZADD {key} {n} m{n}")));
    replies.iter().for_each(|reply| reply.expect("1"));
}

#[test]
fn zadd_follows_its_options() {
    check(
        r#"
        ZADD a XX 1 x                => 0
        EXISTS a                     => 0
        ZADD a 1 x 2 y 3 x           => 2
        ZADD a NX 9 x 4 z            => 1
        ZADD a xx ch 5 y 5 w 3 x     => 1
        ZADD a GT CH 1 x 6 y 0 w     => 2
        ZADD a LT CH 1 x 7 y         => 1
        ZRANGE a 0 -1 WITHSCORES     => ["w", "0", "x", "1", "z", "4", "y", "6"]
        ZADD a INCR 0.5 x            => "1.5"
        ZADD a INCR 0 x              => "1.5"
        ZADD a INCR NX 1 x           => nil
        ZADD a INCR GT -1 x          => nil
        ZADD a INCR XX 1 other       => nil
        ZINCRBY a +inf x             => "inf"
        ZINCRBY b 1e21 x             => "1e+21"
        ZMSCORE a x other y          => ["inf", nil, "6"]
        ZMSCORE c x                  => [nil]
        ZREM a x x other             => 1
        ZCARD a                      => 3
        ZREM a w y z                 => 3
        EXISTS a                     => 0
        "#,
    );
}

#[test]
fn a_refused_command_changes_nothing() {
    check(
        r#"
        ZADD a inf x
        SET b text
        ZADD a 1 y nan z             => -ERR value is not a valid float
        ZADD a 1 y 2                 => -ERR syntax error
        ZADD a NX CH                 => -ERR syntax error
        ZADD a NX XX 1 y             => -ERR XX and NX options at the same time are not compatible
        ZADD a GT LT 1 y             => -ERR GT, LT, and/or NX options at the same time are not compatible
        ZADD a INCR 1 y 2 z          => -ERR INCR option supports a single increment-element pair
        ZINCRBY a -inf x             => -ERR resulting score is not a number (NaN)
        ZADD b 1 x                   => -WRONGTYPE ...
        ZRANGESTORE a b 0 -1         => -WRONGTYPE ...
        ZUNIONSTORE a 2 c b WEIGHTS  => -WRONGTYPE ...
        ZUNIONSTORE a 1 c WEIGHTS x  => -ERR weight value is not a float
        ZINTERSTORE a 0 c            => -ERR at least 1 input key is needed for 'zinterstore' command
        ZDIFFSTORE a 1 c WEIGHTS 1   => -ERR syntax error
        ZUNIONSTORE a 9223372036854775807 c => -ERR syntax error
        ZREMRANGEBYSCORE a 1 nan     => -ERR min or max is not a float
        ZREMRANGEBYLEX a x +         => -ERR min or max not valid string range item
        ZPOPMIN a -1                 => -ERR value is out of range, must be positive
        ZMPOP 2 b a MIN              => -WRONGTYPE ...
        ZMPOP 0 a MIN                => -ERR numkeys should be greater than 0
        ZMPOP 1 a MIN COUNT 0        => -ERR count should be greater than 0
        BZMPOP -1 1 a UP             => -ERR syntax error
        BZMPOP -1 1 a MIN            => -ERR timeout is negative
        BZPOPMIN a soon              => -ERR timeout is not a float or out of range
        ZRANGE a 0 -1 WITHSCORES     => ["x", "inf"]
        "#,
    );
}

#[test]
fn ranges_by_rank_and_score() {
    check(
        r#"
        ZADD a -inf p 1 q 2 r 2 s 3 t
        ZRANGE a -100 1                            => ["p", "q"]
        ZRANGE a 3 9223372036854775807             => ["s", "t"]
        ZRANGE a 0 -9223372036854775808            => []
        ZRANGE a 1 2 REV                           => ["s", "r"]
        ZREVRANGE a -1 -1 WITHSCORES               => ["p", "-inf"]
        ZRANGE a (1 +inf BYSCORE LIMIT 1 -1        => ["s", "t"]
        ZRANGE a 2 (-inf BYSCORE REV LIMIT 1 5     => ["r", "q"]
        ZRANGEBYSCORE a -inf inf LIMIT -1 2        => []
        ZRANGEBYSCORE a "" " 1e999"                => ["q", "r", "s", "t"]
        ZREVRANGEBYSCORE a 1 2                     => []
        ZCOUNT a 2 (3                              => 2
        ZCOUNT a (2 2                              => 0
        ZRANK a s                                  => 3
        ZREVRANK a s WITHSCORE                     => [1, "2"]
        ZRANK a other                              => nil
        ZRANK b s WITHSCORE                        => nil-array
        ZRANGE a 0 1 LIMIT 0 1                     => -ERR syntax error, LIMIT is only supported ...
        ZRANGEBYSCORE a 0 1 REV                    => -ERR syntax error
        SET b text EX 100
        ZRANGESTORE b a +inf 2 BYSCORE REV LIMIT 0 2 => 2
        ZRANGE b 0 -1 WITHSCORES                   => ["s", "2", "t", "3"]
        TTL b                                      => -1
        ZRANGESTORE b a 7 8                        => 0
        EXISTS b                                   => 0
        ZREMRANGEBYSCORE a (1 2                    => 2
        ZREMRANGEBYRANK a -2 -2                    => 1
        ZRANGE a 0 -1                              => ["p", "t"]
        ZREMRANGEBYRANK a 0 -1                     => 2
        EXISTS a                                   => 0
        "#,
    );
}

#[test]
fn ranges_by_member() {
    check(
        r#"
        ZADD a 0 "" 0 10 0 9 0 b 0 ba 0 "\xff"
        ZRANGEBYLEX a - (b                 => ["", "10", "9"]
        ZRANGEBYLEX a ( [b LIMIT 1 5       => ["9", "b"]
        ZREVRANGEBYLEX a + (b              => ["\xff", "ba"]
        ZRANGE a [ba [9 BYLEX REV          => ["ba", "b", "9"]
        ZLEXCOUNT a + -                    => 0
        ZLEXCOUNT a [b [b                  => 1
        ZRANGE a - + BYLEX WITHSCORES      => -ERR syntax error, WITHSCORES not supported ...
        ZREMRANGEBYLEX a [1 (ba            => 3
        ZRANGE a 0 -1                      => ["", "ba", "\xff"]
        "#,
    );
}

#[test]
fn sets_on_different_shards_combine() {
    check(
        r#"
        ZADD a 1 x 2 y inf 7
        ZADD b 10 y 20 z -inf 7
        SADD c 7 8
        ZUNION 2 a b WITHSCORES                      => ["7", "0", "x", "1", "y", "12", "z", "20"]
        ZUNION 2 a c WEIGHTS 0 3 WITHSCORES          => ["x", "0", "y", "0", "7", "3", "8", "3"]
        ZINTER 2 a b AGGREGATE MAX WITHSCORES        => ["y", "10", "7", "inf"]
        ZINTER 3 a b c AGGREGATE min WITHSCORES      => ["7", "-inf"]
        ZINTER 2 a d                                 => []
        ZINTERCARD 2 a b                             => 2
        ZINTERCARD 2 a b LIMIT 1                     => 1
        ZINTERCARD 2 a b LIMIT -1                    => -ERR LIMIT can't be negative
        ZDIFF 3 a c d WITHSCORES                     => ["x", "1", "y", "2"]
        ZDIFFSTORE d 2 c a                           => 1
        ZRANGE d 0 -1 WITHSCORES                     => ["8", "1"]
        ZDIFF 9 c d d d d d d d d                    => ["7"]
        ZUNIONSTORE a 3 a a d                        => 4
        ZRANGE a 0 -1 WITHSCORES                     => ["8", "1", "x", "2", "y", "4", "7", "inf"]
        ZINTERSTORE c 2 b d                          => 0
        EXISTS c                                     => 0
        "#,
    );
}

#[test]
fn pops_take_from_the_first_key_that_has_members() {
    check(
        r#"
        ZADD b 1 p 2 q 3 r 4 s 5 t 6 u 7 v
        ZPOPMIN a                        => []
        ZPOPMIN b 0                      => []
        ZPOPMIN b                        => ["p", "1"]
        ZPOPMAX b 2                      => ["v", "7", "u", "6"]
        BZPOPMAX a b 0                   => ["b", "t", "5"]
        ZMPOP 2 a b MIN                  => ["b", [["q", "2"]]]
        BZMPOP 0 2 a b MAX COUNT 9223372036854775807 => ["b", [["s", "4"], ["r", "3"]]]
        EXISTS b                         => 0
        ZMPOP 2 a b MIN                  => nil-array
        BZPOPMIN a b 0.01                => nil-array
        "#,
    );
}

#[test]
fn blocked_pops_are_served_in_order_of_arrival() {
    at_1_and_4_threads(|server| {
        let [mut writer, mut first, mut second] = [(); 3].map(|()| server.client());
        first.send("BZPOPMAX a b c 0");
        writer.wait_for_info("blocked_clients", 1);
        second.send("BZMPOP 0 2 d c MIN COUNT 2");
        writer.wait_for_info("blocked_clients", 2);
        writer.check(
            r#"
            ZADD source 1 p 2 q 3 r 4 s
            ZUNIONSTORE c 1 source => 4
            "#,
        );
        first.expect(r#"["c", "s", "4"]"#);
        second.expect(r#"["c", [["p", "1"], ["q", "2"]]]"#);
        writer.check(r#"ZRANGE c 0 -1 => ["r"]"#);
    });
}

#[test]
fn resp3_has_doubles_and_pairs() {
    at_1_and_4_threads(|server| {
        server.client3().check(
            r#"
            ZADD a 1.5 x 2 y 3 z inf w
            ZSCORE a x                    => double(1.5)
            ZSCORE a other                => null
            ZRANK a y WITHSCORE           => [1, double(2)]
            ZRANGE a 0 1 WITHSCORES       => [["x", double(1.5)], ["y", double(2)]]
            ZSCAN a 0 MATCH x             => ["0", ["x", "1.5"]]
            ZPOPMAX a                     => ["w", double(inf)]
            ZPOPMAX a 1                   => [["z", double(3)]]
            BZPOPMAX a 0                  => ["a", "y", double(2)]
            ZDIFF 2 a b WITHSCORES        => [["x", double(1.5)]]
            ZRANDMEMBER a -2 WITHSCORES   => [["x", double(1.5)], ["x", double(1.5)]]
            ZMPOP 1 b MIN                 => null
            "#,
        );
    });
}

#[test]
fn the_settings_move_the_change_of_encoding() {
    let settings = "--zset-max-listpack-entries 2 --zset-max-listpack-value 3";
    Server::builder()
        .args(settings)
        .at_1_and_4_threads(|server| {
            server.client().check(
                r#"
            ZADD a 1 one 2 two
            OBJECT ENCODING a     => "listpack"
            ZADD a 3 x
            ZREM a x
            OBJECT ENCODING a     => "skiplist"
            ZUNIONSTORE b 1 a
            OBJECT ENCODING b     => "listpack"
            ZADD c 4 four
            OBJECT ENCODING c     => "skiplist"
            COPY a d
            ZINCRBY a 5 one
            ZRANGE d 0 -1 WITHSCORES => ["one", "1", "two", "2"]
            "#,
            );
        });
}

#[test]
fn random_members_are_distinct_unless_the_count_is_negative() {
    in_both_encodings(|server| {
        let mut client = server.client();
        fill(&mut client, "a", 20);
        let mut seen = BTreeSet::new();
        for _ in 0..60 {
            let picked = BTreeSet::from_iter(client.call("ZRANDMEMBER a 10").texts());
            assert_eq!(picked.len(), 10);
            seen.extend(picked);
        }
        assert_eq!(seen.len(), 20);
        assert_eq!(
            client
                .call("ZRANDMEMBER a 9223372036854775807")
                .items()
                .len(),
            20
        );
        let repeated = client.call("ZRANDMEMBER a -1000").texts();
        assert_eq!(repeated.len(), 1000);
        assert_eq!(BTreeSet::from_iter(repeated), seen);
        client.check(
            r#"
            ZRANDMEMBER a                                 => "m..."
            ZRANDMEMBER b                                 => nil
            ZRANDMEMBER b -5                              => []
            ZRANDMEMBER a -9223372036854775807 WITHSCORES => -ERR value is out of range
            "#,
        );
    });
}

#[test]
fn a_scan_finds_every_member_while_the_set_grows() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        fill(&mut client, "a", 800);
        let (mut cursor, mut found) = (0, BTreeSet::new());
        for step in 0.. {
            let reply = client.call(format!("ZSCAN a {cursor} MATCH m* COUNT 100"));
            for (member, score) in reply.items()[1].pairs() {
                assert_eq!(member.text(), format!("m{}", score.text()));
                found.insert(score.int());
            }
            cursor = reply.items()[0].int();
            if cursor == 0 {
                break;
            }
            client.pipeline((0..60).map(|n| format!("ZADD a 0 extra{step}-{n}")));
        }
        assert_eq!(found, (0..800).collect());
        client.check(
            r#"
            ZADD a 0.1 tenth 1e-7 tiny
            ZSCAN a 0 COUNT 100000 MATCH tenth => ["0", ["tenth", "0.10000000000000001"]]
            ZSCAN a 0 COUNT 100000 MATCH tiny  => ["0", ["tiny", "9.9999999999999995e-08"]]
            ZSCAN b 17                         => ["0", []]
            "#,
        );
    });
}
