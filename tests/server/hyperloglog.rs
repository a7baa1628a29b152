//! HyperLogLog: the commands, and bytes that either server can read.

use std::ops::Range;

use crate::support::*;

fn add(client: &mut Client, key: &str, items: Range<u32>) -> Value {
    let mut command = vec!["PFADD".to_owned(), key.to_owned()];
    command.extend(items.map(|item| item.to_string()));
    client.call(command)
}

#[test]
fn counts_and_merges_across_shards() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check(
            r#"
            PFCOUNT a             => 0
            PFADD a               => 1
            PFADD a               => 0
            GET a                 => "HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80\x7f\xff"
            PFADD a x y z         => 1
            PFADD a x             => 0
            PFCOUNT a             => 3
            GETRANGE a 8 15       => "\x03\x00\x00\x00\x00\x00\x00\x00"
            PFADD b z w
            PFCOUNT a b c         => 4
            PFMERGE c a b d       => OK
            PFCOUNT c             => 4
            PFDEBUG ENCODING c    => sparse
            PFMERGE d             => OK
            PFDEBUG DECODE d      => "Z:16384"
            "#,
        );
        add(&mut client, "d", 0..5000).expect("1");
        client.check(
            r#"
            PFDEBUG ENCODING d    => dense
            PFCOUNT d             => 4900..=5100
            PFMERGE c d           => OK
            STRLEN c              => 12304
            PFDEBUG TODENSE a     => 1
            PFDEBUG TODENSE a     => 0
            PFCOUNT a             => 3
            PFDEBUG DECODE a      => -ERR HLL encoding is not sparse
            PFDEBUG GETREG b      => [0, ..., 0]
            PFSELFTEST            => OK
            "#,
        );
    });
}

#[test]
fn a_damaged_value_is_refused() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            SET a text
            PFADD a x             => -WRONGTYPE Key is not a valid HyperLogLog string value.
            PFADD b x y
            APPEND b tail
            PFCOUNT b             => -INVALIDOBJ Corrupted HLL object detected
            PFCOUNT c b           => -INVALIDOBJ ...
            PFMERGE c b           => -INVALIDOBJ ...
            EXISTS c              => 0
            SET b "HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80"
            PFADD b x             => -INVALIDOBJ ...
            XADD d * f v
            PFCOUNT d             => -WRONGTYPE Operation against a key holding the wrong kind of value
            "#,
        );
    });
}

#[test]
#[ignore = "needs a stock server"]
fn values_are_byte_for_byte_those_of_redis() {
    at_1_and_4_threads(|server| {
        let stock = Server::stock(Stock::Redis70).start();
        let mut both = [server.client(), stock.client()];
        let mut agree = |step: &dyn Fn(&mut Client) -> Value| {
            let [ours, theirs] = both.each_mut().map(step);
            assert_eq!(ours, theirs);
        };
        let mut added = 0;
        for total in [1, 10, 300, 1200, 1600, 1700, 1800, 20_000] {
            agree(&|client| add(client, "a", added..total));
            agree(&|client| add(client, "b", total + 50_000..total + 50_020));
            for command in [
                "GET a",
                "PFCOUNT a b",
                "PFMERGE c a b",
                "GET c",
                "PFCOUNT a",
                "GET a",
            ] {
                agree(&|client| client.call(command));
            }
            added = total;
        }
    });
}

#[test]
#[ignore = "needs a stock server"]
fn a_value_copied_by_get_and_set_works_on_either_server() {
    at_1_and_4_threads(|server| {
        let stock = Server::stock(Stock::Valkey91).start();
        let (mut from, mut to) = (server.client(), stock.client());
        let mut added = 0;
        for total in [50, 500, 5000, 10_000] {
            add(&mut from, "a", added..total).expect("1");
            to.call(args!["SET", "a", from.call("GET a").bytes()])
                .expect("OK");
            add(&mut to, "a", 0..total).expect("0");
            assert_eq!(to.call("PFCOUNT a"), from.call("PFCOUNT a"));
            std::mem::swap(&mut from, &mut to);
            added = total;
        }
    });
}
