//! Choosing the certificate by SNI.

use std::fmt;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use taberna_ipc::certificate::{Certificate, Certificates};

use super::signer::{Keeper, KeptKey};
use crate::http::core::Names;

pub struct Identities {
    names: &'static Names,
    keeper: Option<Arc<Keeper>>,
    by_site: RwLock<Vec<Arc<Identity>>>,
}

pub struct Identity {
    pub certificate: Arc<Certificate>,
    /// Made on first use, so that thousands of vhosts start quickly.
    key: OnceLock<Option<Arc<CertifiedKey>>>,
}

impl Identities {
    pub fn new(names: &'static Names, keeper: Option<Keeper>) -> Self {
        Self { names, keeper: keeper.map(Arc::new), by_site: RwLock::default() }
    }

    pub fn replace(&self, certificates: &Certificates) {
        let identity = |certificate: &Arc<Certificate>| {
            Arc::new(Identity { certificate: Arc::clone(certificate), key: OnceLock::new() })
        };
        let distinct: Vec<Arc<Identity>> = certificates.distinct.iter().map(identity).collect();
        let by_site = certificates.by_vhost.iter().map(|&index| Arc::clone(&distinct[index])).collect();
        *self.by_site.write().unwrap_or_else(PoisonError::into_inner) = by_site;
    }

    pub fn find(&self, sni: Option<&str>) -> Option<(usize, Arc<Identity>)> {
        let site = self.names.for_sni(sni)?;
        Some((site, Arc::clone(self.by_site.read().unwrap_or_else(PoisonError::into_inner).get(site)?)))
    }
}

impl ResolvesServerCert for Identities {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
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
