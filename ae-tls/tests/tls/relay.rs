//! Relays with TLS on one side or on both.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::thread;

use ae_net::Net;

use crate::configs;
use crate::rig::{BRIEF, LARGE, Rig, pattern};

suite!(everywhere:
    tls_to_plain_passes_bytes_and_half_closes,
    tls_to_tls_passes_bytes_and_half_closes,
    a_relay_takes_over_what_is_inside_rustls,
    a_slow_side_holds_the_other_back,
    a_cut_side_sends_no_close_notify,
    a_cut_side_that_stalls_sends_no_close_notify,
    a_truncated_stream_resets_the_plain_side,
);
suite!(as_client: a_failed_handshake_cuts_the_other_side);

fn tls_to_plain_passes_bytes_and_half_closes(mut rig: Rig) {
    let ((a, mut tls), (b, mut plain)) = (rig.begin(rig.service()), rig.socket(rig.service()));
    rig.el.relay(a, b).unwrap();
    let origin = thread::spawn(move || {
        let mut request = Vec::new();
        plain.read_to_end(&mut request).and_then(|_| plain.write_all(&request)).unwrap();
    });
    rig.beside(|| {
        tls.handshake().unwrap();
        tls.send(pattern(LARGE));
        tls.close_notify();
        assert!(tls.rest() == pattern(LARGE));
    });
    origin.join().unwrap();
    [a, b].into_iter().for_each(|conn| rig.closes_cleanly(conn));
}

fn tls_to_tls_passes_bytes_and_half_closes(mut rig: Rig) {
    let (a, mut first) = rig.open(rig.service());
    rig.setup.is_server ^= true;
    let (b, mut second) = rig.begin(rig.service());
    rig.el.relay(a, b).unwrap();
    let origin = thread::spawn(move || {
        second.handshake().unwrap();
        let request = second.rest();
        second.send(request);
        second.close_notify();
    });
    rig.beside(|| {
        first.send(pattern(LARGE));
        first.close_notify();
        assert!(first.rest() == pattern(LARGE));
    });
    origin.join().unwrap();
    [a, b].into_iter().for_each(|conn| rig.closes_cleanly(conn));
}

fn a_relay_takes_over_what_is_inside_rustls(mut rig: Rig) {
    let (a, mut tls) = rig.open(rig.service().on_data(|el, log, conn, data| {
        log.of(conn).input.extend(&data[..1]);
        el.pause(conn).map(|()| 1).unwrap()
    }));
    let request = pattern((64 << 10) + 100);
    rig.el.pause(a).unwrap();
    rig.beside(|| [&request[..1000], &request[1000..]].map(|part| tls.send(part)));
    rig.el.resume(a).unwrap();
    rig.until(a, |heard| heard.input.len() == 1);
    let (b, mut plain) = rig.socket(rig.service());
    rig.el.relay(a, b).and_then(|()| rig.el.resume(a)).unwrap();
    let mut rest = vec![0; request.len() - 1];
    rig.beside(|| plain.read_exact(&mut rest)).unwrap();
    assert!(rest == request[1..]);
    assert_eq!(rig.el.relayed(a).unwrap(), rest.len() as u64);
}

fn a_slow_side_holds_the_other_back(mut rig: Rig) {
    let ((a, mut tls), (b, mut plain)) = (rig.open(rig.service()), rig.socket(rig.service()));
    rig.el.relay(a, b).unwrap();
    let origin = thread::spawn(move || plain.write_all(&pattern(2 * LARGE)).unwrap());
    rig.turn_until(|rig| rig.el.relayed(b).unwrap() > 64 << 10);
    rig.turn_for(BRIEF);
    rig.settle();
    assert!(rig.el.relayed(b).unwrap() < LARGE as u64);
    assert!(rig.beside(|| tls.rest()) == pattern(2 * LARGE));
    origin.join().unwrap();
}

fn a_cut_side_sends_no_close_notify(mut rig: Rig) {
    let ((a, mut first), (b, mut second)) = (rig.open(rig.service()), rig.open(rig.service()));
    rig.el.relay(a, b).unwrap();
    rig.beside(|| second.send(pattern(20_000)));
    second.socket.shutdown(Shutdown::Write).unwrap();
    assert!(rig.beside(|| first.rest_until_cut().0) == pattern(20_000));
    assert_eq!(rig.error(b).kind(), ErrorKind::UnexpectedEof);
    assert_eq!(rig.error(a).kind(), ErrorKind::ConnectionAborted);
}

/// The kernel has all that the side was given, and its peer does not take it in time.
fn a_cut_side_that_stalls_sends_no_close_notify(mut rig: Rig) {
    let (a, mut first) = rig.open(rig.service().close_timeout(BRIEF));
    let (b, mut second) = rig.open(rig.service());
    rig.el.relay(a, b).unwrap();
    let (mut sent, is_unix) = (0, rig.setup.is_unix);
    // A Unix socket has no send queue to stall. A TCP peer's late acknowledgements must not count.
    while sent == 0 || !is_unix && sent < LARGE as u64 && !is_stalled(&mut rig, a) {
        second.send([0; 16_000]);
        sent += 16_000;
        rig.turn_until(|rig| rig.el.relayed(b).unwrap() == sent);
    }
    second.socket.shutdown(Shutdown::Write).unwrap();
    assert!(!rig.closed(a).is_clean());
    first.rest_until_cut();
}

fn is_stalled(rig: &mut Rig, conn: ae_net::Conn) -> bool {
    rig.turn_for(BRIEF / 10);
    rig.el.unsent(conn).unwrap() > 48_000
}

fn a_truncated_stream_resets_the_plain_side(mut rig: Rig) {
    let ((a, mut tls), (b, mut plain)) = (rig.open(rig.service()), rig.socket(rig.service()));
    rig.el.relay(a, b).unwrap();
    tls.send("part");
    tls.socket.shutdown(Shutdown::Write).unwrap();
    let mut got = Vec::new();
    let end = rig.beside(|| io::copy(&mut plain, &mut got)).map_err(|error| error.kind());
    assert_eq!(got, b"part");
    assert_eq!(end, if rig.setup.is_unix { Ok(4) } else { Err(ErrorKind::ConnectionReset) });
    rig.error(b);
}

fn a_failed_handshake_cuts_the_other_side(mut rig: Rig) {
    let (a, mut first) = rig.open(rig.service());
    rig.server = configs::server(rig.setup.version, &configs::expired());
    let (b, mut second) = rig.begin(rig.service());
    rig.el.relay(a, b).unwrap();
    rig.beside(|| second.handshake()).unwrap_err();
    assert_eq!(rig.beside(|| first.rest_until_cut().0), b"");
    rig.handshake_error(b);
    rig.error(a);
}
