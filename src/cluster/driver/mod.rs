//! Connects the state machine to the world: its file, its links, and the cores.
//!
//! Only the bus's thread carries out the machine's effects, so they keep their order. That thread
//! never waits for a core, and does not hold the machine while it writes the file.

mod bus;
mod data_path;
mod nodes_conf;
mod upkeep;

use super::machine::{BUS_PORT_OFFSET, Effect, LinkId, Machine, Publication, Replication};
use crate::config::Config;
use crate::control::{Connections, Waker};
use crate::engine::{Call, ClientRef, Core, Shared, Topic};
use crate::keyspace::{Millis, ShardId};
use crate::protocol::{Error, Reply};
use crate::replication::{self, LinkHealth};
use crate::stats::info::Info;
use data_path::DataPath;
use nodes_conf::NodesConf;
use parking_lot::{Mutex, MutexGuard};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Instant, SystemTime};

/// A core with more to publish waits for the bus's thread, which never waits for a link.
const MAX_QUEUED_PUBLICATIONS: usize = 1024;

pub struct Cluster {
    shared: &'static Shared,
    /// The machine's time is this, plus what the steady clock has counted since.
    started: (Instant, Millis),
    machine: Mutex<Machine>,
    /// It is locked before the machine, and from a commit until that is on disk.
    store: Mutex<Store>,
    /// It is locked before the machine, and only in an exclusive unit.
    data_path: Mutex<DataPath>,
    /// Commands whose replies wait for the next commit.
    unanswered: Mutex<Vec<(ShardId, ClientRef, String)>>,
    publications: flume::Sender<Publication>,
    waker: Waker,
    is_woken: AtomicBool,
    /// While this is above 0, the machine hears nothing from the bus.
    holds: AtomicUsize,
    /// Whether clients meet a cluster that is up. New routes can wait long for a core that is in
    /// MIGRATE, so the bus clears this itself. It changes only while the machine is locked.
    pub is_serving: AtomicBool,
    pub gauges: Mutex<Gauges>,
}

struct Store {
    file: NodesConf,
    /// Those of commits that are on disk.
    effects: Vec<Effect>,
}

/// The links, as of the last tick, or of the last message that had to wait.
#[derive(Default)]
pub struct Gauges {
    pub unsent_bytes: BTreeMap<LinkId, usize>,
    pub buffer_bytes: usize,
    pub overflows: u64,
}

impl Cluster {
    pub fn of(shared: &Shared) -> Result<&'static Self, Error> {
        let cluster = shared.singleton::<OnceLock<Self>>().get();
        cluster.ok_or(Error::fixed(
            "ERR This instance has cluster support disabled",
        ))
    }

    /// The machine, told of the time and of the state of replication.
    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        let millis_since = |at: Instant| at.elapsed().as_millis() as Millis;
        let (health, offset) = (
            replication::link_health(self.shared),
            replication::offset(self.shared),
        );
        let mut machine = self.machine.lock();
        machine.now = self.started.1 + millis_since(self.started.0);
        machine.replication = match health {
            Some(LinkHealth::Up { last_heard: at } | LinkHealth::Down { since: at }) => {
                Replication {
                    offset,
                    silence: Some(millis_since(at)),
                }
            }
            None if machine.myself().is_master() => Replication {
                offset,
                silence: None,
            },
            _ => Replication::default(),
        };
        machine
    }

    /// Keeps other nodes' news out until the running unit has ended, so that none falls between a
    /// transaction's changes. It is called before the machine is locked.
    pub fn hold_news(&'static self, core: &mut Core) {
        self.holds.fetch_add(1, SeqCst);
        core.send_task(core.id, move |_| {
            self.holds.fetch_sub(1, SeqCst);
        });
    }

    /// Ends a command, in an exclusive unit, that has changed the machine. The change holds for the
    /// next command of any client, and the reply waits until it is on disk.
    pub fn conclude(&'static self, call: &mut Call, status: String, out: &mut Reply) {
        self.update_data_path(call.core);
        if call.session.caller.may_block {
            call.session.suspend();
            let unanswered = (call.core.id, call.session.card.client, status);
            self.unanswered.lock().push(unanswered);
        } else {
            self.commit();
            out.simple(status);
        }
        self.wake();
    }

    /// A node that cannot keep its promises must not go on.
    fn commit(&self) {
        if let Err(line) = self.try_commit() {
            log::error!("{line}");
            std::process::exit(1);
        }
    }

    fn try_commit(&self) -> Result<(), String> {
        let mut store = self.store.lock();
        let mut commit = self.machine.lock().commit();
        commit.save.map_or(Ok(()), |text| store.file.write(&text))?;
        store.effects.append(&mut commit.effects);
        Ok(())
    }

    /// Writes the file now. It commits nothing, so a failure need not end the process.
    pub fn save(&self) -> Result<(), String> {
        let store = self.store.lock();
        let text = self.machine.lock().file_text();
        store.file.write(&text)
    }

    fn wake(&self) {
        if !self.is_woken.swap(true, SeqCst) {
            self.waker.wake().expect("an eventfd takes a write");
        }
    }
}

/// Reads nodes.conf and starts the bus. It comes before the data is loaded, so that each key goes
/// straight to the shard that keeps it.
pub fn prepare(core: &mut Core) -> Result<(), String> {
    let (shared, config) = (core.shared, Arc::clone(&core.policy.config));
    if !config.cluster_enabled {
        return Ok(());
    }
    let (port, (file, text)) = (
        bus_port(&config)?,
        NodesConf::open(&config.cluster_config_file)?,
    );
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_millis() as Millis;
    let machine = Machine::new(
        Arc::clone(&config),
        port,
        RandomState::new().hash_one(()),
        now,
    );
    let machine = machine
        .load(&text)
        .map_err(|problem| file.damaged(&problem))?;
    log::info!("Cluster node ID is {}", machine.myself().name);
    upkeep::balance_at_once(core, &machine.leader().slots);

    let failed = |error| format!("cannot start the cluster bus: {error}");
    let (mut connections, waker) = Connections::new().map_err(failed)?;
    bus::listen(&mut connections, &config, port)?;
    let (publications, published) = flume::bounded(MAX_QUEUED_PUBLICATIONS);
    let effects = Vec::new();
    let cluster = shared
        .singleton::<OnceLock<Cluster>>()
        .get_or_init(|| Cluster {
            shared,
            started: (Instant::now(), now),
            machine: Mutex::new(machine),
            store: Mutex::new(Store { file, effects }),
            data_path: Mutex::default(),
            unanswered: Mutex::default(),
            publications,
            waker,
            is_woken: AtomicBool::new(false),
            holds: AtomicUsize::new(0),
            is_serving: AtomicBool::new(false),
            gauges: Mutex::default(),
        });
    cluster.try_commit()?;
    bus::spawn(cluster, connections, published).map_err(failed)
}

fn bus_port(config: &Config) -> Result<u16, String> {
    let clients = if config.tls_cluster {
        config.tls_port
    } else {
        config.port
    };
    match (config.cluster_port, clients) {
        (_, 0) => Err("a cluster node needs --port, or --tls-port with --tls-cluster yes".into()),
        (0, _) => clients.checked_add(BUS_PORT_OFFSET).ok_or_else(|| {
            format!("port {clients} leaves no room for the cluster bus 10000 above it; choose a lower one, or set --cluster-port")
        }),
        (chosen, _) => Ok(chosen),
    }
}

/// It must come after the start of loading and of replication.
pub fn start(core: &mut Core) -> Result<(), String> {
    if let Ok(cluster) = Cluster::of(core.shared) {
        cluster.update_data_path(core);
    }
    Ok(())
}

pub fn follow_config(core: &mut Core, _: &Config, _: &Config) {
    if let Ok(cluster) = Cluster::of(core.shared) {
        cluster.machine().configure(Arc::clone(&core.policy.config));
        cluster.update_data_path(core);
        cluster.wake();
    }
}

/// Sends a message to the other nodes.
pub fn publish(shared: &Shared, topic: Topic, channel: &[u8], payload: &[u8]) {
    if let Ok(cluster) = Cluster::of(shared) {
        let publication = Publication {
            is_sharded: topic == Topic::ShardChannel,
            channel: channel.to_vec(),
            payload: payload.to_vec(),
        };
        (cluster.publications.send(publication)).expect("the bus's thread never ends");
        cluster.wake();
    }
}

/// How many of these slots the server keeps the keys of.
pub fn count_held_slots(shared: &Shared, slots: Range<usize>) -> usize {
    match Cluster::of(shared) {
        Ok(cluster) => (&cluster.machine().leader().slots & &slots.into()).len(),
        Err(_) => slots.len(),
    }
}

pub fn describe_clients(core: &mut Core, info: &mut Info) {
    let links = Cluster::of(core.shared).map(|it| it.gauges.lock().unsent_bytes.len());
    info.field("cluster_connections", links.unwrap_or(0));
}

pub fn describe_memory(core: &mut Core, info: &mut Info) {
    let bytes = Cluster::of(core.shared).map(|it| it.gauges.lock().buffer_bytes);
    info.field("mem_cluster_links", bytes.unwrap_or(0));
}
