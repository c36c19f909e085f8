//! The conformance suite, with and without `epoll_pwait2`.
#![cfg(target_os = "linux")]

use ae_epoll::Epoll;

ae_testkit::conformance!(Epoll);
ae_testkit::conformance!(without_pwait2, Epoll::without_pwait2);

/// The suite lets a backend count whole milliseconds. This one may only where the kernel makes it.
#[test]
fn sleeps_below_a_millisecond_where_pwait2_works() {
    use ae_testkit::{Check, Outcome};

    // SAFETY: with no room for events the call fails, and touches no memory.
    unsafe { libc::syscall(libc::SYS_epoll_pwait2, -1, 0_usize, 0, 0_usize, 0_usize, 0_usize) };
    let errno = std::io::Error::last_os_error().raw_os_error();
    let check = Check::named("timers::resolves_below_a_millisecond").unwrap();
    let outcome = check.run(<Epoll as ae_epoll::ApiState>::create);
    if matches!(errno, Some(libc::ENOSYS | libc::EPERM)) {
        assert!(matches!(outcome, Outcome::Skipped(_)), "{outcome:?}");
    } else {
        assert_eq!(outcome, Outcome::Passed);
    }
}
