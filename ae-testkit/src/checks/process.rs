//! The loop and its process: descriptors of its own, and forks.

use crate::support::*;

pub(super) fn own_descriptors_are_close_on_exec(kit: &Kit) {
    let before = open_descriptors();
    let mut el = kit.el();
    let inherited = || open_descriptors().into_iter().find(|fd| !fd.1 && !before.contains(fd));
    let (io, _peer) = ready(&mut el);
    el.on_readable(io, note("read")).unwrap();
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
        let (io, mut peer) = quiet(&mut el);
        el.on_readable(io, note("read")).unwrap();
        turn(&mut el, AT_ONCE);
        drop(el);
        assert_eq!(peer.read(&mut [0]).expect("the socket is still open"), 0);
    }
    assert_eq!(open_descriptors(), before);
}

pub(super) fn a_drop_in_a_child_spares_the_parent(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = quiet(&mut el);
    el.on_readable(io, note("read")).unwrap();
    assert_eq!(turn(&mut el, AT_ONCE), NOTHING);
    let mut inherited = Some(el);
    fork(|| drop(inherited.take())).join();
    let mut el = inherited.unwrap();
    assert_sleeps(&mut el);
    send(&peer);
    assert_eq!(turn(&mut el, AT_ONCE), ["read"]);
}

pub(super) fn a_child_goes_on_after_rebuilding(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = quiet(&mut el);
    el.on_readable(io, note("read")).unwrap();
    assert_eq!(turn(&mut el, AT_ONCE), NOTHING);
    // This change has not reached the backend when the process forks.
    el.on_writable(io, note("write")).unwrap();
    timer(&mut el, ZERO, "timer");
    note_hooks(&mut el);
    let everything = ["before", "after", "read", "write", "timer"];
    fork(|| {
        el.after_fork().unwrap();
        send(&peer);
        assert_eq!(turn(&mut el, Turn::FULL), everything);
        el.remove(io).unwrap();
        timer(&mut el, MS, "alone");
        assert!(finish(&mut el).contains(&"alone"));
    })
    .join();
    assert_eq!(turn(&mut el, AT_ONCE), everything);
}

pub(super) fn a_rebuilt_child_shares_nothing_with_the_parent(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = quiet(&mut el);
    el.on_readable(io, note("read")).unwrap();
    assert_eq!(turn(&mut el, AT_ONCE), NOTHING);
    fork(|| {
        el.after_fork().unwrap();
        el.remove(io).unwrap();
        assert_sleeps(&mut el);
    })
    .join();
    // The parent changes no interest, because that could mend what the child took away.
    send(&peer);
    assert_eq!(turn(&mut el, AT_ONCE), ["read"], "the child's removal reached the parent");
}
