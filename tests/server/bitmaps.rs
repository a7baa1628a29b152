//! Strings as bits and as fields of bits.

use crate::support::*;

#[test]
fn single_bits_grow_the_string_and_keep_its_expiry() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            GETBIT a 100            => 0
            SETBIT a 9 2            => -ERR bit is not an integer or out of range
            SETBIT a -1 1           => -ERR bit offset is not an integer or out of range
            SETBIT a 4294967296 1   => -ERR bit offset is not an integer or out of range
            EXISTS a                => 0
            SETBIT a 9 0            => 0
            GET a                   => "\x00\x00"
            SETBIT a 1 1            => 0
            SETBIT a 1 1            => 1
            GET a                   => "@\x00"
            SET b 1 EX 100
            SETBIT b 6 1            => 0
            INCR b                  => 4
            TTL b                   => 90..=100
            XADD c * f v
            SETBIT c 0 1            => -WRONGTYPE ...
            GETBIT c 0              => -WRONGTYPE ...
            "#,
        );
    });
}

#[test]
fn ranges_count_in_bytes_or_bits() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            SET a "\xff\xf0\x00\x01"
            BITCOUNT a              => 13
            BITCOUNT a 1 -1         => 5
            BITCOUNT a 5 9 BIT      => 5
            BITCOUNT a -9 -10       => 0
            BITCOUNT a -10 -9       => 8
            BITCOUNT a -9223372036854775808 9223372036854775807 BIT => 13
            BITCOUNT a 1            => -ERR syntax error
            BITCOUNT a 0 1 WORD     => -ERR syntax error
            BITCOUNT b              => 0
            BITPOS a 0              => 12
            BITPOS a 1 2            => 31
            BITPOS a 1 12 30 BIT    => -1
            BITPOS a 2              => -ERR The bit argument must be 1 or 0.
            BITPOS b 0              => 0
            BITPOS b 1              => -1
            SET b "\xff"
            BITPOS b 0              => 8
            BITPOS b 0 0 -1         => -1
            BITPOS b 0 1            => -1
            SET c ""
            BITPOS c 0              => -1
            BITCOUNT c 0 0          => 0
            "#,
        );
    });
}

#[test]
fn bitop_combines_strings_of_several_shards() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            MSET a "\xf0\xff" b "\x9c"
            SET d old EX 100
            BITOP AND d a b         => 2
            GET d                   => "\x90\x00"
            TTL d                   => -1
            BITOP OR d b c a        => 2
            GET d                   => "\xfc\xff"
            BITOP XOR a a b         => 2
            GET a                   => "l\xff"
            BITOP NOT d b           => 1
            GET d                   => "c"
            BITOP NOT d a b         => -ERR BITOP NOT must be called with a single source key.
            BITOP NAND d a b        => -ERR syntax error
            BITOP OR d c            => 0
            EXISTS d                => 0
            XADD c * f v
            BITOP OR a b c          => -WRONGTYPE ...
            GET a                   => "l\xff"
            BITOP OR c b            => 1
            TYPE c                  => string
            "#,
        );
    });
}

#[test]
fn fields_wrap_saturate_or_fail() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            BITFIELD a GET i64 1000                              => [0]
            BITFIELD a SET u8 0 1 GET u64 0                      => -ERR Invalid bitfield type. ...
            BITFIELD a SET u8 0 1 OVERFLOW NEVER                 => -ERR Invalid OVERFLOW type specified
            BITFIELD a SET u8 #536870912 1                       => -ERR bit offset is not an integer or out of range
            BITFIELD a SET u8 #9223372036854775807 1             => -ERR bit offset is not an integer or out of range
            BITFIELD_RO a SET u8 0 1                             => -ERR BITFIELD_RO only supports the GET subcommand
            EXISTS a                                             => 0
            BITFIELD a SET u8 #1 200 GET i8 8 INCRBY u8 8 100    => [0, -56, 44]
            BITFIELD a OVERFLOW SAT INCRBY i8 8 100 INCRBY u4 0 -1 => [127, 0]
            BITFIELD a OVERFLOW FAIL INCRBY i8 8 1 SET u2 0 4    => [nil, nil]
            BITFIELD a OVERFLOW SAT SET u8 0 -1 GET u8 0         => [0, 255]
            BITFIELD_RO a GET u12 4 GET u8 12                    => [3967, 240]
            BITFIELD b SET i64 3 9223372036854775807 INCRBY i64 3 1 => [0, -9223372036854775808]
            STRLEN b                                             => 9
            BITFIELD b                                           => []
            "#,
        );
    });
}
