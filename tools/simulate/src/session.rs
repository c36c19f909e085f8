//! The peer's side of a filter, and the configurations of TLS.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::sync::{Arc, LazyLock};

use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig};
use rustls::{ServerConnection, version};
use test_support::certificates::provider;

pub(crate) trait Session {
    /// Whether the handshake is over.
    fn is_ready(&self) -> bool;
    /// Decodes `wire` into `plain`, and returns whether the stream has been marked as ended. It
    /// fails on an alert or a bad record.
    fn take(&mut self, wire: &[u8], plain: &mut Vec<u8>) -> Result<bool, ()>;
    fn write(&mut self, plain: &[u8]);
    fn end(&mut self);
    fn bad_record(&self) -> &'static [u8];
    fn alert(&mut self);
    /// Moves what is to be sent to `wire`.
    fn output(&mut self, wire: &mut VecDeque<u8>);
}

/// A server's configuration, and a client's for each version of TLS.
pub(crate) struct Configs {
    pub(crate) server: Arc<ServerConfig>,
    pub(crate) clients: [Arc<ClientConfig>; 2],
}

/// The keys differ from run to run, but no length does, so a seed gives the same packets.
pub(crate) static TLS: LazyLock<Configs> = LazyLock::new(|| {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    params.serial_number = Some(1.into());
    let certificate = params.self_signed(&key).unwrap().der().clone();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();

    let clients = [&version::TLS13, &version::TLS12].map(|version| {
        let builder = ClientConfig::builder_with_provider(provider());
        let builder = builder.with_protocol_versions(&[version]).unwrap();
        let mut config = builder.with_root_certificates(roots.clone()).with_no_client_auth();
        config.resumption = rustls::client::Resumption::disabled();
        Arc::new(config)
    });
    let builder = ServerConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    Configs { server: Arc::new(builder.with_single_cert(vec![certificate], key).unwrap()), clients }
});

pub(crate) fn tls(is_client: bool, version: usize) -> Connection {
    let name = "localhost".try_into().unwrap();
    let mut connection: Connection = match is_client {
        true => ClientConnection::new(TLS.clients[version % 2].clone(), name).unwrap().into(),
        false => ServerConnection::new(TLS.server.clone()).unwrap().into(),
    };
    connection.set_buffer_limit(None);
    connection
}

impl Session for Connection {
    fn is_ready(&self) -> bool {
        !self.is_handshaking()
    }

    fn take(&mut self, mut wire: &[u8], plain: &mut Vec<u8>) -> Result<bool, ()> {
        while !wire.is_empty() {
            self.read_tls(&mut wire).map_err(drop)?;
            let state = self.process_new_packets();
            _ = self.reader().read_to_end(plain);
            if state.map_err(drop)?.peer_has_closed() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn write(&mut self, plain: &[u8]) {
        self.writer().write_all(plain).unwrap();
    }

    fn end(&mut self) {
        self.send_close_notify();
    }

    fn bad_record(&self) -> &'static [u8] {
        b"\x17\x03\x03\x00\x20................................"
    }

    /// rustls sends an alert when it is given a bad record. The first copy may only complete a
    /// record that has partly arrived, so more follow.
    fn alert(&mut self) {
        _ = self.take(&self.bad_record().repeat(600), &mut Vec::new());
    }

    fn output(&mut self, wire: &mut VecDeque<u8>) {
        while self.wants_write() {
            self.write_tls(wire).unwrap();
        }
    }
}
