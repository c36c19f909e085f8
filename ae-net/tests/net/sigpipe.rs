//! Sends to a peer that has gone leave no trace in the process's signals.
//!
//! `sendfile` and `splice` have no flag against `SIGPIPE`, and can raise it even when they succeed
//! in part. The disposition here is the default one, so a signal that gets through ends the test.

use std::mem::MaybeUninit;
use std::ptr::{null, null_mut};

use ae_net::{Net, Reason};
use libc::{SIGPIPE, SIGUSR1, c_int, sigset_t};

use crate::rig::*;

suite!(with_sigpipe_open, with_sigpipe_blocked, with_sigpipe_pending);

/// The standard signals in the set that `fill` writes.
fn members(fill: impl FnOnce(*mut sigset_t) -> c_int) -> Vec<c_int> {
    let mut set = MaybeUninit::zeroed();
    assert_eq!(fill(set.as_mut_ptr()), 0);
    // SAFETY: the set has been filled.
    (1..32).filter(|&signal| unsafe { libc::sigismember(set.as_ptr(), signal) } == 1).collect()
}

fn blocked_and_pending() -> [Vec<c_int>; 2] {
    // SAFETY: each call gets a valid place for its set.
    unsafe {
        [
            members(|set| libc::pthread_sigmask(libc::SIG_BLOCK, null(), set)),
            members(|set| libc::sigpending(set)),
        ]
    }
}

fn block(signal: c_int, pending: bool) {
    let mut set = MaybeUninit::zeroed();
    // SAFETY: the set is valid for each call, and the signal is blocked before it is raised.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), signal);
        assert_eq!(libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), null_mut()), 0);
        assert!(!pending || libc::raise(signal) == 0);
    }
}

fn assert_no_trace(rig: &Rig) {
    block(SIGUSR1, true);
    let before = blocked_and_pending();
    rig.each_way(|rig, kind, way| {
        for len in [1, 20_000, 1 << 20] {
            let (conn, peer) = rig.wide(kind, recorder());
            // A paused connection learns of the close only by sending.
            rig.el.pause(conn).unwrap();
            drop(peer);
            let data = pattern(len);
            while (0..2).all(|_| way.put(&mut rig.el, conn, &data).is_ok()) {
                rig.run_for(ms(1));
                assert_eq!(blocked_and_pending(), before);
            }
            assert!(matches!(rig.reason(), Reason::Error(_)));
        }
    });
    rig.each_path(|rig, kind| {
        for len in [1, 1 << 20] {
            let ((a, left), (b, right)) = (rig.wide(kind, recorder()), rig.wide(kind, recorder()));
            rig.el.relay(a, b).unwrap();
            let data = pattern(len);
            // The first message shows the relay what sizes to expect.
            let (left, right) = (left.into(), right.into());
            assert!(rig.carry(&left, &data, &right, len) == data);
            // The close looks like a half-close until something is sent.
            drop(right);
            while rig.seen.closed.is_empty() {
                _ = left.send_with_flags(&data, libc::MSG_NOSIGNAL);
                rig.run_for(ms(1));
                assert_eq!(blocked_and_pending(), before);
            }
            assert!(!rig.reason().is_clean() && !rig.reason().is_clean());
        }
    });
    assert_eq!(blocked_and_pending(), before);
    // SAFETY: the default disposition is no handler.
    assert_eq!(unsafe { libc::signal(SIGPIPE, libc::SIG_DFL) }, libc::SIG_DFL);
}

fn default_disposition() {
    // SAFETY: the default disposition is no handler.
    unsafe { libc::signal(SIGPIPE, libc::SIG_DFL) };
}

fn with_sigpipe_open(rig: Rig) {
    default_disposition();
    assert!(!blocked_and_pending()[0].contains(&SIGPIPE));
    assert_no_trace(&rig);
}

fn with_sigpipe_blocked(rig: Rig) {
    default_disposition();
    block(SIGPIPE, false);
    assert_no_trace(&rig);
}

fn with_sigpipe_pending(rig: Rig) {
    default_disposition();
    block(SIGPIPE, true);
    assert!(blocked_and_pending()[1].contains(&SIGPIPE));
    assert_no_trace(&rig);
}
