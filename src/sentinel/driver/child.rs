//! A script's process.
//!
//! `std::process` would search PATH, and would pass on the signals that the server keeps blocked.

use crate::sentinel::machine::Exit;
use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::ptr;

/// A process that has not been waited for, so its id is still its own.
pub struct Child(libc::pid_t);

impl Child {
    /// Runs the file `argv[0]` itself, with no shell.
    pub fn spawn(argv: Vec<Vec<u8>>) -> io::Result<Self> {
        let variables = std::env::vars_os()
            .map(|(name, value)| [name.into_vec(), value.into_vec()].join(&b'='));
        let (argv, variables) = (c_strings(argv)?, c_strings(variables)?);
        let (argv, variables) = (pointers(&argv), pointers(&variables));
        let mut pid = 0;
        // SAFETY: the sets and attributes are plain data that are initialized before use, and both
        // lists end in a null and point to strings that outlive the call.
        let error = unsafe {
            let mut attributes = std::mem::zeroed();
            let mut signals = std::mem::zeroed();
            libc::posix_spawnattr_init(&mut attributes);
            libc::sigemptyset(&mut signals);
            libc::posix_spawnattr_setsigmask(&mut attributes, &signals);
            libc::sigfillset(&mut signals);
            libc::posix_spawnattr_setsigdefault(&mut attributes, &signals);
            let flags = libc::POSIX_SPAWN_SETSIGMASK | libc::POSIX_SPAWN_SETSIGDEF;
            libc::posix_spawnattr_setflags(&mut attributes, flags as _);
            let error = libc::posix_spawn(
                &mut pid,
                argv[0],
                ptr::null(),
                &attributes,
                argv.as_ptr(),
                variables.as_ptr(),
            );
            libc::posix_spawnattr_destroy(&mut attributes);
            error
        };
        match error {
            0 => Ok(Self(pid)),
            _ => Err(io::Error::from_raw_os_error(error)),
        }
    }

    pub fn pid(&self) -> u32 {
        self.0.cast_unsigned()
    }

    pub fn kill(&self) {
        // SAFETY: `kill` takes no pointers.
        unsafe { libc::kill(self.0, libc::SIGKILL) };
    }

    /// How it ended, or itself while it runs.
    pub fn reap(self) -> Result<Exit, Self> {
        let mut status = 0;
        // SAFETY: `status` is a valid place for the result.
        match unsafe { libc::waitpid(self.0, &mut status, libc::WNOHANG) } {
            0 => Err(self),
            _ if libc::WIFSIGNALED(status) => Ok(Exit::Signal(libc::WTERMSIG(status))),
            _ => Ok(Exit::Code(libc::WEXITSTATUS(status))),
        }
    }
}

pub fn is_executable(path: &[u8]) -> bool {
    // SAFETY: the path is a C string.
    CString::new(path).is_ok_and(|path| unsafe { libc::access(path.as_ptr(), libc::X_OK) } == 0)
}

fn c_strings(words: impl IntoIterator<Item = Vec<u8>>) -> io::Result<Vec<CString>> {
    words
        .into_iter()
        .map(|word| Ok(CString::new(word)?))
        .collect()
}

fn pointers(words: &[CString]) -> Vec<*mut libc::c_char> {
    let pointers = words.iter().map(|word| word.as_ptr().cast_mut());
    pointers.chain([ptr::null_mut()]).collect()
}
