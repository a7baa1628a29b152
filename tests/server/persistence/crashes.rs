//! kill -9 and power cuts at random moments. `SLOTWISE_SEEDS=200` makes a soak of it.

use super::*;
use fastrand::Rng;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const WRITERS: usize = 3;
const SECTOR_BYTES: usize = 512;

/// By writer: each step that was acknowledged, and when.
type Acks = [Vec<(i64, Instant)>; WRITERS];

fn keys_of(writer: usize) -> [String; 4] {
    keys_on_each_shard(&format!("writer{writer}:"))
}

/// Takes a writer's keys to `step`, all at once, in one of three ways. Then it says so in a list,
/// and in a count that all writers share.
fn commands_of(writer: usize, step: i64) -> Vec<String> {
    let keys = keys_of(writer);
    let mut commands = match step % 3 {
        0 => vec![format!(
            "MSET {}",
            keys.map(|key| format!("{key} {step}")).join(" ")
        )],
        1 => [
            vec!["MULTI".into()],
            keys.map(|key| format!("INCR {key}")).into(),
            vec!["EXEC".into()],
        ]
        .concat(),
        _ => vec![format!(
            "EVAL \"for _, key in ipairs(KEYS) do redis.call('INCR', key) end\" 4 {}",
            keys.join(" ")
        )],
    };
    commands.extend([
        format!("RPUSH steps{writer} {step}"),
        format!("HSET all {writer} {step}"),
    ]);
    commands
}

/// Writes from step `from` on until the server dies.
fn write(mut client: Client, writer: usize, from: i64, acks: &Mutex<Acks>) -> std::io::Result<()> {
    for step in from.. {
        let commands = commands_of(writer, step);
        client.try_send_raw(plain_aof(&Vec::from_iter(
            commands.iter().map(String::as_str),
        )))?;
        for _ in &commands {
            assert!(!client.try_read()?.is_error());
        }
        acks.lock().unwrap()[writer].push((step, Instant::now()));
    }
    Ok(())
}

/// Checks that the data is a prefix of each writer's commands, and gives each one's last whole step.
#[track_caller]
fn recovered_steps(server: &Server) -> [i64; WRITERS] {
    let mut client = server.client();
    let number = |value: &Value| {
        if value.is_nil() {
            0
        } else {
            value.text().parse().unwrap()
        }
    };
    std::array::from_fn(|writer| {
        let values = client.call(format!("MGET {}", keys_of(writer).join(" ")));
        let step: i64 = number(&values.items()[0]);
        assert!(
            values.items().iter().all(|it| number(it) == step),
            "torn: {values}"
        );
        let listed = client.call(format!("LRANGE steps{writer} 0 -1"));
        let told = number(&client.call(format!("HGET all {writer}")));
        let count = listed.items().len() as i64;
        assert!(listed.items().iter().map(number).eq(1..=count), "{listed}");
        assert!(
            step >= count && count >= told && told >= step - 1,
            "{step}, {count}, {told}"
        );
        if count < step {
            client.call(format!("RPUSH steps{writer} {step}"));
        }
        client.call(format!("HSET all {writer} {step}"));
        told
    })
}

/// Runs the writers, and jobs now and then, until `is_time` says so. Then it kills the server.
fn crash(server: &mut Server, rng: &mut Rng, is_time: impl Fn(&Acks) -> bool) -> Acks {
    let acks = Mutex::new(Acks::default());
    let mut admin = server.client();
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            let done = admin.call(format!("LLEN steps{writer}")).int();
            let (client, acks) = (server.client(), &acks);
            scope.spawn(move || write(client, writer, done + 1, acks));
        }
        let jobs = &["BGREWRITEAOF", "BGSAVE", "PING"][rng.usize(..3)..];
        let deadline = Instant::now() + PATIENCE;
        while !is_time(&acks.lock().unwrap()) && Instant::now() < deadline {
            admin.call(jobs[rng.usize(..jobs.len())]);
            std::thread::sleep(Duration::from_micros(rng.u64(..3000)));
        }
        server.kill();
    });
    let acks = acks.into_inner().unwrap();
    assert!(is_time(&acks), "the writers got nowhere");
    acks
}

fn crash_soon(server: &mut Server, rng: &mut Rng) -> Acks {
    let count = rng.usize(1..80);
    crash(server, rng, |acks| {
        acks.iter().map(Vec::len).sum::<usize>() >= count
    })
}

/// Restarts with another thread count, and checks that what was acknowledged by then is there.
#[track_caller]
fn recover(server: &mut Server, rng: &mut Rng, acks: &Acks, promised_by: Instant) {
    let threads = (server.threads() + rng.usize(..3)) % 4 + 1;
    server.restart_with(|same| same.threads(threads));
    for (recovered, acks) in recovered_steps(server).into_iter().zip(acks) {
        let promised = acks.iter().rfind(|(_, at)| *at <= promised_by);
        let promised = promised.map_or(0, |(step, _)| *step);
        assert!(
            recovered >= promised,
            "step {promised} was acknowledged, and only {recovered} is there"
        );
    }
}

#[test]
fn kill_loses_no_acknowledged_write_and_tears_no_transaction() {
    for_seeds(6, |rng| {
        for policy in ["always", "everysec"] {
            let mut server = Server::builder()
                .args(AOF)
                .args(args!["--appendfsync", policy])
                .start();
            for _ in 0..3 {
                let acks = crash_soon(&mut server, rng);
                recover(&mut server, rng, &acks, Instant::now());
            }
        }
    });
}

#[test]
fn kill_during_a_save_leaves_a_whole_snapshot() {
    for_seeds(2, |rng| {
        let mut server = Server::start(4);
        let long_ago = Instant::now();
        for _ in 0..3 {
            let acks = crash_soon(&mut server, rng);
            recover(&mut server, rng, &acks, long_ago);
        }
    });
}

fn lose_stages(server: &Server) {
    for stage in files(&server.dir(), ".stage") {
        fs::remove_file(stage).unwrap();
    }
}

/// Drops or tears, sector by sector, what each log file of the last run has past its last sync.
/// The server's debug log tells of a file when it opens it, and of a sync before any reply does.
fn cut_power(server: &Server, rng: &mut Rng) {
    let log = server.log();
    for path in files(&server.dir(), ".log") {
        let mut lines = log.lines().filter(|line| line.contains(name_of(&path)));
        let synced = |line: &str| {
            line.split_once(" is synced up to ")?
                .1
                .strip_suffix(" bytes")?
                .parse()
                .ok()
        };
        let Some(synced) = lines.by_ref().filter_map(synced).last() else {
            continue;
        };
        let stage = path.with_extension("stage");
        if stage.exists() {
            // Nothing in it was ever synced.
            change_file(&stage, |bytes| {
                let odds = rng.u8(1..=4);
                let lost = bytes
                    .chunks_mut(SECTOR_BYTES)
                    .filter(|_| rng.u8(..4) < odds);
                lost.for_each(|sector| sector.fill(0));
            });
        }
        change_file(&path, |bytes| {
            let (odds, len): (_, usize) = (rng.u8(1..=4), bytes.len());
            let sectors = (synced / SECTOR_BYTES * SECTOR_BYTES..len).step_by(SECTOR_BYTES);
            for start in sectors {
                let lost = &mut bytes[start.max(synced)..len.min(start + SECTOR_BYTES)];
                let from = rng.usize(..=lost.len());
                match (rng.u8(..4) < odds, rng.bool()) {
                    (false, _) => {}
                    (true, true) => lost.fill(0),
                    (true, false) => lost[from..].fill(rng.u8(..)),
                }
            }
            if rng.u8(..4) == 0 {
                bytes.truncate(synced + rng.usize(..2000));
            }
        });
    }
}

#[test]
fn a_power_cut_leaves_a_prefix_and_under_always_all_that_was_acknowledged() {
    for_seeds(3, |rng| {
        for policy in ["always", "everysec"] {
            let settings = args!["--appendfsync", policy, "--loglevel", "debug"];
            let mut server = Server::builder().args(AOF).args(settings).start();
            let long_ago = Instant::now();
            for _ in 0..3 {
                let acks = crash_soon(&mut server, rng);
                cut_power(&server, rng);
                let promised_by = if policy == "always" {
                    Instant::now()
                } else {
                    long_ago
                };
                recover(&mut server, rng, &acks, promised_by);
            }
        }
    });
}

#[test]
fn a_power_cut_under_everysec_takes_about_a_second() {
    /// A second, and as much again for a sync on a busy machine.
    const LOSS: Duration = Duration::from_secs(2);
    for_seeds(1, |rng| {
        let mut server = Server::builder().args(AOF).args("--loglevel debug").start();
        let acks = Mutex::new(Acks::default());
        let end = Instant::now() + LOSS + Duration::from_millis(500);
        std::thread::scope(|scope| {
            let (client, acks) = (server.client(), &acks);
            scope.spawn(move || write(client, 0, 1, acks));
            wait_until("it is time", || Instant::now() > end);
            server.kill();
        });
        lose_stages(&server);
        cut_power(&server, rng);
        let acks = acks.into_inner().unwrap();
        assert!(acks[0][0].1 < end - LOSS);
        recover(&mut server, rng, &acks, end - LOSS);
    });
}

#[test]
fn a_power_cut_spares_what_waitaof_confirmed_though_it_was_staged() {
    for_seeds(1, |rng| {
        for (threads, policy) in [(1, "everysec"), (4, "always")] {
            let builder = Server::builder().threads(threads).args(AOF);
            let mut server = builder.args("--loglevel debug").start();
            let (mut client, mut other) = (server.client(), server.client());
            client.check(&format!(
                "MSET a 1 b 1 c 1 d 1 => OK \n CONFIG SET appendfsync {policy} => OK"
            ));
            // Under `everysec` the stage is then never empty by itself when the sync is due.
            let confirmed = std::thread::scope(|scope| {
                scope.spawn(|| while other.try_call("INCR n").is_ok() {});
                let (mut last, deadline) = (0, Instant::now() + PATIENCE);
                let mut is_confirmed = || {
                    let replies = client.pipeline(["INCR confirmed", "WAITAOF 1 0 20"]);
                    last = replies[0].int();
                    replies[1].matches("[1, 0]")
                };
                while !is_confirmed() && Instant::now() < deadline {}
                server.kill();
                assert!(
                    Instant::now() < deadline,
                    "no sync covered the latest write"
                );

                last
            });
            lose_stages(&server);
            cut_power(&server, rng);
            server.restart();
            let expected = format!("EXISTS a b c d => 4 \n GET confirmed => \"{confirmed}\"");
            server.client().check(&expected);
        }
    });
}
