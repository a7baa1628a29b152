//! A core's share of replication: where the engine calls in.

use super::master::{self, Introduction};
use super::replica::{Applying, Link};
use super::state::{Counts, State, state};
use super::wait::Waiters;
use crate::engine::{ClientRef, Core, LogReader, Service, Session};
use crate::keyspace::ShardId;
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// One large value should not leave a large buffer behind.
const MAX_KEPT_LOG_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Replication {
    state: OnceCell<&'static Mutex<State>>,
    /// What clients have said in REPLCONF, by id.
    pub(super) introductions: RefCell<HashMap<u64, Introduction>>,
    pub(super) waiters: RefCell<Waiters>,
    /// The pieces of a master's stream that are under way.
    pub(super) applying: RefCell<Vec<Applying>>,
}

impl Replication {
    pub(super) fn of(core: &Core) -> Rc<Self> {
        core.service().expect("every core has the service")
    }

    fn state(&self, core: &Core) -> &'static Mutex<State> {
        self.state.get_or_init(|| State::of(core.shared))
    }
}

impl Service for Replication {
    fn log_grew(&self, core: &mut Core) {
        let (mut state, lane) = (self.state(core).lock(), core.id.index());
        let parts = core.unread_log(LogReader::Backlog);
        let before = state.history.offset;
        state.history.merge(lane, parts);
        parts.clear();
        parts.shrink_to(MAX_KEPT_LOG_BYTES);
        if state.history.offset > before || !state.waiting_cores.is_empty() {
            state.stream_grew(core);
        }
    }

    fn replayed(&self, core: &mut Core, client: ClientRef) {
        let mut applying = self.applying.borrow_mut();
        for piece in applying.extract_if(.., |piece| piece.client == client) {
            piece.count(core, &mut self.state(core).lock());
        }
    }

    fn ticked(&self, core: &mut Core) {
        let mut waiters = self.waiters.borrow_mut();
        if waiters.are_listed() {
            waiters.review(core, &mut self.state(core).lock());
        }
    }

    fn chores(&self, core: &mut Core) {
        if core.id == ShardId::default() {
            master::chores(core);
            let state = &mut *state(core);
            let Counts { received, sent, .. } = &mut state.counts;
            received.bytes += state.link.as_ref().map_or(0, Link::take_received_bytes);
            received.sample(core.now);
            sent.sample(core.now);
        }
    }

    fn uncounted_bytes(&self, core: &Core) -> u64 {
        let state = self.state(core).lock();
        let size = core.policy.config.repl_backlog_size;
        state.stream_bytes().saturating_sub(size) + state.bytes_in_transit()
    }

    fn keeps_client(&self, session: &Session) -> bool {
        self.introductions.borrow().contains_key(&session.card.id)
    }

    fn client_gone(&self, _: &mut Core, session: &mut Session) {
        self.introductions.borrow_mut().remove(&session.card.id);
    }
}
