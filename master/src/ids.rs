//! What the master's parts call things when they speak to each other. Most of these are in the upgrade handover.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Children that do the same job. The router sorts first, because it must get the first UDP slot.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum PoolId {
    Router,
    /// The workers for vhosts that have no tenant.
    Main,
    Tenant(String),
    Metrics,
}

/// Each rollout has the next number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u64);

/// A pool's children of one generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u64);

/// Unlike a pid, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChildId(pub u64);

/// A command that waits on the control socket for its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallerId(pub u64);

impl PoolId {
    pub fn tenant(&self) -> Option<&str> {
        if let Self::Tenant(name) = self { Some(name) } else { None }
    }

    pub fn has_workers(&self) -> bool {
        matches!(self, Self::Main | Self::Tenant(_))
    }

    pub fn role(&self) -> &'static str {
        match self {
            Self::Router => "router",
            Self::Main | Self::Tenant(_) => "worker",
            Self::Metrics => "metrics",
        }
    }

    /// Says whose fault it is, if a tenant's.
    pub fn blame(&self, fault: &str) -> String {
        self.tenant().map_or_else(|| fault.to_owned(), |tenant| format!("tenant {tenant}: {fault}"))
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tenant(name) => write!(f, "worker of tenant {name}"),
            _ => f.write_str(self.role()),
        }
    }
}
