//! Concurrent clients of many cores see one order of commands.

use crate::support::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const ROUNDS: usize = 1500;

fn race(
    prepare: &str,
    write: impl Fn(&mut Client, usize, usize) + Sync,
    read: impl Fn(&mut Client) + Sync,
) {
    race_on(4, prepare, write, read);
}

/// Runs two writers for `ROUNDS` rounds each, and four readers for as long as they write.
fn race_on(
    threads: usize,
    prepare: &str,
    write: impl Fn(&mut Client, usize, usize) + Sync,
    read: impl Fn(&mut Client) + Sync,
) {
    /// Ends the readers even if the writer panics.
    struct Done<'a>(&'a AtomicUsize);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, SeqCst);
        }
    }
    let server = Server::start(threads);
    server.client().check(prepare);
    let writers = AtomicUsize::new(2);
    let (write, read, writers) = (&write, &read, &writers);
    std::thread::scope(|scope| {
        for writer in 0..2 {
            let mut client = server.client();
            scope.spawn(move || {
                let _done = Done(writers);
                (1..=ROUNDS).for_each(|round| write(&mut client, writer, round));
            });
        }
        for _ in 0..4 {
            let mut client = server.client();
            scope.spawn(move || {
                read(&mut client);
                while writers.load(SeqCst) > 0 {
                    read(&mut client);
                }
            });
        }
    });
}

#[test]
fn others_see_a_pipeline_in_the_order_sent() {
    let count = |value: Value| value.text().parse::<usize>().unwrap();
    race(
        "MSET a 0 b 0 c 0 d 0",
        |client, _, _| drop(client.pipeline(["INCR a", "INCR b", "INCR c", "INCR d"])),
        |client| {
            let one_by_one =
                ["GET d", "GET c", "GET b", "GET a"].map(|get| count(client.call(get)));
            assert!(one_by_one.is_sorted(), "{one_by_one:?}");
            let pipelined = client.pipeline(["GET d", "GET b", "GET a"]);
            assert!(pipelined.into_iter().map(count).is_sorted());
        },
    );
}

#[test]
fn mget_never_sees_half_an_mset() {
    race(
        "MSET a 0 b 0 c 0 d 0",
        |client, writer, round| {
            let value = format!("{writer}-{round}");
            client.check(&format!(
                "MSET a {value} b {value} c {value} d {value} => OK"
            ));
        },
        |client| {
            let values = client.call("MGET d b a c").texts();
            assert!(values.iter().all(|value| *value == values[0]), "{values:?}");
        },
    );
}

#[test]
fn a_key_passed_round_by_rename_is_always_counted_once() {
    const RING: [&str; 4] = ["a", "b", "c", "d"];
    race(
        "SET a ball",
        |client, _, round| {
            let renamed = client.call(args!["RENAME", RING[round % 4], RING[(round + 1) % 4]]);
            assert!(
                renamed.matches("OK") || renamed.matches("-ERR no such key"),
                "{renamed}"
            );
        },
        |client| client.check("EXISTS a b c d => 1\nDBSIZE => 1"),
    );
}

#[test]
fn settings_change_while_every_core_is_busy() {
    race(
        "MSET a 0 b 0",
        |client, _, round| client.check(&format!("CONFIG SET hz {} => OK", 10 + round % 2)),
        |client| {
            assert!(
                client
                    .pipeline(["INCR a", "MSET b 1 c 1", "COPY b d REPLACE"])
                    .iter()
                    .all(|reply| !reply.is_error())
            )
        },
    );
}

#[test]
fn nobody_sees_half_a_transaction_that_is_scattered() {
    race(
        "MSET a 0 b 0 c 0 d 0",
        |client, _, _| {
            drop(client.pipeline(["MULTI", "INCR a", "INCR b", "INCR c", "INCR d", "EXEC"]))
        },
        |client| {
            let seen = client.pipeline(["MULTI", "GET d", "GET b", "GET a", "GET c", "EXEC"]);
            let values = seen[5].texts();
            assert!(values.iter().all(|value| *value == values[0]), "{values:?}");
        },
    );
}

#[test]
fn scripts_on_pairs_of_many_shards_are_atomic() {
    const ACCOUNTS: [&str; 5] = ["a", "b", "c", "d", "e"];
    const TRANSFER: &str = "redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2])";
    race_on(
        20,
        "MSET a 0 b 0 c 0 d 0 e 0",
        |client, writer, round| {
            let [from, to] = [round, round + 1 + writer].map(|at| ACCOUNTS[at % ACCOUNTS.len()]);
            assert!(!client.call(args!["EVAL", TRANSFER, 2, from, to]).is_error());
        },
        |client| {
            let balances = client.call("MGET a b c d e").texts();
            let total: i64 = balances.iter().map(|it| it.parse::<i64>().unwrap()).sum();
            assert_eq!(total, 0, "{balances:?}");
        },
    );
}
