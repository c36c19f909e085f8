//! Putting another loop in the place of the running one, from inside each callback.

use std::cell::RefCell;
use std::net::Shutdown;
use std::rc::Rc;

use ae_net::{Conn, Net};
use socket2::Socket;

use crate::link::*;
use crate::rig::*;
use crate::variants::backend;

suite! {
    in_on_open, in_on_data, in_on_end, in_on_drained, in_on_timeout, in_on_close, in_on_shutdown,
    in_on_accept_error, in_the_end_of_a_shutdown,
}

type Replace = Rc<dyn Fn(&mut Loop, &mut Seen)>;

/// `provoke` makes a callback call what it is given, and returns the peers that must stay open.
///
/// The old loop is dropped or kept. The new one is left empty, or is given connections at once,
/// which take over the descriptors of a dropped loop and must not be taken for the old ones.
fn assert_survives(rig: &Rig, provoke: impl Fn(&mut Rig, Kind, Replace) -> Vec<Socket>) {
    for (keep, heirs) in [(false, 0), (false, 4), (true, 0), (true, 4)] {
        rig.each_kind(|rig, kind| {
            let left = Rc::new(RefCell::new((None, Vec::new())));
            let (variant, store) = (rig.variant, left.clone());
            let replace: Replace = Rc::new(move |el, seen| {
                assert!(seen.first("replaced"), "the old loop went on");
                let old = std::mem::replace(el, Loop::with_backend(backend(variant).unwrap()));
                store.borrow_mut().0 = keep.then_some(old);
                for _ in 0..heirs {
                    let (own, peer) = Kind::Unix.pair();
                    peer.set_nonblocking(true).unwrap();
                    el.adopt(own, echo()).unwrap();
                    store.borrow_mut().1.push(peer);
                }
            });
            let peers = provoke(rig, kind, replace);
            while rig.seen.count("replaced") == 0 {
                rig.step();
            }
            rig.settle();
            assert_eq!(rig.el.connection_count(), heirs);
            let (old, mut new_peers) = left.take();
            new_peers.push(rig.link(kind, echo()).1);
            for peer in &new_peers {
                say(peer, b"alive");
                assert_eq!(rig.hear(peer, 5), b"alive");
            }
            drop(old);
            // No socket of the old loop is left open, or this would wait for ever.
            peers.iter().for_each(|peer| _ = take_all(peer));
        });
    }
}

/// Two connections that have yet to open, so that the second's callbacks are due with the first's.
fn two(
    rig: &mut Rig,
    kind: Kind,
    service: &Service,
    act: impl Fn(&mut Loop, Conn, &Socket),
) -> Vec<Socket> {
    let one = |_| {
        let (own, peer) = kind.pair();
        let conn = rig.el.adopt(own, service.clone()).unwrap();
        act(&mut rig.el, conn, &peer);
        peer
    };
    (0..2).map(one).collect()
}

/// Two clients that are waiting to be accepted.
fn two_clients(rig: &mut Rig, kind: Kind, service: Service) -> Vec<Socket> {
    let (place, _file) = kind.place();
    let listener = rig.el.listen(place, service).unwrap();
    (0..2).map(|_| dial_small(&rig.el.listener_address(listener).unwrap())).collect()
}

fn in_on_open(rig: Rig) {
    let service = |replace: Replace| recorder().on_open(move |el, seen, _| replace(el, seen));
    assert_survives(&rig, |rig, kind, replace| two(rig, kind, &service(replace), |_, _, _| {}));
    assert_survives(&rig, |rig, kind, replace| two_clients(rig, kind, service(replace)));
}

fn in_on_data(rig: Rig) {
    for consumed in [0, 1, 2] {
        assert_survives(&rig, |rig, kind, replace| {
            let service = recorder().on_data(move |el, seen, conn, _| {
                el.write(conn, b"queued").unwrap();
                replace(el, seen);
                consumed
            });
            two(rig, kind, &service, |_, _, peer| say(peer, b"ab"))
        });
    }
}

fn in_on_end(rig: Rig) {
    assert_survives(&rig, |rig, kind, replace| {
        let service = recorder().on_end(move |el, seen, _, _| replace(el, seen));
        two(rig, kind, &service, |_, _, peer| peer.shutdown(Shutdown::Write).unwrap())
    });
}

fn in_on_drained(rig: Rig) {
    assert_survives(&rig, |rig, kind, replace| {
        let service = recorder().marks(0, 1).on_drained(move |el, seen, _| replace(el, seen));
        two(rig, kind, &service, |el, conn, _| _ = el.write(conn, b"full").unwrap())
    });
}

fn in_on_timeout(rig: Rig) {
    assert_survives(&rig, |rig, kind, replace| {
        let service = recorder().idle_timeout(ms(1)).read_timeout(ms(1));
        two(rig, kind, &service.on_timeout(move |el, seen, _, _| replace(el, seen)), |_, _, _| {})
    });
}

fn in_on_close(rig: Rig) {
    assert_survives(&rig, |rig, kind, replace| {
        let service = recorder().on_close(move |el, seen, _, _| replace(el, seen));
        two(rig, kind, &service, |el, conn, _| el.abort(conn).unwrap())
    });
    assert_survives(&rig, |rig, kind, replace| {
        let service = recorder().on_close(move |el, seen, _, _| replace(el, seen));
        let peers = two(rig, kind, &service, |_, _, _| {});
        rig.el.shutdown(ms(1), |_, _| {});
        peers
    });
}

fn in_on_shutdown(rig: Rig) {
    assert_survives(&rig, |rig, kind, replace| {
        let service = recorder().on_shutdown(move |el, seen, _| replace(el, seen));
        let peers = two(rig, kind, &service, |_, _, _| {});
        rig.el.shutdown(HOUR, |_, _| {});
        peers
    });
}

fn in_on_accept_error(rig: Rig) {
    assert_survives(&rig, |rig, kind, replace| {
        let service = recorder().max_connections(0);
        two_clients(rig, kind, service.on_accept_error(move |el, seen, _, _| replace(el, seen)))
    });
}

fn in_the_end_of_a_shutdown(rig: Rig) {
    assert_survives(&rig, |rig, kind, replace| {
        let peers = two(rig, kind, &recorder(), |_, _, _| {});
        rig.el.shutdown(ms(1), move |el, seen| replace(el, seen));
        peers
    });
}
