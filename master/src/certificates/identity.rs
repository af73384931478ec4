//! A certificate with its private key, and the id under which a vhost's certificate is stored.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::keeper::{PrivateKey, ValidatedCertificate};
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::Vhost;

use crate::ids::PoolId;

/// Identifies a vhost by its tenant, if it has one, and its first name. The tenant is part of the id, so that a vhost
/// which moves to another tenant does not take its private key along.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "SerializedVhostId", into = "SerializedVhostId")]
pub struct VhostId {
    /// The name of the vhost's tenant. It is None for a vhost of the main pool.
    pub tenant: Option<String>,
    /// The first of the vhost's configured names.
    pub first_name: ServerName,
}

/// A [`VhostId`] as the upgrade handover has it: a JSON array of the tenant and the first name. Other releases read
/// this form, so it must not change.
type SerializedVhostId = (Option<String>, ServerName);

/// A TLS identity: a certificate chain and its private key. Workers may get the certificate, but never the key.
#[derive(Clone)]
pub struct Identity {
    pub certificate: Arc<Certificate>,
    pub key: Arc<PrivateKey>,
}

impl VhostId {
    /// Returns the id of `vhost`, which the workers of `pool` serve.
    pub fn new(pool: &PoolId, vhost: &Vhost) -> Self {
        Self { tenant: pool.tenant().map(str::to_owned), first_name: vhost.names[0].clone() }
    }

    /// Returns the pool of workers that serves the vhost.
    pub fn pool(&self) -> PoolId {
        self.tenant.clone().map_or(PoolId::Main, PoolId::Tenant)
    }
}

impl From<SerializedVhostId> for VhostId {
    fn from((tenant, first_name): SerializedVhostId) -> Self {
        Self { tenant, first_name }
    }
}

impl From<VhostId> for SerializedVhostId {
    fn from(id: VhostId) -> Self {
        (id.tenant, id.first_name)
    }
}

impl From<ValidatedCertificate> for Identity {
    fn from(validated: ValidatedCertificate) -> Self {
        let key = PrivateKey { leaf_hash: validated.certificate.leaf_hash, der: validated.key_der };
        Self { certificate: Arc::new(validated.certificate), key: Arc::new(key) }
    }
}
