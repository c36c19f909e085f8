//! A timeout judges the peer, and not the loop.

use std::net::TcpListener;
use std::thread::sleep;

use ae_core::Turn;
use ae_net::{Net, Reason};
use socket2::{Socket, Type};

use crate::link::*;
use crate::needs::Need;
use crate::rig::*;
use crate::timeouts::in_time;

suite! {
    reading_from_the_kernels_queue_is_not_idling, a_reader_that_stops_idles_after_all,
    a_connect_that_succeeded_during_a_stall_opens,
    a_connect_that_succeeded_opens_though_only_timers_run,
    the_last_input_is_offered_though_only_timers_run, a_connect_that_failed_during_a_stall_says_why,
    reading_during_a_stall_beats_the_close_timeout, a_reply_from_a_slow_handler_is_sent,
    reading_an_earlier_owners_output_is_not_idling,
}

fn reading_from_the_kernels_queue_is_not_idling(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::SendQueue, kind) {
            return;
        }
        in_time(rig, |rig, timeout| {
            *rig = rig.fresh();
            let (conn, peer) = rig.link(kind, echo().idle_timeout(timeout));
            widen(&rig.el, conn);
            if rig.el.write(conn, pattern(SOME)).is_err() {
                return false;
            }
            let sipped = rig.sip(&peer, SOME, timeout, b"");
            if !rig.seen.closed.is_empty() {
                assert!(sipped.late, "{:?} while the peer was reading", rig.seen.closed);
                return false;
            }
            say(&peer, b"next");
            assert_eq!(rig.hear(&peer, 4), b"next");
            true
        });
    });
}

fn reading_an_earlier_owners_output_is_not_idling(mut rig: Rig) {
    if rig.lacks(Need::SendQueue, Kind::Tcp) {
        return;
    }
    in_time(&mut rig, |rig, timeout| {
        *rig = rig.fresh();
        let (own, peer) = Kind::Tcp.pair();
        own.set_send_buffer_size(WIDE_BUFFER).and_then(|()| own.set_nonblocking(true)).unwrap();
        let len = own.send(&pattern(SOME)).unwrap();
        rig.el.adopt(own, recorder().idle_timeout(timeout)).unwrap();
        let sipped = rig.sip(&peer, len, timeout, b"");
        let is_open = rig.seen.closed.is_empty();
        assert!(is_open || sipped.late, "{:?} while the peer was reading", rig.seen.closed);
        is_open
    });
}

fn a_reader_that_stops_idles_after_all(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::SendQueue, kind) {
            return;
        }
        in_time(rig, |rig, timeout| {
            let (conn, peer) = rig.link(kind, recorder().idle_timeout(timeout));
            widen(&rig.el, conn);
            let written = rig.el.write(conn, pattern(SOME));
            let start = rig.el.now();
            let sipped = rig.sip(&peer, 80_000, timeout, b"");
            assert!(matches!(rig.reason(), Reason::IdleTimeout));
            let waited = rig.el.now() - start >= timeout * 7 / 5;
            assert!(waited || sipped.late || written.is_err(), "the reads did not count");
            waited
        });
    });
}

fn a_connect_that_succeeded_during_a_stall_opens(rig: Rig) {
    for stall_after_the_poll in [false, true] {
        rig.each_kind(|rig, kind| {
            let (place, _file) = kind.place();
            let address = system_address(&place);
            let server = Socket::new(address.domain(), Type::STREAM, None).unwrap();
            server.bind(&address).and_then(|()| server.listen(4)).unwrap();
            let target = server.local_addr().unwrap().as_socket().map_or(place, Into::into);
            let connect = move |el: &mut Loop, _: &mut Seen| {
                el.connect(target, recorder().connect_timeout(ms(5))).unwrap();
                let accepted = server.accept().unwrap();
                sleep(ms(15));
                el.call_after(HOUR, move |_, _| drop(accepted));
            };
            if stall_after_the_poll {
                rig.el.call_after(ms(0), connect);
            } else {
                connect(&mut rig.el, &mut rig.seen);
            }
            rig.until(|seen| !seen.log.is_empty());
            rig.settle();
            assert_eq!(rig.seen.log, ["open"], "{:?}", rig.seen.closed);
        });
    }
}

/// The timers of a nested turn and those of the turn around it run with no poll between them too.
fn a_connect_that_succeeded_opens_though_only_timers_run(mut rig: Rig) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    rig.el.connect(server.local_addr().unwrap(), recorder().connect_timeout(ms(5))).unwrap();
    let _accepted = server.accept().unwrap();
    while rig.seen.log.is_empty() {
        rig.el.turn(&mut rig.seen, Turn::TIME_EVENTS).unwrap();
    }
    assert_eq!(rig.seen.log, ["open"], "{:?}", rig.seen.closed);
}

fn the_last_input_is_offered_though_only_timers_run(mut rig: Rig) {
    let (conn, peer) = rig.link(Kind::Tcp, recorder());
    rig.el.pause(conn).unwrap();
    rig.settle();
    say(&peer, b"last words");
    reset(peer);
    rig.el.write(conn, b"answer").and_then(|_| rig.el.resume(conn)).unwrap();
    for _ in 0..10 {
        rig.el
            .turn(&mut rig.seen, Turn::TIME_EVENTS | Turn::BEFORE_SLEEP | Turn::DONT_WAIT)
            .unwrap();
    }
    assert!(matches!(rig.reason(), Reason::Error(_)));
    assert_eq!(rig.seen.input, b"last words");
}

fn a_connect_that_failed_during_a_stall_says_why(mut rig: Rig) {
    // The port of a connected socket is taken, and nothing listens on it.
    let (_own, deaf) = Kind::Tcp.pair();
    let address = deaf.local_addr().unwrap().as_socket().unwrap();
    rig.el.connect(address, recorder().connect_timeout(ms(5))).unwrap();
    sleep(ms(30));
    let Reason::ConnectFailed(error) = rig.reason() else { panic!("it opened") };
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionRefused);
}

fn reading_during_a_stall_beats_the_close_timeout(rig: Rig) {
    rig.each_kind(|rig, kind| {
        in_time(rig, |rig, timeout| {
            *rig = rig.fresh();
            let (conn, peer) = rig.link(kind, recorder().close_timeout(timeout));
            rig.el.write(conn, pattern(SOME)).unwrap();
            let start = rig.el.now();
            rig.el.close(conn).unwrap();
            rig.settle();
            if rig.el.now() - start >= timeout {
                return false;
            }
            sleep(timeout);
            let (woken, mut heard) = (rig.el.now(), Vec::new());
            take(&peer, &mut heard);
            heard.extend(rig.hear_end(&peer).0);
            drop(peer);
            let (reason, late) = (rig.reason(), rig.el.now() - woken >= timeout);
            let right = matches!(reason, Reason::Closed) && heard == pattern(SOME);
            assert!(right || late, "{reason:?} after {} bytes", heard.len());
            right
        });
    });
}

/// The timeout is due when the handler returns, and the reply has had no chance to leave.
fn a_reply_from_a_slow_handler_is_sent(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = recorder().idle_timeout(ms(10)).on_data(|el, _, conn, data| {
            sleep(ms(25));
            el.write(conn, pattern(100)).unwrap();
            data.len()
        });
        let (own, peer) = kind.pair();
        peer.set_nonblocking(true).unwrap();
        say(&peer, b"?");
        ae_core::wait(&own, ae_core::Mask::READABLE, None).unwrap();
        rig.el.adopt(own, service).unwrap();
        rig.assert_whole(&peer, 100);
        assert!(matches!(rig.reason(), Reason::IdleTimeout));
    });
}
