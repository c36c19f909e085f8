//! Running a test in a process of its own, where it may change limits and users.

use std::io::ErrorKind::{PermissionDenied, Unsupported};
use std::io::{self, Write};
use std::process::{self, Command};
use std::{env, thread};

use ae_uring::{ApiState, Uring};

const IN_CHILD: &str = "AE_URING_TEST_CHILD";
const DEADLINE_SECONDS: u32 = 120;

/// Runs the calling test again in a new process, and `body` there.
pub(crate) fn isolated(body: fn()) {
    let name = thread::current().name().unwrap().to_owned();
    if env::var_os(IN_CHILD).is_none() {
        let mut child = Command::new(env::current_exe().unwrap());
        child.args([&name, "--exact", "--nocapture"]).env(IN_CHILD, "1");
        let output = child.output().unwrap();
        // Not `eprint!`, which the test harness would hide.
        io::stderr().write_all(&output.stderr).unwrap();
        let ran = String::from_utf8_lossy(&output.stdout).contains("running 1 test");
        return assert!(ran && output.status.success(), "{}", output.status);
    }
    nix::unistd::alarm::set(DEADLINE_SECONDS);
    ae_testkit::__private::forgo_scarce_locked_memory();
    match Uring::create().map(drop) {
        Ok(()) => body(),
        Err(error) if matches!(error.kind(), PermissionDenied | Unsupported) => {
            skip(&error.to_string())
        }
        Err(error) => panic!("{error}"),
    }
}

/// Ends the process that [`isolated`] started.
pub(crate) fn skip(reason: &str) -> ! {
    eprintln!("SKIPPED {}: {reason}", thread::current().name().unwrap());
    process::exit(0)
}
