//! The loop and its process: descriptors of its own, and forks.

use crate::support::*;

pub(super) fn own_descriptors_are_close_on_exec(kit: &Kit) {
    let before = open_descriptors();
    let mut el = kit.el();
    let inherited = || open_descriptors().into_iter().find(|fd| !fd.1 && !before.contains(fd));
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    turn(&mut el, Turn::FULL);
    assert_eq!(inherited(), None);
    fork(|| {
        el.after_fork().unwrap();
        assert_eq!(inherited(), None);
    })
    .join();
}

pub(super) fn dropping_the_loop_closes_everything(kit: &Kit) {
    let before = open_descriptors();
    for _ in 0..8 {
        let mut el = kit.el();
        let (io, mut peer) = idle_socket(&mut el);
        el.on_readable(io, log_word("read")).unwrap();
        turn(&mut el, NO_WAIT);
        drop(el);
        assert_eq!(peer.read(&mut [0]).expect("the socket is still open"), 0);
    }
    assert_eq!(open_descriptors(), before);
}

pub(super) fn a_drop_in_a_child_spares_the_parent(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    let mut inherited = Some(el);
    fork(|| drop(inherited.take())).join();
    let mut el = inherited.unwrap();
    assert_sleeps(&mut el);
    send(&peer);
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
}

pub(super) fn a_child_goes_on_after_rebuilding(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    // Adding the write handler is a batched change, which has not reached the backend at the fork.
    el.on_writable(io, log_word("write")).unwrap();
    timer(&mut el, ZERO, "timer");
    add_logging_hooks(&mut el);
    let everything = ["before", "after", "read", "write", "timer"];
    fork(|| {
        el.after_fork().unwrap();
        send(&peer);
        assert_eq!(turn(&mut el, Turn::FULL), everything);
        el.remove(io).unwrap();
        timer(&mut el, MS, "alone");
        assert!(run_until_idle(&mut el).contains(&"alone"));
    })
    .join();
    assert_eq!(turn(&mut el, NO_WAIT), everything);
}

pub(super) fn a_rebuilt_child_shares_nothing_with_the_parent(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    fork(|| {
        el.after_fork().unwrap();
        el.remove(io).unwrap();
        assert_sleeps(&mut el);
    })
    .join();
    // The parent changes no interest here, because a change could restore the registration that the
    // child removed, and so hide the bug.
    send(&peer);
    assert_eq!(turn(&mut el, NO_WAIT), ["read"], "the child's removal reached the parent");
}
