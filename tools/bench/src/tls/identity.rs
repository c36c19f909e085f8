//! A self-signed certificate, which the server and its load share through a folder.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use test_support::certificates::provider;

pub(crate) const NAME: &str = "localhost";

pub(crate) fn create(dir: &Path) -> Result<()> {
    // P-256 is what most servers use. With P-384 the signature would be most of a handshake's cost.
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let cert = rcgen::CertificateParams::new([NAME.into()])?.self_signed(&key)?;
    fs::write(dir.join("cert.der"), cert.der())?;
    Ok(fs::write(dir.join("key.der"), key.serialize_der())?)
}

pub(crate) fn server_config(dir: &Path) -> Result<Arc<ServerConfig>> {
    let chain = vec![fs::read(dir.join("cert.der"))?.into()];
    let key = PrivateKeyDer::Pkcs8(fs::read(dir.join("key.der"))?.into());
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_no_client_auth().with_single_cert(chain, key)?.into())
}

pub(crate) fn client_config(dir: &Path) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add(fs::read(dir.join("cert.der"))?.into())?;
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth().into())
}
