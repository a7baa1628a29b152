//! Channels, patterns and shard channels. Connections go to the cores in turn, so at 4 threads the
//! clients of a test are on different cores.

use crate::support::*;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

#[test]
fn channels_patterns_and_shard_channels_are_apart() {
    at_1_and_4_threads(|server| {
        let (mut old, mut new, mut sender) = (server.client(), server.client3(), server.client());
        old.check(
            r#"
            SUBSCRIBE news news sport => ["subscribe", "news", 1]
                                      => ["subscribe", "news", 1]
                                      => ["subscribe", "sport", 2]
            PSUBSCRIBE n*             => ["psubscribe", "n*", 3]
            SSUBSCRIBE news           => ["ssubscribe", "news", 1]
            "#,
        );
        new.check(r#"PSUBSCRIBE n* => >["psubscribe", "n*", 1]"#);
        sender.check(
            r#"
            PUBLISH news one              => 3
            SPUBLISH news two             => 1
            PUBLISH nothing ""            => 2
            PUBLISH other lost            => 0
            PUBSUB CHANNELS               => sorted ["news", "sport"]
            PUBSUB CHANNELS s*            => ["sport"]
            PUBSUB CHANNELS a b           => -ERR unknown subcommand or wrong number of arguments for 'CHANNELS'. Try PUBSUB HELP.
            PUBSUB SHARDCHANNELS          => ["news"]
            PUBSUB NUMSUB news other      => ["news", 1, "other", 0]
            PUBSUB SHARDNUMSUB news sport => ["news", 1, "sport", 0]
            PUBSUB NUMPAT                 => 1
            CLIENT LIST TYPE pubsub       => "...flags=P db=0 sub=2 psub=1 ssub=1 ..."
            CLIENT LIST TYPE pubsub       => "...flags=P db=0 sub=0 psub=1 ssub=0 ..."
            INFO stats                    => "...pubsub_channels:2\r\npubsub_patterns:1\r\npubsubshard_channels:1..."
            "#,
        );
        new.check(
            r#"
            => >["pmessage", "n*", "news", "one"]
            => >["pmessage", "n*", "nothing", ""]
            "#,
        );
        old.check(
            r#"
                              => ["message", "news", "one"]
                              => ["pmessage", "n*", "news", "one"]
                              => ["smessage", "news", "two"]
                              => ["pmessage", "n*", "nothing", ""]
            UNSUBSCRIBE sport => ["unsubscribe", "sport", 2]
            UNSUBSCRIBE sport => ["unsubscribe", "sport", 2]
            UNSUBSCRIBE       => ["unsubscribe", "news", 1]
            UNSUBSCRIBE       => ["unsubscribe", nil, 1]
            PUNSUBSCRIBE      => ["punsubscribe", "n*", 0]
            SUNSUBSCRIBE      => ["sunsubscribe", "news", 0]
            PING              => PONG
            "#,
        );
        drop(new);
        sender.wait_for("PUBSUB NUMPAT", "0");
        sender.check("PUBLISH news late => 0");
    });
}

#[test]
fn a_resp2_subscriber_may_send_little_else() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.send_all(["SUBSCRIBE ch", "SET a 1"]);
        client.check(
            r#"
                             => ["subscribe", "ch", 1]
                             => -ERR Can't execute 'set': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context
            CLIENT ID        => -ERR Can't execute 'client|id': ...
            MULTI            => -ERR Can't execute 'multi': ...
            GET              => -ERR wrong number of arguments for 'get' command
            PING             => ["pong", ""]
            PING hello       => ["pong", "hello"]
            RESET            => RESET
            PUBSUB NUMSUB ch => ["ch", 0]
            GET a            => nil
            "#,
        );
    });
}

#[test]
fn a_push_follows_the_whole_reply_that_caused_it() {
    at_1_and_4_threads(|server| {
        let mut client = server.client3();
        client.send_all(["SUBSCRIBE ch", "PUBLISH ch 1", "PING"]);
        client.check(
            r#"
                            => >["subscribe", "ch", 1]
                            => 1
                            => >["message", "ch", "1"]
                            => PONG
            EVAL "redis.call('publish', 'ch', 2) return redis.call('ping')" 0 => PONG
                            => >["message", "ch", "2"]
            MULTI
            PUBLISH ch 3
            PUBLISH late 4
            SUBSCRIBE late
            UNSUBSCRIBE ch
            SSUBSCRIBE ch
            EXEC            => [1, 0, >["subscribe", "late", 2], >["unsubscribe", "ch", 1], -ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client]
                            => >["message", "ch", "3"]
            PING            => PONG
            "#,
        );
        client.send_all(["CLIENT REPLY OFF", "PUBLISH late 5", "CLIENT REPLY ON"]);
        client.check("=> >[\"message\", \"late\", \"5\"]\n=> OK");
    });
}

#[test]
fn all_subscribers_see_one_order_with_transactions_whole() {
    const ROUNDS: usize = 150;
    at_1_and_4_threads(|server| {
        let mut subscribers = [(); 4].map(|()| server.client());
        for subscriber in &mut subscribers {
            subscriber.check("PSUBSCRIBE *");
        }
        thread::scope(|scope| {
            for key in ["a", "b", "c", "d"] {
                let mut sender = server.client();
                scope.spawn(move || {
                    for round in 0..ROUNDS {
                        let publish = format!("PUBLISH {key} {round}");
                        let incr = format!("INCR {key}");
                        let replies = sender.pipeline(["MULTI", &publish, &incr, &publish, "EXEC"]);
                        replies[4].expect("[4, ..., 4]");
                    }
                });
            }
        });
        let [first, others @ ..] =
            subscribers.map(|mut it| Vec::from_iter((0..8 * ROUNDS).map(|_| it.read().texts())));
        assert!(others.iter().all(|other| *other == first));
        assert!(first.chunks(2).all(|pair| pair[0] == pair[1]));
        for key in ["a", "b", "c", "d"] {
            let own = first.iter().step_by(2).filter(|message| message[2] == key);
            assert!(own.map(|it| it[3].parse()).eq((0..ROUNDS).map(Ok)));
        }
    });
}

/// Exactly the messages that PUBLISH counted arrive, and only between the two confirmations.
#[test]
fn no_message_crosses_a_confirmation() {
    at_1_and_4_threads(|server| {
        let (mut subscriber, mut sender) = (server.client(), server.client());
        let is_over = AtomicBool::new(false);
        let mut received = Vec::new();
        let counted = thread::scope(|scope| {
            let sending = scope.spawn(|| {
                let numbers = (0..).take_while(|_| !is_over.load(SeqCst));
                let script = "return redis.call('publish', 'ch', ARGV[1])";
                Vec::from_iter(numbers.filter(|&number: &i64| match number % 2 {
                    0 => sender.call(args!["PUBLISH", "ch", number]).int() == 1,
                    _ => sender.call(args!["EVAL", script, 1, "a", number]).int() == 1,
                }))
            });
            let listen = std::panic::AssertUnwindSafe(|| {
                for round in 0..200 {
                    subscriber.send_all(["PING", "SUBSCRIBE ch"]);
                    subscriber.check("=> PONG\n=> [\"subscribe\", \"ch\", 1]");
                    if round % 2 == 0 {
                        received.push(subscriber.read().items()[2].int());
                    }
                    subscriber.send("UNSUBSCRIBE");
                    let reads = std::iter::repeat_with(|| subscriber.read());
                    let messages =
                        reads.take_while(|it| !it.matches(r#"["unsubscribe", "ch", 0]"#));
                    received.extend(messages.map(|message| message.items()[2].int()));
                }
            });
            let outcome = std::panic::catch_unwind(listen);
            is_over.store(true, SeqCst);
            outcome.expect("only messages come between the confirmations");
            sending.join().expect("the sender ends")
        });
        assert_eq!(received, counted);
        subscriber.check("PING => PONG");
    });
}

#[test]
fn a_blocked_subscriber_gets_its_reply_before_a_later_message() {
    at_1_and_4_threads(|server| {
        let (mut waiter, mut sender) = (server.client3(), server.client());
        waiter.check("SUBSCRIBE ch");
        waiter.send("BLPOP a 0");
        sender.wait_for_info("blocked_clients", 1);
        sender.pipeline(["PUBLISH ch before", "RPUSH a job", "PUBLISH ch after"]);
        waiter.check(
            r#"
            => >["message", "ch", "before"]
            => ["a", "job"]
            => >["message", "ch", "after"]
            "#,
        );
    });
}

/// Each transaction overfills the mailboxes of the other cores.
#[test]
fn a_full_mailbox_loses_nothing() {
    at_1_and_4_threads(|server| {
        let (mut subscriber, mut sender) = (server.client(), server.client());
        subscriber.check("SUBSCRIBE ch");
        let payload = "x".repeat(1 << 20);
        for round in 0..3 {
            sender.send("MULTI");
            sender.send_all((0..6).map(|_| args!["PUBLISH", "ch", &payload]));
            sender.send_all(["EXEC", "INCR a"]);
            (0..7).for_each(|_| drop(sender.read()));
            sender.check(&format!("=> [1, 1, 1, 1, 1, 1]\n=> {}", round + 1));
        }
        for _ in 0..18 {
            assert!(subscriber.read().items()[2].bytes() == payload.as_bytes());
        }
    });
}

#[test]
fn a_replica_s_subscribers_hear_its_master() {
    at_1_and_4_threads(|master| {
        let replica = Server::start(master.threads());
        let (mut sender, mut subscriber) = (master.client(), replica.client());
        sender.check("CONFIG SET repl-diskless-sync-delay 0");
        subscriber.check(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
        subscriber.wait_for_info("master_link_status", "up");
        subscriber.check("SUBSCRIBE ch\nSSUBSCRIBE ch");
        sender.check(
            r#"
            PUBLISH ch one                                  => 0
            EVAL "return redis.call('spublish', 'ch', 2)" 0 => 0
            "#,
        );
        subscriber.expect(r#"["message", "ch", "one"]"#);
        subscriber.expect(r#"["smessage", "ch", "2"]"#);
    });
}
