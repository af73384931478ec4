//! The secrets that a pool's workers of all generations share, so that clients can resume their TLS and QUIC sessions
//! after a reload or an upgrade.
//!
//! Each pool has its own secrets, which must never be sent to a child of another pool.

use std::io;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::{Confinement, Secret, TICKET_KEY_ROTATION_INTERVAL, TicketKeys};

use super::memory::shared_memory;
use crate::ids::PoolId;

/// The size of the shared memory for a pool's QUIC sessions. One session takes 512 bytes.
const SESSION_MEMORY_SIZE: u64 = 8 * 1024 * 1024;
const TENANT_SESSION_MEMORY_SIZE: u64 = 1024 * 1024;

/// The session secrets of all pools, which do not include the certificates' private keys. This is part of the upgrade
/// handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct SessionSecrets {
    pools: Vec<PoolSecrets>,
    /// When the ticket keys were last replaced, in seconds since 1970.
    rotated_at: i64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PoolSecrets {
    #[serde(rename = "unit")]
    pool: PoolId,
    /// The uid of the pool's workers. A tenant's name may be given to another user, who must not get the old secrets.
    uid: Option<u32>,
    /// The secret from which workers derive QUIC's keys for stateless resets and address tokens.
    #[serde(rename = "quic")]
    pub quic_secret: Secret,
    /// The keys that encrypt TLS session tickets.
    #[serde(rename = "tickets")]
    pub ticket_keys: TicketKeys,
    /// The shared memory in which workers store QUIC sessions.
    #[serde(rename = "sessions")]
    pub quic_sessions: Descriptor,
}

impl Default for SessionSecrets {
    fn default() -> Self {
        Self { pools: Vec::new(), rotated_at: Timestamp::now().as_second() }
    }
}

impl SessionSecrets {
    /// Returns the secrets for `pool` and the uid in `confinement`. They are created on first use.
    pub fn get_or_create(&mut self, pool: &PoolId, confinement: &Confinement) -> io::Result<&PoolSecrets> {
        let index = match self.pools.iter().position(|secrets| secrets.belongs_to(pool, confinement)) {
            Some(index) => index,
            None => {
                self.pools.push(PoolSecrets::new(pool, confinement)?);
                self.pools.len() - 1
            }
        };
        Ok(&self.pools[index])
    }

    /// Forgets the secrets of all pools but `active_pools`.
    pub fn retain<'a>(&mut self, active_pools: impl Iterator<Item = (&'a PoolId, &'a Confinement)> + Clone) {
        self.pools
            .retain(|secrets| active_pools.clone().any(|(pool, confinement)| secrets.belongs_to(pool, confinement)));
    }

    /// Replaces the ticket keys of all pools if their period is over. Returns whether the period was over.
    pub fn rotate_ticket_keys_if_due(&mut self, now: Timestamp) -> bool {
        // The difference is absolute, because the clock may have been set back.
        let seconds_since_rotation = now.as_second().abs_diff(self.rotated_at);
        if seconds_since_rotation < TICKET_KEY_ROTATION_INTERVAL.as_secs() {
            return false;
        }
        self.rotated_at = now.as_second();
        for pool in &mut self.pools {
            let new_key = match random_secret() {
                Ok(key) => key,
                Err(error) => {
                    // The remaining pools use their keys for another period.
                    taberna_ipc::debug!(%error, "cannot replace the ticket keys");
                    break;
                }
            };
            let keys = &mut pool.ticket_keys;
            keys.previous = std::mem::replace(&mut keys.current, new_key);
        }
        true
    }
}

impl PoolSecrets {
    fn new(pool: &PoolId, confinement: &Confinement) -> io::Result<Self> {
        let memory_size = if confinement.is_tenant { TENANT_SESSION_MEMORY_SIZE } else { SESSION_MEMORY_SIZE };
        let quic_sessions = shared_memory("taberna-sessions", memory_size)?;
        let ticket_keys = TicketKeys { current: random_secret()?, previous: random_secret()? };
        let quic_secret = random_secret()?;
        Ok(Self { pool: pool.clone(), uid: account_uid(confinement), quic_secret, ticket_keys, quic_sessions })
    }

    fn belongs_to(&self, pool: &PoolId, confinement: &Confinement) -> bool {
        self.pool == *pool && self.uid == account_uid(confinement)
    }
}

/// Returns the uid that a child changes to, or None if it keeps the master's.
fn account_uid(confinement: &Confinement) -> Option<u32> {
    confinement.account.as_ref().map(|account| account.uid)
}

fn random_secret() -> io::Result<Secret> {
    let mut secret = Secret::default();
    aws_lc_rs::rand::fill(&mut *secret).map_err(|_| io::Error::other("the kernel gives no random bytes"))?;
    Ok(secret)
}

#[cfg(test)]
mod tests {
    use taberna_ipc::start::SandboxMode;

    use super::*;

    fn ticket_keys(secrets: &mut SessionSecrets, pool: PoolId) -> TicketKeys {
        let confinement =
            Confinement { account: None, sandbox: SandboxMode::Auto, memory_limit: None, is_tenant: false };
        secrets.get_or_create(&pool, &confinement).unwrap().ticket_keys.clone()
    }

    #[test]
    fn each_pool_has_its_own_keys_and_they_rotate_once_a_period() {
        let mut secrets = SessionSecrets::default();
        let first = ticket_keys(&mut secrets, PoolId::Main);
        assert_ne!(first.current, ticket_keys(&mut secrets, PoolId::Tenant("blue".into())).current);

        let later = Timestamp::now() + TICKET_KEY_ROTATION_INTERVAL;
        assert!(!secrets.rotate_ticket_keys_if_due(Timestamp::now()));
        assert!(secrets.rotate_ticket_keys_if_due(later));
        assert!(!secrets.rotate_ticket_keys_if_due(later));
        let second = ticket_keys(&mut secrets, PoolId::Main);
        assert!(second.previous == first.current && second.current != first.current);
    }
}
