//! `send_file` from a file that answers `EAGAIN`, as one on FUSE can, while the socket has room.
#![cfg(target_os = "linux")]

use ae_net::Net;

use crate::intercept::SENDFILE;
use crate::link::*;
use crate::rig::*;
use crate::ways::*;

suite!(; unfiltered: a_file_that_sendfile_puts_off_is_copied);
#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
suite!(a_file_that_is_not_ready_is_waited_for);

fn a_file_that_sendfile_puts_off_is_copied(rig: Rig) {
    SENDFILE.fail_with(libc::EAGAIN);
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        Way::File.put(&mut rig.el, conn, &pattern(PLENTY)).unwrap();
        rig.el.close(conn).unwrap();
        rig.assert_rests();
        rig.assert_whole(&peer, PLENTY);
    });
    assert!(SENDFILE.calls() > 0);
}

#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
fn a_file_that_is_not_ready_is_waited_for(rig: Rig) {
    let fail_with = |errno| [&SENDFILE, &crate::intercept::PREAD].map(|call| call.fail_with(errno));
    rig.each_kind(|rig, kind| {
        let ((conn, peer), data) = (rig.link(kind, recorder()), pattern(PLENTY));
        fail_with(libc::EAGAIN);
        rig.el.write(conn, &data[..10]).unwrap();
        Way::File.put(&mut rig.el, conn, &data[10..]).unwrap();
        rig.assert_rests();
        assert!(rig.seen.closed.is_empty(), "{:?}", rig.seen.closed);
        assert_eq!(rig.el.queued(conn).unwrap(), PLENTY - 10);
        fail_with(0);
        assert!(rig.hear(&peer, PLENTY) == data);
    });
}
