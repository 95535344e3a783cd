//! TLS 1.3 under the cluster's own authorities.
//!
//! A certificate names its key and nothing else, and is checked at a fixed date, so neither a new
//! address nor a wrong clock can lock a node out. Trust ends when the key is retired.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, Issuer};
use rcgen::{KeyPair, PKCS_ED25519};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use rustls::server::{NoServerSessionStorage, ResolvesServerCertUsingSni, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::time_provider::TimeProvider;
use rustls::{ClientConfig, RootCertStore, ServerConfig, version::TLS13};

use super::Keyring;
use super::key::{Authority, ClusterKey, KeyId, authority_seed};
use crate::{Error, Result};

const ALPN: &[u8] = b"clewdb";
/// The start of 2025, which lies within every certificate's validity.
const CHECKED_AT: UnixTime = UnixTime::since_unix_epoch(Duration::from_secs(1_735_689_600));

// The DER in front of an Ed25519 seed in PKCS #8, and of its public key in a certificate (RFC 8410).
const SEED_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// The DER in front of a distinguished name that is one common name of 16 bytes.
const NAME_PREFIX: &[u8] = b"\x31\x19\x30\x17\x06\x03\x55\x04\x03\x0c\x10";

/// How to call the nodes that hold one key.
#[derive(Clone)]
pub(crate) struct Dialer {
    pub(crate) key: KeyId,
    pub(crate) server_name: String,
    pub(crate) crypto: Arc<QuicClientConfig>,
}

impl Dialer {
    /// For a client, which has no certificate.
    pub(crate) fn anonymous(authority: Authority) -> Result<Self> {
        Self::new(authority, None)
    }

    fn new(authority: Authority, own: Option<CertifiedKey>) -> Result<Self> {
        let builder = ClientConfig::builder_with_details(provider(), Arc::new(FixedDate))
            .with_protocol_versions(&[&TLS13])
            .map_err(failed)?
            .with_root_certificates(roots([authority]));
        let mut config = match own {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![ALPN.into()];
        config.resumption = rustls::client::Resumption::disabled();
        let crypto = Arc::new(config.try_into().map_err(failed)?);
        Ok(Self { key: authority.id(), server_name: authority.server_name(), crypto })
    }
}

/// A node's certificates: one under each key that it trusts.
pub(crate) struct Credentials {
    pub(crate) keyring: Keyring,
    /// Shows the certificate that the caller asks for, and checks the caller's if it has one.
    pub(crate) server: Arc<QuicServerConfig>,
    /// The signing key first, then the older ones for nodes that have not heard of it.
    pub(crate) dialers: Vec<Dialer>,
}

impl Credentials {
    pub(super) fn new(keyring: Keyring) -> Result<Self> {
        let (mut certificates, mut dialers) = (ResolvesServerCertUsingSni::new(), Vec::new());
        for key in keyring.keys.iter().rev() {
            let own = certify(key)?;
            certificates.add(&key.authority.server_name(), own.clone()).map_err(failed)?;
            if key.active {
                dialers.push(Dialer::new(key.authority, Some(own))?);
            }
        }
        let roots = roots(keyring.keys.iter().map(|key| key.authority));
        let callers = WebPkiClientVerifier::builder_with_provider(roots, provider());
        let mut config = ServerConfig::builder_with_details(provider(), Arc::new(FixedDate))
            .with_protocol_versions(&[&TLS13])
            .map_err(failed)?
            .with_client_cert_verifier(callers.allow_unauthenticated().build().map_err(failed)?)
            .with_cert_resolver(Arc::new(certificates));
        config.alpn_protocols = vec![ALPN.into()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self { keyring, server: Arc::new(config.try_into().map_err(failed)?), dialers })
    }

    /// The trusted key whose authority issued the certificate that the caller proved to be its own.
    pub(crate) fn issuer(&self, caller: &quinn::Connection) -> Option<KeyId> {
        let chain = caller.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
        let certificate = chain.first()?;
        let issued = |key: &&ClusterKey| {
            WebPkiClientVerifier::builder_with_provider(roots([key.authority]), provider())
                .build()
                .is_ok_and(|check| check.verify_client_cert(certificate, &[], CHECKED_AT).is_ok())
        };
        self.keyring.keys.iter().rev().find(issued).map(|key| key.id)
    }
}

/// Issues a certificate for a key pair that never leaves this process.
fn certify(key: &ClusterKey) -> Result<CertifiedKey> {
    let seed = [SEED_PREFIX, &authority_seed(&key.secret)].concat();
    let signer = KeyPair::from_pkcs8_der_and_sign_algo(&seed.into(), &PKCS_ED25519);
    let mut authority = CertificateParams::default();
    authority.distinguished_name = common_name(key.id);
    let issuer = Issuer::new(authority, signer.map_err(failed)?);

    let mut node = CertificateParams::new([key.authority.server_name()]).map_err(failed)?;
    node.distinguished_name = common_name("clewdb node");
    node.not_before = rcgen::date_time_ymd(2000, 1, 1);
    node.not_after = rcgen::date_time_ymd(9999, 12, 31);
    node.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let pair = KeyPair::generate_for(&PKCS_ED25519).map_err(failed)?;
    let certificate = node.signed_by(&pair, &issuer).map_err(failed)?;
    CertifiedKey::from_der(vec![certificate.into()], pair.into(), &provider()).map_err(failed)
}

fn common_name(name: impl Display) -> DistinguishedName {
    let mut names = DistinguishedName::new();
    names.push(DnType::CommonName, name.to_string());
    names
}

/// Anchors are built from the public key alone, which is all that a token carries.
fn roots(authorities: impl IntoIterator<Item = Authority>) -> Arc<RootCertStore> {
    let anchor = |authority: Authority| TrustAnchor {
        subject: [NAME_PREFIX, authority.id().to_string().as_bytes()].concat().into(),
        subject_public_key_info: [PUBLIC_KEY_PREFIX, &authority.0].concat().into(),
        name_constraints: None,
    };
    Arc::new(authorities.into_iter().map(anchor).collect())
}

/// The cryptography for all TLS. It is passed explicitly, and never made the process's default.
#[expect(deprecated, reason = "ring lacks post-quantum key exchange; docs/security.md says so")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn failed(cause: impl Display) -> Error {
    Error::unsupported(format!("cannot set up TLS: {cause}"))
}

#[derive(Debug)]
struct FixedDate;

impl TimeProvider for FixedDate {
    fn current_time(&self) -> Option<UnixTime> {
        Some(CHECKED_AT)
    }
}
