//! SORT and SORT_RO. Their patterns name keys on any shard.

use crate::support::*;

#[test]
fn elements_sort_as_numbers_or_as_text() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            RPUSH a 10 9 " 2" "" 1e0 1
            SORT a                    => ["", "1", "1e0", " 2", "9", "10"]
            SORT_RO a DESC LIMIT 1 2  => ["9", " 2"]
            SORT a ALPHA LIMIT -5 3   => ["", " 2", "1"]
            SORT a LIMIT 5 9223372036854775807 => ["10"]
            SORT a LIMIT 6 1          => []
            SORT a BY none DESC LIMIT 1 2 => ["1e0", ""]
            SORT a LIMIT 1            => -ERR syntax error
            SORT_RO a STORE b         => -ERR syntax error
            ZADD c 1 z 2 y 3 x
            SORT c                    => -ERR One or more scores can't be converted into double
            SORT c ALPHA              => ["x", "y", "z"]
            SORT c BY none LIMIT 1 -1 => ["y", "x"]
            SORT b                    => []
            SET b text
            SORT b                    => -WRONGTYPE ...
            "#,
        );
    });
}

#[test]
fn patterns_read_strings_and_hash_fields() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            SADD ids a b c d
            MSET a 3 b 1 c 2
            HSET h:a:x name Ann
            HSET h:c:x name Al
            SORT ids BY *                      => ["d", "b", "c", "a"]
            SORT ids BY * DESC LIMIT 0 2 GET # GET h:*:x->name GET h:*:x => ["a", "Ann", nil, "c", "Al", nil]
            SORT ids BY h:*:x->name ALPHA LIMIT 2 2 => ["c", "a"]
            SORT ids BY h:*:x->name            => -ERR One or more scores can't be converted ...
            SORT ids ALPHA GET * STORE b STORE out => 4
            LRANGE out 0 -1                    => ["3", "1", "2", ""]
            SORT ids BY none STORE ids         => 4
            LRANGE ids 0 -1                    => ["a", "b", "c", "d"]
            SORT missing STORE out             => 0
            EXISTS out b                       => 1
            "#,
        );
    });
}
