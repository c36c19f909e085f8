//! Shared buffers and files obey the rules of `write` on commit, the marks, timeouts and closing.

use std::cell::{Cell, RefCell};
use std::net::Shutdown;
use std::rc::Rc;

use ae_net::{Conn, Flow, Net, Reason};

use crate::link::*;
use crate::needs::Need;
use crate::rig::*;
use crate::timeouts::{in_time, timed_out};
use crate::ways::*;

suite! {
    nothing_leaves_before_the_hook, they_count_towards_the_marks, nothing_is_nothing,
    a_fed_reply_outlasts_a_half_close, they_can_be_queued_while_connecting,
    a_graceful_end_sends_everything, a_cut_is_a_reset, a_peer_that_goes_away_is_an_error,
    a_stalled_reader_times_out, a_slow_reader_is_not_idle, a_turn_sends_a_bounded_amount,
}

fn nothing_leaves_before_the_hook(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        let (written, synced) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
        let total = Rc::clone(&written);
        let service = recorder().pause_when_full(false).on_data(move |el, _, conn, data| {
            let len = [10, 5000, 100_000][usize::from(data[0])];
            total.set(total.get() + len);
            way.put(el, conn, &vec![0; len]).unwrap();
            1
        });
        let (_, peer) = rig.link(kind, service);
        let heard = Rc::new(RefCell::new(Vec::new()));
        let (watcher, tally, safe) = (peer.try_clone().unwrap(), heard.clone(), synced.clone());
        let check = Rc::new(move || {
            drain(&watcher, &mut tally.borrow_mut()).unwrap();
            assert!(tally.borrow().len() <= safe.get(), "output left before it was synced");
        });
        let before = Rc::clone(&check);
        rig.el.before_sleep(move |_, _| {
            before();
            synced.set(written.get());
        });
        rig.el.after_sleep(move |_, _| check());
        // After a long reply, requests come in the same turns as room in the blocked socket.
        for request in [0, 1, 2, 0, 1, 0, 1, 0, 1, 2, 0, 1] {
            say(&peer, &[request]);
            rig.step();
        }
        while heard.borrow().len() < 5 * 5010 + 200_000 {
            rig.step();
        }
        assert_eq!(heard.borrow().len(), 5 * 5010 + 200_000);
    });
}

fn they_count_towards_the_marks(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        let service = recorder().marks(10_000, 50_000).on_drained(|el, seen, conn| {
            assert!(el.queued(conn).unwrap() <= 10_000);
            seen.log.push("drained");
        });
        let (conn, peer) = rig.link(kind, service);
        let data = pattern(PLENTY);
        assert_eq!(way.put(&mut rig.el, conn, &data[..49_999]).unwrap(), Flow::Open);
        assert_eq!(way.put(&mut rig.el, conn, &data[49_999..50_000]).unwrap(), Flow::Full);
        assert_eq!(way.put(&mut rig.el, conn, &data[50_000..]).unwrap(), Flow::Full);
        assert_eq!(rig.el.queued(conn).unwrap(), PLENTY);
        say(&peer, b"next");
        rig.assert_rests();
        assert_eq!(rig.seen.log, ["open"]);
        assert!(rig.hear(&peer, PLENTY) == data);
        rig.until(|seen| seen.input == b"next" && seen.count("drained") == 1);
        assert_eq!(rig.el.queued(conn).unwrap(), 0);
    });
}

fn nothing_is_nothing(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        let (conn, peer) = rig.link(kind, recorder());
        for part in [&[][..], &pattern(10), &[]] {
            assert_eq!(way.put(&mut rig.el, conn, part).unwrap(), Flow::Open);
            rig.settle();
        }
        rig.el.close(conn).unwrap();
        rig.assert_whole(&peer, 10);
    });
}

fn a_fed_reply_outlasts_a_half_close(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        let step = move |el: &mut Loop, seen: &mut Seen, conn: Conn| {
            if let Some(part) = pattern(PLENTY)[seen.fed..].chunks(100_000).next() {
                assert!(way.put(el, conn, part).unwrap().is_full());
                seen.fed += part.len();
            }
        };
        let service = tally().marks(20_000, 80_000).on_drained(step);
        let service = service.on_data(move |el, seen, conn, data| {
            step(el, seen, conn);
            data.len()
        });
        let (_, peer) = rig.link(kind, service);
        say(&peer, b"?");
        peer.shutdown(Shutdown::Write).unwrap();
        rig.assert_whole(&peer, PLENTY);
        assert!(matches!(rig.reason(), Reason::PeerClosed));
    });
}

fn they_can_be_queued_while_connecting(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        let (place, _file) = kind.place();
        let listener = rig.el.listen(place, recorder()).unwrap();
        let address = rig.el.listener_address(listener).unwrap();
        let conn = rig.el.connect(address, recorder()).unwrap();
        way.put(&mut rig.el, conn, &pattern(SOME)).and_then(|_| rig.el.close(conn)).unwrap();
        assert!(rig.reason().is_clean() && rig.reason().is_clean());
        assert!(rig.seen.input == pattern(SOME));
    });
}

fn a_graceful_end_sends_everything(rig: Rig) {
    let endings: [fn(&mut Loop, Conn); 3] = [
        |el, conn| el.close_write(conn).unwrap(),
        |el, conn| el.close(conn).unwrap(),
        |el, _| el.shutdown(HOUR, |_, _| {}),
    ];
    rig.each_way(|rig, kind, way| {
        for end in endings {
            let (conn, peer) = rig.link(kind, tally());
            way.put(&mut rig.el, conn, &pattern(SOME)).unwrap();
            end(&mut rig.el, conn);
            rig.settle();
            assert!(way.put(&mut rig.el, conn, &pattern(20_000)).is_err());
            rig.assert_whole(&peer, SOME);
            drop(peer);
            assert!(rig.reason().is_clean());
            assert!(way.put(&mut rig.el, conn, &pattern(20_000)).is_err());
        }
        assert_eq!(rig.seen.unsent, [0; 3]);
    });
}

/// Requires that the peer has a part of [`PLENTY`] bytes, and that `unsent` covers the rest.
#[track_caller]
fn assert_cut(rig: &mut Rig, kind: Kind, peer: &socket2::Socket) {
    let (heard, end) = rig.hear_end(peer);
    assert!(heard.len() < PLENTY && pattern(PLENTY).starts_with(&heard));
    assert_eq!(end, kind.cut());
    let unsent = rig.seen.unsent.pop().unwrap() as usize;
    assert!((PLENTY - heard.len()..=PLENTY).contains(&unsent), "{unsent} bytes were unsent");
}

fn a_cut_is_a_reset(rig: Rig) {
    let endings: [fn(&mut Loop, Conn); 2] =
        [|el, conn| el.abort(conn).unwrap(), |el, _| el.shutdown(ms(5), |_, _| {})];
    rig.each_way(|rig, kind, way| {
        if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
            return;
        }
        let mut dropped = rig.fresh();
        let (conn, peer) = dropped.link(kind, recorder());
        way.put(&mut dropped.el, conn, &pattern(PLENTY)).unwrap();
        dropped.settle();
        drop(dropped);
        assert_eq!(take_all(&peer).1, kind.cut());

        for end in endings {
            let (conn, peer) = rig.link(kind, tally());
            way.put(&mut rig.el, conn, &pattern(PLENTY)).unwrap();
            rig.settle();
            end(&mut rig.el, conn);
            assert!(!rig.reason().is_clean());
            assert_cut(rig, kind, &peer);
        }
    });
}

fn a_peer_that_goes_away_is_an_error(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        let (conn, peer) = rig.link(kind, tally());
        way.put(&mut rig.el, conn, &pattern(PLENTY)).unwrap();
        rig.settle();
        say(&peer, b"last words");
        reset(peer);
        assert!(matches!(rig.reason(), Reason::Error(_)));
        assert!(rig.seen.input == b"last words" && rig.seen.unsent[0] > 0);
    });
}

fn a_stalled_reader_times_out(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
            return;
        }
        let (conn, peer) = rig.link(kind, tally().close_timeout(ms(10)));
        way.put(&mut rig.el, conn, &pattern(PLENTY)).and_then(|_| rig.el.close(conn)).unwrap();
        assert!(matches!(rig.reason(), Reason::CloseTimeout));
        assert_cut(rig, kind, &peer);

        // The output is queued in `on_open`, so that the timeout cannot come first.
        let service = tally().idle_timeout(ms(10)).on_open(move |el, seen, conn| {
            seen.opened.push(conn);
            narrow(el, conn);
            way.put(el, conn, &pattern(PLENTY)).unwrap();
        });
        let (_, peer) = rig.link(kind, service);
        assert!(matches!(rig.reason(), Reason::IdleTimeout));
        assert_cut(rig, kind, &peer);
    });
}

/// Every way is in the one reply, and the file alone takes longer than the timeout.
fn a_slow_reader_is_not_idle(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::SendQueue, kind) {
            return;
        }
        in_time(rig, |rig, timeout| {
            let rig = &mut rig.fresh();
            let start = rig.el.now();
            let (conn, peer) = rig.link(kind, recorder().idle_timeout(timeout));
            if timed_out(rig, start, timeout, Reason::IdleTimeout) {
                return false;
            }
            let data = pattern(SOME);
            _ = Way::Copied.put(&mut rig.el, conn, &data[..100]);
            _ = Way::Shared.put(&mut rig.el, conn, &data[100..50_000]);
            _ = Way::File.put(&mut rig.el, conn, &data[50_000..]);
            let held_up = rig.el.now() - start > timeout / 2;
            let sipped = rig.sip(&peer, SOME, timeout, b"");
            assert!(sipped.heard == data || sipped.late || held_up, "{:?}", rig.seen.closed);
            sipped.heard == data
        });
    });
}

fn a_turn_sends_a_bounded_amount(rig: Rig) {
    rig.each_way(|rig, kind, way| {
        let (conn, peer) = rig.wide(kind, recorder());
        let (data, mut heard) = (pattern(3 << 20), Vec::new());
        way.put(&mut rig.el, conn, &data).unwrap();
        while heard.len() < data.len() {
            let queued = rig.el.queued(conn).unwrap();
            rig.turn_for(&peer, ae_core::Mask::READABLE);
            assert!(queued - rig.el.queued(conn).unwrap() <= 1 << 20);
            drain(&peer, &mut heard).unwrap();
        }
        assert!(heard == data);
    });
}
