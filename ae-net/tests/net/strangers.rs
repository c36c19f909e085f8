//! No byte, callback or end reaches another connection, whichever callbacks are left out.

use std::cell::RefCell;
use std::net::Shutdown;
use std::rc::Rc;

use ae_net::Net;

use crate::link::*;
use crate::rig::*;

suite!(an_abort_spares_the_next_client, an_aborted_relay_leaves_nothing_to_the_next);

/// A service with no callbacks at all.
fn bare() -> Service {
    crate::buffering::if_on(Service::default())
}

/// Without `on_close`, the aborted connection's place is free in the turn that accepts the next.
fn an_abort_spares_the_next_client(rig: Rig) {
    let service = bare().on_data(|el, _, conn, data| {
        _ = if data == b"quit" { el.abort(conn) } else { el.write(conn, data).map(drop) };
        data.len()
    });
    rig.each_kind(|rig, kind| {
        let (place, _file) = kind.place();
        let listener = rig.el.listen(place, service.clone()).unwrap();
        let address = rig.el.listener_address(listener).unwrap();
        for _ in 0..5 {
            let quitter = dial_small(&address);
            rig.settle();
            say(&quitter, b"quit");
            let next = dial_small(&address);
            rig.settle();
            assert_eq!(rig.hear_end(&quitter), (Vec::new(), kind.cut()));
            assert_eq!(take(&next, &mut Vec::new()), None, "the other client was ended");
            assert_eq!(rig.el.connection_count(), 1);
            say(&next, &pattern(10));
            next.shutdown(Shutdown::Write).unwrap();
            rig.assert_whole(&next, 10);
        }
    });
}

fn an_aborted_relay_leaves_nothing_to_the_next(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let peers = Rc::new(RefCell::new(Vec::new()));
        let made = Rc::clone(&peers);
        let service = bare().on_data(|_, _, _, _| 0).on_end(move |el, seen, conn, _| {
            let open = |el: &mut Loop| {
                let (own, peer) = kind.pair();
                peer.set_nonblocking(true).unwrap();
                made.borrow_mut().push(peer);
                el.adopt(own, bare()).unwrap()
            };
            let upstream = open(el);
            el.relay(conn, upstream).and_then(|()| el.abort(conn)).unwrap();
            let (a, b) = (open(el), open(el));
            el.relay(a, b).unwrap();
            seen.log.push("end");
        });
        let (own, client) = kind.pair();
        rig.el.adopt(own, service).unwrap();
        say(&client, b"private");
        client.shutdown(Shutdown::Write).unwrap();
        rig.until(|seen| seen.count("end") > 0);
        rig.run_for(ms(20));
        let [_, left, right] = &peers.take()[..] else { panic!("`on_end` came twice") };
        for peer in [left, right] {
            let mut heard = Vec::new();
            let end = take(peer, &mut heard);
            assert_eq!((&*String::from_utf8_lossy(&heard), end), ("", None));
        }
        for (from, to) in [(left, right), (right, left)] {
            say(from, b"own");
            assert_eq!(rig.hear(to, 3), b"own");
        }
    });
}
