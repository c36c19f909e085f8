//! What the kernel keeps of a descriptor that is closed before its deletion, as C programs do, while
//! a copy of it lives on, as in a forked child.

use std::net::TcpStream;

use crate::support::*;

pub(super) fn a_listener_closed_before_its_deletion_starves_nothing(kit: &Kit) {
    let mut el = kit.el();
    let (kept, closed) = (el.add(listener()).unwrap(), listener());
    el.on_readable(kept, note("kept")).unwrap();
    let copy = closed.try_clone().unwrap();
    // SAFETY: this breaks the promise to keep it open on purpose. The loop never uses the number.
    let raw = unsafe { el.add_raw(closed.as_raw_fd()) }.unwrap();
    el.on_readable(raw, note("closed")).unwrap();
    assert_eq!(turn(&mut el, AT_ONCE), NOTHING);
    drop(closed);
    el.remove(raw).unwrap();
    let _unserved = TcpStream::connect(copy.local_addr().unwrap()).unwrap();
    await_ready(&copy, Mask::READABLE);

    // A poll that never returns runs into the check's deadline.
    timer(&mut el, NAP, "timer");
    let mut log = Log::new();
    while log.is_empty() {
        log = turn(&mut el, Turn::FULL);
    }
    assert_eq!(log, ["timer"]);
    assert_eq!(turn(&mut el, AT_ONCE), NOTHING);

    let _client = TcpStream::connect(el[kept].local_addr().unwrap()).unwrap();
    await_ready(&el[kept], Mask::READABLE);
    assert_eq!(turn(&mut el, AT_ONCE), ["kept"]);
}
