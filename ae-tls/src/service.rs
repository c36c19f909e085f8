//! Adding TLS to a service.

use std::io;
use std::sync::Arc;

use ae_net::Service;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

use crate::filter::TlsFilter;
use crate::sealed::Sealed;

/// Makes a [`Service`] a TLS server or client.
pub trait TlsService: Sealed + Sized {
    /// Makes every connection of the service a TLS server.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # use ae_tls::TlsService;
    /// fn serve(el: &mut ae_auto::EventLoop, config: rustls::ServerConfig) -> std::io::Result<()> {
    ///     el.listen("127.0.0.1:8443", el.service().tls_server(config)).map(drop)
    /// }
    /// ```
    fn tls_server(self, config: impl Into<Arc<ServerConfig>>) -> Self;

    /// Makes every connection of the service a TLS client. The server's certificate must be for the
    /// host name or the IP address that `connect` was given.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # use ae_tls::TlsService;
    /// fn greet(el: &mut ae_auto::EventLoop, config: rustls::ClientConfig) -> std::io::Result<()> {
    ///     let conn = el.connect("localhost:8443", el.service().tls_client(config))?;
    ///     el.write(conn, "hello\n").map(drop)
    /// }
    /// ```
    fn tls_client(self, config: impl Into<Arc<ClientConfig>>) -> Self;

    /// Like [`tls_client`](Self::tls_client), but the certificate must be for `name`, whatever the
    /// address. Unix sockets, adopted sockets and `start_filter` need this method, having no host name.
    /// If `name` is neither a DNS name nor an IP address, `connect` and `adopt` fail.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # use ae_tls::TlsService;
    /// fn dial(el: &mut ae_auto::EventLoop, config: rustls::ClientConfig) -> std::io::Result<()> {
    ///     let service = el.service().tls_client_for(config, "db.example");
    ///     el.connect("127.0.0.1:8443", service).map(drop)
    /// }
    /// ```
    fn tls_client_for(self, config: impl Into<Arc<ClientConfig>>, name: impl Into<String>) -> Self;
}

impl<S, B> TlsService for Service<S, B> {
    fn tls_server(self, config: impl Into<Arc<ServerConfig>>) -> Self {
        let config = config.into();
        self.filter(move |_| {
            let connection = ServerConnection::new(Arc::clone(&config)).map_err(invalid)?;
            Ok(TlsFilter::new(connection.into(), None))
        })
    }

    fn tls_client(self, config: impl Into<Arc<ClientConfig>>) -> Self {
        let config = config.into();
        let no_name = "TLS has no name to check the server against: use `tls_client_for`";
        self.filter(move |host| client(&config, host.ok_or_else(|| invalid(no_name))?))
    }

    fn tls_client_for(self, config: impl Into<Arc<ClientConfig>>, name: impl Into<String>) -> Self {
        let (config, name) = (config.into(), name.into());
        self.filter(move |_| client(&config, &name))
    }
}

fn client(config: &Arc<ClientConfig>, name: &str) -> io::Result<TlsFilter> {
    let checked = ServerName::try_from(name.to_owned())
        .map_err(|_| invalid(format!("{name:?} is neither a DNS name nor an IP address")))?;
    let connection = ClientConnection::new(Arc::clone(config), checked).map_err(invalid)?;
    Ok(TlsFilter::new(connection.into(), Some(name.to_owned())))
}

fn invalid(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, error)
}
