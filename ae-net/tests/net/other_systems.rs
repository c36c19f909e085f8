//! Where the socket calls of macOS, FreeBSD and illumos differ, with Linux imitating each.
#![cfg(target_os = "linux")]

use std::fs::File;
use std::io::ErrorKind;
use std::net::{Shutdown, SocketAddr};

use ae_core::Mask;
use ae_net::{Net, Reason};
use socket2::{Domain, SockRef, Socket, Type};
use test_support::{in_child, limit_descriptors};

use crate::imitate::imitate;
use crate::link::*;
use crate::needs::{Need, SYSTEMS};
use crate::rig::*;

suite! {
    no_client_is_lost_for_want_of_a_descriptor, a_slow_reader_that_half_closed_gets_everything,
    a_refused_socket_is_not_adopted, a_socket_that_was_shut_down_is_adopted,
    a_unix_socket_whose_peer_has_closed_is_adopted, a_child_takes_back_its_parents_reset;
    unfiltered: a_reset_is_noticed_after_both_ends,
}

fn on_each_system(rig: &Rig, case: impl Fn(&mut Rig)) {
    for system in SYSTEMS {
        imitate(system);
        case(&mut rig.fresh());
    }
}

/// The listener gets one descriptor at a time, and so runs out again after each client.
fn no_client_is_lost_for_want_of_a_descriptor(rig: Rig) {
    limit_descriptors(64);
    on_each_system(&rig, |rig| {
        let address = rig.listen(echo());
        let peers = [(); 4].map(|()| dial(&address));
        let mut hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
        for _ in 0..2 {
            rig.run_for(ms(40));
            hoard.pop();
        }
        drop(hoard);
        for peer in &peers {
            say(peer, b"served");
            assert_eq!(rig.hear(peer, 6), b"served");
        }
    });
}

/// Both directions have ended, and the kernel still holds the reply. Returns the peer, which
/// has to choose beforehand whether its close `resets`.
fn closing_with_output_in_the_kernel(rig: &mut Rig, resets: bool) -> Socket {
    let (conn, peer) = rig.link(Kind::Tcp, tally());
    widen(&rig.el, conn);
    rig.el.write(conn, pattern(SOME)).unwrap();
    peer.set_linger(resets.then_some(ms(0))).unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
    let waits = Need::SendQueue.is_met(Kind::Tcp);
    rig.within(if waits { ms(30) } else { scaled(ms(1000)) }, |seen| !seen.closed.is_empty());
    assert_eq!(rig.seen.closed.is_empty(), waits, "{:?}", rig.seen.closed);
    peer
}

fn a_slow_reader_that_half_closed_gets_everything(rig: Rig) {
    on_each_system(&rig, |rig| {
        let peer = closing_with_output_in_the_kernel(rig, false);
        rig.assert_whole(&peer, SOME);
        assert!(matches!(rig.reason(), Reason::PeerClosed));
        assert_eq!(rig.seen.unsent, [0]);
    });
}

fn a_reset_is_noticed_after_both_ends(rig: Rig) {
    on_each_system(&rig, |rig| {
        drop(closing_with_output_in_the_kernel(rig, true));
        // Where the send queue is hidden, the connection has closed before the reset.
        assert_eq!(matches!(rig.reason(), Reason::Error(_)), Need::SendQueue.is_met(Kind::Tcp));
    });
}

fn a_refused_socket_is_not_adopted(rig: Rig) {
    on_each_system(&rig, |rig| {
        let tcp = || Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let (deaf, refused) = (tcp(), tcp());
        deaf.bind(&SocketAddr::from(LOCAL).into()).unwrap();
        refused.set_nonblocking(true).unwrap();
        refused.connect(&deaf.local_addr().unwrap()).unwrap_err();
        ae_core::wait(&refused, Mask::WRITABLE, None).unwrap();
        let unix = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        // The first try finds the refusal pending, and the second finds it taken.
        for socket in [refused.try_clone().unwrap(), refused, unix] {
            assert_eq!(rig.el.adopt(socket, echo()).unwrap_err().kind(), ErrorKind::NotConnected);
        }
    });
}

fn a_socket_that_was_shut_down_is_adopted(rig: Rig) {
    on_each_system(&rig, |rig| {
        let (own, peer) = Kind::Tcp.pair();
        own.shutdown(Shutdown::Write).unwrap();
        rig.el.adopt(own, recorder()).unwrap();
        say(&peer, b"answer");
        rig.until(|seen| seen.input == b"answer");
    });
}

fn a_unix_socket_whose_peer_has_closed_is_adopted(rig: Rig) {
    on_each_system(&rig, |rig| {
        let (own, _) = Kind::Unix.pair();
        rig.el.adopt(own, recorder()).unwrap();
        assert!(matches!(rig.reason(), Reason::PeerClosed));
    });
}

/// A parent that drops its loop asks for a reset, which cannot be taken back after the shutdown.
fn a_child_takes_back_its_parents_reset(rig: Rig) {
    on_each_system(&rig, |rig| {
        let (conn, peer) = rig.link(Kind::Tcp, recorder().linger(ms(1)));
        let socket = SockRef::from(&rig.el.socket(conn).unwrap()).try_clone().unwrap();
        in_child(|| {
            rig.el.after_fork().unwrap();
            socket.set_linger(Some(ms(0))).unwrap();
            rig.el.write(conn, pattern(100)).and_then(|_| rig.el.close(conn)).unwrap();
            rig.assert_whole(&peer, 100);
            assert!(rig.reason().is_clean());
        });
        assert_eq!(socket.linger().unwrap(), None, "the last close would be a reset");
    });
}
