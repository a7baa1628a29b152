//! Strings.

use crate::support::*;

#[test]
fn set_obeys_its_conditions_and_expiries() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            SET a 1 XX              => nil
            SET a 1 NX EX 100       => OK
            SET a 2 NX GET          => "1"
            SET a 3 KEEPTTL GET     => "1"
            TTL a                   => 90..=100
            SET a 4 IFEQ 2          => nil
            SET a 4 IFEQ 3          => OK
            TTL a                   => -1
            SET a 5 EX 0            => -ERR invalid expire time in 'set' command
            SET a 5 EX 1 PX 1       => -ERR syntax error
            SET a 5 NX XX           => -ERR syntax error
            GETEX a PXAT 99999999999999 => "4"
            PEXPIRETIME a           => 99999999999999
            GETEX a PERSIST         => "4"
            DELIFEQ a 5             => 0
            DELIFEQ a 4             => 1
            SETNX a 1               => 1
            GETSET a 2              => "1"
            GETEX a EXAT 1          => "2"
            EXISTS a                => 0
            RPUSH b x
            SET b 1 GET             => -WRONGTYPE ...
            TYPE b                  => list
            MSETNX a 1 b 2          => 0
            MSETNX a 1 c 3 d 4      => 1
            MGET a b c d            => ["1", nil, "3", "4"]
            "#,
        );
    });
}

#[test]
fn numbers_and_ranges() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            INCRBY a 9223372036854775807 => 9223372036854775807
            INCR a                  => -ERR increment or decrement would overflow
            DECRBY b -9223372036854775808 => -ERR decrement would overflow
            OBJECT ENCODING a       => "int"
            INCRBYFLOAT b 0.1       => "0.1"
            INCRBYFLOAT b 0.2       => "0.3"
            INCRBYFLOAT b inf       => -ERR increment would produce NaN or Infinity
            INCR b                  => -ERR value is not an integer or out of range
            APPEND b 5              => 4
            OBJECT ENCODING b       => "raw"
            SETRANGE c 2 xy         => 4
            GETRANGE c -3 99        => "\x00xy"
            SETRANGE d 536870912 x  => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
            SETRANGE d 5 ""         => 0
            EXISTS d                => 0
            MSET a ohmytext b mynewtext
            LCS a b                 => "mytext"
            LCS a b IDX MINMATCHLEN 4 WITHMATCHLEN => ["matches", [[[4, 7], [5, 8], 4]], "len", 6]
            "#,
        );
    });
}
