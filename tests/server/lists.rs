//! List commands that do not wait. The keys `a` to `d` lie on different shards.

use crate::support::*;

#[test]
fn pushes_and_pops_work_at_both_ends() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            LPUSHX a x       => 0
            RPUSH a 3 4 ""   => 3
            LPUSH a 2 1      => 5
            RPUSHX a 5       => 6
            LPOP a           => "1"
            RPOP a 2         => ["5", ""]
            LPOP a 0         => []
            LPOP a -1        => -ERR value is out of range, must be positive
            LPOP a 1 1       => -ERR wrong number of arguments for 'lpop' command
            LPOP a 9223372036854775807 => ["2", "3", "4"]
            EXISTS a         => 0
            LPOP a           => nil
            LPOP a 1         => nil-array
            SET a text
            LPUSHX a x       => -WRONGTYPE ...
            RPOP a 0         => -WRONGTYPE ...
            "#,
        );
    });
}

/// Once packed, and once in chunks.
fn in_both_encodings(table: &str) {
    at_1_and_4_threads(|server| server.client().check(table));
    let chunked = Server::builder().args("--list-max-listpack-size 1");
    chunked.start().client().check(table);
}

#[test]
fn indexes_count_from_either_end() {
    in_both_encodings(
        r#"
        RPUSH a p q r s
        LINDEX a -4      => "p"
        LINDEX a 4       => nil
        LINDEX a x       => -ERR value is not an integer or out of range
        LINDEX b x       => nil
        LRANGE a 1 -2    => ["q", "r"]
        LRANGE a 0 -5    => []
        LRANGE a -9223372036854775808 9223372036854775807 => ["p", "q", "r", "s"]
        LSET a -1 t      => OK
        LSET a 4 t       => -ERR index out of range
        LSET b x t       => -ERR no such key
        LTRIM a 1 9      => OK
        LRANGE a 0 -1    => ["q", "r", "t"]
        LTRIM a 2 1      => OK
        EXISTS a         => 0
        "#,
    );
}

#[test]
fn elements_are_found_inserted_and_removed_by_value() {
    in_both_encodings(
        r#"
        RPUSH a x y x z x
        LPOS a x RANK 2           => 2
        LPOS a x RANK -1 COUNT 2  => [4, 2]
        LPOS a x COUNT 0 MAXLEN 3 => [0, 2]
        LPOS a x RANK 4           => nil
        LPOS b x COUNT 1          => []
        LPOS a x RANK 0           => -ERR RANK can't be zero...
        LPOS a x COUNT -1         => -ERR COUNT can't be negative
        LINSERT a AFTER z w       => 6
        LINSERT a before x v      => 7
        LINSERT a BEFORE none v   => -1
        LINSERT b BEFORE x v      => 0
        LINSERT b BESIDE x v      => -ERR syntax error
        LREM a -2 x               => 2
        LRANGE a 0 -1             => ["v", "x", "y", "z", "w"]
        LREM a 0 x                => 1
        "#,
    );
}

#[test]
fn moves_and_multi_pops_span_shards() {
    in_both_encodings(
        r#"
        RPUSH a 1 2 3
        SET d text
        LMOVE a d LEFT LEFT          => -WRONGTYPE ...
        LMOVE b d LEFT LEFT          => nil
        LMOVE a b LEFT UP            => -ERR syntax error
        LMOVE a a LEFT RIGHT         => "1"
        RPOPLPUSH a b                => "1"
        EXPIRE b 100
        RPOPLPUSH b b                => "1"
        TTL b                        => 90..=100
        LMPOP 2 d a LEFT             => -WRONGTYPE ...
        LMPOP 3 c a d RIGHT COUNT 5  => ["a", ["3", "2"]]
        LMPOP 2 a c LEFT             => nil-array
        LMPOP 0 a LEFT               => -ERR numkeys should be greater than 0
        LMPOP 9223372036854775807 a LEFT => -ERR syntax error
        LMPOP 1 b LEFT COUNT 0       => -ERR count should be greater than 0
        "#,
    );
}

#[test]
fn the_size_setting_moves_the_change_of_encoding() {
    let server = Server::builder().args("--list-max-listpack-size 4").start();
    server.client().check(
        r#"
        RPUSH a 1 2 3 4
        OBJECT ENCODING a => "listpack"
        RPUSH a 5
        OBJECT ENCODING a => "quicklist"
        LPOP a 4
        OBJECT ENCODING a => "listpack"
        RPUSH a 6 7 8
        LSET a 0 x
        OBJECT ENCODING a => "quicklist"
        "#,
    );
}
