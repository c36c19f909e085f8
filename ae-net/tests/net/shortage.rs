//! A kernel that has no memory for a send.
#![cfg(target_os = "linux")]

use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use ae_net::Net;
use libc::{c_int, c_void};

use crate::rig::*;

suite! { a_send_without_memory_is_tried_again }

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
        rig.el.write(conn, &data).unwrap();
        rig.assert_rests();
        assert_eq!(rig.el.queued(conn).unwrap(), data.len());
        FAILURE.store(0, Relaxed);
        assert!(rig.hear(&peer, data.len()) == data);
    }
}
