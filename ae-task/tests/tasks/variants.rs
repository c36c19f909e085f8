//! Making a test for each backend of each function, and running it alone with a deadline.

use std::io::{self, Write};
use std::process::Command;

use ae_auto::Auto;

use crate::support::Loop;

const IN_CHILD: &str = "AE_TASK_TEST_CHILD";
pub(crate) const DEADLINE_SECONDS: u32 = 90;

macro_rules! suite {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[cfg(target_os = "linux")]
            variants!($test: epoll, uring);
            #[cfg(any(target_os = "illumos", target_os = "solaris"))]
            variants!($test: evport);
            #[cfg(not(any(target_os = "linux", target_os = "illumos", target_os = "solaris")))]
            variants!($test: kqueue);
            variants!($test: select);
        }
    )*};
}

macro_rules! variants {
    ($test:ident: $($backend:ident),*) => {$(
        #[test]
        fn $backend() {
            crate::variants::run(module_path!(), stringify!($backend), super::$test);
        }
    )*};
}

pub(crate) fn run(module: &str, backend: &str, test: fn(Loop)) {
    let name = format!("{}::{backend}", module.split_once("::").unwrap().1);
    if std::env::var_os(IN_CHILD).is_some() {
        nix::unistd::alarm::set(DEADLINE_SECONDS);
        ae_testkit::__private::forgo_scarce_locked_memory();
        return match Auto::named(backend) {
            Ok(backend) => test(Loop::with_backend(backend)),
            Err(error) if is_refusal(&error) => eprintln!("SKIPPED {name}: {error}"),
            Err(error) => panic!("{error}"),
        };
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args([&name, "--exact", "--nocapture", "--test-threads=1"]).env(IN_CHILD, "1");
    let output = child.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && out.contains("1 passed"), "{}\n{err}", output.status);
    for line in err.split_inclusive('\n').filter(|line| line.starts_with("SKIPPED ")) {
        io::stderr().write_all(line.as_bytes()).unwrap();
    }
}

/// Many containers refuse io_uring. A backend that does not start for another reason has failed.
fn is_refusal(error: &io::Error) -> bool {
    // A kernel that is too old for io_uring may say `EINVAL`, which only the advice tells apart.
    matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported)
        || error.to_string().contains("use epoll")
}
