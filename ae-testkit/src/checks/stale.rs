//! Stale kernel registrations. One is left when a descriptor is closed before it is removed from
//! the loop, as C programs do, while a duplicate stays open, as in a forked child.

use std::net::TcpStream;

use crate::support::*;

pub(super) fn a_listener_closed_before_its_deletion_starves_nothing(kit: &Kit) {
    let mut el = kit.el();
    let (kept, closed) = (el.add(listener()).unwrap(), listener());
    el.on_readable(kept, log_word("kept")).unwrap();
    let copy = closed.try_clone().unwrap();
    // SAFETY: the check closes the descriptor early on purpose, against the contract of `add_raw`.
    // The loop does no I/O on the number.
    let raw = unsafe { el.add_raw(closed.as_raw_fd()) }.unwrap();
    el.on_readable(raw, log_word("closed")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    drop(closed);
    el.remove(raw).unwrap();
    let _unserved = TcpStream::connect(copy.local_addr().unwrap()).unwrap();
    await_ready(&copy, Mask::READABLE);

    // If the stale registration keeps the poll from returning, the check fails at its deadline.
    timer(&mut el, SHORT_SLEEP, "timer");
    let mut log = Log::new();
    while log.is_empty() {
        log = turn(&mut el, Turn::FULL);
    }
    assert_eq!(log, ["timer"]);
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);

    let _client = TcpStream::connect(el[kept].local_addr().unwrap()).unwrap();
    await_ready(&el[kept], Mask::READABLE);
    assert_eq!(turn(&mut el, NO_WAIT), ["kept"]);
}
