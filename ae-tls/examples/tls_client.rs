//! Sends a line over TLS and prints the answer. Run it with
//! `cargo run --example tls_client -- localhost:8443 ca.pem`.

use ae_net::{Net, Reason};
use ae_tls::TlsService;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore, crypto::ring};

#[allow(deprecated, reason = "ring builds quickly, but has no post-quantum key exchange")]
fn main() -> anyhow::Result<()> {
    let args: Vec<String> = std::env::args().collect();
    let [_, address, authority] = &args[..] else { anyhow::bail!("give HOST:PORT CA_CERT") };
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority)?)?;
    let config = ClientConfig::builder_with_provider(ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions()?.with_root_certificates(roots);

    let mut el = ae_auto::EventLoop::<Option<Reason>>::new()?;
    let client = el.service().tls_client(config.with_no_client_auth()).on_data(|_, _, _, data| {
        print!("{}", String::from_utf8_lossy(data));
        data.len()
    });
    let conn = el.connect(address.as_str(), client.on_close(|_, end, _, why| *end = Some(why)))?;
    el.write(conn, "hello\n")?;
    el.close_write(conn)?;

    let mut end = None;
    el.run_until_idle(&mut end)?;
    end.filter(|reason| !reason.is_clean()).map_or(Ok(()), |reason| Err(reason.into()))
}
