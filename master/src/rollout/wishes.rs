//! What has been asked for, and not yet begun.

use std::collections::BTreeMap;
use std::time::Instant;

use super::vocabulary::Cause;
use crate::ids::{CallerId, PoolId};

/// Wishes of one kind are merged. One that comes while another is under way gets a turn of its own, since the files
/// may have changed again.
#[derive(Default)]
pub struct Wishes {
    pub reload: Option<Reload>,
    pub upgrade: Option<Vec<CallerId>>,
    /// Pools that need new children with the same spec, each with the earliest time to try.
    pub replacements: BTreeMap<PoolId, Instant>,
}

pub struct Reload {
    pub cause: Cause,
    pub callers: Vec<CallerId>,
    pub not_before: Instant,
}

impl Wishes {
    pub fn add_reload(&mut self, cause: Cause, callers: impl IntoIterator<Item = CallerId>, not_before: Instant) {
        self.reload.get_or_insert(Reload { cause, callers: Vec::new(), not_before }).callers.extend(callers);
    }

    pub fn is_empty(&self) -> bool {
        self.reload.is_none() && self.upgrade.is_none() && self.replacements.is_empty()
    }

    /// Drops them all, and returns who waited.
    pub fn cancel(&mut self) -> Vec<CallerId> {
        let Self { reload, upgrade, .. } = std::mem::take(self);
        reload.map(|reload| reload.callers).into_iter().chain(upgrade).flatten().collect()
    }
}
