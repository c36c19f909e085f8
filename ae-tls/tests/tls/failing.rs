//! Streams that are cut, corrupted or reset after the handshake.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::time::Duration;

use ae_net::Net;
use rustls::{AlertDescription, Error};

use crate::peer::{alert, rustls_error};
use crate::rig::{LARGE, PATIENCE, Rig, pattern};

suite!(everywhere:
    an_end_without_close_notify_is_an_error,
    a_bad_record_is_an_error_and_the_peer_gets_the_alert,
    a_bad_record_during_a_close_is_an_error,
    a_close_after_the_last_good_record_is_not_clean,
    input_is_offered_before_a_reset,
    a_paused_connection_keeps_its_input_after_a_reset,
    a_reply_to_a_peer_that_has_closed_is_not_clean,
    a_dead_peer_is_noticed_after_close_notify,
);

fn an_end_without_close_notify_is_an_error(mut rig: Rig) {
    for part_of_a_record in [0, 3, 12] {
        let (conn, mut peer) = rig.open(rig.lasting());
        peer.send("whole");
        let record = peer.seal(b"cut in two");
        peer.socket.write_all(&record[..part_of_a_record]).unwrap();
        peer.socket.shutdown(Shutdown::Write).unwrap();
        let error = rig.error(conn);
        assert_eq!(error.kind(), ErrorKind::UnexpectedEof);
        assert!(error.to_string().contains("close_notify"), "{error}");
        let heard = rig.log.of(conn);
        assert!(heard.input == b"whole" && !heard.ended);
        peer.rest_until_cut();
    }
}

fn a_bad_record_is_an_error_and_the_peer_gets_the_alert(mut rig: Rig) {
    for before in [&b""[..], b"good"] {
        let (conn, mut peer) = rig.open(rig.lasting());
        rig.settle();
        peer.corrupt(before);
        assert_eq!(rustls_error(rig.error(conn)), &Error::DecryptError);
        let heard = rig.log.of(conn);
        assert!(heard.input == before && !heard.ended);
        assert_eq!(alert(&peer.rest_until_cut().1), AlertDescription::BadRecordMac);
    }
}

/// The alert goes into the middle of the output, and the peer reads nothing after it.
fn a_bad_record_during_a_close_is_an_error(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service());
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.el.close(conn).unwrap();
    rig.settle();
    peer.corrupt(b"");
    rig.beside(|| std::io::copy(&mut peer.socket, &mut std::io::sink()).ok());
    drop(peer);
    assert_eq!(rustls_error(rig.error(conn)), &Error::DecryptError);
}

fn a_close_after_the_last_good_record_is_not_clean(mut rig: Rig) {
    let service = rig.service().linger(PATIENCE).on_data(|el, _, conn, data| {
        _ = el.write(conn, "reply").and_then(|_| el.close(conn));
        data.len()
    });
    let (conn, mut peer) = rig.open(service);
    rig.settle();
    peer.corrupt(b"request");
    rig.beside(move || peer.rest_until_cut());
    assert_eq!(rustls_error(rig.error(conn)), &Error::DecryptError);
    assert_eq!(rig.log.of(conn).unsent, 5, "the reply was behind the alert");
}

fn input_is_offered_before_a_reset(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.lasting());
    rig.el.pause(conn).unwrap();
    rig.beside(|| peer.send(pattern(20_000)));
    peer.socket.set_linger(Some(Duration::ZERO)).unwrap();
    drop(peer);
    rig.el.write(conn, "the send fails first").unwrap();
    rig.el.resume(conn).unwrap();
    rig.error(conn);
    let heard = rig.log.of(conn);
    assert!(heard.input == pattern(20_000) && !heard.ended);
}

fn a_paused_connection_keeps_its_input_after_a_reset(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.lasting());
    rig.el.pause(conn).unwrap();
    rig.beside(|| peer.send(pattern(20_000)));
    peer.socket.set_linger(Some(Duration::ZERO)).unwrap();
    drop(peer);
    while rig.el.write(conn, "are you there?").is_ok() {
        rig.settle();
    }
    rig.settle();
    assert!(rig.log.of(conn).input.is_empty());
    rig.el.resume(conn).unwrap();
    rig.error(conn);
    assert!(rig.log.of(conn).input == pattern(20_000));
}

fn a_reply_to_a_peer_that_has_closed_is_not_clean(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.echo());
    rig.settle();
    peer.send("lost");
    peer.close_notify();
    drop(peer);
    rig.error(conn);
    // FreeBSD forgets its send queue at a reset.
    if cfg!(target_os = "linux") {
        assert_eq!(rig.log.of(conn).unsent, 4);
    }
}

fn a_dead_peer_is_noticed_after_close_notify(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.lasting());
    peer.close_notify();
    rig.until(conn, |heard| heard.ended);
    peer.socket.set_linger(Some(Duration::ZERO)).unwrap();
    drop(peer);
    rig.closed(conn);
    assert_eq!(rig.el.connection_count(), 0);
}
