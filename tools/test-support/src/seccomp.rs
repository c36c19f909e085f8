//! Seccomp filters. A filter applies only to the thread that installs it, and ends with that
//! thread.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, c_long, c_ulong, sock_filter};

/// Installs a filter that gives the system calls in `calls` the action `listed`, and all others the
/// action `rest`. Returns the result of `seccomp(2)`.
pub fn install(calls: &[c_long], listed: u32, rest: u32, flags: c_ulong) -> io::Result<i32> {
    let op = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    // Load the system call's number, which is the first word of `seccomp_data`.
    let mut program = vec![op(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in calls {
        program.extend([op(BPF_JMP | BPF_JEQ, call as u32, 1), op(BPF_RET, listed, 0)]);
    }
    program.push(op(BPF_RET, rest, 0));
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    // SAFETY: the only pointer passed is to `program`, which outlives the call, as its instructions
    // do.
    let result = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_usize, 0_usize, 0_usize, 0_usize);
        libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program)
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// Takes a lock that serializes tests, because some of them count the process's descriptors.
pub fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}
