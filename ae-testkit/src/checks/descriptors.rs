//! Adding and removing descriptors: removal, keys, ranges and the set size.

use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::support::*;

#[track_caller]
fn assert_port_is_free(address: SocketAddr) {
    let refusal = TcpStream::connect(address).expect_err("the listener still takes connections");
    assert_eq!(refusal.kind(), io::ErrorKind::ConnectionRefused);
    TcpListener::bind(address).expect("the port is still bound");
}

/// Watches a descriptor that the check closes behind the loop's back, as C programs do.
fn watch_raw(el: &mut El, object: &impl AsRawFd) -> Io<()> {
    // SAFETY: backends must tolerate a close before the removal, and nothing does I/O through this
    // key.
    let io = unsafe { el.add_raw(object.as_raw_fd()) }.unwrap();
    el.on_readable(io, |_, _, _| {}).unwrap();
    turn(el, NO_WAIT);
    io
}

pub(super) fn the_peer_sees_the_end_after_removal(kit: &Kit) {
    let mut el = kit.el();
    for turns in 0..3 {
        for (socket, mut peer) in pairs() {
            let io = el.add(socket).unwrap();
            el.on_readable(io, log_word("read")).unwrap();
            (0..turns).for_each(|_| assert_eq!(turn(&mut el, NO_WAIT), NOTHING));
            el.remove(io).unwrap();
            if !peer.local_addr().unwrap().is_unix() {
                await_ready(&peer, Mask::READABLE);
            }
            assert_eq!(peer.read(&mut [0]).unwrap(), 0);
        }
    }
}

/// A multiplexer may have queued an event for the data, which is read before the event is reported.
pub(super) fn removal_after_readiness_that_came_and_went(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    send(&peer);
    assert!((&el[io]).read(&mut [0; 64]).unwrap() > 0);
    drop(el.remove(io).unwrap());
    assert_eq!((&peer).read(&mut [0]).unwrap(), 0, "the peer sees the end");
}

pub(super) fn the_port_is_free_after_removal(kit: &Kit) {
    let mut el = kit.el();
    for round in 0..20 {
        let io = el.add(listener()).unwrap();
        el.on_readable(io, log_word("accept")).unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
        if round % 2 == 1 {
            el.disable(io, Mask::READABLE).unwrap();
        }
        let address = el.remove(io).unwrap().local_addr().unwrap();
        assert_port_is_free(address);
    }
}

pub(super) fn a_removed_socket_that_stays_open_is_silent(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("old")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    let socket = el.remove(io).unwrap();
    send(&peer);
    assert_sleeps(&mut el);
    let io = el.add(socket).unwrap();
    el.on_readable(io, log_word("new")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["new"]);
}

pub(super) fn a_close_without_deletion_spares_the_rest(kit: &Kit) {
    let mut el = kit.el();
    let ((socket, _peer), (io, peer)) = (unix_pair(), idle_socket(&mut el));
    el.on_readable(io, log_word("read")).unwrap();
    let raw = watch_raw(&mut el, &socket);
    drop(socket);
    send(&peer);
    // A backend may fail a turn over the closed descriptor, but must keep serving the others.
    let mut log = Log::new();
    let results = [(); 4].map(|()| el.turn(&mut log, NO_WAIT));
    assert!(log.len() >= 3, "{log:?} after {results:?}");
    el.remove(raw).unwrap();
    drain(&el[io]);
    assert_sleeps(&mut el);
}

pub(super) fn a_listener_closed_without_deletion_frees_its_port(kit: &Kit) {
    let mut el = kit.el();
    let listener = listener();
    let address = listener.local_addr().unwrap();
    let raw = watch_raw(&mut el, &listener);
    drop(listener);
    assert_port_is_free(address);
    el.remove(raw).unwrap();
}

pub(super) fn the_port_is_free_once_the_process_has_exited(kit: &Kit) {
    drop(kit.backend());
    for _ in 0..5 {
        let mut listener = Some(listener());
        let address = listener.as_ref().unwrap().local_addr().unwrap();
        let child = fork(|| {
            let (mut el, listener) = (kit.el(), listener.take().unwrap());
            watch_raw(&mut el, &listener);
            std::mem::forget((el, listener));
        });
        drop(listener);
        child.join();
        assert_port_is_free(address);
    }
}

pub(super) fn keys_of_another_loop_are_stale(kit: &Kit) {
    let (mut el, mut other) = (kit.el(), kit.el());
    let (io, _peer) = ready_socket(&mut el);
    // SAFETY: `el` owns the socket, and outlives `other`.
    let twin = unsafe { other.add_raw(io.fd()) }.unwrap();
    let (id, hook) = (timer(&mut el, ZERO, "mine"), el.before_sleep(|_, _| {}));
    timer(&mut other, ZERO, "other");
    other.before_sleep(|_, _| {});
    assert_refused(other.get(io), ErrorKind::StaleKey);
    assert_refused(el.on_readable(twin, log_word("read")), ErrorKind::StaleKey);
    assert_refused(el.remove(twin), ErrorKind::StaleKey);
    assert_refused(other.cancel_timer(id), ErrorKind::StaleKey);
    assert_refused(other.remove_hook(hook), ErrorKind::StaleKey);
    assert_eq!(turn(&mut other, NO_WAIT), ["other"]);
    assert_eq!(turn(&mut el, NO_WAIT), ["mine"]);
}

pub(super) fn out_of_range_is_refused_and_given_back(kit: &Kit) {
    let mut el = kit.el();
    // SAFETY: `add_raw` refuses a negative number, so the loop never uses it.
    assert_refused(unsafe { el.add_raw(-1) }, ErrorKind::OutOfRange);
    let (socket, peer) = unix_pair();
    let fd = socket.as_raw_fd() as usize;
    el.resize(fd).unwrap();
    let refusal = el.add(socket).unwrap_err();
    assert_eq!((refusal.error().kind(), el.io_count()), (ErrorKind::OutOfRange, 0));
    el.resize(fd + 1).unwrap();
    let io = el.add(refusal.into_inner()).unwrap();
    el.on_readable(io, log_word("read")).unwrap();
    // SAFETY: `add_raw` refuses a descriptor that is already in the loop, so it adds nothing.
    assert_refused(unsafe { el.add_raw(io.fd()) }, ErrorKind::InUse);
    send(&peer);
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
}

pub(super) fn descriptors_work_up_to_the_capacity(kit: &Kit) {
    let mut el = kit.el();
    let capacity = el.backend().capacity();
    let beyond = i32::try_from(capacity).unwrap_or(i32::MAX);
    // SAFETY: `add_raw` refuses a number beyond the capacity, so the loop never uses it.
    assert_refused(unsafe { el.add_raw(beyond) }, ErrorKind::OutOfRange);
    let highest = beyond.min(4000) - 1;
    allow_descriptors(highest as usize + 1);
    let (socket, peer) = unix_pair();
    let io = el.add(renumber(socket, highest)).unwrap();
    el.on_readable(io, log_word("read")).unwrap();
    send(&peer);
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
}

pub(super) fn a_refused_watch_changes_nothing(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let (io, _peer) = ready_socket(&mut el);
    spy.fail_next.set(Some(libc::ENOMEM));
    assert_refused(el.on_writable(io, log_word("refused")), ErrorKind::System);
    assert_eq!(el.interest(io).unwrap(), Mask::NONE);
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
    el.on_writable(io, log_word("write")).unwrap();
    spy.fail_next.set(Some(libc::ENOMEM));
    assert_refused(el.turn(&mut Log::new(), NO_WAIT), ErrorKind::System);
    assert_eq!(turn(&mut el, NO_WAIT), ["read", "write"]);
}

pub(super) fn the_set_size_changes_from_a_handler(kit: &Kit) {
    let mut el = kit.el();
    let sockets = [(); 4].map(|()| ready_socket(&mut el));
    let highest = sockets[3].0.fd() as usize;
    for (io, _) in &sockets {
        el.on_readable(*io, move |el, log, _| {
            el.resize(1000).unwrap();
            assert_refused(el.resize(highest), ErrorKind::InUse);
            assert_eq!(el.set_size(), 1000);
            el.resize(highest + 1).unwrap();
            log.push("read");
        })
        .unwrap();
    }
    assert_eq!(turn(&mut el, NO_WAIT), ["read"; 4]);
    // Now the first handler shrinks the set below the rest of its own batch.
    let keys = sockets.each_ref().map(|(io, _)| *io);
    for io in keys {
        el.on_readable(io, move |el, log, _| {
            keys.iter().for_each(|&io| drop(el.remove(io).unwrap()));
            el.resize(1).unwrap();
            log.push("shrunk");
        })
        .unwrap();
    }
    assert_eq!(turn(&mut el, NO_WAIT), ["shrunk"]);
    assert_sleeps(&mut el);
}

pub(super) fn a_closed_descriptor_is_refused_at_once(kit: &Kit) {
    let mut el = kit.el();
    let (socket, _peer) = unix_pair();
    // Use a high number, so that no descriptor that the backend opens reuses it after the close.
    let socket = renumber(socket, 100);
    // SAFETY: backends must tolerate a close before the removal, and nothing does I/O through this
    // key.
    let raw = unsafe { el.add_raw(socket.as_raw_fd()) }.unwrap();
    drop(socket);
    assert_refused(el.on_readable(raw, log_word("closed")), ErrorKind::System);
    assert_eq!(el.interest(raw).unwrap(), Mask::NONE);
    assert_sleeps(&mut el);
    el.remove(raw).unwrap();
}
