//! Certificates, names and application protocols.

use std::io::ErrorKind;
use std::net::TcpListener;

use ae_net::{Net, Reason};
use ae_tls::{Tls, TlsService};
use rustls::{AlertDescription, CertificateError, Error};

use crate::configs::{self, AUTHORITY, LOCALHOST, chain};
use crate::peer::{alert, rustls_error};
use crate::rig::{PATIENCE, Rig};

suite!(everywhere: what_was_agreed_can_be_read, a_client_without_a_certificate_is_refused);
suite!(as_server: no_common_application_protocol_is_refused);
suite!(as_client: a_bad_certificate_is_named_and_the_server_gets_the_alert);
suite!(over_tcp: the_name_comes_from_the_address, a_client_needs_a_valid_name);

fn what_was_agreed_can_be_read(mut rig: Rig) {
    let (version, user) = (rig.setup.version, AUTHORITY.issue(|_| {}));
    rig.server = configs::server_that_checks_clients(version);
    rig.client = configs::client(version, Some(&user));
    rig.server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    rig.client.alpn_protocols = vec![b"other".into(), b"http/1.1".into()];
    let service = rig.service().on_open(|el, log, conn| {
        log.of(conn).opened = true;
        el.tls_info(conn).unwrap();
    });
    let (conn, peer) = rig.open(service);
    let info = rig.el.tls_info(conn).unwrap();
    assert_eq!([info.alpn_protocol(), peer.tls.alpn_protocol()], [Some(&b"http/1.1"[..]); 2]);
    assert_eq!((info.server_name(), info.version()), (Some("localhost"), version.version));
    assert_eq!(
        info.peer_certificates(),
        chain(if rig.setup.is_server { &user } else { &LOCALHOST })
    );
    rig.el.abort(conn).unwrap();
    assert!(rig.el.tls_info(conn).is_err());

    let (plain, _socket) = rig.socket(rig.service());
    assert_eq!(rig.el.tls_info(plain).unwrap_err().kind(), ErrorKind::InvalidInput);
}

/// In TLS 1.3 the client has finished by then, so it hears of this after `on_open`.
fn a_client_without_a_certificate_is_refused(mut rig: Rig) {
    rig.server = configs::server_that_checks_clients(rig.setup.version);
    for closes_at_once in [false, true] {
        let (conn, mut peer) = rig.begin(rig.service().linger(PATIENCE));
        if closes_at_once {
            rig.el.write(conn, "unheard").and_then(|_| rig.el.close(conn)).unwrap();
        }
        let theirs =
            rig.beside(|| peer.handshake().err().unwrap_or_else(|| peer.rest_until_cut().1));
        if rig.setup.is_server {
            assert_eq!(rustls_error(rig.handshake_error(conn)), &Error::NoCertificatesPresented);
            assert_eq!(alert(&theirs), AlertDescription::CertificateRequired);
        } else {
            let (Reason::HandshakeFailed(ours) | Reason::Error(ours)) = rig.closed(conn) else {
                panic!("{:?}", rig.log.of(conn).reason);
            };
            assert_eq!(alert(ours), AlertDescription::CertificateRequired);
        }
    }
}

fn no_common_application_protocol_is_refused(mut rig: Rig) {
    (rig.server.alpn_protocols, rig.client.alpn_protocols) = (vec![b"a".into()], vec![b"b".into()]);
    let (conn, mut peer) = rig.begin(rig.service());
    let theirs = rig.beside(|| peer.handshake()).unwrap_err();
    assert_eq!(alert(&theirs), AlertDescription::NoApplicationProtocol);
    assert_eq!(rustls_error(rig.handshake_error(conn)), &Error::NoApplicationProtocol);
}

fn a_bad_certificate_is_named_and_the_server_gets_the_alert(mut rig: Rig) {
    for (identity, words, expected) in [
        (configs::for_another_name(), "not valid for name", AlertDescription::BadCertificate),
        (configs::expired(), "expired", AlertDescription::CertificateExpired),
        (configs::untrusted(), "UnknownIssuer", AlertDescription::UnknownCA),
    ] {
        rig.server = configs::server(rig.setup.version, &identity);
        let (conn, mut peer) = rig.begin(rig.service());
        rig.el.write(conn, "secret").unwrap();
        assert_eq!(alert(&rig.beside(|| peer.handshake()).unwrap_err()), expected);
        assert!(matches!(rustls_error(rig.handshake_error(conn)), Error::InvalidCertificate(_)));
        let reason = rig.closed(conn).to_string();
        assert!(reason.contains(words), "{reason}");
        assert_eq!(rig.log.of(conn).unsent, 6);
    }
}

fn the_name_comes_from_the_address(mut rig: Rig) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let connect = |rig: &mut Rig, host| {
        let service = rig.service().tls_client(rig.client.clone());
        let conn = rig.el.connect(format!("{host}:{port}"), service).unwrap();
        rig.el.write(conn, "hello").unwrap();
        let socket = rig.beside(|| listener.accept()).unwrap().0;
        (conn, rig.peer(socket.into()))
    };
    // SNI cannot carry an IP address.
    for (host, sni) in [("localhost", Some("localhost")), ("127.0.0.1", None)] {
        let (conn, mut peer) = connect(&mut rig, host);
        rig.beside(|| peer.handshake().map(|()| peer.expect("hello"))).unwrap();
        let rustls::Connection::Server(server) = &peer.tls else { unreachable!() };
        assert_eq!(server.server_name(), sni);
        assert_eq!(rig.el.tls_info(conn).unwrap().server_name(), Some(host));
    }
    rig.server = configs::server(rig.setup.version, &configs::for_another_name());
    let (conn, mut peer) = connect(&mut rig, "localhost");
    rig.beside(|| peer.handshake()).unwrap_err();
    assert!(matches!(
        rustls_error(rig.handshake_error(conn)),
        Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. })
    ));
}

fn a_client_needs_a_valid_name(mut rig: Rig) {
    let path = rig.dir.0.join("socket");
    let nameless = rig.service().tls_client(rig.client.clone());
    let error = rig.el.connect(path.to_str().unwrap(), nameless).unwrap_err();
    assert!(error.to_string().contains("tls_client_for"), "{error}");
    let misnamed = rig.service().tls_client_for(rig.client.clone(), "not a name");
    let error = rig.el.connect(path.to_str().unwrap(), misnamed).unwrap_err();
    assert!(error.to_string().contains("\"not a name\""), "{error}");
    assert_eq!(rig.el.connection_count(), 0);
}
