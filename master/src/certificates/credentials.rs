//! Selects the certificates, private keys and ACME challenges that one pool's children get.
//!
//! They have two sources: the files that were read for the plan, and what ACME has obtained since then.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use taberna_ipc::certificate::{Certificates, Challenge};
use taberna_ipc::keeper::PrivateKey;
use taberna_ipc::settings::Vhost;

use super::identity::{Identity, VhostId};
use crate::ids::PoolId;

/// The certificates and keys of one pool.
#[derive(Clone, Default, PartialEq)]
pub struct PoolCredentials {
    /// The certificates and ACME challenges, which the workers get.
    pub certificates: Certificates,
    /// The private keys, which the workers must not get. They go to the keeper, the child that signs for the workers.
    pub keys: Vec<PrivateKey>,
}

/// The certificates, keys and challenges that the ACME thread has for the children of all pools. These are not the
/// credentials of the account at the CA.
#[derive(Clone, Default)]
pub struct AcmeCredentials {
    /// The current certificate and key of each vhost that has one from the CA.
    pub identities: BTreeMap<VhostId, Identity>,
    /// The challenges of the orders in progress, which workers must answer when the CA connects.
    pub challenges: Vec<VhostChallenge>,
}

/// An ACME challenge, and the vhost whose order it belongs to.
#[derive(Clone)]
pub struct VhostChallenge {
    pub vhost_id: VhostId,
    pub challenge: Challenge,
}

impl PoolCredentials {
    /// Selects the credentials of `pool`. `planned_identities` has one entry for each of `vhosts`, in the same order.
    pub fn new(
        pool: &PoolId,
        vhosts: &[Vhost],
        planned_identities: &[Option<Identity>],
        acme: &AcmeCredentials,
    ) -> Self {
        let mut certificates = Certificates::default();
        let mut keys = Vec::new();
        // Vhosts that share a certificate share its allocation. It is listed only once, and its key has the same index.
        let mut index_by_pointer = HashMap::new();
        for (vhost, planned_identity) in vhosts.iter().zip(planned_identities) {
            let Some(identity) = acme.identity_for(pool, vhost).or(planned_identity.as_ref()) else {
                certificates.index_by_vhost.push(None);
                continue;
            };
            let index = *index_by_pointer.entry(Arc::as_ptr(&identity.certificate)).or_insert(keys.len());
            let is_new = index == keys.len();
            if is_new {
                certificates.distinct.push(Arc::clone(&identity.certificate));
                keys.push(PrivateKey::clone(&identity.key));
            }
            certificates.index_by_vhost.push(Some(index));
        }
        certificates.challenges = acme.challenges_for(pool);
        Self { certificates, keys }
    }
}

impl AcmeCredentials {
    /// Returns the identity from the CA for a vhost of `pool`, if the vhost uses ACME and has one.
    fn identity_for(&self, pool: &PoolId, vhost: &Vhost) -> Option<&Identity> {
        if !vhost.uses_acme {
            return None;
        }
        let vhost_id = VhostId::new(pool, vhost);
        self.identities.get(&vhost_id)
    }

    /// Returns the challenges that the workers of `pool` must answer. A tenant's pool gets only its own. The main pool
    /// gets all, because it serves port 80 for the tenants too.
    fn challenges_for(&self, pool: &PoolId) -> Vec<Challenge> {
        let mut challenges = Vec::new();
        for VhostChallenge { vhost_id, challenge } in &self.challenges {
            if *pool == PoolId::Main || vhost_id.tenant.as_deref() == pool.tenant() {
                challenges.push(challenge.clone());
            }
        }
        challenges
    }
}
