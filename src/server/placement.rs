//! Keeps busy connections on as many cores as serves them best.
//!
//! A core that has no time to spare gives some of its connections to one that has. And where the
//! threads have to queue for CPUs, as when clients run on the same small host, two that are each
//! under half busy do worse than one: they wake more often, and in each other's way. Then the higher
//! core gives its connections to the lower.

use super::host;
use crate::engine::prelude::*;
use crate::engine::{Client, Core, Service, Shared};
use crate::keyspace::{MAX_SHARDS, ShardId};
use parking_lot::Mutex;
use std::cell::RefCell;
use std::time::{Duration, Instant};

/// Loads are measured over this long. A core acts on what it finds twice in a row.
const WINDOW: Duration = Duration::from_millis(20);
/// As shares of a window: more than a core should work, the most that two may work to become one,
/// and the time in a CPU's queue from which that is worth it.
const OVERLOAD: f32 = 0.92;
const MAX_PACKED_LOAD: f32 = 0.85;
const MIN_QUEUED: f32 = 0.05;
/// With fewer reads in a window, wake-ups cost too little to matter.
const MIN_READS_TO_PACK: u64 = 200;
/// No packing follows a spreading for a while. That doubles while packing is what led to it.
const MIN_CALM: Duration = Duration::from_millis(250);
const MAX_CALM: Duration = Duration::from_secs(64);

#[derive(Clone, Copy, Debug, Default)]
struct Load {
    busy: f32,
    queued: f32,
    reads: u64,
    /// The clients that have been served, or wait to be.
    active: usize,
    /// Those of them that can move.
    movable: usize,
}

impl Load {
    /// No client is moved to such a core.
    const STALLED: Self = Self {
        busy: 1.0,
        queued: 0.0,
        reads: 0,
        active: usize::MAX / 2,
        movable: 0,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Move {
    Spread { to: usize, clients: usize },
    Pack { to: usize },
}

/// For tests: has every core move what it can to the next.
pub fn move_all_clients(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    let cores = call.core.shared.cores();
    for id in cores.iter() {
        call.core.send_task(id, move |core| {
            let movable = core.clients.iter_mut().filter(|(_, it)| it.may_move());
            let chosen = Vec::from_iter(movable.map(|(which, _)| which));
            core.move_clients(chosen, ShardId::new((id.index() + 1) % cores.len()));
        });
    }
    out.ok();
    Ok(())
}

fn choose(own: usize, loads: &[Load]) -> Option<Move> {
    let load = loads[own];
    if load.busy > OVERLOAD {
        let emptier = (0..loads.len()).filter(|&it| loads[it].active + 2 <= load.active);
        let to = emptier.min_by(|&one, &other| loads[one].busy.total_cmp(&loads[other].busy))?;
        let clients = load.movable.min((load.active - loads[to].active) / 2);
        return (clients > 0).then_some(Move::Spread { to, clients });
    }
    let has_room =
        |it: &Load| it.reads >= MIN_READS_TO_PACK && it.busy + load.busy < MAX_PACKED_LOAD;
    let to = loads[..own].iter().position(has_room)?;
    let gains = load.queued > MIN_QUEUED && load.reads >= MIN_READS_TO_PACK && load.movable > 0;
    gains.then_some(Move::Pack { to })
}

/// What the cores tell each other.
struct Board {
    loads: [Option<(Instant, Load)>; MAX_SHARDS],
    last_packed: Option<Instant>,
    calm: Duration,
    may_pack_from: Instant,
}

impl Default for Board {
    fn default() -> Self {
        Self {
            loads: [None; MAX_SHARDS],
            last_packed: None,
            calm: MIN_CALM,
            may_pack_from: Instant::now(),
        }
    }
}

impl Board {
    /// A core that has said nothing lately is asleep, or else in a long tick.
    fn recent_loads(&self, shared: &Shared, now: Instant) -> Vec<Load> {
        let load_of = |core: ShardId| match self.loads[core.index()] {
            Some((at, load)) if now - at < 3 * WINDOW => load,
            _ if shared.is_asleep(core) => Load::default(),
            _ => Load::STALLED,
        };
        Vec::from_iter(shared.cores().iter().map(load_of))
    }

    /// Returns whether the move may be made. Packing waits until the last one shows in the loads.
    fn claim(&mut self, chosen: Move, own: Load, now: Instant) -> bool {
        match chosen {
            Move::Pack { .. } if now < self.may_pack_from => return false,
            Move::Pack { .. } => {
                (self.last_packed, self.may_pack_from) = (Some(now), now + 3 * WINDOW)
            }
            Move::Spread { to, clients } => {
                self.calm = match self.last_packed.take() {
                    Some(at) if now - at < MIN_CALM => MAX_CALM.min(2 * self.calm),
                    Some(_) => MIN_CALM,
                    None => self.calm,
                };
                self.may_pack_from = now + self.calm;
                // So that the next core to spread does not choose the same one.
                let active = own.active - clients;
                self.loads[to] = Some((now, Load { active, ..own }));
            }
        }
        true
    }
}

/// A core's running totals at the start of a window.
#[derive(Clone, Copy)]
struct Totals {
    at: Instant,
    resting_nanos: u64,
    queued_nanos: u64,
    reads: u64,
}

impl Totals {
    fn of(core: &Core, queue: &host::QueueClock) -> Self {
        Self {
            at: core.now,
            resting_nanos: core.resting_nanos,
            queued_nanos: queue.nanos(),
            reads: core.stats.counters.reads.get(),
        }
    }
}

#[derive(Default)]
struct Window {
    start: Option<Totals>,
    queue: host::QueueClock,
    last_choice: Option<Move>,
}

#[derive(Default)]
pub struct Placement(RefCell<Window>);

impl Service for Placement {
    fn ticked(&self, core: &mut Core) {
        let window = &mut *self.0.borrow_mut();
        let is_over = window.start.is_none_or(|it| core.now >= it.at + WINDOW);
        if is_over && core.shared.ports.len() > 1 && core.policy.config.move_connections {
            window.end(core);
        }
    }
}

impl Window {
    #[cold]
    fn end(&mut self, core: &mut Core) {
        let end = Totals::of(core, &self.queue);
        let Some(start) = self.start.replace(end) else {
            return;
        };
        let share = |nanos: u64| nanos as f32 / (end.at - start.at).as_nanos() as f32;
        let mut load = Load {
            busy: 1.0 - share(end.resting_nanos - start.resting_nanos),
            queued: share(end.queued_nanos.saturating_sub(start.queued_nanos)),
            reads: end.reads.saturating_sub(start.reads),
            ..Load::default()
        };
        let is_active =
            |it: &Client| it.link.is_some() && (it.last_active >= start.at || it.has_work());
        // An idle core spares itself the walk over its clients.
        if load.reads > 0 || load.busy > OVERLOAD {
            for (_, client) in core.clients.iter_mut().filter(|(_, it)| is_active(it)) {
                load.active += 1;
                load.movable += usize::from(client.may_move());
            }
        }
        let (to, count) = match self.decide(core, load) {
            Some(Move::Spread { to, clients }) => (to, clients),
            Some(Move::Pack { to }) => (to, load.movable),
            None => return,
        };
        let movable = core
            .clients
            .iter_mut()
            .filter(|(_, it)| is_active(it) && it.may_move());
        let chosen = Vec::from_iter(movable.map(|(which, _)| which).take(count));
        core.move_clients(chosen, ShardId::new(to));
    }

    fn decide(&mut self, core: &Core, load: Load) -> Option<Move> {
        let mut board = core.shared.singleton::<Mutex<Board>>().lock();
        board.loads[core.id.index()] = Some((core.now, load));
        let loads = board.recent_loads(core.shared, core.now);
        let choice = choose(core.id.index(), &loads);
        let earlier = std::mem::replace(&mut self.last_choice, choice);
        let kind = |it: Option<Move>| it.as_ref().map(std::mem::discriminant);
        let chosen = choice
            .filter(|&it| kind(earlier) == kind(choice) && board.claim(it, load, core.now))?;
        self.last_choice = None;
        Some(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(busy: f32, queued: f32, active: usize) -> Load {
        Load {
            busy,
            queued,
            active,
            movable: active,
            reads: 100 * active as u64,
        }
    }

    #[test]
    fn a_core_with_no_time_to_spare_shares_with_the_idlest_that_has_fewer_clients() {
        let loads = [
            load(0.5, 0.0, 2),
            load(1.0, 0.0, 10),
            load(0.1, 0.0, 4),
            load(0.0, 0.0, 9),
        ];
        assert_eq!(choose(1, &loads), Some(Move::Spread { to: 2, clients: 3 }));
        assert_eq!(choose(0, &[load(1.0, 0.0, 1), Load::default()]), None);
        assert_eq!(choose(0, &[loads[1], Load::STALLED]), None);
        let subscribers = Load {
            movable: 0,
            ..loads[1]
        };
        assert_eq!(choose(0, &[subscribers, Load::default()]), None);
    }

    #[test]
    fn cores_become_one_only_if_they_fit_and_queue_for_cpus() {
        assert_eq!(
            choose(1, &[load(0.4, 0.2, 9); 2]),
            Some(Move::Pack { to: 0 })
        );
        assert_eq!(choose(0, &[load(0.4, 0.2, 9); 2]), None);
        assert_eq!(choose(1, &[load(0.5, 0.2, 9); 2]), None);
        assert_eq!(choose(1, &[load(0.4, 0.3, 9), load(0.4, 0.01, 9)]), None);
        assert_eq!(choose(1, &[load(0.4, 0.2, 1); 2]), None);
    }

    #[test]
    fn packing_that_leads_to_spreading_is_tried_ever_less_often() {
        let (mut board, own) = (Board::default(), load(1.0, 0.0, 8));
        let (pack, spread) = (Move::Pack { to: 0 }, Move::Spread { to: 1, clients: 4 });
        let mut now = Instant::now();
        for calm in [2, 4, 8].map(|times| times * MIN_CALM) {
            assert!(board.claim(pack, own, now) && board.claim(spread, own, now));
            assert!(!board.claim(pack, own, now + calm - WINDOW));
            now += calm;
        }
    }
}
