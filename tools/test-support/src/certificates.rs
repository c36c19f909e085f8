//! Certificates that are made when a test runs.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::{CryptoProvider, ring};

/// ring with X25519 first, which most clients offer. By itself it would choose P-384, which is many
/// times slower. P-256 is there because TLS 1.2 also wants the curve of the certificates in this list.
#[allow(deprecated, reason = "ring builds quickly, but has no post-quantum key exchange")]
pub fn provider() -> Arc<CryptoProvider> {
    let kx_groups = vec![ring::kx_group::X25519, ring::kx_group::SECP256R1];
    CryptoProvider { kx_groups, ..ring::default_provider() }.into()
}

/// A P-256 key, as most servers have. rcgen's default is P-384.
fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

/// A certificate authority.
#[derive(Debug)]
pub struct Authority(pub CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, with which a server or a client authenticates itself.
#[derive(Debug)]
pub struct Identity {
    /// The certificate, signed by an [`Authority`].
    pub certificate: rcgen::Certificate,
    /// The certificate's key.
    pub key: KeyPair,
}

impl Authority {
    /// A new authority, whose own certificate is self-signed.
    pub fn new(name: &str) -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Authority(CertifiedIssuer::self_signed(params, new_key()).unwrap())
    }

    /// Issues a certificate for `localhost` and `127.0.0.1`. `change` may edit its parameters
    /// first.
    pub fn issue(&self, change: impl FnOnce(&mut CertificateParams)) -> Identity {
        let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        change(&mut params);
        let key = new_key();
        Identity { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    /// Writes this authority's certificate and `identity` into `dir`. Returns the paths of the
    /// authority, the certificate and the key.
    pub fn write(&self, identity: &Identity, dir: &Path) -> [String; 3] {
        let Identity { certificate, key } = identity;
        [("ca", self.0.pem()), ("cert", certificate.pem()), ("key", key.serialize_pem())].map(
            |(name, text)| {
                let path = dir.join(name).with_extension("pem");
                fs::write(&path, text).unwrap();
                path.to_str().unwrap().to_owned()
            },
        )
    }
}
