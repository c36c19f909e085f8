//! Taking connections and listeners out of a loop, and serving them again.

use std::io::ErrorKind;
use std::net::Shutdown;
use std::sync::mpsc;
use std::{fs, thread};

use ae_core::Mask;
use ae_net::{Conn, Detached, Net, Reason};

use crate::link::*;
use crate::rig::*;

suite! {
    waiting_clients_stay_with_a_detached_listener;
    unfiltered:
    an_echo_survives_a_move_in_every_turn, an_echo_survives_moves_between_threads,
    input_that_was_received_ahead_comes_along, output_that_the_backend_holds_comes_along,
    a_queued_file_comes_along, kept_input_comes_along_and_a_pause_does_not,
    a_half_closed_peer_gets_the_rest, a_reset_never_looks_like_an_end,
    a_refusal_leaves_the_connection_whole, a_callback_that_has_the_input_cannot_detach,
    on_close_hears_of_it_and_the_peer_does_not,
}

fn move_to(rig: &mut Rig, conn: Conn, service: Service) -> Conn {
    let detached = rig.el.detach(conn).unwrap();
    rig.el.adopt_detached(detached, service).unwrap()
}

/// Echoes whole records of 100 bytes, so that some input is usually kept.
fn records() -> Service {
    recorder().marks(10_000, 40_000).on_data(|el, _, conn, data| {
        let len = data.len() / 100 * 100;
        el.write(conn, &data[..len]).unwrap();
        len
    })
}

/// Has a peer send the pattern in pieces of many sizes, and read the echo with long breaks. `serve`
/// gets the connection in each round, and detaches it again after the given number of turns.
fn echo_through(kind: Kind, mut serve: impl FnMut(Detached, usize) -> Detached) {
    let ((own, peer), data) = (kind.pair(), pattern(PLENTY));
    own.set_send_buffer_size(16 << 10).unwrap();
    peer.set_nonblocking(true).unwrap();
    let mut detached = Detached { socket: own.into(), input: Vec::new(), output: Vec::new() };
    let (mut sent, mut heard, mut had_input, mut had_output) = (0, Vec::new(), false, false);
    for round in 0.. {
        let piece = [1, 150, 777, 1500, 33, 7000, 20_011][round % 7].min(PLENTY - sent);
        sent += stuff(&peer, &data[sent..sent + piece]);
        detached = serve(detached, round % 4);
        had_input |= !detached.input.is_empty();
        had_output |= !detached.output.is_empty();
        if round % 60 >= 40 {
            assert_eq!(take(&peer, &mut heard), None);
        }
        if heard.len() >= PLENTY {
            break;
        }
    }
    assert!(heard == data && had_input && had_output);
    assert!(detached.input.is_empty() && detached.output.is_empty());
}

fn serve(rig: &mut Rig, detached: Detached, turns: usize) -> Detached {
    let conn = rig.el.adopt_detached(detached, records()).unwrap();
    (0..turns).for_each(|_| rig.step());
    rig.el.detach(conn).unwrap()
}

fn an_echo_survives_a_move_in_every_turn(rig: Rig) {
    rig.each_kind(|rig, kind| echo_through(kind, |detached, turns| serve(rig, detached, turns)));
}

fn an_echo_survives_moves_between_threads(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let ((there, arrivals), (back, returns)) = (mpsc::channel(), mpsc::channel());
        let (name, variant) = (rig.name.clone(), rig.variant);
        let other = thread::spawn(move || {
            let mut rig = Rig::new(name, variant, crate::variants::backend(variant).unwrap());
            for (detached, turns) in arrivals {
                back.send(serve(&mut rig, detached, turns)).unwrap();
            }
        });
        echo_through(kind, move |detached, turns| {
            there.send((serve(rig, detached, turns), 3 - turns)).unwrap();
            returns.recv().unwrap()
        });
        other.join().unwrap();
    });
}

/// The hook runs after the poll, when a backend with completions has input that nobody has read.
fn input_that_was_received_ahead_comes_along(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        rig.settle();
        say(&peer, &pattern(1500));
        ae_core::wait(rig.el.socket(conn).unwrap(), Mask::READABLE, Some(ms(20))).unwrap();
        rig.el.after_sleep(move |el, seen| {
            if seen.first("moved") {
                let detached = el.detach(conn).unwrap();
                el.adopt_detached(detached, echo()).unwrap();
            }
        });
        rig.step();
        say(&peer, &pattern(2000)[1500..]);
        peer.shutdown(Shutdown::Write).unwrap();
        rig.assert_whole(&peer, 2000);
    });
}

/// Small writes go through the backend, which is left with one when the socket is full.
fn output_that_the_backend_holds_comes_along(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (mut conn, peer) = rig.link(kind, recorder());
        for (index, piece) in pattern(SOME).chunks(3000).enumerate() {
            rig.el.write(conn, piece).unwrap();
            rig.step();
            if rig.el.queued(conn).unwrap() > 0 || index % 3 == 0 {
                conn = move_to(rig, conn, recorder());
            }
        }
        rig.el.close(conn).unwrap();
        rig.assert_whole(&peer, SOME);
    });
}

fn a_queued_file_comes_along(rig: Rig) {
    let (data, place) = (pattern(PLENTY), SocketFile::new());
    fs::write(&place.0, &data).unwrap();
    let file = std::rc::Rc::new(fs::File::open(&place.0).unwrap());
    drop(place);
    for turns in [0, 3] {
        rig.each_kind(|rig, kind| {
            let (conn, peer) = rig.link(kind, recorder().marks(100, 1000).max_output(SOME));
            rig.el.write(conn, &data[..10]).unwrap();
            rig.el.send_file(conn, file.clone(), 10..PLENTY as u64 - 10).unwrap();
            rig.el.write(conn, &data[PLENTY - 10..]).unwrap();
            (0..turns).for_each(|_| rig.step());
            assert!(rig.el.detach(conn).unwrap_err().to_string().contains("max_output"));
            rig.el.set_service(conn, recorder()).unwrap();
            let conn = move_to(rig, conn, recorder());
            rig.el.close(conn).unwrap();
            rig.assert_whole(&peer, PLENTY);
        });
    }
}

fn kept_input_comes_along_and_a_pause_does_not(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, records());
        say(&peer, &pattern(130));
        assert!(rig.hear(&peer, 100) == pattern(100));
        rig.el.pause(conn).unwrap();
        say(&peer, &pattern(140)[130..]);
        rig.settle();
        let detached = rig.el.detach(conn).unwrap();
        assert!(detached.input.starts_with(&pattern(130)[100..]));
        rig.el.adopt_detached(detached, echo()).unwrap();
        assert_eq!(rig.hear(&peer, 40), pattern(140)[100..]);
    });
}

fn a_half_closed_peer_gets_the_rest(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let waits = recorder().pause_when_full(false).on_end(|_, seen, _, _| seen.log.push("end"));
        let (mut conn, peer) = rig.link(kind, waits.clone());
        peer.shutdown(Shutdown::Write).unwrap();
        rig.el.write(conn, pattern(PLENTY)).unwrap();
        for ends in 1..4 {
            rig.until(|seen| seen.count("end") == ends);
            conn = move_to(rig, conn, waits.clone());
        }
        move_to(rig, conn, recorder());
        rig.assert_whole(&peer, PLENTY);
    });
}

/// Whichever call takes the error from the socket, no owner may see an end or a clean close.
fn a_reset_never_looks_like_an_end(rig: Rig) {
    for case in 0..24 {
        let (turns, has_input, has_output, is_paused) =
            (case / 8, case & 1 > 0, case & 2 > 0, case & 4 > 0);
        let (mut rig, service) = (rig.fresh(), recorder().on_end(|_, _, _, _| panic!("an end")));
        let (conn, peer) = rig.link(Kind::Tcp, service.clone());
        rig.settle();
        is_paused.then(|| rig.el.pause(conn).unwrap());
        has_input.then(|| say(&peer, b"cut sh"));
        reset(peer);
        ae_core::wait(rig.el.socket(conn).unwrap(), Mask::READABLE, Some(ms(20))).unwrap();
        has_output.then(|| rig.el.write(conn, "reply").unwrap());
        (0..turns).for_each(|_| rig.step());
        match rig.el.detach(conn) {
            Err(_) => _ = rig.el.resume(conn),
            Ok(detached) => {
                assert!(matches!(rig.reason(), Reason::Detached));
                if let Err(error) = rig.el.adopt_detached(detached, service) {
                    assert_eq!(error.kind(), ErrorKind::NotConnected, "case {case}");
                    continue;
                }
            }
        }
        let reason = rig.reason();
        assert!(matches!(reason, Reason::Error(_)), "case {case}: {reason:?}");
    }
}

fn a_refusal_leaves_the_connection_whole(rig: Rig) {
    struct Plain;
    impl ae_net::Filter for Plain {
        fn read(&mut self, from: &mut dyn std::io::Read, to: &mut [u8]) -> std::io::Result<usize> {
            from.read(to)
        }
        fn write(&mut self, _: &[std::io::IoSlice<'_>]) -> std::io::Result<usize> {
            unreachable!("nothing is written")
        }
        fn has_output(&self) -> bool {
            false
        }
        fn flush(&mut self, _: &mut dyn std::io::Write) -> std::io::Result<()> {
            Ok(())
        }
    }
    fn assert_refused(rig: &mut Rig, conn: Conn, why: &str) {
        let error = rig.el.detach(conn).unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(why),
            "{error}"
        );
    }

    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder().filter(|_| Ok(Plain)));
        say(&peer, b"filtered");
        assert_refused(rig, conn, "filter");
        rig.until(|seen| seen.input == b"filtered");

        let ((a, from), (b, to)) = (rig.link(kind, recorder()), rig.link(kind, recorder()));
        rig.el.relay(a, b).unwrap();
        say(&from, &pattern(1000));
        assert_refused(rig, a, "relayed");
        assert_refused(rig, b, "relayed");
        from.shutdown(Shutdown::Write).unwrap();
        rig.assert_whole(&to, 1000);

        for finish in [Loop::close, Loop::close_write] {
            let (conn, peer) = rig.link(kind, recorder());
            rig.el.write(conn, pattern(SOME)).unwrap();
            finish(&mut rig.el, conn).unwrap();
            rig.settle();
            assert_refused(rig, conn, "closing");
            rig.assert_whole(&peer, SOME);
        }
    });
}

/// The callback does what the error advises.
fn a_callback_that_has_the_input_cannot_detach(mut rig: Rig) {
    let (_, peer) = rig.tcp(recorder().on_data(|el, _, conn, _| {
        assert_eq!(el.detach(conn).unwrap_err().kind(), ErrorKind::InvalidInput);
        el.write(conn, "<").and_then(|_| el.pause(conn)).unwrap();
        el.call_after(ms(0), move |el, _| {
            let detached = el.detach(conn).unwrap();
            let service = echo().on_end(|el, _, conn, _| {
                assert_eq!(el.detach(conn).unwrap_err().kind(), ErrorKind::InvalidInput);
                el.write(conn, ">").and_then(|_| el.close(conn)).unwrap();
            });
            el.adopt_detached(detached, service).unwrap();
        });
        1
    }));
    say(&peer, b"-rest");
    peer.shutdown(Shutdown::Write).unwrap();
    assert_eq!(rig.hear_all(&peer), b"<rest>");
}

fn on_close_hears_of_it_and_the_peer_does_not(mut rig: Rig) {
    let (conn, peer) = rig.tcp(recorder());
    rig.el.write(conn, "unsent").unwrap();
    let detached = rig.el.detach(conn).unwrap();
    assert_eq!((&rig.seen.log[..], &detached.output[..]), (&["open"][..], &b"unsent"[..]));
    assert_eq!(rig.el.detach(conn).unwrap_err().kind(), ErrorKind::NotConnected);
    assert!(matches!(rig.reason(), Reason::Detached));
    assert_eq!((rig.el.connection_count(), rig.el.io_count(), rig.el.memory_in_use()), (0, 0, 0));
    rig.settle();
    assert_eq!(rig.seen.log, ["open", "close"]);
    drop(rig);
    let mut heard = Vec::new();
    assert_eq!((take(&peer, &mut heard), heard.len()), (None, 0));
    drop(detached);
    assert_eq!(take_all(&peer), (heard, End::Normal));
}

fn waiting_clients_stay_with_a_detached_listener(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (place, _file) = kind.place();
        let listener = rig.el.listen(place, recorder()).unwrap();
        let address = rig.el.listener_address(listener).unwrap();
        rig.settle();
        let before = dial_small(&address);
        let socket = rig.el.detach_listener(listener).unwrap();
        let meanwhile = dial_small(&address);
        rig.el.detach_listener(listener).unwrap_err();
        rig.settle();
        assert!(rig.seen.log.is_empty());
        let mut next = rig.fresh();
        next.el.adopt_listener(socket, echo()).unwrap();
        for peer in [before, meanwhile] {
            say(&peer, b"here");
            assert_eq!(next.hear(&peer, 4), b"here");
        }
    });
}
