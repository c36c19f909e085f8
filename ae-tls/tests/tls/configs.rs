//! Configurations of rustls that trust one authority.

use std::sync::{Arc, LazyLock};

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};
use test_support::certificates::{Authority, Identity, provider};

pub(crate) type Version = &'static SupportedProtocolVersion;

pub(crate) static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::new("trusted"));
pub(crate) static LOCALHOST: LazyLock<Identity> = LazyLock::new(|| AUTHORITY.issue(|_| {}));

pub(crate) fn expired() -> Identity {
    AUTHORITY.issue(|params| params.not_after = rcgen::date_time_ymd(2001, 1, 1))
}

pub(crate) fn for_another_name() -> Identity {
    let name = rcgen::SanType::DnsName("other.example".try_into().unwrap());
    AUTHORITY.issue(|params| params.subject_alt_names = vec![name])
}

pub(crate) fn untrusted() -> Identity {
    Authority::new("unknown").issue(|_| {})
}

pub(crate) fn chain(identity: &Identity) -> Vec<CertificateDer<'static>> {
    vec![identity.certificate.der().clone()]
}

fn key(identity: &Identity) -> PrivateKeyDer<'static> {
    identity.key.serialize_der().try_into().unwrap()
}

fn roots() -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add(AUTHORITY.0.der().clone()).unwrap();
    roots.into()
}

pub(crate) fn server(version: Version, identity: &Identity) -> ServerConfig {
    let builder = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_no_client_auth();
    builder.with_single_cert(chain(identity), key(identity)).unwrap()
}

pub(crate) fn server_that_checks_clients(version: Version) -> ServerConfig {
    ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(roots(), provider()).build().unwrap(),
        )
        .with_single_cert(chain(&LOCALHOST), key(&LOCALHOST))
        .unwrap()
}

pub(crate) fn client(version: Version, identity: Option<&Identity>) -> ClientConfig {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots());
    match identity {
        Some(identity) => builder.with_client_auth_cert(chain(identity), key(identity)).unwrap(),
        None => builder.with_no_client_auth(),
    }
}
