//! A TLS echo server: `cargo run --example tls_echo -- 127.0.0.1:8443 cert.pem key.pem`

use ae_net::Net;
use ae_tls::TlsService;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ServerConfig, crypto::ring};

#[allow(deprecated, reason = "ring builds quickly, but has no post-quantum key exchange")]
fn main() -> anyhow::Result<()> {
    let args: Vec<String> = std::env::args().collect();
    let [_, address, cert, key] = &args[..] else { anyhow::bail!("give ADDRESS CERT KEY") };
    let chain = CertificateDer::pem_file_iter(cert)?.collect::<Result<_, _>>()?;
    let config = ServerConfig::builder_with_provider(ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions()?.with_no_client_auth();
    let config = config.with_single_cert(chain, PrivateKeyDer::from_pem_file(key)?)?;
    let mut el = ae_auto::EventLoop::<()>::new()?;
    let echo = el.service().tls_server(config).on_data(|el, _, conn, data| {
        _ = el.write(conn, data);
        data.len()
    });
    let listener = el.listen(address.as_str(), echo)?;
    println!("listening on {}", el.listener_address(listener)?);
    Ok(el.run(&mut ())?)
}
