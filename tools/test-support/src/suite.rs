//! Running one test on every backend.

use std::thread;

use ae_auto::Auto;

use crate::skip_refused;

/// Makes a module for each function, with one test for each backend of this system.
///
/// Each test calls `runner(name_of_the_test, name_of_the_backend, function)`. Variants of your own
/// may follow the runner in brackets: first those for every system, and then those for Linux.
#[macro_export]
macro_rules! suite {
    ($runner:path: $($test:ident),* $(,)?) => {
        $($crate::suite!($runner, [] []: $test);)*
    };
    ($runner:path, [$($everywhere:ident),*] [$($linux:ident),*]: $test:ident) => {
        mod $test {
            #[cfg(target_os = "linux")]
            $crate::suite!(@tests $runner, $test: epoll, uring $(, $linux)*);
            #[cfg(any(target_os = "illumos", target_os = "solaris"))]
            $crate::suite!(@tests $runner, $test: evport);
            #[cfg(not(any(target_os = "linux", target_os = "illumos", target_os = "solaris")))]
            $crate::suite!(@tests $runner, $test: kqueue);
            $crate::suite!(@tests $runner, $test: select $(, $everywhere)*);
        }
    };
    (@tests $runner:path, $test:ident: $($variant:ident),*) => {$(
        #[test]
        fn $variant() {
            let (_crate, module) = module_path!().split_once("::").unwrap();
            $runner(&format!("{module}::{}", stringify!($variant)), stringify!($variant), super::$test);
        }
    )*};
}

/// Calls `test` with a new backend. If the system refuses the backend, reports the test `name` as
/// skipped.
pub fn with_backend(name: &str, backend: &str, test: impl FnOnce(Auto)) {
    ae_testkit::__private::forgo_scarce_locked_memory();
    Auto::named(backend).map_or_else(|error| skip_refused(name, error), test);
}

/// Calls `test`, which runs another program on `backend`. If the system refuses the backend, reports
/// the test `name` as skipped.
///
/// The backend is tried on a thread of its own. An io_uring interrupts the thread that dropped it a
/// little later, which would fail the test's blocking calls with `EINTR`.
pub fn if_backend_is_allowed(name: &str, backend: &str, test: impl FnOnce()) {
    ae_testkit::__private::forgo_scarce_locked_memory();
    let tried = thread::scope(|scope| scope.spawn(|| Auto::named(backend).map(drop)).join());
    tried.unwrap().map_or_else(|error| skip_refused(name, error), |()| test());
}
