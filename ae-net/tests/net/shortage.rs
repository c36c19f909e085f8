//! A kernel that has no memory for a send.
#![cfg(target_os = "linux")]

use std::net::Shutdown;

use ae_net::Net;
use socket2::SockRef;

use crate::intercept::{SEND, SENDFILE, SPLICE};
use crate::rig::*;
use crate::ways::*;

suite! {
    a_send_without_memory_is_tried_again, a_send_that_waited_for_room_is_tried_again,
    segments_and_files_are_tried_again, relayed_bytes_are_tried_again,
}

fn a_send_without_memory_is_tried_again(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder());
    // Too long for io_uring's outbox, so that every variant calls `send` or `sendmsg`.
    let data = pattern(100_000);
    for errno in [libc::ENOBUFS, libc::ENOMEM] {
        SEND.fail_with(errno);
        rig.el.write(conn, &data[..99_990]).unwrap();
        for byte in &data[99_990..] {
            rig.step();
            rig.el.write(conn, [*byte]).unwrap();
        }
        rig.assert_rests();
        assert!(rig.el.timer_count() <= 1, "each write has a retry of its own");
        assert_eq!(rig.el.unsent(conn).unwrap(), data.len() as u64);
        SEND.fail_with(0);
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
        SEND.fail_with(libc::ENOBUFS);
        drain(&peer, &mut Vec::new()).unwrap();
        rig.assert_rests();
        if given_up {
            rig.el.abort(conn).unwrap();
        }
        SEND.fail_with(0);
        assert_eq!(rig.hear(&peer, 5), if given_up { &b""[..] } else { b"small" });
    }
}

fn fail_all_with(errno: i32) {
    [&SEND, &SENDFILE, &SPLICE].iter().for_each(|call| call.fail_with(errno));
}

fn segments_and_files_are_tried_again(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        let data = pattern(100_000);
        for (way, errno) in [(Way::Shared, libc::ENOBUFS), (Way::File, libc::ENOMEM)] {
            fail_all_with(errno);
            for part in data.chunks(25_000) {
                way.put(&mut rig.el, conn, part).unwrap();
            }
            rig.assert_rests();
            assert_eq!(rig.el.unsent(conn).unwrap(), data.len() as u64);
            fail_all_with(0);
            assert!(rig.hear(&peer, data.len()) == data);
        }
    });
}

/// The shortage begins while the relay holds bytes for a reader that had stalled.
fn relayed_bytes_are_tried_again(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let relay = rig.relay(kind);
        let data = pattern(LARGE);
        let sent = rig.clog(&relay.left, &data);
        fail_all_with(libc::ENOMEM);
        let mut heard = Vec::new();
        drain(&relay.right, &mut heard).unwrap();
        rig.assert_rests();
        fail_all_with(0);
        heard.extend(rig.hear(&relay.right, sent - heard.len()));
        assert!(heard == data[..sent] && rig.seen.closed.is_empty());
    });
}
