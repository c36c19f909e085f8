//! `keepalive` while output is pending, which is when TCP itself sends no keep-alive probes.
#![cfg(target_os = "linux")]

use std::io::ErrorKind;

use ae_net::{Net, Reason};
use socket2::SockFilter;

use crate::link::*;
use crate::rig::*;

suite! {
    a_vanished_peer_is_noticed_with_output_pending, a_vanished_peer_is_noticed_while_writes_go_on,
    a_live_peer_that_does_not_read_is_kept,
}

/// The peer's own socket is given a filter that drops every packet, as if its cable were pulled.
fn assert_noticed(mut rig: Rig, keeps_writing: bool) {
    let (conn, peer) = rig.tcp(recorder().keepalive(ms(1000)));
    let drop_all = [SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0)];
    if let Err(error) = peer.attach_filter(&drop_all) {
        return test_support::skip(&rig.name, format!("no socket filter: {error}"));
    }
    let (start, limit) = (rig.el.now(), scaled(ms(5000)));
    rig.el.write(conn, "news").unwrap();
    let pause = if keeps_writing { ms(100) } else { limit };
    while !rig.within(pause, |seen| !seen.closed.is_empty()) {
        assert!(rig.el.now() - start < limit, "the peer is not missed");
        _ = rig.el.write(conn, "more");
    }
    let (elapsed, reason) = (rig.el.now() - start, rig.reason());
    assert!(matches!(&reason, Reason::Error(e) if e.kind() == ErrorKind::TimedOut), "{reason:?}");
    assert!(elapsed >= ms(1000), "given up after only {elapsed:?}");
}

fn a_vanished_peer_is_noticed_with_output_pending(rig: Rig) {
    assert_noticed(rig, false);
}

fn a_vanished_peer_is_noticed_while_writes_go_on(rig: Rig) {
    assert_noticed(rig, true);
}

/// Its window is shut, but it answers the probes. `TCP_USER_TIMEOUT` would drop it all the same.
fn a_live_peer_that_does_not_read_is_kept(mut rig: Rig) {
    let (conn, peer) = rig.link(Kind::Tcp, recorder().keepalive(ms(1000)));
    rig.el.write(conn, pattern(SOME)).unwrap();
    assert!(!rig.within(ms(4000), |seen| !seen.closed.is_empty()), "{:?}", rig.seen.closed);
    rig.el.close(conn).unwrap();
    rig.assert_whole(&peer, SOME);
}
