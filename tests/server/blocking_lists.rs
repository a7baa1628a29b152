//! List commands that wait. The keys `a` to `d` lie on different shards.

use crate::support::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

/// A new client that is waiting in `command`, behind all earlier ones.
fn blocked(server: &Server, command: &str) -> Client {
    let mut client = server.client();
    let waiting = client.info_number("blocked_clients");
    client.send(command);
    (server.client()).wait_for_info("blocked_clients", waiting + 1);
    client
}

#[test]
fn a_pop_that_finds_an_element_or_a_mistake_does_not_wait() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            RPUSH b 1 2 3 4 5
            SET d text
            BLPOP a b d 0              => ["b", "1"]
            BRPOP a d b 0              => -WRONGTYPE ...
            BLMPOP 0 2 a b RIGHT COUNT 2 => ["b", ["5", "4"]]
            BLMOVE b c RIGHT LEFT 0    => "3"
            BRPOPLPUSH b d 0           => -WRONGTYPE ...
            BLPOP b -1                 => -ERR timeout is negative
            BLPOP b soon               => -ERR timeout is not a float or out of range
            BLMPOP soon 0 a LEFT       => -ERR numkeys should be greater than 0
            BLPOP a 0.01               => nil-array
            BLMOVE a b LEFT LEFT 0.01  => nil-array
            LRANGE b 0 -1              => ["2"]
            "#,
        );
        server.client3().check("BLMPOP 0.01 1 a LEFT => null");
    });
}

#[test]
fn waiters_are_served_in_order_after_the_whole_push() {
    at_1_and_4_threads(|server| {
        let mut first = blocked(server, "BLPOP a b 0");
        let mut second = blocked(server, "BLMPOP 0 2 c b RIGHT COUNT 2");
        let mut third = blocked(server, "BRPOP b b 0");
        server
            .client()
            .check("LPUSH b 1 2 3 4 5 => 5 \n LRANGE b 0 -1 => [\"4\"]");
        first.expect(r#"["b", "5"]"#);
        second.expect(r#"["b", ["1", "2"]]"#);
        third.expect(r#"["b", "3"]"#);
        server
            .client()
            .check("RPUSH a 1 \n RPUSH c 1 \n EXISTS a c => 2");
    });
}

#[test]
fn an_element_passes_down_a_chain_of_waiting_moves() {
    at_1_and_4_threads(|server| {
        let mut last = blocked(server, "BLPOP c 0");
        let mut middle = blocked(server, "BRPOPLPUSH b c 0");
        let mut refused = blocked(server, "BLMOVE a d LEFT LEFT 0");
        let mut first = blocked(server, "BLMOVE a b LEFT RIGHT 0");
        server.client().check("SET d text \n RPUSH a job");
        refused.expect("-WRONGTYPE ...");
        first.expect(r#""job""#);
        middle.expect(r#""job""#);
        last.expect(r#"["c", "job"]"#);
        last.check("EXISTS a b c => 0");
    });
}

#[test]
fn any_command_that_makes_the_list_wakes_a_waiter() {
    at_1_and_4_threads(|server| {
        for making in [
            "RENAME b a",
            "SORT b STORE a",
            "COPY b a",
            "LMOVE b a LEFT LEFT",
        ] {
            let mut waiter = blocked(server, "BLPOP a 0");
            let table = format!("SET a text \n DEL a b \n RPUSH b 7 \n {making}");
            server.client().check(&table);
            waiter.expect(r#"["a", "7"]"#);
        }
    });
}

#[test]
fn a_client_that_left_takes_nothing() {
    at_1_and_4_threads(|server| {
        drop(blocked(server, "BLPOP a b c d 0"));
        let mut client = server.client();
        client.wait_for_info("blocked_clients", 0);
        client.check("RPUSH c job \n LLEN c => 1");
    });
}

#[test]
fn earlier_replies_leave_while_a_later_command_waits() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.send_all(["SET b 1", "INCR c", "BLPOP a 0", "INCR c"]);
        client.check("=> OK \n => 1");
        server.client().check("GET c => \"1\" \n RPUSH a job");
        client.check("=> [\"a\", \"job\"] \n => 2");
    });
}

#[test]
fn pipelined_pops_each_get_a_job() {
    at_1_and_4_threads(|server| {
        let (mut worker, mut producer) = (server.client(), server.client());
        worker.send_all(["BLPOP a b 0"; 6]);
        for (key, jobs) in [("b", "1 2 3"), ("a", "4"), ("b", "5 6")] {
            producer.wait_for_info("blocked_clients", 1);
            producer.check(&format!("RPUSH {key} {jobs}"));
            for job in jobs.split(' ') {
                worker.expect(&format!(r#"["{key}", "{job}"]"#));
            }
        }
        producer.check("EXISTS a b => 0");
    });
}

#[test]
fn a_push_that_races_a_pop_always_wakes_it() {
    at_1_and_4_threads(|server| {
        let (mut worker, mut producer) = (server.client(), server.client());
        for (job, key) in (0..600).zip(["a", "b", "c", "d"].iter().cycle()) {
            worker.send("BLPOP a b c d 0");
            producer.send(args!["RPUSH", key, job]);
            worker.expect(&format!(r#"["{key}", "{job}"]"#));
            producer.expect("1");
        }
    });
}

const JOBS: usize = 1500;
const QUEUES: [&str; 4] = ["a", "b", "c", "d"];

/// Takes jobs until all are taken, with timeouts that often race the pushes.
fn work(server: &Server, rng: &mut fastrand::Rng, taken: &AtomicUsize) -> Vec<i64> {
    let (mut client, mut jobs) = (server.client(), Vec::new());
    while taken.load(SeqCst) < JOBS {
        let (before, queue) = (jobs.len(), QUEUES[rng.usize(..4)]);
        match rng.u8(..8) {
            0..3 => {
                if let Value::Array(reply) = client.call("BLPOP a b c d 0.001") {
                    jobs.push(reply[1].int());
                }
            }
            3..6 => {
                if let Value::Array(reply) = client.call("BLMPOP 0.002 3 d c b RIGHT COUNT 3") {
                    jobs.extend(reply[1].items().iter().map(Value::int));
                }
            }
            // A reply to a client that has gone is lost, so one that leaves only moves a job.
            6 => server.client().send(args!["BRPOPLPUSH", queue, "a", 0]),
            _ => _ = client.call(args!["BLMOVE", queue, "b", "LEFT", "RIGHT", "0.001"]),
        }
        taken.fetch_add(jobs.len() - before, SeqCst);
    }
    jobs
}

#[test]
fn many_workers_get_each_element_exactly_once() {
    at_1_and_4_threads(|server| {
        for_seeds(1, |rng| {
            let (server, taken) = (&*server, &AtomicUsize::new(0));
            let mut jobs: Vec<i64> = thread::scope(|scope| {
                let spawn = |mut rng| scope.spawn(move || work(server, &mut rng, taken));
                let workers: Vec<_> = (0..12).map(|_| rng.fork()).map(spawn).collect();
                let produced = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                    produce(server, rng, taken);
                }));
                // The workers must stop even if a job was lost.
                taken.fetch_add(usize::from(produced.is_err()) * JOBS, SeqCst);
                (workers
                    .into_iter()
                    .flat_map(|worker| worker.join().unwrap()))
                .collect()
            });
            jobs.sort_unstable();
            assert!(
                jobs.into_iter().eq(0..JOBS as i64),
                "a job was lost or repeated"
            );
            let mut client = server.client();
            client.wait_for_info("blocked_clients", 0);
            client.check("EXISTS a b c d => 0");
        });
    });
}

/// Pushes in short bursts, and lets the queues run dry between them so that workers wait.
fn produce(server: &Server, rng: &mut fastrand::Rng, taken: &AtomicUsize) {
    const BURST: usize = 25;
    let mut producer = server.client();
    for job in 0..JOBS {
        producer
            .call(args!["LPUSH", QUEUES[rng.usize(..4)], job])
            .int();
        if job % BURST == BURST - 1 {
            wait_until("the jobs are taken", || taken.load(SeqCst) > job);
        }
    }
}
