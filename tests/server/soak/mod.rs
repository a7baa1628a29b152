//! A mixed load on 4 threads with an AOF, snapshots, eviction and a replica, through kills and cut
//! links, checked against a single-threaded Redis. `tests/soak` runs it for 30 minutes.
//!
//! Every operation also pushes its own name onto one list, the journal, which so records the order
//! that the server claims. That order must hold every acknowledged operation, agree with real time,
//! and give the same replies and the same data when the model runs it.

mod load;

use crate::support::*;
use load::{JOURNAL, Operation};
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

const WORKERS: usize = 6;
const SETTINGS: &str = "--appendonly yes --auto-aof-rewrite-min-size 4mb --save '5 1' --maxmemory 24mb \
    --maxmemory-policy volatile-lru --repl-backlog-size 1mb --repl-diskless-sync-delay 0 --enable-debug-command yes";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    KillMaster,
    KillReplica,
    CutLink,
    Rewrite,
    Snapshot,
    MoveClients,
}

struct Soak {
    master: Server,
    replica: Server,
    model: Server,
    operations: usize,
}

impl Soak {
    fn start() -> Self {
        let master = Server::builder().args(SETTINGS).start();
        master
            .client()
            .pipeline((0..2500).map(|index| load::set_filler(index, false)));
        let follows = args!["--replicaof", "127.0.0.1", master.port()];
        Self {
            replica: Server::builder().args(SETTINGS).args(follows).start(),
            master,
            model: Server::stock(Stock::Redis70)
                .args("--enable-debug-command yes")
                .start(),
            operations: 0,
        }
    }

    /// A stretch of load with one trouble in the midst of it, and then the checks.
    fn round(&mut self, trouble: Trouble, length: Duration, rng: &mut fastrand::Rng) {
        let stop = AtomicBool::new(false);
        let history: Vec<Operation> = std::thread::scope(|scope| {
            let stop = &stop;
            let workers = Vec::from_iter((0..WORKERS).map(|worker| {
                let (client, rng) = (self.master.client(), rng.fork());
                scope.spawn(move || load::work(worker, client, rng, stop))
            }));
            let (client, filler_rng) = (self.master.client(), rng.fork());
            scope.spawn(move || load::fill(client, filler_rng, stop));
            // These are the lengths of the load, and not waits for anything.
            std::thread::sleep(length.mul_f64(0.2 + 0.5 * rng.f64()));
            let caused =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.cause(trouble)));
            std::thread::sleep(length / 3);
            stop.store(true, SeqCst);
            caused.unwrap();
            workers
                .into_iter()
                .flat_map(|worker| worker.join().unwrap())
                .collect()
        });
        let lost_replies = history.iter().any(|operation| operation.answer.is_none());
        assert!(
            !lost_replies || trouble == Trouble::KillMaster,
            "a reply never came after {trouble:?}"
        );
        self.check_history(&history);
        self.check_replica();
    }

    fn cause(&mut self, trouble: Trouble) {
        let kill = |server: &mut Server| {
            server.kill();
            server.restart();
        };
        match trouble {
            Trouble::KillMaster => kill(&mut self.master),
            Trouble::KillReplica => kill(&mut self.replica),
            Trouble::CutLink => drop(self.master.client().call("CLIENT KILL TYPE replica")),
            // Either is refused while the other runs, which is trouble enough.
            Trouble::Rewrite => drop(self.master.client().call("BGREWRITEAOF")),
            Trouble::Snapshot => drop(self.master.client().call("BGSAVE SCHEDULE")),
            Trouble::MoveClients => {
                let mut client = self.master.client();
                (0..50).for_each(|_| client.check("DEBUG MOVE-CLIENTS => OK"));
            }
        }
    }

    fn check_history(&mut self, history: &[Operation]) {
        let (mut master, mut model) = (self.master.client(), self.model.client());
        let mut unplaced: HashMap<_, _> = history.iter().map(|it| (&it.name, it)).collect();
        let journal = master.call(args!["LRANGE", JOURNAL, 0, -1]).texts();
        let mut latest_start = None;
        for name in &journal {
            let operation = unplaced
                .remove(name)
                .unwrap_or_else(|| panic!("{name} ran twice"));
            let expected = model.pipeline(&operation.commands);
            latest_start = latest_start.max(Some(operation.sent));
            if let Some((replies, received)) = &operation.answer {
                assert!(
                    Some(*received) >= latest_start,
                    "{name} ended before an earlier one began"
                );
                for ((command, got), expected) in
                    operation.commands.iter().zip(replies).zip(expected)
                {
                    assert!(
                        *got == expected,
                        "{name}: {command} gave {got}, and the model {expected}"
                    );
                }
            }
        }
        let lost = unplaced
            .values()
            .find(|operation| operation.answer.is_some());
        assert!(
            lost.is_none(),
            "acknowledged and lost: {:?}",
            lost.map(|it| &it.commands)
        );
        let digests = [
            vec!["DEBUG".to_owned(), "DIGEST-VALUE".to_owned()],
            load::keys(),
        ]
        .concat()
        .join(" ");
        assert!(
            master.call(&digests) == model.call(&digests),
            "the data differs from the model's"
        );
        for client in [&mut master, &mut model] {
            client.call(args!["DEL", JOURNAL]);
        }
        self.operations += journal.len();
    }

    fn check_replica(&mut self) {
        let (mut master, mut replica) = (self.master.client(), self.replica.client());
        wait_until("the replica has the master's data", || {
            replica.try_info("master_link_status").as_deref() == Some("up")
                && replica.info("master_repl_offset") == master.info("master_repl_offset")
                && replica.call("DEBUG DIGEST") == master.call("DEBUG DIGEST")
        });
    }
}

/// Compares the last third of a server's unbroken life with the third before it.
fn assert_no_growth(server: &str, resident: &[i64]) {
    let median = |third: usize| {
        let mut samples =
            resident[resident.len() * third / 3..resident.len() * (third + 1) / 3].to_vec();
        samples.sort_unstable();
        samples[samples.len() / 2]
    };
    let (earlier, later) = (median(1), median(2));
    println!(
        "{server}: {} MB resident, then {} MB",
        earlier >> 20,
        later >> 20
    );
    assert!(
        later < earlier + earlier / 10 + ALLOWED_SWING_BYTES,
        "the {server}'s memory grows"
    );
}

/// What buffers and the allocator may hold at one sample and not at another.
const ALLOWED_SWING_BYTES: i64 = 8 << 20;

#[test]
#[ignore = "needs a stock server"]
fn a_mixed_load_survives_kills_and_cut_links() {
    let minutes =
        std::env::var("SLOTWISE_SOAK_MINUTES").map_or(0, |minutes| minutes.parse().unwrap());
    let round_length = Duration::from_millis(if minutes == 0 { 400 } else { 3000 });
    for_seeds(1, |rng| {
        let mut soak = Soak::start();
        // One server is killed in each half, so that the other lives long enough to show a leak.
        for kill in [Trouble::KillMaster, Trouble::KillReplica] {
            let end = Instant::now() + Duration::from_secs(minutes * 30);
            let mut resident = Vec::new();
            let troubles = [
                Trouble::Rewrite,
                kill,
                Trouble::CutLink,
                Trouble::Snapshot,
                Trouble::MoveClients,
            ];
            while resident.len() < troubles.len() || Instant::now() < end {
                soak.round(troubles[resident.len() % troubles.len()], round_length, rng);
                let survivor = if kill == Trouble::KillMaster {
                    &soak.replica
                } else {
                    &soak.master
                };
                resident.push(survivor.client().info_number("used_memory_rss"));
            }
            if minutes > 0 {
                assert_no_growth(
                    if kill == Trouble::KillMaster {
                        "replica"
                    } else {
                        "master"
                    },
                    &resident,
                );
            }
            println!(
                "{} rounds, a fifth of them with {kill:?}; {} operations so far",
                resident.len(),
                soak.operations
            );
        }
        assert!(
            soak.master.client().info_number("evicted_keys") > 0,
            "nothing was evicted"
        );
    });
}
