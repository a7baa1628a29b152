//! The GEO commands. The expected digits are those of Redis 7.2.

use crate::sorted_set::in_both_encodings;
use crate::support::*;

const CITIES: &str = "GEOADD a 10.7522 59.9139 oslo 18.0686 59.3293 stockholm \
    12.5683 55.6761 copenhagen 179.9 -16.8 east -179.9 -16.8 west";

fn check(table: &str) {
    in_both_encodings(|server| {
        let mut client = server.client();
        client.call(CITIES).expect("5");
        client.check(table);
    });
}

#[test]
fn places_keep_their_scores_and_digits() {
    check(
        r#"
        ZSCORE a oslo                      => "3684363714920782"
        GEOPOS a oslo nowhere              => [["10.75220078229904175", "59.91389982425302208"], nil-array]
        GEOHASH a oslo west nowhere        => ["u4xsudvxb20", "2j006m8ufj0", nil]
        GEODIST a oslo stockholm           => "416416.0505"
        GEODIST a east west MI             => "13.2327"
        GEODIST a oslo oslo ft             => "0.0000"
        GEODIST a oslo nowhere             => nil
        GEOPOS b oslo                      => [nil-array]
        GEOADD a NX CH 0 0 oslo            => 0
        GEOADD a XX CH 180 85.05112878 oslo 0 0 new => 1
        GEOPOS a oslo                      => [["180", "85.0511287799999991"]]
        "#,
    );
    at_1_and_4_threads(|server| {
        server.client3().check(
            r#"
            GEOADD a 10.7522 59.9139 oslo
            GEOPOS a oslo nowhere => [[double(10.75...), double(59.91...)], null]
            GEODIST a oslo oslo   => "0.0000"
            "#,
        );
    });
}

#[test]
fn searches_find_places_in_circles_and_boxes() {
    check(
        r#"
        GEOSEARCH a FROMMEMBER oslo BYRADIUS 450 km ASC            => ["oslo", "stockholm"]
        GEOSEARCH a FROMMEMBER oslo BYBOX 300 1000 km DESC         => ["copenhagen", "oslo"]
        GEOSEARCH a FROMLONLAT 12 56 BYRADIUS inf m COUNT 2        => ["copenhagen", "oslo"]
        GEOSEARCH a FROMLONLAT 12 56 BYRADIUS 900 km COUNT 1 ANY   => ["oslo"]
        GEOSEARCH a FROMLONLAT 179.99 -16.8 BYRADIUS 20 km         => ["east", "west"]
        GEORADIUS a 18 59 50 km WITHCOORD WITHHASH WITHDIST        => [["stockholm", "36.8350", 3692276754812027, ["18.06860178709030151", "59.32929934022656937"]]]
        GEORADIUS_RO a 0 0 1 m                                     => []
        GEORADIUSBYMEMBER_RO a oslo 0 m                            => ["oslo"]
        GEORADIUSBYMEMBER b oslo 1 m                               => []
        "#,
    );
}

#[test]
fn searches_store_on_other_shards() {
    check(
        r#"
        GEOSEARCHSTORE b a FROMMEMBER oslo BYRADIUS 450 km         => 2
        GEODIST b oslo stockholm km                                => "416.4161"
        GEORADIUSBYMEMBER a oslo 450 km STORE c STOREDIST d        => 2
        EXISTS c                                                   => 0
        ZRANGE d 0 -1 WITHSCORES                                   => ["oslo", "0", "stockholm", "416.416050485834"]
        GEORADIUS a 12 56 100 km STORE store                       => 1
        GEORADIUS c 12 56 100 km STORE d                           => 0
        EXISTS d                                                   => 0
        "#,
    );
}

#[test]
fn bad_arguments_get_the_errors_of_redis() {
    check(
        r#"
        GEOADD a 1 2 new 0 86 pole                       => -ERR invalid longitude,latitude pair 0.000000,86.000000
        ZCARD a                                          => 5
        GEOADD a NX XX 1 2 new                           => -ERR syntax error
        GEOADD a CH CH CH                                => -ERR syntax error
        GEODIST a oslo east yards                        => -ERR unsupported unit provided. please use M, KM, FT, MI
        GEORADIUS a 0 0 -1 m                             => -ERR radius cannot be negative
        GEORADIUS a 0 0 wide m                           => -ERR need numeric radius
        GEORADIUS a 0 0 1 m ANY                          => -ERR the ANY argument requires COUNT argument
        GEORADIUS a 0 0 1 m COUNT 0                      => -ERR COUNT must be > 0
        GEORADIUS a 0 0 1 m STORE b WITHDIST             => -ERR STORE option in GEORADIUS is not compatible ...
        GEORADIUS_RO a 0 0 1 m STORE b                   => -ERR syntax error
        GEORADIUSBYMEMBER a nowhere 1 m                  => -ERR could not decode requested zset member
        GEOSEARCH a FROMMEMBER oslo BYBOX 1 -1 m         => -ERR height or width cannot be negative
        GEOSEARCH a FROMMEMBER oslo FROMLONLAT 0 0       => -ERR syntax error
        GEOSEARCH a BYRADIUS 1 m BYBOX 1 1 m             => -ERR syntax error
        GEOSEARCH a FROMMEMBER oslo BYRADIUS 1 m STOREDIST => -ERR syntax error
        geosearch a BYRADIUS 1 m ASC ASC                 => -ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for geosearch
        GEOSEARCH a FROMLONLAT 0 0 ASC ASC               => -ERR exactly one of BYRADIUS and BYBOX can be specified for GEOSEARCH
        "#,
    );
}
