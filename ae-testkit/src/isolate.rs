//! Running a check in a process of its own.
//!
//! The parent has other threads, and a lock that one holds at the fork stays locked in the child.
//! So checks do not print, and start threads only through `support::thread`, which takes none of
//! the standard library's locks. The child sends its message through a pipe, and its outcome as the
//! exit status.

use std::io::{self, PipeReader, Read};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitStatus;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ae_core::Mask;
use nix::sys::signal::{self, SIGKILL};
use nix::unistd::{self, ForkResult, Pid, SysconfVar};

use crate::Outcome;

const REPORT_FD: RawFd = 3;
// The child's exit statuses avoid 0 and 1, so that a stray `exit` is not mistaken for an outcome.
const PASSED: i32 = 90;
const FAILED: i32 = 91;
const SKIPPED: i32 = 92;

static IN_CHILD: AtomicBool = AtomicBool::new(false);

/// A longer time limit is clamped to this, so that neither the clock nor `alarm` overflows.
const MAX_LIMIT: Duration = Duration::from_secs(7 * 24 * 60 * 60);

pub(crate) fn run(limit: Duration, body: &dyn Fn()) -> Outcome {
    supervise(limit.min(MAX_LIMIT), body)
        .unwrap_or_else(|error| Outcome::Failed(format!("cannot run the check: {error}")))
}

fn supervise(limit: Duration, body: &dyn Fn()) -> io::Result<Outcome> {
    report_panics_of_children();
    let (reader, writer) = io::pipe()?;
    let report_fd = writer.as_raw_fd();
    let pid = spawn(limit, || {
        isolate_child(report_fd);
        body();
    })?;
    drop(writer);
    let mut message = Vec::new();
    let ended = read_until(Instant::now() + limit, reader, &mut message);
    // The child is not reaped yet, so neither its pid nor its process group's id can have been
    // reused.
    _ = signal::killpg(Pid::from_raw(pid), SIGKILL);
    _ = signal::kill(Pid::from_raw(pid), SIGKILL);
    let status = reap(pid)?;
    let message = String::from_utf8_lossy(&message).trim().to_owned();
    let ended = ended?;
    Ok(match status.code() {
        Some(PASSED) => Outcome::Passed,
        Some(SKIPPED) => Outcome::Skipped(message),
        Some(FAILED) => Outcome::Failed(message),
        _ if ended => Outcome::Failed(format!("crashed ({status}) {message}")),
        _ => Outcome::Failed(format!("hung for {limit:?} {message}")),
    })
}

/// Reads `pipe` until EOF or `deadline`, and returns whether EOF came first.
fn read_until(deadline: Instant, mut pipe: PipeReader, into: &mut Vec<u8>) -> io::Result<bool> {
    let mut chunk = [0; 4096];
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        if !ae_core::wait(&pipe, Mask::READABLE, Some(left))?.is_empty() {
            match pipe.read(&mut chunk)? {
                0 => return Ok(true),
                count => into.extend_from_slice(&chunk[..count]),
            }
        }
    }
    Ok(false)
}

/// Installs a panic hook that sends a child's panic message to the report pipe. The parent installs
/// it, because setting a hook takes a lock that a child may find held.
fn report_panics_of_children() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if IN_CHILD.load(Relaxed) { report(&format!("{info}\n")) } else { previous(info) }
        }));
    });
}

/// Moves the child into its own process group, and closes all of its descriptors except the
/// standard streams and the report pipe, which becomes `REPORT_FD`.
fn isolate_child(report_fd: RawFd) {
    IN_CHILD.store(true, Relaxed);
    _ = unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0));
    // The `dup2_raw` of nix does not fit, because it wraps a failure's -1 in an `OwnedFd`.
    // SAFETY: the code that owns the replaced and closed descriptors never runs again in the child.
    unsafe {
        libc::dup2(report_fd, REPORT_FD);
        // There is no `close_range` in nix.
        #[cfg(target_os = "linux")]
        if libc::syscall(libc::SYS_close_range, REPORT_FD + 1, u32::MAX, 0) == 0 {
            return;
        }
    }
    let limit = unistd::sysconf(SysconfVar::OPEN_MAX).ok().flatten().unwrap_or(0);
    for fd in REPORT_FD + 1..limit.clamp(256, 1 << 16) as RawFd {
        _ = unistd::close(fd);
    }
}

fn report(message: &str) {
    // SAFETY: only a child reports, and it keeps the pipe open until it exits.
    _ = unistd::write(unsafe { BorrowedFd::borrow_raw(REPORT_FD) }, message.as_bytes());
}

fn exit(status: i32) -> ! {
    // There is no `_exit` in nix.
    // SAFETY: `_exit` runs none of the exit handlers that were inherited from the parent.
    unsafe { libc::_exit(status) }
}

/// Ends the check as skipped.
pub(crate) fn skip(reason: &str) -> ! {
    report(reason);
    exit(SKIPPED)
}

/// Runs `body` in a forked child. An alarm ends the child soon after `limit`, even if its parent is
/// gone.
pub(crate) fn spawn(limit: Duration, body: impl FnOnce()) -> io::Result<libc::pid_t> {
    // SAFETY: the child never returns from this function. Of the parent's locks it needs only the
    // allocator's, which the C library leaves unlocked after a fork.
    match unsafe { unistd::fork() }? {
        ForkResult::Child => {
            unistd::alarm::set(limit.as_secs() as u32 + 5);
            exit(if panic::catch_unwind(AssertUnwindSafe(body)).is_ok() { PASSED } else { FAILED })
        }
        ForkResult::Parent { child } => Ok(child.as_raw()),
    }
}

pub(crate) fn reap(pid: libc::pid_t) -> io::Result<ExitStatus> {
    let mut status = 0;
    // The `waitpid` of nix does not give the raw status, which an `ExitStatus` is made from.
    // SAFETY: `status` is a valid place for the result.
    while unsafe { libc::waitpid(pid, &mut status, 0) } < 0 {
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(ExitStatus::from_raw(status))
}

/// Whether the body of a [`spawn`]ed child returned.
pub(crate) fn passed(status: ExitStatus) -> bool {
    status.code() == Some(PASSED)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(30);

    #[track_caller]
    fn fails_with(text: &str, outcome: Outcome) {
        assert!(matches!(&outcome, Outcome::Failed(why) if why.contains(text)), "{outcome:?}");
    }

    #[test]
    fn every_ending_is_told_apart() {
        assert_eq!(run(LONG, &|| {}), Outcome::Passed);
        assert_eq!(run(LONG, &|| skip("why")), Outcome::Skipped("why".into()));
        fails_with("the message", run(LONG, &|| panic!("the message")));
        fails_with("crashed", run(LONG, &|| exit(0)));
        fails_with("hung", run(Duration::from_millis(50), &|| std::thread::sleep(LONG)));
    }

    #[test]
    fn a_limit_may_be_endless() {
        assert_eq!(run(Duration::MAX, &|| {}), Outcome::Passed);
    }

    #[test]
    fn only_a_refused_backend_is_skipped() {
        let check = crate::Check::named("files::level_triggered").unwrap();
        let run = |kind: io::ErrorKind| check.run(|| Err::<crate::sim::Sim, _>(kind.into()));
        assert!(matches!(run(io::ErrorKind::Unsupported), Outcome::Skipped(_)));
        assert!(matches!(run(io::ErrorKind::PermissionDenied), Outcome::Skipped(_)));
        fails_with("cannot create", run(io::ErrorKind::OutOfMemory));
    }
}
