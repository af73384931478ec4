//! What a pool's workers of every generation share, so that clients can resume after a reload or an upgrade.

use std::io;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::{Confinement, Secret, TICKET_KEY_PERIOD, TicketKeys};

use super::memory::shared_memory;
use crate::ids::PoolId;

/// At 512 bytes a session.
const SESSION_MEMORY: u64 = 8 * 1024 * 1024;
const TENANT_SESSION_MEMORY: u64 = 1024 * 1024;

/// Part of the upgrade handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secrets {
    pools: Vec<PoolSecrets>,
    /// Seconds since 1970.
    rotated_at: i64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PoolSecrets {
    #[serde(rename = "unit")]
    pool: PoolId,
    /// A tenant's name may be given to someone else.
    uid: Option<u32>,
    pub quic: Secret,
    pub tickets: TicketKeys,
    pub sessions: Descriptor,
}

impl Default for Secrets {
    fn default() -> Self {
        Self { pools: Vec::new(), rotated_at: Timestamp::now().as_second() }
    }
}

impl Secrets {
    /// Made on first use.
    pub fn of(&mut self, pool: &PoolId, confinement: &Confinement) -> io::Result<&PoolSecrets> {
        let index = match self.pools.iter().position(|own| own.belongs_to(pool, confinement)) {
            Some(index) => index,
            None => {
                let sessions = shared_memory(
                    "taberna-sessions",
                    if confinement.tenant { TENANT_SESSION_MEMORY } else { SESSION_MEMORY },
                )?;
                let tickets = TicketKeys { current: random()?, previous: random()? };
                self.pools.push(PoolSecrets {
                    pool: pool.clone(),
                    uid: uid(confinement),
                    quic: random()?,
                    tickets,
                    sessions,
                });
                self.pools.len() - 1
            }
        };
        Ok(&self.pools[index])
    }

    pub fn keep_only<'a>(&mut self, wanted: impl Iterator<Item = (&'a PoolId, &'a Confinement)> + Clone) {
        self.pools.retain(|own| wanted.clone().any(|(pool, confinement)| own.belongs_to(pool, confinement)));
    }

    /// Replaces the ticket keys if their time is up, and says whether it did.
    pub fn rotate(&mut self, now: Timestamp) -> bool {
        let is_due = now.as_second().abs_diff(self.rotated_at) >= TICKET_KEY_PERIOD.as_secs();
        if is_due {
            self.rotated_at = now.as_second();
            for (pool, key) in self.pools.iter_mut().zip(std::iter::from_fn(|| random().ok())) {
                pool.tickets.previous = std::mem::replace(&mut pool.tickets.current, key);
            }
        }
        is_due
    }
}

impl PoolSecrets {
    fn belongs_to(&self, pool: &PoolId, confinement: &Confinement) -> bool {
        self.pool == *pool && self.uid == uid(confinement)
    }
}

fn uid(confinement: &Confinement) -> Option<u32> {
    confinement.account.as_ref().map(|account| account.uid)
}

fn random() -> io::Result<Secret> {
    let mut secret = Secret::default();
    aws_lc_rs::rand::fill(&mut *secret).map_err(|_| io::Error::other("the kernel gives no random bytes"))?;
    Ok(secret)
}

#[cfg(test)]
mod tests {
    use taberna_ipc::start::SandboxMode;

    use super::*;

    #[test]
    fn each_pool_has_its_own_keys_and_they_rotate_once_a_period() {
        let confinement = Confinement { account: None, sandbox: SandboxMode::Auto, memory_limit: None, tenant: false };
        let mut secrets = Secrets::default();
        let keys = |secrets: &mut Secrets, pool| secrets.of(&pool, &confinement).unwrap().tickets.clone();
        let first = keys(&mut secrets, PoolId::Main);
        assert_ne!(first.current, keys(&mut secrets, PoolId::Tenant("blue".into())).current);

        let later = Timestamp::now() + TICKET_KEY_PERIOD;
        assert_eq!([Timestamp::now(), later, later].map(|now| secrets.rotate(now)), [false, true, false]);
        let second = keys(&mut secrets, PoolId::Main);
        assert!(second.previous == first.current && second.current != first.current);
    }
}
