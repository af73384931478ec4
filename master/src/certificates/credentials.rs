//! What a group's children get: from the files of the plan, and from what an authority has issued since.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use taberna_ipc::certificate::{Certificates, Challenge};
use taberna_ipc::keeper::Key;
use taberna_ipc::settings::Vhost;

use super::keyring::{Identity, VhostKey};
use crate::ids::PoolId;

/// The one for its workers, the other for its keeper.
#[derive(Clone, Default, PartialEq)]
pub struct Credentials {
    pub certificates: Certificates,
    pub keys: Vec<Key>,
}

#[derive(Clone, Default)]
pub struct Issued {
    pub identities: BTreeMap<VhostKey, Identity>,
    pub challenges: Vec<(VhostKey, Challenge)>,
}

impl Credentials {
    /// `of_plan` goes with `vhosts`.
    pub fn gather(pool: &PoolId, vhosts: &[Vhost], of_plan: &[Option<Identity>], issued: &Issued) -> Self {
        let (Self { mut certificates, mut keys }, mut indices) = (Self::default(), HashMap::new());
        for (vhost, planned) in vhosts.iter().zip(of_plan) {
            let newer = || issued.identities.get(&(pool.tenant().map(str::to_owned), vhost.names[0].clone()));
            let index =
                vhost.uses_acme.then(newer).flatten().or(planned.as_ref()).map(|Identity { certificate, key }| {
                    *indices.entry(Arc::as_ptr(certificate)).or_insert_with(|| {
                        certificates.distinct.push(Arc::clone(certificate));
                        keys.push(Key::clone(key));
                        keys.len() - 1
                    })
                });
            certificates.by_vhost.push(index);
        }
        // Port 80 is the main pool's.
        let own = issued
            .challenges
            .iter()
            .filter(|((tenant, _), _)| *pool == PoolId::Main || tenant.as_deref() == pool.tenant());
        certificates.challenges = own.map(|(_, challenge)| challenge.clone()).collect();
        Self { certificates, keys }
    }
}
