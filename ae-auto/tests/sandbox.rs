//! Under a filter like a container runtime's, which refuses the calls that it does not know.
#![cfg(target_os = "linux")]

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};
use std::{panic, thread};

use ae_auto::{ApiState, Auto, EventLoop, Next};
use ae_testkit::{Check, Outcome};
use libc::c_long;
use test_support::seccomp::{alone, install};
use test_support::{skip, test_name};

/// Declares items that exist only on the architectures that have `ae-uring`.
macro_rules! with_uring {
    ($($item:item)*) => {$(
        #[cfg(has_uring)]
        $item
    )*};
}

const NEWER_CALLS: [c_long; 4] = [
    libc::SYS_io_uring_setup,
    libc::SYS_io_uring_enter,
    libc::SYS_io_uring_register,
    libc::SYS_epoll_pwait2,
];

/// Runs `check` with each error that filters use, on a thread that is refused the newer calls and
/// `more`.
fn sandboxed(more: &[c_long], check: fn(i32)) {
    let _alone = alone();
    for errno in [libc::EPERM, libc::ENOSYS] {
        let calls = [&NEWER_CALLS, more].concat();
        let refuse = libc::SECCOMP_RET_ERRNO | errno as u32;
        let subject = thread::spawn(move || {
            install(&calls, refuse, libc::SECCOMP_RET_ALLOW, 0).map(|_| check(errno))
        });
        if let Err(error) = subject.join().unwrap_or_else(|payload| panic::resume_unwind(payload)) {
            return skip(&test_name(), format!("cannot install a seccomp filter: {error}"));
        }
    }
}

/// Timers are never early and do not spin, and the last of them wakes a reader.
fn assert_works(auto: Auto) {
    let mut el = EventLoop::<()>::with_backend(auto);
    let (socket, mut peer) = UnixStream::pair().unwrap();
    let socket = el.add(socket).unwrap();
    el.on_readable(socket, |el, _, _| el.stop()).unwrap();
    let mut delays = [300, 1, 999, 1001, 1500, 2700].map(Duration::from_micros).into_iter();
    let mut due = Instant::now() + Duration::from_micros(700);
    el.add_timer(Duration::from_micros(700), move |_, _, _| {
        assert!(Instant::now() >= due, "an early timer");
        let Some(delay) = delays.next() else {
            peer.write_all(b"x").unwrap();
            return Next::Stop;
        };
        due = Instant::now() + delay;
        Next::After(delay)
    });
    el.add_timer(Duration::from_secs(30), |_, _, _| panic!("the reader never woke"));
    el.run(&mut ()).unwrap();
    assert!(el.stats().turns() <= 16, "{:?}", el.stats());
}

/// The backends that were tried in vain, and the reasons.
fn failures(auto: &Auto) -> (Vec<&str>, Vec<&str>) {
    auto.passed_over().iter().filter(|p| p.failed()).map(|p| (p.name(), p.reason())).unzip()
}

#[test]
fn auto_stays_on_epoll() {
    sandboxed(&[], |_| {
        let auto = Auto::named("auto").unwrap();
        assert_eq!((auto.name(), failures(&auto).0), ("epoll", vec![]));
        assert_works(auto);
    });
}

with_uring! {
    #[track_caller]
    fn assert_names(message: &str, errno: i32) {
        assert!(message.contains(&std::io::Error::from_raw_os_error(errno).to_string()), "{message}");
    }

    #[track_caller]
    fn assert_blames_the_filter(message: &str, errno: i32) {
        assert!(message.contains("io_uring") && message.contains("filter"), "{message}");
        assert_names(message, errno);
    }

    #[test]
    fn uring_by_name_fails_with_the_cause() {
        sandboxed(&[], |errno| {
            let error = Auto::named("uring").unwrap_err();
            assert_eq!(error.kind(), std::io::Error::from_raw_os_error(errno).kind());
            assert_blames_the_filter(&error.to_string(), errno);
        });
    }

    #[test]
    fn a_list_falls_back_and_says_why() {
        sandboxed(&[], |errno| {
            let auto = Auto::named("uring,epoll").unwrap();
            let (names, reasons) = failures(&auto);
            assert_eq!((auto.name(), names), ("epoll", vec!["uring"]));
            assert_blames_the_filter(reasons[0], errno);
            assert_works(auto);
        });
    }

    #[test]
    fn without_epoll_auto_ends_on_select_and_says_why() {
        sandboxed(&[libc::SYS_epoll_create1], |errno| {
            let auto = Auto::named("auto").unwrap();
            let (names, reasons) = failures(&auto);
            assert_eq!((auto.name(), names), ("select", vec!["epoll", "uring"]));
            assert_names(reasons[0], errno);
            assert_blames_the_filter(reasons[1], errno);
            assert_works(auto);
        });
    }

    #[test]
    fn a_list_of_which_none_works_gives_every_cause() {
        sandboxed(&[libc::SYS_epoll_create1], |errno| {
            let message = Auto::named("uring,epoll").unwrap_err().to_string();
            assert_blames_the_filter(&message, errno);
            assert_eq!(message.matches("os error").count(), 2, "{message}");
        });
    }
}

/// The checks fork, and so run under the filter too.
#[test]
fn children_are_awaited_without_pidfds() {
    sandboxed(&[libc::SYS_pidfd_open], |_| {
        let is_about_children = |check: &&Check| check.name().contains("child");
        for check in Check::all().filter(is_about_children) {
            let (name, outcome) = (check.name(), check.run(|| Auto::named("epoll")));
            if name.contains("pidfd") {
                assert!(matches!(outcome, Outcome::Skipped(_)), "{name}: {outcome:?}");
            } else {
                assert_eq!(outcome, Outcome::Passed, "{name}");
            }
        }
    });
}

#[test]
fn select_works_without_ppoll_and_timerfds() {
    sandboxed(&[libc::SYS_ppoll, libc::SYS_timerfd_create], |_| {
        assert_works(Auto::named("select").unwrap());
        let mut el = EventLoop::<bool>::with_backend(Auto::named("select").unwrap());
        let (socket, _peer) = UnixStream::pair().unwrap();
        let socket = el.add(socket).unwrap();
        el.on_writable(socket, |_, has_room, _| *has_room = true).unwrap();
        let mut has_room = false;
        el.turn(&mut has_room, ae_auto::Turn::FULL).unwrap();
        assert!(has_room);
    });
}
