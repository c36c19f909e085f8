//! A process that was started without its standard streams, and later points them somewhere.

use std::fs::File;
use std::os::fd::AsRawFd;

use ae_net::Net;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use crate::link::*;
use crate::rig::*;

suite!(listeners_and_outgoing_sockets_stay_above_stdio);

pub(crate) fn close_stdin() {
    nix::unistd::close(0).unwrap();
}

#[track_caller]
pub(crate) fn assert_stdin_is_free() {
    assert_eq!(File::open("/dev/null").unwrap().as_raw_fd(), 0, "something has taken descriptor 0");
}

fn listeners_and_outgoing_sockets_stay_above_stdio(mut rig: Rig) {
    close_stdin();
    for kind in KINDS {
        let (place, _file) = kind.place();
        let listener = rig.el.listen(place, echo()).unwrap();
        assert_stdin_is_free();
        let conn = rig.el.connect(rig.el.listener_address(listener).unwrap(), recorder()).unwrap();
        assert_stdin_is_free();
        let flags = fcntl(rig.el.socket(conn).unwrap(), FcntlArg::F_GETFD).unwrap();
        assert_ne!(flags & FdFlag::FD_CLOEXEC.bits(), 0);

        let _null = File::open("/dev/null").unwrap();
        rig.el.write(conn, b"hello").unwrap();
        rig.until(|seen| seen.input == b"hello");
        rig.seen.input.clear();
    }
}
