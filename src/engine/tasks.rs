//! Futures that run beside a core's tick, on its thread: the drivers of files and of replication.
//!
//! The core polls them itself at the end of a tick, so one with no task pays one branch. A task
//! reaches its core through [`with_core`], and its waker works from any thread. A future of a
//! glommio file must be awaited through [`file_io`], which makes the executor take its turns.

use super::{Core, Needs, Shared};
use crate::keyspace::ShardId;
use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

/// The executor's blocking pool and its polled ring cannot end a core's sleep. While a file
/// operation is under way, the executor gets a turn at least this often.
const EXECUTOR_TURN_INTERVAL: Duration = Duration::from_millis(1);

thread_local! {
    /// The core, while it polls a task that is not inside `with_core`.
    static POLLING_CORE: Cell<Option<NonNull<Core>>> = const { Cell::new(None) };
}

struct Alarm {
    has_rung: AtomicBool,
    shared: &'static Shared,
    core: ShardId,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, SeqCst);
        self.shared.wake(self.core);
    }
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    alarm: Arc<Alarm>,
    waker: Waker,
    /// It waits in `until`, and so is polled after every tick.
    is_watching: bool,
}

#[derive(Default)]
pub(super) struct Tasks {
    all: Vec<Task>,
    /// What the task being polled has done.
    watches: bool,
    has_progressed: bool,
    /// Each file operation under way holds a clone.
    file_operations: Rc<()>,
    has_unsubmitted_io: bool,
    has_completed_io: bool,
    last_executor_turn: Option<Instant>,
}

impl Core {
    /// Runs a future on this core, from the end of this tick on.
    pub fn spawn(&mut self, future: impl Future<Output = ()> + 'static) {
        let alarm = Arc::new(Alarm {
            has_rung: AtomicBool::new(false),
            shared: self.shared,
            core: self.id,
        });
        let waker = Waker::from(Arc::clone(&alarm));
        waker.wake_by_ref();
        self.tasks.all.push(Task {
            future: Box::pin(future),
            alarm,
            waker,
            is_watching: false,
        });
    }

    /// Runs the future that `start` makes on a core, which may be this one. The result is awaited.
    pub fn spawn_on<T: Send + 'static, F: Future<Output = T> + 'static, S>(
        &mut self,
        core: ShardId,
        start: S,
    ) -> impl Future<Output = T> + use<T, F, S>
    where
        S: FnOnce() -> F + Send + 'static,
    {
        let (sender, result) = flume::bounded(1);
        self.send_task(core, move |core| {
            core.spawn(async move { drop(sender.send(start().await)) });
        });
        result_of(result)
    }

    /// Polls the tasks that were woken, and then those that watch, until none gets any further.
    #[inline]
    pub(super) fn run_tasks(&mut self) {
        if !self.tasks.all.is_empty() {
            let mut hears_alarms = true;
            while self.poll_tasks(std::mem::take(&mut hears_alarms)) {}
        }
    }

    fn poll_tasks(&mut self, hears_alarms: bool) -> bool {
        let mut all = std::mem::take(&mut self.tasks.all);
        all.retain_mut(|task| {
            let rung = &task.alarm.has_rung;
            let is_woken = hears_alarms && rung.load(SeqCst) && rung.swap(false, SeqCst);
            if !is_woken && !task.is_watching {
                return true;
            }
            self.tasks.has_progressed |= is_woken;
            let outer = POLLING_CORE.replace(Some(NonNull::from(&mut *self)));
            let poll = (task.future.as_mut()).poll(&mut Context::from_waker(&task.waker));
            POLLING_CORE.set(outer);
            task.is_watching = std::mem::take(&mut self.tasks.watches);
            poll.is_pending()
        });
        all.append(&mut self.tasks.all);
        self.tasks.all = all;
        std::mem::take(&mut self.tasks.has_progressed)
    }

    #[inline]
    pub fn awaits_file_io(&self) -> bool {
        Rc::strong_count(&self.tasks.file_operations) > 1
    }

    /// The transport has seen that the executor's ring has completions.
    pub fn note_completed_file_io(&mut self) {
        self.tasks.has_completed_io = true;
    }

    /// The latest time at which the executor is owed a turn.
    #[inline]
    pub(super) fn next_executor_turn(&self) -> Option<Instant> {
        let last = self.tasks.last_executor_turn;
        (self.awaits_file_io()).then(|| last.unwrap_or(self.now) + EXECUTOR_TURN_INTERVAL)
    }

    /// Whether the executor must have a turn now, to submit file operations or to collect them.
    #[inline]
    pub fn takes_executor_turn(&mut self) -> bool {
        let Some(due) = self.next_executor_turn() else {
            return false;
        };
        let tasks = &mut self.tasks;
        let takes = tasks.has_unsubmitted_io || tasks.has_completed_io || due <= self.now;
        if takes {
            (tasks.has_unsubmitted_io, tasks.has_completed_io) = (false, false);
            tasks.last_executor_turn = Some(self.now);
            // The turn wakes tasks, which need no system call to wake a core that is running.
            self.shared.port(self.id).doorbell.wake_up();
        }
        takes
    }
}

/// Gives a task its core, between units.
pub fn with_core<R>(work: impl FnOnce(&mut Core) -> R) -> R {
    let mut core = (POLLING_CORE.take()).expect("only a task, outside `with_core`, has a core");
    // SAFETY: `poll_tasks` made the pointer from its own `&mut`, and leaves that unused during the
    // poll. The pointer is out of its cell until `work` ends, so there is no second reference.
    let result = work(unsafe { core.as_mut() });
    POLLING_CORE.set(Some(core));
    result
}

/// Tries `condition` after each tick. It does not keep the core awake: whoever makes it true from
/// another thread must wake the core.
pub async fn until<T>(mut condition: impl FnMut(&mut Core) -> Option<T>) -> T {
    poll_fn(|_| {
        with_core(|core| {
            let outcome = condition(core);
            core.tasks.watches |= outcome.is_none();
            core.tasks.has_progressed |= outcome.is_some();
            outcome.map_or(Poll::Pending, Poll::Ready)
        })
    })
    .await
}

pub async fn sleep(length: Duration) {
    let end = Instant::now() + length;
    with_core(|core| core.timers.start(end, |_| ()));
    until(|core| (core.now >= end).then_some(())).await;
}

/// Runs `work` in a later unit, as [`Core::submit`] does.
pub async fn in_unit<T: 'static>(needs: Needs, work: impl FnOnce(&mut Core) -> T + 'static) -> T {
    let result = Rc::new(Cell::new(None));
    let filled = Rc::clone(&result);
    with_core(|core| core.submit(needs, move |core| filled.set(Some(work(core)))));
    until(|_| result.take()).await
}

/// Runs work that blocks on a thread of its own.
pub fn off_core<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = std::io::Result<T>> {
    let (sender, result) = flume::bounded(1);
    let thread = std::thread::Builder::new().name("background".into());
    let started = thread.spawn(move || drop(sender.send(work())));
    async move {
        started?;
        Ok(result_of(result).await)
    }
}

async fn result_of<T>(work: flume::Receiver<T>) -> T {
    let result = work.recv_async().await;
    result.expect("work ends with a result, or the process does")
}

/// Awaits an operation on a glommio file.
pub async fn file_io<T>(operation: impl Future<Output = T>) -> T {
    let _under_way = with_core(|core| Rc::clone(&core.tasks.file_operations));
    let mut operation = pin!(operation);
    poll_fn(|context| {
        let poll = operation.as_mut().poll(context);
        with_core(|core| core.tasks.has_unsubmitted_io |= poll.is_pending());
        poll
    })
    .await
}
