//! The reloads, upgrades and pool replacements that have been requested, but have not begun.

use std::collections::BTreeMap;
use std::time::Instant;

use super::action::ReloadReason;
use crate::ids::{CallerId, PoolId};

/// Pending requests of the same kind are merged into one. A request is never merged with an operation that has already
/// begun, because the files may have changed since that operation read them.
#[derive(Default)]
pub struct PendingRequests {
    pub reload: Option<Reload>,
    /// This is Some if an upgrade has been requested. The list is empty if only a signal has requested it.
    pub upgrade_callers: Option<Vec<CallerId>>,
    /// The pools that need new children under the same configuration, each with the earliest time to try.
    pub replacements: BTreeMap<PoolId, Instant>,
}

/// A request to read the configuration and make it active. A binary's first reading counts as a reload too.
pub struct Reload {
    pub reason: ReloadReason,
    /// The commands that wait on the control socket for the outcome.
    pub callers: Vec<CallerId>,
    /// The earliest time at which the reload may begin.
    pub not_before: Instant,
}

impl PendingRequests {
    /// Requests a reload. If one is already pending, that one keeps its reason and its time, and only gains the caller.
    pub fn add_reload(&mut self, reason: ReloadReason, caller: Option<CallerId>, not_before: Instant) {
        let reload = self.reload.get_or_insert(Reload { reason, callers: Vec::new(), not_before });
        if let Some(caller) = caller {
            reload.callers.push(caller);
        }
    }

    pub fn add_upgrade(&mut self, caller: Option<CallerId>) {
        let callers = self.upgrade_callers.get_or_insert_default();
        if let Some(caller) = caller {
            callers.push(caller);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.reload.is_none() && self.upgrade_callers.is_none() && self.replacements.is_empty()
    }

    /// Drops all requests, and returns the callers that were waiting for them.
    pub fn cancel_all(&mut self) -> Vec<CallerId> {
        let cancelled = std::mem::take(self);
        let mut callers = cancelled.reload.map(|reload| reload.callers).unwrap_or_default();
        callers.extend(cancelled.upgrade_callers.unwrap_or_default());
        callers
    }
}
