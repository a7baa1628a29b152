//! BUSY: what the server does while a script runs past `busy-reply-threshold`.
//!
//! Every core then answers its clients without shards or turns. It also takes runs back out of the
//! units that wait, which go on empty, since every turn must be used. The script's own core does
//! this from inside the script, and runs no unit meanwhile.

use super::batch::Batch;
use super::scattered::Recall;
use super::sequencer::Stamp;
use super::{Call, Command, Core, Rank, Rest, Stage};
use crate::commands::{Flags, Outcome};
use crate::protocol::{Error, Reply};
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ScriptKind {
    Eval,
    Function,
}

impl ScriptKind {
    pub fn busy_error(self) -> Error {
        Error::fixed(match self {
            Self::Eval => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

/// A script either writes or is killed, whichever comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Open,
    Wrote,
    Killed,
}

pub(super) struct SlowScript {
    pub kind: ScriptKind,
    pub name: Vec<u8>,
    pub command: Vec<Vec<u8>>,
    pub started: Instant,
    pub fate: Mutex<Fate>,
}

impl SlowScript {
    /// Decides its fate if that is still open, and says whether it is now `wanted`.
    pub fn settle(&self, wanted: Fate) -> bool {
        let mut fate = self.fate.lock();
        if *fate == Fate::Open {
            *fate = wanted;
        }
        *fate == wanted
    }
}

/// The scripts that are past the threshold. There may be one on each core.
#[derive(Default)]
pub(super) struct SlowScripts {
    any: AtomicBool,
    scripts: Mutex<Vec<Arc<SlowScript>>>,
}

impl SlowScripts {
    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(SeqCst)
    }

    pub fn all(&self) -> MutexGuard<'_, Vec<Arc<SlowScript>>> {
        self.scripts.lock()
    }

    pub fn add(&self, script: Arc<SlowScript>) {
        let mut scripts = self.all();
        scripts.push(script);
        self.any.store(true, SeqCst);
    }

    pub fn remove(&self, script: &Arc<SlowScript>) {
        let mut scripts = self.all();
        scripts.retain(|other| !Arc::ptr_eq(other, script));
        self.any.store(!scripts.is_empty(), SeqCst);
    }
}

/// A core's share of the state.
#[derive(Default)]
pub(super) struct Busy {
    /// Set while the core answers without shards.
    refusing: Option<ScriptKind>,
    /// The running unit's batch, and those of its runs that have not begun.
    pub batch: Option<Arc<Batch>>,
    pub unstarted: VecDeque<usize>,
    pub recalls: Vec<Recall>,
}

impl Busy {
    #[inline]
    pub fn refusal(&self) -> Option<ScriptKind> {
        self.refusing
    }
}

impl Core {
    /// The error for the running command, if it runs without shards because of a slow script.
    pub fn busy_error(&self) -> Option<Error> {
        self.busy.refusing.map(ScriptKind::busy_error)
    }

    /// A round of the core's loop, from inside a script. The running unit does not notice it.
    pub(super) fn serve_during_script(&mut self) {
        let effects = std::mem::take(&mut self.workspace.effects);
        let unit = (self.stamp, self.place, self.stopwatch, self.is_exclusive);
        self.is_exclusive = false;
        self.exchange(Rest::None);
        self.read_clocks();
        self.read_mail();
        if let Some(batch) = self.busy.batch.clone() {
            let mut runs = std::mem::take(&mut self.busy.unstarted).into();
            self.refuse_runs(&mut runs, &batch);
            self.busy.unstarted = runs.into();
        }
        self.refuse_waiting_clients();
        self.ring_peers();
        self.exchange(Rest::None);
        (self.stamp, self.place, self.stopwatch, self.is_exclusive) = unit;
        (self.workspace.effects, self.timing.may_extend) = (effects, false);
    }

    /// Answers every client that has sent something, if its run can still be taken back.
    #[cold]
    pub(super) fn refuse_waiting_clients(&mut self) {
        self.refuse_gathered_runs();
        self.recall_parts();
        let mut kept = VecDeque::new();
        let mut batch = Batch::default();
        while let Some(which) = self.ready.pop_front() {
            let session = self
                .clients
                .get(which)
                .and_then(|client| client.session.as_deref());
            match self.slow_script_kind() {
                Some(kind) if session.is_some_and(|session| !session.caller.replays) => {
                    if self.read_run(which, &mut batch).is_some() {
                        self.refuse_run(kind, 0, &batch);
                    }
                    batch.clear();
                }
                _ => kept.push_back(which),
            }
        }
        self.ready = kept;
    }

    pub(super) fn slow_script_kind(&self) -> Option<ScriptKind> {
        self.shared
            .slow_scripts
            .all()
            .first()
            .map(|script| script.kind)
    }

    /// Answers runs that have changed nothing, and takes them out of `runs`. A log that is being
    /// applied is never refused: it waits.
    pub(super) fn refuse_runs(&mut self, runs: &mut Vec<usize>, batch: &Batch) {
        if let Some(kind) = self.slow_script_kind() {
            for run in runs.extract_if(.., |&mut run| !batch.runs[run].caller.replays) {
                self.refuse_run(kind, run, batch);
            }
        }
    }

    fn refuse_run(&mut self, kind: ScriptKind, run: usize, batch: &Batch) {
        self.busy.refusing = Some(kind);
        (self.stamp, self.stopwatch) = (Stamp::default(), self.fine_clock.raw());
        self.run_requests(&batch.runs[run], batch, false, &mut 0);
        self.busy.refusing = None;
    }
}

impl Call<'_> {
    /// Handles a request with no shard in hand.
    #[cold]
    pub(super) fn process_while_busy(
        &mut self,
        kind: ScriptKind,
        command: &'static Command,
        words: &[&[u8]],
        out: &mut Reply,
    ) {
        let is_queued = self.session.transaction.is_open() && !command.is_never_queued();
        match self.check_while_busy(kind, command, words) {
            Err(error) => self.refuse(Some(command), &error, out),
            Ok(()) if is_queued && command.has(Flags::NO_MULTI) => {
                self.refuse(Some(command), &kind.busy_error(), out);
            }
            Ok(()) if is_queued => self.queue(command, words, out),
            Ok(()) => drop(self.execute(command, words, out)),
        }
    }

    fn check_while_busy(
        &self,
        kind: ScriptKind,
        command: &'static Command,
        words: &[&[u8]],
    ) -> Outcome {
        if !command.spec.accepts(words.len()) {
            return Err(Error::wrong_arity(command.spec.name));
        }
        let attempt = self.attempt(command, words, Stage::Running);
        attempt
            .check_ranks(|rank| rank == Rank::Access)
            .map_err(|(_, error)| error)?;
        match command.has(Flags::ALLOW_BUSY) {
            true => Ok(()),
            false => Err(kind.busy_error()),
        }
    }
}
