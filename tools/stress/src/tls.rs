//! The server on `ae-net` with TLS, and blocking clients for it.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use ae_core::ApiState;
use ae_net::{Listener, Net};
use ae_tls::TlsService;
use rcgen::{CertifiedKey, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};
use socket2::{Domain, Socket, Type};
use test_support::certificates::provider;

use crate::checksum::Checksum;
use crate::random::Random;
use crate::state::Loop;
use crate::{counts, fd_exhaustion, net};

static IDENTITY: LazyLock<CertifiedKey<KeyPair>> = LazyLock::new(|| {
    rcgen::generate_simple_self_signed(["localhost".into()]).expect("make a certificate")
});

pub(crate) fn listen<B: ApiState>(el: &mut Loop<B>) -> io::Result<(Listener, SocketAddr)> {
    let key = PrivateKeyDer::Pkcs8(IDENTITY.signing_key.serialize_der().into());
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|b| {
            b.with_no_client_auth().with_single_cert(vec![IDENTITY.cert.der().clone()], key)
        })
        .map_err(io::Error::other)?;
    let listener = el.listen("127.0.0.1:0", net::service().tls_server(config))?;
    Ok((listener, el.listener_address(listener)?.tcp().expect("it is TCP")))
}

/// Makes a series of connections. Each fails its handshake, is reset, or ends with close_notify.
pub(crate) fn churn(to: SocketAddr, mut random: Random) -> io::Result<()> {
    for _ in 0..random.within(3..10) {
        let mut socket =
            fd_exhaustion::retry_on_emfile(|| Socket::new(Domain::IPV4, Type::STREAM, None))?;
        socket.connect(&to.into())?;
        socket.set_tcp_nodelay(true)?;
        let mut session = new_session(&mut random).map_err(io::Error::other)?;
        match random.within(0..6) {
            0 => _ = session.write_tls(&mut socket)?,
            1 => socket.write_all(b"GET / HTTP/1.0\r\n\r\n")?,
            _ => exchange(StreamOwned::new(session, socket), &mut random)?,
        }
    }
    Ok(())
}

fn new_session(random: &mut Random) -> Result<ClientConnection, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add(IDENTITY.cert.der().clone())?;
    let version = rustls::ALL_VERSIONS[random.within(0..rustls::ALL_VERSIONS.len())];
    let config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[version])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    ClientConnection::new(config.into(), "localhost".try_into().expect("it is a name"))
}

fn exchange(
    mut stream: StreamOwned<ClientConnection, Socket>,
    random: &mut Random,
) -> io::Result<()> {
    let mut checksum = Checksum::EMPTY;
    for _ in 0..random.within(1..12) {
        // The kernel's buffers hold a whole piece, so writing all of it before reading cannot
        // deadlock.
        let len = random.size(16);
        let (piece, mut echo) = (random.bytes(len), vec![0; len]);
        stream.write_all(&piece)?;
        stream.flush()?;
        if random.one_in(16) {
            counts::RESETS.add(1);
            return stream.sock.set_linger(Some(Duration::ZERO));
        }
        stream.read_exact(&mut echo)?;
        assert!(echo == piece, "wrong bytes came back over TLS");
        checksum.add(&piece);
        counts::BYTES.add(len);
    }
    stream.conn.send_close_notify();
    stream.flush()?;
    // `read_to_end` fails unless the server's stream ends with close_notify too.
    let mut rest = Vec::new();
    stream.read_to_end(&mut rest)?;
    assert_eq!(rest, checksum.bytes(), "the TLS server read other bytes than were sent");
    counts::TLS_STREAMS.add(1);
    Ok(())
}
