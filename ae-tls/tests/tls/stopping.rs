//! A shutdown that comes before the handshake is over.

use std::cell::RefCell;
use std::io::{Read, Write};
use std::rc::Rc;

use ae_net::{Net, Reason};

use crate::rig::{BRIEF, LARGE, PATIENCE, Rig, Service, pattern};

suite!(everywhere: a_request_behind_the_handshake_is_answered, queued_output_is_delivered);
suite!(as_server: a_client_without_a_hello_ends_at_once);

/// Runs `case` with `service` as it is, and with an `on_shutdown` that closes.
fn told_or_not(rig: &mut Rig, service: Service, case: impl Fn(&mut Rig, Service)) {
    let told = service.clone().on_shutdown(|el, _, conn| _ = el.close(conn));
    for (how, service) in [("without", service), ("with", told)] {
        println!("{how} on_shutdown");
        case(rig, service);
        // The shutdown is over only after its last callback.
        rig.settle();
    }
}

/// Where the peer has the last word of the handshake, the loop has read neither that nor the request.
fn a_request_behind_the_handshake_is_answered(mut rig: Rig) {
    let service = rig.echo();
    told_or_not(&mut rig, service, |rig, service| {
        let (conn, mut peer) = rig.begin(service);
        rig.beside(|| {
            while peer.tls.is_handshaking() {
                peer.flush().unwrap();
                assert_ne!(peer.receive().unwrap(), 0);
            }
        });
        peer.send("request");
        rig.el.shutdown(PATIENCE, |_, _| {});
        assert_eq!(rig.beside(move || peer.rest()), b"request");
        rig.closes_cleanly(conn);
    });
}

fn queued_output_is_delivered(mut rig: Rig) {
    let service = rig.service();
    told_or_not(&mut rig, service, |rig, service| {
        let (conn, mut peer) = rig.begin(service);
        rig.el.write(conn, pattern(LARGE)).unwrap();
        rig.el.shutdown(PATIENCE, |_, _| {});
        rig.settle();
        let heard = rig.beside(move || peer.handshake().map(|()| peer.rest()));
        assert!(heard.unwrap() == pattern(LARGE));
        rig.closes_cleanly(conn);
    });
}

fn a_client_without_a_hello_ends_at_once(mut rig: Rig) {
    let reasons = Rc::new(RefCell::new(Vec::new()));
    let noted = Rc::clone(&reasons);
    let service = rig.service().on_close(move |_, _, _, reason| noted.borrow_mut().push(reason));
    told_or_not(&mut rig, service.linger(PATIENCE), |rig, service| {
        let address = rig.listen(service);
        let mut client = rig.dial(&address);
        rig.turn_until(|rig| rig.el.connection_count() == 1);
        let (start, grace) = (rig.el.now(), test_support::time::scaled(BRIEF * 20));
        rig.el.shutdown(grace, |_, _| {});
        rig.turn_until(|_| !reasons.borrow().is_empty());
        let (elapsed, reasons) = (rig.el.now() - start, reasons.take());
        assert!(matches!(reasons[..], [Reason::Shutdown]), "{reasons:?} after {elapsed:?}");
        assert!(elapsed < grace, "it held the stop up");
        // An alert may come before the end.
        rig.beside(|| client.read_to_end(&mut Vec::new())).unwrap();
    });
}
