//! A kernel that has no memory for a send.
#![cfg(target_os = "linux")]

use std::net::Shutdown;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use ae_net::Net;
use libc::{c_int, c_void};
use socket2::SockRef;

use crate::rig::*;

suite! { a_send_without_memory_is_tried_again, a_send_that_waited_for_room_is_tried_again }

/// What every `send` of this process fails with, unless it is zero.
static FAILURE: AtomicI32 = AtomicI32::new(0);

/// Takes the place of the C library's, for the whole suite.
#[unsafe(no_mangle)]
unsafe extern "C" fn send(fd: c_int, data: *const c_void, len: usize, flags: c_int) -> isize {
    // SAFETY: this is the caller's own call by another name, and `errno` is this thread's.
    unsafe {
        match FAILURE.load(Relaxed) {
            0 => libc::sendto(fd, data, len, flags, std::ptr::null(), 0),
            errno => {
                *libc::__errno_location() = errno;
                -1
            }
        }
    }
}

fn a_send_without_memory_is_tried_again(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder());
    // Too long for io_uring's outbox, so that every variant calls `send`.
    let data = pattern(100_000);
    for errno in [libc::ENOBUFS, libc::ENOMEM] {
        FAILURE.store(errno, Relaxed);
        rig.el.write(conn, &data[..99_990]).unwrap();
        for byte in &data[99_990..] {
            rig.step();
            rig.el.write(conn, [*byte]).unwrap();
        }
        rig.assert_rests();
        assert!(rig.el.timer_count() <= 1, "each write has a retry of its own");
        assert_eq!(rig.el.queued(conn).unwrap(), data.len());
        FAILURE.store(0, Relaxed);
        assert!(rig.hear(&peer, data.len()) == data);
    }
}

/// On io_uring such a send is the backend's, and a half-close changes how it waits.
fn a_send_that_waited_for_room_is_tried_again(mut rig: Rig) {
    for (half_closed, given_up) in [(false, false), (true, false), (false, true)] {
        let (conn, peer) = rig.unix(recorder().on_end(|_, _, _, _| {}));
        if half_closed {
            peer.shutdown(Shutdown::Write).unwrap();
        }
        while SockRef::from(&rig.el.socket(conn).unwrap()).send(&[0; 1000]).is_ok() {}
        rig.el.write(conn, b"small").unwrap();
        (0..5).for_each(|_| rig.step());
        FAILURE.store(libc::ENOBUFS, Relaxed);
        drain(&peer, &mut Vec::new()).unwrap();
        rig.assert_rests();
        if given_up {
            rig.el.abort(conn).unwrap();
        }
        FAILURE.store(0, Relaxed);
        assert_eq!(rig.hear(&peer, 5), if given_up { &b""[..] } else { b"small" });
    }
}
