//! Five real machines and a few model servers on a simulated network, under seeded faults.
//!
//! `SLOTWISE_SEED` and `SLOTWISE_SEEDS` choose the first seed and how many are run.

mod data_server;
mod disk;
mod network;
mod referee;
mod traffic;
mod world;

pub use disk::Disk;
pub use world::{FIRST_SERVER, SENTINELS, World, host_of};

use fastrand::Rng;

const SERVERS: usize = 3;
const NODES: usize = SENTINELS + SERVERS;

fn for_seeds(count: u64, mut test: impl FnMut(u64)) {
    let variable = |name| {
        std::env::var(name)
            .ok()
            .map(|it| it.parse().expect("a number"))
    };
    let first = variable("SLOTWISE_SEED");
    let count = variable("SLOTWISE_SEEDS").unwrap_or(if first.is_some() { 1 } else { count });
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        let run = std::panic::AssertUnwindSafe(|| test(seed));
        assert!(
            std::panic::catch_unwind(run).is_ok(),
            "failed with SLOTWISE_SEED={seed}"
        );
    }
}

fn inject_fault(world: &mut World, random: &mut Rng) {
    let (node, sentinel) = (random.usize(..NODES), random.usize(..SENTINELS));
    match random.u32(..13) {
        0..=2 => world.kill(world.master_of(sentinel).unwrap_or(node)),
        3 => world.kill(node),
        4 => world.freeze(node),
        5 | 6 => world.partition(&(0..NODES).filter(|_| random.bool()).collect::<Vec<_>>()),
        7 => world.partition(&[]),
        8 => world.disk(sentinel).is_broken = true,
        9 => {
            world.kill(sentinel);
            world.revive(sentinel);
        }
        // As the failover of another master would.
        10 => world.sentinels[sentinel]
            .machine
            .iter_mut()
            .for_each(|it| it.cx.epoch += 1),
        _ => (0..NODES)
            .filter(|_| random.bool())
            .for_each(|it| world.revive(it)),
    }
}

/// The referee checks each vote, election and promotion as it happens.
#[test]
fn faults_never_give_two_leaders_and_healing_gives_one_master() {
    let (mut runs, mut elections, mut contests) = (0, 0, 0);
    for_seeds(300, |seed| {
        let mut random = Rng::with_seed(seed);
        let mut world = World::new(seed, SERVERS, random.usize(1..=3), "");
        world.network.max_delay = [5, 100, 400][random.usize(..3)];
        world.network.loss_per_mille = [0, 10, 40][random.usize(..3)];
        world.restarts_after_votes = random.bool();
        if random.u32(..4) > 0 {
            world.kill(FIRST_SERVER);
        }
        for _ in 0..8 {
            world.run_for(random.u64(..3000));
            inject_fault(&mut world, &mut random);
        }
        world.heal();
        world.settle();
        runs += 1;
        elections += world.referee.elections();
        contests += world.referee.contested_epochs();
    });
    println!("{runs} runs, {elections} elections won, {contests} epochs with several candidates");
    assert!(
        runs < 100 || (elections > runs / 2 && contests > runs / 4),
        "the faults are too mild"
    );
}

#[test]
fn a_minority_never_fails_over_though_it_meets_the_quorum() {
    for_seeds(30, |seed| {
        let mut random = Rng::with_seed(seed);
        let mut world = World::new(seed, SERVERS, 2, "");
        world.network.max_delay = 100;
        let first = random.usize(..SENTINELS);
        let second = (first + random.usize(1..SENTINELS)) % SENTINELS;
        world.partition(&[first, second, FIRST_SERVER + 1, FIRST_SERVER + 2]);
        world.run_for(6000);
        world.kill(first);
        world.revive(first);
        world.run_for(6000);
        assert!(world.saw("+try-failover"));
        assert_eq!(world.referee.elections(), 0);
        assert_eq!(world.servers_that_are_masters(), [FIRST_SERVER]);
    });
}

#[test]
fn a_majority_fails_over_and_the_minority_follows_after_healing() {
    for_seeds(30, |seed| {
        let mut world = World::new(seed, SERVERS, 3, "");
        world.network.max_delay = 100;
        world.partition(&[0, 1, FIRST_SERVER]);
        world.run_until("a promotion", |world| world.saw("+promoted-slave"));
        assert_eq!(world.master_of(0), Some(FIRST_SERVER));
        world.heal();
        assert_ne!(world.settle(), FIRST_SERVER);
    });
}
