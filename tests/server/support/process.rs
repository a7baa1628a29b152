//! A child process that cannot outlive its test.

use super::wait::wait_until;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::{LazyLock, mpsc};

/// Killed when dropped, and by the kernel if the test process dies first.
pub struct Process(Child);

impl Process {
    #[track_caller]
    pub fn spawn(mut command: Command) -> Process {
        let program = command.get_program().to_owned();
        // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
        unsafe {
            command.pre_exec(
                || match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
                    0 => Ok(()),
                    _ => Err(io::Error::last_os_error()),
                },
            );
        }
        match spawn_from_lasting_thread(command) {
            Ok(child) => Process(child),
            Err(error) => panic!("cannot run {}: {error}", program.display()),
        }
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().expect("the child's status")
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the process exits", || self.exit_status().is_some());
        self.0.wait().expect("the child's status")
    }

    #[track_caller]
    pub fn signal(&mut self, signal: libc::c_int) {
        assert_eq!(self.exit_status(), None, "the process had already ended");
        // SAFETY: `kill` takes no pointers, and the id is ours until the child is waited for.
        let result = unsafe { libc::kill(self.pid() as libc::pid_t, signal) };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The parent-death signal comes when the spawning *thread* ends, so that one must never end.
fn spawn_from_lasting_thread(command: Command) -> io::Result<Child> {
    type Request = (Command, mpsc::Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<mpsc::Sender<Request>> = LazyLock::new(|| {
        let (sender, requests) = mpsc::channel::<Request>();
        std::thread::spawn(move || {
            for (mut command, answer) in requests {
                let _ = answer.send(command.spawn());
            }
        });
        sender
    });
    let (answer, child) = mpsc::channel();
    SPAWNER.send((command, answer)).expect("the spawner lives");
    child.recv().expect("the spawner lives")
}

/// Ends a script so that it can end its own children, even when a test fails.
pub struct Terminated(pub Process);

impl Drop for Terminated {
    fn drop(&mut self) {
        if self.0.exit_status().is_none() {
            self.0.signal(libc::SIGTERM);
        }
        self.0.wait_for_exit();
    }
}
