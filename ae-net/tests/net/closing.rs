//! Half-close, close, abort and shutdown.

use std::io::ErrorKind;
use std::net::{Shutdown, TcpListener, TcpStream};

use ae_core::Mask;
use ae_net::{Net, Reason};

use crate::rig::*;

suite! {
    a_half_closed_peer_gets_a_large_reply, a_large_reply_comes_after_close_write,
    close_sends_everything_despite_unread_input, abort_resets, a_reset_is_an_error,
    shutdown_ends_with_the_last_connection, shutdown_cuts_off_stragglers, shutdown_of_nothing,
    dropping_the_loop_closes_everything, an_end_right_behind_data_is_seen,
    a_reset_right_behind_data_is_seen, the_end_brings_what_was_not_consumed,
    nothing_begins_during_a_shutdown,
}

fn a_half_closed_peer_gets_a_large_reply(mut rig: Rig) {
    let (_, peer) = rig.tcp(recorder().pause_when_full(false).on_data(|el, _, conn, _| {
        el.write(conn, pattern(LARGE)).unwrap();
        1
    }));
    say(&peer, b"?");
    peer.shutdown(Shutdown::Write).unwrap();
    rig.assert_rests();
    assert!(rig.hear_all(&peer) == pattern(LARGE));
    assert!(matches!(rig.reason(), Reason::PeerClosed));
}

fn a_large_reply_comes_after_close_write(mut rig: Rig) {
    let (conn, peer) = rig.tcp(recorder());
    rig.el.write(conn, b"?").unwrap();
    rig.el.close_write(conn).unwrap();
    assert_eq!(rig.el.write(conn, b"!").unwrap_err().kind(), ErrorKind::BrokenPipe);
    assert_eq!(rig.hear_all(&peer), b"?");
    rig.assert_rests();
    rig.send_all(&peer, &pattern(LARGE));
    drop(peer);
    assert!(matches!(rig.reason(), Reason::PeerClosed));
    assert!(rig.seen.input == pattern(LARGE));
}

fn close_sends_everything_despite_unread_input(mut rig: Rig) {
    let (conn, peer) = rig.tcp(recorder());
    rig.el.pause(conn).unwrap();
    stuff(&peer, &pattern(1 << 20));
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.el.close(conn).unwrap();
    assert!(rig.hear_all(&peer) == pattern(LARGE));
    drop(peer);
    assert!(matches!(rig.reason(), Reason::Closed));
    assert_eq!(rig.seen.log, ["open", "close"]);
}

/// On io_uring the hard case is a long burst that has come, with its end, before the first receive.
fn an_end_right_behind_data_is_seen(mut rig: Rig) {
    for len in [4, 40_000, 180_000] {
        for (tcp, receiving) in [(false, false), (false, true), (true, false), (true, true)] {
            let (_, peer) = if tcp { rig.tcp(recorder()) } else { rig.adopt(recorder()) };
            if receiving {
                (0..2).for_each(|_| rig.step());
            }
            let len = stuff(&peer, &pattern(len));
            peer.shutdown(Shutdown::Write).unwrap();
            assert!(matches!(rig.reason(), Reason::PeerClosed));
            assert_eq!(std::mem::take(&mut rig.seen.input), pattern(len));
        }
    }
}

fn a_reset_right_behind_data_is_seen(mut rig: Rig) {
    let (_, peer) = rig.tcp(recorder());
    rig.step();
    say(&peer, b"part");
    reset(peer);
    assert!(matches!(rig.reason(), Reason::Error(e) if e.kind() == ErrorKind::ConnectionReset));
}

fn the_end_brings_what_was_not_consumed(mut rig: Rig) {
    let lines = recorder()
        .on_data(|_, _, _, data| data.iter().position(|&b| b == b'\n').map_or(0, |end| end + 1))
        .on_end(|el, seen, conn, rest| {
            seen.input = rest.to_vec();
            el.close(conn).unwrap();
        });
    let (_, peer) = rig.unix(lines);
    say(&peer, b"whole\nunfinished");
    peer.shutdown(Shutdown::Write).unwrap();
    assert!(matches!(rig.reason(), Reason::Closed));
    assert_eq!(rig.seen.input, b"unfinished");
}

fn nothing_begins_during_a_shutdown(mut rig: Rig) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap();
    drop(rig.unix(recorder().on_close(move |el, seen, _, _| {
        let refusals = [el.connect(address, recorder()).err(), el.listen(LOCAL, recorder()).err()];
        assert_eq!(refusals.map(|e| e.unwrap().kind()), [ErrorKind::ConnectionAborted; 2]);
        seen.log.push("refused");
    })));
    rig.el.shutdown(HOUR, move |el, seen| {
        assert_eq!(el.connection_count(), 0);
        seen.log.push("done");
        el.connect(address, recorder()).unwrap();
    });
    rig.until(|seen| seen.opened.len() == 2);
    assert_eq!(rig.seen.log, ["open", "refused", "done", "open"]);
}

fn abort_resets(mut rig: Rig) {
    let (conn, peer) = rig.tcp(recorder());
    rig.step();
    rig.el.write(conn, b"dropped").unwrap();
    rig.el.abort(conn).unwrap();
    ae_core::wait(&peer, Mask::READABLE, None).unwrap();
    let mut heard = Vec::new();
    assert_eq!(drain(&peer, &mut heard).unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert!(heard.is_empty() && matches!(rig.reason(), Reason::Aborted));
}

fn a_reset_is_an_error(mut rig: Rig) {
    for len in [0, 5, LARGE] {
        let (conn, peer) = rig.tcp(recorder());
        rig.el.write(conn, pattern(len)).unwrap();
        rig.run_for(ms(2));
        reset(peer);
        assert!(matches!(rig.reason(), Reason::Error(_)));
    }
}

fn shutdown_ends_with_the_last_connection(mut rig: Rig) {
    let address = rig.listen(recorder());
    let pairs = [rig.tcp(recorder()), rig.unix(recorder())];
    rig.el.write(pairs[0].0, pattern(LARGE)).unwrap();
    rig.el.shutdown(HOUR, |_, seen| seen.log.push("done"));
    assert!(TcpStream::connect(address.tcp().unwrap()).is_err());
    for ((_, peer), len) in pairs.into_iter().zip([LARGE, 0]) {
        assert!(rig.hear_all(&peer) == pattern(len));
    }
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert_eq!(rig.seen.log[2..], ["close", "close", "done"]);
    assert!(matches!(rig.seen.closed[..], [Reason::Shutdown, Reason::Shutdown]));
}

/// The second peer has all its output, and merely does not close.
fn shutdown_cuts_off_stragglers(mut rig: Rig) {
    let pairs = [rig.unix(recorder()), rig.unix(recorder())];
    rig.el.write(pairs[0].0, pattern(LARGE)).unwrap();
    let start = rig.el.now();
    rig.el.shutdown(ms(200), |_, seen| seen.log.push("done"));
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert!(rig.el.now() - start >= ms(200));
    assert_eq!(rig.seen.log[2..], ["close", "close", "done"]);
    assert!(matches!(rig.seen.closed[..], [Reason::CloseTimeout, Reason::Shutdown]));
}

fn shutdown_of_nothing(mut rig: Rig) {
    rig.el.shutdown(HOUR, |_, seen| seen.log.push("done"));
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert_eq!(rig.seen.log, ["done"]);
}

fn dropping_the_loop_closes_everything(mut rig: Rig) {
    let address = rig.listen(recorder());
    let pairs: Vec<_> = (0..12).map(|_| rig.unix(recorder())).collect();
    for _ in 0..60 {
        for ((conn, _), len) in pairs.iter().zip([0, 1, 7000, 50_000].into_iter().cycle()) {
            rig.el.write(*conn, vec![0; len]).unwrap();
        }
        rig.step();
    }
    drop(rig.el);
    for (_, peer) in &pairs {
        assert!(drain(peer, &mut Vec::new()).unwrap(), "a connection is still open");
    }
    assert!(TcpStream::connect(address.tcp().unwrap()).is_err());
    assert!(rig.seen.closed.is_empty());
}
