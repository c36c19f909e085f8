//! File events: which handlers are called, and in what order.

use std::fs::File;
use std::net::{Shutdown, TcpStream};

use crate::support::*;

pub(super) fn level_triggered(kit: &Kit) {
    let mut el = kit.el();
    for (socket, mut peer) in pairs() {
        let io = el.add(socket).unwrap();
        el.on_readable(io, |el, log, event| {
            (&el[event.io()]).read_exact(&mut [0]).unwrap();
            log.push("read");
        })
        .unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
        peer.write_all(b"abc").unwrap();
        for _ in 0..3 {
            assert_eq!(turn(&mut el, Turn::FULL), ["read"]);
        }
        assert_sleeps(&mut el);
        el.remove(io).unwrap();
    }
}

pub(super) fn a_listener_fires_until_accepted(kit: &Kit) {
    let mut el = kit.el();
    let io = el.add(listener()).unwrap();
    el.on_readable(io, log_word("accept")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    let _client = TcpStream::connect(el[io].local_addr().unwrap()).unwrap();
    assert_eq!(turn(&mut el, Turn::FULL), ["accept"]);
    assert_eq!(turn(&mut el, NO_WAIT), ["accept"]);
    el[io].accept().unwrap();
    assert_sleeps(&mut el);
}

pub(super) fn directions_are_separate(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_refused(el.enable(io, Mask::WRITABLE), ErrorKind::InvalidInput);
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
    el.on_writable(io, log_word("write")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["read", "write"]);
    el.disable(io, Mask::READABLE).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["write"]);
    el.set_interest(io, Mask::READABLE).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
    el.disable(io, Mask::READABLE).unwrap();
    assert_sleeps(&mut el);
    el.enable(io, Mask::BOTH).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["read", "write"]);
}

pub(super) fn a_dropped_direction_does_not_end_the_sleep(kit: &Kit) {
    for dropped in [Mask::READABLE, Mask::WRITABLE, Mask::BOTH] {
        let mut el = kit.el();
        let (io, peer) = idle_socket(&mut el);
        fill(&el[io]);
        el.on_ready(io, Mask::BOTH, log_ready).unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
        el.disable(io, dropped).unwrap();
        let make_ready = || if dropped.is_readable() { send(&peer) } else { drain(&peer) };
        let child = fork_delayed(make_ready);
        timer(&mut el, 4 * SHORT_SLEEP, "slept");
        assert_eq!(turn(&mut el, Turn::FULL), ["slept"], "dropped {dropped:?}");
        child.join();
        assert_sleeps(&mut el);
        el.enable(io, dropped).unwrap();
        assert_eq!(turn(&mut el, NO_WAIT).len(), 1);
    }
}

pub(super) fn readiness_from_before_a_drop_does_not_end_the_sleep(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    fill(&el[io]);
    el.on_ready(io, Mask::BOTH, log_ready).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    send(&peer);
    el.disable(io, Mask::READABLE).unwrap();
    assert_sleeps(&mut el);
}

pub(super) fn many_dropped_directions_are_not_counted(kit: &Kit) {
    let mut el = kit.el();
    let pairs: Vec<_> = (0..40).map(|_| idle_socket(&mut el)).collect();
    for &(io, _) in &pairs {
        fill(&el[io]);
        el.on_ready(io, Mask::BOTH, log_word("called")).unwrap();
    }
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    for (io, peer) in &pairs {
        send(peer);
        el.disable(*io, Mask::READABLE).unwrap();
    }
    assert_eq!(el.turn(&mut Log::new(), NO_WAIT).unwrap(), 0);
}

pub(super) fn the_barrier_puts_write_first(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_writable(io, log_word("write")).unwrap();
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["read", "write"]);
    el.enable(io, Mask::BARRIER).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["write", "read"]);
    el.disable(io, Mask::WRITABLE).unwrap();
    assert_eq!(el.interest(io).unwrap(), Mask::READABLE);
    el.enable(io, Mask::WRITABLE).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["read", "write"]);
}

pub(super) fn the_barrier_holds_a_reply_until_the_hook(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.before_sleep(|_, log| log.push("sync"));
    el.on_readable(io, |el, log, event| {
        drain(&el[event.io()]);
        log.push("request");
    })
    .unwrap();
    el.on_ready(io, Mask::WRITABLE | Mask::BARRIER, |el, log, _| {
        if log.contains(&"request") {
            log.push("reply");
            el.stop();
        }
    })
    .unwrap();
    assert_eq!(run_until_idle(&mut el), ["sync", "request", "sync", "reply"]);
}

pub(super) fn one_handler_is_called_once(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    for mask in [Mask::BOTH, Mask::BOTH | Mask::BARRIER] {
        el.on_ready(io, mask, log_ready).unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), ["both"]);
    }
    drain(&el[io]);
    assert_eq!(turn(&mut el, NO_WAIT), ["write"]);
}

pub(super) fn directions_that_come_apart_are_merged(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    el.on_ready(io, Mask::BOTH, log_ready).unwrap();
    for steps in [[send, drain], [drain, send]] {
        drain(&el[io]);
        fill(&el[io]);
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
        for step in steps {
            step(&peer);
            sleep(MS);
        }
        let mut log = Log::new();
        assert_eq!(el.turn(&mut log, NO_WAIT).unwrap(), 1);
        assert_eq!(log, ["both"]);
    }
}

pub(super) fn data_before_a_close_is_read(kit: &Kit) {
    let mut el = kit.el();
    for (socket, peer) in pairs() {
        let io = el.add(socket).unwrap();
        el.on_readable(io, |el, log, event| {
            if (&el[event.io()]).read(&mut [0]).unwrap() == 1 {
                return log.push("data");
            }
            log.push("end");
            el.remove(event.io()).unwrap();
        })
        .unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
        send(&peer);
        drop(peer);
        assert_eq!(run_until_idle(&mut el), ["data", "end"]);
    }
}

pub(super) fn a_reset_wakes_what_is_registered(kit: &Kit) {
    for (mask, word) in [(Mask::READABLE, "read"), (Mask::WRITABLE, "write"), (Mask::BOTH, "both")]
    {
        for (socket, peer) in pairs() {
            let mut el = kit.el();
            fill(&socket);
            let io = el.add(socket).unwrap();
            el.on_ready(io, mask, log_ready).unwrap();
            turn(&mut el, NO_WAIT);
            // On Linux, closing with data unread sends a reset. The BSDs also need a linger time of
            // zero.
            await_ready(&peer, Mask::READABLE);
            peer.set_linger(Some(ZERO)).unwrap();
            drop(peer);
            await_ready(&el[io], Mask::READABLE);
            assert_eq!(turn(&mut el, Turn::FULL), [word]);
            assert_eq!(turn(&mut el, NO_WAIT), [word]);
        }
    }
}

pub(super) fn a_broken_pipe_wakes_either_end(kit: &Kit) {
    for gone_before in [true, false] {
        let mut el = kit.el();
        let ((reader, other_writer), (other_reader, writer)) =
            (io::pipe().unwrap(), io::pipe().unwrap());
        socket2::SockRef::from(&writer).set_nonblocking(true).unwrap();
        fill(&writer);
        let others = (!gone_before).then_some((other_reader, other_writer));
        let (reader, writer) = (el.add(reader).unwrap(), el.add(writer).unwrap());
        el.on_readable(reader, log_ready).unwrap();
        el.on_writable(writer, log_ready).unwrap();
        if let Some(others) = others {
            assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
            drop(others);
        }
        for _ in 0..2 {
            assert_eq!(sorted(turn(&mut el, NO_WAIT)), ["read", "write"]);
        }
    }
}

pub(super) fn a_half_close_is_not_writability(kit: &Kit) {
    for (socket, peer) in pairs() {
        let mut el = kit.el();
        let io = el.add(socket).unwrap();
        el.on_writable(io, log_word("write")).unwrap();
        fill(&el[io]);
        turn(&mut el, NO_WAIT);
        peer.shutdown(Shutdown::Write).unwrap();
        // TCP frees send buffer space as acknowledgements arrive, so staying full takes a few
        // fills.
        let slept = (0..20).any(|_| {
            fill(&el[io]);
            let start = cpu_time();
            let limit = timer(&mut el, scaled(5 * SHORT_SLEEP), "slept");
            let log = turn(&mut el, Turn::FULL);
            assert!(log == ["slept"] || is_ready(&el[io], Mask::WRITABLE), "woken: {log:?}");
            assert!(cpu_time() - start < scaled(2 * SHORT_SLEEP), "the backend spins");
            el.cancel_timer(limit).is_err() && log == ["slept"]
        });
        assert!(slept, "the socket never stayed full");
        let _reader = fork_delayed(|| {
            loop {
                drain(&peer);
                sleep(MS);
            }
        });
        assert_eq!(turn(&mut el, Turn::FULL), ["write"]);
    }
}

pub(super) fn what_was_deleted_does_not_fire(kit: &Kit) {
    let mut el = kit.el();
    let ((a, _a), (b, _b)) = (ready_socket(&mut el), ready_socket(&mut el));
    for (this, other) in [(a, b), (b, a)] {
        el.on_writable(this, log_word("write")).unwrap();
        el.on_readable(this, move |el, log, _| {
            log.push("read");
            el.disable(this, Mask::WRITABLE).unwrap();
            el.remove(other).unwrap();
        })
        .unwrap();
    }
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
}

pub(super) fn a_reused_number_does_not_get_the_old_event(kit: &Kit) {
    let mut el = kit.el();
    let ((a, _a), (b, _b)) = (ready_socket(&mut el), ready_socket(&mut el));
    let (socket, peer) = unix_pair();
    for (this, other) in [(a, b), (b, a)] {
        let socket = socket.try_clone().unwrap();
        el.on_readable(this, move |el, log, _| {
            log.push("old");
            let copy = socket.try_clone().unwrap();
            drain(&el[this]);
            el.remove(other).unwrap();
            let new = el.add(renumber(copy, other.fd())).unwrap();
            el.on_readable(new, log_word("new")).unwrap();
        })
        .unwrap();
    }
    assert_eq!(turn(&mut el, NO_WAIT), ["old"]);
    assert_sleeps(&mut el);
    send(&peer);
    assert_eq!(turn(&mut el, NO_WAIT), ["new"]);
}

pub(super) fn a_number_reused_between_turns_starts_afresh(kit: &Kit) {
    let mut el = kit.el();
    let ((old, old_peer), (socket, peer)) = (idle_socket(&mut el), unix_pair());
    el.on_readable(old, log_word("old")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    send(&old_peer);
    el.remove(old).unwrap();
    let new = el.add(renumber(socket, old.fd())).unwrap();
    el.on_readable(new, log_word("new")).unwrap();
    assert_refused(el.remove(old), ErrorKind::StaleKey);
    assert_refused(el.disable(old, Mask::BOTH), ErrorKind::StaleKey);
    assert_sleeps(&mut el);
    send(&peer);
    assert_eq!(turn(&mut el, NO_WAIT), ["new"]);
}

pub(super) fn regular_files_are_always_ready(kit: &Kit) {
    let mut el = kit.el();
    for path in [std::env::current_exe().unwrap(), "/dev/null".into()] {
        let io = el.add(File::open(path).unwrap()).unwrap();
        el.on_readable(io, log_ready).unwrap();
        assert_eq!(turn(&mut el, Turn::FULL), ["read"]);
        el.on_ready(io, Mask::BOTH, log_ready).unwrap();
        assert_eq!(turn(&mut el, Turn::FULL), ["both"]);
        el.disable(io, Mask::BOTH).unwrap();
        assert_sleeps(&mut el);
        el.remove(io).unwrap();
    }
}

pub(super) fn nothing_starves(kit: &Kit) {
    let mut el = kit.el();
    let count = el.backend().capacity().min(3000) - 100;
    allow_descriptors(count + 100);
    let (socket, peer) = unix_pair();
    send(&peer);
    let waiting = Rc::new(std::cell::Cell::new(count));
    for _ in 0..count {
        let io = el.add(socket.try_clone().unwrap()).unwrap();
        let (waiting, mut calls) = (Rc::clone(&waiting), 0);
        el.on_readable(io, move |_, _, _| {
            calls += 1;
            waiting.set(waiting.get() - usize::from(calls == 3));
        })
        .unwrap();
    }
    for _ in 0..3 {
        timer(&mut el, ZERO, "timer");
        assert_eq!(turn(&mut el, Turn::FULL), ["timer"]);
    }
    assert_eq!(waiting.get(), 0, "descriptors missed a turn");
}
