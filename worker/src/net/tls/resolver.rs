//! Chooses the certificate for a TLS handshake, by the server name (SNI) in the ClientHello.
//!
//! The private keys of these certificates are held by the *keeper*, a separate process that signs for the worker.

use std::fmt;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use rustls::pki_types::CertificateDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use taberna_ipc::certificate::{Certificate, Certificates, Challenge};

use super::challenges::{ACME_TLS_ALPN, make_challenge_certificate};
use super::signer::{KeeperClient, KeeperSigningKey};
use crate::http::context::VhostNames;
use crate::net::connections::close_log;

/// The certificates of a worker's vhosts. They can be replaced while rustls uses the resolver.
pub struct CertificateResolver {
    vhost_names: &'static VhostNames,
    keeper: Option<Arc<KeeperClient>>,
    /// The certificate of each vhost, at the vhost's index. A vhost has None while it waits for its first certificate.
    by_vhost: RwLock<Vec<Option<Arc<CertificateEntry>>>>,
    /// The ACME challenges that an ACME server may ask for now.
    challenges: RwLock<Vec<Challenge>>,
}

/// One certificate. All vhosts that use the certificate share the entry.
pub struct CertificateEntry {
    pub certificate: Arc<Certificate>,
    /// The certificate in the form that rustls needs, or None if there is no keeper. It is made on first use, so that a
    /// worker with thousands of vhosts starts quickly.
    certified_key: OnceLock<Option<Arc<CertifiedKey>>>,
}

/// The vhost that an SNI selects, and that vhost's certificate.
pub struct SniSelection {
    pub vhost_index: usize,
    pub entry: Arc<CertificateEntry>,
}

impl CertificateResolver {
    /// Returns a resolver that has no certificates yet.
    pub fn new(vhost_names: &'static VhostNames, keeper: Option<KeeperClient>) -> Self {
        Self { vhost_names, keeper: keeper.map(Arc::new), by_vhost: RwLock::default(), challenges: RwLock::default() }
    }

    /// Replaces all certificates and ACME challenges.
    pub fn set_certificates(&self, certificates: &Certificates) {
        let mut entries = Vec::with_capacity(certificates.distinct.len());
        for certificate in &certificates.distinct {
            let entry = CertificateEntry { certificate: Arc::clone(certificate), certified_key: OnceLock::new() };
            entries.push(Arc::new(entry));
        }
        let mut by_vhost = Vec::with_capacity(certificates.index_by_vhost.len());
        for certificate_index in &certificates.index_by_vhost {
            let entry = certificate_index.and_then(|index| entries.get(index));
            by_vhost.push(entry.cloned());
        }
        *self.by_vhost.write().unwrap_or_else(PoisonError::into_inner) = by_vhost;
        self.challenges.write().unwrap_or_else(PoisonError::into_inner).clone_from(&certificates.challenges);
    }

    /// Returns None if `sni` selects none of this worker's vhosts, or a vhost that has no certificate. Without an SNI,
    /// the first vhost is selected.
    pub fn select(&self, sni: Option<&str>) -> Option<SniSelection> {
        let vhost_index = self.vhost_names.site_index_for_sni(sni)?;
        let by_vhost = self.by_vhost.read().unwrap_or_else(PoisonError::into_inner);
        let entry = by_vhost.get(vhost_index)?.as_ref()?;
        Some(SniSelection { vhost_index, entry: Arc::clone(entry) })
    }

    /// Returns the certificate that answers the tls-alpn-01 challenge for `name`, if there is such a challenge.
    fn resolve_challenge(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let is_our_name = self.vhost_names.site_index_for_sni(Some(name)).is_some();
        if !is_our_name {
            return None;
        }
        let challenges = self.challenges.read().unwrap_or_else(PoisonError::into_inner);
        let challenge = challenges.iter().find(|challenge| challenge.name.as_str() == name)?;
        make_challenge_certificate(challenge)
    }

    /// Joins the certificate's chain with a signing key that asks the keeper. Returns None if there is no keeper.
    fn make_certified_key(&self, certificate: &Certificate) -> Option<Arc<CertifiedKey>> {
        let keeper = self.keeper.clone()?;
        let signing_key = KeeperSigningKey {
            keeper,
            leaf_hash: certificate.leaf_hash,
            schemes: certificate.signature_schemes.clone(),
        };
        let chain = certificate.chain.iter().cloned().map(CertificateDer::from).collect();
        Some(Arc::new(CertifiedKey::new(chain, Arc::new(signing_key))))
    }
}

impl ResolvesServerCert for CertificateResolver {
    /// Returning None makes the handshake fail.
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        // An ACME server offers this protocol and no other (RFC 8737 §3).
        let is_acme_validation = hello.alpn().is_some_and(|offered| offered.eq([ACME_TLS_ALPN]));
        if is_acme_validation {
            return self.resolve_challenge(hello.server_name()?);
        }
        let Some(SniSelection { entry, .. }) = self.select(hello.server_name()) else {
            close_log::log_unknown_server_name(hello.server_name());
            return None;
        };
        entry.certified_key.get_or_init(|| self.make_certified_key(&entry.certificate)).clone()
    }
}

impl fmt::Debug for CertificateResolver {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("CertificateResolver").finish_non_exhaustive()
    }
}
