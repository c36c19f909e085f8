//! What a handshake agreed on.

use std::io;

use ae_core::{ApiState, EventLoop};
use ae_net::{Conn, Net};
use rustls::pki_types::CertificateDer;
use rustls::{Connection, ProtocolVersion};

use crate::filter::TlsFilter;
use crate::sealed::Sealed;

/// Asks any [`EventLoop`] about the TLS of a connection.
pub trait Tls: Sealed {
    /// Returns a copy of what the handshake agreed on. It is available from `on_open` until the
    /// connection closes.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # use ae_tls::Tls;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let service = el.service().on_open(|el, _, conn| {
    ///     let speaks_h2 = el.tls_info(conn).is_ok_and(|tls| tls.alpn_protocol() == Some(b"h2"));
    /// });
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the connection has no TLS, has not finished its handshake, or has closed.
    fn tls_info(&self, conn: Conn) -> io::Result<TlsInfo>;
}

impl<S: 'static, B: ApiState> Tls for EventLoop<S, B> {
    fn tls_info(&self, conn: Conn) -> io::Result<TlsInfo> {
        let unfinished =
            || io::Error::new(io::ErrorKind::NotConnected, "the TLS handshake has not finished");
        self.with_filter(conn, TlsInfo::of)?.ok_or_else(unfinished)
    }
}

/// What the handshake of a connection agreed on.
#[derive(Clone, Debug)]
pub struct TlsInfo {
    alpn_protocol: Option<Vec<u8>>,
    server_name: Option<String>,
    peer_certificates: Vec<CertificateDer<'static>>,
    version: ProtocolVersion,
}

impl TlsInfo {
    fn of(filter: &TlsFilter) -> Option<TlsInfo> {
        let connection =
            Some(&filter.connection).filter(|connection| !connection.is_handshaking())?;
        Some(TlsInfo {
            alpn_protocol: connection.alpn_protocol().map(Vec::from),
            server_name: match connection {
                Connection::Server(server) => server.server_name().map(String::from),
                Connection::Client(_) => filter.expected_name.clone(),
            },
            peer_certificates: connection.peer_certificates().unwrap_or_default().to_vec(),
            version: connection.protocol_version()?,
        })
    }

    /// The application protocol that ALPN chose, such as `b"h2"`.
    pub fn alpn_protocol(&self) -> Option<&[u8]> {
        self.alpn_protocol.as_deref()
    }

    /// On a server, the name that the client asked for with SNI. On a client, the name that the
    /// server's certificate was checked against.
    pub fn server_name(&self) -> Option<&str> {
        self.server_name.as_deref()
    }

    /// The peer's chain of certificates, with the peer's own first. The chain is empty for a client
    /// that was not asked for a certificate.
    pub fn peer_certificates(&self) -> &[CertificateDer<'static>] {
        &self.peer_certificates
    }

    /// The version of TLS.
    pub fn version(&self) -> ProtocolVersion {
        self.version
    }
}
