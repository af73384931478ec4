//! The identifiers that the parts of the master use for pools, groups, children and callers.
//!
//! Those that can be serialized are part of the upgrade handover, so their serialized form must not change.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Names a pool: the children that do the same job.
///
/// Pools start in the order of these variants. The router is first, because it must get the first UDP slot (the first
/// of an address's QUIC sockets).
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum PoolId {
    /// The process that passes each new connection to a worker of the right pool. It exists only with tenants.
    Router,
    /// The workers for the vhosts that have no tenant.
    Main,
    /// The workers for the vhosts of the tenant with this name.
    Tenant(String),
    /// The process that serves `/metrics` and `/healthz`.
    Metrics,
}

/// The number of a rollout: a start, a reload, an upgrade, or a replacement of one pool's children under the same
/// configuration. Each rollout gets the next number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u64);

/// Names a group: a pool's children of one generation. A newer group has a higher id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u64);

/// Names a child process. Unlike a pid, it is never used for another process. An upgrade gives each child a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChildId(pub u64);

/// Names a caller: a command, such as `taberna reload`, that waits on the control socket for its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallerId(pub u64);

impl PoolId {
    /// Returns the tenant's name, if this is a tenant's pool.
    pub fn tenant(&self) -> Option<&str> {
        match self {
            Self::Tenant(name) => Some(name),
            _ => None,
        }
    }

    /// Whether the pool consists of workers, which serve vhosts.
    pub fn has_workers(&self) -> bool {
        matches!(self, Self::Main | Self::Tenant(_))
    }

    /// Returns the role of the pool's children, as the error log and `taberna status` show it.
    pub fn role(&self) -> &'static str {
        match self {
            Self::Router => "router",
            Self::Main | Self::Tenant(_) => "worker",
            Self::Metrics => "metrics",
        }
    }

    /// Puts `tenant NAME: ` before a message if this is a tenant's pool, so that the operator sees whom it concerns.
    pub fn prefix_with_tenant(&self, message: &str) -> String {
        match self.tenant() {
            Some(tenant) => format!("tenant {tenant}: {message}"),
            None => message.to_owned(),
        }
    }
}

/// Names one of the pool's children, for a message such as "cannot start a worker of tenant blue".
impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tenant(name) => write!(f, "worker of tenant {name}"),
            _ => f.write_str(self.role()),
        }
    }
}
