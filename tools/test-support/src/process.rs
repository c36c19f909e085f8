//! Tests that need a process of their own, a forked child or another limit on descriptors.

use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::time::Duration;

use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork};

use crate::time::scaled;

const IS_ALONE: &str = "AE_TEST_IS_ALONE";
const TEST_DEADLINE: Duration = Duration::from_secs(120);
const CHILD_DEADLINE: Duration = Duration::from_secs(45);

/// Runs the test `name` of this program again in a new process, and calls `body` there, with a
/// deadline. The test may then change limits, users and signal handlers, and a hang fails no other
/// test.
pub fn in_own_process(name: &str, body: impl FnOnce()) {
    if std::env::var_os(IS_ALONE).is_some() {
        alarm::set(scaled(TEST_DEADLINE).as_secs() as u32);
        ae_testkit::__private::forgo_scarce_locked_memory();
        return body();
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args([name, "--exact", "--nocapture", "--test-threads=1"]).env(IS_ALONE, "1");
    let output = child.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && out.contains("running 1 test"), "{}\n{err}", output.status);
    for line in err.split_inclusive('\n') {
        match line.starts_with("SKIPPED ") {
            true => io::stderr().write_all(line.as_bytes()).unwrap(),
            false => eprint!("{line}"),
        }
    }
}

/// Runs `body` in a forked child, with a deadline, and asserts that `body` returns. No other thread
/// may hold a lock that `body` needs.
#[track_caller]
pub fn in_child(body: impl FnOnce()) {
    let seconds = scaled(CHILD_DEADLINE).as_secs() as u32;
    // SAFETY: the child never returns from this function. A lock that was held at the fork can only
    // make the child miss its deadline.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            alarm::set(seconds);
            let failed = catch_unwind(AssertUnwindSafe(body)).is_err();
            // SAFETY: `_exit`, which nix lacks, runs none of the parent's exit handlers.
            unsafe { libc::_exit(failed.into()) }
        }
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
        }
    }
}

/// Sets the soft limit on descriptors to `count`, or to the hard limit if that is lower. Returns
/// the old and the new soft limit.
pub fn limit_descriptors(count: usize) -> (usize, usize) {
    let (before, hard) = getrlimit(RLIMIT_NOFILE).unwrap();
    let after = hard.min(count as _);
    setrlimit(RLIMIT_NOFILE, after, hard).unwrap();
    (before as usize, after as usize)
}
