//! The queue of notification and reconfiguration scripts, with their retries and time limit.

use super::context::{Context, Effect, Millis};
use log::Level;
use std::collections::VecDeque;

/// Past this, the oldest script that is not running is dropped.
const MAX_QUEUED_SCRIPTS: usize = 256;
const MAX_RUNNING_SCRIPTS: usize = 16;
const MAX_SCRIPT_RUNS: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct JobId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

impl Exit {
    pub const TRY_AGAIN: Self = Self::Code(1);
    /// Stands for a program that could not be started.
    pub const NOT_STARTED: Self = Self::Code(2);
}

#[derive(Clone, Copy)]
pub enum JobState {
    Scheduled {
        not_before: Millis,
    },
    Running {
        since: Millis,
        pid: u32,
        is_killed: bool,
    },
}

pub struct Job {
    id: JobId,
    pub argv: Vec<Vec<u8>>,
    pub runs: u32,
    pub state: JobState,
}

impl Job {
    fn is_running(&self) -> bool {
        matches!(self.state, JobState::Running { .. })
    }

    fn program(&self) -> String {
        String::from_utf8_lossy(&self.argv[0]).into_owned()
    }
}

#[derive(Default)]
pub struct Scripts {
    pub jobs: VecDeque<Job>,
    last_id: u64,
}

impl Scripts {
    pub fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.is_running()).count()
    }

    pub fn enqueue(&mut self, program: &[u8], arguments: &[&str]) {
        if self.jobs.len() == MAX_QUEUED_SCRIPTS {
            let oldest = self.jobs.iter().position(|job| !job.is_running());
            self.jobs
                .remove(oldest.expect("fewer scripts run than the queue holds"));
        }
        self.last_id += 1;
        let mut argv = vec![program.to_vec()];
        argv.extend(arguments.iter().map(|word| word.as_bytes().to_vec()));
        self.jobs.push_back(Job {
            id: JobId(self.last_id),
            argv,
            runs: 0,
            state: JobState::Scheduled { not_before: 0 },
        });
    }

    pub fn started(&mut self, id: JobId, process: u32) {
        let job = self.jobs.iter_mut().find(|job| job.id == id);
        if let Some(JobState::Running { pid, .. }) = job.map(|job| &mut job.state) {
            *pid = process;
        }
    }
}

impl Context {
    /// Starts the scripts whose time has come, and kills those that have run for too long.
    pub fn tend_scripts(&mut self) {
        let mut running = self.scripts.running();
        let mut overdue = Vec::new();
        for job in &mut self.scripts.jobs {
            match job.state {
                JobState::Scheduled { not_before }
                    if not_before <= self.now && running < MAX_RUNNING_SCRIPTS =>
                {
                    job.state = JobState::Running {
                        since: self.now,
                        pid: 0,
                        is_killed: false,
                    };
                    job.runs += 1;
                    running += 1;
                    self.effects
                        .push(Effect::RunScript(job.id, job.argv.clone()));
                }
                JobState::Running {
                    since,
                    pid,
                    is_killed: false,
                } if self.now - since > self.timing.script_max_runtime => {
                    job.state = JobState::Running {
                        since,
                        pid,
                        is_killed: true,
                    };
                    overdue.push(format!("{} {pid}", job.program()));
                    self.effects.push(Effect::KillScript(job.id));
                }
                _ => {}
            }
        }
        for text in overdue {
            self.event(Level::Warn, "-script-timeout", &text, None);
        }
    }

    /// Exit code 1, or a signal, asks for another run, after a delay that doubles each time.
    pub fn script_ended(&mut self, id: JobId, exit: Exit) {
        let jobs = &mut self.scripts.jobs;
        let Some(index) = jobs.iter().position(|job| job.id == id) else {
            return;
        };
        let job = &mut jobs[index];
        let (signal, code) = match exit {
            Exit::Code(code) => (0, code),
            Exit::Signal(signal) => (signal, 0),
        };
        if (signal != 0 || exit == Exit::TRY_AGAIN) && job.runs < MAX_SCRIPT_RUNS {
            let delay = self
                .timing
                .script_retry_delay
                .saturating_mul(1 << (job.runs - 1));
            let not_before = self.now.saturating_add(delay);
            return job.state = JobState::Scheduled { not_before };
        }
        let text = format!("{} {signal} {code}", job.program());
        jobs.remove(index);
        if exit != Exit::Code(0) {
            self.event(Level::Warn, "-script-error", &text, None);
        }
    }
}
