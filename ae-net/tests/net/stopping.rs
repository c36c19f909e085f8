//! A shutdown loses no request that has reached the kernel, and waits for nothing else.

use std::net::{Shutdown, SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::{Mutex, mpsc};

use ae_core::Mask;
use ae_net::{Net, Reason};
use socket2::Socket;

use crate::link::*;
use crate::rig::*;

suite! {
    a_request_in_the_kernel_is_answered, a_request_that_ends_with_a_half_close_is_answered,
    the_accept_queue_is_answered, an_endless_sender_does_not_put_it_off,
    a_stuck_lookup_ends_at_once, output_behind_a_lookup_is_delivered,
}

/// Runs `case` with `service` as it is, and with an `on_shutdown` that closes.
fn told_or_not(rig: &Rig, service: Service, case: impl Fn(&mut Rig, Service)) {
    let told = service.clone().on_shutdown(|el, seen, conn| {
        seen.log.push("shutdown");
        _ = el.close(conn);
    });
    for (how, service) in [("without", service), ("with", told)] {
        eprintln!("{how} on_shutdown");
        case(&mut rig.fresh(), service);
    }
}

/// Waits until what a TCP peer has sent is acknowledged. A busy Linux before 6.5 leaves the delivery over
/// loopback to a thread.
#[cfg(target_os = "linux")]
fn await_arrival(peer: &Socket) {
    use std::os::fd::AsRawFd;

    let is_pending = || {
        let mut len: libc::c_int = 0;
        // SAFETY: the call writes one `int` to `len`, or nothing if it fails.
        unsafe { libc::ioctl(peer.as_raw_fd(), libc::TIOCOUTQ, &raw mut len) };
        len > 0
    };
    while !peer.local_addr().unwrap().is_unix() && is_pending() {
        std::thread::sleep(ms(1));
    }
}

#[cfg(not(target_os = "linux"))]
fn await_arrival(_: &Socket) {}

fn shut_down(rig: &mut Rig) {
    rig.el.shutdown(HOUR, |_, seen| seen.log.push("done"));
}

/// Requires that the shutdown ends long before its grace period does, and cleanly.
#[track_caller]
fn assert_done(rig: &mut Rig) {
    assert!(rig.within(scaled(ms(1000)), |seen| seen.count("done") > 0), "the stop is held up");
    assert!(rig.seen.closed.iter().all(Reason::is_clean), "{:?}", rig.seen.closed);
}

/// `on_shutdown` closes, so an answer shows that the request was offered before it.
fn a_request_in_the_kernel_is_answered(rig: Rig) {
    rig.each_kind(|rig, kind| {
        told_or_not(rig, echo(), |rig, service| {
            let (_, peer) = rig.link(kind, service);
            rig.settle();
            say(&peer, &pattern(1000));
            await_arrival(&peer);
            shut_down(rig);
            rig.assert_whole(&peer, 1000);
            drop(peer);
            assert_done(rig);
        });
    });
}

fn a_request_that_ends_with_a_half_close_is_answered(rig: Rig) {
    let service = recorder().on_data(|_, _, _, _| 0).on_end(|el, _, conn, request| {
        el.write(conn, request).unwrap();
    });
    rig.each_kind(|rig, kind| {
        told_or_not(rig, service.clone(), |rig, service| {
            let (_, peer) = rig.link(kind, service);
            rig.settle();
            say(&peer, &pattern(1000));
            peer.shutdown(Shutdown::Write).unwrap();
            await_arrival(&peer);
            shut_down(rig);
            rig.assert_whole(&peer, 1000);
            assert_done(rig);
        });
    });
}

/// There are more clients than a listener accepts in one turn.
fn the_accept_queue_is_answered(rig: Rig) {
    rig.each_kind(|rig, kind| {
        told_or_not(rig, echo(), |rig, service| {
            let (place, _file) = kind.place();
            let listener = rig.el.listen(place, service).unwrap();
            let address = rig.el.listener_address(listener).unwrap();
            let clients: Vec<_> = (1..=100).map(|len| (dial_small(&address), len)).collect();
            clients.iter().for_each(|(peer, len)| say(peer, &pattern(*len)));
            clients.iter().for_each(|(peer, _)| await_arrival(peer));
            shut_down(rig);
            clients.into_iter().for_each(|(peer, len)| rig.assert_whole(&peer, len));
            assert_done(rig);
            assert_eq!(rig.seen.closed.len(), 100);
        });
    });
}

/// The client also sends from inside `on_data`, so the loop never finds the socket empty.
fn an_endless_sender_does_not_put_it_off(rig: Rig) {
    rig.each_kind(|rig, kind| {
        told_or_not(rig, recorder().linger(ms(50)), |rig, service| {
            let (own, peer) = kind.pair();
            peer.set_nonblocking(true).unwrap();
            let deadline = rig.el.now() + scaled(ms(3000));
            let send = Rc::new(move || _ = peer.send(&[0; 100_000]));
            let send_more = Rc::clone(&send);
            let service = service.on_data(move |el, _, _, data| {
                assert!(el.now() < deadline, "input is still being offered");
                send_more();
                data.len()
            });
            rig.el.adopt(own, service).unwrap();
            rig.settle();
            send();
            shut_down(rig);
            while !rig.within(ms(1), |seen| seen.count("done") > 0) {
                assert!(rig.el.now() < deadline, "the stop is held up");
                send();
            }
        });
    });
}

/// Makes the lookup find `address`, but only once the sender is dropped.
fn stuck(service: Service, address: SocketAddr) -> (Service, mpsc::Sender<()>) {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    let service = service.resolver(move |_, _| {
        _ = released.lock().unwrap().recv();
        Ok(vec![address])
    });
    (service, release)
}

fn a_stuck_lookup_ends_at_once(rig: Rig) {
    told_or_not(&rig, recorder(), |rig, service| {
        let server = TcpListener::bind(SocketAddr::from(LOCAL)).unwrap();
        let (service, _release) = stuck(service, server.local_addr().unwrap());
        rig.el.connect("db.test:7", service).unwrap();
        rig.settle();
        shut_down(rig);
        assert_done(rig);
        assert_eq!(rig.seen.log, ["close", "done"]);
        assert!(matches!(rig.reason(), Reason::Shutdown));
    });
}

fn output_behind_a_lookup_is_delivered(rig: Rig) {
    told_or_not(&rig, recorder(), |rig, service| {
        let server = TcpListener::bind(SocketAddr::from(LOCAL)).unwrap();
        let (service, release) = stuck(service, server.local_addr().unwrap());
        let conn = rig.el.connect("db.test:7", service).unwrap();
        rig.el.write(conn, pattern(SOME)).unwrap();
        shut_down(rig);
        rig.run_for(ms(20));
        assert!(rig.seen.log.is_empty(), "{:?}", rig.seen.closed);
        drop(release);
        let server = Socket::from(server);
        while ae_core::wait(&server, Mask::READABLE, Some(ms(0))).unwrap().is_empty() {
            assert!(rig.seen.closed.is_empty(), "{:?}", rig.seen.closed);
            rig.turn_for(&server, Mask::READABLE);
        }
        let peer = server.accept().unwrap().0;
        peer.set_nonblocking(true).unwrap();
        rig.assert_whole(&peer, SOME);
        drop(peer);
        assert_done(rig);
    });
}
