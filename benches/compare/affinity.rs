//! Which cores a thread may run on.

use std::{io, mem};

pub fn checked(status: libc::c_int) -> io::Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn core_set(cores: &[usize]) -> libc::cpu_set_t {
    // SAFETY: the set is an array of integers, and all zeros is the empty set.
    let mut set = unsafe { mem::zeroed() };
    for &core in cores {
        // SAFETY: `CPU_SET` checks its index.
        unsafe { libc::CPU_SET(core, &mut set) };
    }
    set
}

pub fn allowed_cores() -> io::Result<Vec<usize>> {
    let mut set = core_set(&[]);
    // SAFETY: the size is that of the set.
    checked(unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) })?;
    // SAFETY: every index is below the set's size.
    let allowed = |&core: &usize| unsafe { libc::CPU_ISSET(core, &set) };
    Ok((0..libc::CPU_SETSIZE as usize).filter(allowed).collect())
}

/// Confines the calling thread to `cores`.
pub fn pin(cores: &[usize]) -> io::Result<()> {
    let set = core_set(cores);
    // SAFETY: the size is that of the set.
    checked(unsafe { libc::sched_setaffinity(0, size_of_val(&set), &set) })
}
