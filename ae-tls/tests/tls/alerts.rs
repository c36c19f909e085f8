//! Bad records and alerts that meet a pause, a close or a reset.

use std::time::Duration;

use ae_net::{Conn, Net, Reason};
use rustls::{AlertDescription, Error};

use crate::configs;
use crate::peer::{Peer, alert, rustls_error};
use crate::rig::{LARGE, Loop, PATIENCE, Rig, pattern};

suite!(everywhere:
    input_before_a_bad_record_outlasts_replies_and_pauses,
    a_bad_record_after_close_ends_the_connection,
    a_bad_record_after_close_write_ends_the_connection,
    an_alert_before_a_reset_is_the_reason,
    an_alert_before_a_reset_is_the_reason_during_a_close,
);
suite!(as_client: a_refused_uploader_is_told_why);

fn input_before_a_bad_record_outlasts_replies_and_pauses(mut rig: Rig) {
    for (replies, pauses) in [(false, false), (true, false), (false, true), (true, true)] {
        let service = rig.lasting().on_data(move |el, log, conn, data| {
            log.of(conn).input.push(data[0]);
            if replies {
                _ = el.write(conn, "reply");
            }
            if pauses {
                _ = el.pause(conn);
                el.call_after(Duration::from_millis(5), move |el, _| _ = el.resume(conn));
            }
            1
        });
        let (conn, mut peer) = rig.open(service);
        rig.settle();
        peer.corrupt(b"abc");
        assert_eq!(rustls_error(rig.error(conn)), &Error::DecryptError);
        let heard = rig.log.of(conn);
        assert_eq!(heard.input, b"abc", "replies: {replies}, pauses: {pauses}");
        assert!(!heard.ended);
    }
}

/// The peer's socket stays open and lingering outlasts the test, so only the record can end it.
fn end_and_get_a_bad_record(
    rig: &mut Rig,
    end: fn(&mut Loop, Conn) -> std::io::Result<()>,
) -> Conn {
    let (conn, mut peer) = rig.open(rig.lasting().linger(PATIENCE * 2));
    rig.el.write(conn, "bye").and_then(|_| end(&mut rig.el, conn)).unwrap();
    assert_eq!(rig.beside(|| peer.rest()), b"bye");
    peer.corrupt(b"");
    rig.closed(conn);
    assert!(rig.log.of(conn).input.is_empty() && !rig.log.of(conn).ended);
    conn
}

fn a_bad_record_after_close_ends_the_connection(mut rig: Rig) {
    end_and_get_a_bad_record(&mut rig, Loop::close);
}

fn a_bad_record_after_close_write_ends_the_connection(mut rig: Rig) {
    let conn = end_and_get_a_bad_record(&mut rig, Loop::close_write);
    assert_eq!(rustls_error(rig.error(conn)), &Error::DecryptError);
}

fn reset(peer: Peer) {
    peer.socket.set_linger(Some(Duration::ZERO)).unwrap();
}

/// The loop does not turn between the alert and the reset. Its upload has either stalled, or begins
/// with a send that fails.
fn assert_the_alert_is_the_reason(rig: &mut Rig, closes: bool) {
    for has_stalled in [true, false] {
        println!("the upload has stalled: {has_stalled}");
        let (conn, mut peer) = rig.open(rig.service());
        rig.settle();
        rig.el.write(conn, pattern(LARGE)).unwrap();
        if closes {
            rig.el.close(conn).unwrap();
        }
        if has_stalled {
            rig.settle();
        }
        // A record that does not decrypt makes the peer send its alert.
        peer.tls.read_tls(&mut &[&[23, 3, 3, 0, 32][..], &[0; 32]].concat()[..]).unwrap();
        peer.tls.process_new_packets().unwrap_err();
        std::io::Write::flush(&mut peer).unwrap();
        reset(peer);
        assert_eq!(alert(rig.error(conn)), AlertDescription::BadRecordMac);
    }
}

fn an_alert_before_a_reset_is_the_reason(mut rig: Rig) {
    assert_the_alert_is_the_reason(&mut rig, false);
}

fn an_alert_before_a_reset_is_the_reason_during_a_close(mut rig: Rig) {
    assert_the_alert_is_the_reason(&mut rig, true);
}

/// With TLS 1.3 the client's handshake is over, and it is sending, when the server refuses it.
fn a_refused_uploader_is_told_why(mut rig: Rig) {
    rig.server = configs::server_that_checks_clients(rig.setup.version);
    for closes in [false, true] {
        let (conn, mut peer) = rig.begin(rig.service());
        rig.el.write(conn, pattern(LARGE)).unwrap();
        if closes {
            rig.el.close(conn).unwrap();
        }
        rig.beside(move || {
            peer.handshake().unwrap_err();
            reset(peer);
        });
        match rig.closed(conn) {
            Reason::Error(error) | Reason::HandshakeFailed(error) => {
                assert_eq!(alert(error), AlertDescription::CertificateRequired);
            }
            other => panic!("{other:?}"),
        }
    }
}
