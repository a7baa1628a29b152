//! Redis and Valkey as master, as replica, and at both ends of a chain.

use super::writes::{assert_same_data, write_at_random};
use super::*;
use fastrand::Rng;

const ROUNDS: u64 = 4;
const WRITES_PER_ROUND: usize = 700;

fn theirs(stock: Stock) -> Builder {
    Server::stock(stock).args(SETTINGS).args("--hz 100")
}

/// A full sync of random data, random writes over a link that is cut, and then a trade of places.
fn exercise(master: Builder, replica: Builder) {
    let (master, replica) = (master.start(), replica.start());
    let proxy = Proxy::to(&master);
    write_at_random(&master, &mut Rng::with_seed(0), WRITES_PER_ROUND);
    follow(&replica, proxy.port);
    assert_same_data(&master, &replica);
    for_seeds(ROUNDS, |rng| {
        write_at_random(&master, rng, WRITES_PER_ROUND);
        assert_same_data(&master, &replica);
    });
    proxy.stall_after(1000);
    write_at_random(&master, &mut Rng::with_seed(0), WRITES_PER_ROUND);
    proxy.wait_for_stall();
    proxy.cut();
    proxy.flow();
    assert_same_data(&master, &replica);
    assert_eq!(syncs(&master), [1, 1]);

    master.client().check("FAILOVER => OK");
    replica.client().wait_for("SET promoted 1", "OK");
    assert_same_data(&replica, &master);
    assert_eq!(syncs(&replica), [0, 1]);
}

fn in_a_chain(stock: Stock) {
    let (top, middle) = pair(
        theirs(stock).args("--repl-diskless-sync no"),
        ours(4).args("--repl-diskless-sync no"),
    );
    let bottom = theirs(stock).start();
    write_at_random(&top, &mut Rng::with_seed(0), WRITES_PER_ROUND);
    follow(&bottom, middle.port());
    for_seeds(ROUNDS, |rng| {
        write_at_random(&top, rng, WRITES_PER_ROUND);
        assert_same_data(&top, &middle);
        catch_up(&top, &bottom);
    });
    middle.client().check("REPLICAOF NO ONE => OK");
    write_at_random(&middle, &mut Rng::with_seed(0), WRITES_PER_ROUND);
    assert_same_data(&middle, &bottom);
    assert_eq!(syncs(&middle), [1, 1]);
}

macro_rules! with_each {
    ($($name:ident: $stock:ident),*) => {$(
        mod $name {
            use super::*;

            #[test]
            #[ignore = "needs a stock server"]
            fn as_master() {
                exercise(theirs(Stock::$stock), ours(4));
            }

            #[test]
            #[ignore = "needs a stock server"]
            fn as_replica() {
                exercise(ours(4), theirs(Stock::$stock));
            }

            #[test]
            #[ignore = "needs a stock server"]
            fn at_both_ends() {
                in_a_chain(Stock::$stock);
            }
        }
    )*};
}
with_each!(redis_7_0: Redis70, redis_8_2: Redis82, valkey_9_1: Valkey91);

#[test]
#[ignore = "needs a stock server"]
fn newer_commands_reach_the_oldest_server_that_can_hold_their_data() {
    for (family, stock) in [
        ("conditional_writes", Stock::Redis70),
        ("hash_field_expiry", Stock::Redis82),
    ] {
        let (master, replica) = pair(ours(4), theirs(stock));
        for_seeds(ROUNDS, |rng| {
            let mut generator = crate::differential::Generator::new(rng);
            master
                .client()
                .pipeline((0..WRITES_PER_ROUND).map(|_| generator.command(&[family])));
            assert_same_data(&master, &replica);
        });
    }
}

#[test]
#[ignore = "needs a stock server"]
fn redis_cli_fetches_a_snapshot_and_the_functions() {
    let master = ours(4).start();
    let mut client = master.client();
    client.check(
        r##"MSET a 1 b 2 => OK
        FUNCTION LOAD "#!lua name=one\nredis.register_function('one', function() return 1 end)" => "one""##,
    );
    for (option, keys) in [("--rdb", 2), ("--functions-rdb", 0)] {
        let path = master.dir().join("fetched.rdb");
        let mut cli = std::process::Command::new(stock_program("redis-cli"));
        cli.args(["-h", "127.0.0.1", "-p", &master.port().to_string(), option]);
        assert!(cli.arg(&path).output().unwrap().status.success());
        let copy = theirs(Stock::Redis70).file("dump.rdb", std::fs::read(path).unwrap());
        (copy.start().client()).check(&format!("DBSIZE => {keys}\nFCALL one 0 => 1"));
    }
    client.wait_for_info("connected_slaves", 0);
}
