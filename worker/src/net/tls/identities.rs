//! Choosing the certificate by SNI.

use std::fmt;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use taberna_ipc::certificate::{Certificate, Certificates, Challenge};

use super::challenges::{ACME_PROTOCOL, certificate_for};
use super::signer::{Keeper, KeptKey};
use crate::http::context::VhostNames;

pub struct Identities {
    names: &'static VhostNames,
    keeper: Option<Arc<Keeper>>,
    by_site: RwLock<Vec<Option<Arc<Identity>>>>,
    challenges: RwLock<Vec<Challenge>>,
}

pub struct Identity {
    pub certificate: Arc<Certificate>,
    /// Made on first use, so that thousands of vhosts start quickly.
    key: OnceLock<Option<Arc<CertifiedKey>>>,
}

impl Identities {
    pub fn new(names: &'static VhostNames, keeper: Option<Keeper>) -> Self {
        Self { names, keeper: keeper.map(Arc::new), by_site: RwLock::default(), challenges: RwLock::default() }
    }

    pub fn replace(&self, certificates: &Certificates) {
        let identity = |certificate: &Arc<Certificate>| {
            Arc::new(Identity { certificate: Arc::clone(certificate), key: OnceLock::new() })
        };
        let distinct: Vec<Arc<Identity>> = certificates.distinct.iter().map(identity).collect();
        let by_site = certificates.by_vhost.iter().map(|&index| distinct.get(index?).cloned()).collect();
        *self.by_site.write().unwrap_or_else(PoisonError::into_inner) = by_site;
        self.challenges.write().unwrap_or_else(PoisonError::into_inner).clone_from(&certificates.challenges);
    }

    pub fn find(&self, sni: Option<&str>) -> Option<(usize, Arc<Identity>)> {
        let site = self.names.for_sni(sni)?;
        Some((site, Arc::clone(self.by_site.read().unwrap_or_else(PoisonError::into_inner).get(site)?.as_ref()?)))
    }
}

impl ResolvesServerCert for Identities {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|offered| offered.eq([ACME_PROTOCOL])) {
            let name = hello.server_name().filter(|&name| self.names.for_sni(Some(name)).is_some())?;
            let challenges = self.challenges.read().unwrap_or_else(PoisonError::into_inner);
            return certificate_for(challenges.iter().find(|challenge| challenge.name.as_str() == name)?);
        }
        let (_, identity) = self.find(hello.server_name())?;
        let make = || {
            let Certificate { key_id, schemes, .. } = &*identity.certificate;
            let key = Arc::new(KeptKey { keeper: self.keeper.clone()?, id: *key_id, schemes: schemes.clone() });
            Some(Arc::new(CertifiedKey::new(identity.certificate.chain.iter().cloned().map(Into::into).collect(), key)))
        };
        identity.key.get_or_init(make).clone()
    }
}

impl fmt::Debug for Identities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identities").finish_non_exhaustive()
    }
}
