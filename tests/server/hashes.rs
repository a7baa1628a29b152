//! Hash commands, and the expiry of fields.

use crate::support::*;

fn small_and_large(table: &str) {
    at_1_and_4_threads(|server| server.client().check(table));
    let large = Server::builder().args("--hash-max-listpack-entries 0");
    large.start().client().check(table);
}

#[test]
fn fields_are_set_read_and_removed() {
    small_and_large(
        r#"
        HSET a f 1 g 2 f 3   => 2
        HSET a f 1 g         => -ERR wrong number of arguments for 'hset' command
        HMSET a "" ""        => OK
        HSETNX a f 9         => 0
        HSETNX a h f         => 1
        HMGET a f x ""       => ["3", nil, ""]
        HEXISTS a 3          => 0
        HSTRLEN a h          => 1
        HKEYS a              => sorted ["", "f", "g", "h"]
        HVALS a              => sorted ["", "2", "3", "f"]
        HDEL a f f "" h      => 3
        HGETALL a            => ["g", "2"]
        HSCAN a 0 MATCH g    => ["0", ["g", "2"]]
        HRANDFIELD a -2 WITHVALUES => ["g", "2", "g", "2"]
        HRANDFIELD a 1 WITH  => -ERR syntax error
        HDEL a g             => 1
        HLEN a               => 0
        SET a text
        HGET a f             => -WRONGTYPE ...
        "#,
    );
}

#[test]
fn a_refused_increment_changes_nothing() {
    small_and_large(
        r#"
        HINCRBYFLOAT a f inf => -ERR value is NaN or Infinity
        HINCRBY a f 1.5      => -ERR value is not an integer or out of range
        EXISTS a             => 0
        HINCRBY a f 9223372036854775807 => 9223372036854775807
        HINCRBY a f 1        => -ERR increment or decrement would overflow
        HINCRBYFLOAT a g 0.1 => "0.1"
        HINCRBYFLOAT a g 0.2 => "0.3"
        HINCRBY a g 1        => -ERR hash value is not an integer
        HSET a h " 1"
        HINCRBYFLOAT a h 1   => -ERR hash value is not a float
        HMGET a f g h        => ["9223372036854775807", "0.3", " 1"]
        "#,
    );
}

#[test]
fn resp3_gets_maps_and_pairs() {
    Server::start(4).client3().check(
        r#"
        HGETALL a                 => {}
        HRANDFIELD a              => null
        HSET a f 1
        HGETALL a                 => {"f": "1"}
        HRANDFIELD a 2 WITHVALUES => [["f", "1"]]
        "#,
    );
}

#[test]
fn a_scan_of_a_deleted_key_ends() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.pipeline((0..600).map(|field| args!["HSET", "a", field, "v"]));
        let cursor = client.call("HSCAN a 0").items()[0].text();
        assert_ne!(cursor, "0");
        client.check(&format!(
            r#"
            DEL a
            HSCAN a {cursor} => ["0", []]
            SSCAN a {cursor} => ["0", []]
            HSET a f v
            HSCAN a {cursor} => ["0", ["f", "v"]]
            "#
        ));
    });
}

#[test]
fn the_size_settings_move_the_change_of_encoding() {
    let limits = "--hash-max-listpack-entries 2 --hash-max-listpack-value 3";
    Server::builder().args(limits).start().client().check(
        r#"
        HSET a f 1 g 123
        OBJECT ENCODING a => "listpack"
        HEXPIRE a 100 FIELDS 1 f
        OBJECT ENCODING a => "listpackex"
        HSET a h 1
        OBJECT ENCODING a => "hashtable"
        HTTL a FIELDS 2 f g => [..., -1]
        HSET b f 1234
        OBJECT ENCODING b => "hashtable"
        "#,
    );
}

#[test]
fn expiries_are_set_on_conditions_and_read_back() {
    small_and_large(
        r#"
        HSET a f 1 g 2 h 3
        HPEXPIREAT a 9000000000001 FIELDS 2 f x => [1, -2]
        HEXPIREAT a 9000000001 GT FIELDS 2 f g  => [1, 0]
        HEXPIREAT a 9000000002 LT FIELDS 2 f g  => [0, 1]
        HEXPIRE a 5 NX FIELDS 1 f               => [0]
        HEXPIRE a 5 XX FIELDS 1 h               => [0]
        HEXPIRETIME a FIELDS 4 f g h x          => [9000000001, 9000000002, -1, -2]
        HINCRBY a f 1
        HINCRBYFLOAT a f 1
        HSET a g 4
        RENAME a b
        COPY b a
        HPEXPIRETIME a FIELDS 2 f g             => [9000000001000, -1]
        HPERSIST a FIELDS 3 f g x               => [1, -1, -2]
        HEXPIRE a -1 FIELDS 1 f                 => -ERR invalid expire time, must be >= 0
        HPEXPIREAT a 70368744177664 FIELDS 1 f  => -ERR invalid expire time in 'hpexpireat' command
        HEXPIRE a 5 FIELDS 2 f                  => -ERR The `numfields` parameter must match ...
        HEXPIRE a 5 NX XX FIELDS 1 f            => -ERR Mandatory argument FIELDS is missing ...
        HEXPIRE c 5 FIELDS 1 f                  => [-2]
        HEXPIRE a 0 FIELDS 4 f g h h            => [2, 2, 2, -2]
        EXISTS a c                              => 0
        "#,
    );
}

#[test]
fn one_command_gets_or_sets_fields_and_their_expiry() {
    small_and_large(
        r#"
        HSETEX a FXX FIELDS 1 f 1                     => 0
        EXISTS a                                      => 0
        HSETEX a FNX EXAT 9000000000 FIELDS 2 f 1 g 2 => 1
        HSETEX a FNX FIELDS 2 h 3 g 3                 => 0
        HSETEX a KEEPTTL FIELDS 2 f 4 h 5             => 1
        HSETEX a FIELDS 1 g 6                         => 1
        HEXPIRETIME a FIELDS 3 f g h                  => [9000000000, -1, -1]
        HSETEX a EX 1 KEEPTTL FIELDS 1 f 1            => -ERR Only one of EX, PX, ...
        HSETEX a FIELDS 2 f 1                         => -ERR wrong number of arguments ...
        HGETEX a PERSIST FIELDS 2 f x                 => ["4", nil]
        HGETEX a PXAT 9000000000001 FIELDS 1 g        => ["6"]
        HEXPIRETIME a FIELDS 2 f g                    => [-1, 9000000001]
        HGETEX a EX 0 FIELDS 1 f                      => ["4"]
        HGETEX a EX 100 PERSIST                       => -ERR wrong number of arguments for 'hgetex' command
        HGETDEL a FIELDS 3 f g g                      => [nil, "6", nil]
        HSETEX a PXAT 1 FIELDS 1 h 7                  => 1
        EXISTS a                                      => 0
        "#,
    );
}

#[test]
fn fields_that_nobody_names_expire_too() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("HSET a kept 1 \n HSETEX c PX 200 FIELDS 1 f 1 \n RENAME c d");
        client.pipeline((0..3000).map(|field| format!("HSETEX a PX 200 FIELDS 1 {field} v")));
        client.pipeline((0..300).map(|key| format!("HSETEX k{key} PX 200 FIELDS 2 f 1 g 2")));
        client.wait_for("DBSIZE", "1");
        client.wait_for("HLEN a", "1");
        client.check(r#"HGETALL a => ["kept", "1"]"#);
        assert_eq!(client.info_number("expired_subkeys"), 3601);
    });
}
